"""The check loss that a forecast can expect, given the law of its outcome.

With S(q) = E max(q − Y, 0), the shortfall, that is S(q) + τ·(E Y − q).
"""

from typing import Any, NamedTuple

import numpy as np

from mcsim.processes.laws import Normal, Student, standard_law
from mcsim.processes.sample import LocationScale, Sample


class _Integrated(NamedTuple):
    """Any other of scipy's continuous families."""

    family: Any
    shapes: list[np.ndarray]

    @property
    def mean(self) -> np.ndarray:
        return self.family.mean(*self.shapes)

    def quantile(self, tau: np.ndarray) -> np.ndarray:
        return self.family.ppf(tau, *self.shapes)

    def shortfall(self, z: np.ndarray) -> np.ndarray:
        """The integral of the distribution function, cut where Laplace's has its kink."""
        from scipy.integrate import tanhsinh

        low, high = self.family.support(*self.shapes)
        end = np.clip(z, low, high)
        middle = np.minimum(self.family.median(*self.shapes), end)
        parts = (
            tanhsinh(self.family.cdf, a, b, args=tuple(self.shapes), atol=1e-12, rtol=1e-10)
            for a, b in ((low, middle), (middle, end))
        )
        return sum(part.integral for part in parts) + np.maximum(z - high, 0)


def expected_scores(
    sample: Sample, forecasts: np.ndarray, taus: list[float]
) -> dict[str, np.ndarray]:
    """Of the forecasts of the sample's last outcomes, as (forecasts, quantiles, criteria)."""
    location, scale, law = _standardised(sample, len(forecasts))
    tau, mean = np.array(taus)[:, None], law.mean
    if not (np.isfinite(mean).all() and np.all(scale > 0)):
        raise ValueError(
            "forecast.expected: the sample's law has no mean, or its parameters are out of range. "
            "Correct the law, or remove that key"
        )

    def loss(z: np.ndarray) -> np.ndarray:
        return scale * (law.shortfall(z) + tau * (mean - z))

    expected = loss((forecasts - location) / scale)
    return {"expected_fpe": expected, "excess_fpe": expected - loss(law.quantile(tau))}


def _standardised(sample: Sample, count: int) -> tuple[np.ndarray, np.ndarray, Any]:
    """The location and scale of the last `count` outcomes, and their law without those."""

    def last(values: Any) -> np.ndarray:
        if np.shape(values) not in ((), sample.y.shape):
            raise ValueError(
                f"forecast.expected: the sample's law has a parameter of shape {np.shape(values)}. "
                f"Give one number, or one for each of the {len(sample.y)} outcomes"
            )
        return np.broadcast_to(np.asarray(values, float), sample.y.shape)[-count:, None, None]

    law = sample.law
    if isinstance(law, LocationScale):
        return last(law.location), last(law.scale), standard_law(law.df, law.skew)
    family: Any = getattr(law, "dist", None)
    if not hasattr(family, "pdf"):
        raise ValueError(
            "forecast.expected needs the law of each outcome, as a continuous distribution of "
            "scipy's. Have simulate return Sample(x, y, law=scipy.stats.norm(means, sds))"
        )
    names = (family.shapes or "").replace(",", " ").split()
    keys = dict(zip([*names, "loc", "scale"], law.args, strict=False)) | law.kwds
    given = {name: last(values) for name, values in ({"loc": 0, "scale": 1} | keys).items()}
    return given["loc"], given["scale"], _of_family(family, [given[name] for name in names])


def _of_family(family: object, shapes: list[np.ndarray]) -> Any:
    from scipy import stats

    if type(family) is type(stats.norm):
        return Normal()
    if type(family) is type(stats.t) and np.isfinite(shapes[0]).all():
        return Student(shapes[0])
    return _Integrated(family, shapes)
