"""The expected check loss of a forecast, computed from the true distribution of its outcome.

For an outcome Y and a forecast q of the τ-quantile, the expected loss is S(q) + τ·(E Y − q). Here
S(q) = E max(q − Y, 0) is called the shortfall. Unlike the realised loss, the expected loss holds no
noise from drawing the outcome.

A sample's `law` is the distribution of each of its outcomes, given the past. In the names of the
scores, "fpe" (final prediction error) stands for the check loss.
"""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mcsim.processes.laws import Normal, Student, standard_law
from mcsim.processes.sample import LocationScale, Sample

if TYPE_CHECKING:
    from scipy.stats import rv_continuous


class _StandardDistribution(Protocol):
    """What the expected loss needs of a distribution at location 0 and scale 1."""

    @property
    def mean(self) -> float | np.ndarray: ...

    def quantile(self, tau: np.ndarray) -> np.ndarray: ...

    def shortfall(self, z: np.ndarray) -> np.ndarray: ...


class _ScipyDistribution(NamedTuple):
    """One of scipy's continuous distributions, whose shortfall is found by integration."""

    family: "rv_continuous"
    shapes: list[np.ndarray]  # its shape parameters

    @property
    def mean(self) -> np.ndarray:
        return self.family.mean(*self.shapes)

    def quantile(self, tau: np.ndarray) -> np.ndarray:
        return self.family.ppf(tau, *self.shapes)

    def shortfall(self, z: np.ndarray) -> np.ndarray:
        """Integrate the distribution function up to z.

        The integral is split at the median, where the Laplace density has its kink.
        """
        from scipy.integrate import tanhsinh

        low, high = self.family.support(*self.shapes)
        end = np.clip(z, low, high)
        middle = np.minimum(self.family.median(*self.shapes), end)
        parts = (
            tanhsinh(self.family.cdf, a, b, args=tuple(self.shapes), atol=1e-12, rtol=1e-10)
            for a, b in ((low, middle), (middle, end))
        )
        # Above the support the distribution function is 1, which adds z − high to the integral.
        return sum(part.integral for part in parts) + np.maximum(z - high, 0)


def expected_scores(
    sample: Sample, forecasts: np.ndarray, taus: list[float]
) -> dict[str, np.ndarray]:
    """Return the expected loss of each forecast, and its excess over the true quantile's loss.

    `forecasts` must be those of the sample's last outcomes. The forecasts and scores have the axes
    (forecasts, quantiles, criteria), where a criterion is a rule that chooses λ, such as BIC.
    """
    location, scale, distribution = _standardise(sample, len(forecasts))
    tau = np.array(taus)[:, None]
    mean = distribution.mean
    if not (np.isfinite(mean).all() and np.all(scale > 0)):
        raise ValueError(
            "forecast.expected: the sample's law has no mean, or its parameters are out of range. "
            "Correct the law, or remove that key"
        )

    def loss(z: np.ndarray) -> np.ndarray:
        """Return the expected loss of the forecast location + scale·z."""
        return scale * (distribution.shortfall(z) + tau * (mean - z))

    expected = loss((forecasts - location) / scale)
    return {"expected_fpe": expected, "excess_fpe": expected - loss(distribution.quantile(tau))}


def _standardise(
    sample: Sample, count: int
) -> tuple[np.ndarray, np.ndarray, _StandardDistribution]:
    """Return the location, scale and standardised distribution of the last `count` outcomes."""

    def of_last_outcomes(parameter: ArrayLike) -> np.ndarray:
        shape = np.shape(parameter)
        if shape not in ((), sample.y.shape):
            raise ValueError(
                f"forecast.expected: the sample's law has a parameter of shape {shape}. "
                f"Give one number, or one for each of the {len(sample.y)} outcomes"
            )
        return np.broadcast_to(np.asarray(parameter, float), sample.y.shape)[-count:, None, None]

    law = sample.law
    if isinstance(law, LocationScale):
        standard = standard_law(law.df, law.skew)
        return of_last_outcomes(law.location), of_last_outcomes(law.scale), standard
    # Among scipy's distributions, only the continuous ones have a `pdf`.
    if law is None or not hasattr(getattr(law, "dist", None), "pdf"):
        raise ValueError(
            "forecast.expected needs the law of each outcome, as a continuous distribution of "
            "scipy's. Have simulate return Sample(x, y, law=scipy.stats.norm(means, sds))"
        )
    # A frozen scipy distribution keeps its parameters as they were given, by position or by name.
    shape_names = (law.dist.shapes or "").replace(",", " ").split()
    by_position = dict(zip([*shape_names, "loc", "scale"], law.args, strict=False))
    given = {"loc": 0, "scale": 1} | by_position | law.kwds
    parameters = {name: of_last_outcomes(value) for name, value in given.items()}
    shapes = [parameters[name] for name in shape_names]
    return parameters["loc"], parameters["scale"], _standard_distribution(law.dist, shapes)


def _standard_distribution(
    family: "rv_continuous", shapes: list[np.ndarray]
) -> _StandardDistribution:
    """Use closed forms for the normal and t distributions, and integration for the others."""
    from scipy import stats

    # A frozen distribution holds its own copy of the family, so `family is stats.norm` would fail.
    if type(family) is type(stats.norm):
        return Normal()
    # The one shape parameter of t is df. `Student` cannot take an infinite df.
    if type(family) is type(stats.t) and np.isfinite(shapes[0]).all():
        return Student(shapes[0])
    return _ScipyDistribution(family, shapes)
