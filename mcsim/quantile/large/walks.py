"""Fit and tune problems with many predictors. `Solver` calls the public functions here.

Each window (a range of rows) is solved separately at each quantile. w and t are their indices. A
*point* of `penalties` is one pair of strengths l1 and l2. A *walk* visits the points from the
largest down, because the fits are then sparse at first, and each fit starts from the one before.
`_MethodChooser` picks the method for each fit.

A criterion c, such as BIC, scores a finished fit by log(loss) + size_penalties[w, c, size], and the
lowest score wins. kernels/records.py describes the arguments, and the *l1 path* with its *pieces*.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache, cached_property

import numpy as np
from threadpoolctl import ThreadpoolController

from mcsim.quantile.kernels.records import (
    Fits,
    Floats,
    Penalties,
    Pieces,
    Samples,
    allocate_fits,
    put_fits,
)
from mcsim.quantile.kernels.search import TIED
from mcsim.quantile.large import interior
from mcsim.quantile.large.reduction import ReducedSolver
from mcsim.quantile.large.scaled import ScaledProblem
from mcsim.quantile.large.vertices import SimplexSolver
from mcsim.quantile.losses import perfect_loss


def fit_grid(samples: Samples, penalties: Penalties) -> Fits:
    """Return the fit at every point of `penalties`, in every window and at every quantile."""
    fits = allocate_fits(penalties.l1.shape, samples.x.shape[1])
    with _one_blas_thread():
        for w, t in np.ndindex(penalties.l1.shape[:2]):
            for point, fit in _walk_down(samples, penalties, w, t):
                put_fits(fits, (w, t, point), fit)
    return fits


def tune_grid(
    samples: Samples, penalties: Penalties, size_penalties: Floats, counts_rows: bool, is_wide: bool
) -> Fits:
    """Return each criterion's best fit among the points of `penalties`.

    A fit's size is the number of rows that it interpolates if `counts_rows`, and otherwise of its
    non-zero slopes. If `is_wide` (p ≥ n), the walk stops at the first size above n/2. Larger fits
    come so near to interpolation that log(loss) falls by more than any criterion's penalty.
    """
    criteria = size_penalties.shape[1]
    fits = allocate_fits((*penalties.l1.shape[:2], criteria), samples.x.shape[1])
    with _one_blas_thread():
        for w, t in np.ndindex(penalties.l1.shape[:2]):
            y = _select(samples, w, t).y
            min_loss = perfect_loss(y) * len(y)  # fits with no more loss than this tie
            best_scores = np.full(criteria, np.inf)
            for _, fit in _walk_down(samples, penalties, w, t):
                size = np.count_nonzero(fit.interpolated >= 0 if counts_rows else fit.coef[1:])
                # Stop only once every criterion has a fit to return.
                if is_wide and 2 * size > len(y) and np.isfinite(best_scores).all():
                    break
                scores = np.log(np.maximum(fit.loss, min_loss)) + size_penalties[w, :, size]
                for c in np.flatnonzero(scores < best_scores - TIED):  # a tie keeps the larger λ
                    best_scores[c] = scores[c]
                    put_fits(fits, (w, t, int(c)), fit)
    return fits


def tune_path(samples: Samples, penalties: Penalties, size_penalties: Floats) -> Fits:
    """Return each criterion's best fit on the exact l1 path. This may raise `LostPath`."""
    criteria = size_penalties.shape[1]
    best_lams = np.zeros((*penalties.l1.shape[:2], criteria))
    with _one_blas_thread():
        for w, t in np.ndindex(best_lams.shape[:2]):
            problem = ScaledProblem(_select(samples, w, t))
            min_loss = perfect_loss(problem.samples.y) * problem.n
            best_scores = np.full(criteria, np.inf)
            for batch in SimplexSolver(problem).path(penalties.l1_weight[w, t, 0]):
                sizes = np.count_nonzero(batch.coef[:, 1:], axis=1)
                log_losses = np.log(np.maximum(batch.loss, min_loss))
                for c, scores in enumerate(log_losses + size_penalties[w][:, sizes]):
                    if scores.min(initial=np.inf) < best_scores[c] - TIED:
                        # Of tied pieces, the first has the largest λ.
                        winner = np.argmax(scores <= scores.min() + TIED)
                        best_scores[c] = scores[winner]
                        best_lams[w, t, c] = batch.lam[winner]
    # The path proves only some of its pieces optimal, so fit and prove each winner by itself.
    return fit_grid(samples, penalties._replace(l1=best_lams, l2=np.zeros_like(best_lams)))


def pieces(samples: Samples, l1_weight: Floats) -> Pieces:
    """Return the l1 path of the first window and quantile, with λ rising.

    This may raise `LostPath`.
    """
    with _one_blas_thread():
        problem = ScaledProblem(_select(samples, 0, 0))
        batches = list(SimplexSolver(problem).path(l1_weight))
    # Join the batches field by field, and reverse them, because they come with λ falling.
    return Pieces._make(np.concatenate(field)[::-1] for field in zip(*batches, strict=True))


def redundant_columns(samples: Samples, w: int) -> list[int]:
    """Return the predictors that are combinations of earlier ones in window w. This needs p < n."""
    with _one_blas_thread():
        problem = ScaledProblem(_select(samples, w, 0))
        return np.flatnonzero(problem.find_redundant()).tolist()


def _one_blas_thread() -> AbstractContextManager[object]:
    """Return a context in which BLAS runs on one thread.

    More threads would change the fits' last bits, and numpy's and scipy's thread pools compete.
    """
    return _thread_controller().limit(limits=1, user_api="blas")


@cache
def _thread_controller() -> ThreadpoolController:
    return ThreadpoolController()


def _select(samples: Samples, w: int, t: int) -> Samples:
    """Return the rows of window w as a data set of their own, with only quantile t."""
    start, stop = samples.spans[w]
    y = samples.y[start:stop]
    return Samples(
        x=samples.x[start:stop],
        y=y,
        weight=samples.weight[start:stop],
        spans=np.array([[0, len(y)]]),
        taus=samples.taus[t : t + 1],
        has_intercept=samples.has_intercept,
    )


def _walk_down(
    samples: Samples, penalties: Penalties, w: int, t: int
) -> Iterator[tuple[int, Fits]]:
    """Yield the index and the fit of each grid point, from the largest penalty down."""
    l1, l2 = penalties.l1[w, t], penalties.l2[w, t]
    window_start = samples.spans[w, 0]
    problem = ScaledProblem(_select(samples, w, t))
    methods = _MethodChooser(problem, penalties.l2_weight[w], is_single_fit=len(l1) == 1)
    l1_weights = np.broadcast_to(penalties.l1_weight[w, t], (len(l1), samples.x.shape[1]))
    for point in np.lexsort((-l2, -l1)):  # by falling l1, and for equal l1 by falling l2
        # An infinite weight drops a predictor even at λ = 0, where the product would be nan.
        is_dropped = np.isinf(l1_weights[point])
        finite_l1 = np.where(is_dropped, 0.0, l1_weights[point]) * l1[point]
        fit = methods.fit(np.where(is_dropped, np.inf, finite_l1), l2[point])
        # Convert the window's row numbers to the whole sample's. −1 is padding.
        rows = np.where(fit.interpolated >= 0, fit.interpolated + window_start, -1)
        yield point, fit._replace(interpolated=rows, l1=l1[point], l2=l2[point])


class _MethodChooser:
    """Fits one problem by the fastest method that applies, and falls back on `ReducedSolver`.

    `is_single_fit` says that only one fit will be asked for, so warm starts are of no use.
    """

    def __init__(self, problem: ScaledProblem, l2_weight: Floats, is_single_fit: bool) -> None:
        self.problem = problem
        self.l2_weight = l2_weight
        self.is_single_fit = is_single_fit
        self.is_wide = problem.m > problem.n

    @cached_property
    def simplex(self) -> SimplexSolver:
        return SimplexSolver(self.problem)

    @cached_property
    def reduced(self) -> ReducedSolver:
        return ReducedSolver(self.problem, self.l2_weight)

    def fit(self, l1: Floats, l2: float) -> Fits:
        """Return the fit at the penalties `l1`, one for each predictor, and the ridge λ `l2`."""
        if l2 > 0 and not l1.any():
            return self._fit_ridge(l2)
        fit = self.simplex.fit(l1) if l2 == 0 else None
        if fit is None:
            fit = self.reduced.fit_working_set(l1, l2)
        is_unpenalised = l2 == 0 and not l1.any()
        has_zero_slope = not fit.coef[1:].all()
        if is_unpenalised and has_zero_slope and not self.is_wide:
            return self._with_redundant_slopes_zero(fit)
        return fit

    def _with_redundant_slopes_zero(self, fit: Fits) -> Fits:
        """Return an equally good unpenalised fit in which each redundant column's slope is 0.

        Among collinear columns, the simplex method may leave any one at 0. The zeros should be on
        the columns that `RedundantColumnsWarning` names.
        """
        is_redundant = self.problem.find_redundant()
        if fit.coef[1:][is_redundant].any():
            return self.fit(np.where(is_redundant, np.inf, 0.0), 0.0)
        return fit

    def _fit_ridge(self, l2: float) -> Fits:
        # The interior-point method cannot start from the fit before, so it suits only a single fit.
        is_large_enough = min(self.problem.n, self.problem.m) >= interior.MIN_PREDICTORS
        try_interior = self.is_single_fit and is_large_enough
        if self.is_wide or not try_interior:
            return self.reduced.fit_in_row_span(l2, try_interior)
        fit = interior.fit_ridge(self.problem, l2 * self.l2_weight)
        return fit or self.reduced.fit_in_row_span(l2, try_interior=False)  # `fit` may be None
