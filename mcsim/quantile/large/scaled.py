"""The data of one fit, centred and scaled, and the proof that a fit to them is optimal.

The methods of this package work on a `ScaledProblem`, and pass each answer to its `certify`. The
proof is a small *duality gap*, which bounds how far the objective is above the optimum. The gap
needs each row's *dual*: a value in [τ − 1, τ] that is, at the optimum, the derivative of its loss.
kernels/gap.py has the formulas, and explains a *perfect* fit and the *ordinary loss*.
"""

import numpy as np

from mcsim.quantile.kernels.design import MIN_COLUMN_SCALE, REDUNDANT_LENGTH
from mcsim.quantile.kernels.fitting import GOOD_GAP
from mcsim.quantile.kernels.gap import (
    PERFECT_FIT_FACTOR,
    PERFECT_LOSS,
    ROW_LOSS_CAP,
    coefficient_gap,
    coefficient_penalty,
    gap_denominator,
    observation_gap,
)
from mcsim.quantile.kernels.records import Booleans, Fits, Floats, Samples
from mcsim.quantile.losses import check_loss, typical_distance

# A scaled coefficient or residual below this share of the coefficients' size is rounding error.
ZERO_TOLERANCE = 1e-13


class ScaledProblem:
    """The centred and scaled data of `samples`, which must have one quantile. All rows are used.

    `x` has n rows and m = p + 1 columns. Column 0 is the intercept's, or zeros if there is no
    intercept. Each row of `x` and `y` is multiplied by its weight. `beta` always means the m
    coefficients of this scaled problem.
    """

    def __init__(self, samples: Samples) -> None:
        x, y = samples.x, samples.y
        self.samples = samples
        self.weight = samples.weight
        self.tau = float(samples.taus[0])
        self.n = len(y)
        self.m = x.shape[1] + 1

        self.x_centre = x.mean(axis=0) if samples.has_intercept else np.zeros(self.m - 1)
        self.x = np.empty((self.n, self.m))
        self.x[:, 0] = 1.0 if samples.has_intercept else 0.0
        columns = np.subtract(x, self.x_centre, out=self.x[:, 1:])
        x_scale = np.sqrt(np.einsum("ij,ij->j", columns, columns) / self.n)
        x_scale = np.maximum(x_scale, MIN_COLUMN_SCALE * np.abs(self.x_centre))
        self.x_scale = np.where(x_scale > 0, x_scale, 1.0)
        columns /= self.x_scale
        self.x *= self.weight[:, None]

        self.y_centre = float(np.median(y)) if samples.has_intercept else 0.0
        # Take the first of these scales that is not 0.
        self.y_scale = typical_distance(y) or float(np.abs(y).max()) or 1.0
        self.y = self.weight * (y - self.y_centre) / self.y_scale
        # A coefficient is 0 once its l1 penalty exceeds |x'dual|, where x is its scaled column.
        # `max_l1` exceeds that product for any column, so a larger penalty would change nothing.
        self.max_l1 = 2.0 * self.weight.max() * self.n

    def find_redundant(self) -> Booleans:
        """Return whether each predictor is a combination of earlier ones. This needs p < n."""
        first = 0 if self.samples.has_intercept else 1
        triangle = np.asarray(np.linalg.qr(self.x[:, first:], mode="r"))
        # The diagonal has the length of the part of each column that earlier ones do not explain.
        lengths = np.abs(triangle.diagonal()) / np.sqrt(self.n)
        return lengths[1 - first :] < REDUNDANT_LENGTH  # drops the intercept's entry, if any

    def scale_l1(self, l1: Floats) -> Floats:
        """Convert the user's p penalties l1(j)·|β(j)| to the m of the scaled problem."""
        return np.append(0.0, np.minimum(l1 / self.x_scale, self.max_l1))

    def scale_l2(self, l2: Floats) -> Floats:
        """Convert the user's p penalties l2(j)·β(j)² to the m scaled ones, ridge(j)·β(j)²/2."""
        return np.append(0.0, 2.0 * l2 * (self.y_scale / self.x_scale) / self.x_scale)

    def in_users_units(self, beta: Floats) -> Floats:
        """Convert scaled coefficients, along the last axis, to the user's intercept and slopes."""
        slopes = beta[..., 1:] * (self.y_scale / self.x_scale)
        intercept = self.y_centre + self.y_scale * beta[..., :1] - slopes @ self.x_centre[:, None]
        return np.concatenate([intercept, slopes], axis=-1)

    def certify(
        self,
        beta: Floats,
        dual: Floats,
        is_interpolated: Booleans,
        l1: Floats,
        ridge: Floats,
        max_gap: float = GOOD_GAP,
    ) -> Fits | None:
        """Return the fit in the user's units if its relative gap is below `max_gap`, else None.

        `dual` and `is_interpolated` (whether the fit passes through the row) have an entry for each
        row. `l1` and `ridge` are the scaled penalties. The result's fields `l1` and `l2` are 0, for
        the caller to fill in.
        """
        dual = np.clip(dual, self.tau - 1.0, self.tau)
        residuals = self.y - self.x @ beta
        losses = check_loss(residuals, self.tau)
        penalties = coefficient_penalty(beta, l1, ridge)
        g = dual @ self.x
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):  # `ridge` may be 0
            coefficient_gaps = coefficient_gap(beta, l1, ridge, penalties, g)
        gap = abs(observation_gap(losses, dual, residuals).sum() + coefficient_gaps.sum())
        objective = losses.sum() + penalties.sum()

        # A fit counts as perfect here only if it interpolates every row. Any other fit without loss
        # has a denominator of 0, and so fails. Such a fit is left to the solver in kernels/, which
        # estimates the rounding error.
        beta_size = 1.0 + np.abs(beta).sum()
        is_perfect = bool(is_interpolated.all())
        min_if_perfect = 0.0
        if self.m == self.n and not penalties.any():  # the objective is nothing but rounding
            min_if_perfect = PERFECT_FIT_FACTOR * PERFECT_LOSS * self.n * beta_size
        ordinary_loss = _ordinary_loss(losses[np.abs(residuals) > ZERO_TOLERANCE * beta_size])
        denominator = gap_denominator(objective, ordinary_loss, is_perfect, min_if_perfect)

        rows = np.flatnonzero(is_interpolated)
        if not gap < max_gap * denominator or len(rows) > self.m:
            return None
        interpolated = np.full(self.m, -1)
        interpolated[: len(rows)] = rows
        return Fits(
            coef=self.in_users_units(beta),
            interpolated=interpolated,
            l1=np.zeros(()),
            l2=np.zeros(()),
            loss=self.y_scale * losses.sum(),
            objective=self.y_scale * objective,
            gap=gap / denominator,
        )


def round_to_zero(beta: Floats) -> Floats:
    """Return `beta` with 0 for each slope (a predictor's coefficient) that is only rounding error.

    With tied data, a slope can be 0 even though the simplex method does not hold it at 0.
    """
    size = 1.0 + np.abs(beta).sum(axis=-1, keepdims=True)
    is_rounding = np.abs(beta) < ZERO_TOLERANCE * size
    is_rounding[..., 0] = False  # the intercept is never rounded
    return np.where(is_rounding, 0.0, beta)


def _ordinary_loss(losses: Floats) -> float:
    """Return the sum of the losses, with each capped at a multiple of their median."""
    if len(losses) == 0:
        return 0.0
    return np.minimum(losses, ROW_LOSS_CAP * np.median(losses)).sum()
