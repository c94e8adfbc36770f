"""`Response` and `Break`: the user's settings (*keys*) for the equation of y, and its regimes.

The response y depends on the series of the *blocks*, which are the groups of predictors in a
data-generating process. A *pair* is one row of the sample: x(t−1) and y(t).

A *regime* is a range of rows with constant coefficients. A response without breaks has one regime,
and each break starts another. `response_values.py` computes y from the regimes.

Do not move or rename these classes or their attributes: users' pickles would no longer load.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from mcsim.common.validation import InvalidKey, OneOrMany, Spec
from mcsim.processes.blocks import UNIT_ROOT_TOLERANCE
from mcsim.processes.keys import Slopes
from mcsim.processes.recursion import largest_root
from mcsim.processes.shocks import DistributionKeys, InnovationKeys

# The default of `scale_floor`, as a share of `scale`.
DEFAULT_FLOOR = 0.1

# The coefficients of y(t−1), y(t−2), ….
OwnLags = Annotated[list[float], OneOrMany]
# A function that takes the value and the name of a key such as `beta`, and returns one slope for
# each of the blocks' series. The process provides it, since a response does not know the blocks.
SlopeExpander = Callable[[Slopes, str], np.ndarray]


class Regime(NamedTuple):
    """The response's coefficients from one row of the sample until the next break.

    Both arrays of slopes cover the blocks' series first, and then the response's own lags.
    """

    first_row: int  # counted from 0, after the burn-in
    intercept: float
    slopes: np.ndarray  # the slopes in the equation of y
    scale: float  # the constant in the scale s(t)
    scale_slopes: np.ndarray  # the slopes in s(t)
    floor: float  # the least value of s(t)


class Break(Spec):
    """A change in a `Response`, from one pair on.

    Each key that is given replaces the whole of its earlier value. The other keys keep theirs.

    Parameters
    ----------
    at : int or float
        The first pair with the new values. It counts from 1, or from the end if it is negative.
        A number between 0 and 1 is the share of the n pairs that come before the break, rounded
        down. At least one pair must come before the break.
    intercept, scale : float, optional
        The new intercept and scale, as in `Response`.
    beta, scale_slopes : array_like of shape (k,) or dict, optional
        The new slopes, as in `Response`: for all k series, or in a dict by block.
    lags, scale_lags : list of float, optional
        The new coefficients of y(t−1), y(t−2), ….

    Examples
    --------
    >>> import numpy as np
    >>> from mcsim.processes import DGP, VAR, Break, Response
    >>> response = Response(beta=[1], breaks=[Break(at=0.5, beta=[3])])
    >>> process = DGP(n=100, blocks={"x": VAR(lags=[0.5])}, response=response)
    >>> sample = process(np.random.default_rng(0))
    >>> print(sample.slopes(0.5, row=49), sample.slopes(0.5, row=50))
    [[1.]] [[3.]]
    """

    at: float
    intercept: float | None = None
    beta: Slopes | None = None
    lags: OwnLags | None = None
    scale: float | None = None
    scale_slopes: Slopes | None = None
    scale_lags: OwnLags | None = None

    def first_row(self, n: int) -> int:
        """Return the first row with the new values, counted from 0, in a sample of n pairs."""
        if 0 < self.at < 1:
            return int(round(self.at * n, 6))  # 0.29·100 is just below 29 in floating point
        if not self.at.is_integer():
            raise InvalidKey("at", "give the number of a pair, or a share of n between 0 and 1")
        return int(self.at) - 1 if self.at >= 0 else n + int(self.at)


class Response(InnovationKeys, DistributionKeys):
    """The equation of y in a `DGP`, given the k series x of its blocks.

    y(t) = intercept + x(t−1)'beta + Σ lags[i]·y(t−1−i) + u(t)
    u(t) = ar·u(t−1) + e(t) + ma·e(t−1), where e(t) = s(t)·σ(t)·z(t)
    s(t) = max(scale + x(t−1)'scale_slopes + Σ scale_lags[i]·y(t−1−i), scale_floor)

    The lags of y in these formulas become the last columns of a sample's `x`.

    Parameters
    ----------
    beta : array_like of shape (k,) or dict
        The slopes on all k series. Or a dict from a block's name to the slopes on its first few
        series, in which case all other slopes are 0. A process without blocks takes [].
    intercept : float, default 0
        The constant in the formula for y.
    lags : list of float, default []
        The coefficients of y(t−1), y(t−2), …. A root above 1.001 is refused.
    scale : float, default 1
        The constant in s(t). It must be above 0, unless s(t) varies and `scale_floor` is given.
    scale_slopes : array_like of shape (k,) or dict, optional
        The slopes of s(t), in the same form as `beta`. They make the true slopes differ by
        quantile: see `Sample.slopes`.
    scale_lags : list of float, default []
        The coefficients of y(t−1), y(t−2), … in s(t).
    scale_floor : float, default scale/10
        The least value of s(t), above 0. Give it only with `scale_slopes` or `scale_lags`.
    ar, ma : float, default 0
        The ARMA coefficients of the error u, with |ar| < 1.
    distribution : {"normal", "t"}, optional
        The distribution of z. The default is the distribution of the process's `Innovations`.
    df : float, optional
        The degrees of freedom, above 0. Give them with "t", and only then.
    skew : float, default 0
        The skewness parameter of z, strictly between −1 and 1, as in Hansen's (1994) skewed t. It
        leaves z's mean and variance unchanged. If z is t, it needs a df above 2.
    volatility : GARCH or StochasticVolatility, optional
        The model of σ. Without one, σ is 1.
    breaks : list of Break, default []
        Changes of the coefficients, in the order of time.

    Examples
    --------
    >>> import numpy as np
    >>> from mcsim.processes import DGP, VAR, Response
    >>> response = Response(beta={"x": [1]}, lags=[0.5], scale_slopes=[0, 0.2])
    >>> process = DGP(n=100, blocks={"x": VAR(lags=[0.5], size=2)}, response=response)
    >>> process.names
    ['x_1', 'x_2', 'y[-1]']
    >>> process(np.random.default_rng(0)).slopes([0.5, 0.9]).round(2)  # x_2 matters off the median
    array([[1.  , 0.  , 0.5 ],
           [1.  , 0.26, 0.5 ]])
    """

    beta: Slopes
    intercept: float = 0.0
    lags: OwnLags = []
    scale_slopes: Slopes | None = None
    scale_lags: OwnLags = []
    scale_floor: Annotated[float, Field(gt=0)] | None = None
    breaks: Annotated[list[Break], OneOrMany] = []

    @model_validator(mode="after")
    def _check_all_keys(self) -> Self:
        self.check_innovation_keys(1)
        scale_varies = any(
            part.scale_slopes is not None or part.scale_lags for part in self._self_and_breaks
        )
        if self.scale_floor and not scale_varies:
            raise InvalidKey("scale_floor", "has no effect without scale_slopes. Remove it")
        return self

    @property
    def _self_and_breaks(self) -> "list[Response | Break]":
        return [self, *self.breaks]

    @property
    def lag_count(self) -> int:
        """The most lags of y that any regime uses, in its location or its scale."""
        parts = self._self_and_breaks
        return max(len(lags or ()) for part in parts for lags in (part.lags, part.scale_lags))

    @property
    def is_plain(self) -> bool:
        """Whether the response has no lags, breaks, skewness, volatility or varying scale."""
        return not (self.is_shaped or self.lag_count or self.breaks) and self.scale_slopes is None

    def regimes(self, n: int, expand_slopes: SlopeExpander) -> list[Regime]:
        """Return the regimes of a sample of n pairs, in order. Raise `InvalidKey` for a bad one."""
        with _prefix_error_keys("response"):
            regimes = [self._regime(0, self.lag_count, expand_slopes)]
        current = self
        for number, break_ in enumerate(self.breaks):
            with _prefix_error_keys(f"response.breaks.{number}"):
                first_row = break_.first_row(n)
                _check_break_order(first_row, regimes[-1].first_row, n)
                # A break's keys must have the same names as the response's keys that they replace.
                # `model_copy` validates nothing, which is why `_regime` checks the values.
                changes = break_.model_dump(exclude={"at"}, exclude_none=True)
                current = current.model_copy(update=changes)
                regimes.append(current._regime(first_row, self.lag_count, expand_slopes))
        return regimes

    def _regime(self, first_row: int, lag_count: int, expand_slopes: SlopeExpander) -> Regime:
        """Return the regime that this response's own keys describe, without its breaks."""

        def all_slopes(value: Slopes, key: str, lags: list[float]) -> np.ndarray:
            padding = np.zeros(lag_count - len(lags))  # all regimes have the same columns of x
            return np.concatenate([expand_slopes(value, key), lags, padding])

        root = largest_root(np.array(self.lags))
        if root > 1 + UNIT_ROOT_TOLERANCE:
            raise InvalidKey(
                "lags", f"the response is explosive, with a root of {root:.4f}. Shrink them"
            )
        scale = np.array(self.scale).item()
        # The slopes of a block that a dict omits are 0, so {} makes all slopes 0.
        series_slopes = {} if self.scale_slopes is None else self.scale_slopes
        scale_slopes = all_slopes(series_slopes, "scale_slopes", self.scale_lags)
        if scale <= 0 and not (scale_slopes.any() and self.scale_floor):
            remedy = ", unless scale_floor is given" if scale_slopes.any() else ""
            raise InvalidKey("scale", f"must be above 0{remedy}")
        floor = self.scale_floor or DEFAULT_FLOOR * scale
        slopes = all_slopes(self.beta, "beta", self.lags)
        return Regime(first_row, self.intercept, slopes, scale, scale_slopes, floor)


@contextmanager
def _prefix_error_keys(table_key: str) -> Iterator[None]:
    """Put `table_key` before the key of any `InvalidKey` that the body raises."""
    try:
        yield
    except InvalidKey as problem:
        raise InvalidKey(".".join([table_key, *problem.keys]), str(problem)) from None


def _check_break_order(first_row: int, previous_first_row: int, n: int) -> None:
    if not previous_first_row < first_row < n:
        raise InvalidKey(
            "at",
            f"is pair {first_row + 1}. Choose one from {previous_first_row + 2} to {n}, and list "
            "the breaks in order",
        )
