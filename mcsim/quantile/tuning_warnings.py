"""Warn when λ was chosen in a way that is known to do badly on the data at hand.

`tuning.estimate` runs these checks after it has chosen λ. They never change a fit, and their
thresholds are rules of thumb.

λ is chosen in each *window* (a range of rows) by an information criterion such as BIC, or by
cross-validation: CV takes the λ of least loss, and CV1SE the largest λ within one standard error.
"""

import numpy as np

from mcsim.quantile.cautions import TuningWarning, warn
from mcsim.quantile.criteria import fit_sizes
from mcsim.quantile.cross_validation import ValidationCurve
from mcsim.quantile.kernels.records import Fits, Floats
from mcsim.quantile.losses import check_loss, typical_distance
from mcsim.quantile.recipe import Recipe, is_cross_validation
from mcsim.quantile.solver import Solver

# A row is an outlier if its absolute residual is more than this many times the median one.
OUTLIER_RATIO = 30.0
# With fewer rows than this for each predictor, CV tunes ridge better than information criteria do.
MIN_RIDGE_ROWS = 10
# From this ratio of predictors to rows, a criterion may choose a fit that almost interpolates.
CROWDED_RATIO = 0.75
# CV1SE shrinks too much if the standard error of the least loss exceeds this share of that loss.
MAX_RELATIVE_STD_ERR = 0.25


def warn_of_bad_tuning(solver: Solver, recipe: Recipe, fits: Fits) -> None:
    """Warn if an information criterion was used with too few rows, or with outliers in y.

    `fits` has the axes (windows, quantiles, criteria), with one fit for each of `recipe.criteria`.
    """
    _warn_of_few_rows(solver, recipe, fits)
    _warn_of_outliers(solver, recipe, fits)


def warn_of_uneven_folds(curves: list[ValidationCurve]) -> None:
    """Warn if, in any window, the folds' losses differ too widely for CV1SE to work well."""
    for curve in curves:
        if (curve.at_best(curve.std_err) > MAX_RELATIVE_STD_ERR * curve.at_best(curve.loss)).any():
            warn(
                "the folds' losses differ widely, as after a break or an outlier in the response, "
                "so CV1SE penalises too heavily. Choose λ by CV",
                TuningWarning,
            )
            return


def _warn_of_few_rows(solver: Solver, recipe: Recipe, fits: Fits) -> None:
    information_criteria = [name for name in recipe.criteria if not is_cross_validation(name)]
    if not information_criteria:
        return
    if recipe.penalty == "ridge" and MIN_RIDGE_ROWS * solver.p > solver.fewest_rows:
        warn(
            f"{information_criteria[0]} shrinks ridge too much with fewer than {MIN_RIDGE_ROWS} "
            "rows for each predictor. Choose λ by CV",
            TuningWarning,
        )
    elif solver.p >= CROWDED_RATIO * solver.fewest_rows:
        positions = [recipe.criteria.index(name) for name in information_criteria]
        sizes = fit_sizes(fits, recipe)[..., positions]
        if (2 * sizes > solver.lengths[:, None, None]).any():
            warn(
                "a criterion kept more predictors than half of the rows. With so few rows to "
                "spare, criteria cannot tell signal from noise. Choose λ by CV",
                TuningWarning,
            )


def _warn_of_outliers(solver: Solver, recipe: Recipe, fits: Fits) -> None:
    # The quick test uses the fits of the last window at the first quantile.
    has_no_outliers = _are_outliers_ruled_out(solver, fits.coef[-1, 0])
    for position, criterion in enumerate(recipe.criteria):
        if is_cross_validation(criterion) or has_no_outliers[position]:
            continue
        if _outliers_dominate_loss(solver, fits.coef[:, :, position]):
            warn(
                f"a few outliers in the response make up most of the loss, so {criterion} "
                "penalises too heavily. Correct them if they are errors or codes, or else choose "
                "λ by CV",
                TuningWarning,
            )
            return


def _are_outliers_ruled_out(solver: Solver, coef: Floats) -> list[bool]:
    """Return, for each criterion, whether one fit's residuals show that there are no outliers.

    `coef` has the shape (criteria, p + 1), with the intercept first. This quick test is enough for
    most data sets, which then skip the slower `_outliers_dominate_loss`.
    """
    samples = solver.samples
    rows = slice(samples.spans[0, 0], samples.spans[-1, 1])  # from the first window to the last
    residuals = samples.y[rows] - coef[:, :1] - coef[:, 1:] @ samples.x[rows].T
    # If at least half of the distances reach the largest / OUTLIER_RATIO, then so does their
    # median, and even the largest is no outlier.
    return [
        bool(2 * np.count_nonzero(distances >= distances.max() / OUTLIER_RATIO) >= len(distances))
        for distances in np.abs(residuals)
    ]


def _outliers_dominate_loss(solver: Solver, coef: Floats) -> bool:
    """Return whether outliers make up more than half of the loss, in any window and quantile.

    `coef` has the shape (windows, quantiles, p + 1), with the intercept first.
    """
    samples = solver.samples
    for (start, stop), window_coef in zip(samples.spans, coef, strict=True):
        x = samples.x[start:stop]
        y = samples.y[start:stop]
        rounding = 1e-9 * typical_distance(y)
        residuals_by_quantile = y - window_coef[:, :1] - window_coef[:, 1:] @ x.T
        for tau, residuals in zip(samples.taus, residuals_by_quantile, strict=True):
            distances = np.abs(residuals)
            # A fit passes exactly through some rows, whose zeros would pull the median down.
            nonzero_distances = distances[distances > rounding]
            if not len(nonzero_distances):
                continue
            is_outlier = distances > OUTLIER_RATIO * np.median(nonzero_distances)
            losses = check_loss(residuals, tau) * solver.weight[start:stop]
            if 2 * losses[is_outlier].sum() > losses.sum():
                return True
    return False
