"""Matching the dimensions of the results that one summary reads.

In "= b / se", each coefficient must be paired with its own standard error, although the dimension
of `b` may be called `b_0` and that of `se` may be called `se_0`. An array's *axes* are a dict from
each of its dimensions to the labels along it.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcsim.common.labelled import Axes
from mcsim.common.types import Label


class DimensionMatch(NamedTuple):
    """How a dimension is merged into another."""

    dim: str  # the dimension that it is merged into
    labels: list[Label]  # what each of its own labels is called in `dim`


class Alignment:
    """The common `axes` of several labelled arrays, which are called the sources.

    Dimensions are merged if they have the same name, or if `find_matching_dim` pairs them. All
    others stay separate, so the arrays broadcast over them. A merged dimension has the name and
    labels of its first source. The dimensions that are listed in `order` come first.

    `paired_by_position` has each dimension whose labels were given to a dimension without labels,
    together with the number of the source that it belongs to.
    """

    def __init__(self, sources: Sequence[Axes], order: Sequence[str] = ()) -> None:
        axes: Axes = {}
        self._matches: list[list[DimensionMatch]] = []  # by source, then by the source's axis
        self.paired_by_position: list[tuple[int, str]] = []
        for number, source in enumerate(sources):
            matches: list[DimensionMatch] = []
            for dim, labels in source.items():
                # Two dimensions of one source must not be merged into the same dimension.
                taken = {*source, *(match.dim for match in matches)}
                candidates = {name: axes[name] for name in axes if name not in taken}
                match = None if dim in axes else find_matching_dim(dim, labels, candidates)
                if match and match.labels != labels:
                    owner = next(i for i, other in enumerate(sources) if match.dim in other)
                    is_unlabelled = labels == list(range(len(labels)))
                    labelled = (owner, match.dim) if is_unlabelled else (number, dim)
                    self.paired_by_position.append(labelled)
                matches.append(match or DimensionMatch(dim, labels))
            for dim, labels in matches:
                axes.setdefault(dim, labels)
            self._matches.append(matches)
        self.axes = {dim: axes[dim] for dim in order if dim in axes} | axes

    def align(self, source: int, values: np.ndarray) -> np.ndarray:
        """Rearrange a source's values from (replications, *its axes) to (replications, *axes).

        `source` is a position in the constructor's `sources`. A dimension that the source lacks
        is given the length 1, and a label that the source lacks is filled with NaN.
        """
        matches = self._matches[source]
        for axis, (dim, labels) in enumerate(matches, 1):
            if labels != self.axes[dim]:
                positions = {label: i for i, label in enumerate(labels)}
                # A missing label takes the position -1, where a slice of NaN is appended.
                wanted = [positions.get(label, -1) for label in self.axes[dim]]
                nans = np.full((*values.shape[:axis], 1, *values.shape[axis + 1 :]), np.nan)
                values = np.concatenate([values, nans], axis).take(wanted, axis)
        dims = [match.dim for match in matches]
        values = values.transpose(0, *(1 + dims.index(dim) for dim in self.axes if dim in dims))
        missing_axes = [axis for axis, dim in enumerate(self.axes, 1) if dim not in dims]
        return np.expand_dims(values, missing_axes)


def find_matching_dim(dim: str, labels: list[Label], candidates: Axes) -> DimensionMatch | None:
    """Return the candidate that is the same dimension as `dim` under another name, if any.

    Two dimensions match if they have the same labels. If the user has left either one unnamed, they
    also match if they share some labels, or if they are equally long and one is labelled 0, 1, 2...
    """
    for name, candidate_labels in candidates.items():
        if set(candidate_labels) == set(labels):
            return DimensionMatch(name, labels)
    positions = list(range(len(labels)))
    for name, candidate_labels in candidates.items():
        if is_unnamed(dim) or is_unnamed(name):
            if not set(candidate_labels).isdisjoint(labels):
                return DimensionMatch(name, labels)
            if len(candidate_labels) == len(labels) and positions in (candidate_labels, labels):
                return DimensionMatch(name, candidate_labels)
    return None


def is_unnamed(dim: str) -> bool:
    """Return whether a dimension's name looks like one that mcsim generates, such as `b_0`.

    Only the ending is tested, so a user's own name such as `lag_1` also counts as unnamed.
    """
    return bool(re.search(r"_\d$", dim))
