"""A whole process: y(t) = intercept + x(t−1)'β + u(t)."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, SerializeAsAny, TypeAdapter, model_validator

from ..specs.files import locate, read_toml, rebuilt, suggestion, with_used
from ..specs.model import Count, Invalid, Listed, Numbers, Spec, Whole, validate
from .blocks import BLOCK_TYPES, MAX_PREDICTORS, Block, Shocked, cholesky, correlation_matrix
from .recursion import arma
from .sample import LocationScale, Sample

MAX_SAMPLE_NUMBERS = 100_000_000


class Law(Spec):
    distribution: Literal["normal", "t"] | None = None
    df: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _df_goes_with_t(self) -> Self:
        if (self.distribution == "t") != (self.df is not None):
            raise Invalid("df", 'give df together with distribution = "t", or neither')
        return self

    def mixing(self, rng: np.random.Generator, rows: int) -> np.ndarray | float:
        """What turns a normal vector into this law."""
        return np.sqrt(self.df / rng.chisquare(self.df, (rows, 1))) if self.df else 1.0


class Innovations(Law):
    """The law of all innovations, and their correlation across the blocks in `among`."""

    correlation: Numbers = 0.0
    among: Annotated[list[str], Listed] | None = None


def _slopes(value: Any) -> Any:
    numbers = TypeAdapter(dict[str, Numbers] if isinstance(value, dict) else Numbers)
    return numbers.validate_python(value)


class Response(Shocked, Law):
    """`beta` is a list for all predictors, or each block's leading slopes by its name."""

    beta: Annotated[Any, BeforeValidator(_slopes)]
    intercept: float = 0.0

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        self.shock_terms(1)
        return self


def _block(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    kind = str(value.get("type", ""))
    if kind not in BLOCK_TYPES:
        raise Invalid("type", f"{kind!r} is no type of block. {suggestion(kind, BLOCK_TYPES)}")
    return BLOCK_TYPES[kind].model_validate(value)


class DGP(Spec):
    """Call it with a `numpy.random.Generator` for a `Sample` of n pairs."""

    n: Count
    burn_in: Whole = 200
    blocks: dict[str, Annotated[SerializeAsAny[Block], BeforeValidator(_block)]]
    innovations: Innovations = Innovations()
    response: Response

    @classmethod
    def load(cls, name: str | Path) -> "DGP":
        """A bundled process by name, or a TOML file."""
        path = locate(name, "dgps")
        return validate(cls, with_used_blocks(read_toml(path)), str(path))

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        p = sum(block.width for block in self.blocks.values())
        if not 1 <= p <= MAX_PREDICTORS:
            raise Invalid("blocks", f"give between 1 and {MAX_PREDICTORS:,} predictors, not {p:,}")
        if (self.n + self.burn_in) * p > MAX_SAMPLE_NUMBERS:
            raise Invalid("n", f"n·p exceeds the limit of {MAX_SAMPLE_NUMBERS:,}. Lower n or p")
        _ = self.beta, self._factor
        return self

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each block stands among the predictors."""
        ends = np.cumsum([0, *(block.width for block in self.blocks.values())]).tolist()
        return dict(zip(self.blocks, map(slice, ends, ends[1:]), strict=True))

    @cached_property
    def names(self) -> list[str]:
        return [
            series
            for name, block in self.blocks.items()
            for series in block.names or [f"{name}_{j + 1}" for j in range(block.width)]
        ]

    @cached_property
    def beta(self) -> np.ndarray:
        given, p = self.response.beta, len(self.names)
        if not isinstance(given, dict):
            if np.shape(given) != (p,):
                problem = f"has shape {np.shape(given)}. Give a list of {p}, one per predictor"
                raise Invalid("response.beta", problem)
            return np.array(given)
        beta = np.zeros(p)
        for name, leading in given.items():
            own = beta[self._columns_of(name, f"response.beta.{name}")]
            if np.ndim(leading) > 1 or np.size(leading) > len(own):
                raise Invalid(f"response.beta.{name}", f"give a list of at most {len(own)} slopes")
            own[: np.size(leading)] = leading
        return beta

    def _columns_of(self, name: str, key: str) -> slice:
        if name not in self.blocks:
            raise Invalid(key, f"there is no block {name!r}. {suggestion(name, self.blocks)}")
        return self.columns[name]

    @cached_property
    def _factor(self) -> np.ndarray:
        """The Cholesky factor of the correlations of the predictors' innovations and the error."""
        every, key = np.arange(len(self.names)), "innovations.correlation"
        among = dict.fromkeys(self.innovations.among or self.blocks)
        shared = np.concatenate([every[self._columns_of(b, "innovations.among")] for b in among])
        matrix = np.eye(len(every) + 1)
        across = correlation_matrix(self.innovations.correlation, len(shared), key)
        matrix[np.ix_(shared, shared)] = across
        for name, block in self.blocks.items():
            own = self.columns[name]
            if block.correlation is not None:
                matrix[own, own] = correlation_matrix(block.correlation, block.width, key)
            if np.any(block.error_correlation):
                matrix[own, -1] = matrix[-1, own] = block.error_correlation
                key = f"blocks.{name}.error_correlation"
        return cholesky(matrix, key)

    @cached_property
    def _shock_terms(self) -> np.ndarray:
        terms = [block.shock_terms(block.width) for block in self.blocks.values()]
        return np.hstack([*terms, self.response.shock_terms(1)])

    @property
    def error_df(self) -> float | None:
        """None if the error's innovations are normal."""
        return self.response.df if self.response.distribution else self.innovations.df

    def __call__(self, rng: np.random.Generator) -> Sample:
        rows, (scale, ar, ma) = self.burn_in + self.n + 1, self._shock_terms
        shocks = rng.standard_normal((rows, len(scale))) @ (self._factor.T * scale)
        if self.innovations.df or self.response.df:
            mixing, own = self.innovations.mixing(rng, rows), self.response
            shocks[:, :-1] *= mixing
            shocks[:, -1:] *= own.mixing(rng, rows) if own.distribution else mixing
        news = shocks[-self.n :, -1]  # all of y(t) that the past leaves open
        shocks = arma(shocks, ar, ma)
        series = [b.generate(shocks[:, self.columns[k]], self.n) for k, b in self.blocks.items()]
        x = np.hstack(series)[:-1]
        line, errors = self.response.intercept + x @ self.beta, shocks[-self.n :, -1]
        law = LocationScale(line + (errors - news), scale[-1], self.error_df)
        return Sample(x, line + errors, self.beta, self.names, law)


def with_used_blocks(table: dict[str, Any]) -> dict[str, Any]:
    """Resolve `use` in a process and in each of its blocks."""
    table = with_used(table, "dgps")
    blocks = table.get("blocks")
    if isinstance(blocks, dict):
        used = {k: with_used(b, "dgps") if isinstance(b, dict) else b for k, b in blocks.items()}
        table["blocks"] = rebuilt(blocks, used.items())
    return table
