"""Deciding which keys form a table's columns, its rows and its panels.

A *key* is a column that identifies an estimate: a factor such as "n", a dimension of a result,
"method", or "metric" for the summary's name. The experiment's `[table]` may place some keys, and
this module places the rest. By default there is a panel for each "criterion", which is the rule
(such as BIC) that tunes a method. A diagram in tables/__init__.py shows a table's parts.
"""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from mcsim.common.labelled import is_category_dim
from mcsim.report.summaries.alignment import find_matching_dim, is_unnamed
from mcsim.report.summaries.frame import EstimateFrame


class TablePlan(NamedTuple):
    """The place of each key in the tables."""

    split: list[str]  # one table for each combination of these keys' labels
    panels: list[str]  # one part of the table, under a heading, for each combination
    sections: list[str]  # ["metric"], unless the summaries are rows or columns
    stubs: list[list[str]]  # the groups of keys that label the rows, outermost first
    columns: list[list[str]]  # the keys of each line of headings, from the top
    is_plain: bool  # True for the default layout, which writes all of a row's labels in one stub


def plan_tables(estimates: EstimateFrame) -> tuple[EstimateFrame, TablePlan]:
    """Return the estimates and the plan of their tables.

    The estimates are returned too, because a custom layout may merge some of their dimensions.
    """
    layout = estimates.spec.table
    rows = _existing_keys(layout.rows, estimates)
    columns = _existing_keys(layout.columns, estimates)
    # The default layout allows only one key as the columns, and that key cannot be "metric".
    is_custom = rows or len(columns) > 1 or columns == ["metric"]
    if not is_custom:
        return estimates, _plain_plan(estimates, columns or [estimates.default_horizontal_key()])
    estimates = _merge_matching_dims(estimates, rows + columns)
    return estimates, _custom_plan(estimates, rows, columns)


def _existing_keys(keys: list[str] | None, estimates: EstimateFrame) -> list[str]:
    return [key for key in keys or () if key in estimates.frame]


def _split_keys(estimates: EstimateFrame, placed: list[str]) -> list[str]:
    """Return the keys that the titles show: the spec's `split`, and factors with one level."""
    frame = estimates.frame
    constant = [key for key in estimates.factors if frame[key].nunique(dropna=False) == 1]
    keys = dict.fromkeys(estimates.spec.table.split + constant)
    return [key for key in keys if key not in placed]


def _plain_plan(estimates: EstimateFrame, columns: list[str]) -> TablePlan:
    """Plan the default layout: a panel for each criterion, and a section for each summary."""
    split = _split_keys(estimates, columns)
    panels = ["criterion"] if "criterion" in estimates.dims and columns != ["criterion"] else []
    placed = split + panels + columns
    row_keys = [key for key in estimates.factors + estimates.dims if key not in placed]
    stubs = [row_keys]
    if columns != ["method"] and (estimates.frame["method"].nunique() > 1 or not row_keys):
        stubs.append(["method"])
    return TablePlan(split, panels, ["metric"], stubs, [columns], is_plain=True)


def _custom_plan(estimates: EstimateFrame, rows: list[str], columns: list[str]) -> TablePlan:
    """Plan a layout around the rows and columns that the user has chosen.

    If the user has chosen `rows`, the remaining dimensions are added to them, and the remaining
    factors, criteria and methods become panels. Otherwise the criteria become panels, and all other
    remaining keys become rows.
    """
    if not columns:
        candidates = [estimates.default_horizontal_key(rows), "metric"]
        columns = [key for key in candidates if key not in rows][:1]
    split = _split_keys(estimates, rows + columns)
    unplaced = _unplaced_keys(estimates, split + rows + columns)
    headings = [[key] for key in columns]
    if "metric" in columns:
        under_metric = [key for key in unplaced if _belongs_under_summary(key, estimates)]
        if under_metric:
            headings.insert(columns.index("metric") + 1, under_metric)
            unplaced = [key for key in unplaced if key not in under_metric]
    if rows:
        dims = [key for key in unplaced if key in estimates.dims and key != "criterion"]
        panels = [key for key in unplaced if key not in dims]
        rows = rows + dims
    else:
        panels = [key for key in unplaced if key == "criterion"]
        rows = [key for key in unplaced if key not in panels]
        rows.sort(key=lambda key: key == "method")  # the method comes last
    sections = [] if "metric" in rows + columns else ["metric"]
    stubs = [[key] for key in rows] or [[]]  # without row keys, there is one blank stub
    return TablePlan(split, panels, sections, stubs, headings, is_plain=False)


def _unplaced_keys(estimates: EstimateFrame, placed: list[str]) -> list[str]:
    """Return the keys that have yet to be placed.

    A key without labels is omitted, and so is "method" if there is only one method.
    """
    frame = estimates.frame
    keys = dict.fromkeys([*estimates.factors, "criterion", "method", *estimates.dims])
    if frame["method"].nunique() <= 1:
        del keys["method"]
    return [key for key in keys if key in frame and key not in placed and frame[key].notna().any()]


def _belongs_under_summary(key: str, estimates: EstimateFrame) -> bool:
    """Return whether a key should form columns under its summary's heading.

    That holds for a key that only some summaries have, if its labels are values of `q` or `level`,
    or the possible strings of a result. As rows, those labels would leave many fields empty.
    """
    # `SummarySpec.setting_dim` appends "_" to the name "q" or "level" if that name is taken.
    is_setting = key in estimates.dims and key.rstrip("_") in ("q", "level")
    return (is_setting or is_category_dim(key)) and estimates.frame[key].isna().any()


def _merge_matching_dims(estimates: EstimateFrame, placed: list[str]) -> EstimateFrame:
    """Merge each unnamed dimension into a matching one, unless the user has `placed` it.

    An unnamed dimension has a name that mcsim generated, such as `b_0`. After merging, the bias of
    `b` (along `b_0`) and the coverage of its bounds (along `low_0`) share a row.
    """
    frame = estimates.frame.copy()
    kept: list[str] = []
    # Placed and named dimensions come first, so that the others are merged into them.
    for dim in sorted(estimates.dims, key=lambda dim: (dim not in placed, is_unnamed(dim))):
        labels = estimates.all_labels(dim)
        match = None
        if is_unnamed(dim) and dim not in placed:
            # Two dimensions can be merged only if no estimate has both.
            candidates = {
                other: estimates.all_labels(other)
                for other in kept
                if not (frame[dim].notna() & frame[other].notna()).any()
            }
            match = find_matching_dim(dim, labels, candidates)
        if match is None:
            kept.append(dim)
            continue
        # Move this column's labels into the matching column. Rows without `dim` are unchanged.
        renamed = dict(zip(labels, match.labels, strict=True))
        pairs = zip(frame.pop(dim), frame[match.dim], strict=True)
        merged = [renamed.get(label, existing) for label, existing in pairs]
        frame[match.dim] = pd.Series(merged, frame.index, object)
    result = replace(estimates, frame=frame, dims=[dim for dim in estimates.dims if dim in kept])
    return result.narrowed(estimates.selection)  # it now applies to the moved labels too
