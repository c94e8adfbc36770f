"""`Sample`, one data set for a predictive regression, with what is known of its true model.

A *process* (`DGP`) is a data-generating process, and a sample's *law* is the distribution of each
y(t) given the past.

Do not move or rename these classes or their attributes: users' pickles would no longer load.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mcsim.processes.response import Regime


class LocationScale(NamedTuple):
    """The distribution of each y(t) given the past, as location + scale·z.

    z is normal if `df` is None, and Student's t otherwise. It is skewed unless `skew` is 0. A
    process returns this record because a frozen scipy distribution takes as long to create as a
    whole sample takes to draw.
    """

    location: np.ndarray  # (n,)
    scale: np.ndarray | float  # (n,), or one number for all rows
    df: float | None
    skew: float = 0.0


class Sample:
    """Pairs for a predictive regression: row t of `x` is known before `y[t]`.

    A `DGP` draws samples, and your own `simulate` function may return one. The arguments become
    attributes. The arrays are read-only copies, so that all of a study's methods can share them.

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
        The distribution of each `y[t]` given all that comes before it, for `forecast.expected`.
        Each parameter is one number or n of them, as in `scipy.stats.t(4, x @ beta, sigma)`.

    Attributes
    ----------
    x, y : ndarray of shapes (n, p) and (n,)
    beta : ndarray of shape (p,) or (quantiles, p), or None
        In a sample from a `DGP`, these are the slopes of the location after the last break. The
        method `slopes` gives the slopes of each quantile.
    names : list of p str
    law : object or None
        In a sample from a `DGP`, this is a named tuple of `location` (n,), `scale` (a number, or
        (n,)), `df` (None if normal) and `skew`.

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
        law: Any = None,  # scipy has no public type for a frozen distribution
    ) -> None:
        self.y = _read_only_copy(y)
        self.x = _read_only_copy(x)
        if self.x.ndim == 1:
            self.x = self.x.reshape(len(self.y), 1)
        self.beta = None if beta is None else _read_only_copy(beta)
        if self.x.ndim != 2 or self.y.shape != self.x.shape[:1]:
            raise ValueError(f"x must be (n, p) and y (n,), not {self.x.shape} and {self.y.shape}")
        self.names = list(names or (f"x{j + 1}" for j in range(self.x.shape[1])))
        self.law = law

    def _as_named_list(self) -> dict[str, np.ndarray | list[str] | None]:
        """Return the parts of the sample that a method in R receives."""
        return {"x": self.x, "y": self.y, "beta": self.beta, "names": self.names}

    def slopes(self, taus: ArrayLike, row: int = -1) -> np.ndarray:
        """Return the true slopes of the conditional quantiles of `y[row]`.

        From a `DGP`, the slopes are β + γ·q(τ), where γ holds the response's `scale_slopes` and
        `scale_lags`, and q is the quantile function of the error's draws z. The formula holds at a
        volatility of 1, and where the scale is above `scale_floor`. For a sample of your own, the
        slopes are its `beta`.

        Parameters
        ----------
        taus : float or array_like of shape (quantiles,)
            The quantiles, between 0 and 1.
        row : int, default -1
            The pair, counted from 0, or from the end if negative. It matters only with breaks.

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
        quantile_count = np.asarray(taus).size
        p = self.x.shape[1]
        if self.beta is None:
            raise ValueError("this sample has no true slopes. Give it beta")
        try:
            return np.full((quantile_count, p), self.beta)
        except ValueError:
            raise ValueError(
                f"the sample's beta has the shape {self.beta.shape}. Give the {p} slopes without "
                f"the intercept, or a row of them for each of the {quantile_count} quantiles"
            ) from None

    def __deepcopy__(self, memo: dict[int, Any]) -> "Sample":
        """Return the sample itself. Its arrays are read-only, so they can be shared."""
        return self


class RegimeSample(Sample):
    """A `Sample` from a process whose slopes may differ by quantile and over time.

    A *regime* is a range of rows with constant coefficients. `regimes` must be in order of time.
    """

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
        """Return the true slopes at each quantile, in the regime of `row`. See `Sample.slopes`."""
        # The import is here because it loads scipy, which is slow.
        from mcsim.processes.laws import standard_law

        row = row % len(self.y)
        started = [regime for regime in self._regimes if regime.first_row <= row]
        regime = started[-1]
        quantiles = standard_law(self.law.df, self.law.skew).quantile(np.ravel(taus))
        return regime.slopes + quantiles[:, None] * regime.scale_slopes


def _read_only_copy(values: ArrayLike) -> np.ndarray:
    if np.ma.is_masked(values):  # the value under a mask is not an observation
        values = np.ma.filled(np.ma.asarray(values, float), np.nan)
    array = np.array(values, float, order="C")
    array.flags.writeable = False
    return array
