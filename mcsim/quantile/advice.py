"""Warnings for data on which a way of tuning is known to choose badly."""

import numpy as np

from mcsim.quantile.cautions import TuningWarning, warn
from mcsim.quantile.criteria import sizes_of
from mcsim.quantile.kernels.records import Fits, Floats
from mcsim.quantile.losses import check_loss, typical_distance
from mcsim.quantile.recipe import Recipe, is_cross_validation
from mcsim.quantile.solver import Solver
from mcsim.quantile.validation import Curve

# A residual is wild if it is this many times the median one.
WILD = 30.0
# Ridge's criteria lose to CV once there are fewer rows than this for each predictor.
RIDGE_ROWS = 10
# From this share of predictors to rows, a criterion may fall for a fit that almost interpolates.
CROWDED = 0.75
# The one-standard-error rule gives away too much if that error is this share of the loss.
UNEVEN = 0.25


def warn_of_bad_tuning(solver: Solver, recipe: Recipe, fits: Fits) -> None:
    """`fits` are those of `recipe.criteria`."""
    rows, priced = solver.fewest_rows, [c for c in recipe.criteria if not is_cross_validation(c)]
    if priced and recipe.penalty == "ridge" and RIDGE_ROWS * solver.p > rows:
        warn(
            f"{priced[0]} shrinks ridge too much with fewer than {RIDGE_ROWS} rows for each "
            "predictor. Choose λ by CV",
            TuningWarning,
        )
    elif priced and solver.p >= CROWDED * rows:
        sizes = sizes_of(fits, recipe)[..., [recipe.criteria.index(c) for c in priced]]
        if (2 * sizes > solver.lengths[:, None, None]).any():
            warn(
                "a criterion kept more predictors than half of the rows. With so few rows to "
                "spare, criteria cannot tell signal from noise. Choose λ by CV",
                TuningWarning,
            )
    are_tame = _are_tame(solver, fits.coef[-1, 0])
    for place, criterion in enumerate(recipe.criteria):
        is_suspect = criterion in priced and not are_tame[place]
        if is_suspect and _has_wild_rows(solver, fits.coef[:, :, place]):
            warn(
                f"a few wild responses make up most of the loss, so {criterion} penalises too "
                "heavily. Correct them if they are errors or codes, or else choose λ by CV",
                TuningWarning,
            )
            return


def warn_of_uneven_folds(curves: list[Curve]) -> None:
    if any(
        (curve.at_best(curve.std_err) > UNEVEN * curve.at_best(curve.loss)).any()
        for curve in curves
    ):
        warn(
            "the folds' losses differ widely, as after a break or a wild response, so CV1SE "
            "penalises too heavily. Choose λ by CV",
            TuningWarning,
        )


def _are_tame(solver: Solver, coef: Floats) -> list[bool]:
    """A quick look at the residuals of one fit for each criterion. It settles most data."""
    x, y, _, spans, _, _ = solver.samples
    used = slice(spans[0, 0], spans[-1, 1])
    sizes = np.abs(y[used] - coef[:, :1] - coef[:, 1:] @ x[used].T)
    return [bool(2 * np.count_nonzero(each >= each.max() / WILD) >= len(each)) for each in sizes]


def _has_wild_rows(solver: Solver, coef: Floats) -> bool:
    """In any window and quantile."""
    x, y, _, spans, taus, _ = solver.samples
    for (start, stop), fitted in zip(spans, coef, strict=True):
        rounding = 1e-9 * typical_distance(y[start:stop])
        residuals = y[start:stop] - fitted[:, :1] - fitted[:, 1:] @ x[start:stop].T
        for tau, errors in zip(taus, residuals, strict=True):
            losses, sizes = check_loss(errors, tau) * solver.weight[start:stop], np.abs(errors)
            missed = sizes[sizes > rounding]
            if len(missed) and 2 * losses[sizes > WILD * np.median(missed)].sum() > losses.sum():
                return True
    return False
