"""Volatility: a factor σ(t) on an innovation, with E σ² = 1, so that `scale` keeps its meaning."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, SerializeAsAny

from mcsim.common.validation import InvalidKey, Numbers, Spec
from mcsim.processes.keys import of_its_type, per_series
from mcsim.processes.recursion import accumulate, accumulate_varying


class Volatility(Spec):
    def check(self, size: int) -> None:
        """Raise `InvalidKey` unless the keys fit together, for this many series."""
        raise NotImplementedError

    def path(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """σ for each of `draws`, which have variance 1. It depends on earlier rows only."""
        raise NotImplementedError


class GARCH(Volatility):
    """GARCH(1, 1) volatility, for the `volatility` of a block of k series or of a `Response`.

    σ²(t) = 1 − alpha − beta + alpha·(σ·z)²(t−1)/Var z + beta·σ²(t−1)

    σ² starts at 1 and has the mean 1, so the innovations keep their variance. If z is t, its df
    must be above 2. The block or response checks the ranges below.

    Parameters
    ----------
    alpha, beta : float or array_like of shape (k,)
        Each at least 0, with a sum below 1.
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

    type: Literal["garch"] = "garch"
    alpha: Numbers
    beta: Numbers

    def check(self, size: int) -> None:
        alpha = per_series(self.alpha, size, "volatility.alpha")
        beta = per_series(self.beta, size, "volatility.beta")
        if min(alpha.min(), beta.min()) < 0 or (alpha + beta).max() >= 1:
            problem = (
                "alpha and beta must be at least 0, and their sum below 1. Lower or raise them"
            )
            raise InvalidKey("volatility", problem)

    def path(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        alpha, beta = np.array(self.alpha), np.array(self.beta)
        constants = np.full(draws.shape, 1 - alpha - beta)
        constants[0] = 1.0
        return np.sqrt(accumulate_varying(constants, alpha * draws[:-1] ** 2 + beta))


class StochasticVolatility(Volatility):
    """Log-normal volatility, for the `volatility` of a block of k series or of a `Response`.

    log σ²(t) = h(t) − Var h / 2, where h(t) = persistence·h(t−1) + sd·η(t)

    η is standard normal and independent of all else, and h starts from its stationary law. σ² has
    the mean 1, so the innovations keep their variance. The block or response checks the ranges.

    Parameters
    ----------
    persistence : float or array_like of shape (k,)
        Strictly between −1 and 1.
    sd : float or array_like of shape (k,)
        At least 0.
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
    persistence: Numbers
    sd: Numbers

    def check(self, size: int) -> None:
        if np.abs(per_series(self.persistence, size, "volatility.persistence")).max() >= 1:
            raise InvalidKey("volatility.persistence", "must lie strictly between -1 and 1")
        if per_series(self.sd, size, "volatility.sd").min() < 0:
            raise InvalidKey("volatility.sd", "must be at least 0")

    def path(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        persistence, sd = np.full(draws.shape[1], self.persistence), np.array(self.sd)
        shocks = sd * rng.standard_normal(draws.shape)
        shocks[0] /= np.sqrt(1 - persistence**2)
        return np.exp(accumulate(shocks, persistence) / 2 - sd**2 / (1 - persistence**2) / 4)


def _volatility(value: object) -> Any:
    return of_its_type(value, {"garch": GARCH, "stochastic": StochasticVolatility}, "volatility")


AnyVolatility = Annotated[SerializeAsAny[Volatility], BeforeValidator(_volatility)]
