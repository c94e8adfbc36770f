"""Arranging figures in tables. `formats` writes them out."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import pandas as pd

from mcsim.report.grouping import (
    Labels,
    caption,
    groups,
    labels_in,
    needs_no_name,
    nested,
    short_caption,
)
from mcsim.report.spec import SummarySpec
from mcsim.report.summaries.frame import TARGET, EstimateFrame
from mcsim.report.tables.plan import Plan, planned


class Field(NamedTuple):
    text: str = ""
    aside: str = ""  # the standard error
    is_best: bool = False


class Row(NamedTuple):
    """A panel's or section's heading has one stub and no fields."""

    kind: Literal["panel", "section", "figures", "errors"]
    stubs: tuple[str, ...]
    fields: tuple[Field, ...] = ()

    @classmethod
    def of(cls, stub: str, fields: Iterable[Field]) -> "Row":
        return cls("figures", (stub,), tuple(fields))

    @classmethod
    def section(cls, heading: str) -> "Row":
        return cls("section", (heading,))


class Span(NamedTuple):
    text: str
    width: int  # in columns


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[Row]
    note: str
    stub_names: tuple[str, ...] = ("",)
    spans: tuple[list[Span], ...] = ()  # the headings above the header, from the top
    on_bold: str = ""  # what the note adds where there is bold type


def arrange_tables(figures: EstimateFrame) -> list[Table]:
    """A table for each level of `split`, and within it panels, sections and rows."""
    figures, plan = planned(figures)
    parts = groups(figures.in_panels(), plan.split)
    return [_table(figures, plan, labels, part) for labels, part in parts]


def _table(figures: EstimateFrame, plan: Plan, labels: Labels, part: pd.DataFrame) -> Table:
    columns = list(nested(part, plan.columns))
    column_of = {index: j for j, (_, own) in enumerate(columns) for index in own.index}
    is_even = part["reps"].nunique() == 1
    fields = _fields(figures, plan, part, is_even)
    rows: list[Row] = []
    for panel, in_panel in nested(part, [[key] for key in plan.panels]):
        if panel or (plan.panels and rows):
            rows.append(Row("panel", (caption(panel),)))
        for section, in_section in groups(in_panel, plan.sections):
            if section:
                rows.append(Row.section(figures.title_of(section["metric"])))
            above: list[str] = []
            for stub, own in nested(in_section, plan.stubs):
                found = {column_of[index]: fields[index] for index in own.index}
                line = tuple(found.get(j, Field()) for j in range(len(columns)))
                texts = _stub_texts(plan, _titled(figures, stub))
                rows += _lines(_unrepeated(texts, above), line, figures.shown.table.errors)
                above = texts
    title = ": ".join(filter(None, [figures.shown.title, caption(labels)]))
    header, spans = _headings(plan, [_titled(figures, each) for each, _ in columns])
    has_bold = not plan.is_plain and any(each.is_best for each in fields.values())
    note, names = _note(figures, part, is_even), _stub_names(plan, part)
    return Table(title, header, rows, note, names, spans, " The best is bold." if has_bold else "")


def _titled(figures: EstimateFrame, labels: Labels) -> Labels:
    return {k: figures.title_of(v) if k == "metric" else v for k, v in labels.items()}


def _stub_names(plan: Plan, part: pd.DataFrame) -> tuple[str, ...]:
    def is_named(key: str) -> bool:
        speaks = key in ("method", "metric") or all(
            needs_no_name(key, x) for x in labels_in(part[key])
        )
        return not speaks

    if plan.is_plain:
        return ("",)
    return tuple("".join(filter(is_named, keys)) for keys in plan.stubs)


def _stub_texts(plan: Plan, labels: Labels) -> list[str]:
    if plan.is_plain:
        return [caption(labels)]
    return ["".join(str(labels.get(key, "")) for key in keys) for keys in plan.stubs]


def _unrepeated(texts: list[str], above: list[str]) -> tuple[str, ...]:
    """A label is written once for the rows that share it."""
    same = next(
        (i for i, each in enumerate(above[:-1]) if each != texts[i]), max(len(above) - 1, 0)
    )
    return ("",) * same + tuple(texts[same:])


def _lines(stubs: tuple[str, ...], fields: tuple[Field, ...], errors: str) -> list[Row]:
    if errors != "below":
        return [Row("figures", stubs, fields)]
    return [
        Row("figures", stubs, tuple(each._replace(aside="") for each in fields)),
        Row("errors", ("",) * len(stubs), tuple(Field(each.aside) for each in fields)),
    ]


def _headings(plan: Plan, columns: list[Labels]) -> tuple[list[str], tuple[list[Span], ...]]:
    text = caption if plan.is_plain else short_caption
    texts = [
        [text({k: labels[k] for k in keys if k in labels}) for keys in plan.columns] or [""]
        for labels in columns
    ]
    spans = []
    for depth in range(1, len(plan.columns)):
        runs = itertools.groupby(each[:depth] for each in texts)
        spans.append([Span(start[-1], len(list(run))) for start, run in runs])
    return [each[-1] for each in texts], tuple(spans)


def _fields(
    figures: EstimateFrame, plan: Plan, part: pd.DataFrame, is_even: bool
) -> dict[Any, Field]:
    """By the frame's index."""
    fields, shows_errors = {}, figures.shown.table.errors != "none"
    for labels, section in groups(part, [*plan.panels, "metric"] if plan.is_plain else ["metric"]):
        summary = figures.shown.summaries[labels["metric"]]
        digits = _digits(summary, section)
        best = _best(section, figures.factors + figures.dims, summary, digits)
        for index, value, mcse, reps in section[["value", "mcse", "reps"]].itertuples():
            text, error = format_number(value, mcse, digits)
            asides = [
                f"({error})" if error and shows_errors else "",
                "" if is_even else f"[{reps:,}]",
            ]
            fields[index] = Field(text, " ".join(filter(None, asides)), index in best and reps > 0)
    return fields


def _best(
    section: pd.DataFrame, keys: list[str], summary: SummarySpec, digits: int | None
) -> set[Any]:
    """Among the methods at each place. Those that tie as printed are all the best."""
    if not summary.best:
        return set()
    best = set()
    for _, rivals in groups(section, keys):
        badness = -rivals["value"] if summary.best == "highest" else rivals["value"]
        if summary.best_is_nearest:
            badness = (rivals["value"] - rivals[TARGET]).abs()
        if len(rivals) > 1 and badness.notna().any():
            winner = badness.idxmin()
            printed = {
                i: format_number(v, rivals["mcse"][winner], digits)[0] for i, v in badness.items()
            }
            best |= {index for index, text in printed.items() if text == printed[winner]}
    return best


def _digits(summary: SummarySpec, section: pd.DataFrame) -> int | None:
    """Enough for two digits of a typical error. None where sizes differ too much to share them."""
    if summary.digits is not None:
        return summary.digits
    errors = section["mcse"][section["mcse"].between(0, math.inf, "neither")]
    if errors.empty or errors.max() > 200 * errors.min():
        return None
    return _two_digits_of(errors.median())


def _two_digits_of(error: float) -> int | None:
    return max(0, 1 - math.floor(math.log10(error))) if 1e-7 <= error < 1e7 else None


def format_number(value: float, mcse: float, digits: int | None) -> tuple[str, str]:
    if math.isnan(value):
        return "–", ""
    digits = _two_digits_of(mcse) if digits is None else digits
    if digits is None:
        return f"{value:.4g}", "" if not mcse > 0 else f"{float(f'{mcse:.2g}'):g}"
    return f"{value:z.{digits}f}", "" if math.isnan(mcse) else f"{mcse:.{digits}f}"


def _note(figures: EstimateFrame, part: pd.DataFrame, is_even: bool) -> str:
    errors = "Monte Carlo standard" if figures.unit == "replications" else "Standard"
    note, reps = f"{errors} errors in parentheses. ", int(part["reps"].iloc[0])
    if figures.shown.table.errors == "none":
        largest = {m["metric"]: own["mcse"].max() for m, own in groups(part, ["metric"])}
        each = [f"{v:.2g} ({figures.title_of(k)})" for k, v in largest.items() if v >= 0]
        note = f"{errors} errors are at most {', '.join(each)}. " if each else ""
    planned = figures.planned_in(part)
    if not is_even:
        of_planned = f", of {max(planned):,}" if len(planned) == 1 else ""
        return f"{note}In brackets, the {figures.unit} behind each figure{of_planned}."
    of_planned = f" of {max(planned):,}" if reps != max(planned) else ""
    return f"{note}Each figure rests on {reps:,}{of_planned} {figures.unit}."
