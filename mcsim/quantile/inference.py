"""The covariance of an unpenalised fit, with the density estimated as R's quantreg does.

Where the data cannot give a coefficient's variance it is NaN, and a warning says why.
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

# A scaled design has no extent along a direction whose singular value is below this share.
SINGULAR = 1e-9
# A residual, or a difference of two fits, is 0 if it is below this share of the terms in it.
ROUNDING = 1e-13
# Out in a tail, the sandwich needs this many observations beyond the quantile per coefficient.
TAIL, TAIL_ROWS = 0.25, 5
# The response has a mass at the fit if ties there make up this share of the nearer tail.
MASS, LEAST_TIES = 0.25, 5
# A coefficient is rare if it rests on fewer observations than this, and than this share of all.
RARE_ROWS, RARE_SHARE = 4.5, 0.1
# For a difference quotient, this many of them must be expected between its two fits.
BETWEEN = 3.0
# One observation dominates the density matrix if its leverage there is above this.
DOMINANT = 0.9

Flags = NDArray[np.bool_]


class Regression:
    """One sample and quantile. Its coefficients are the intercept, if any, and the slopes."""

    def __init__(self, solver: Solver) -> None:
        self.solver, self.tau = solver, float(solver.samples.taus[0])
        x, self.y = solver.samples.x, solver.samples.y
        first = 0 if solver.has_intercept else 1
        self.terms = ["intercept", *(solver.names or ())][first:]
        self.weight = solver.weight
        # How many observations each row is. A relative weight scales its row instead.
        self.counts = np.ones(len(x)) if solver.is_relative else solver.weight
        self.n, self.tail = self.counts.sum(), min(self.tau, 1 - self.tau)
        # Centred and scaled, since trending predictors would be singular in floating point.
        centre = x.mean(axis=0) if solver.has_intercept else np.zeros(solver.p)
        scale = np.maximum(np.sqrt(((x - centre) ** 2).mean(axis=0)), 1e-4 * np.abs(centre))
        scale[scale == 0] = 1.0
        self.design = np.column_stack([np.ones(len(x)), (x - centre) / scale])[:, first:]
        back = np.diag([1.0, *1 / scale])
        back[0, 1:] = -centre / scale
        self.back = back[first:, first:]  # from the design's coefficients to the user's

    def fitted(self, tau: float) -> tuple[Floats, float]:
        """The fit at each row, and the error that rounding may leave in it."""
        solver = self.solver if tau == self.tau else self.solver.at_quantiles(np.array([tau]))
        x, coef = solver.samples.x, solver.plain_fits.coef[0, 0, 0]
        terms = typical_distance(self.y) + abs(coef[0]) + np.abs(x).max(axis=0) @ np.abs(coef[1:])
        return coef[0] + x @ coef[1:], ROUNDING * terms

    def obstacle(self) -> str | None:
        """Why no method can give standard errors, if so."""
        m = len(self.terms)
        if self.n * self.tail < m * (1 - 1e-9):
            return (
                f"about {self.n * self.tail:.3g} of {self.n:.6g} observations lie beyond the "
                f"quantile, fewer than the {m} coefficients. Use more data, fewer predictors or a "
                "quantile nearer the median"
            )
        values, rounding = self.fitted(self.tau)
        is_tied = np.abs(self.y - values) <= rounding
        beyond_basis = self.counts[is_tied].sum() - m * self.counts.mean()
        if is_tied.all() or beyond_basis >= max(LEAST_TIES, MASS * self.n * self.tail):
            return (
                f"{self.counts[is_tied].sum() / self.n:.0%} of the responses lie exactly on the "
                "fit, so they have no density there. For counts or rounded values, add uniform "
                "noise to y"
            )
        return None

    def undetermined(self, weight: Floats | Integers) -> Flags:
        """The coefficients that the rows of positive weight leave open."""
        return self._inverse(weight > 0)[1]

    def _inverse(self, weight: Floats | Flags) -> tuple[Floats, Flags]:
        """The pseudo-inverse of design'·diag(weight)·design, and the coefficients that it lacks."""
        triangle = np.linalg.qr(self.design * np.sqrt(1.0 * weight)[:, None], mode="r")
        _, sizes, axes = np.linalg.svd(triangle)
        rank = np.count_nonzero(sizes > SINGULAR * sizes.max(initial=0.0))
        root = axes[:rank].T / sizes[:rank]
        along_null = np.linalg.norm(self.back @ axes[rank:].T, axis=1)
        return root @ root.T, along_null > 1e-6 * np.linalg.norm(self.back, axis=1)

    @cached_property
    def _plain_inverse(self) -> Floats:
        return self._inverse(self.counts)[0]

    def sandwich(self, density: str) -> Floats:
        """τ(1 − τ)·H⁻¹·X'X·H⁻¹, with H = X'·diag(f)·X."""
        h = _bandwidth(self.tau, self.n)
        f = self._quotient(h) if density == "nid" else self._kernel(h)
        is_alone = _leverages(self.design, self._plain_inverse) > 1 - 1e-9
        f[is_alone] = 0.0  # every fit passes through such a row
        inverse, lacking = self._inverse(self.weight * f)
        influence = self.design @ (self.back @ inverse).T * (self.weight / self.counts)[:, None]
        covariance = self.tau * (1 - self.tau) * influence.T @ (influence * self.counts[:, None])
        if lacking.any():
            self.give_up(
                lacking,
                "the density at the quantile cannot be estimated from the rows that decide it. "
                "They are too few, as for a rare dummy, or tied",
            )
        if not lacking.all():
            dominance = (_leverages(self.design, inverse) * self.weight * f / self.counts).max()
            is_quotient = density == "nid"
            needed = BETWEEN / (2 * h) if is_quotient else 0.0
            self._caution(lacking, needed, is_quotient and dominance > DOMINANT)
        return without(covariance, lacking)

    def _quotient(self, h: float) -> Floats:
        """Hendricks and Koenker (1992). Where the fits at τ ± h cross, they give no density."""
        (low, rounding), (high, _) = self.fitted(self.tau - h), self.fitted(self.tau + h)
        rises = high - low > rounding + 1e-8 * np.abs(high - low).mean()
        return np.divide(2 * h, high - low, out=np.zeros(len(low)), where=rises)

    def _kernel(self, h: float) -> Floats:
        """Powell (1991), with a normal kernel."""
        scales, (values, rounding) = self.weight / self.counts, self.fitted(self.tau)
        residuals = scales * (self.y - values)
        width = _NORMAL.inv_cdf(self.tau + h) - _NORMAL.inv_cdf(self.tau - h)
        width *= _spread(residuals, self.counts)
        if width <= rounding:
            return np.zeros(len(values))
        heights = np.exp(-0.5 * np.clip(residuals / width, -40, 40) ** 2)
        return scales * heights / (width * np.sqrt(2 * np.pi))

    def _caution(self, lacking: Flags, needed: float, is_dominated: bool) -> None:
        beyond = self.n * self.tail / len(self.terms)
        if self.tail < TAIL and beyond < TAIL_ROWS:
            self.warn(
                f"only {beyond:.1f} observations per coefficient lie beyond the quantile, so the "
                "standard errors tend to be too small. Use bootstrap()"
            )
        elif not self.warn_of_rare_terms(lacking, needed) and is_dominated:
            self.warn(
                "the fits on either side of the quantile almost meet at one observation, so some "
                'standard errors may be far too small. Use bootstrap(), or density="ker"'
            )

    def warn_of_rare_terms(self, lacking: Flags, needed: float = 0.0) -> bool:
        """Kish's count of the rows that would decide each coefficient in least squares."""
        shares = (self.design @ (self.back @ self._plain_inverse).T) ** 2
        shares = shares[:, ~lacking] / shares[:, ~lacking].max(axis=0)
        behind = np.full(len(lacking), np.inf)
        behind[~lacking] = (self.counts @ shares) ** 2 / (self.counts @ shares**2)
        is_rare = behind < min(max(RARE_ROWS, 1 / self.tail, needed), RARE_SHARE * self.n)
        if is_rare.any():
            self.warn(
                f"{self._named(is_rare)} rests on about {behind[is_rare].max():.0f} observations "
                "or fewer, too few for its standard error to be trusted. Merge rare levels, or "
                "transform a predictor with outliers"
            )
        return bool(is_rare.any())

    def give_up(self, lacking: Flags, reason: str) -> None:
        which = "any coefficient" if lacking.all() else self._named(lacking)
        self.warn(f"there is no standard error for {which}: {reason}")

    def warn(self, message: str) -> None:
        warn(f"at tau = {self.tau:g}, {message}", InferenceWarning)

    def _named(self, flags: Flags) -> str:
        names = [repr(self.terms[j]) for j in np.flatnonzero(flags)]
        return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def without(covariance: Floats, lacking: Flags) -> Floats:
    return np.where(lacking | lacking[:, None], np.nan, covariance)


def _leverages(design: Floats, inverse: Floats) -> Floats:
    return ((design @ inverse) * design).sum(axis=1)


def _bandwidth(tau: float, n: float) -> float:
    """Hall and Sheather's (1988), halved until τ ± h lies within (0, 1)."""
    z = _NORMAL.inv_cdf(tau)
    h = (_NORMAL.inv_cdf(0.975) ** 2 * 1.5 * _NORMAL.pdf(z) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)
    while h >= min(tau, 1 - tau):
        h /= 2
    return h


def _spread(residuals: Floats, weight: Floats) -> float:
    order = np.argsort(residuals)
    ranks = np.cumsum(weight[order]) - weight[order] / 2
    first, third = np.interp(
        ranks[0] + np.array([0.25, 0.75]) * np.ptp(ranks), ranks, residuals[order]
    )
    centred = residuals - np.average(residuals, weights=weight)
    deviation = np.sqrt(weight @ centred**2 / weight.sum() * len(weight) / (len(weight) - 1))
    return float(min(deviation, (third - first) / 1.34))
