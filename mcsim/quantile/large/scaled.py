"""One window at one quantile, centred and scaled, and the proof that a fit of it is optimal."""

import numpy as np

from mcsim.quantile.kernels.certificate import LEAST_OBJECTIVE, MOST_OBJECTIVE, ORDINARY, PERFECT
from mcsim.quantile.kernels.design import LEAST_SCALE, REDUNDANT
from mcsim.quantile.kernels.fitting import GOOD_GAP
from mcsim.quantile.kernels.records import Fits, Floats, Samples
from mcsim.quantile.losses import check_loss, typical_distance

# A scaled coefficient or residual below this share of the coefficients' size is rounding.
ROUNDING = 1e-13


class Scaled:
    """Column 0 of `x` is the intercept's, or zeros. Each row is multiplied by its weight."""

    def __init__(self, samples: Samples) -> None:
        self.samples, x, y, self.weight = samples, samples.x, samples.y, samples.weight
        self.n, self.m, self.tau = len(y), x.shape[1] + 1, float(samples.taus[0])
        self.centre = x.mean(axis=0) if samples.has_intercept else np.zeros(self.m - 1)
        self.x = np.empty((self.n, self.m))
        self.x[:, 0] = 1.0 if samples.has_intercept else 0.0
        columns = np.subtract(x, self.centre, out=self.x[:, 1:])
        spread = np.sqrt(np.einsum("ij,ij->j", columns, columns) / self.n)
        spread = np.maximum(spread, LEAST_SCALE * np.abs(self.centre))
        self.spread = np.where(spread > 0, spread, 1.0)
        columns /= self.spread
        self.x *= self.weight[:, None]
        self.middle = float(np.median(y)) if samples.has_intercept else 0.0
        self.scale = typical_distance(y) or float(np.abs(y).max()) or 1.0
        self.y = self.weight * (y - self.middle) / self.scale
        self.sure_zero = 2.0 * self.weight.max() * self.n  # more than any dual pulls on a column

    @property
    def is_redundant(self) -> np.ndarray:
        """For each predictor, whether it is a combination of earlier ones. It needs p < n."""
        first = 0 if self.samples.has_intercept else 1
        triangle = np.asarray(np.linalg.qr(self.x[:, first:], mode="r"))
        lengths = np.abs(triangle.diagonal()) / np.sqrt(self.n)
        return lengths[1 - first :] < REDUNDANT

    def slopes(self, l1: Floats) -> Floats:
        return np.append(0.0, np.minimum(l1 / self.spread, self.sure_zero))

    def curvatures(self, l2: Floats) -> Floats:
        return np.append(0.0, 2.0 * l2 * (self.scale / self.spread) / self.spread)

    def in_users_units(self, beta: Floats) -> Floats:
        slopes = beta[..., 1:] * (self.scale / self.spread)
        intercept = self.middle + self.scale * beta[..., :1] - slopes @ self.centre[:, None]
        return np.concatenate([intercept, slopes], axis=-1)

    def proved(
        self,
        beta: Floats,
        dual: Floats,
        on_fit: np.ndarray,
        slopes: Floats,
        curvatures: Floats,
        most_gap: float = GOOD_GAP,
    ) -> Fits | None:
        """The fit if its gap is small, as in `kernels.certificate`. It interpolates `on_fit`."""
        dual = np.clip(dual, self.tau - 1.0, self.tau)
        residuals, pull = self.y - self.x @ beta, dual @ self.x
        losses = check_loss(residuals, self.tau)
        penalties = slopes * np.abs(beta) + 0.5 * curvatures * beta**2
        conjugates = _conjugates(np.abs(pull) - slopes, curvatures, beta)
        gap = (losses - dual * residuals).sum() + (penalties - pull * beta + conjugates).sum()
        objective = decisive = losses.sum() + penalties.sum()
        if not on_fit.all():
            missed = losses[np.abs(residuals) > ROUNDING * (1.0 + np.abs(beta).sum())]
            ordinary = np.minimum(missed, ORDINARY * np.median(missed)).sum() if len(missed) else 0
            decisive = min(objective, MOST_OBJECTIVE * ordinary)
        elif self.m == self.n and not penalties.any():  # the one fit through all rows is perfect
            decisive = LEAST_OBJECTIVE * PERFECT * self.n * (1.0 + np.abs(beta).sum())
        if not abs(gap) < most_gap * decisive or on_fit.sum() > self.m:
            return None
        interpolated = np.full(self.m, -1)
        interpolated[: on_fit.sum()] = np.flatnonzero(on_fit)
        return Fits(
            coef=self.in_users_units(beta),
            interpolated=interpolated,
            l1=np.zeros(()),
            l2=np.zeros(()),
            loss=self.scale * losses.sum(),
            objective=self.scale * objective,
            gap=abs(gap) / decisive,
        )


def without_rounding(beta: Floats) -> Floats:
    """Ties can leave a slope in the basis at 0."""
    size = 1.0 + np.abs(beta).sum(axis=-1, keepdims=True)
    is_rounding = np.abs(beta) < ROUNDING * size
    is_rounding[..., 0] = False
    return np.where(is_rounding, 0.0, beta)


def _conjugates(excess: Floats, curvatures: Floats, beta: Floats) -> Floats:
    excess, furthest = np.maximum(excess, 0.0), 1.0 + 2.0 * np.abs(beta)
    is_nearer = excess < furthest * curvatures
    reach = np.divide(excess, curvatures, out=furthest, where=is_nearer)
    return excess * reach - 0.5 * curvatures * reach**2
