"""From a recipe to its fits: the pilot, the search for λ, and what the search saw."""

from typing import NamedTuple

import numpy as np

from mcsim.quantile import concave
from mcsim.quantile.advice import warn_of_bad_tuning, warn_of_uneven_folds
from mcsim.quantile.criteria import charges, scores_of, sizes_of
from mcsim.quantile.kernels.records import Fits, Floats, Integers, take_fits
from mcsim.quantile.recipe import Criterion, Recipe, is_cross_validation
from mcsim.quantile.solver import Solver
from mcsim.quantile.validation import validate
from mcsim.quantile.weights import adaptive_weights, lambda_grid, penalties_at, plain_weights


def estimate(solver: Solver, recipe: Recipe) -> Fits:
    """The fits on the axes (windows, quantiles, criteria), or one fit where nothing is tuned."""
    if recipe.penalty == "qr":
        return solver.unpenalised
    if recipe.lam is not None:
        return fit_at(solver, recipe, recipe.lam)
    fits = _tune(solver, recipe)
    warn_of_bad_tuning(solver, recipe, fits)
    return fits


def fit_at(solver: Solver, recipe: Recipe, lam: Floats | float) -> Fits:
    return _fit(solver, recipe, l1_weights(solver, recipe), lam)


def _fit(solver: Solver, recipe: Recipe, weights: Floats, lam: Floats | float) -> Fits:
    if recipe.is_concave:
        return concave.fit_grid(solver, recipe, lam)
    return solver.fit(penalties_at(solver, recipe, weights, lam))


def chosen_lambda(recipe: Recipe, fits: Fits) -> Floats:
    return fits.l2 if recipe.penalty == "ridge" else fits.l1


def l1_weights(solver: Solver, recipe: Recipe) -> Floats:
    """Shape (windows, quantiles, p)."""
    if recipe.penalty != "alqr":
        return plain_weights(solver, recipe)
    return adaptive_weights(solver, recipe, _pilot(solver, recipe).coef[:, :, 0, 1:])


def _pilot(solver: Solver, recipe: Recipe) -> Fits:
    if recipe.pilot != "qr":
        own = Recipe(recipe.pilot, standardize=recipe.standardize, factors=recipe.factors)
        return _tune(solver, own)
    if solver.is_wide:
        raise ValueError(
            f"ALQR's pilot is plain quantile regression, which has no unique solution with "
            f'{solver.p} predictors and n_samples={solver.fewest_rows}. Set pilot to "lasso" or '
            f'"ridge"'
        )
    return solver.unpenalised


def _tune(solver: Solver, recipe: Recipe) -> Fits:
    weights = l1_weights(solver, recipe)
    priced: list[Criterion] = [each for each in recipe.criteria if not is_cross_validation(each)]
    if len(priced) == len(recipe.criteria):
        return _minimise_criteria(solver, recipe, weights, priced)
    grids = enumerate(lambda_grid(solver, recipe, weights))
    curves = [validate(solver, recipe, grid, window, fit_at) for window, grid in grids]
    if "CV1SE" in recipe.criteria:
        warn_of_uneven_folds(curves)
    each = [
        _fit(solver, recipe, weights, np.array([curve.choice(criterion) for curve in curves]))
        if is_cross_validation(criterion)
        else _minimise_criteria(solver, recipe, weights, [criterion])
        for criterion in recipe.criteria
    ]
    return Fits._make(np.concatenate(field, axis=2) for field in zip(*each, strict=True))


def _follows_path(solver: Solver, recipe: Recipe) -> bool:
    """Whether λ is searched on the exact path, which only a pure l1 penalty with p < n has."""
    pure_l1 = recipe.penalty in ("lasso", "alqr") and recipe.other == 0
    return pure_l1 and recipe.search == "path" and not solver.is_wide


def _minimise_criteria(
    solver: Solver, recipe: Recipe, weights: Floats, criteria: list[Criterion]
) -> Fits:
    grid = np.empty(0) if _follows_path(solver, recipe) else lambda_grid(solver, recipe, weights)
    if recipe.is_concave:
        return concave.tune(solver, recipe, grid, criteria)
    penalties = penalties_at(solver, recipe, weights, grid)
    return solver.tune(penalties, charges(solver, recipe, criteria), recipe.penalty == "ridge")


class Path(NamedTuple):
    """Fits along a rising λ."""

    level: Floats
    loss: Floats
    size: Integers
    coef: Floats


def path(solver: Solver, recipe: Recipe) -> Path:
    """The first window's fits at the first quantile: at each piece of the path, or on the grid."""
    weights = l1_weights(solver, recipe)
    if not _follows_path(solver, recipe):
        return _grid_path(solver, recipe, weights)
    level, loss, coef = solver.pieces(weights[0, 0])
    return Path(level, loss, np.count_nonzero(coef[:, 1:], axis=1), coef)


def _grid_path(solver: Solver, recipe: Recipe, weights: Floats) -> Path:
    levels = lambda_grid(solver, recipe, weights)[0, 0]
    fits = take_fits(_fit(solver, recipe, weights, levels), (0, 0))
    return Path(chosen_lambda(recipe, fits), fits.loss, sizes_of(fits, recipe), fits.coef)


def tuning_curve(solver: Solver, recipe: Recipe) -> dict[str, Floats]:
    """What the first criterion sees at each λ, in the first window and at the first quantile."""
    criterion = recipe.criteria[0]
    if is_cross_validation(criterion):
        weights = l1_weights(solver, recipe)
        fits = _grid_path(solver, recipe, weights)
        curve = validate(solver, recipe, lambda_grid(solver, recipe, weights)[0], 0, fit_at)
        seen = {"criterion": curve.loss[0], "std_err": curve.std_err[0]}
    else:
        fits, charge = path(solver, recipe), charges(solver, recipe, [criterion])[0, 0]
        seen = {"criterion": scores_of(solver, 0, fits.loss, fits.size, charge)}
    return {
        "lambda": fits.level,
        "size": fits.size.astype(float),
        "loss": fits.loss / solver.counts[0],
    } | seen
