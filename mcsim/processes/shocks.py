"""What blocks and the response share: their innovations."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mcsim.common.validation import InvalidKey, Numbers, Spec
from mcsim.processes.keys import per_series
from mcsim.processes.volatility import GARCH, AnyVolatility


class Law(Spec):
    distribution: Literal["normal", "t"] | None = None
    df: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _df_goes_with_t(self) -> Self:
        if (self.distribution == "t") != (self.df is not None):
            raise InvalidKey("df", 'give df together with distribution = "t", or neither')
        return self

    def mixing(self, rng: np.random.Generator, rows: int) -> np.ndarray | float:
        """What turns a normal vector into this law."""
        return np.sqrt(self.df / rng.chisquare(self.df, (rows, 1))) if self.df else 1.0


class InnovationKeys(Spec):
    """What has innovations: v(t) = ar·v(t−1) + e(t) + ma·e(t−1), where e = scale·σ·z."""

    scale: Numbers = 1.0
    ar: Numbers = 0.0
    ma: Numbers = 0.0
    skew: Numbers = 0.0
    volatility: AnyVolatility | None = None

    @property
    def is_shaped(self) -> bool:
        return self.volatility is not None or bool(np.any(self.skew))

    def shock_terms(self, size: int) -> np.ndarray:
        """The rows scale, ar and ma, with a column per series."""
        return np.array([per_series(getattr(self, k), size, k) for k in ("scale", "ar", "ma")])

    def check_shocks(self, size: int) -> None:
        if np.abs(self.shock_terms(size)[1]).max() >= 1:
            raise InvalidKey("ar", "must lie strictly between -1 and 1, for stationary innovations")
        if np.abs(per_series(self.skew, size, "skew")).max() >= 1:
            raise InvalidKey("skew", "must lie strictly between -1 and 1")
        if self.volatility:
            self.volatility.check(size)

    def check_law(self, df: float | None, key: str) -> None:
        is_garch = isinstance(self.volatility, GARCH)
        if df is not None and df <= 2 and (is_garch or np.any(self.skew)):
            raise InvalidKey(
                f"{key}.{'volatility' if is_garch else 'skew'}",
                f"needs innovations with a variance, and df is {df:g}. Choose a df above 2",
            )

    def shaped(
        self, draws: np.ndarray, df: float | None, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """z and σ, from symmetric draws of scale 1."""
        if np.any(self.skew):
            from mcsim.processes.laws import Skewed, symmetric_law

            draws = Skewed(symmetric_law(df), np.array(self.skew)).from_symmetric(draws)
        if self.volatility is None:
            return draws, np.ones(draws.shape)
        deviation = np.sqrt(df / (df - 2)) if df and df > 2 else 1.0
        return draws, self.volatility.path(draws / deviation, rng)
