"""Models of volatility: the base class `Volatility`, GARCH and stochastic volatility.

Volatility is a factor σ(t) on the shocks of the response, or of a *block* (a group of predictors).
A shock is scale·σ(t)·z(t), where z is a random draw. The mean of σ² is 1, so that adding volatility
does not change what `scale` means. A *key* is a setting that the user gives by name.

Do not move or rename these classes or their attributes: users' pickles would no longer load.
"""

from abc import abstractmethod
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import SerializeAsAny

from mcsim.common.validation import InvalidKey
from mcsim.processes.keys import PerSeries, per_series
from mcsim.processes.recursion import accumulate, accumulate_varying
from mcsim.processes.registry import VOLATILITY_TYPES, RegisteredSpec, class_by_type


class Volatility(RegisteredSpec):
    """The abstract base class of a model of volatility, for k series.

    To add a model, subclass `Volatility` in a new module, and add one line for the subclass to
    `registry.VOLATILITY_TYPES`. The subclass must provide:

    - the field `type: Literal["name"] = "name"`, with the name that it has in the registry
    - a pydantic field for each key of its own, usually of the type `keys.PerSeries`
    - `check(size)`, which refuses bad values of those keys
    - `path(draws, rng)`, which returns σ

    If the model relies on the draws' variance, set `needs_variance` to True. A process then refuses
    to combine the model with a t distribution that has no variance.
    """

    needs_variance: ClassVar[bool] = False

    @abstractmethod
    def check(self, size: int) -> None:
        """Raise `InvalidKey` unless the keys are valid for `size` series.

        The error is located from the enclosing block or response, so name a key "volatility.KEY".
        """

    @abstractmethod
    def path(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return σ for each of `draws`. Both arrays have the shape (periods, k).

        The draws are z, scaled to the variance 1 if they have a variance. σ(t) may depend on the
        draws before period t, and on new random numbers from `rng`. σ² must have the mean 1.
        Nothing checks these two conditions.
        """


# The type of a field that takes any volatility, or a table with its keys. `SerializeAsAny` makes a
# dump include the keys of the subclass.
AnyVolatility = Annotated[SerializeAsAny[Volatility], class_by_type(VOLATILITY_TYPES, "volatility")]


class GARCH(Volatility):
    """GARCH(1, 1) volatility, for the `volatility` of a block of k series or of a `Response`.

    σ²(t) = 1 − alpha − beta + alpha·(σ·z)²(t−1)/Var z + beta·σ²(t−1)

    σ² starts at 1 and has the mean 1, so the innovations keep their variance. If z is t, its df
    must be above 2. The block or response checks the ranges below.

    Parameters
    ----------
    alpha, beta : float or array_like of shape (k,)
        The coefficients in the formula. Each is at least 0, and their sum is below 1.
    type : "garch", optional
        Names this class in a dict or a TOML file.

    Examples
    --------
    The variance stays 1, and the squares have the autocorrelation 0.14:

    >>> import numpy as np
    >>> from mcsim.processes import DGP, GARCH, VAR, Response
    >>> response = Response(beta=[0], volatility=GARCH(alpha=0.1, beta=0.8))
    >>> process = DGP(n=100_000, blocks={"x": VAR(lags=[0.5])}, response=response)
    >>> y = process(np.random.default_rng(0)).y
    >>> print(y.var().round(1), np.corrcoef(y[1:] ** 2, y[:-1] ** 2)[0, 1].round(2))
    1.0 0.14
    """

    needs_variance: ClassVar[bool] = True

    type: Literal["garch"] = "garch"
    alpha: PerSeries
    beta: PerSeries

    def check(self, size: int) -> None:
        """Raise `InvalidKey` unless alpha and beta are at least 0, with a sum below 1."""
        alpha = per_series(self.alpha, size, "volatility.alpha")
        beta = per_series(self.beta, size, "volatility.beta")
        if min(alpha.min(), beta.min()) < 0 or (alpha + beta).max() >= 1:
            raise InvalidKey(
                "volatility",
                "alpha and beta must be at least 0, and their sum below 1. Lower or raise them",
            )

    def path(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return σ, which the earlier draws determine. `rng` is not used."""
        alpha = np.array(self.alpha)
        beta = np.array(self.beta)
        # Given the draws, the recursion is linear: σ²(t) = constant + factor(t−1)·σ²(t−1).
        constants = np.full(draws.shape, 1 - alpha - beta)
        constants[0] = 1.0  # σ² starts at its mean
        factors = alpha * draws[:-1] ** 2 + beta
        return np.sqrt(accumulate_varying(constants, factors))


class StochasticVolatility(Volatility):
    """Log-normal volatility, for the `volatility` of a block of k series or of a `Response`.

    log σ²(t) = h(t) − Var h / 2, where h(t) = persistence·h(t−1) + sd·η(t)

    η is standard normal and independent of all else, and h starts from its stationary distribution.
    σ² has the mean 1, so the innovations keep their variance. The block or response checks the
    ranges below.

    Parameters
    ----------
    persistence : float or array_like of shape (k,)
        The autocorrelation of h, strictly between −1 and 1.
    sd : float or array_like of shape (k,)
        The standard deviation of the shocks to h, at least 0.
    type : "stochastic", optional
        Names this class in a dict or a TOML file.

    Examples
    --------
    The variance stays 1, and the kurtosis is 3·exp(Var h) = 3.7:

    >>> import numpy as np
    >>> from mcsim.processes import DGP, VAR, Response, StochasticVolatility
    >>> response = Response(beta=[0], volatility=StochasticVolatility(persistence=0.9, sd=0.2))
    >>> process = DGP(n=100_000, blocks={"x": VAR(lags=[0.5])}, response=response)
    >>> y = process(np.random.default_rng(0)).y
    >>> print(y.var().round(1), (np.mean(y**4) / y.var() ** 2).round(1))
    1.0 3.7
    """

    type: Literal["stochastic"] = "stochastic"
    persistence: PerSeries
    sd: PerSeries

    def check(self, size: int) -> None:
        """Raise `InvalidKey` unless |persistence| is below 1, and sd is at least 0."""
        if np.abs(per_series(self.persistence, size, "volatility.persistence")).max() >= 1:
            raise InvalidKey("volatility.persistence", "must lie strictly between -1 and 1")
        if per_series(self.sd, size, "volatility.sd").min() < 0:
            raise InvalidKey("volatility.sd", "must be at least 0")

    def path(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw σ from `rng`. Only the shape of `draws` is used."""
        persistence = np.full(draws.shape[1], self.persistence)
        sd = np.array(self.sd)
        shocks = sd * rng.standard_normal(draws.shape)
        shocks[0] /= np.sqrt(1 - persistence**2)  # gives h(0) the stationary variance
        h = accumulate(shocks, persistence)
        variance_of_h = sd**2 / (1 - persistence**2)
        return np.exp(h / 2 - variance_of_h / 4)  # the square root of σ² = exp(h − Var h / 2)
