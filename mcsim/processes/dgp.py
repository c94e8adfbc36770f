"""`DGP`, the whole data-generating process: blocks of predictors, innovations and a response.

A *block* is a group of predictors that follow one model, and a *key* is a setting that the user
gives by name. Drawing a sample has three steps:

1. Draw the shocks e(t) of all predictors and of the error together, so that they can be
   correlated, and apply each series' ARMA terms to get its innovations v(t).
2. Let each block turn its innovations into series.
3. Compute y from the series of the period before. A response is *plain* if it has no lags, breaks,
   skewness, volatility or varying scale, and y is then one matrix product. Any other response
   is computed by `response_values.py`.

A study draws many samples from one process, so whatever the draws share is a cached property.
Do not change the names or forms of those properties: existing pickles of a process hold them.
"""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import SerializeAsAny, model_validator

from mcsim.common.spec_files import keep_origins, locate, read_toml, resolve_use, suggestion
from mcsim.common.types import Keys
from mcsim.common.validation import (
    InvalidKey,
    NonNegativeInt,
    OneOrMany,
    PositiveInt,
    Spec,
    validate,
)
from mcsim.processes.blocks import MAX_PREDICTORS, Block
from mcsim.processes.keys import Correlation, Slopes, cholesky, correlation_matrix
from mcsim.processes.recursion import arma
from mcsim.processes.registry import BLOCK_TYPES, class_by_type
from mcsim.processes.response import Regime, Response
from mcsim.processes.response_values import compute_response
from mcsim.processes.sample import LocationScale, RegimeSample, Sample
from mcsim.processes.shocks import DistributionKeys, InnovationKeys

# The most values of predictors that one draw may hold, with its burn-in. This limits memory use.
MAX_SAMPLE_NUMBERS = 100_000_000

# The type of a field that takes any block, or a table with its keys. `SerializeAsAny` makes a dump
# include the keys of the subclass.
AnyBlock = Annotated[SerializeAsAny[Block], class_by_type(BLOCK_TYPES, "block")]


class Innovations(DistributionKeys):
    """The joint distribution of the draws z behind a process's predictors and its error.

    z is normal, or multivariate t: a normal vector times √(df/χ²), with one χ² for each period.
    The t is not rescaled, so its variance is df/(df − 2).

    Parameters
    ----------
    distribution : {"normal", "t"}, optional
        The default is normal. A `Response` may give its error a distribution of its own.
    df : float, optional
        The degrees of freedom, above 0. Give them with "t", and only then.
    correlation : float or array_like of shape (m, m), default 0
        The correlation of z among the m series of the blocks in `among`, in that order: one number
        for all pairs, or a matrix. A block's own `correlation` takes precedence within that block.
        Skewness and volatility make the innovations' correlation weaker than this value.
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

    correlation: Correlation = 0.0
    among: Annotated[list[str], OneOrMany] | None = None


class DGP(Spec):
    """A data-generating process for a predictive regression.

    y(t) = intercept + x(t−1)'β + u(t)

    `process(rng)` draws a `Sample` of n pairs of x(t−1) and y(t), and `mcsim.Experiment` takes the
    process as `dgp`. A process is immutable. Each of its parts may be given as a dict
    of its keys, with "type" for a block or a volatility.

    Parameters
    ----------
    n : int
        The number of pairs.
    burn_in : int, default 200
        The number of periods that are simulated before the first pair, and then dropped. It
        applies to stationary blocks, the innovations and the response.
    blocks : dict of blocks, optional
        The predictors, in order. Each key names a block, such as a `VAR`, `LocalToUnity` or
        `Triangular`. A process whose response has lags needs no blocks.
    innovations : Innovations, optional
        The innovations' joint distribution. By default they are normal and uncorrelated.
    response : Response
        The equation of y.

    Attributes
    ----------
    names : list of p str
        The predictors: the blocks' series, and then the response's own lags "y[-1]", "y[-2]", ….
    beta : ndarray of shape (p,)
        The slopes on the predictors, after the last break.

    Raises
    ------
    pydantic.ValidationError
        If a key of the process or of one of its parts is invalid. This error is a `ValueError`.
        p may be at most 5,000, and (n + burn_in)·p at most 100 million.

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
    blocks: dict[str, AnyBlock] = {}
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
    def _check_parts_together(self) -> Self:
        p = self._series_count + self.response.lag_count
        if not 1 <= p <= MAX_PREDICTORS:
            raise InvalidKey(
                "blocks", f"give between 1 and {MAX_PREDICTORS:,} predictors, not {p:,}"
            )
        if (self.n + self.burn_in) * p > MAX_SAMPLE_NUMBERS:
            raise InvalidKey("n", f"n·p exceeds the limit of {MAX_SAMPLE_NUMBERS:,}. Lower n or p")
        for name, block in self.blocks.items():
            block.check_degrees_of_freedom(self.innovations.df, f"blocks.{name}")
        self.response.check_degrees_of_freedom(self.error_df, "response")
        # Computing these two checks the slopes, the breaks and the correlations.
        _ = self._regimes
        _ = self._factor
        return self

    @cached_property
    def columns(self) -> dict[str, slice]:
        """The columns of a sample's `x` that each block fills, by the block's name."""
        columns = {}
        start = 0
        for name, block in self.blocks.items():
            stop = start + int(block.width)
            columns[name] = slice(start, stop)
            start = stop
        return columns

    @property
    def _series_count(self) -> int:
        """The number of series in all blocks. The response's own lags are not among them."""
        return sum(block.width for block in self.blocks.values())

    @cached_property
    def names(self) -> list[str]:
        """The predictors' names: the blocks' series, and then the response's own lags."""
        names = []
        for name, block in self.blocks.items():
            names += block.names or [f"{name}_{j + 1}" for j in range(block.width)]
        return names + [f"y[-{lag + 1}]" for lag in range(self.response.lag_count)]

    @cached_property
    def _regimes(self) -> list[Regime]:
        return self.response.regimes(self.n, self._expand_slopes)

    @property
    def beta(self) -> np.ndarray:
        """The slopes of y's location on the predictors, after the last break."""
        return self._regimes[-1].slopes

    @property
    def error_df(self) -> float | None:
        """The degrees of freedom of the error's t distribution, or None if it is normal."""
        return self.response.df if self.response.distribution else self.innovations.df

    def _expand_slopes(self, value: Slopes, key: str) -> np.ndarray:
        """Return one slope for each of the blocks' series, from the `value` of the key `key`.

        The value lists all slopes, or is a dict from a block's name to the slopes on that block's
        first few series. The slopes that a dict leaves out are 0.
        """
        count = self._series_count
        if not isinstance(value, Mapping):
            if np.shape(value) != (count,):
                raise InvalidKey(
                    key, f"has shape {np.shape(value)}. Give a list of {count}, one per predictor"
                )
            return np.array(value)
        slopes = np.zeros(count)
        for name, leading in value.items():
            block_key = f"{key}.{name}"
            block_slopes = slopes[self._block_columns(name, block_key)]  # a view of `slopes`
            if np.ndim(leading) > 1 or np.size(leading) > len(block_slopes):
                raise InvalidKey(block_key, f"give a list of at most {len(block_slopes)} slopes")
            block_slopes[: np.size(leading)] = leading
        return slopes

    def _block_columns(self, name: str, key: str) -> slice:
        """Return the columns of the block `name`. If it is unknown, the error names `key`."""
        if name not in self.blocks:
            raise InvalidKey(key, f"there is no block {name!r}. {suggestion(name, self.blocks)}")
        return self.columns[name]

    @cached_property
    def _factor(self) -> np.ndarray:
        """The Cholesky factor of the correlation matrix of z. The error's row is the last."""
        matrix = np.eye(self._series_count + 1)
        key = "innovations.correlation"  # the key that an error message names

        correlated: list[int] = []
        for name in dict.fromkeys(self.innovations.among or self.blocks):  # drops repeated names
            columns = self._block_columns(name, "innovations.among")
            correlated += range(columns.start, columns.stop)
        shared = correlation_matrix(self.innovations.correlation, len(correlated), key)
        matrix[np.ix_(correlated, correlated)] = shared

        for name, block in self.blocks.items():
            columns = self.columns[name]
            if block.correlation is not None:
                matrix[columns, columns] = correlation_matrix(block.correlation, block.width, key)
            if np.any(block.error_correlation):
                matrix[columns, -1] = matrix[-1, columns] = block.error_correlation
                # If the whole matrix is not positive definite, the error names the last such key.
                key = f"blocks.{name}.error_correlation"
        return cholesky(matrix, key)

    @cached_property
    def _shock_terms(self) -> np.ndarray:
        """The rows scale, ar and ma, with a column for each series and a last one for the error.

        If the response is not plain, the error's column is 1, 0 and 0, which changes nothing.
        `compute_response` then applies the response's own terms.
        """
        block_terms = [block.scale_ar_ma(block.width) for block in self.blocks.values()]
        error_keys = self.response if self.response.is_plain else InnovationKeys()
        return np.hstack([*block_terms, error_keys.scale_ar_ma(1)])

    @cached_property
    def _shaped_blocks(self) -> list[tuple[Block, slice]]:
        """The blocks that have skewness or volatility, each with its columns."""
        return [
            (block, self.columns[name]) for name, block in self.blocks.items() if block.is_shaped
        ]

    def __call__(self, rng: np.random.Generator) -> Sample:
        """Draw one sample.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of all its random numbers.

        Returns
        -------
        Sample
            It has `x` of shape (n, p), `y` of shape (n,), `beta`, `names` and `law`. Row t of `x`
            is known before `y[t]`, so it needs no further lag.

        Examples
        --------
        >>> import numpy as np
        >>> from mcsim.processes import DGP
        >>> sample = DGP.load("scenario-1")(np.random.default_rng(0))
        >>> sample.x.shape, sample.y.shape
        ((1000, 12), (1000,))
        """
        scale, ar, ma = self._shock_terms
        shocks = self._draw_shocks(rng)
        innovations = arma(shocks, ar, ma)  # the last column is the error's
        series = [
            block.generate(innovations[:, self.columns[name]], self.n)
            for name, block in self.blocks.items()
        ]
        if not self.response.is_plain:
            # The errors start one period late, so that each is aligned with x of the period before.
            error_draws = innovations[1:, -1:]
            return self._regime_sample(series, error_draws, rng)

        # y(t) is paired with x(t−1), so x ends one period before the errors do.
        x = np.hstack([block_series[-self.n - 1 : -1] for block_series in series])
        line = self.response.intercept + x @ self.beta
        errors = innovations[-self.n :, -1]
        # An ARMA error is known in advance, except for its own period's shock.
        known_errors = errors - shocks[-self.n :, -1]
        law = LocationScale(line + known_errors, scale[-1], self.error_df)
        return Sample(x, line + errors, self.beta, self.names, law)

    def _draw_shocks(self, rng: np.random.Generator) -> np.ndarray:
        """Draw e = scale·σ·z for burn_in + n + 1 periods. The last column is the error's.

        If the response is not plain, that column holds symmetric draws of scale 1 instead.

        Changing the order or the shapes of the draws from `rng` changes the sample of every seed.
        """
        periods = self.burn_in + self.n + 1
        scale, _, _ = self._shock_terms
        shocks = rng.standard_normal((periods, len(scale))) @ (self._factor.T * scale)
        if self.innovations.df or self.response.df:
            multipliers = self.innovations.draw_t_multipliers(rng, periods)
            shocks[:, :-1] *= multipliers
            if self.response.distribution:  # the error has a distribution of its own
                multipliers = self.response.draw_t_multipliers(rng, periods)
            shocks[:, -1:] *= multipliers
        # Skewness and volatility act on draws of scale 1, so the scale is divided out and restored.
        for block, columns in self._shaped_blocks:
            draws = shocks[:, columns] / scale[columns]
            z, sigma = block.apply_skew_and_volatility(draws, self.innovations.df, rng)
            shocks[:, columns] = scale[columns] * sigma * z
        return shocks

    def _regime_sample(
        self, series: list[np.ndarray], error_draws: np.ndarray, rng: np.random.Generator
    ) -> RegimeSample:
        """Return the sample for a response that is not plain. y is computed in the burn-in too.

        A *regime* is a range of rows between two breaks, in which the coefficients are constant.
        `series` has each block's series. `error_draws` are symmetric draws of scale 1, with the
        shape (burn_in + n, 1).
        """
        response = self.response
        regimes = self._regimes
        x = np.empty((len(error_draws), self._series_count))
        for columns, block_series in zip(self.columns.values(), series, strict=True):
            # A block without a burn-in stays at its first values during the process's burn-in.
            x[:, columns] = block_series[0]
            x[1 - len(block_series) :, columns] = block_series[:-1]

        z, sigma = response.apply_skew_and_volatility(error_draws, self.error_df, rng)
        z = z[:, 0]
        sigma = sigma[:, 0]
        break_rows = [regime.first_row for regime in regimes[1:]]
        # The rows of the burn-in have negative numbers, and so fall in the first regime.
        regime_of_row = np.searchsorted(break_rows, np.arange(-self.burn_in, self.n), "right")
        _, ar, ma = response.scale_ar_ma(1)[:, 0].tolist()
        values = compute_response(x, sigma * z, regimes, regime_of_row, ar, ma)

        kept = slice(self.burn_in, None)
        skew = np.array(response.skew).item()
        scale = values.scale * sigma
        law = LocationScale(values.location[kept], scale[kept], self.error_df, skew)
        x = np.hstack([x, values.own_lags])
        return RegimeSample(x[kept], values.y[kept], self.names, law, regimes)


def resolve_used_blocks(table: Keys) -> Keys:
    """Return a process's table with the key `use` resolved, at the top and in each block.

    `use` names a file that supplies the keys which the table does not give itself.
    """
    table = resolve_use(table, "dgps")
    blocks = table.get("blocks")
    if isinstance(blocks, dict):
        resolved = {
            name: resolve_use(block, "dgps") if isinstance(block, dict) else block
            for name, block in blocks.items()
        }
        table["blocks"] = keep_origins(blocks, resolved.items())
    return table
