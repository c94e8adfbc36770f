"""Splitting a frame of estimates into groups of rows, and writing a caption for each group.

Tables and plots group the estimates by *keys* to make their rows, columns and panels. A key is a
column that identifies an estimate: a factor such as "n", a dimension of a result, "method", or
"metric" for the summary's name. A key's values are its *labels*. Captions show the display names
that the experiment's `[labels]` gives to keys and labels.
"""

from collections.abc import Iterator

import pandas as pd

from mcsim.common.labelled import is_category_dim
from mcsim.common.types import Label
from mcsim.report.display_text import join_text
from mcsim.report.labels import DisplayNames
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


def caption(labels: GroupLabels, names: DisplayNames) -> str:
    """Return a caption such as "n = 100, rho = 0.5, QR"."""
    return join_text((_caption_part(key, label, names) for key, label in labels.items()), ", ")


def short_caption(labels: GroupLabels, names: DisplayNames) -> str:
    """Return a `caption` without names that mcsim generated: "slope", not "b_0 = slope"."""
    parts = [
        names.of_label(key, label)
        if needs_no_name(key, label, names)
        else _caption_part(key, label, names)
        for key, label in labels.items()
    ]
    return join_text(parts, ", ")


def _caption_part(key: str, label: Label, names: DisplayNames) -> str:
    shown = names.of_label(key, label)
    return shown if key in _SELF_EXPLANATORY_KEYS else join_text([names.of_name(key), shown], " = ")


def needs_no_name(key: str, label: Label, names: DisplayNames) -> bool:
    """Return whether a label is clear alone: it is shown as text, and the user named no key."""
    is_text = isinstance(label, str) or names.has_text(key, label)
    return is_text and (is_unnamed(key) or is_category_dim(key)) and not names.has_name(key)


def distinct_labels(column: pd.Series) -> list[Label]:
    """Return a key's labels in the order of their first appearance, without None."""
    return [label for label in dict.fromkeys(column) if label is not None]
