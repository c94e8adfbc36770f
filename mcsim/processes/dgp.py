"""A whole process: blocks of predictors, the law of their innovations, and a response."""

from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, SerializeAsAny, model_validator

from mcsim.common.spec_files import keep_origins, locate, read_toml, resolve_use, suggestion
from mcsim.common.validation import (
    InvalidKey,
    NonNegativeInt,
    Numbers,
    OneOrMany,
    PositiveInt,
    Spec,
    validate,
)
from mcsim.processes.blocks import BLOCK_TYPES, MAX_PREDICTORS, Block
from mcsim.processes.keys import cholesky, correlation_matrix, of_its_type
from mcsim.processes.outcomes import outcomes
from mcsim.processes.recursion import arma
from mcsim.processes.response import Regime, Response
from mcsim.processes.sample import LocationScale, RegimeSample, Sample
from mcsim.processes.shocks import InnovationKeys, Law

MAX_SAMPLE_NUMBERS = 100_000_000


class Innovations(Law):
    """The joint law of the draws z behind a process's predictors and its error.

    z is normal, or multivariate t: a normal vector times √(df/χ²), with one χ² for each period.
    The t is not rescaled, so its variance is df/(df − 2).

    Parameters
    ----------
    distribution : {"normal", "t"}, optional
        Normal by default. A `Response` may give its error a law of its own.
    df : float, optional
        The degrees of freedom, above 0. Give them with "t", and only then.
    correlation : float or array_like of shape (m, m), default 0
        Of the m series of the blocks in `among`, in that order: one for all pairs, or a matrix.
        Within a block, its own `correlation` replaces it. Skewness and volatility weaken it.
    among : str or list of str, optional
        The names of the blocks that the correlation spans. By default all.

    Examples
    --------
    >>> import numpy as np
    >>> from mcsim.processes import DGP, VAR, Innovations, Response
    >>> process = DGP(
    ...     n=10_000,
    ...     blocks={"x": VAR(lags=[0], size=2)},
    ...     innovations=Innovations(distribution="t", df=12, correlation=0.5),
    ...     response=Response(beta=[0, 0]),
    ... )
    >>> np.cov(process(np.random.default_rng(0)).x.T).round(1)  # the variance is 12/10
    array([[1.2, 0.6],
           [0.6, 1.2]])
    """

    correlation: Numbers = 0.0
    among: Annotated[list[str], OneOrMany] | None = None


def _block(value: object) -> Any:
    return of_its_type(value, BLOCK_TYPES, "block")


class DGP(Spec):
    """A data-generating process for a predictive regression.

    y(t) = intercept + x(t−1)'β + u(t)

    `process(rng)` draws a `Sample` of n pairs of x(t−1) and y(t), and `mcsim.Experiment` takes the
    process as `dgp`. It cannot be changed once it is made. Each of its parts may be given as a dict
    of its keys, with "type" for a block or a volatility.

    Parameters
    ----------
    n : int
        The number of pairs.
    burn_in : int, default 200
        The periods before them, for stationary blocks, the innovations and the response.
    blocks : dict of VAR, LocalToUnity or Triangular, optional
        The predictors in order, by the name of each block. A response with lags needs none.
    innovations : Innovations, optional
        Their joint law. By default they are normal and uncorrelated.
    response : Response
        The equation of y.

    Attributes
    ----------
    names : list of p str
        The blocks' series, and then the response's own lags "y[-1]", "y[-2]", ….
    beta : ndarray of shape (p,)
        The slopes on those, after the last break.

    Raises
    ------
    pydantic.ValidationError
        A `ValueError`, if a key is invalid, here or in a part. p may be at most 5,000, and
        (n + burn_in)·p at most 100 million.

    Examples
    --------
    >>> import numpy as np
    >>> from mcsim.processes import DGP, VAR, LocalToUnity, Response
    >>> process = DGP(
    ...     n=5000,
    ...     blocks={"calm": VAR(lags=[0.5], size=2), "slow": LocalToUnity(c=-5)},
    ...     response=Response(beta=[0.5, 0.2, 0.1]),
    ... )
    >>> process.names
    ['calm_1', 'calm_2', 'slow_1']
    >>> sample = process(np.random.default_rng(0))
    >>> np.linalg.lstsq(sample.x, sample.y)[0].round(1)
    array([0.5, 0.2, 0.1])
    """

    n: PositiveInt
    burn_in: NonNegativeInt = 200
    blocks: dict[str, Annotated[SerializeAsAny[Block], BeforeValidator(_block)]] = {}
    innovations: Innovations = Innovations()
    response: Response

    @classmethod
    def load(cls, name: str | Path) -> "DGP":
        """Read a bundled process, or one from a TOML file.

        Parameters
        ----------
        name : str or Path
            A bundled name such as "scenario-1", or the file.

        Returns
        -------
        DGP

        Raises
        ------
        mcsim.InputError
            If there is no such process, or a key is invalid.

        Examples
        --------
        >>> from mcsim.processes import DGP
        >>> process = DGP.load("scenario-1")
        >>> process.n, list(process.blocks), process.beta.shape
        (1000, ['stationary', 'cointegrated', 'unit_root'], (12,))
        """
        path = locate(name, "dgps")
        return validate(cls, resolve_used_blocks(read_toml(path)), str(path))

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        p = self._width + self.response.lag_count
        if not 1 <= p <= MAX_PREDICTORS:
            raise InvalidKey(
                "blocks", f"give between 1 and {MAX_PREDICTORS:,} predictors, not {p:,}"
            )
        if (self.n + self.burn_in) * p > MAX_SAMPLE_NUMBERS:
            raise InvalidKey("n", f"n·p exceeds the limit of {MAX_SAMPLE_NUMBERS:,}. Lower n or p")
        for name, block in self.blocks.items():
            block.check_law(self.innovations.df, f"blocks.{name}")
        self.response.check_law(self.error_df, "response")
        _ = self.beta, self._factor
        return self

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where each block stands among the predictors."""
        ends = np.cumsum([0, *(block.width for block in self.blocks.values())]).tolist()
        return dict(zip(self.blocks, map(slice, ends, ends[1:]), strict=True))

    @property
    def _width(self) -> int:
        return sum(block.width for block in self.blocks.values())

    @cached_property
    def names(self) -> list[str]:
        """The blocks' series, and then the response's own lags."""
        names = [
            series
            for name, block in self.blocks.items()
            for series in block.names or [f"{name}_{j + 1}" for j in range(block.width)]
        ]
        return names + [f"y[-{lag + 1}]" for lag in range(self.response.lag_count)]

    @cached_property
    def _regimes(self) -> list[Regime]:
        return self.response.regimes(self.n, self._on_blocks)

    @property
    def beta(self) -> np.ndarray:
        """The slopes of the location, after the last break."""
        return self._regimes[-1].slopes

    def _on_blocks(self, given: Any, key: str) -> np.ndarray:
        p = self._width
        if not isinstance(given, dict):
            if np.shape(given) != (p,):
                raise InvalidKey(
                    key, f"has shape {np.shape(given)}. Give a list of {p}, one per predictor"
                )
            return np.array(given)
        slopes = np.zeros(p)
        for name, leading in given.items():
            own = slopes[self._columns_of(name, f"{key}.{name}")]
            if np.ndim(leading) > 1 or np.size(leading) > len(own):
                raise InvalidKey(f"{key}.{name}", f"give a list of at most {len(own)} slopes")
            own[: np.size(leading)] = leading
        return slopes

    def _columns_of(self, name: str, key: str) -> slice:
        if name not in self.blocks:
            raise InvalidKey(key, f"there is no block {name!r}. {suggestion(name, self.blocks)}")
        return self.columns[name]

    @cached_property
    def _factor(self) -> np.ndarray:
        """The Cholesky factor of the correlations of the predictors' innovations and the error."""
        every, key = np.arange(self._width), "innovations.correlation"
        among = dict.fromkeys(self.innovations.among or self.blocks)
        shared = [j for name in among for j in every[self._columns_of(name, "innovations.among")]]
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
        """Unless the response is plain, `outcomes` applies its terms."""
        terms = [block.shock_terms(block.width) for block in self.blocks.values()]
        own = self.response if self.response.is_plain else InnovationKeys()
        return np.hstack([*terms, own.shock_terms(1)])

    @cached_property
    def _shaped_blocks(self) -> list[tuple[Block, slice]]:
        return [(block, self.columns[k]) for k, block in self.blocks.items() if block.is_shaped]

    @property
    def error_df(self) -> float | None:
        """None if the error's innovations are normal."""
        return self.response.df if self.response.distribution else self.innovations.df

    def __call__(self, rng: np.random.Generator) -> Sample:
        """Draw one sample.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of all its random numbers.

        Returns
        -------
        Sample
            With `x` of shape (n, p), `y` of shape (n,), `beta`, `names` and `law`. Row t of `x` is
            known before `y[t]`, so it needs no further lag.

        Examples
        --------
        >>> import numpy as np
        >>> from mcsim.processes import DGP
        >>> sample = DGP.load("scenario-1")(np.random.default_rng(0))
        >>> sample.x.shape, sample.y.shape
        ((1000, 12), (1000,))
        """
        shocks, (scale, ar, ma) = self._draw_shocks(rng), self._shock_terms
        news = shocks[-self.n :, -1]  # all of y(t) that the past leaves open
        shocks = arma(shocks, ar, ma)
        series = [b.generate(shocks[:, self.columns[k]], self.n) for k, b in self.blocks.items()]
        if not self.response.is_plain:
            return self._respond(series, shocks[1:, -1:], rng)
        x = np.hstack([each[-self.n - 1 : -1] for each in series])
        line, errors = self.response.intercept + x @ self.beta, shocks[-self.n :, -1]
        law = LocationScale(line + (errors - news), scale[-1], self.error_df)
        return Sample(x, line + errors, self.beta, self.names, law)

    def _draw_shocks(self, rng: np.random.Generator) -> np.ndarray:
        rows, scale = self.burn_in + self.n + 1, self._shock_terms[0]
        shocks = rng.standard_normal((rows, len(scale))) @ (self._factor.T * scale)
        if self.innovations.df or self.response.df:
            mixing, own = self.innovations.mixing(rng, rows), self.response
            shocks[:, :-1] *= mixing
            shocks[:, -1:] *= own.mixing(rng, rows) if own.distribution else mixing
        for block, own_columns in self._shaped_blocks:
            draws = shocks[:, own_columns] / scale[own_columns]
            z, sigma = block.shaped(draws, self.innovations.df, rng)
            shocks[:, own_columns] = scale[own_columns] * sigma * z
        return shocks

    def _respond(
        self, series: list[np.ndarray], draws: np.ndarray, rng: np.random.Generator
    ) -> Sample:
        """During the burn-in, a block that has none stays at its first values."""
        response, regimes, kept = self.response, self._regimes, slice(self.burn_in, None)
        x = np.empty((len(draws), self._width))
        for own, each in zip(self.columns.values(), series, strict=True):
            x[:, own] = each[0]
            x[1 - len(each) :, own] = each[:-1]
        z, sigma = (each[:, 0] for each in response.shaped(draws, self.error_df, rng))
        breaks = [regime.first_row for regime in regimes[1:]]
        in_force = np.searchsorted(breaks, np.arange(-self.burn_in, self.n), "right")
        _, ar, ma = response.shock_terms(1)[:, 0].tolist()
        found = outcomes(x, sigma * z, regimes, in_force, ar, ma)
        skew = np.array(response.skew).item()
        law = LocationScale(found.location[kept], (found.scale * sigma)[kept], self.error_df, skew)
        x = np.hstack([x, found.own_lags])[kept]
        return RegimeSample(x, found.y[kept], self.names, law, regimes)


def resolve_used_blocks(table: dict[str, Any]) -> dict[str, Any]:
    """Resolve `use` in a process and in each of its blocks."""
    table = resolve_use(table, "dgps")
    blocks = table.get("blocks")
    if isinstance(blocks, dict):
        used = {k: resolve_use(b, "dgps") if isinstance(b, dict) else b for k, b in blocks.items()}
        table["blocks"] = keep_origins(blocks, used.items())
    return table
