"""The summaries of one cell of a store, streamed."""

import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..labelled import Axes, category_of
from ..specs.expressions import cell_names, evaluate
from ..store.manifest import Manifest
from ..store.store import Store
from ..study.results import Block
from .lineup import Lineup
from .moments import Estimate, Moments, quantile
from .spec import PAIRED_KINDS, Presentation, Summary, results_used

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

    def __init__(
        self, manifest: Manifest, cell: int, name: str, summary: Summary, method: int
    ) -> None:
        self.name, self.summary, self.layout = name, summary, manifest.layout
        self.method, self.shapes = manifest.methods[method], manifest.layout.shapes[cell]
        used = results_used(name, summary)
        other = method if summary.against is None else manifest.methods.index(summary.against)
        over = used.pop("over", used.get("of", ""))
        # The results and the method behind the figure, and behind what it is compared with.
        self.sides = [(used, method)]
        if summary.kind in ("ratio", "skill"):
            self.sides.append(({"of": over}, other))
        elif summary.against is not None:
            self.sides.append((used, other))
        sources = [(result, m) for results, m in self.sides for result in results.values()]
        self.applies = all(result in self.shapes[m] for result, m in sources)
        self.applies &= self.sides[1:] != self.sides[:1]
        own = {(r, m): self._own_axes(r, m) for r, m in sources} if self.applies else {}
        self._lineup = Lineup(own, list(self.layout.labels))
        self.axes = self._lineup.axes
        self.shape = tuple(map(len, self.axes.values()))
        self.moments = Moments(math.prod(self.shape))
        if self.applies and summary.truth is not None and "truth" not in used:
            names = cell_names(manifest.spec.get("parameters", {}), manifest.grid.values(cell))
            try:
                self.truth = self._fixed_truth(cell, names, sources[0][0])
            except InputError:
                if not any(self.layout.is_guess(cell, m) for _, m in sources):
                    raise
                self.applies = False  # there is no result that the truth could be held to

    def _own_axes(self, result: str, method: int) -> Axes:
        """A text that never occurs here has the share 0."""
        axes, dim = self.shapes[method][result], category_of(result)
        return axes | {dim: self.layout.labels[dim]} if dim in axes else axes

    def _fixed_truth(self, cell: int, names: dict[str, Any], result: str) -> np.ndarray:
        key = f"summaries.{self.name}.truth"
        given = truth = evaluate({key: self.summary.truth}, names)[key]
        seen = [each for m, each in enumerate(self.shapes) if not self.layout.is_guess(cell, m)]
        orders = {str(each[result]) for each in seen if result in each}
        if isinstance(truth, list) and len(orders) > 1:
            raise InputError(
                f"{key}: the methods label {result!r} differently, so a list is ambiguous. Give "
                "the values by label, as in { const = 0, slope = 1 }"
            )
        try:
            if isinstance(truth, dict):
                by_label = {str(label): value for label, value in truth.items()}
                truth = [by_label[str(label)] for label in list(self.axes.values())[-1]]
            return np.broadcast_to(np.array(truth, float), self.shape)
        except (TypeError, ValueError, LookupError):
            raise InputError(
                f"{key}: {given!r:.60} does not fit results with the labels {self.axes!r:.150}. "
                "Give a number, one for each entry, or the name of a result"
            ) from None

    def _operand(self, block: Block, result: str, method: int) -> np.ndarray:
        own = self._own_axes(result, method)
        values = self.layout.take(block.values[result][:, method], result, own)
        return self._lineup.arranged((result, method), values)

    def _term(self, block: Block, results: dict[str, str], method: int) -> np.ndarray:
        get = {key: self._operand(block, result, method) for key, result in results.items()}
        if self.summary.truth is not None and "truth" not in get:
            get["truth"] = self.truth
        match self.summary.kind:
            case "bias":
                return get["of"] - get["truth"]
            case "rmse":
                return (get["of"] - get["truth"]) ** 2
            case "rejection":
                self._check_p_values(get["of"], results["of"])
                return _at_most(get["of"], self.summary.level)
            case "coverage":
                return _at_most(get["lower"], get["truth"]) * _at_most(get["truth"], get["upper"])
        return get["of"]

    def _check_p_values(self, values: np.ndarray, result: str) -> None:
        found = values[~np.isnan(values)]
        is_decision = (found == 1).any() and np.isin(found, (0, 1)).all()
        if is_decision or (np.abs(found - 0.5) > 0.5 + 1e-9).any():
            warnings.warn(
                f"summaries.{self.name}: {result!r} does not look like a p-value, so this is no "
                'rejection rate. For a decision (true or false), use kind = "mean"',
                stacklevel=1,
            )

    def terms(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """What each replication adds to the pair of `Moments`, as (replications, entries)."""
        a, b, *_ = *(self._term(block, *side) for side in self.sides), 0.0
        if self.summary.kind in PAIRED_KINDS and self.summary.kind != "rmse":
            a = a - b
        full = (len(block.status), *self.shape)
        first, second = (np.broadcast_to(each, full).reshape(full[0], -1) for each in (a, b))
        return first, second

    def estimate(self) -> Estimate:
        match self.summary.kind:
            case "rmse":
                return self.moments.difference_of_roots()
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


def series_of(manifest: Manifest, cell: int, summaries: dict[str, Summary]) -> list[Series]:
    methods = range(len(manifest.methods))
    every = [Series(manifest, cell, *item, m) for item in summaries.items() for m in methods]
    return [series for series in every if series.applies and 0 not in series.shape]


def summarise_cell(
    store: Store, cell: int, summaries: dict[str, Summary], reps: int
) -> Iterator[Entry]:
    """Over the first `reps` replications, leaving out those that failed, are NaN or are not run."""
    every = series_of(store.manifest, cell, summaries)
    reps = min(reps, store.manifest.grid.reps[cell])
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
        block = store.read(cell, range(start, min(start + size, reps)))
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
    summary = shown.summaries.get(name, Summary())
    for entry in summarise_cell(store, cell, {name: summary}, reps):
        # A rate that is still 0 or 1 has an estimated error of 0. One exception would make it 1/n.
        unseen = entry.reps and entry.mcse == 0 and entry.value in (0, 1)
        if entry.reps and not (1 / entry.reps if unseen else entry.mcse) <= target:
            return False
    return True
