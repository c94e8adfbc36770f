"""The two benchmark forecasts, which use only the response's own past.

A *window* is the rows that one forecast is fitted on, and an *outcome* is a row's value of y.
"""

from typing import ClassVar

import numpy as np

from mcsim.common.validation import Spec
from mcsim.estimators.definitions.qr import QRDefinition
from mcsim.forecast.windows import Forecasts, Windows


class Benchmark(Spec):
    """A benchmark: the window's sample quantile ("quant"), or a quantile autoregression ("ar")."""

    estimator: str  # "quant" or "ar"

    # Callers treat a benchmark like an `EstimatorDefinition`, which has these two members too.
    selects: ClassVar[bool] = False  # a benchmark does not choose among the predictors

    @property
    def needs_unpenalised_fit(self) -> bool:
        return self.estimator == "ar"

    def forecast(self, windows: Windows) -> Forecasts:
        """Return the benchmark's forecast from each window."""
        if self.estimator == "quant":
            # The new axis is for the criteria that choose λ. It has length 1, as nothing is tuned.
            return Forecasts(_sample_quantiles(windows)[..., None])
        lag_windows = windows.autoregression()
        result = QRDefinition(estimator="qr").fit(lag_windows.solver, windows.evaluation.horizon)
        # The coefficients are not reported, since they are on lags of y and not on the predictors.
        return Forecasts(lag_windows.predict(result.coef), gap=result.gap)


def _sample_quantiles(windows: Windows) -> np.ndarray:
    """Return the quantiles of each window's outcomes, with shape (windows, quantiles).

    The values are those of `np.quantile` with linear interpolation. Calling `np.quantile` for each
    window would cost as much as the QR fits, so the outcomes are sorted once for all windows.
    """
    order = windows.y.argsort()
    sorted_y = windows.y[order]
    ranks = np.arange(len(order), dtype=float)
    taus = np.array(windows.taus)
    quantiles = []
    for start, stop in windows.spans.tolist():
        # `order` has the row of each sorted outcome. The mask picks this window's outcomes, sorted.
        in_window = sorted_y[(start <= order) & (order < stop)]
        count = len(in_window)
        quantiles.append(np.interp(taus * (count - 1), ranks[:count], in_window))
    return np.array(quantiles)
