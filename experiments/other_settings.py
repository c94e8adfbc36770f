"""Other ways in which λ might have been chosen and predictors counted.

A setting is a weighting of the penalty, which gives a path, and a rule for reading that path.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import xarray

from mcsim.estimators import QR, LassoQR, RidgeQR
from mcsim.processes import Sample

WINDOW = 988
TAUS = [0.05, 0.1, 0.5]  # the process is symmetric, so 0.9 and 0.95 have the same laws
GRID = np.geomspace(1e-5, 1e3, 241)

WEIGHTINGS: dict[str, dict[str, Any]] = {
    "LASSO": {"gamma": 0},
    "LASSO, standardised": {"gamma": 0, "standardize": True},
    **{f"ALQR, γ = {gamma}": {"gamma": gamma} for gamma in (0.5, 1, 1.5, 2, 3)},
    "ALQR, γ = 2, standardised": {"gamma": 2, "standardize": True},  # at γ = 1 it changes nothing
    **{
        f"ALQR, γ = {gamma}, {pilot} pilot": {"gamma": gamma, "pilot": pilot}
        for pilot, gamma in [("OLS", 1), ("OLS", 2), ("lasso", 1), ("lasso", 2), ("ridge", 1)]
    },
}


class Rule(NamedTuple):
    zero: float  # in the criterion, a slope below this counts as 0
    count_all: bool  # but the printed count includes it
    step: int  # the grid keeps every so many points
    cap: float
    smallest: bool  # ties go to the smaller λ

    def __str__(self) -> str:
        where = " in the criterion only" if self.count_all else ""
        departures = {
            f"zero below {self.zero:g}{where}": self.zero,
            f"{len(GRID[:: self.step])} grid points": self.step > 1,
            f"λ ≤ {self.cap:g}": self.cap < np.inf,
            "ties to the smaller λ": self.smallest,
        }
        return ", ".join(text for text, holds in departures.items() if holds) or "default rules"


ZEROS = [(0.0, False), *itertools.product((1e-4, 3e-4, 1e-3, 3e-3), (False, True))]
SEARCHES = list(itertools.product((1, 5, 10), (np.inf, 20, 0.3), (False, True)))
RULES = [Rule(*zero, *search) for zero in ZEROS for search in SEARCHES]


def choices(
    sample: Sample, gamma: float, pilot: str = "QR", standardize: bool = False
) -> dict[str, xarray.DataArray]:
    """The count and λ in the first window, by rule, criterion and quantile."""
    x, y = sample.x[:WINDOW], sample.y[:WINDOW]
    units = x.std(axis=0) if standardize else 1.0
    scales = np.abs(_pilot(x, y, pilot) * units) ** gamma / units
    found = np.array([_read(*_path(x, y, *each)) for each in zip(TAUS, scales, strict=True)])
    axes = {"tau": TAUS, "rule": list(map(str, RULES)), "criterion": ["BIC", "GIC"]}
    names = ("selected", "lambda")
    return {name: xarray.DataArray(found[:, i], axes) for i, name in enumerate(names)}


def _pilot(x: np.ndarray, y: np.ndarray, name: str) -> np.ndarray:
    if name == "OLS":
        return np.tile(np.linalg.lstsq(x - x.mean(axis=0), y)[0], (len(TAUS), 1))
    return {"QR": QR, "lasso": LassoQR, "ridge": RidgeQR}[name](TAUS).fit(x, y).coef_


def _path(
    x: np.ndarray, y: np.ndarray, tau: float, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes' sizes and the log loss on the grid. A weighted lasso is one on rescaled x."""
    kept = scale > 0
    scaled = x[:, kept] * scale[kept]
    path = LassoQR(tau, grid=GRID).fit(scaled, y).path().to_numpy()
    errors = y - path[:, :1] - path[:, 1:] @ scaled.T
    loss = tau * errors.sum(axis=1) - np.minimum(errors, 0).sum(axis=1)
    return np.abs(path[:, 1:] * scale[kept]), np.log(loss)


def _read(slopes: np.ndarray, log_loss: np.ndarray) -> np.ndarray:
    """The count and λ, by rule and criterion."""
    zero, count_all, step, cap, smallest = np.array(RULES).T[..., None]
    prices = np.array([np.log(WINDOW), np.log(12) * np.log(np.log(WINDOW))]) / WINDOW
    points, exact = np.arange(len(GRID)), (slopes > 0).sum(axis=1)
    levels, which = np.unique(zero.ravel(), return_inverse=True)
    sizes = (slopes > levels[:, None, None]).sum(axis=2)[which]
    barred = np.where((points % step > 0) | (GRID > cap), np.inf, 0.0)
    ties = 1e-11 * np.where(smallest, points, -points)
    best = ((log_loss + barred + ties)[..., None] + sizes[..., None] * prices).argmin(axis=1)
    counts = np.take_along_axis(np.where(count_all, exact, sizes), best, axis=1)
    return np.array([counts, GRID[best]])
