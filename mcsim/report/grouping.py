"""Going through a frame of figures by its labels, and naming each group."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from mcsim.common.labelled import is_category_dim
from mcsim.report.summaries.alignment import is_unnamed

Labels = dict[str, Any]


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
    parts = (v if needs_no_name(k, v) else caption({k: v}) for k, v in labels.items())
    return ", ".join(parts)


def needs_no_name(key: str, label: object) -> bool:
    return isinstance(label, str) and (is_unnamed(key) or is_category_dim(key))


def labels_in(column: pd.Series) -> list[Any]:
    return [label for label in dict.fromkeys(column) if label is not None]
