"""Arranging figures in tables. `formats` writes them out."""

import math
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import pandas as pd

from .figures import Figures
from .spec import Summary


class Field(NamedTuple):
    text: str = ""
    aside: str = ""  # the standard error
    is_best: bool = False


class Row(NamedTuple):
    kind: Literal["panel", "section", "figures"]
    stub: str
    fields: tuple[Field, ...] = ()


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[Row]
    note: str


def groups(frame: pd.DataFrame, keys: list[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """In the order of the frame, with the labels as they were given, and without missing ones."""
    members: dict[tuple[Any, ...], list[int]] = {}
    for row, labels in enumerate(frame[keys].to_numpy(object).tolist()):
        members.setdefault(tuple(labels), []).append(row)
    for key, rows in members.items():
        named = zip(keys, key, strict=True)
        yield {name: label for name, label in named if label is not None}, frame.iloc[rows]


def caption(labels: dict[str, Any]) -> str:
    bare = ("method", "criterion")
    return ", ".join(str(v) if k in bare else f"{k} = {v}" for k, v in labels.items())


def arrange(figures: Figures) -> list[Table]:
    """A table per `split`, a panel per criterion, a section per summary and a row per method."""
    layout = figures.shown.table
    across = (
        layout.columns if layout.columns and layout.columns in figures.frame else figures.across
    )
    fixed = [
        factor for factor in figures.factors if figures.frame[factor].nunique(dropna=False) == 1
    ]
    split = [factor for factor in dict.fromkeys(layout.split + fixed) if factor != across]
    return [
        _table(figures, labels, part, across) for labels, part in groups(figures.in_panels(), split)
    ]


def _table(figures: Figures, labels: dict[str, Any], part: pd.DataFrame, across: str) -> Table:
    panels = ["criterion"] if "criterion" in figures.dims and across != "criterion" else []
    rest = [key for key in figures.factors + figures.dims if key not in [*labels, *panels, across]]
    named = across != "method" and (figures.frame["method"].nunique() > 1 or not rest)
    columns, is_even = list(dict.fromkeys(part[across])), part["reps"].nunique() == 1
    rows = []
    for panel, in_panel in groups(part, panels):
        rows += [Row("panel", caption(panel))] if panel else []
        for metric, section in groups(in_panel, ["metric"]):
            summary = figures.shown.summaries[metric["metric"]]
            rows.append(Row("section", figures.title_of(metric["metric"])))
            for stub, rivals in groups(section, rest):
                fields = _fields(rivals, across, summary, _digits(summary, section), is_even)
                for method, own in groups(rivals, ["method"] if named else []):
                    found = dict(zip(own[across], (fields[i] for i in own.index), strict=True))
                    line = tuple(found.get(column, Field()) for column in columns)
                    rows.append(Row("figures", caption(stub | method), line))
    title = ": ".join(filter(None, [figures.shown.title, caption(labels)]))
    header = ["" if column is None else caption({across: column}) for column in columns]
    return Table(title, header, rows, _note(figures, part, is_even))


def _fields(
    rivals: pd.DataFrame, across: str, summary: Summary, digits: int | None, is_even: bool
) -> dict[Any, Field]:
    """By the frame's index. Methods that tie as printed are all the best."""
    fields = {}
    for _, column in groups(rivals, [] if across == "method" else [across]):
        best = column["value"].min() if summary.best == "lowest" else column["value"].max()
        best_text = number(best, math.nan, digits)[0] if summary.best and len(column) > 1 else None
        for index, value, mcse, reps in column[["value", "mcse", "reps"]].itertuples():
            text, error = number(value, mcse, digits)
            aside = [f"({error})"] * bool(error) + [f"[{reps:,}]"] * (not is_even)
            fields[index] = Field(text, " ".join(aside), text == best_text and reps > 0)
    return fields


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


def _note(figures: Figures, part: pd.DataFrame, is_even: bool) -> str:
    errors = "Monte Carlo standard" if figures.unit == "replications" else "Standard"
    note, reps = f"{errors} errors in parentheses. ", int(part["reps"].iloc[0])
    planned = figures.planned_in(part)
    if not is_even:
        of_planned = f", of {max(planned):,}" if len(planned) == 1 else ""
        return f"{note}In brackets, the {figures.unit} behind each figure{of_planned}."
    of_planned = f" of {max(planned):,}" if reps != max(planned) else ""
    return f"{note}Each figure rests on {reps:,}{of_planned} {figures.unit}."
