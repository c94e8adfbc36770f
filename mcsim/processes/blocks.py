"""Blocks of predictors. Each turns its innovations into series."""

from functools import cached_property
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from mcsim.common.validation import InvalidKey, Numbers, PositiveInt
from mcsim.processes.keys import correlation_matrix, per_series
from mcsim.processes.recursion import accumulate, companion_of, largest_root
from mcsim.processes.shocks import InnovationKeys

# Printed matrices are rounded, so a root this close to 1 counts as a unit root.
UNIT_ROOT_TOLERANCE = 1e-3
MAX_PREDICTORS = 5000


class Block(InnovationKeys):
    correlation: Numbers | None = None
    error_correlation: Numbers = 0.0
    names: list[str] | None = None

    @property
    def width(self) -> int:
        """The number of series."""
        raise NotImplementedError

    def check(self) -> None:
        """Raise `InvalidKey` unless the keys fit together."""
        raise NotImplementedError

    def generate(self, innovations: np.ndarray, n: int) -> np.ndarray:
        """The series at the last n + 1 rows of `innovations`, or at all if it has a burn-in."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.width > MAX_PREDICTORS:
            raise InvalidKey("size", f"exceeds the limit of {MAX_PREDICTORS:,} predictors")
        self.check()
        self.check_shocks(self.width)
        if np.min(self.scale) <= 0:
            raise InvalidKey("scale", "must be above 0")
        per_series(self.error_correlation, self.width, "error_correlation")
        if self.correlation is not None:
            correlation_matrix(self.correlation, self.width, "correlation")
        if self.names is not None and not len(self.names) == len(set(self.names)) == self.width:
            raise InvalidKey("names", f"give {self.width} different names, one per series")
        return self


class VAR(Block):
    """A block of k predictors that follow a vector autoregression.

    x(t) = intercept + lags[0]·x(t−1) + lags[1]·x(t−2) + … + v(t)

    Parameters
    ----------
    lags : array_like of shape (order, k, k) or (order,)
        A matrix for each lag, or a number for each: k separate autoregressions. A root above 1.001
        is refused.
    size : int, optional
        The number of series, k. By default that of the matrices, or else 1.
    stationary : bool, default True
        It must be False for a root above 0.9999. The block then has no burn-in.
    intercept : float or array_like of shape (k,), default 0
        As in the formula.
    start : float or array_like of shape (k,), default 0
        The values before the first period, which is that of the burn-in if the block has one.
    scale : float or array_like of shape (k,), default 1
        Above 0. The innovations are v(t) = ar·v(t−1) + e(t) + ma·e(t−1), where e = scale·σ·z, and z
        has the law of the process's `Innovations`.
    ar, ma : float or array_like of shape (k,), default 0
        As in that formula, with |ar| < 1.
    skew : float or array_like of shape (k,), default 0
        Of z, strictly between −1 and 1, as in Hansen's (1994) skewed t. It keeps z's mean and
        variance, and needs a df above 2 if z is t.
    volatility : GARCH or StochasticVolatility, optional
        The law of σ, which is otherwise 1.
    correlation : float or array_like of shape (k, k), optional
        Of z within the block: one for all pairs, or a matrix. By default that of `Innovations`.
    error_correlation : float or array_like of shape (k,), default 0
        Of z(t) with the innovation of the response's error in the same period.
    names : list of k str, optional
        Of the series. By default NAME_1, NAME_2, …, after the block's name in the process.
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
    lags: Numbers
    size: PositiveInt | None = None
    stationary: bool = True
    intercept: Numbers = 0.0
    start: Numbers = 0.0

    @property
    def width(self) -> int:
        return self.size or (np.shape(self.lags)[-1] if np.ndim(self.lags) == 3 else 1)

    def companion(self) -> np.ndarray:
        lags = np.array(self.lags)
        return companion_of(lags if lags.ndim == 3 else lags[:, None, None] * np.eye(self.width))

    def check(self) -> None:
        shape = np.shape(self.lags)
        if not (shape and shape[0] and shape[1:] in ((), (self.width, self.width))):
            raise InvalidKey(
                "lags",
                f"has shape {shape}. Give a list with one square matrix per lag, as in "
                "[[[0.5, 0], [0, 0.5]]], or `size` and one number per lag",
            )
        per_series(self.intercept, self.width, "intercept")
        per_series(self.start, self.width, "start")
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
        companion = self.companion()
        return self.width, companion, companion @ np.resize(self.start, len(companion))

    def generate(self, innovations: np.ndarray, n: int) -> np.ndarray:
        k, companion, first = self._recursion
        innovations = innovations if self.stationary else innovations[-n - 1 :]
        shocks = np.zeros((len(innovations), len(companion)))
        shocks[:, :k] = innovations + self.intercept
        shocks[0] += first
        return accumulate(shocks, companion)[:, :k]


class LocalToUnity(Block):
    """A block of k predictors whose roots are at or near 1.

    x(t) = (1 + c/n)·x(t−1) + v(t)

    n is that of the process. The series are 0 before their first row, and have no burn-in.

    Parameters
    ----------
    c : float or array_like of shape (k,), default 0
        At most 20. 0 is a unit root, less reverts to the mean, and more is mildly explosive.
    size : int, optional
        The number of series, k. By default there is one for each c.
    scale : float or array_like of shape (k,), default 1
        Above 0. The innovations are v(t) = ar·v(t−1) + e(t) + ma·e(t−1), where e = scale·σ·z, and z
        has the law of the process's `Innovations`.
    ar, ma : float or array_like of shape (k,), default 0
        As in that formula, with |ar| < 1.
    skew : float or array_like of shape (k,), default 0
        Of z, strictly between −1 and 1, as in Hansen's (1994) skewed t. It keeps z's mean and
        variance, and needs a df above 2 if z is t.
    volatility : GARCH or StochasticVolatility, optional
        The law of σ, which is otherwise 1.
    correlation : float or array_like of shape (k, k), optional
        Of z within the block: one for all pairs, or a matrix. By default that of `Innovations`.
    error_correlation : float or array_like of shape (k,), default 0
        Of z(t) with the innovation of the response's error in the same period.
    names : list of k str, optional
        Of the series. By default NAME_1, NAME_2, …, after the block's name in the process.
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
    c: Numbers = 0.0
    size: PositiveInt | None = None

    @property
    def width(self) -> int:
        return self.size or max(np.size(self.c), 1)

    def check(self) -> None:
        _check_c(self.c, self.width)

    def generate(self, innovations: np.ndarray, n: int) -> np.ndarray:
        return _local_to_unity(innovations[-n - 1 :], self.c, n)


class Triangular(Block):
    """A block of k = k1 + k2 cointegrated predictors: the k1 series x1, and then the k2 series x2.

    x1(t) = a1·x2(t) + v1(t)
    x2(t) = (1 + c/n)·x2(t−1) + v2(t)

    n is that of the process, and v is (v1, v2). x2 is 0 before its first row, and has no burn-in.

    Parameters
    ----------
    a1 : array_like of shape (k1, k2)
        The cointegrating coefficients.
    c : float or array_like of shape (k2,), default 0
        At most 20. 0 is a unit root, less reverts to the mean, and more is mildly explosive.
    scale : float or array_like of shape (k,), default 1
        Above 0. The innovations are v(t) = ar·v(t−1) + e(t) + ma·e(t−1), where e = scale·σ·z, and z
        has the law of the process's `Innovations`.
    ar, ma : float or array_like of shape (k,), default 0
        As in that formula, with |ar| < 1.
    skew : float or array_like of shape (k,), default 0
        Of z, strictly between −1 and 1, as in Hansen's (1994) skewed t. It keeps z's mean and
        variance, and needs a df above 2 if z is t.
    volatility : GARCH or StochasticVolatility, optional
        The law of σ, which is otherwise 1.
    correlation : float or array_like of shape (k, k), optional
        Of z within the block: one for all pairs, or a matrix. By default that of `Innovations`.
    error_correlation : float or array_like of shape (k,), default 0
        Of z(t) with the innovation of the response's error in the same period.
    names : list of k str, optional
        Of the series. By default NAME_1, NAME_2, …, after the block's name in the process.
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
    a1: Numbers
    c: Numbers = 0.0

    @property
    def width(self) -> int:
        return sum(np.shape(self.a1))

    def check(self) -> None:
        if np.ndim(self.a1) != 2 or not np.size(self.a1):
            raise InvalidKey(
                "a1", "give a matrix with a row per x1 and a column per x2: [[1, 0.5]]"
            )
        _check_c(self.c, len(self.a1[0]))

    def generate(self, innovations: np.ndarray, n: int) -> np.ndarray:
        v1, v2 = np.hsplit(innovations[-n - 1 :], [len(self.a1)])
        x2 = _local_to_unity(v2, self.c, n)
        return np.hstack([x2 @ np.transpose(self.a1) + v1, x2])


def _check_c(c: object, size: int) -> None:
    if per_series(c, size, "c").max() > 20:
        raise InvalidKey("c", "the series would grow by more than e^20. Choose c up to 20")


def _local_to_unity(innovations: np.ndarray, c: object, n: int) -> np.ndarray:
    return accumulate(innovations, 1 + np.full(innovations.shape[1], c) / n)


BLOCK_TYPES: dict[str, type[Block]] = {
    "var": VAR,
    "local_to_unity": LocalToUnity,
    "triangular": Triangular,
}
