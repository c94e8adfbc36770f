"""Standard errors of an unpenalised quantile regression, and warnings about when they fail.

The sandwich covariance needs the response's density at the quantile, which is estimated as in R's
quantreg. Where the data cannot give a coefficient's variance, the variance is NaN and a warning
says why. An estimator's `summary()` uses this module, and its `bootstrap()` shares the warnings.
"""

from functools import cached_property
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from mcsim.quantile.cautions import InferenceWarning, warn
from mcsim.quantile.kernels.records import Floats, Integers
from mcsim.quantile.losses import typical_distance
from mcsim.quantile.solver import Solver

_NORMAL = NormalDist()

# The thresholds below are rules of thumb. They affect standard errors and warnings, but no fit.

# A singular value of the scaled design counts as 0 if it is below this share of the largest.
SINGULAR_SHARE = 1e-9
# A residual, or a difference of two fits, counts as 0 below this share of its terms' size.
ROUNDING_SHARE = 1e-13
# A quantile is in a tail if less than this share of the distribution lies beyond it.
TAIL_SHARE = 0.25
# In a tail, the sandwich needs this many observations beyond the quantile for each coefficient.
MIN_TAIL_OBSERVATIONS = 5
# The response has a point mass at the fit, and so no density, if too many observations lie exactly
# on the fit: at least this share of those in the nearer tail, and at least this number.
POINT_MASS_SHARE = 0.25
POINT_MASS_TIES = 5
# A coefficient is *rare* if it depends on fewer than this many observations, and also on less than
# this share of all observations.
RARE_OBSERVATIONS = 4.5
RARE_SHARE = 0.1
# The "nid" density comes from two fits, at τ − h and τ + h. On average, this many of the
# observations that a coefficient depends on must lie between those fits.
MIN_BETWEEN_FITS = 3.0
# One observation dominates the matrix H of `Regression.sandwich` if its leverage is above this.
DOMINANT_LEVERAGE = 0.9

Flags = NDArray[np.bool_]


class Regression:
    """An unpenalised regression at one quantile, with the methods that estimate its covariance.

    `solver` must have one window of all rows, one quantile, and the predictors' names. There are m
    coefficients: the intercept, if the model has one, and then the slopes. An argument named
    `is_missing` flags the coefficients that have no standard error.

    Attributes
    ----------
    terms : list of m names
        The coefficients' names.
    counts : ndarray of shape (rows,)
        How many observations each row stands for. With relative weights that is 1, and the weight
        scales the row instead.
    n : float
        The number of observations.
    tail : float
        The probability beyond the quantile, on its nearer side.
    design : ndarray of shape (rows, m)
        The intercept's column and the predictors, centred and scaled. Without that, trending
        predictors would be singular in floating point.
    unscale : ndarray of shape (m, m)
        The matrix that turns coefficients of `design` into coefficients in the user's units.
    """

    def __init__(self, solver: Solver) -> None:
        x = solver.samples.x
        first_term = 0 if solver.has_intercept else 1  # term 0 is the intercept
        self.solver = solver
        self.y = solver.samples.y
        self.tau = float(solver.samples.taus[0])
        self.tail = min(self.tau, 1 - self.tau)
        self.terms = ["intercept", *(solver.names or ())][first_term:]
        self.weight = solver.weight
        self.counts = np.ones(len(x)) if solver.is_relative else solver.weight
        self.n = self.counts.sum()

        centre = x.mean(axis=0) if solver.has_intercept else np.zeros(solver.p)
        # The lower limit avoids magnifying the rounding noise of an almost constant column.
        scale = np.maximum(np.sqrt(((x - centre) ** 2).mean(axis=0)), 1e-4 * np.abs(centre))
        scale[scale == 0] = 1.0
        self.design = np.column_stack([np.ones(len(x)), (x - centre) / scale])[:, first_term:]
        unscale = np.diag([1.0, *(1 / scale)])
        unscale[0, 1:] = -centre / scale
        self.unscale = unscale[first_term:, first_term:]

    def fitted_values(self, tau: float) -> tuple[Floats, float]:
        """Return each row's fitted τ-quantile, and the error that rounding may leave in it."""
        solver = self.solver if tau == self.tau else self.solver.at_quantiles(np.array([tau]))
        x = solver.samples.x
        coef = solver.plain_fits.coef[0, 0, 0]  # the only fit: its intercept, then its slopes
        largest_products = np.abs(x).max(axis=0) @ np.abs(coef[1:])
        magnitude = typical_distance(self.y) + abs(coef[0]) + largest_products
        return coef[0] + x @ coef[1:], ROUNDING_SHARE * magnitude

    def obstacle(self) -> str | None:
        """Return the reason why no method can give standard errors, or None if there is none."""
        m = len(self.terms)
        if self.n * self.tail < m * (1 - 1e-9):
            return (
                f"about {self.n * self.tail:.3g} of {self.n:.6g} observations lie beyond the "
                f"quantile, fewer than the {m} coefficients. Use more data, fewer predictors or a "
                "quantile nearer the median"
            )
        fitted, rounding = self.fitted_values(self.tau)
        is_on_fit = np.abs(self.y - fitted) <= rounding
        on_fit = self.counts[is_on_fit].sum()
        ties = on_fit - m * self.counts.mean()  # every fit passes through m rows
        if is_on_fit.all() or ties >= max(POINT_MASS_TIES, POINT_MASS_SHARE * self.n * self.tail):
            return (
                f"{on_fit / self.n:.0%} of the responses lie exactly on the fit, so they have no "
                "density there. For counts or rounded values, add uniform noise to y"
            )
        return None

    def undetermined(self, weight: Floats | Integers) -> Flags:
        """Flag the coefficients that the rows of positive `weight` do not determine uniquely."""
        _, is_undetermined = self._pseudo_inverse(weight > 0)
        return is_undetermined

    def _pseudo_inverse(self, weight: Floats | Flags) -> tuple[Floats, Flags]:
        """Return the pseudo-inverse of design'·diag(weight)·design, and m flags.

        A coefficient is flagged if it changes along the matrix's null space, and so is not unique.
        """
        # The QR factor has the singular values of the weighted design, without squaring them as
        # the product would. `1.0 *` turns flags into float64.
        triangle = np.linalg.qr(self.design * np.sqrt(1.0 * weight)[:, None], mode="r")
        _, singular_values, axes = np.linalg.svd(triangle)
        rank = np.count_nonzero(singular_values > SINGULAR_SHARE * singular_values.max(initial=0.0))
        root = axes[:rank].T / singular_values[:rank]
        along_null_space = np.linalg.norm(self.unscale @ axes[rank:].T, axis=1)
        return root @ root.T, along_null_space > 1e-6 * np.linalg.norm(self.unscale, axis=1)

    @cached_property
    def _least_squares_inverse(self) -> Floats:
        """The pseudo-inverse of X'X, where X has a row of `design` for each observation."""
        return self._pseudo_inverse(self.counts)[0]

    def sandwich(self, density: str) -> Floats:
        """Return the covariance τ(1 − τ)·H⁻¹·X'X·H⁻¹, where H = X'·diag(f)·X.

        f is each row's density at the quantile. `density` says how to estimate f: "nid" by a
        difference quotient, and "ker" by a kernel. The result has the shape (m, m).
        """
        h = _bandwidth(self.tau, self.n)
        is_quotient = density == "nid"
        f = self._quotient_density(h) if is_quotient else self._kernel_density(h)
        # Every fit passes through a row of leverage 1, so that row says nothing of the density.
        f[_leverages(self.design, self._least_squares_inverse) > 1 - 1e-9] = 0.0
        inverse, is_missing = self._pseudo_inverse(self.weight * f)
        row_scales = self.weight / self.counts  # 1, unless the weights are relative
        influence = self.design @ (self.unscale @ inverse).T * row_scales[:, None]
        covariance = self.tau * (1 - self.tau) * influence.T @ (influence * self.counts[:, None])
        if is_missing.any():
            self.warn_of_missing(
                is_missing,
                "the density at the quantile cannot be estimated from the rows that decide it. "
                "They are too few, as for a rare dummy, or tied",
            )
        if not is_missing.all():
            leverages = _leverages(self.design, inverse) * self.weight * f / self.counts
            self._warn_if_unreliable(
                is_missing,
                needed_observations=MIN_BETWEEN_FITS / (2 * h) if is_quotient else 0.0,
                has_dominant_row=is_quotient and leverages.max() > DOMINANT_LEVERAGE,
            )
        return with_nan_at(covariance, is_missing)

    def _quotient_density(self, h: float) -> Floats:
        """Return each row's density from the fits at τ ± h, as in Hendricks and Koenker (1992).

        Where the two fits cross they give no density, and the result is 0.
        """
        low, rounding = self.fitted_values(self.tau - h)
        high, _ = self.fitted_values(self.tau + h)
        rise = high - low
        is_rising = rise > rounding + 1e-8 * np.abs(rise).mean()
        return np.divide(2 * h, rise, out=np.zeros(len(rise)), where=is_rising)

    def _kernel_density(self, h: float) -> Floats:
        """Return each row's density from a normal kernel of its residual, as in Powell (1991)."""
        row_scales = self.weight / self.counts
        fitted, rounding = self.fitted_values(self.tau)
        residuals = row_scales * (self.y - fitted)
        width = _NORMAL.inv_cdf(self.tau + h) - _NORMAL.inv_cdf(self.tau - h)
        width *= _robust_deviation(residuals, self.counts)
        if width <= rounding:
            return np.zeros(len(fitted))
        # The bell curve is 0 in floating point beyond ±40, so the clip only prevents an overflow.
        heights = np.exp(-0.5 * np.clip(residuals / width, -40, 40) ** 2)
        return row_scales * heights / (width * np.sqrt(2 * np.pi))

    def _warn_if_unreliable(
        self, is_missing: Flags, needed_observations: float, has_dominant_row: bool
    ) -> None:
        """Warn of the first reason, if any, to distrust the sandwich's standard errors."""
        beyond = self.n * self.tail / len(self.terms)
        if self.tail < TAIL_SHARE and beyond < MIN_TAIL_OBSERVATIONS:
            self._warn(
                f"only {beyond:.1f} observations per coefficient lie beyond the quantile, so the "
                "standard errors tend to be too small. Use bootstrap()"
            )
            return
        has_warned = self.warn_of_rare_terms(is_missing, needed_observations)
        if has_dominant_row and not has_warned:
            self._warn(
                "the fits on either side of the quantile almost meet at one observation, so some "
                'standard errors may be far too small. Use bootstrap(), or density="ker"'
            )

    def warn_of_rare_terms(self, is_missing: Flags, needed_observations: float = 0.0) -> bool:
        """Warn of coefficients that depend on too few observations. Return whether any do.

        A coefficient's number of observations is Kish's effective sample size, with each
        row weighted by its squared influence on that coefficient in least squares.
        """
        importance = (self.design @ (self.unscale @ self._least_squares_inverse).T) ** 2
        importance = importance[:, ~is_missing] / importance[:, ~is_missing].max(axis=0)
        observations = np.full(len(is_missing), np.inf)
        observations[~is_missing] = (self.counts @ importance) ** 2 / (self.counts @ importance**2)
        enough = max(RARE_OBSERVATIONS, 1 / self.tail, needed_observations)
        is_rare = observations < min(enough, RARE_SHARE * self.n)
        if is_rare.any():
            self._warn(
                f"{self._list_terms(is_rare)} rests on about {observations[is_rare].max():.0f} "
                "observations or fewer, too few for its standard error to be trusted. Merge rare "
                "levels, or transform a predictor with outliers"
            )
        return bool(is_rare.any())

    def warn_of_missing(self, is_missing: Flags, reason: str) -> None:
        """Warn that the flagged coefficients have no standard error, and give the reason."""
        which = "any coefficient" if is_missing.all() else self._list_terms(is_missing)
        self._warn(f"there is no standard error for {which}: {reason}")

    def _warn(self, message: str) -> None:
        warn(f"at tau = {self.tau:g}, {message}", InferenceWarning)

    def _list_terms(self, flags: Flags) -> str:
        """Return the names of the first five flagged coefficients, for a message."""
        names = [repr(self.terms[j]) for j in np.flatnonzero(flags)]
        more = f" and {len(names) - 5} more" if len(names) > 5 else ""
        return ", ".join(names[:5]) + more


def with_nan_at(covariance: Floats, is_missing: Flags) -> Floats:
    """Return `covariance` with NaN in the rows and columns of the flagged coefficients."""
    return np.where(is_missing | is_missing[:, None], np.nan, covariance)


def _leverages(design: Floats, inverse: Floats) -> Floats:
    """Return the diagonal of design·inverse·design'."""
    return ((design @ inverse) * design).sum(axis=1)


def _bandwidth(tau: float, n: float) -> float:
    """Return Hall and Sheather's (1988) bandwidth h, halved until τ ± h lies within (0, 1)."""
    z = _NORMAL.inv_cdf(tau)
    h = (_NORMAL.inv_cdf(0.975) ** 2 * 1.5 * _NORMAL.pdf(z) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)
    while h >= min(tau, 1 - tau):
        h /= 2
    return h


def _robust_deviation(residuals: Floats, weight: Floats) -> float:
    """Return the smaller of the weighted standard deviation and interquartile range / 1.34.

    The two agree for normal residuals, whose interquartile range is about 1.34 deviations.
    """
    order = np.argsort(residuals)
    ranks = np.cumsum(weight[order]) - weight[order] / 2
    quartile_ranks = ranks[0] + np.array([0.25, 0.75]) * np.ptp(ranks)
    lower, upper = np.interp(quartile_ranks, ranks, residuals[order])
    centred = residuals - np.average(residuals, weights=weight)
    deviation = np.sqrt(weight @ centred**2 / weight.sum() * len(weight) / (len(weight) - 1))
    return float(min(deviation, (upper - lower) / 1.34))
