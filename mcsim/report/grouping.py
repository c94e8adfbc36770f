"""Splitting a frame of estimates into groups of rows, and writing a caption for each group.

Tables and plots group the estimates by *keys* to make their rows, columns and panels. A key is a
column that identifies an estimate: a factor such as "n", a dimension of a result, "method", or
"metric" for the summary's name. A key's values are its *labels*.
"""

from collections.abc import Iterator

import pandas as pd

from mcsim.common.labelled import is_category_dim
from mcsim.common.types import Label
from mcsim.report.summaries.alignment import is_unnamed

GroupLabels = dict[str, Label]  # by key, the label that all rows of a group share
RowGroup = tuple[GroupLabels, pd.DataFrame]

# The keys whose labels are clear by themselves: "QR" needs no "method = " before it.
_SELF_EXPLANATORY_KEYS = ("method", "criterion", "metric")


def groups(frame: pd.DataFrame, keys: list[str]) -> Iterator[RowGroup]:
    """Yield each combination of labels of the `keys`, with its rows, in the order of the frame.

    Labels keep their Python types. Rows in which a key is None are grouped too, and that key is
    left out of their group's labels. With no keys, all rows form one group.
    """
    rows_by_labels: dict[tuple[Label, ...], list[int]] = {}
    for row, labels in enumerate(frame[keys].to_numpy(object).tolist()):
        rows_by_labels.setdefault(tuple(labels), []).append(row)
    for labels, rows in rows_by_labels.items():
        pairs = zip(keys, labels, strict=True)
        yield {key: label for key, label in pairs if label is not None}, frame.iloc[rows]


def nested_groups(frame: pd.DataFrame, tiers: list[list[str]]) -> Iterator[RowGroup]:
    """Group by the first tier of keys, then split each group by the second tier, and so on."""
    if not tiers:
        yield {}, frame
        return
    for outer_labels, outer_rows in groups(frame, tiers[0]):
        for inner_labels, rows in nested_groups(outer_rows, tiers[1:]):
            yield outer_labels | inner_labels, rows


def caption(labels: GroupLabels) -> str:
    """Return a caption such as "n = 100, rho = 0.5, QR"."""
    return ", ".join(_caption_part(key, label) for key, label in labels.items())


def short_caption(labels: GroupLabels) -> str:
    """Return a `caption` without names that mcsim generated: "slope", not "b_0 = slope"."""
    return ", ".join(
        str(label) if needs_no_name(key, label) else _caption_part(key, label)
        for key, label in labels.items()
    )


def _caption_part(key: str, label: Label) -> str:
    return str(label) if key in _SELF_EXPLANATORY_KEYS else f"{key} = {label}"


def needs_no_name(key: str, label: Label) -> bool:
    """Return whether a label is clear alone: it is a string, and mcsim generated the key name."""
    return isinstance(label, str) and (is_unnamed(key) or is_category_dim(key))


def distinct_labels(column: pd.Series) -> list[Label]:
    """Return a key's labels in the order of their first appearance, without None."""
    return [label for label in dict.fromkeys(column) if label is not None]
