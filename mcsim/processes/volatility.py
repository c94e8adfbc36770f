"""Volatility: a factor σ(t) on an innovation, with E σ² = 1, so that `scale` keeps its meaning."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, SerializeAsAny

from ..specs.model import Invalid, Numbers, Spec
from .keys import of_its_type, per_series
from .recursion import accumulate, accumulate_varying


class Volatility(Spec):
    def check(self, size: int) -> None:
        """Raise `Invalid` unless the keys fit together, for this many series."""
        raise NotImplementedError

    def path(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """σ for each of `draws`, which have variance 1. It depends on earlier rows only."""
        raise NotImplementedError


class GARCH(Volatility):
    """σ²(t) = 1 − alpha − beta + alpha·(σ·z)²(t−1) + beta·σ²(t−1), where z has variance 1."""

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
            raise Invalid("volatility", problem)

    def path(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        alpha, beta = np.array(self.alpha), np.array(self.beta)
        constants = np.full(draws.shape, 1 - alpha - beta)
        constants[0] = 1.0
        return np.sqrt(accumulate_varying(constants, alpha * draws[:-1] ** 2 + beta))


class StochasticVolatility(Volatility):
    """log σ² is an AR(1) with this persistence, whose own normal innovations have this sd."""

    type: Literal["stochastic"] = "stochastic"
    persistence: Numbers
    sd: Numbers

    def check(self, size: int) -> None:
        if np.abs(per_series(self.persistence, size, "volatility.persistence")).max() >= 1:
            raise Invalid("volatility.persistence", "must lie strictly between -1 and 1")
        if per_series(self.sd, size, "volatility.sd").min() < 0:
            raise Invalid("volatility.sd", "must be at least 0")

    def path(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        persistence, sd = np.full(draws.shape[1], self.persistence), np.array(self.sd)
        shocks = sd * rng.standard_normal(draws.shape)
        shocks[0] /= np.sqrt(1 - persistence**2)
        return np.exp(accumulate(shocks, persistence) / 2 - sd**2 / (1 - persistence**2) / 4)


def _volatility(value: Any) -> Any:
    return of_its_type(value, {"garch": GARCH, "stochastic": StochasticVolatility}, "volatility")


AnyVolatility = Annotated[SerializeAsAny[Volatility], BeforeValidator(_volatility)]
