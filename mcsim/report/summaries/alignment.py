"""Lining up the results that one summary reads, so that each entry meets its own counterpart."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from mcsim.common.labelled import Axes


class Lineup:
    """Dimensions of different names are one if they have the same labels.

    Those that the user has not named are also one if they share some labels, or if one has mere
    positions. Any others are crossed. The first source gives the names and the labels.
    """

    def __init__(self, sources: Sequence[Axes], order: Sequence[str] = ()) -> None:
        axes: Axes = {}
        self._targets: list[dict[str, tuple[str, list[Any]]]] = []  # by source and own dimension
        for own in sources:
            targets: dict[str, tuple[str, list[Any]]] = {}
            for dim, labels in own.items():
                taken = {*own, *(name for name, _ in targets.values())}
                free = {name: each for name, each in axes.items() if name not in taken}
                match = None if dim in axes else counterpart(dim, labels, free)
                targets[dim] = match or (dim, labels)
            axes |= {name: each for name, each in targets.values() if name not in axes}
            self._targets.append(targets)
        self.axes = {dim: axes[dim] for dim in order if dim in axes} | axes

    def arranged(self, source: int, values: np.ndarray) -> np.ndarray:
        """From (replications, *its own axes) to (replications, *axes), with 1 for the others."""
        targets = list(self._targets[source].values())
        for axis, (name, labels) in enumerate(targets, 1):
            if labels != self.axes[name]:
                places = {label: i for i, label in enumerate(labels)}
                gap = np.full((*values.shape[:axis], 1, *values.shape[axis + 1 :]), np.nan)
                wanted = [places.get(label, -1) for label in self.axes[name]]
                values = np.concatenate([values, gap], axis).take(wanted, axis)
        names = [name for name, _ in targets]
        values = values.transpose(0, *(1 + names.index(dim) for dim in self.axes if dim in names))
        return np.expand_dims(values, [1 + i for i, d in enumerate(self.axes) if d not in names])


def counterpart(dim: str, labels: list[Any], free: Axes) -> tuple[str, list[Any]] | None:
    """Its name, and what the `labels` are called there."""
    for name, theirs in free.items():
        if set(theirs) == set(labels):
            return name, labels
    for name, theirs in free.items():
        if is_unnamed(dim) or is_unnamed(name):
            if not set(theirs).isdisjoint(labels):
                return name, labels
            if len(theirs) == len(labels) and list(range(len(labels))) in (theirs, labels):
                return name, theirs
    return None


def is_unnamed(dim: str) -> bool:
    return bool(re.search(r"_\d$", dim))
