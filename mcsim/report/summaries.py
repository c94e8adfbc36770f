"""The summaries of one cell of a store, streamed."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..labelled import Axes
from ..specs.expressions import cell_names, evaluate
from ..store.store import Store
from ..study.results import Block
from .moments import Estimate, Moments, quantile
from .spec import Presentation, Summary, results_used

# Slabs do not depend on the store's blocks, so neither does the rounding of any figure.
SLAB_BYTES = 8_000_000
QUANTILE_BYTES = 200_000_000


class Entry(NamedTuple):
    metric: str
    method: str
    labels: dict[str, Any]
    value: float
    mcse: float
    reps: int


class Series:
    """One summary of one method in one cell: where its numbers come from, and their moments."""

    def __init__(self, store: Store, cell: int, name: str, summary: Summary, method: int) -> None:
        manifest = store.manifest
        self.name, self.summary, self.layout = name, summary, manifest.layout
        self.method, self.shapes = manifest.methods[method], manifest.layout.shapes[cell]
        used = results_used(name, summary)
        self.sources = {key: (result, method) for key, result in used.items()}
        if summary.against is not None:
            other = manifest.methods.index(summary.against)
            self.sources["over"] = used.get("over", used["of"]), other
        self.applies = all(result in self.shapes[m] for result, m in self.sources.values())
        self.applies &= self.sources.get("over", ()) != self.sources.get("of")
        self.axes: Axes = {}
        for result, m in self.sources.values() if self.applies else ():
            self.axes = self.shapes[m][result] | self.axes
        self.axes = {dim: self.axes[dim] for dim in self.layout.labels if dim in self.axes}
        self.shape = tuple(map(len, self.axes.values()))
        self.moments = Moments(math.prod(self.shape))
        if self.applies and summary.truth is not None and "truth" not in self.sources:
            self.truth = self._fixed_truth(
                manifest.spec.get("parameters", {}), manifest.cells[cell]
            )

    def _fixed_truth(self, parameters: dict[str, Any], factors: dict[str, Any]) -> np.ndarray:
        key = f"summaries.{self.name}.truth"
        truth = evaluate({key: self.summary.truth}, cell_names(parameters, factors))[key]
        try:
            return np.broadcast_to(np.array(truth, float), self.shape)
        except (TypeError, ValueError):
            raise InputError(
                f"{key}: {truth!r:.60} does not fit results of shape {self.shape}. Give a number, "
                "one for each entry, or the name of a result"
            ) from None

    def _operand(self, block: Block, key: str) -> np.ndarray:
        if key not in self.sources:
            return self.truth
        result, method = self.sources[key]
        own = {d: labels for d, labels in self.axes.items() if d in self.shapes[method][result]}
        values = self.layout.take(block.values[result][:, method], result, own)
        return np.expand_dims(values, [1 + i for i, dim in enumerate(self.axes) if dim not in own])

    def terms(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """What each replication adds above and below the line, as (replications, entries)."""
        get = {key: self._operand(block, key) for key in self.sources}
        if self.summary.truth is not None:
            get["truth"] = self._operand(block, "truth")
        match self.summary.kind:
            case "bias":
                top = get["of"] - get["truth"]
            case "rmse":
                top = (get["of"] - get["truth"]) ** 2
            case "difference":
                top = get["of"] - get["over"]
            case "rejection":
                top = _at_most(get["of"], self.summary.level)
            case "coverage":
                top = _at_most(get["lower"], get["truth"]) * _at_most(get["truth"], get["upper"])
            case _:
                top = get["of"]
        full = (len(block.status), *self.shape)
        a, b = (np.broadcast_to(each, full) for each in (top, get.get("over", 1.0)))
        return a.reshape(full[0], -1), b.reshape(full[0], -1)

    def estimate(self) -> Estimate:
        match self.summary.kind:
            case "rmse":
                return self.moments.root_mean()
            case "sd":
                return self.moments.sd()
            case "ratio":
                return self.moments.ratio()
            case "skill":
                ratio = self.moments.ratio()
                return ratio._replace(value=1 - ratio.value)
        return self.moments.mean()


def _at_most(left: Any, right: Any) -> np.ndarray:
    return np.where(np.isnan(left) | np.isnan(right), np.nan, left <= right)


def summarise_cell(
    store: Store, cell: int, summaries: dict[str, Summary], reps: int
) -> Iterator[Entry]:
    """Over the first `reps` replications, leaving out those that failed, are NaN or are not run."""
    methods = range(len(store.manifest.methods))
    every = [Series(store, cell, *item, method) for item in summaries.items() for method in methods]
    every = [series for series in every if series.applies and 0 not in series.shape]
    with np.errstate(all="ignore"):
        for block in _slabs(store, cell, reps):
            for series in every:
                series.moments.add(*series.terms(block))
        estimates = [
            _quantiles(store, cell, reps, series, series.summary.q)
            if series.summary.q
            else list(zip(*series.estimate(), strict=True))
            for series in every
        ]
    for series, figures in zip(every, estimates, strict=True):
        places = itertools.product(*series.axes.values())
        for labels, (value, mcse, count) in zip(places, figures, strict=True):
            named = dict(zip(series.axes, labels, strict=True))
            yield Entry(series.name, series.method, named, float(value), float(mcse), int(count))


def _slabs(store: Store, cell: int, reps: int) -> Iterator[Block]:
    size = max(SLAB_BYTES // store.manifest.layout.replication_bytes, 1)
    for start in range(0, reps, size):
        block = store.read(cell, start, min(start + size, reps))
        if block.status.any():
            yield block


def _quantiles(
    store: Store, cell: int, reps: int, series: Series, q: float
) -> list[tuple[float, float, int]]:
    """Exact, so it holds all replications, but of only as many entries at a time as fit."""
    entries, width, figures = math.prod(series.shape), max(QUANTILE_BYTES // (8 * reps), 1), []
    for first in range(0, entries, width):
        values, filled = np.empty((min(width, entries - first), reps)), 0
        for block in _slabs(store, cell, reps):
            part = series.terms(block)[0][:, first : first + width]
            values[:, filled : filled + len(part)] = part.T
            filled += len(part)
        figures += [quantile(each[:filled], q) for each in values]
    return figures


def is_precise(store: Store, cell: int, reps: int) -> bool:
    """Whether the first `reps` replications meet the experiment's target in every entry."""
    shown = Presentation.within(store.manifest.spec)
    assert shown.precision
    name, target = shown.precision.summary, shown.precision.mcse
    summary = shown.summaries_for(list(store.manifest.layout.dims))[name]
    for entry in summarise_cell(store, cell, {name: summary}, reps):
        # A rate that is still 0 or 1 has an estimated error of 0. One exception would make it 1/n.
        unseen = entry.reps and entry.mcse == 0 and entry.value in (0, 1)
        if entry.reps and not (1 / entry.reps if unseen else entry.mcse) <= target:
            return False
    return True
