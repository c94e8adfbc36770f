"""Confidence intervals for a slope, when the rows are independent, clustered or a time series."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from mcsim.estimators import QR

PREDICTORS = 3
CLUSTER_SIZE = 10
PERSISTENCE = 0.7
BLOCK = 15
DRAWS = 299


class Data(NamedTuple):
    x: np.ndarray
    y: np.ndarray


def simulate(rng: np.random.Generator, n: int, rows: str) -> Data:
    """Every predictor and the error are N(0, 1), and every slope is 1 at every quantile."""
    shocks = rng.normal(size=(n, PREDICTORS + 1))
    if rows == "clustered":
        shared = rng.normal(size=(n // CLUSTER_SIZE, PREDICTORS + 1))
        shocks = (shocks + shared.repeat(CLUSTER_SIZE, axis=0)) / np.sqrt(2)
    elif rows == "serial":
        shocks[1:] *= np.sqrt(1 - PERSISTENCE**2)
        shocks = lfilter([1.0], [1.0, -PERSISTENCE], shocks, axis=0)
    return Data(shocks[:, 1:], shocks.sum(axis=1))


def interval(data: Data, tau: float, kind: str) -> dict[str, float]:
    """For the first slope."""
    model = QR(tau).fit(data.x, data.y)
    if kind in ("nid", "ker"):
        summary = model.summary(kind)
    elif kind == "clusters":
        summary = model.bootstrap(DRAWS, clusters=np.arange(len(data.y)) // CLUSTER_SIZE)
    else:
        summary = model.bootstrap(DRAWS, block=BLOCK if kind == "blocks" else None)
    lower, upper = summary.table.loc["x0", ["lower", "upper"]]
    return {"lower": lower, "upper": upper}
