"""Fits on many windows and quantiles of one data set, in one call to a kernel."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import wide
from .checks import warn_if_inexact, warn_of_redundancy
from .kernels import batch
from .kernels.records import (
    Fits,
    Floats,
    Integers,
    Penalties,
    Samples,
    State,
    allocate_fits,
    allocate_state,
)


class Solver:
    """Checked data, its windows (`spans`: first row, row after the last) and the quantiles.

    A window's fits depend on no later row. `weight` is positive and multiplies each row's loss.
    """

    def __init__(
        self,
        x: Floats,
        y: Floats,
        taus: Floats,
        spans: Integers | None = None,
        weight: Floats | None = None,
        names: Sequence[Any] | None = None,
    ) -> None:
        spans = np.array([[0, len(y)]]) if spans is None else spans
        self.weight = np.ones(len(y)) if weight is None else weight
        # The kernels' tolerances assume weights near 1.
        self._unit = 1.0 if weight is None else float(weight.mean())
        self.samples = Samples(x, y, self.weight / self._unit, spans, taus)
        self.names = names
        self.p = x.shape[1]
        self.lengths = spans[:, 1] - spans[:, 0]
        self.shape = (len(spans), len(taus))
        self.is_wide = self.p >= self.lengths.min()

    def part(self, windows: slice) -> "Solver":
        """For some of the windows. Its searches end where they would among all."""
        x, y, _, spans, taus = self.samples
        part = Solver(x, y, taus, spans[windows], self.weight, self.names)
        part.samples = self.samples._replace(spans=spans[windows])  # no copy of the weights
        part.is_wide = self.is_wide
        if not self.is_wide:
            part._starts = Fits._make(field[windows] for field in self._starts)
            part._redundant = self._redundant
        return part

    @cached_property
    def _state(self) -> State:
        return allocate_state(int(self.lengths.max()), self.p)

    @cached_property
    def counts(self) -> Floats:
        """Each window's number of observations, where a weight of 2 counts twice."""
        totals = np.append(0.0, self.weight.cumsum())[self.samples.spans]
        return totals[:, 1] - totals[:, 0]

    @cached_property
    def deviations(self) -> Floats:
        """Each window's standard deviations: the response's, then each predictor's."""
        return np.array([self._deviations(start, stop) for start, stop in self.samples.spans])

    def _deviations(self, start: int, stop: int) -> Floats:
        x, y, weight = (values[start:stop] for values in self.samples[:3])
        share = weight / weight.sum()
        shifted = np.column_stack([y - y[0], x - x[0]])  # a constant column gives exactly 0
        shifted -= share @ shifted
        return np.sqrt(share @ shifted**2)

    def penalties(
        self, l1_weight: ArrayLike, l1: ArrayLike, l2: ArrayLike, l2_weight: ArrayLike = 1.0
    ) -> Penalties:
        """Broadcast to the shapes of `Penalties`. The last axis of `l1` and `l2` is the grid's."""
        points = np.broadcast(l1, l2).shape[-1:] or (1,)
        return Penalties(
            np.full((*self.shape, self.p), l1_weight, np.float64),
            np.full((self.shape[0], self.p), l2_weight, np.float64),
            np.full(self.shape + points, l1, np.float64),
            np.full(self.shape + points, l2, np.float64),
        )

    @property
    def unpenalised(self) -> Fits:
        """Plain quantile regression, with a warning if the last window has redundant columns."""
        warn_if_inexact(self._starts.gap)
        warn_of_redundancy(self._redundant, self.names)
        return self._starts

    @cached_property
    def _redundant(self) -> list[int]:
        last = self._starts.coef[-1, 0, 0, 1:]
        kept = last if self.is_wide else self._state.design.kept[1 : self.p + 1]
        return np.flatnonzero(kept == 0.0).tolist()

    def fit(self, penalties: Penalties) -> Fits:
        """The fit at every point of `penalties`."""
        fits = self._fit(penalties)
        warn_if_inexact(fits.gap)
        return fits

    def _fit(self, penalties: Penalties) -> Fits:
        penalties = self._per_unit_weight(penalties)
        if self.is_wide:
            return self._in_users_weights(wide.fit_grid(self.samples, penalties))
        fits = allocate_fits(penalties.l1.shape, self.p)
        batch.fit_grid(self._state, self.samples, penalties, False, fits)
        return self._in_users_weights(fits)

    def tune(self, penalties: Penalties, prices: Floats, count_rows: bool) -> Fits:
        """For each criterion c, the fit that minimises log(loss) + prices[window, c]·size.

        The search is over the rising points of `penalties`, or the exact l1 path if it has none.
        The size is the number of interpolated rows if `count_rows`, else of non-zero slopes.
        """
        penalties = self._per_unit_weight(penalties)
        if self.is_wide:
            fits = wide.tune(self.samples, penalties, prices, count_rows)
        else:
            with np.errstate(over="ignore"):
                factors = np.exp(prices[..., None] * np.arange(self.p + 2))
            fits, starts = allocate_fits((*self.shape, prices.shape[1]), self.p), self._starts
            batch.tune(self._state, self.samples, penalties, factors, count_rows, starts, fits)
        warn_if_inexact(fits.gap)
        return self._in_users_weights(fits)

    @cached_property
    def _starts(self) -> Fits:
        """The unpenalised fits, from which every search starts."""
        return self._fit(self.penalties(0.0, 0.0, 0.0))

    def pieces(self, l1_weight: Floats) -> Floats:
        """One λ for each piece of the first window's l1 path at the first quantile, rising."""
        levels, count = np.empty(0), 4 * int(self.lengths[0])
        while count > len(levels):
            levels = np.empty(count)
            count = batch.list_pieces(self._state, self.samples, l1_weight, levels)
        return levels[:count] * self._unit

    def _per_unit_weight(self, penalties: Penalties) -> Penalties:
        if self._unit == 1.0:
            return penalties
        return penalties._replace(l1=penalties.l1 / self._unit, l2=penalties.l2 / self._unit)

    def _in_users_weights(self, fits: Fits) -> Fits:
        if self._unit != 1.0:
            for values in (fits.l1, fits.l2, fits.loss, fits.objective):
                values *= self._unit
        return fits
