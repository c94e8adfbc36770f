"""The keys of the response, and the regimes that they describe."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from mcsim.common.validation import InvalidKey, Numbers, OneOrMany, Spec
from mcsim.processes.blocks import UNIT_ROOT_TOLERANCE
from mcsim.processes.recursion import largest_root
from mcsim.processes.shocks import InnovationKeys, Law

DEFAULT_FLOOR = 0.1  # of the scale


def _slopes(value: object) -> Any:
    numbers = TypeAdapter(dict[str, Numbers] if isinstance(value, dict) else Numbers)
    return numbers.validate_python(value)


Slopes = Annotated[Any, BeforeValidator(_slopes)]
Lags = Annotated[list[float], OneOrMany]


class Regime(NamedTuple):
    """The slopes are on the blocks' series, and then on the response's own lags."""

    first_row: int
    intercept: float
    slopes: np.ndarray
    scale: float
    scale_slopes: np.ndarray
    floor: float


class Break(Spec):
    """A change in a `Response`, from one pair on.

    Each key that is given replaces the earlier value whole, and the others stay as they were.

    Parameters
    ----------
    at : int or float
        The first pair with the new values. It counts from 1, or from the end if it is negative.
        Between 0 and 1, it is the share of the n pairs that come before, rounded down. At least one
        pair must come before.
    intercept, scale : float, optional
        As in `Response`.
    beta, scale_slopes : array_like of shape (k,) or dict, optional
        As in `Response`: slopes on the blocks' k series, or each block's leading ones by its name.
    lags, scale_lags : list of float, optional
        As in `Response`: coefficients of y(t−1), y(t−2), ….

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
    lags: Lags | None = None
    scale: float | None = None
    scale_slopes: Slopes | None = None
    scale_lags: Lags | None = None

    def first_row(self, n: int) -> int:
        if 0 < self.at < 1:
            return int(round(self.at * n, 6))
        if not self.at.is_integer():
            raise InvalidKey("at", "give the number of a pair, or a share of n between 0 and 1")
        return int(self.at) - 1 if self.at >= 0 else n + int(self.at)


class Response(InnovationKeys, Law):
    """The equation of y in a `DGP`, given the k series x of its blocks.

    y(t) = intercept + x(t−1)'beta + Σ lags[i]·y(t−1−i) + u(t)
    u(t) = ar·u(t−1) + e(t) + ma·e(t−1), where e(t) = s(t)·σ(t)·z(t)
    s(t) = max(scale + x(t−1)'scale_slopes + Σ scale_lags[i]·y(t−1−i), scale_floor)

    The lags of y that it uses become the last columns of a sample's `x`.

    Parameters
    ----------
    beta : array_like of shape (k,) or dict
        All slopes, or each block's leading slopes by its name, where the rest are 0. Without
        blocks it is [].
    intercept : float, default 0
        As in the formula.
    lags : list of float, default []
        The coefficients of y(t−1), y(t−2), …. A root above 1.001 is refused.
    scale : float, default 1
        Above 0, unless s(t) varies and `scale_floor` is given.
    scale_slopes : array_like of shape (k,) or dict, optional
        Given like `beta`. They make the true slopes differ by quantile: see `Sample.slopes`.
    scale_lags : list of float, default []
        Given like `lags`.
    scale_floor : float, default scale/10
        Above 0. Give it only with `scale_slopes` or `scale_lags`.
    ar, ma : float, default 0
        As in the formula, with |ar| < 1.
    distribution : {"normal", "t"}, optional
        The law of z. By default it is that of the process's `Innovations`.
    df : float, optional
        The degrees of freedom, above 0. Give them with "t", and only then.
    skew : float, default 0
        Of z, strictly between −1 and 1, as in Hansen's (1994) skewed t. It keeps z's mean and
        variance, and needs a df above 2 if z is t.
    volatility : GARCH or StochasticVolatility, optional
        The law of σ, which is otherwise 1.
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
    lags: Lags = []
    scale_slopes: Slopes | None = None
    scale_lags: Lags = []
    scale_floor: Annotated[float, Field(gt=0)] | None = None
    breaks: Annotated[list[Break], OneOrMany] = []

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        self.check_shocks(1)
        parts: list[Response | Break] = [self, *self.breaks]
        if self.scale_floor and all(x.scale_slopes is None and not x.scale_lags for x in parts):
            raise InvalidKey("scale_floor", "has no effect without scale_slopes. Remove it")
        return self

    @property
    def lag_count(self) -> int:
        parts: list[Response | Break] = [self, *self.breaks]
        return max(len(lags or ()) for part in parts for lags in (part.lags, part.scale_lags))

    @property
    def is_plain(self) -> bool:
        """Whether it is one line, plus an error of constant scale."""
        return not (self.is_shaped or self.lag_count or self.breaks) and self.scale_slopes is None

    def regimes(self, n: int, on_blocks: Callable[[Any, str], np.ndarray]) -> list[Regime]:
        """`on_blocks` turns the value of a key into one slope for each of the blocks' series."""
        regimes: list[Regime] = []
        keys = self
        for number, change in enumerate([None, *self.breaks], -1):
            try:
                first_row = change.first_row(n) if change else 0
                if change:
                    _check_order(first_row, regimes[-1].first_row, n)
                    keys = keys.model_copy(
                        update=change.model_dump(exclude={"at"}, exclude_none=True)
                    )
                regimes.append(keys._regime(first_row, self.lag_count, on_blocks))
            except InvalidKey as problem:
                where = f"response.breaks.{number}" if change else "response"
                raise InvalidKey(".".join([where, *problem.keys]), str(problem)) from None
        return regimes

    def _regime(
        self, first_row: int, lag_count: int, on_blocks: Callable[[Any, str], np.ndarray]
    ) -> Regime:
        def with_lags(key: str, lags: list[float]) -> np.ndarray:
            given = getattr(self, key)
            on_series = on_blocks({} if given is None else given, key)
            return np.concatenate([on_series, lags, np.zeros(lag_count - len(lags))])

        root = largest_root(np.array(self.lags))
        if root > 1 + UNIT_ROOT_TOLERANCE:
            raise InvalidKey(
                "lags", f"the response is explosive, with a root of {root:.4f}. Shrink them"
            )
        scale = np.array(self.scale).item()
        scale_slopes = with_lags("scale_slopes", self.scale_lags)
        if scale <= 0 and not (scale_slopes.any() and self.scale_floor):
            remedy = ", unless scale_floor is given" if scale_slopes.any() else ""
            raise InvalidKey("scale", f"must be above 0{remedy}")
        floor = self.scale_floor or DEFAULT_FLOOR * scale
        slopes = with_lags("beta", self.lags)
        return Regime(first_row, self.intercept, slopes, scale, scale_slopes, floor)


def _check_order(first_row: int, before: int, n: int) -> None:
    if not before < first_row < n:
        raise InvalidKey(
            "at",
            f"is pair {first_row + 1}. Choose one from {before + 2} to {n}, and list the breaks in "
            "order",
        )
