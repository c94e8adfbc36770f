"""Blocks of predictors: the base class `Block`, and the VAR, local-to-unity and triangular types.

A *block* is a group of predictors that follow one model. Its *keys* are the user's settings for it.

A data-generating process (`dgp.DGP`) draws a sample of n *pairs* of x(t−1) and y(t). The process
draws the innovations of all its blocks together, since they may be correlated. Each block then
turns its own columns of innovations into series. `Block` explains how to add a type.

Do not move or rename these classes or their attributes: users' pickles would no longer load.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from mcsim.common.validation import InvalidKey, PositiveInt
from mcsim.processes.keys import (
    Correlation,
    LagCoefficients,
    NumberMatrix,
    PerSeries,
    correlation_matrix,
    per_series,
)
from mcsim.processes.recursion import accumulate, companion_matrix, largest_root
from mcsim.processes.registry import RegisteredSpec
from mcsim.processes.shocks import InnovationKeys

# Published matrices are rounded, so a root this close to 1 counts as a unit root.
UNIT_ROOT_TOLERANCE = 1e-3
# The most predictors that a process may have.
MAX_PREDICTORS = 5000


class Block(InnovationKeys, RegisteredSpec):
    """The abstract base class of a block: k predictors that follow one model.

    To add a type of block, subclass `Block` in a new module, and add one line for the subclass to
    `registry.BLOCK_TYPES`. The subclass must provide:

    - the field `type: Literal["name"] = "name"`, with the name that it has in the registry
    - a pydantic field for each key of its own. `keys.py` has types for keys that hold numbers
    - the property `width`, which is the number of series k
    - `generate(innovations, n)`, which turns the innovations into the series

    If the subclass's own keys can have bad values, override `check()` to refuse them.

    Every block inherits the keys `scale`, `ar`, `ma`, `skew`, `volatility`, `correlation`,
    `error_correlation` and `names`, which `VAR` documents. This class checks them and the process
    applies them, so a subclass can ignore them. A block is frozen: use a `cached_property` for
    anything that all draws can share.

    tests/processes/test_adding_a_block.py has a complete example.
    """

    correlation: Correlation | None = None
    error_correlation: PerSeries = 0.0
    names: list[str] | None = None

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of series, k. It is read before `check`, so it must not fail on bad keys."""

    def check(self) -> None:
        """Raise `InvalidKey` if the subclass's own keys are invalid. By default, do nothing."""

    @abstractmethod
    def generate(self, innovations: np.ndarray, n: int) -> np.ndarray:
        """Return the block's series, with a row for each period and a column for each series.

        `innovations` has the shape (burn_in + n + 1, k), where n is the process's number of pairs.
        The innovations are the block's only source of randomness. A row of the result may depend
        on the innovations of its own period and of earlier ones, but not of later ones.

        A block that uses the burn-in returns all burn_in + n + 1 rows. A block that starts with
        the sample, such as a random walk, uses `innovations[-n - 1:]` and returns n + 1 rows.

        In both cases, number the last n + 1 periods from 0 to n. Periods 0 to n − 1 become the rows
        of the sample's `x`, and predict y in periods 1 to n. The block's period n is discarded.
        """

    @model_validator(mode="after")
    def _check_all_keys(self) -> Self:
        if self.width > MAX_PREDICTORS:
            raise InvalidKey("size", f"exceeds the limit of {MAX_PREDICTORS:,} predictors")
        self.check()
        self.check_innovation_keys(self.width)
        if np.min(self.scale) <= 0:
            raise InvalidKey("scale", "must be above 0")
        per_series(self.error_correlation, self.width, "error_correlation")  # checks its shape
        if self.correlation is not None:
            correlation_matrix(self.correlation, self.width, "correlation")  # checks its values
        if self.names is not None and not len(self.names) == len(set(self.names)) == self.width:
            raise InvalidKey("names", f"give {self.width} different names, one per series")
        return self


class VAR(Block):
    """A block of k predictors that follow a vector autoregression.

    x(t) = intercept + lags[0]·x(t−1) + lags[1]·x(t−2) + … + v(t)

    Parameters
    ----------
    lags : array_like of shape (order, k, k) or (order,)
        A matrix for each lag. One number for each lag gives k separate autoregressions instead.
        A root above 1.001 is refused.
    size : int, optional
        The number of series, k. The default is the size of the matrices, or else 1.
    stationary : bool, default True
        Whether the block is stationary, and so has a burn-in. A root above 0.9999 needs False.
    intercept : float or array_like of shape (k,), default 0
        The constant in the formula.
    start : float or array_like of shape (k,), default 0
        The series' values before the first period, or before the burn-in if the block has one.
    scale : float or array_like of shape (k,), default 1
        The scale of the innovations, above 0. They are v(t) = ar·v(t−1) + e(t) + ma·e(t−1), where
        e = scale·σ·z, and z has the distribution of the process's `Innovations`.
    ar, ma : float or array_like of shape (k,), default 0
        The ARMA coefficients in the formula for v, with |ar| < 1.
    skew : float or array_like of shape (k,), default 0
        The skewness parameter of z, strictly between −1 and 1, as in Hansen's (1994) skewed t. It
        leaves z's mean and variance unchanged. If z is t, it needs a df above 2.
    volatility : GARCH or StochasticVolatility, optional
        The model of σ. Without one, σ is 1.
    correlation : float or array_like of shape (k, k), optional
        The correlation of z within the block: one number for all pairs, or a matrix. The default
        is the correlation of the process's `Innovations`.
    error_correlation : float or array_like of shape (k,), default 0
        The correlation of z(t) with the innovation of the response's error in the same period.
    names : list of k str, optional
        The series' names. The default is NAME_1, NAME_2, …, where NAME is the block's name.
    type : "var", optional
        Names this class in a dict or a TOML file.

    Examples
    --------
    >>> import numpy as np
    >>> from mcsim.processes import DGP, VAR, Response
    >>> block = VAR(lags=[0.5], size=2, intercept=[1, 2])
    >>> process = DGP(n=10_000, blocks={"x": block}, response=Response(beta=[1, 0]))
    >>> process(np.random.default_rng(0)).x.mean(axis=0).round(1)  # intercept / (1 − 0.5)
    array([2., 4.])
    """

    type: Literal["var"] = "var"
    lags: LagCoefficients
    size: PositiveInt | None = None
    stationary: bool = True
    intercept: PerSeries = 0.0
    start: PerSeries = 0.0

    @property
    def width(self) -> int:
        """The number of series: `size` if it is given, or else the size of the lag matrices."""
        has_matrices = np.ndim(self.lags) == 3
        return self.size or (np.shape(self.lags)[-1] if has_matrices else 1)

    def companion(self) -> np.ndarray:
        """Return the companion matrix, which writes the VAR as one of order 1."""
        lags = np.array(self.lags)
        if lags.ndim != 3:  # one number for each lag
            lags = lags[:, None, None] * np.eye(self.width)
        return companion_matrix(lags)

    def check(self) -> None:
        """Raise `InvalidKey` if a key has the wrong shape, or the largest root is too large."""
        shape = np.shape(self.lags)
        has_a_lag = len(shape) > 0 and shape[0] > 0
        if not (has_a_lag and shape[1:] in ((), (self.width, self.width))):
            raise InvalidKey(
                "lags",
                f"has shape {shape}. Give a list with one square matrix per lag, as in "
                "[[[0.5, 0], [0, 0.5]]], or `size` and one number per lag",
            )
        per_series(self.intercept, self.width, "intercept")  # checks its shape
        per_series(self.start, self.width, "start")  # checks its shape
        root = largest_root(np.array(self.lags))
        if root > 1 + UNIT_ROOT_TOLERANCE:
            declared = ", and is declared stationary" if self.stationary else ""
            raise InvalidKey(
                "lags",
                f"the block is explosive, with a root of {root:.4f}{declared}. Shrink the matrices "
                'or, for a mildly explosive series, use type = "local_to_unity" with c > 0',
            )
        if self.stationary and root > 1 - UNIT_ROOT_TOLERANCE / 10:
            raise InvalidKey(
                "lags",
                f"the block has a root of {root:.4f} but is declared stationary. Shrink the "
                "matrices, or set stationary = false",
            )

    @cached_property
    def _recursion(self) -> tuple[int, np.ndarray, np.ndarray]:
        """The width, the companion matrix, and what `start` adds to the first period's state."""
        companion = self.companion()
        # `np.resize` repeats `start` for every lag, which gives the state before the first period.
        return self.width, companion, companion @ np.resize(self.start, len(companion))

    def generate(self, innovations: np.ndarray, n: int) -> np.ndarray:
        """Return the series, with the burn-in only if the block is stationary."""
        k, companion, from_start = self._recursion
        if not self.stationary:
            innovations = innovations[-n - 1 :]
        # The state holds x(t) in its first k columns, and the lags of x(t) in the others.
        shocks = np.zeros((len(innovations), len(companion)))
        shocks[:, :k] = innovations + self.intercept
        shocks[0] += from_start
        return accumulate(shocks, companion)[:, :k]


class LocalToUnity(Block):
    """A block of k predictors whose roots are at or near 1.

    x(t) = (1 + c/n)·x(t−1) + v(t)

    n is the process's number of pairs. The series are 0 before their first row, and have no
    burn-in.

    Parameters
    ----------
    c : float or array_like of shape (k,), default 0
        At most 20. c = 0 gives a unit root, c < 0 reverts to the mean, and c > 0 is mildly
        explosive.
    size : int, optional
        The number of series, k. By default there is one for each c.
    scale : float or array_like of shape (k,), default 1
        The scale of the innovations, above 0. They are v(t) = ar·v(t−1) + e(t) + ma·e(t−1), where
        e = scale·σ·z, and z has the distribution of the process's `Innovations`.
    ar, ma : float or array_like of shape (k,), default 0
        The ARMA coefficients in the formula for v, with |ar| < 1.
    skew : float or array_like of shape (k,), default 0
        The skewness parameter of z, strictly between −1 and 1, as in Hansen's (1994) skewed t. It
        leaves z's mean and variance unchanged. If z is t, it needs a df above 2.
    volatility : GARCH or StochasticVolatility, optional
        The model of σ. Without one, σ is 1.
    correlation : float or array_like of shape (k, k), optional
        The correlation of z within the block: one number for all pairs, or a matrix. The default
        is the correlation of the process's `Innovations`.
    error_correlation : float or array_like of shape (k,), default 0
        The correlation of z(t) with the innovation of the response's error in the same period.
    names : list of k str, optional
        The series' names. The default is NAME_1, NAME_2, …, where NAME is the block's name.
    type : "local_to_unity", optional
        Names this class in a dict or a TOML file.

    Examples
    --------
    A random walk whose steps are correlated with the error, as a dividend yield's are with returns:

    >>> import numpy as np
    >>> from mcsim.processes import DGP, LocalToUnity, Response
    >>> block = LocalToUnity(c=0, error_correlation=-0.9)
    >>> process = DGP(n=1000, blocks={"x": block}, response=Response(beta=[0]))
    >>> sample = process(np.random.default_rng(0))
    >>> print(np.corrcoef(np.diff(sample.x[:, 0]), sample.y[:-1])[0, 1].round(1))
    -0.9
    """

    type: Literal["local_to_unity"] = "local_to_unity"
    c: PerSeries = 0.0
    size: PositiveInt | None = None

    @property
    def width(self) -> int:
        """The number of series: `size` if it is given, or else one for each c."""
        return self.size or max(np.size(self.c), 1)

    def check(self) -> None:
        """Raise `InvalidKey` if c has the wrong shape, or is too large."""
        _check_c(self.c, self.width)

    def generate(self, innovations: np.ndarray, n: int) -> np.ndarray:
        """Return the series for the last n + 1 periods, without a burn-in."""
        return _local_to_unity(innovations[-n - 1 :], self.c, n)


class Triangular(Block):
    """A block of k = k1 + k2 cointegrated predictors: the k1 series x1, and then the k2 series x2.

    x1(t) = a1·x2(t) + v1(t)
    x2(t) = (1 + c/n)·x2(t−1) + v2(t)

    n is the process's number of pairs, and v is (v1, v2). x2 is 0 before its first row, and has no
    burn-in.

    Parameters
    ----------
    a1 : array_like of shape (k1, k2)
        The cointegrating coefficients.
    c : float or array_like of shape (k2,), default 0
        At most 20. c = 0 gives a unit root, c < 0 reverts to the mean, and c > 0 is mildly
        explosive.
    scale : float or array_like of shape (k,), default 1
        The scale of the innovations, above 0. They are v(t) = ar·v(t−1) + e(t) + ma·e(t−1), where
        e = scale·σ·z, and z has the distribution of the process's `Innovations`.
    ar, ma : float or array_like of shape (k,), default 0
        The ARMA coefficients in the formula for v, with |ar| < 1.
    skew : float or array_like of shape (k,), default 0
        The skewness parameter of z, strictly between −1 and 1, as in Hansen's (1994) skewed t. It
        leaves z's mean and variance unchanged. If z is t, it needs a df above 2.
    volatility : GARCH or StochasticVolatility, optional
        The model of σ. Without one, σ is 1.
    correlation : float or array_like of shape (k, k), optional
        The correlation of z within the block: one number for all pairs, or a matrix. The default
        is the correlation of the process's `Innovations`.
    error_correlation : float or array_like of shape (k,), default 0
        The correlation of z(t) with the innovation of the response's error in the same period.
    names : list of k str, optional
        The series' names. The default is NAME_1, NAME_2, …, where NAME is the block's name.
    type : "triangular", optional
        Names this class in a dict or a TOML file.

    Examples
    --------
    >>> import numpy as np
    >>> from mcsim.processes import DGP, Response, Triangular
    >>> block = Triangular(a1=[[2]], scale=[0.5, 1])
    >>> process = DGP(n=1000, blocks={"x": block}, response=Response(beta=[1, -2]))
    >>> x1, x2 = process(np.random.default_rng(0)).x.T
    >>> print((x1 - 2 * x2).std().round(1))  # the scale of v1
    0.5
    """

    type: Literal["triangular"] = "triangular"
    a1: NumberMatrix
    c: PerSeries = 0.0

    @property
    def width(self) -> int:
        """The number of series, k1 + k2."""
        return sum(np.shape(self.a1))

    def check(self) -> None:
        """Raise `InvalidKey` if a1 is not a matrix, or c has the wrong shape or is too large."""
        if np.ndim(self.a1) != 2 or not np.size(self.a1):
            raise InvalidKey(
                "a1", "give a matrix with a row per x1 and a column per x2: [[1, 0.5]]"
            )
        _check_c(self.c, len(self.a1[0]))

    def generate(self, innovations: np.ndarray, n: int) -> np.ndarray:
        """Return x1 and then x2 for the last n + 1 periods, without a burn-in."""
        v1, v2 = np.hsplit(innovations[-n - 1 :], [len(self.a1)])
        x2 = _local_to_unity(v2, self.c, n)
        return np.hstack([x2 @ np.transpose(self.a1) + v1, x2])


def _check_c(c: PerSeries, size: int) -> None:
    if per_series(c, size, "c").max() > 20:
        raise InvalidKey("c", "the series would grow by more than e^20. Choose c up to 20")


def _local_to_unity(innovations: np.ndarray, c: PerSeries, n: int) -> np.ndarray:
    """Return x(t) = (1 + c/n)·x(t−1) + innovations(t) for each column, starting from 0."""
    roots = 1 + np.full(innovations.shape[1], c) / n
    return accumulate(innovations, roots)
