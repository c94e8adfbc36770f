"""Arranging figures in tables. `formats` writes them out."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import pandas as pd

from ..labelled import is_category
from .lineup import counterpart, is_unnamed
from .spec import Summary
from .summarised import TARGET, Summarised

Labels = dict[str, Any]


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


class _Plan(NamedTuple):
    """Where each key of the figures goes. A stub or a level of headings may hold several."""

    split: list[str]
    panels: list[str]
    sections: list[str]
    stubs: list[list[str]]
    columns: list[list[str]]
    is_plain: bool  # with all stubs in one column


def groups(frame: pd.DataFrame, keys: list[str]) -> Iterator[tuple[Labels, pd.DataFrame]]:
    """In the order of the frame, with the labels as they were given, and without missing ones."""
    members: dict[tuple[Any, ...], list[int]] = {}
    for row, labels in enumerate(frame[keys].to_numpy(object).tolist()):
        members.setdefault(tuple(labels), []).append(row)
    for key, rows in members.items():
        named = zip(keys, key, strict=True)
        yield {name: label for name, label in named if label is not None}, frame.iloc[rows]


def nested(frame: pd.DataFrame, levels: list[list[str]]) -> Iterator[tuple[Labels, pd.DataFrame]]:
    """The groups of each level within those of the level before."""
    if not levels:
        yield {}, frame
        return
    for outer, part in groups(frame, levels[0]):
        for inner, rows in nested(part, levels[1:]):
            yield outer | inner, rows


def caption(labels: Labels) -> str:
    bare = ("method", "criterion", "metric")
    return ", ".join(str(v) if k in bare else f"{k} = {v}" for k, v in labels.items())


def short_caption(labels: Labels) -> str:
    """Without a name that mcsim has made up, where the label says enough."""
    parts = (v if _needs_no_name(k, v) else caption({k: v}) for k, v in labels.items())
    return ", ".join(parts)


def _needs_no_name(key: str, label: Any) -> bool:
    return isinstance(label, str) and (is_unnamed(key) or is_category(key))


def arrange(figures: Summarised) -> list[Table]:
    """A table for each level of `split`, and within it panels, sections and rows."""
    layout = figures.shown.table
    columns, rows = (_present(each, figures) for each in (layout.columns, layout.rows))
    if rows or len(columns) > 1 or columns == ["metric"]:
        figures = _with_vectors_lined_up(figures, rows + columns)
        plan = _chosen_plan(figures, _present(rows, figures), _present(columns, figures))
    else:
        plan = _plain_plan(figures, columns or [figures.across()])
    parts = groups(figures.in_panels(), plan.split)
    return [_table(figures, plan, labels, part) for labels, part in parts]


def _present(keys: list[str] | None, figures: Summarised) -> list[str]:
    return [key for key in keys or () if key in figures.frame]


def _split(figures: Summarised, placed: list[str]) -> list[str]:
    """A factor with one level goes into the title too."""
    fixed = [key for key in figures.factors if figures.frame[key].nunique(dropna=False) == 1]
    return [key for key in dict.fromkeys(figures.shown.table.split + fixed) if key not in placed]


def _plain_plan(figures: Summarised, columns: list[str]) -> _Plan:
    split = _split(figures, columns)
    panels = ["criterion"] if "criterion" in figures.dims and columns != ["criterion"] else []
    rest = [key for key in figures.factors + figures.dims if key not in split + panels + columns]
    is_named = columns != ["method"] and (figures.frame["method"].nunique() > 1 or not rest)
    stubs = [rest, ["method"]] if is_named else [rest]
    return _Plan(split, panels, ["metric"], stubs, [columns], True)


def _chosen_plan(figures: Summarised, rows: list[str], columns: list[str]) -> _Plan:
    """With `rows`, the factors and methods that have no place head panels. Dimensions join them."""
    frame = figures.frame
    if not columns:
        candidates = [figures.across(rows), "metric"]
        columns = [key for key in candidates if key not in rows][:1]
    split = _split(figures, rows + columns)
    left = [
        key
        for key in (*figures.factors, "criterion", "method", *figures.dims)
        if key in frame and key not in split + rows + columns and frame[key].notna().any()
    ]
    left = [key for key in dict.fromkeys(left) if key != "method" or frame[key].nunique() > 1]
    levels = [[key] for key in columns]
    if "metric" in columns and (
        own := [key for key in left if _belongs_to_a_summary(key, figures)]
    ):
        levels.insert(columns.index("metric") + 1, own)
        left = [key for key in left if key not in own]
    dims = [key for key in left if key in figures.dims and key != "criterion"]
    if rows:
        panels, rows = [key for key in left if key not in dims], rows + dims
    else:
        panels = [key for key in left if key == "criterion"]
        rows = sorted((key for key in left if key not in panels), key=lambda key: key == "method")
    sections = [] if "metric" in rows + columns else ["metric"]
    return _Plan(split, panels, sections, [[key] for key in rows] or [[]], levels, False)


def _belongs_to_a_summary(key: str, figures: Summarised) -> bool:
    """As its quantiles, levels or texts do. Down the side they would leave gaps in the rows."""
    is_setting = key in figures.dims and key.rstrip("_") in ("q", "level")
    return (is_setting or is_category(key)) and figures.frame[key].isna().any()


def _with_vectors_lined_up(figures: Summarised, placed: list[str]) -> Summarised:
    """So that the bias of b and the coverage of its bounds share a row."""
    frame = figures.frame.copy()
    dims: list[str] = []
    for dim in sorted(figures.dims, key=lambda dim: (dim not in placed, is_unnamed(dim))):
        has_it = frame[dim].notna()
        free = {k: _labels(frame[k]) for k in dims if not (has_it & frame[k].notna()).any()}
        labels = _labels(frame[dim])
        match = counterpart(dim, labels, free) if is_unnamed(dim) and dim not in placed else None
        if match:
            theirs = dict(zip(labels, match[1], strict=True))
            merged = [
                theirs.get(a, b) for a, b in zip(frame.pop(dim), frame[match[0]], strict=True)
            ]
            frame[match[0]] = pd.Series(merged, frame.index, object)
        else:
            dims.append(dim)
    return replace(figures, frame=frame, dims=[dim for dim in figures.dims if dim in dims])


def _labels(column: pd.Series) -> list[Any]:
    return [label for label in dict.fromkeys(column) if label is not None]


def _table(figures: Summarised, plan: _Plan, labels: Labels, part: pd.DataFrame) -> Table:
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


def _titled(figures: Summarised, labels: Labels) -> Labels:
    return {k: figures.title_of(v) if k == "metric" else v for k, v in labels.items()}


def _stub_names(plan: _Plan, part: pd.DataFrame) -> tuple[str, ...]:
    def is_named(key: str) -> bool:
        speaks = key in ("method", "metric") or all(
            _needs_no_name(key, x) for x in _labels(part[key])
        )
        return not speaks

    if plan.is_plain:
        return ("",)
    return tuple("".join(filter(is_named, keys)) for keys in plan.stubs)


def _stub_texts(plan: _Plan, labels: Labels) -> list[str]:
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


def _headings(plan: _Plan, columns: list[Labels]) -> tuple[list[str], tuple[list[Span], ...]]:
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
    figures: Summarised, plan: _Plan, part: pd.DataFrame, is_even: bool
) -> dict[Any, Field]:
    """By the frame's index."""
    fields, shows_errors = {}, figures.shown.table.errors != "none"
    for labels, section in groups(part, [*plan.panels, "metric"] if plan.is_plain else ["metric"]):
        summary = figures.shown.summaries[labels["metric"]]
        digits = _digits(summary, section)
        best = _best(section, figures.factors + figures.dims, summary, digits)
        for index, value, mcse, reps in section[["value", "mcse", "reps"]].itertuples():
            text, error = number(value, mcse, digits)
            asides = [
                f"({error})" if error and shows_errors else "",
                "" if is_even else f"[{reps:,}]",
            ]
            fields[index] = Field(text, " ".join(filter(None, asides)), index in best and reps > 0)
    return fields


def _best(section: pd.DataFrame, keys: list[str], summary: Summary, digits: int | None) -> set[Any]:
    """Among the methods at each place. Those that tie as printed are all the best."""
    best = set()
    for _, rivals in groups(section, keys) if summary.best else ():
        badness = -rivals["value"] if summary.best == "highest" else rivals["value"]
        if summary.best_is_nearest:
            badness = (rivals["value"] - rivals[TARGET]).abs()
        if len(rivals) > 1 and badness.notna().any():
            winner = badness.idxmin()
            printed = {i: number(v, rivals["mcse"][winner], digits)[0] for i, v in badness.items()}
            best |= {index for index, text in printed.items() if text == printed[winner]}
    return best


def _digits(summary: Summary, section: pd.DataFrame) -> int | None:
    """Enough for two digits of a typical error. None where sizes differ too much to share them."""
    if summary.digits is not None:
        return summary.digits
    errors = section["mcse"][section["mcse"].between(0, math.inf, "neither")]
    if errors.empty or errors.max() > 200 * errors.min():
        return None
    return _two_digits_of(errors.median())


def _two_digits_of(error: float) -> int | None:
    return max(0, 1 - math.floor(math.log10(error))) if 1e-7 <= error < 1e7 else None


def number(value: float, mcse: float, digits: int | None) -> tuple[str, str]:
    if math.isnan(value):
        return "–", ""
    digits = _two_digits_of(mcse) if digits is None else digits
    if digits is None:
        return f"{value:.4g}", "" if not mcse > 0 else f"{float(f'{mcse:.2g}'):g}"
    return f"{value:z.{digits}f}", "" if math.isnan(mcse) else f"{mcse:.{digits}f}"


def _note(figures: Summarised, part: pd.DataFrame, is_even: bool) -> str:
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
