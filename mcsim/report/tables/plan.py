"""What goes across a table, down its side, and into its panels."""

from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from mcsim.common.labelled import is_category_dim
from mcsim.report.grouping import labels_in
from mcsim.report.summaries.alignment import counterpart, is_unnamed
from mcsim.report.summaries.frame import EstimateFrame


class Plan(NamedTuple):
    """Where each key of the figures goes. A stub or a level of headings may hold several."""

    split: list[str]
    panels: list[str]
    sections: list[str]
    stubs: list[list[str]]
    columns: list[list[str]]
    is_plain: bool  # with all stubs in one column


def planned(figures: EstimateFrame) -> tuple[EstimateFrame, Plan]:
    """With the figures under the keys that the plan names."""
    layout = figures.shown.table
    columns, rows = (_present(each, figures) for each in (layout.columns, layout.rows))
    if rows or len(columns) > 1 or columns == ["metric"]:
        figures = _with_vectors_lined_up(figures, rows + columns)
        plan = _chosen_plan(figures, _present(rows, figures), _present(columns, figures))
    else:
        plan = _plain_plan(figures, columns or [figures.across()])
    return figures, plan


def _present(keys: list[str] | None, figures: EstimateFrame) -> list[str]:
    return [key for key in keys or () if key in figures.frame]


def _split(figures: EstimateFrame, placed: list[str]) -> list[str]:
    """A factor with one level goes into the title too."""
    fixed = [key for key in figures.factors if figures.frame[key].nunique(dropna=False) == 1]
    return [key for key in dict.fromkeys(figures.shown.table.split + fixed) if key not in placed]


def _plain_plan(figures: EstimateFrame, columns: list[str]) -> Plan:
    split = _split(figures, columns)
    panels = ["criterion"] if "criterion" in figures.dims and columns != ["criterion"] else []
    rest = [key for key in figures.factors + figures.dims if key not in split + panels + columns]
    is_named = columns != ["method"] and (figures.frame["method"].nunique() > 1 or not rest)
    stubs = [rest, ["method"]] if is_named else [rest]
    return Plan(split, panels, ["metric"], stubs, [columns], True)


def _chosen_plan(figures: EstimateFrame, rows: list[str], columns: list[str]) -> Plan:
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
    return Plan(split, panels, sections, [[key] for key in rows] or [[]], levels, False)


def _belongs_to_a_summary(key: str, figures: EstimateFrame) -> bool:
    """As its quantiles, levels or texts do. Down the side they would leave gaps in the rows."""
    is_setting = key in figures.dims and key.rstrip("_") in ("q", "level")
    return (is_setting or is_category_dim(key)) and figures.frame[key].isna().any()


def _with_vectors_lined_up(figures: EstimateFrame, placed: list[str]) -> EstimateFrame:
    """So that the bias of b and the coverage of its bounds share a row."""
    frame = figures.frame.copy()
    dims: list[str] = []
    for dim in sorted(figures.dims, key=lambda dim: (dim not in placed, is_unnamed(dim))):
        has_it = frame[dim].notna()
        free = {k: labels_in(frame[k]) for k in dims if not (has_it & frame[k].notna()).any()}
        labels = labels_in(frame[dim])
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
