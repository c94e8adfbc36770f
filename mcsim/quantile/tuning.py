"""QR, LASSO, ALQR and ridge as recipes: which weights, which λ, and how λ is chosen."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .kernels.records import Fits, Floats, Penalties
from .solver import Solver

Penalty = Literal["qr", "lasso", "alqr", "ridge"]
Criterion = Literal["BIC", "GIC", "AIC", "CV"]

# A default grid spans at most this ratio, whatever tiny values the pilot holds.
WIDEST_GRID = 1e10


@dataclass(frozen=True)
class Recipe:
    penalty: Penalty
    lam: float | None = None  # None: one fit for each of `criteria`
    criteria: tuple[Criterion, ...] = ("BIC",)
    search: Literal["path", "grid"] = "path"
    grid: int | tuple[float, ...] = 100
    gamma: float = 1.0
    pilot: Literal["qr", "lasso", "ridge"] = "qr"
    standardize: bool = False
    other: float = 0.0  # the fixed strength of the other penalty: l2, or for ridge l1
    folds: int = 5
    horizon: int = 1  # a row's outcome is known to the row that many later


def estimate(solver: Solver, recipe: Recipe) -> Fits:
    """The fits on the axes (windows, quantiles, criteria), or one fit where nothing is tuned."""
    if recipe.penalty == "qr":
        return solver.unpenalised
    if recipe.lam is not None:
        return fit_at(solver, recipe, recipe.lam)
    weights = l1_weights(solver, recipe)
    priced: list[Criterion] = [criterion for criterion in recipe.criteria if criterion != "CV"]
    if len(priced) == len(recipe.criteria):
        return _minimise_criteria(solver, recipe, weights, priced)
    each = [
        _cross_validate(solver, recipe, weights)
        if criterion == "CV"
        else _minimise_criteria(solver, recipe, weights, [criterion])
        for criterion in recipe.criteria
    ]
    return Fits(*(np.concatenate(field, axis=2) for field in zip(*each, strict=True)))


def fit_at(solver: Solver, recipe: Recipe, lam: Floats | float) -> Fits:
    return solver.fit(penalties_at(solver, recipe, l1_weights(solver, recipe), lam))


def chosen_lambda(recipe: Recipe, fits: Fits) -> Floats:
    return fits.l2 if recipe.penalty == "ridge" else fits.l1


def l1_weights(solver: Solver, recipe: Recipe) -> Floats:
    """Shape (windows, quantiles, p). Standardising penalises β times its predictor's deviation."""
    units = _units(solver, recipe)[:, None]
    if recipe.penalty != "alqr":
        return np.full((*solver.shape, solver.p), units)
    with np.errstate(divide="ignore", over="ignore"):
        return units / np.abs(_pilot(solver, recipe).coef[:, :, 0, 1:] * units) ** recipe.gamma


def _units(solver: Solver, recipe: Recipe) -> Floats:
    if not recipe.standardize:
        return np.ones((1, 1))
    return np.where(solver.deviations[:, 1:] > 0, solver.deviations[:, 1:], 1.0)


def _pilot(solver: Solver, recipe: Recipe) -> Fits:
    if recipe.pilot != "qr":
        return estimate(solver, Recipe(recipe.pilot, standardize=recipe.standardize))
    if solver.is_wide:
        raise ValueError(
            f"ALQR's pilot is plain quantile regression, which has no unique solution with "
            f'{solver.p} predictors and n_samples={solver.lengths.min()}. Set pilot to "lasso" or '
            f'"ridge"'
        )
    return solver.unpenalised


def penalties_at(solver: Solver, recipe: Recipe, weights: Floats, lam: Floats | float) -> Penalties:
    l1, l2 = (recipe.other, lam) if recipe.penalty == "ridge" else (lam, recipe.other)
    return solver.penalties(weights, l1, l2, _units(solver, recipe) ** 2)


def follows_path(solver: Solver, recipe: Recipe) -> bool:
    """Whether λ is searched on the exact path, which only a pure l1 penalty with p < n has."""
    pure_l1 = recipe.penalty != "ridge" and recipe.other == 0
    return pure_l1 and recipe.search == "path" and not solver.is_wide


def _minimise_criteria(
    solver: Solver, recipe: Recipe, weights: Floats, criteria: list[Criterion]
) -> Fits:
    grid = np.empty(0) if follows_path(solver, recipe) else lambda_grid(solver, recipe, weights)
    prices = np.column_stack([_price(name, solver.counts, solver.p) for name in criteria])
    penalties = penalties_at(solver, recipe, weights, grid)
    return solver.tune(penalties, prices, count_rows=recipe.penalty == "ridge")


def _price(criterion: Criterion, n: Floats, p: int) -> Floats:
    """Γ in log(mean loss) + Γ·size."""
    if criterion == "AIC":
        return 2.0 / n
    if criterion == "BIC":
        return np.log(np.maximum(n, 1.0)) / n
    if p == 1:
        message = "with one predictor GIC charges nothing for it, as log(p) = 0. Use BIC"
        warnings.warn(message, stacklevel=2)
    return np.log(max(p, 1)) * np.log(np.log(np.maximum(n, math.e))) / n


def lambda_grid(solver: Solver, recipe: Recipe, weights: Floats) -> Floats:
    """Rising, with shape (windows, quantiles, points): from practically QR to no predictors.

    A dual solution pulls on a predictor of deviation s by about √(nτ(1 − τ))·s if it is noise, and
    by at most √n times that. The grid runs from where the penalty is a thousandth of the first
    to where it outweighs the second.
    """
    if not isinstance(recipe.grid, int):
        return np.full((*solver.shape, len(recipe.grid)), np.sort(recipe.grid))
    n, taus = solver.counts[:, None, None], solver.samples.taus[:, None]
    response, predictors = solver.deviations[:, None, :1], solver.deviations[:, None, 1:]
    noise = np.sqrt(n * taus * (1 - taus)) * predictors
    if recipe.penalty == "ridge":  # its slope 2λβ, at a β that explains all of the response
        weights = np.where(response > 0, response, 1.0) / np.where(predictors > 0, predictors, 1.0)
        weights = 0.2 * weights * _units(solver, recipe)[:, None] ** 2
    levels = noise / weights
    highest = levels.max(axis=-1, initial=0.0) * np.sqrt(n[..., 0]) * 1.001
    highest = np.where(highest > 0, highest, 1.0)
    lowest = 1e-3 * np.minimum(levels.min(axis=-1, initial=np.inf, where=levels > 0), highest)
    lowest = np.maximum(lowest, highest / WIDEST_GRID)
    return lowest[..., None] * (highest / lowest)[..., None] ** np.linspace(0, 1, recipe.grid)


def _cross_validate(solver: Solver, recipe: Recipe, weights: Floats) -> Fits:
    grid = lambda_grid(solver, recipe, weights)
    losses = np.array([_validation_loss(solver, recipe, grid[w], w) for w in range(len(grid))])
    tied = losses <= losses.min(axis=-1, keepdims=True) * (1 + 1e-10)
    largest = np.where(tied, grid, 0.0).max(axis=-1, keepdims=True)
    return solver.fit(penalties_at(solver, recipe, weights, largest))


def _validation_loss(solver: Solver, recipe: Recipe, grid: Floats, window: int) -> Floats:
    """Cut a window into folds + 1 stretches, and forecast each from all that precede it.

    Pilots and deviations come from the fold's own past, and λ shrinks with its sample. That past
    has only the rows whose outcomes are known when the stretch begins.
    """
    x, y, _, spans, taus = solver.samples
    start, stop = spans[window]
    pending = recipe.horizon - 1
    if stop - start <= recipe.folds + pending:
        raise ValueError(f"{recipe.folds} folds need more than n_samples={stop - start} rows")
    cuts = np.linspace(start + pending, stop, recipe.folds + 2).astype(np.int64)[1:]
    pasts = np.column_stack([np.full(recipe.folds, start), cuts[:-1] - pending])
    folds = Solver(x, y, taus, pasts, solver.weight, solver.names)
    if folds.is_wide and recipe.pilot == "qr" and not solver.is_wide:
        recipe = replace(recipe, pilot="ridge")
    levels = grid * (folds.counts / solver.counts[window])[:, None, None]
    coef = fit_at(folds, recipe, levels).coef
    total = np.zeros(grid.shape)
    for fold, rows in enumerate(map(slice, cuts[:-1], cuts[1:])):
        errors = y[rows] - coef[fold, ..., :1] - coef[fold, ..., 1:] @ x[rows].T
        total += check_loss(errors, taus[:, None, None]) @ solver.weight[rows]
    return total


def check_loss(errors: Floats, tau: Floats | float) -> Floats:
    """ρτ(u) = u·(τ − 1{u < 0})."""
    return errors * (tau - (errors < 0))
