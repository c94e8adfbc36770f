"""Johansen's tests of the cointegration rank r.

They are computed here because statsmodels' version takes only 2 to 12 series.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mcsim.empirical.calibration.regression import regress, stack_lags, standardise

# The 5% critical values for 1, 2, … common trends (the number of series minus r). They apply if the
# fitted model has an unrestricted constant, but the series themselves have no drift. They are from
# Osterwald-Lenum (1992, table 1.1*), as in R's urca. The values in statsmodels assume a drift, and
# so find too high a rank in series that have none.
_TRACE = [8.18, 17.95, 31.52, 48.28, 70.60, 90.39, 124.25, 157.11, 192.84, 232.49, 277.39]
_MAX_EIGENVALUE = [8.18, 14.90, 21.07, 27.14, 33.32, 39.43, 44.91, 51.07, 57.00, 62.42, 68.27]
_CRITICAL_VALUES = {"trace": _TRACE, "maximum eigenvalue": _MAX_EIGENVALUE}

# The most series for which there are critical values.
MAX_TESTED_SERIES = len(_TRACE)


def critical_values(statistic: str, series_count: int) -> list[float]:
    """Return a statistic's 5% critical values for the hypotheses r = 0, r ≤ 1, …."""
    return _CRITICAL_VALUES[statistic][:series_count][::-1]


class JohansenTest(NamedTuple):
    """Johansen's statistics for one span of periods."""

    span: str  # such as "1952-01 to 2018-12". `plots.py` takes the last word as the span's end.
    periods: int  # how many remain after the lags are taken
    # The "trace" and the "maximum eigenvalue" statistic, each for the hypotheses r = 0, r ≤ 1, ….
    statistics: dict[str, np.ndarray]

    @property
    def rank(self) -> int:
        """The lowest rank that the trace test does not reject.

        Beyond `MAX_TESTED_SERIES` series there are no critical values, so BIC chooses the rank.
        """
        trace = self.statistics["trace"]
        series_count = len(trace)
        if series_count <= MAX_TESTED_SERIES:
            is_rejected = trace > critical_values("trace", series_count)
            return next((r for r in range(series_count) if not is_rejected[r]), series_count)
        # Up to a constant, trace[r] is −2 times the log-likelihood at rank r. At full rank it is 0.
        # BIC adds a penalty for the r·(2k − r) free parameters of a k × k matrix of rank r.
        ranks = np.arange(series_count + 1)
        parameter_counts = ranks * (2 * series_count - ranks)
        return int(np.argmin(np.append(trace, 0) + np.log(self.periods) * parameter_counts))


def johansen_test(levels: pd.DataFrame, order: int) -> JohansenTest:
    """Return the statistics for series that follow a VAR of this order.

    The model has an unrestricted constant and `order` − 1 lagged differences, but never fewer than
    one. So order 1 is tested as order 2. The formulas do not need that minimum: it is a
    convention, which docs/data.md states.
    """
    x = standardise(levels.to_numpy())
    lag_count = max(order - 1, 1)
    changes = np.diff(x, axis=0)
    # The statistics come from the canonical correlations between the changes and the previous
    # levels, after the lagged changes have been regressed out of both.
    lagged_changes = stack_lags(changes, lag_count)
    changes_basis = np.linalg.qr(regress(changes[lag_count:], lagged_changes).residuals).Q
    levels_basis = np.linalg.qr(regress(x[lag_count:-1], lagged_changes).residuals).Q
    correlations = np.linalg.svdvals(changes_basis.T @ levels_basis)
    eigenvalues = np.minimum(correlations**2, 1 - 1e-16)  # keeps the logarithm below finite
    periods = len(changes_basis)
    max_eigenvalue = -periods * np.log1p(-eigenvalues)
    trace = max_eigenvalue[::-1].cumsum()[::-1]  # trace[r] is the sum of max_eigenvalue[r:]
    span = f"{levels.index[0]} to {levels.index[-1]}"
    return JohansenTest(span, periods, {"trace": trace, "maximum eigenvalue": max_eigenvalue})
