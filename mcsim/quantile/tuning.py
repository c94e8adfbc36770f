"""Fit the estimator that a `Recipe` describes, and choose its λ.

`estimate` is the entry point, for the scikit-learn estimators and for the methods of a forecasting
study. It works in three steps:

1. It computes each predictor's penalty weight (`weights.py`). For ALQR, the adaptive lasso, that
   takes a *pilot*: a first fit, whose small slopes mark the predictors to penalise most.
2. It chooses λ, by an information criterion (`criteria.py`) or by `cross_validation.py`, unless
   the recipe fixes λ.
3. It calls `Solver` for the fits, through `concave.py` for SCAD and MCP.

`path` and `tuning_curve` show the fits that the search chooses among.

λ is chosen separately in each *window*, a range of n rows with p predictors. It is searched on:

- a grid, whose values are the *points* in the shapes of arrays, or
- the *exact path*, whose *pieces* are the intervals of λ in which the lasso's fit is constant.
"""

from typing import NamedTuple

import numpy as np

from mcsim.quantile import concave
from mcsim.quantile.criteria import criterion_values, fit_sizes, size_penalties
from mcsim.quantile.cross_validation import cross_validate
from mcsim.quantile.kernels.records import Fits, Floats, Integers, take_fits
from mcsim.quantile.recipe import Criterion, Recipe, is_cross_validation
from mcsim.quantile.solver import Solver
from mcsim.quantile.tuning_warnings import warn_of_bad_tuning, warn_of_uneven_folds
from mcsim.quantile.weights import adaptive_weights, lambda_grid, penalties_at, plain_weights


def estimate(solver: Solver, recipe: Recipe) -> Fits:
    """Fit the recipe's estimator in each window and at each quantile of `solver`.

    Where λ is tuned, it is chosen separately for each window, quantile and criterion.

    Parameters
    ----------
    solver : Solver
        The data, with p predictors, and their windows and quantiles.
    recipe : Recipe
        The penalty, and either a fixed λ or the criteria that choose it.

    Returns
    -------
    Fits
        The fits on the axes (windows, quantiles, k). If λ is tuned, there is one fit for each of
        `recipe.criteria`, in that order. For plain QR or a fixed λ, k is 1. `coef` has the shape
        (windows, quantiles, k, p + 1), with the intercept first. `loss`, `objective` and `gap`
        have the shape (windows, quantiles, k), as does the λ that `chosen_lambda` returns.
        The arrays of plain QR are the solver's cached ones, so do not write to them.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(200, 3))
    >>> solver = Solver(x, 2 * x[:, 0] + rng.normal(size=200), taus=np.array([0.25, 0.5, 0.75]))
    >>> recipe = Recipe("alqr", criteria=("BIC", "CV"))
    >>> fits = estimate(solver, recipe)
    >>> fits.coef.shape, chosen_lambda(recipe, fits).shape
    ((1, 3, 2, 4), (1, 3, 2))
    >>> fits.coef[0, 1, 0, 1:] != 0  # the predictors that BIC selects at the median
    array([ True, False, False])
    """
    if recipe.penalty == "qr":
        return solver.unpenalised
    if recipe.lam is not None:
        return fit_at(solver, recipe, recipe.lam)
    fits = _tune(solver, recipe)
    warn_of_bad_tuning(solver, recipe, fits)
    return fits


def fit_at(solver: Solver, recipe: Recipe, lam: Floats | float) -> Fits:
    """Fit the recipe's penalty at each λ of `lam`, whatever λ or criteria the recipe has.

    `lam` broadcasts to (windows, quantiles, points), and those are the axes of the fits.
    """
    return _fit_with_weights(solver, recipe, l1_weights(solver, recipe), lam)


def _fit_with_weights(solver: Solver, recipe: Recipe, weights: Floats, lam: Floats | float) -> Fits:
    if recipe.is_concave:  # `weights` is unused: SCAD and MCP compute theirs at each step
        return concave.fit_grid(solver, recipe, lam)
    return solver.fit(penalties_at(solver, recipe, weights, lam))


def chosen_lambda(recipe: Recipe, fits: Fits) -> Floats:
    """Return each fit's λ: the strength of its l2 penalty for ridge, and otherwise of its l1."""
    return fits.l2 if recipe.penalty == "ridge" else fits.l1


def l1_weights(solver: Solver, recipe: Recipe) -> Floats:
    """Return each predictor's factor on the l1 penalty, with the shape (windows, quantiles, p)."""
    if recipe.penalty != "alqr":
        return plain_weights(solver, recipe)
    pilot_slopes = _fit_pilot(solver, recipe).coef[:, :, 0, 1:]  # its one fit, without intercept
    return adaptive_weights(solver, recipe, pilot_slopes)


def _fit_pilot(solver: Solver, recipe: Recipe) -> Fits:
    """Return ALQR's pilot: plain QR, or the lasso or ridge with λ chosen by BIC."""
    if recipe.pilot != "qr":
        pilot_recipe = Recipe(recipe.pilot, standardize=recipe.standardize, factors=recipe.factors)
        return _tune(solver, pilot_recipe)
    if solver.is_wide:
        raise ValueError(
            f"ALQR's pilot is plain quantile regression, which has no unique solution with "
            f'{solver.p} predictors and n_samples={solver.fewest_rows}. Set pilot to "lasso" or '
            f'"ridge"'
        )
    return solver.unpenalised


def _tune(solver: Solver, recipe: Recipe) -> Fits:
    """Return the fit that each criterion chooses, on the axes (windows, quantiles, criteria)."""
    weights = l1_weights(solver, recipe)
    if not any(map(is_cross_validation, recipe.criteria)):
        # One search serves all information criteria.
        return _minimise_criteria(solver, recipe, weights, list(recipe.criteria))

    curves = [
        cross_validate(solver, recipe, grid, window, fit_at)
        for window, grid in enumerate(lambda_grid(solver, recipe, weights))
    ]
    if "CV1SE" in recipe.criteria:
        warn_of_uneven_folds(curves)
    by_criterion = []
    for criterion in recipe.criteria:
        if is_cross_validation(criterion):
            lam = np.array([curve.choose_lambda(criterion) for curve in curves])
            by_criterion.append(_fit_with_weights(solver, recipe, weights, lam))
        else:
            by_criterion.append(_minimise_criteria(solver, recipe, weights, [criterion]))
    # Join the fits field by field, along the axis of the criteria.
    return Fits._make(np.concatenate(field, axis=2) for field in zip(*by_criterion, strict=True))


def _searches_exact_path(solver: Solver, recipe: Recipe) -> bool:
    """Return whether λ is searched on the exact path. That needs a pure l1 penalty and p < n."""
    has_fixed_l2 = recipe.other != 0
    is_pure_l1 = recipe.penalty in ("lasso", "alqr") and not has_fixed_l2
    return is_pure_l1 and recipe.search == "path" and not solver.is_wide


def _minimise_criteria(
    solver: Solver, recipe: Recipe, weights: Floats, criteria: list[Criterion]
) -> Fits:
    """Return the best fit by each of the information criteria `criteria`."""
    if _searches_exact_path(solver, recipe):
        grid = np.empty(0)  # without any points, `Solver.tune` searches the path
    else:
        grid = lambda_grid(solver, recipe, weights)
    if recipe.is_concave:
        return concave.tune(solver, recipe, grid, criteria)
    penalties = penalties_at(solver, recipe, weights, grid)
    # Ridge has no zero slopes, so the size of its fit is the number of rows that it interpolates.
    counts_rows = recipe.penalty == "ridge"
    return solver.tune(penalties, size_penalties(solver, recipe, criteria), counts_rows)


class LambdaPath(NamedTuple):
    """The fits of one window and quantile, in the order of rising λ."""

    lam: Floats  # (points,) λ
    loss: Floats  # (points,) the summed check loss
    size: Integers  # (points,) the number of non-zero slopes, or for ridge of interpolated rows
    coef: Floats  # (points, p + 1) the intercept, then the slopes


def path(solver: Solver, recipe: Recipe) -> LambdaPath:
    """Return the fits along λ, in the first window and at the first quantile.

    There is a fit for each piece of the exact path if the recipe searches that path, and otherwise
    a fit for each λ of the grid.
    """
    weights = l1_weights(solver, recipe)
    if not _searches_exact_path(solver, recipe):
        return _grid_path(solver, recipe, weights)
    lambdas, loss, coef = solver.pieces(weights[0, 0])
    return LambdaPath(lambdas, loss, np.count_nonzero(coef[:, 1:], axis=1), coef)


def _grid_path(solver: Solver, recipe: Recipe, weights: Floats) -> LambdaPath:
    lambdas = lambda_grid(solver, recipe, weights)[0, 0]
    fits = take_fits(_fit_with_weights(solver, recipe, weights, lambdas), (0, 0))
    return LambdaPath(chosen_lambda(recipe, fits), fits.loss, fit_sizes(fits, recipe), fits.coef)


def tuning_curve(solver: Solver, recipe: Recipe) -> dict[str, Floats]:
    """Return the first criterion's value at each λ, in the first window at the first quantile.

    The result holds the columns of a table: "lambda", "size", "loss" (the mean in-sample loss) and
    "criterion". Cross-validation adds "std_err".
    """
    criterion = recipe.criteria[0]
    if is_cross_validation(criterion):
        weights = l1_weights(solver, recipe)
        fits = _grid_path(solver, recipe, weights)
        curve = cross_validate(solver, recipe, lambda_grid(solver, recipe, weights)[0], 0, fit_at)
        criterion_columns = {"criterion": curve.loss[0], "std_err": curve.std_err[0]}
    else:
        fits = path(solver, recipe)
        size_penalty = size_penalties(solver, recipe, [criterion])[0, 0]
        values = criterion_values(solver, 0, fits.loss, fits.size, size_penalty)
        criterion_columns = {"criterion": values}
    return {
        "lambda": fits.lam,
        "size": fits.size.astype(float),
        "loss": fits.loss / solver.total_weights[0],
        **criterion_columns,
    }
