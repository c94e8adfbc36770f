"""Choose λ by cross-validation, for the criteria CV and CV1SE.

Each fold fits the whole grid of λ on its training rows, and forecasts its held-out rows. By default
the folds follow the order of time, so that no row is forecast from a later one. A recipe may give
its own splits instead.

A *recipe* holds the settings of a fit. λ is chosen separately in each *window*, a range of rows. In
the shapes of arrays, *points* are the values of λ on the grid.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcsim.quantile.kernels.records import Fits, Floats, Integers
from mcsim.quantile.kernels.search import TIED
from mcsim.quantile.losses import check_loss, typical_distance
from mcsim.quantile.recipe import Criterion, Recipe
from mcsim.quantile.solver import OUTLIER_CLIP, Solver

# The signature of `tuning.fit_at`. It is passed in, because `tuning` imports this module.
FitAtLambda = Callable[[Solver, Recipe, Floats], Fits]


class ValidationCurve(NamedTuple):
    """The held-out loss at each λ, in one window. Each array has the shape (quantiles, points)."""

    grid: Floats  # the values of λ
    loss: Floats  # the mean check loss over all held-out rows
    std_err: Floats  # the standard error of that mean, from the spread of the folds' means

    def at_best(self, values: Floats) -> Floats:
        """Return `values` at each quantile's λ of least loss, with the shape (quantiles, 1)."""
        return np.take_along_axis(values, self.loss.argmin(axis=-1, keepdims=True), -1)

    def choose_lambda(self, criterion: Criterion) -> Floats:
        """Return each quantile's λ, with the shape (quantiles, 1).

        CV chooses the largest λ that has the least loss. CV1SE chooses the largest λ whose loss
        is within one standard error of the least.
        """
        limit = self.at_best(self.loss) * (1 + TIED)  # a loss this close to the least ties with it
        if criterion == "CV1SE":
            limit += self.at_best(self.std_err)
        return np.where(self.loss <= limit, self.grid, 0.0).max(axis=-1, keepdims=True)


class _FoldBatch(NamedTuple):
    """Folds that one solver fits together."""

    training: Solver  # its windows are the folds' training rows
    held_out: list[Integers]  # for each fold, the numbers of the rows that it forecasts


def cross_validate(
    solver: Solver, recipe: Recipe, grid: Floats, window: int, fit_at: FitAtLambda
) -> ValidationCurve:
    """Return the held-out loss in one window at each λ of `grid`, of shape (quantiles, points).

    Each fold uses only its training rows for the predictors' standard deviations, and for the
    adaptive lasso's *pilot* (the first fit, which sets the penalty weights). The loss is a sum over
    rows, so a fold's λ is scaled by the fold's share of the window's total weight.
    """
    samples = solver.samples
    taus = samples.taus[:, None, None]
    start, stop = samples.spans[window]
    margin = OUTLIER_CLIP * typical_distance(samples.y[start:stop])
    fold_losses = []
    fold_weights = []
    batches = _given_folds(solver, recipe) if recipe.splits else _time_folds(solver, recipe, window)
    for training, held_out in batches:
        fold_recipe = recipe
        if training.is_wide and recipe.pilot == "qr" and not solver.is_wide:
            # The window has enough rows for a pilot by plain QR, but a fold does not.
            fold_recipe = replace(recipe, pilot="ridge")
        shares = training.total_weights / solver.total_weights[window]
        fits = fit_at(training, fold_recipe, grid * shares[:, None, None])
        for coef, rows in zip(fits.coef, held_out, strict=True):
            intercepts, slopes = coef[..., :1], coef[..., 1:]
            forecasts = intercepts + slopes @ samples.x[rows].T
            # An outlier's loss would round away the differences between the values of λ. So y is
            # clipped at a value beyond all its forecasts, which shifts the loss of every λ equally.
            lowest = forecasts.min(axis=1, keepdims=True) - margin
            highest = forecasts.max(axis=1, keepdims=True) + margin
            errors = np.clip(samples.y[rows], lowest, highest) - forecasts
            fold_losses.append(check_loss(errors, taus) @ solver.weight[rows])
            fold_weights.append(solver.weight[rows].sum())

    fold_means = np.array(fold_losses) / np.array(fold_weights)[:, None, None]
    loss = np.average(fold_means, axis=0, weights=fold_weights)
    variance = np.average((fold_means - loss) ** 2, axis=0, weights=fold_weights)
    fold_count = len(fold_means)
    std_err = np.sqrt(variance / (fold_count - 1)) if fold_count > 1 else np.nan * loss
    return ValidationCurve(grid, loss, std_err)


def _time_folds(solver: Solver, recipe: Recipe, window: int) -> Iterator[_FoldBatch]:
    """Cut a window into folds + 1 parts, and hold out each part but the first.

    A fold trains on the earlier rows whose outcomes are known when its held-out part begins.
    """
    start, stop = solver.samples.spans[window]
    pending = recipe.horizon - 1  # the number of latest rows whose outcomes are not yet known
    if stop - start <= recipe.folds + pending:
        raise ValueError(f"{recipe.folds} folds need more than n_samples={stop - start} rows")
    # Fold i holds out the rows from cuts[i] up to cuts[i + 1].
    cuts = np.linspace(start + pending, stop, recipe.folds + 2).astype(np.int64)[1:]
    training_spans = np.column_stack([np.full(recipe.folds, start), cuts[:-1] - pending])
    held_out = [np.arange(first, end) for first, end in pairwise(cuts)]
    yield _FoldBatch(solver.on_windows(training_spans), held_out)


def _given_folds(solver: Solver, recipe: Recipe) -> Iterator[_FoldBatch]:
    """Yield one batch for each of the recipe's splits, whose rows need not be consecutive."""
    for training_rows, held_out in recipe.splits:
        yield _FoldBatch(solver.on_rows(np.asarray(training_rows)), [np.asarray(held_out)])
