"""Model one series' innovations by maximum likelihood, from the residuals of its equation.

The model begins as a normal distribution with a constant scale. Four features are then tried, and
each is kept if it lowers BIC: t tails, a scale that moves with the regressors, skewness, and GARCH.
`process.py` builds a data-generating process from the fitted models.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import optimize, signal

from mcsim.processes.laws import standard_law
from mcsim.processes.response import DEFAULT_FLOOR

# Limits on the parameters. Beyond them, a process's sample moments are too erratic to be useful.
MIN_DF = 3.5
MAX_GARCH_PERSISTENCE = 0.98
MAX_SKEW = 0.9

# The most degrees of freedom of a t distribution. With more, it is practically normal.
MAX_DF = 100.0

# How many regressors are tried for each new slope of the scale. More is slower, and can change
# which slopes are chosen.
SCALE_CANDIDATES = 3

# A parameter is named by a key of `_RANGES`, or, if it is a slope of the scale, by its column of x.
ParameterKey: TypeAlias = str | int


class _SearchRange(NamedTuple):
    """A parameter's starting value and its bounds, for the optimiser."""

    start: float
    low: float
    high: float


_RANGES: dict[ParameterKey, _SearchRange] = {
    "inverse_df": _SearchRange(0.125, 1 / MAX_DF, 1 / MIN_DF),
    "skew": _SearchRange(0.0, -MAX_SKEW, MAX_SKEW),
    "persistence": _SearchRange(0.9, 0.0, MAX_GARCH_PERSISTENCE),  # GARCH's alpha + beta
    "alpha_share": _SearchRange(0.12, 0.0, 1.0),  # alpha's share of that sum
}
_SLOPE_RANGE = _SearchRange(0.0, -2.0, 2.0)


@dataclass(frozen=True)
class InnovationModel:
    """A model of residuals as deviation · (1 + x'slopes) · σ · z.

    z has variance 1, and may have t tails and skewness. σ is GARCH's volatility, or else 1. The
    *deviation* is a constant standard deviation. It is not a parameter of the optimiser, but is
    set so that the model has the variance of the residuals.

    A parameter that is neither free nor fixed is 0, which turns its feature off.
    """

    residuals: np.ndarray
    x: np.ndarray  # the standardised regressors that may enter the scale
    free: dict[ParameterKey, float] = field(default_factory=dict)  # the fitted parameters
    fixed: dict[ParameterKey, float] = field(default_factory=dict)  # those that the caller set

    def _parameter(self, key: ParameterKey) -> float:
        return self.free.get(key, self.fixed.get(key, 0.0))

    @property
    def df(self) -> float | None:
        """The degrees of freedom of z, or None if its tails are normal."""
        inverse_df = self._parameter("inverse_df")
        return 1 / inverse_df if inverse_df else None

    @property
    def skew(self) -> float:
        """The skewness parameter of z, which is 0 if z is symmetric."""
        return self._parameter("skew")

    @property
    def garch(self) -> tuple[float, float]:
        """GARCH's alpha and beta."""
        persistence = self._parameter("persistence")
        alpha = persistence * self._parameter("alpha_share")
        return alpha, persistence - alpha

    @property
    def slopes(self) -> np.ndarray:
        """The slopes of the scale, one for each column of x."""
        return np.array([self._parameter(j) for j in range(self.x.shape[1])])

    @property
    def scale(self) -> float:
        """The scale that a process's TOML file needs, with the regressors at their means.

        A process does not rescale its t distribution to variance 1, so the deviation is divided by
        that distribution's standard deviation.
        """
        deviation = np.sqrt(np.mean((self.residuals / self._relative_scale()) ** 2))
        return deviation / np.sqrt(standard_law(self.df, 0.0).variance)

    def _relative_scale(self) -> np.ndarray:
        """Return 1 + x'slopes, kept positive by the floor that a process has by default."""
        return np.maximum(1 + self.x @ self.slopes, DEFAULT_FLOOR)

    def conditional_sd(self) -> np.ndarray:
        """Return each period's standard deviation, which is deviation · (1 + x'slopes) · σ."""
        relative_scale = self._relative_scale()
        sd = relative_scale * np.sqrt(np.mean((self.residuals / relative_scale) ** 2))
        alpha, beta = self.garch
        if alpha:
            # σ² starts at 1. After that it is beta times its previous value, plus this term.
            new_terms = np.append(1.0, 1 - alpha - beta + alpha * (self.residuals / sd)[:-1] ** 2)
            sd = sd * np.sqrt(signal.lfilter([1.0], [1.0, -beta], new_terms))
        return sd

    def standardised_residuals(self) -> np.ndarray:
        """Return z."""
        return self.residuals / self.conditional_sd()

    def deviance(self) -> float:
        """Return −2 times the log-likelihood, up to a constant."""
        distribution = standard_law(self.df, self.skew)
        distribution_sd = np.sqrt(distribution.variance)
        sd = self.conditional_sd()
        z = self.residuals / sd
        # The factor `residuals.std()` only adds a constant, which cancels the residuals' units.
        log_jacobian = np.log(distribution_sd * self.residuals.std() / sd)
        return -2 * np.sum(distribution.log_density(z * distribution_sd) + log_jacobian)

    def bic(self) -> float:
        """Return the BIC, in which only the free parameters count."""
        return self.deviance() + len(self.free) * np.log(len(self.residuals))

    def refit_with(self, *keys: ParameterKey) -> "InnovationModel":
        """Return a new fit, in which these parameters are also free."""
        starts = {key: _RANGES.get(key, _SLOPE_RANGE).start for key in keys}
        return self._fit(self.free | starts)

    def refit_without(self, dropped: ParameterKey) -> "InnovationModel":
        """Return a new fit, without the free parameter `dropped`."""
        return self._fit({key: value for key, value in self.free.items() if key != dropped})

    def _fit(self, starts: dict[ParameterKey, float]) -> "InnovationModel":
        """Maximise the likelihood over exactly these parameters, from these starting values."""

        def model_at(point: np.ndarray) -> InnovationModel:
            return replace(self, free=dict(zip(starts, point.tolist(), strict=True)))

        if not starts:
            return replace(self, free={})
        ranges = [_RANGES.get(key, _SLOPE_RANGE) for key in starts]
        optimum = optimize.minimize(
            lambda point: model_at(point).deviance() / len(self.residuals),
            list(starts.values()),
            method="L-BFGS-B",
            bounds=[(low, high) for _, low, high in ranges],
        )
        return model_at(optimum.x)


def fit_innovations(residuals: np.ndarray, x: np.ndarray | None = None) -> InnovationModel:
    """Return the model that BIC chooses. The standardised columns of `x` may enter its scale."""
    normal = InnovationModel(residuals, np.empty((len(residuals), 0)) if x is None else x)
    return _add_features(_lowest_bic(normal, normal.refit_with("inverse_df")))


def fit_innovations_given_df(residuals: np.ndarray, df: float | None) -> InnovationModel:
    """Return the model that BIC chooses if the tails are given: t with `df`, or normal if None."""
    no_regressors = np.empty((len(residuals), 0))
    model = InnovationModel(residuals, no_regressors, fixed={"inverse_df": 1 / df} if df else {})
    return _add_features(model)


def _add_features(model: InnovationModel) -> InnovationModel:
    """Add slopes of the scale, then skewness, then GARCH, wherever that lowers BIC.

    The order affects which features are kept. The slopes are tried before GARCH, because only the
    slopes make a predictor's effect differ by quantile.
    """
    while (larger := _try_another_slope(model)) is not model:
        model = larger
    model = _lowest_bic(model, model.refit_with("skew"))
    model = _lowest_bic(model, model.refit_with("persistence", "alpha_share"))
    # Skewness or GARCH may have made the t tails or a slope unnecessary, so try dropping each.
    added_earlier = [key for key in model.free if key == "inverse_df" or isinstance(key, int)]
    for key in added_earlier:
        model = _lowest_bic(model, model.refit_without(key))
    return model


def _try_another_slope(model: InnovationModel) -> InnovationModel:
    """Return the model with one more slope in its scale, or the same model if none lowers BIC.

    Only the few columns of x that have the largest covariance with |z|, of either sign, are tried.
    """
    size = np.abs(model.standardised_residuals())
    ranked_columns = np.argsort(-np.abs((size - size.mean()) @ model.x)).tolist()
    candidates = [j for j in ranked_columns if j not in model.free][:SCALE_CANDIDATES]
    return _lowest_bic(model, *(model.refit_with(j) for j in candidates))


def _lowest_bic(*models: InnovationModel) -> InnovationModel:
    """Return the best model itself, not a copy: `_add_features` tests its identity to stop."""
    return min(models, key=InnovationModel.bic)
