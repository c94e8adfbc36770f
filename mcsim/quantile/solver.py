"""`Solver` fits penalised quantile regressions on many windows and quantiles of one data set.

A *window* is a range of consecutive rows that is fitted separately, as for one of a series of
forecasts. The solver takes penalties as arrays, and returns exact fits as arrays. `tuning.estimate`
builds each estimator from the solver's methods.

The solver hands the work to `dense.py` if there are few predictors, and to `large/` if there are
many. Both call *kernels*, which are functions that numba compiles.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mcsim.quantile.cautions import warn_if_inexact, warn_of_redundancy
from mcsim.quantile.dense import DenseSolver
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

# Where an outlier in y would dominate the other rows, it is clipped at this many times
# `typical_distance(y)`, a robust scale. That affects only the choice of λ: fits use y as it is.
OUTLIER_CLIP = 1e3
# With n rows and p predictors, a step of the simplex method costs about n·p in `large/`, and a
# multiple of p² in the dense solver. As measured, `large/` is faster when
# p ≥ LARGE_PREDICTORS and p² ≥ LARGE_SQUARE·n.
LARGE_PREDICTORS = 128
LARGE_SQUARE = 40


class Solver:
    """One data set with its windows and quantiles, and the methods that fit all of them at once.

    In each window and at each quantile τ, a fit minimises

        Σt weight(t)·ρτ(y(t) − μ − x(t)'β) + l1·Σj l1_weight(j)·|β(j)| + l2·Σj l2_weight(j)·β(j)²

    Use `unpenalised` for plain quantile regression, `fit` for given penalties, and `tune` to choose
    among penalties by information criteria. Each gives a `Fits` on the axes (windows, quantiles,
    k), where k is 1, the number of penalties or the number of criteria:

    - `coef` has the shape (windows, quantiles, k, p + 1). The intercept comes first.
    - `l1`, `l2`, `loss`, `objective` and `gap` have the shape (windows, quantiles, k). The loss is
      the sum over the window's rows, and the objective adds the penalties to it.

    A window's fits do not depend on any later row. The solver caches the unpenalised fits and its
    work arrays, so estimators that use the same data should share one solver.

    Parameters
    ----------
    x : ndarray of shape (rows, p)
        The predictors, without a column for the intercept.
    y : ndarray of shape (rows,)
        The response. The solver checks nothing, so take x and y from `checks.check_data`.
    taus : ndarray of shape (quantiles,)
        The quantiles, strictly between 0 and 1.
    spans : integer ndarray of shape (windows, 2), optional
        Each window's first row, and the row after its last. By default one window has all rows.
    weight : ndarray of shape (rows,), optional
        A positive factor on each row's loss. By default it is 1.
    names : sequence of p names, optional
        The predictors' names, for warnings.
    has_intercept : bool, default True
        If false, μ is 0, and `coef` still has that 0 as its first entry.
    is_relative : bool, default False
        Whether the weights give only the rows' relative importance. Otherwise a weight is the
        number of observations that its row stands for.

    Attributes
    ----------
    samples : Samples
        The data as the kernels take them, with the weights divided by their mean.
    p : int
        The number of predictors.
    has_intercept : bool
        Whether to fit an intercept. If false, an estimator must return 0 as the intercept.
    weight, names, is_relative
        As given. `weight` is all 1 by default, and is not divided by its mean.
    shape : (int, int)
        The numbers of windows and of quantiles.
    lengths : ndarray of shape (windows,)
        Each window's number of rows. `fewest_rows` is the smallest of them.
    is_wide : bool
        Whether some window has no more rows than predictors, so that plain QR is not unique.
    is_large : bool
        Whether there are enough predictors for `large/` to do the work. A wide problem is large.

    Examples
    --------
    Fit the lasso at four values of λ, in two windows and at three quantiles:

    >>> rng = np.random.default_rng(0)
    >>> x, y = rng.normal(size=(101, 5)), rng.normal(size=101)
    >>> solver = Solver(x, y, np.array([0.1, 0.5, 0.9]), spans=np.array([[0, 100], [1, 101]]))
    >>> fits = solver.fit(solver.penalties(l1_weight=1.0, l1=[1, 2, 4, 8], l2=0.0))
    >>> fits.coef.shape, fits.loss.shape
    ((2, 3, 4, 6), (2, 3, 4))
    """

    def __init__(
        self,
        x: Floats,
        y: Floats,
        taus: Floats,
        spans: Integers | None = None,
        weight: Floats | None = None,
        names: Sequence[str] | None = None,
        has_intercept: bool = True,
        is_relative: bool = False,
    ) -> None:
        spans = np.array([[0, len(y)]]) if spans is None else spans
        self.weight = np.ones(len(y)) if weight is None else weight
        # The kernels' tolerances assume weights near 1. So the kernels get the weights and the
        # penalties divided by the mean weight, and their losses are multiplied by it afterwards.
        self._mean_weight = 1.0 if weight is None else float(weight.mean())
        self.samples = Samples(x, y, self.weight / self._mean_weight, spans, taus, has_intercept)
        self.names = names
        self.has_intercept = has_intercept
        self.is_relative = is_relative
        self.p = x.shape[1]
        self.shape = (len(spans), len(taus))
        self.lengths = spans[:, 1] - spans[:, 0]
        self.fewest_rows = int(self.lengths.min())
        self.is_wide = self.p >= self.fewest_rows
        self.is_large = self.is_wide or (
            self.p >= LARGE_PREDICTORS and self.p**2 >= LARGE_SQUARE * self.fewest_rows
        )

    # Fitting

    @property
    def unpenalised(self) -> Fits:
        """The fits of plain quantile regression, on the axes (windows, quantiles, 1).

        Each access warns if a fit is inexact, or if the last window has redundant columns. All
        callers share the arrays, so do not write to them.
        """
        warn_of_redundancy(self.redundant, self.names)
        return self.plain_fits

    @property
    def plain_fits(self) -> Fits:
        """The same fits as `unpenalised`, without the warning about redundant columns."""
        warn_if_inexact(self._unpenalised_fits.gap)
        return self._unpenalised_fits

    @cached_property
    def redundant(self) -> list[int]:
        """The predictors that are combinations of the other columns, in the last window."""
        # Fit first: the dense solver finds the redundant columns as a side effect of fitting.
        last_window_slopes = self._unpenalised_fits.coef[-1, 0, 0, 1:]
        is_zero = last_window_slopes == 0.0
        if not self.is_large:
            return self._dense.redundant
        # A redundant column has a slope of 0. A wide problem counts every such slope as redundant.
        # Otherwise a slope may be 0 by chance, so the columns themselves are examined.
        if self.is_wide or not is_zero.any():
            return np.flatnonzero(is_zero).tolist()
        return walks.redundant_columns(self.samples, -1)

    def penalties(
        self, l1_weight: ArrayLike, l1: ArrayLike, l2: ArrayLike, l2_weight: ArrayLike = 1.0
    ) -> Penalties:
        """Return the `Penalties` that `fit` and `tune` take, by broadcasting the arguments.

        A *point* is one pair of the strengths l1 and l2, such as one λ of a grid.

        Parameters
        ----------
        l1_weight : broadcasts to (windows, quantiles, p)
            Each predictor's factor on l1. 0 leaves it unpenalised, and inf drops it.
        l1, l2 : broadcast to (windows, quantiles, points)
            The strengths of the two penalties. Two scalars make one point.
        l2_weight : broadcasts to (windows, p), default 1
            Each predictor's factor on l2.
        """
        strengths_shape = np.broadcast(l1, l2).shape
        points = strengths_shape[-1] if strengths_shape else 1
        return Penalties(
            # The new axis is for the points, which all share these weights.
            np.full((*self.shape, self.p), l1_weight, np.float64)[:, :, None],
            np.full((self.shape[0], self.p), l2_weight, np.float64),
            np.full((*self.shape, points), l1, np.float64),
            np.full((*self.shape, points), l2, np.float64),
        )

    def fit(self, penalties: Penalties) -> Fits:
        """Return the fit at each point of `penalties`, on the axes (windows, quantiles, points)."""
        fits = self._fit(self.samples, penalties)
        warn_if_inexact(fits.gap)
        return fits

    def fit_one(self, window: int, quantile: int, penalties: Penalties) -> Fits:
        """Return the fits of one window and one quantile, both given by their indices.

        In `penalties` and in the result, the axes of windows and of quantiles have the length 1.
        """
        spans = self.samples.spans[window : window + 1]
        taus = self.samples.taus[quantile : quantile + 1]
        fits = self._fit(self.samples._replace(spans=spans, taus=taus), penalties)
        warn_if_inexact(fits.gap)
        return fits

    def tune(self, penalties: Penalties, size_penalties: Floats, counts_rows: bool) -> Fits:
        """Return each information criterion's best fit, on the axes (windows, quantiles, criteria).

        Criterion c chooses the fit that minimises log(loss) + size_penalties[window, c, size].

        Parameters
        ----------
        penalties : Penalties
            The points to choose among, in rising order. If there are no points, the search covers
            every value of l1, on the exact path.
        size_penalties : ndarray of shape (windows, criteria, p + 2)
            Each criterion's penalty for each size, as `criteria.size_penalties` returns it.
        counts_rows : bool
            Whether a fit's size is its number of interpolated rows, as for ridge. Otherwise the
            size is its number of non-zero slopes.
        """
        penalties = self._to_kernel_scale(penalties)
        fits = None
        if self._uses_large_solver(penalties):
            has_grid = penalties.l1.size > 0  # no points mean a search on the exact path
            if has_grid:
                fits = walks.tune_grid(
                    self.samples, penalties, size_penalties, counts_rows, self.is_wide
                )
            else:
                with suppress(LostPath):  # the dense solver then takes over
                    fits = walks.tune_path(self.samples, penalties, size_penalties)
        if fits is None:
            fits = self._dense.tune(penalties, size_penalties, counts_rows, self._search_starts)
        warn_if_inexact(fits.gap)
        return self._from_kernel_scale(fits)

    def pieces(self, l1_weight: Floats) -> Pieces:
        """Return the exact l1 path of the first window at the first quantile.

        The solution is constant over intervals of λ, the path's *pieces*. The result has a λ, the
        loss and the coefficients of each piece, with λ rising. `l1_weight` has the shape (p,).
        """
        pieces = None
        if self.is_large:
            with suppress(LostPath):  # the dense solver then takes over
                pieces = walks.pieces(self.samples, l1_weight)
        if pieces is None:
            pieces = self._dense.pieces(l1_weight, self._search_starts)
        return pieces._replace(
            lam=pieces.lam * self._mean_weight, loss=pieces.loss * self._mean_weight
        )

    # Solvers for other windows, rows or quantiles of the same data

    def on_windows(self, spans: Integers) -> "Solver":
        """Return a solver for other windows. `spans` has the shape (windows, 2)."""
        samples = self.samples
        return self._with_data(samples.x, samples.y, samples.taus, spans, self.weight)

    def on_rows(self, rows: Integers, weight_factors: ArrayLike = 1.0) -> "Solver":
        """Return a solver with one window of these rows, their weights times `weight_factors`."""
        samples = self.samples
        weight = self.weight[rows] * np.asarray(weight_factors)
        return self._with_data(samples.x[rows], samples.y[rows], samples.taus, None, weight)

    def at_quantiles(self, taus: Floats) -> "Solver":
        """Return a solver for the same windows at other quantiles."""
        samples = self.samples
        return self._with_data(samples.x, samples.y, taus, samples.spans, self.weight)

    def part(self, windows: slice) -> "Solver":
        """Return a solver for a slice of the windows, so that the work can be split up.

        The new solver copies `is_wide` and `is_large` from this one, so that its searches for λ
        stop where this solver's would.
        """
        spans = self.samples.spans[windows]
        part = self.on_windows(spans)
        part.samples = self.samples._replace(spans=spans)  # shares the array of weights
        part.is_wide = self.is_wide
        part.is_large = self.is_large
        if not self.is_large:
            # These assignments fill the part's cached properties, so that it does not fit again.
            part._unpenalised_fits = take_fits(self._unpenalised_fits, windows)
            part.redundant = self.redundant
        return part

    def _with_data(
        self, x: Floats, y: Floats, taus: Floats, spans: Integers | None, weight: Floats
    ) -> "Solver":
        return Solver(x, y, taus, spans, weight, self.names, self.has_intercept, self.is_relative)

    # Statistics of each window

    @cached_property
    def total_weights(self) -> Floats:
        """Each window's total weight, which is its number of rows if all weights are 1."""
        return self._sum_by_window(self.weight)

    @property
    def observations(self) -> Floats:
        """Each window's number of observations, the n of the information criteria.

        That is its total weight, or with relative weights Kish's effective sample size.
        """
        if self.is_relative:
            return self.total_weights**2 / self._sum_by_window(self.weight**2)
        return self.total_weights

    @cached_property
    def deviations(self) -> Floats:
        """The predictors' weighted standard deviations, with the shape (windows, p)."""
        return np.array([_weighted_deviations(x, shares) for x, _, shares in self._window_data()])

    @cached_property
    def root_mean_squares(self) -> Floats:
        """The predictors' weighted root mean squares, with the shape (windows, p)."""
        return np.array([np.sqrt(shares @ x**2) for x, _, shares in self._window_data()])

    @cached_property
    def response_spreads(self) -> Floats:
        """Each window's standard deviation of y, after outliers have been clipped.

        Without an intercept, it is the root mean square instead.
        """
        spreads = []
        for _, y, shares in self._window_data():
            median = np.median(y)
            margin = OUTLIER_CLIP * typical_distance(y)
            clipped = np.clip(y, median - margin, median + margin)
            if self.has_intercept:
                spreads.append(_weighted_deviations(clipped, shares))
            else:
                spreads.append(np.sqrt(shares @ clipped**2))
        return np.array(spreads)

    def _sum_by_window(self, values: Floats) -> Floats:
        # The total of all earlier rows, at each window's start and at its stop.
        running_totals = np.append(0.0, values.cumsum())[self.samples.spans]
        return running_totals[:, 1] - running_totals[:, 0]

    def _window_data(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield each window's x and y, and its rows' shares of the window's weight."""
        samples = self.samples
        for start, stop in samples.spans:
            weight = samples.weight[start:stop]
            yield samples.x[start:stop], samples.y[start:stop], weight / weight.sum()

    # Handing the work to the dense solver or to `large/`

    @cached_property
    def _dense(self) -> DenseSolver:
        return DenseSolver(self.samples)

    def _uses_large_solver(self, penalties: Penalties) -> bool:
        if self.is_wide:
            return True
        if not self.is_large:
            return False
        # Along a grid with a ridge penalty, only the dense solver can start from the previous fit.
        is_ridge_grid = penalties.l2.shape[-1] != 1 and penalties.l2.any()
        return not is_ridge_grid

    def _fit(self, samples: Samples, penalties: Penalties) -> Fits:
        penalties = self._to_kernel_scale(penalties)
        fit_grid = walks.fit_grid if self._uses_large_solver(penalties) else self._dense.fit_grid
        return self._from_kernel_scale(fit_grid(samples, penalties))

    @cached_property
    def _unpenalised_fits(self) -> Fits:
        return self._fit(self.samples, self.penalties(l1_weight=0.0, l1=0.0, l2=0.0))

    @property
    def _search_starts(self) -> Fits:
        """The unpenalised fits on the kernels' scale. A search for λ starts from them."""
        fits = self._unpenalised_fits
        return fits._replace(loss=fits.loss / self._mean_weight)

    def _to_kernel_scale(self, penalties: Penalties) -> Penalties:
        """Return the penalties divided by the mean weight, as the rows' weights are."""
        if self._mean_weight == 1.0:
            return penalties
        return penalties._replace(
            l1=penalties.l1 / self._mean_weight, l2=penalties.l2 / self._mean_weight
        )

    def _from_kernel_scale(self, fits: Fits) -> Fits:
        """Multiply the fits' penalties and losses by the mean weight, in place. Return the fits."""
        if self._mean_weight != 1.0:
            for values in (fits.l1, fits.l2, fits.loss, fits.objective):
                values *= self._mean_weight
        return fits


def _weighted_deviations(values: Floats, shares: Floats) -> Floats:
    """Return each column's standard deviation, given the rows' weights as shares that sum to 1."""
    centred = values - values[0]  # so that a constant column gives exactly 0
    centred -= shares @ centred
    return np.sqrt(shares @ centred**2)
