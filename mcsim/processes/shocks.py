"""The keys (the user's settings) that describe a data-generating process's random innovations.

The response and each *block* (a group of predictors that follow one model) inherit these keys. A
series' innovation is built in three steps:

- z(t) is a *draw* from a normal or t distribution of scale 1, skewed if `skew` is not 0.
- e(t) = scale·σ(t)·z(t) is the *shock*, where σ is the volatility, or else 1.
- v(t) = ar·v(t−1) + e(t) + ma·e(t−1) is the *innovation*.
"""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mcsim.common.validation import InvalidKey, Spec
from mcsim.processes.keys import PerSeries, per_series
from mcsim.processes.volatility import AnyVolatility


class DistributionKeys(Spec):
    """The keys that choose between a normal and a t distribution for the draws z."""

    distribution: Literal["normal", "t"] | None = None
    df: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _check_df_matches_distribution(self) -> Self:
        if (self.distribution == "t") != (self.df is not None):
            raise InvalidKey("df", 'give df together with distribution = "t", or neither')
        return self

    def draw_t_multipliers(self, rng: np.random.Generator, periods: int) -> np.ndarray | float:
        """Draw the factors √(df/χ²) that turn normal draws into t, with the shape (periods, 1).

        For a normal distribution, the factor is the number 1, and nothing is drawn.
        """
        return np.sqrt(self.df / rng.chisquare(self.df, (periods, 1))) if self.df else 1.0


class InnovationKeys(Spec):
    """The keys that turn the draws z into innovations. `Block` and `Response` inherit them."""

    scale: PerSeries = 1.0
    ar: PerSeries = 0.0
    ma: PerSeries = 0.0
    skew: PerSeries = 0.0
    volatility: AnyVolatility | None = None

    @property
    def is_shaped(self) -> bool:
        """Whether the innovations have skewness or volatility."""
        return self.volatility is not None or bool(np.any(self.skew))

    def scale_ar_ma(self, size: int) -> np.ndarray:
        """Return `scale`, `ar` and `ma` as the rows of an array, with a column for each series."""
        scale = per_series(self.scale, size, "scale")
        ar = per_series(self.ar, size, "ar")
        ma = per_series(self.ma, size, "ma")
        return np.array([scale, ar, ma])

    def check_innovation_keys(self, size: int) -> None:
        """Raise `InvalidKey` if a key does not fit `size` series, or is out of range.

        The range of `scale` is left to the subclass, since a response may have a negative one.
        """
        _, ar, _ = self.scale_ar_ma(size)
        if np.abs(ar).max() >= 1:
            raise InvalidKey("ar", "must lie strictly between -1 and 1, for stationary innovations")
        if np.abs(per_series(self.skew, size, "skew")).max() >= 1:
            raise InvalidKey("skew", "must lie strictly between -1 and 1")
        if self.volatility:
            self.volatility.check(size)

    def check_degrees_of_freedom(self, df: float | None, table_key: str) -> None:
        """Raise `InvalidKey` if the volatility or skewness needs a variance that t(df) lacks.

        `df` is None for normal draws. `table_key` prefixes the key in the error, as in "response".
        """
        if df is None or df > 2:
            return
        problem = f"needs innovations with a variance, and df is {df:g}. Choose a df above 2"
        if self.volatility is not None and self.volatility.needs_variance:
            raise InvalidKey(f"{table_key}.volatility", problem)
        if np.any(self.skew):
            raise InvalidKey(f"{table_key}.skew", problem)

    def apply_skew_and_volatility(
        self, draws: np.ndarray, df: float | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the skewed draws z and their volatility σ, each with the shape of `draws`.

        `draws` have the scale 1. They are t with `df` degrees of freedom, or normal for None.
        """
        if np.any(self.skew):
            # The import is here because it loads scipy, which is slow.
            from mcsim.processes.laws import Skewed, symmetric_distribution

            draws = Skewed(symmetric_distribution(df), np.array(self.skew)).from_symmetric(draws)
        if self.volatility is None:
            return draws, np.ones(draws.shape)
        # `Volatility.path` takes draws of variance 1. A t has a variance only if df is above 2.
        deviation = np.sqrt(df / (df - 2)) if df and df > 2 else 1.0
        return draws, self.volatility.path(draws / deviation, rng)
