"""Johansen's tests of the cointegration rank. statsmodels' take only 2 to 12 series."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mcsim.empirical.calibration.regression import past, regress, standardised

# At 5%, by the number of common trends, for a constant but no drift: Osterwald-Lenum (1992, table
# 1.1*), as in R's urca. statsmodels' assume a drift, and without one find too high a rank.
_TRACE = [8.18, 17.95, 31.52, 48.28, 70.60, 90.39, 124.25, 157.11, 192.84, 232.49, 277.39]
_MAXIMUM = [8.18, 14.90, 21.07, 27.14, 33.32, 39.43, 44.91, 51.07, 57.00, 62.42, 68.27]
CRITICAL = {"trace": _TRACE, "maximum eigenvalue": _MAXIMUM}
MOST_TESTED = len(_TRACE)


class Johansen(NamedTuple):
    span: str
    periods: int
    statistics: dict[str, np.ndarray]  # for the hypotheses r = 0, r ≤ 1, …

    @property
    def rank(self) -> int:
        """By the trace test, or by BIC for more series than that has critical values for."""
        trace = self.statistics["trace"]
        if len(trace) <= MOST_TESTED:
            return int(np.argmin([*(trace > _TRACE[: len(trace)][::-1]), False]))
        ranks = np.arange(len(trace) + 1)
        parameters = ranks * (2 * len(trace) - ranks)
        return int(np.argmin(np.append(trace, 0) + np.log(self.periods) * parameters))


def johansen(levels: pd.DataFrame, order: int) -> Johansen:
    """With a constant, and at least one lagged difference."""
    x, count = standardised(levels.to_numpy()), max(order - 1, 1)
    changes = np.diff(x, axis=0)
    sides = (regress(each, past(changes, count))[1] for each in (changes[count:], x[count:-1]))
    now, before = (np.linalg.qr(each)[0] for each in sides)
    squared = np.minimum(
        np.linalg.svdvals(now.T @ before) ** 2, 1 - 1e-16
    )  # canonical correlations
    maximum = -len(now) * np.log1p(-squared)
    statistics = dict(zip(CRITICAL, (maximum[::-1].cumsum()[::-1], maximum), strict=True))
    return Johansen(f"{levels.index[0]} to {levels.index[-1]}", len(now), statistics)
