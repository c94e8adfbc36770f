"""A process shaped like observed series: a VAR for the stationary predictors, a cointegrated VAR
for the persistent ones, and a linear response."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.vecm import VECM, coint_johansen

from ..errors import InputError
from .series import Series

MAX_ORDER = 8

# At 5%, by the number of common trends, for a constant but no drift: Osterwald-Lenum (1992, table
# 1.1*), as in R's urca. statsmodels' assume a drift, and without one find too high a rank.
CRITICAL = {
    "trace": [8.18, 17.95, 31.52, 48.28, 70.60, 90.39, 124.25, 157.11, 192.84, 232.49, 277.39],
    "maximum eigenvalue": [
        8.18,
        14.90,
        21.07,
        27.14,
        33.32,
        39.43,
        44.91,
        51.07,
        57.00,
        62.42,
        68.27,
    ],
}


class Johansen(NamedTuple):
    span: str
    statistics: dict[str, np.ndarray]  # for the hypotheses r = 0, r ≤ 1, …

    @property
    def rank(self) -> int:
        trace = self.statistics["trace"]
        return int(np.argmin([*(trace > CRITICAL["trace"][: len(trace)][::-1]), False]))


class Calibration:
    """`lags` and `rank` override the choices of BIC and of the trace test."""

    def __init__(
        self, series: Series, threshold: float, lags: int | None, rank: int | None
    ) -> None:
        self.series, self.frame = series, series.frame
        _check(series)
        fits = {name: _regress(v[1:], v[:-1, None]) for name, v in _columns(self.frame).items()}
        self.persistence = pd.Series({name: fit[0][1] for name, fit in fits.items()})
        persistent = [name for name in series.predictors if self.persistence[name] >= threshold]
        innovations = {name: fit[1] for name, fit in fits.items()}
        innovations |= {name: np.diff(self.frame[name]) for name in persistent}
        self.correlations = pd.DataFrame(innovations).corr()
        if len(persistent) > len(CRITICAL["trace"]):
            raise InputError(
                f"{len(persistent)} predictors are persistent, and the Johansen test takes "
                f"{len(CRITICAL['trace'])}. Leave some out with --exclude"
            )
        stationary = [name for name in series.predictors if name not in persistent]
        self.blocks = {
            k: v for k, v in (("stationary", stationary), ("persistent", persistent)) if v
        }
        self.bic = {
            block: _bic(self.frame[names].to_numpy()) for block, names in self.blocks.items()
        }
        self.orders = {block: lags or int(np.argmin(bic)) + 1 for block, bic in self.bic.items()}
        if len(self.frame) < (max(self.orders.values()) + 2) * (len(series.predictors) + 2):
            raise InputError(
                f"{len(self.frame)} periods are too few. Use fewer predictors or --lags"
            )
        if rank is not None and rank > len(persistent):
            raise InputError(f"--rank {rank}: only {len(persistent)} predictors are persistent")
        self.rank = self.johansen(slice(None)).rank if rank is None and persistent else rank or 0

    def johansen(self, rows: slice) -> Johansen:
        """With a constant, and at least one lagged difference."""
        part = self.frame[self.blocks["persistent"]].iloc[rows]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", np.exceptions.ComplexWarning)  # rounding in its eig
            test = coint_johansen(
                _standardised(part.to_numpy()), 0, max(self.orders["persistent"] - 1, 1)
            )
        statistics = dict(zip(CRITICAL, (test.trace_stat, test.max_eig_stat), strict=True))
        return Johansen(f"{part.index[0]} to {part.index[-1]}", statistics)

    def rolling_johansen(self, windows: int) -> list[Johansen]:
        """Over the periods that `mcsim forecast --forecasts windows` learns from."""
        length = len(self.frame) - windows
        if length < (self.orders["persistent"] + 3) * (len(self.blocks["persistent"]) + 2):
            raise InputError(
                f"--windows {windows} leaves windows of {length} periods. Ask for fewer"
            )
        return [self.johansen(slice(start, start + length)) for start in range(windows)]

    def process(self) -> dict[str, Any]:
        """The table of a DGP file."""
        blocks, residuals = {}, []
        for block, names in self.blocks.items():
            x = self.frame[names].to_numpy()
            rank = self.rank if block == "persistent" else len(names)
            lags = _lag_matrices(x, self.orders[block], rank)
            left = x[len(lags) :] - sum(x[len(lags) - j : -j] @ a.T for j, a in enumerate(lags, 1))
            residuals.append(left - left.mean(axis=0))
            blocks[block] = {"type": "var", "names": names, "stationary": block == "stationary"}
            blocks[block] |= {"lags": lags, "intercept": left.mean(axis=0), "start": x[0]}
            blocks[block]["scale"] = left.std(axis=0)
        x = self.frame[[name for names in self.blocks.values() for name in names]].to_numpy()
        response: dict[str, Any] = {"beta": np.zeros(x.shape[1])}
        if self.series.target:
            coef, errors = _regress(self.frame[self.series.target].to_numpy()[1:], x[:-1])
            response = {"beta": coef[1:], "intercept": coef[0], "scale": errors.std()}
            residuals.append(errors[:, None])
        common = min(map(len, residuals))
        matrix = np.atleast_2d(np.corrcoef(np.hstack([each[-common:] for each in residuals]).T))
        first, p = 0, x.shape[1]
        for block, names in self.blocks.items() if self.series.target else ():
            blocks[block]["error_correlation"] = matrix[-1, first : first + len(names)]
            first += len(names)
        innovations = {"correlation": matrix[:p, :p]}
        return {"n": len(x) - 1, "blocks": blocks, "innovations": innovations, "response": response}


def _check(series: Series) -> None:
    frame = series.frame
    if frame.isna().to_numpy().any():
        raise InputError("a VAR cannot skip periods. Give --missing previous, or --start or --end")
    if series.target in series.predictors:
        raise InputError(f"{series.target!r} cannot be a predictor too here. Drop it from the list")
    if len(frame) < 3 * (frame.shape[1] + 5):
        raise InputError(f"{len(frame)} periods are too few for {frame.shape[1]} series. Use fewer")
    changes = np.diff(frame.to_numpy(), axis=0)
    for j, name in enumerate(frame.columns):
        left = _regress(changes[:, j], changes[:, :j])[1]
        if left.std() <= 1e-7 * np.abs(changes[:, j]).max():
            raise InputError(
                f"{name!r} is constant, a trend or a combination of other columns. Leave it out "
                "with --exclude"
            )


def _columns(frame: pd.DataFrame) -> dict[str, np.ndarray]:
    return dict(zip(frame.columns, frame.to_numpy().T, strict=True))


def _standardised(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(axis=0)) / x.std(axis=0)


def _regress(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares with an intercept: the coefficients and the residuals."""
    centre, scale = x.mean(axis=0), x.std(axis=0)
    slopes = (np.linalg.lstsq((x - centre) / scale, y - y.mean(axis=0))[0].T / scale).T
    intercept = y.mean(axis=0) - centre @ slopes
    return np.concatenate([[intercept], slopes]), y - intercept - x @ slopes


def _bic(x: np.ndarray) -> np.ndarray:
    """For the orders 1, 2, …, all on the same periods."""
    most = int(np.clip(len(x) // (4 * (x.shape[1] + 1)), 1, MAX_ORDER))
    if x.shape[1] > 1:
        return np.array(VAR(_standardised(x)).select_order(most).ics["bic"][1:])
    n, past = len(x) - most, np.hstack([x[most - j : -j] for j in range(1, most + 1)])
    variances = [_regress(x[most:, 0], past[:, :order])[1].var() for order in range(1, most + 1)]
    return np.log(variances / x.var()) + np.log(n) / n * np.arange(2, most + 2)


def _lag_matrices(x: np.ndarray, order: int, rank: int) -> np.ndarray:
    """The VAR in levels, with exactly k − rank unit roots."""
    k = x.shape[1]
    if 0 < rank < k:
        fit = VECM(_standardised(x), k_ar_diff=order - 1, coint_rank=rank, deterministic="co").fit()
        return fit.var_rep.real * x.std(axis=0)[:, None] / x.std(axis=0)
    x, count = (x, order) if rank else (np.diff(x, axis=0), order - 1)
    lags = np.zeros((0, k, k))
    if count:
        past = np.hstack([x[count - j : -j] for j in range(1, count + 1)])
        lags = _regress(x[count:], past)[0][1:].reshape(count, k, k).transpose(0, 2, 1)
    return lags if rank else np.diff([-np.eye(k), *lags, np.zeros((k, k))], axis=0)
