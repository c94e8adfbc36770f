"""One simulated or observed data set."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mcsim.processes.response import Regime


class LocationScale(NamedTuple):
    """A normal law, or Student's if it has `df`. To freeze scipy's costs as much as a draw."""

    location: np.ndarray
    scale: np.ndarray | float
    df: float | None
    skew: float = 0.0


class Sample:
    """Pairs for a predictive regression: row t of `x` is known before `y[t]`.

    A `DGP` draws one, and a `simulate` of your own may return one. The arguments become attributes.
    The arrays are read-only copies, so that all methods can share them.

    Parameters
    ----------
    x : array_like of shape (n, p) or (n,)
        The predictors, without a column for the intercept. A vector becomes one column.
    y : array_like of shape (n,)
        The response.
    beta : array_like of shape (p,) or (quantiles, p), optional
        The true slopes, or a row of them for each of `forecast.taus`.
    names : list of p str, default ["x1", "x2", …]
        The predictors' names.
    law : frozen continuous scipy distribution, optional
        The law of each `y[t]` given all that comes before it, for `forecast.expected`. Each of
        its parameters is one number or n of them, as in `scipy.stats.t(4, x @ beta, sigma)`.

    Attributes
    ----------
    x, y : ndarray of shapes (n, p) and (n,)
    beta : ndarray of shape (p,) or (quantiles, p), or None
        From a `DGP`, the slopes of the location after the last break. `slopes` has those by
        quantile.
    names : list of p str
    law : object or None
        From a `DGP`, it is a named tuple of `location` (n,), `scale` (a number, or (n,)), `df`
        (None if normal) and `skew`.

    Examples
    --------
    >>> from mcsim.processes import Sample
    >>> sample = Sample(x=[1, 2, 3], y=[2.1, 3.9, 6.2], beta=[2])
    >>> sample.x.shape, sample.names
    ((3, 1), ['x1'])
    >>> sample.y - sample.x @ sample.beta
    array([ 0.1, -0.1,  0.2])
    """

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        beta: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        law: Any = None,
    ) -> None:
        self.y = _frozen(y)
        self.x = _frozen(x).reshape(len(self.y), 1) if np.ndim(x) == 1 else _frozen(x)
        self.beta = None if beta is None else _frozen(beta)
        if self.x.ndim != 2 or self.y.shape != self.x.shape[:1]:
            raise ValueError(f"x must be (n, p) and y (n,), not {self.x.shape} and {self.y.shape}")
        self.names = list(names or (f"x{j + 1}" for j in range(self.x.shape[1])))
        self.law = law

    def slopes(self, taus: ArrayLike, row: int = -1) -> np.ndarray:
        """The true slopes of the conditional quantiles of `y[row]`.

        From a `DGP` they are β + γ·q(τ), where γ holds the response's `scale_slopes` and
        `scale_lags`, and q is the quantile function of its z. That holds at a volatility of 1, and
        where the scale is above its floor. For a sample of your own they are its `beta`.

        Parameters
        ----------
        taus : float or array_like of shape (quantiles,)
            The quantiles, between 0 and 1.
        row : int, default -1
            The pair, from 0 or from the end. It matters only if the process has breaks.

        Returns
        -------
        ndarray of shape (quantiles, p)

        Raises
        ------
        ValueError
            If the sample has no `beta`, or one that does not fit that shape.

        Examples
        --------
        >>> import numpy as np
        >>> from mcsim.processes import DGP, VAR, Response
        >>> response = Response(beta=[1], scale_slopes=[0.1])
        >>> process = DGP(n=100, blocks={"x": VAR(lags=[0.5])}, response=response)
        >>> process(np.random.default_rng(0)).slopes([0.025, 0.5, 0.975]).round(3)
        array([[0.804],
               [1.   ],
               [1.196]])
        """
        shape = np.asarray(taus).size, self.x.shape[1]
        if self.beta is None:
            raise ValueError("this sample has no true slopes. Give it beta")
        try:
            return np.full(shape, self.beta)
        except ValueError:
            raise ValueError(
                f"the sample's beta has the shape {self.beta.shape}. Give the {shape[1]} slopes "
                f"without the intercept, or a row of them for each of the {shape[0]} quantiles"
            ) from None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Sample":
        return self


class RegimeSample(Sample):
    """A `Sample` from a process whose slopes may differ by quantile and over time."""

    def __init__(
        self,
        x: ArrayLike,
        y: ArrayLike,
        names: list[str],
        law: LocationScale,
        regimes: list[Regime],
    ) -> None:
        super().__init__(x, y, regimes[-1].slopes, names, law)
        self._regimes = regimes

    def slopes(self, taus: ArrayLike, row: int = -1) -> np.ndarray:
        """As `Sample.slopes`: at a volatility of 1, and where the scale is above its floor."""
        from mcsim.processes.laws import standard_law

        regime = [each for each in self._regimes if each.first_row <= row % len(self.y)][-1]
        quantiles = standard_law(self.law.df, self.law.skew).quantile(np.ravel(taus))
        return regime.slopes + quantiles[:, None] * regime.scale_slopes


def _frozen(values: ArrayLike) -> np.ndarray:
    if np.ma.is_masked(values):  # what lies under a mask is no observation
        values = np.ma.filled(np.ma.asarray(values, float), np.nan)
    array = np.array(values, float, order="C")
    array.flags.writeable = False
    return array
