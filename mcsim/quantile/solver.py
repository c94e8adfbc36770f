"""Fits on many windows and quantiles of one data set, in one call to a kernel."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcsim.quantile.cautions import warn_if_inexact, warn_of_redundancy
from mcsim.quantile.dense import Dense
from mcsim.quantile.kernels.records import (
    Fits,
    Floats,
    Integers,
    Penalties,
    Pieces,
    Samples,
    take_fits,
)
from mcsim.quantile.large import walks
from mcsim.quantile.large.vertices import LostPath
from mcsim.quantile.losses import typical_distance

# Where a wild response would swamp the rest, it counts up to this many typical distances.
FURTHEST = 1e3
# A pivot costs about np on a tableau, and a multiple of p² on a dense basis. As measured, the first
# wins where p is at least this many, and p² this many times n.
LARGE_PREDICTORS = 128
LARGE_SQUARE = 40


class Solver:
    """Checked data, its windows (`spans`: first row, row after the last) and the quantiles.

    A window's fits depend on no later row. `weight` is positive and multiplies each row's loss. It
    counts observations, unless it `is_relative`.
    """

    def __init__(
        self,
        x: Floats,
        y: Floats,
        taus: Floats,
        spans: Integers | None = None,
        weight: Floats | None = None,
        names: Sequence[Any] | None = None,
        has_intercept: bool = True,
        is_relative: bool = False,
    ) -> None:
        spans = np.array([[0, len(y)]]) if spans is None else spans
        self.weight = np.ones(len(y)) if weight is None else weight
        # The kernels' tolerances assume weights near 1.
        self._unit = 1.0 if weight is None else float(weight.mean())
        self.samples = Samples(x, y, self.weight / self._unit, spans, taus, has_intercept)
        self.names, self.has_intercept, self.is_relative = names, has_intercept, is_relative
        self.p = x.shape[1]
        self.lengths = spans[:, 1] - spans[:, 0]
        self.shape = (len(spans), len(taus))
        self.fewest_rows = int(self.lengths.min())
        self.is_wide = self.p >= self.fewest_rows
        has_many = self.p >= LARGE_PREDICTORS and self.p**2 >= LARGE_SQUARE * self.fewest_rows
        self.is_large = self.is_wide or has_many

    def _like(
        self, x: Floats, y: Floats, taus: Floats, spans: Integers | None, weight: Floats
    ) -> "Solver":
        return Solver(x, y, taus, spans, weight, self.names, self.has_intercept, self.is_relative)

    def on_windows(self, spans: Integers) -> "Solver":
        return self._like(self.samples.x, self.samples.y, self.samples.taus, spans, self.weight)

    def on_rows(self, rows: Integers, times: ArrayLike = 1.0) -> "Solver":
        """One window of these rows, each weighted that many times more."""
        x, y, taus = self.samples.x, self.samples.y, self.samples.taus
        return self._like(x[rows], y[rows], taus, None, self.weight[rows] * np.asarray(times))

    def at_quantiles(self, taus: Floats) -> "Solver":
        return self._like(self.samples.x, self.samples.y, taus, self.samples.spans, self.weight)

    def part(self, windows: slice) -> "Solver":
        """For some of the windows. Its searches end where they would among all."""
        spans = self.samples.spans[windows]
        part = self.on_windows(spans)
        part.samples = self.samples._replace(spans=spans)  # no copy of the weights
        part.is_wide, part.is_large = self.is_wide, self.is_large
        if not self.is_large:
            part._starts = take_fits(self._starts, windows)
            part.redundant = self.redundant
        return part

    @cached_property
    def _dense(self) -> Dense:
        return Dense(self.samples)

    @cached_property
    def counts(self) -> Floats:
        """Each window's total weight."""
        return self._totals(self.weight)

    @property
    def observations(self) -> Floats:
        """Each window's total weight, or for relative weights Kish's effective number of rows."""
        return self.counts**2 / self._totals(self.weight**2) if self.is_relative else self.counts

    def _totals(self, values: Floats) -> Floats:
        totals = np.append(0.0, values.cumsum())[self.samples.spans]
        return totals[:, 1] - totals[:, 0]

    def _windows(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Each one's predictors, response, and shares of the weight."""
        for start, stop in self.samples.spans:
            x, y, weight = (values[start:stop] for values in self.samples[:3])
            yield x, y, weight / weight.sum()

    @cached_property
    def deviations(self) -> Floats:
        """The predictors' standard deviations, with shape (windows, p)."""
        return np.array([_deviations(x, share) for x, _, share in self._windows()])

    @cached_property
    def root_mean_squares(self) -> Floats:
        return np.array([np.sqrt(share @ x**2) for x, _, share in self._windows()])

    @cached_property
    def response_spreads(self) -> Floats:
        """Each window's standard deviation of y, or its size if there is no intercept."""
        spreads = []
        for _, y, share in self._windows():
            middle, furthest = np.median(y), FURTHEST * typical_distance(y)
            y = np.clip(y, middle - furthest, middle + furthest)
            spreads.append(_deviations(y, share) if self.has_intercept else np.sqrt(share @ y**2))
        return np.array(spreads)

    def penalties(
        self, l1_weight: ArrayLike, l1: ArrayLike, l2: ArrayLike, l2_weight: ArrayLike = 1.0
    ) -> Penalties:
        """Broadcast to the shapes of `Penalties`. The last axis of `l1` and `l2` is the grid's."""
        points = np.broadcast(l1, l2).shape[-1:] or (1,)
        return Penalties(
            np.full((*self.shape, self.p), l1_weight, np.float64)[:, :, None],
            np.full((self.shape[0], self.p), l2_weight, np.float64),
            np.full(self.shape + points, l1, np.float64),
            np.full(self.shape + points, l2, np.float64),
        )

    @property
    def unpenalised(self) -> Fits:
        """Plain quantile regression, with a warning if the last window has redundant columns."""
        warn_of_redundancy(self.redundant, self.names)
        return self.plain_fits

    @property
    def plain_fits(self) -> Fits:
        warn_if_inexact(self._starts.gap)
        return self._starts

    @cached_property
    def redundant(self) -> list[int]:
        is_zero = self._starts.coef[-1, 0, 0, 1:] == 0.0
        if not self.is_large:
            return self._dense.redundant
        if self.is_wide or not is_zero.any():
            return np.flatnonzero(is_zero).tolist()
        return walks.redundant_columns(self.samples, -1)

    def fit(self, penalties: Penalties) -> Fits:
        """The fit at every point of `penalties`."""
        fits = self._fit(self.samples, penalties)
        warn_if_inexact(fits.gap)
        return fits

    def fit_one(self, w: int, t: int, penalties: Penalties) -> Fits:
        """Likewise, for one window and quantile."""
        spans, taus = self.samples.spans[w : w + 1], self.samples.taus[t : t + 1]
        fits = self._fit(self.samples._replace(spans=spans, taus=taus), penalties)
        warn_if_inexact(fits.gap)
        return fits

    def _fit(self, samples: Samples, penalties: Penalties) -> Fits:
        penalties = self._per_unit_weight(penalties)
        fit_grid = walks.fit_grid if self._walks(penalties) else self._dense.fit_grid
        return self._in_users_weights(fit_grid(samples, penalties))

    def _walks(self, penalties: Penalties) -> bool:
        """Along a grid with a ridge penalty, only the kernels can start from the point before."""
        if self.is_wide or not self.is_large:
            return self.is_wide
        return penalties.l2.shape[-1] == 1 or not penalties.l2.any()

    def tune(self, penalties: Penalties, charges: Floats, counts_rows: bool) -> Fits:
        """For each criterion c, the fit that minimises log(loss) + charges[window, c, size].

        The search is over the rising points of `penalties`, or the exact l1 path if it has none.
        The size is the number of interpolated rows if it `counts_rows`, else of non-zero slopes.
        """
        penalties, fits = self._per_unit_weight(penalties), None
        if self._walks(penalties) and penalties.l1.size:
            fits = walks.tune_grid(self.samples, penalties, charges, counts_rows, self.is_wide)
        elif self._walks(penalties):
            with suppress(LostPath):
                fits = walks.tune_path(self.samples, penalties, charges)
        fits = fits or self._dense.tune(penalties, charges, counts_rows, self._per_unit_starts)
        warn_if_inexact(fits.gap)
        return self._in_users_weights(fits)

    @cached_property
    def _starts(self) -> Fits:
        """The unpenalised fits, from which a search upward starts."""
        return self._fit(self.samples, self.penalties(0.0, 0.0, 0.0))

    @property
    def _per_unit_starts(self) -> Fits:
        return self._starts._replace(loss=self._starts.loss / self._unit)

    def pieces(self, l1_weight: Floats) -> Pieces:
        """The first window's l1 path at the first quantile, with λ rising."""
        found = None
        if self.is_large:
            with suppress(LostPath):
                found = walks.pieces(self.samples, l1_weight)
        found = found or self._dense.pieces(l1_weight, self._per_unit_starts)
        return found._replace(level=found.level * self._unit, loss=found.loss * self._unit)

    def _per_unit_weight(self, penalties: Penalties) -> Penalties:
        if self._unit == 1.0:
            return penalties
        return penalties._replace(l1=penalties.l1 / self._unit, l2=penalties.l2 / self._unit)

    def _in_users_weights(self, fits: Fits) -> Fits:
        if self._unit != 1.0:
            for values in (fits.l1, fits.l2, fits.loss, fits.objective):
                values *= self._unit
        return fits


def _deviations(values: Floats, share: Floats) -> Floats:
    shifted = values - values[0]  # a constant column gives exactly 0
    shifted -= share @ shifted
    return np.sqrt(share @ shifted**2)
