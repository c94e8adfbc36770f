"""Arranging estimates in tables.

A `Table` holds finished strings, but no markup: `formats` writes it as text, LaTeX and so on. This
module rounds the numbers, marks the best ones, and places each number as `plan` says. A diagram in
tables/__init__.py shows a table's parts: stubs, fields, spans, panels and sections.

The estimates come in a frame. Its *keys* are the columns that identify an estimate, such as "n",
"method" or "metric" (the summary's name), and their values are *labels*.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Literal, NamedTuple

import pandas as pd

from mcsim.report.display_text import join_text
from mcsim.report.grouping import (
    GroupLabels,
    caption,
    distinct_labels,
    groups,
    needs_no_name,
    nested_groups,
    short_caption,
)
from mcsim.report.labels import DisplayNames
from mcsim.report.spec import SummarySpec
from mcsim.report.summaries.frame import TARGET, EstimateFrame
from mcsim.report.tables.plan import TablePlan, plan_tables


class Field(NamedTuple):
    """The content of one row in one column, usually an estimate."""

    text: str = ""
    aside: str = ""  # printed after the text, such as a standard error in parentheses
    is_best: bool = False


class Row(NamedTuple):
    """One line of a table's body: its labels at the left (the stubs), and then its fields.

    A "figures" row holds estimates, and an "errors" row the standard errors of the row above. The
    heading of a "panel" or a "section" has one stub and no fields.
    """

    kind: Literal["panel", "section", "figures", "errors"]  # also a class in tables.css
    stubs: tuple[str, ...]
    fields: tuple[Field, ...] = ()

    @classmethod
    def of(cls, stub: str, fields: Iterable[Field]) -> "Row":
        """Return a row of estimates with a single label."""
        return cls("figures", (stub,), tuple(fields))

    @classmethod
    def section(cls, heading: str) -> "Row":
        """Return the heading of a section."""
        return cls("section", (heading,))


class ColumnSpan(NamedTuple):
    """A heading over several columns."""

    text: str
    width: int  # in columns


class Table(NamedTuple):
    """A table that is ready to be written in any format. Its strings may be `DisplayText`."""

    title: str
    header: list[str]  # the heading of each column of fields
    rows: list[Row]
    note: str
    identifier: tuple[str, ...]  # the parts of its \label in LaTeX, from general to specific
    stub_names: tuple[str, ...] = ("",)  # the heading of each column of stubs
    spans: tuple[list[ColumnSpan], ...] = ()  # the lines of headings above the header, from the top
    bold_note: str = ""  # added to the note in formats that set the best fields in bold


def arrange_tables(estimates: EstimateFrame) -> list[Table]:
    """Return the estimates as tables: one for each combination of the levels in `table.split`."""
    estimates, plan = plan_tables(estimates)
    parts = groups(estimates.for_display(), plan.split)
    return [_make_table(estimates, plan, labels, frame) for labels, frame in parts]


def _make_table(
    estimates: EstimateFrame, plan: TablePlan, labels: GroupLabels, frame: pd.DataFrame
) -> Table:
    """Return the table of `frame`, which is the part of the estimates that has these `labels`."""
    names = estimates.display_names
    columns = list(nested_groups(frame, plan.columns))
    has_equal_reps = frame["reps"].nunique() == 1
    fields = _format_fields(estimates, plan, frame, has_equal_reps)
    column_labels = [_with_summary_title(estimates, labels) for labels, _ in columns]
    header, spans = _column_headings(plan, column_labels, names)
    explains_bold = not plan.is_plain and any(field.is_best for field in fields.values())
    differences = [] if estimates.minus is None else [f"minus-{estimates.minus}"]
    return Table(
        title=table_title(estimates, labels),
        header=header,
        rows=_body_rows(estimates, plan, frame, [column for _, column in columns], fields),
        note=join_text([_note(estimates, frame, has_equal_reps), *estimates.cautions(frame)], " "),
        identifier=table_identifier(estimates, labels, *differences),
        stub_names=_stub_names(plan, frame, names),
        spans=spans,
        bold_note=" The best is bold." if explains_bold else "",
    )


def table_title(estimates: EstimateFrame, labels: GroupLabels) -> str:
    """Return the title of the table that holds the estimates with these labels."""
    parts = [estimates.spec.title, caption(labels, estimates.display_names)]
    return join_text(filter(None, parts), ": ")


def table_identifier(estimates: EstimateFrame, labels: GroupLabels, *kind: str) -> tuple[str, ...]:
    """Return the identifier of the table with these labels. `kind` tells apart a study's outputs.

    It has no title or display name, and no factor that merely has one level, so that a paper's
    references survive edits of those.
    """
    split = {key: [labels[key]] for key in estimates.spec.table.split if key in labels}
    shown = estimates.selection.factors | estimates.selection.others | split
    return (
        estimates.name,
        *kind,
        *("-".join(map(str, [key, *shown[key]])) for key in sorted(shown)),
    )


def _body_rows(
    estimates: EstimateFrame,
    plan: TablePlan,
    frame: pd.DataFrame,
    columns: list[pd.DataFrame],
    fields: dict[int, Field],
) -> list[Row]:
    """Return a table's rows, panel by panel and section by section.

    `columns` has the part of `frame` that belongs to each column. `fields` has each estimate's
    field, under the estimate's index in `frame`.
    """
    names = estimates.display_names
    column_of = {index: number for number, column in enumerate(columns) for index in column.index}
    errors_go_below = estimates.spec.table.errors == "below"
    rows: list[Row] = []
    for panel_labels, panel in nested_groups(frame, [[key] for key in plan.panels]):
        # A panel without labels needs a blank heading to separate it from any earlier panel.
        if panel_labels or (plan.panels and rows):
            rows.append(Row("panel", (caption(panel_labels, names),)))
        for section_labels, section in groups(panel, plan.sections):
            if section_labels:
                rows.append(Row.section(estimates.title_of(str(section_labels["metric"]))))
            stubs_above: list[str] = []
            for row_labels, in_row in nested_groups(section, plan.stubs):
                row_fields = [Field()] * len(columns)
                for index in in_row.index:
                    row_fields[column_of[index]] = fields[index]
                stubs = _stubs(plan, _with_summary_title(estimates, row_labels), names)
                row = Row("figures", _blank_repeated_stubs(stubs, stubs_above), tuple(row_fields))
                rows += _with_errors_below(row) if errors_go_below else [row]
                stubs_above = stubs
    return rows


def _with_summary_title(estimates: EstimateFrame, labels: GroupLabels) -> GroupLabels:
    """Return the labels with a summary's title in place of its name."""
    if "metric" not in labels:
        return labels
    return labels | {"metric": estimates.title_of(str(labels["metric"]))}


def _stub_names(plan: TablePlan, frame: pd.DataFrame, names: DisplayNames) -> tuple[str, ...]:
    """Return the heading of each column of stubs: its key, unless the labels are clear alone."""

    def needs_heading(key: str) -> bool:
        if key in ("method", "metric"):
            return False
        return not all(needs_no_name(key, label, names) for label in distinct_labels(frame[key]))

    if plan.is_plain:
        return ("",)
    # In a custom layout a stub has at most one key, so the join gives that key or "".
    return tuple(join_text(map(names.of_name, filter(needs_heading, keys))) for keys in plan.stubs)


def _stubs(plan: TablePlan, labels: GroupLabels, names: DisplayNames) -> list[str]:
    if plan.is_plain:
        return [caption(labels, names)]
    return [
        join_text(names.of_label(key, labels[key]) for key in keys if key in labels)
        for keys in plan.stubs
    ]


def _blank_repeated_stubs(stubs: list[str], above: list[str]) -> tuple[str, ...]:
    """Blank the leading stubs that repeat the row above. The last stub is always written."""
    repeated = 0
    while repeated < len(above) - 1 and stubs[repeated] == above[repeated]:
        repeated += 1
    return ("",) * repeated + tuple(stubs[repeated:])


def _with_errors_below(row: Row) -> list[Row]:
    """Split a row into one of estimates and one of their standard errors."""
    values = tuple(field._replace(aside="") for field in row.fields)
    errors = tuple(Field(field.aside) for field in row.fields)
    return [row._replace(fields=values), Row("errors", ("",) * len(row.stubs), errors)]


def _column_headings(
    plan: TablePlan, columns: list[GroupLabels], names: DisplayNames
) -> tuple[list[str], tuple[list[ColumnSpan], ...]]:
    """Return the header, and the lines of spans above it, for columns with these labels."""
    make_caption = caption if plan.is_plain else short_caption
    stacks = []  # the headings of each column, from the top
    for labels in columns:
        by_line = [{key: labels[key] for key in keys if key in labels} for keys in plan.columns]
        stacks.append([make_caption(line, names) for line in by_line] or [""])
    spans = []
    for depth in range(1, len(plan.columns)):
        # Neighbouring columns share a span if their headings agree down to this line.
        runs = itertools.groupby(stack[:depth] for stack in stacks)
        spans.append([ColumnSpan(headings[-1], len(list(run))) for headings, run in runs])
    return [stack[-1] for stack in stacks], tuple(spans)


def _format_fields(
    estimates: EstimateFrame, plan: TablePlan, frame: pd.DataFrame, has_equal_reps: bool
) -> dict[int, Field]:
    """Return the field of each estimate, by the frame's index."""
    shows_errors = estimates.spec.table.errors != "none"
    # The default layout chooses a summary's decimal places in each panel, and others in each table.
    keys_sharing_digits = [*plan.panels, "metric"] if plan.is_plain else ["metric"]
    fields = {}
    for labels, section in groups(frame, keys_sharing_digits):
        summary = estimates.spec.summaries[str(labels["metric"])]
        digits = _shared_digits(summary, section)
        best = _best_estimates(section, estimates.factors + estimates.dims, summary, digits)
        for index, value, mcse, reps in section[["value", "mcse", "reps"]].itertuples():
            text, error = format_number(value, mcse, digits)
            asides = []
            if error and shows_errors:
                asides.append(f"({error})")
            if not has_equal_reps:
                asides.append(f"[{reps:,}]")
            fields[index] = Field(text, " ".join(asides), index in best and reps > 0)
    return fields


def _best_estimates(
    section: pd.DataFrame, keys: list[str], summary: SummarySpec, digits: int | None
) -> set[int]:
    """Return the index of the best method's estimate, for each combination of the `keys`.

    Estimates that are equal after rounding all count as the best.
    """
    if not summary.best:
        return set()
    best = set()
    for _, rivals in groups(section, keys):
        if summary.best_is_nearest:
            loss = (rivals["value"] - rivals[TARGET]).abs()
        elif summary.best == "highest":
            loss = -rivals["value"]
        else:
            loss = rivals["value"]
        if len(rivals) > 1 and loss.notna().any():
            winner = loss.idxmin()
            # Round every loss to the winner's digits, so that ties are judged at one precision.
            mcse = rivals["mcse"][winner]
            printed = {
                index: format_number(value, mcse, digits)[0] for index, value in loss.items()
            }
            best |= {index for index, text in printed.items() if text == printed[winner]}
    return best


def _shared_digits(summary: SummarySpec, section: pd.DataFrame) -> int | None:
    """Return a summary's decimal places: enough to show two digits of a typical standard error.

    Return None if no standard error is positive and finite, or if the errors differ over 200-fold
    (a rule of thumb). Each estimate is then rounded by its own standard error.
    """
    if summary.digits is not None:
        return summary.digits
    errors = section["mcse"][section["mcse"].between(0, math.inf, "neither")]
    if errors.empty or errors.max() > 200 * errors.min():
        return None
    return _places_for_two_digits(errors.median())


def _places_for_two_digits(error: float) -> int | None:
    """Return the decimal places that show two digits of an error, or None if it is extreme."""
    return max(0, 1 - math.floor(math.log10(error))) if 1e-7 <= error < 1e7 else None


def format_number(value: float, mcse: float, digits: int | None) -> tuple[str, str]:
    """Return an estimate and its standard error as strings, with `digits` decimal places.

    If `digits` is None, the size of the standard error decides.
    """
    if math.isnan(value):
        return "–", ""
    if digits is None:
        digits = _places_for_two_digits(mcse)
    if digits is None:  # the standard error is 0, NaN or extreme, so use significant digits
        rounded_error = float(f"{mcse:.2g}")
        return f"{value:.4g}", f"{rounded_error:g}" if mcse > 0 else ""
    # The "z" prints -0.00 as 0.00.
    return f"{value:z.{digits}f}", "" if math.isnan(mcse) else f"{mcse:.{digits}f}"


def _note(estimates: EstimateFrame, frame: pd.DataFrame, has_equal_reps: bool) -> str:
    """Return the note under a table, on its standard errors and its numbers of replications."""
    on_errors = _note_on_errors(estimates, frame)
    planned = estimates.planned_reps_of(frame)
    if not has_equal_reps:
        of_planned = f", of {max(planned):,}" if len(planned) == 1 else ""
        on_reps = f"In brackets, the {estimates.unit} behind each figure{of_planned}."
    else:
        reps = int(frame["reps"].iloc[0])
        of_planned = f" of {max(planned):,}" if reps != max(planned) else ""
        on_reps = f"Each figure rests on {reps:,}{of_planned} {estimates.unit}."
    return join_text([on_errors, on_reps])


def _note_on_errors(estimates: EstimateFrame, frame: pd.DataFrame) -> str:
    """Say where the standard errors are or, if the table omits them, how large they are at most."""
    errors = (
        "Monte Carlo standard errors" if estimates.unit == "replications" else "Standard errors"
    )
    if estimates.spec.table.errors != "none":
        return f"{errors} in parentheses. "
    bounds = []
    for labels, section in groups(frame, ["metric"]):
        largest = section["mcse"].max()
        if largest >= 0:  # false for NaN, that is, if the summary has no standard errors
            title = estimates.title_of(str(labels["metric"]))
            bounds.append(join_text([f"{largest:.2g} (", title, ")"]))
    return join_text([f"{errors} are at most ", join_text(bounds, ", "), ". "]) if bounds else ""
