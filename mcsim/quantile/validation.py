"""Cross-validation of λ."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcsim.quantile.kernels.records import Fits, Floats, Integers
from mcsim.quantile.kernels.search import TIED
from mcsim.quantile.losses import check_loss, typical_distance
from mcsim.quantile.recipe import Criterion, Recipe
from mcsim.quantile.solver import FURTHEST, Solver

FitAt = Callable[[Solver, Recipe, Floats], Fits]


class Curve(NamedTuple):
    """One window's validation, with shapes (quantiles, points)."""

    grid: Floats
    loss: Floats  # the mean over the rows that were held out
    std_err: Floats  # of that mean, from the spread of the folds' means

    def at_best(self, values: Floats) -> Floats:
        return np.take_along_axis(values, self.loss.argmin(axis=-1, keepdims=True), -1)

    def choice(self, criterion: Criterion) -> Floats:
        """The largest λ whose loss is the least, or with CV1SE within its standard error."""
        limit = self.at_best(self.loss) * (1 + TIED)
        if criterion == "CV1SE":
            limit += self.at_best(self.std_err)
        return np.where(self.loss <= limit, self.grid, 0.0).max(axis=-1, keepdims=True)


def validate(solver: Solver, recipe: Recipe, grid: Floats, window: int, fit_at: FitAt) -> Curve:
    """Pilots and deviations come from a fold's own rows, and λ shrinks with its sample."""
    x, y, taus = solver.samples.x, solver.samples.y, solver.samples.taus[:, None, None]
    furthest = FURTHEST * typical_distance(y[slice(*solver.samples.spans[window])])
    totals, weights = [], []
    batches = _given_folds(solver, recipe) if recipe.splits else _time_folds(solver, recipe, window)
    for folds, held_out in batches:
        needs_pilot = folds.is_wide and recipe.pilot == "qr" and not solver.is_wide
        levels = grid * (folds.counts / solver.counts[window])[:, None, None]
        fits = fit_at(folds, replace(recipe, pilot="ridge") if needs_pilot else recipe, levels)
        for coef, rows in zip(fits.coef, held_out, strict=True):
            forecasts = coef[..., :1] + coef[..., 1:] @ x[rows].T
            # Clipping beyond all forecasts shifts each λ's loss alike, and keeps a wild response
            # from rounding their differences away.
            lowest, highest = forecasts.min(1, keepdims=True), forecasts.max(1, keepdims=True)
            errors = np.clip(y[rows], lowest - furthest, highest + furthest) - forecasts
            totals.append(check_loss(errors, taus) @ solver.weight[rows])
            weights.append(solver.weight[rows].sum())
    means = np.array(totals) / np.array(weights)[:, None, None]
    loss = np.average(means, axis=0, weights=weights)
    variance = np.average((means - loss) ** 2, axis=0, weights=weights)
    std_err = np.sqrt(variance / (len(means) - 1)) if len(means) > 1 else np.nan * loss
    return Curve(grid, loss, std_err)


def _time_folds(
    solver: Solver, recipe: Recipe, window: int
) -> Iterator[tuple[Solver, list[Integers]]]:
    """Cut a window into folds + 1 stretches, and forecast each from all that precede it.

    That past has only the rows whose outcomes are known when the stretch begins.
    """
    start, stop = solver.samples.spans[window]
    pending = recipe.horizon - 1
    if stop - start <= recipe.folds + pending:
        raise ValueError(f"{recipe.folds} folds need more than n_samples={stop - start} rows")
    cuts = np.linspace(start + pending, stop, recipe.folds + 2).astype(np.int64)[1:]
    pasts = np.column_stack([np.full(recipe.folds, start), cuts[:-1] - pending])
    yield solver.on_windows(pasts), list(map(np.arange, cuts[:-1], cuts[1:]))


def _given_folds(solver: Solver, recipe: Recipe) -> Iterator[tuple[Solver, list[Integers]]]:
    for learning, held_out in recipe.splits:
        yield solver.on_rows(np.asarray(learning)), [np.asarray(held_out)]
