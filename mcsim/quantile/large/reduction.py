"""Solve a problem with many predictors through a reduced problem that has the same solution.

The reduced problem has fewer columns, and is solved by the *kernels*: the compiled solver of
kernels/entries.py. *Slopes* are the predictors' coefficients. The *dual solution*, which proves
that a fit is optimal, holds the derivative of each of the n rows' losses.

With an l1 penalty, the reduced problem has a *working set* of the columns: those whose coefficients
may be non-zero. With only a ridge penalty, the columns are coordinates in the span of the rows, so
there are at most n. walks.py uses this module where the faster methods fail or do not apply.
"""

import numpy as np

from mcsim.quantile.kernels import entries
from mcsim.quantile.kernels.memory import allocate_state
from mcsim.quantile.kernels.records import Fits, Floats, Penalties, allocate_fits, take_fits
from mcsim.quantile.large import interior
from mcsim.quantile.large.scaled import ScaledProblem

# The working set grows by at least this many columns at a time, the worst violations first
# (see `fit_working_set`). This tunes speed, and the fit is optimal for any positive value.
MIN_ADDED_COLUMNS = 24
# A column can stay out of the working set if its violation is at most this.
VIOLATION_TOLERANCE = 1e-11
# Ctrl-C cannot interrupt a call to LAPACK, so one call takes at most this many rows. With more
# rows, the limit also decides the axes of the reduced problem, and so the last bits of the fit.
MAX_ROWS_PER_CALL = 256


class ReducedSolver:
    """Fits of one problem through reduced problems. Each fit starts from the fit before."""

    def __init__(self, problem: ScaledProblem, l2_weight: Floats) -> None:
        self.problem = problem
        self.samples = problem.samples
        self.l2_weight = l2_weight
        # The predictors, centred but in the user's units, with shape (p, n).
        self.columns = np.ascontiguousarray((self.samples.x - problem.x_centre).T)
        # The latest slopes of all p predictors.
        self.slopes = np.zeros(problem.m - 1)
        # The kernels' latest fit of a reduced problem, and its dual solution. The first dual
        # solution is that of a fit without predictors.
        self.last_fit: Fits | None = None
        self.dual = problem.tau - (self.samples.y < np.quantile(self.samples.y, problem.tau))
        # The axes of the rows' span and the reduced predictors, once a ridge fit has needed them.
        self.row_span: tuple[Floats, Floats] | None = None

    def fit_working_set(self, l1: Floats, l2: float) -> Fits:
        """Return the fit at the penalties `l1`, one for each predictor, and the ridge λ `l2`.

        A column's *violation* is how far |x'dual| exceeds its l1 penalty, per unit of its scale.
        Columns are added until none outside the set has a violation. The dual solution is then
        feasible for the whole problem, so the reduced fit's duality gap (its proof of optimality)
        holds for the whole problem too.
        """
        working_set = np.flatnonzero(self.slopes)
        reduced_fit = None
        while True:
            x_dot_dual = self.columns @ (self.dual * self.samples.weight)
            violation = (np.abs(x_dot_dual) - l1) / self.problem.x_scale
            violation[working_set] = -np.inf  # so that no column is added twice
            if reduced_fit is not None and violation.max() <= VIOLATION_TOLERANCE:
                return self._full_fit(reduced_fit)
            count = max(MIN_ADDED_COLUMNS, len(working_set) // 4)
            worst = np.argsort(-violation, kind="stable")[:count]
            working_set = np.append(working_set, worst[violation[worst] > -np.inf])
            reduced_fit = self._fit_with_kernels(
                x=np.ascontiguousarray(self.columns[working_set].T),
                start=self.slopes[working_set],
                l1=l1[working_set],
                l2=l2 * self.l2_weight[working_set],
            )
            self.slopes[working_set] = reduced_fit.coef[1:]

    def fit_in_row_span(self, l2: float, try_interior: bool) -> Fits:
        """Return the ridge fit at λ = `l2`, by the interior-point method first if `try_interior`.

        Once the columns are rescaled to equal weights, a ridge penalty is indifferent to rotation,
        and β is in the span of the rows. Unpenalised columns are kept as they are.
        """
        is_penalised = self.l2_weight > 0
        root_weight = np.sqrt(self.l2_weight[is_penalised])
        unpenalised_count = np.count_nonzero(~is_penalised)
        if self.row_span is None:
            axes, scores = _row_span(self.columns[is_penalised].T / root_weight)
            x = np.column_stack([self.columns[~is_penalised].T, scores]).copy("C")
            self.row_span = axes, x
        axes, x = self.row_span
        rotated_slopes = axes @ (self.slopes[is_penalised] * root_weight)
        start = np.append(self.slopes[~is_penalised], rotated_slopes)
        reduced_l2 = np.where(np.arange(len(start)) < unpenalised_count, 0.0, l2)
        reduced_fit = None
        if try_interior:
            reduced_fit = interior.fit_ridge(ScaledProblem(self.samples._replace(x=x)), reduced_l2)
        if reduced_fit is None:
            reduced_fit = self._fit_with_kernels(x, start, np.zeros(len(start)), reduced_l2)
        reduced_slopes = reduced_fit.coef[1:]
        self.slopes[~is_penalised] = reduced_slopes[:unpenalised_count]
        self.slopes[is_penalised] = reduced_slopes[unpenalised_count:] @ axes / root_weight
        return self._full_fit(reduced_fit)

    def _full_fit(self, reduced_fit: Fits) -> Fits:
        """Return the fit of the whole problem, from the reduced one and `self.slopes`."""
        rows = reduced_fit.interpolated[reduced_fit.interpolated >= 0]  # −1 is padding
        interpolated = np.full(self.problem.m, -1)
        interpolated[: len(rows)] = rows
        intercept = reduced_fit.coef[0] - self.problem.x_centre @ self.slopes
        coef = np.append(intercept, self.slopes)
        return reduced_fit._replace(coef=coef, interpolated=interpolated)

    def _fit_with_kernels(self, x: Floats, start: Floats, l1: Floats, l2: Floats) -> Fits:
        """Fit the predictors `x`, and update `self.last_fit` and `self.dual`.

        Every fit but the first starts from the slopes `start`.
        """
        n, p = x.shape
        state = allocate_state(n, p)
        fits = allocate_fits((1, 1, 1), p)
        if self.last_fit is not None:
            rows = self.last_fit.interpolated[self.last_fit.interpolated >= 0][: p + 1]
            fits.interpolated[0, 0, 0, : len(rows)] = rows
            fits.coef[0, 0, 0] = np.append(self.last_fit.coef[0], start)
        # One window, quantile and grid point. The weights carry the penalties, so each strength is
        # 1, except that the ridge's is 0 if there is no ridge penalty.
        penalties = Penalties(
            l1_weight=l1[None, None, None],
            l2_weight=l2[None],
            l1=np.ones((1, 1, 1)),
            l2=np.full((1, 1, 1), float(l2.any())),
        )
        is_warm = self.last_fit is not None
        entries.fit_grid(state, self.samples._replace(x=x), penalties, is_warm, fits)
        self.last_fit = take_fits(fits, (0, 0, 0))
        # The kernels leave the dual solution in a work array, after the rows for the penalties.
        first_observation = len(state.basis.theta)
        self.dual = state.row_work.dual[first_observation : first_observation + n]
        return self.last_fit


def _row_span(x: Floats) -> tuple[Floats, Floats]:
    """Return orthonormal axes that span the rows of x, and scores with x = scores @ axes.

    Each block of rows adds the principal components of its part outside the earlier axes.
    """
    max_rank = min(x.shape)
    rank = 0
    axes = np.zeros((max_rank, x.shape[1]))
    scores = np.zeros((len(x), max_rank))
    for first in range(0, len(x), MAX_ROWS_PER_CALL):
        rows = slice(first, first + MAX_ROWS_PER_CALL)
        block = x[rows]
        rounding = np.finfo(float).eps * max_rank * np.abs(block).max(initial=0.0)
        new_axes = _axes_outside(axes[:rank], block, rounding)
        if rank:  # project again: rounding tilts the weak components toward the earlier axes
            # The new axes have length 1, so 0.5 drops any that is mostly within the earlier ones.
            new_axes = _axes_outside(axes[:rank], new_axes, 0.5)
        axes[rank : rank + len(new_axes)] = new_axes
        rank += len(new_axes)
        scores[rows, :rank] = block @ axes[:rank].T
    return axes[:rank], scores[:, :rank]


def _axes_outside(known_axes: Floats, rows: Floats, min_singular_value: float) -> Floats:
    """Return the principal axes of the part of `rows` that is orthogonal to `known_axes`."""
    remainder = rows - rows @ known_axes.T @ known_axes
    _, singular_values, axes = np.linalg.svd(remainder, full_matrices=False)
    return axes[singular_values > min_singular_value]
