"""The four estimators. docs/estimators.md describes their parameters."""

import warnings
from typing import Any

from ..forecast.methods import Estimator
from ..quantile.checks import check_l2
from ..quantile.tuning import Recipe
from ..specs.model import validate
from .base import PenalisedEstimator, QuantileEstimator


class QR(QuantileEstimator):
    """Quantile regression without a penalty."""

    def __init__(self, tau: Any = 0.5, *, rearrange: bool = False) -> None:
        self.tau, self.rearrange = tau, rearrange

    def _recipe(self, is_wide: bool) -> Recipe:
        return Recipe("qr")


class LassoQR(PenalisedEstimator):
    """Check loss + lam·Σ|β| + l2·Σβ². `lam` is a number, or "BIC", "GIC", "AIC" or "CV"."""

    def __init__(
        self,
        tau: Any = 0.5,
        lam: float | str = "BIC",
        *,
        l2: float = 0.0,
        grid: Any = None,
        folds: int = 5,
        standardize: bool = False,
        rearrange: bool = False,
    ) -> None:
        self.tau, self.lam, self.l2, self.grid, self.folds = tau, lam, l2, grid, folds
        self.standardize, self.rearrange = standardize, rearrange

    def _recipe(self, is_wide: bool) -> Recipe:
        return _checked(self, "lasso", check_l2(self.l2))


class ALQR(PenalisedEstimator):
    """The adaptive lasso: check loss + lam·Σ|β|/|pilot's β|^gamma + l2·Σβ².

    `pilot` is "qr", "lasso", "ridge", or "auto": QR if there are more rows than predictors.
    """

    def __init__(
        self,
        tau: Any = 0.5,
        lam: float | str = "BIC",
        *,
        gamma: float = 1.0,
        pilot: str = "auto",
        l2: float = 0.0,
        grid: Any = None,
        folds: int = 5,
        standardize: bool = False,
        rearrange: bool = False,
    ) -> None:
        self.tau, self.lam, self.gamma, self.pilot, self.l2 = tau, lam, gamma, pilot, l2
        self.grid, self.folds, self.standardize, self.rearrange = (
            grid,
            folds,
            standardize,
            rearrange,
        )

    def _recipe(self, is_wide: bool) -> Recipe:
        pilot = "qr" if self.pilot == "auto" else self.pilot
        if self.pilot == "auto" and is_wide:
            pilot = "ridge"
            message = (
                'too few rows for a QR pilot, so ridge is used. Set pilot to "ridge" or "lasso"'
            )
            warnings.warn(message, stacklevel=3)
        return _checked(self, "alqr", check_l2(self.l2), gamma=self.gamma, pilot=pilot)


class RidgeQR(PenalisedEstimator):
    """Check loss + lam·Σβ² + l1·Σ|β|. `lam` is a number, or "BIC", "GIC", "AIC" or "CV"."""

    def __init__(
        self,
        tau: Any = 0.5,
        lam: float | str = "BIC",
        *,
        l1: float = 0.0,
        grid: Any = None,
        folds: int = 5,
        standardize: bool = False,
        rearrange: bool = False,
    ) -> None:
        self.tau, self.lam, self.l1, self.grid, self.folds = tau, lam, l1, grid, folds
        self.standardize, self.rearrange = standardize, rearrange

    def _recipe(self, is_wide: bool) -> Recipe:
        return _checked(self, "ridge", check_l2(self.l1, "l1"))


def _checked(model: Any, penalty: str, other: float, **keys: Any) -> Recipe:
    """Through the spec of a method in an experiment, so that both take the same values."""
    keys |= {"estimator": penalty, "standardize": model.standardize, "folds": model.folds}
    keys |= {"criteria": model.lam.upper()} if isinstance(model.lam, str) else {"lam": model.lam}
    if model.grid is not None and isinstance(model.lam, str):
        keys["grid"] = model.grid
    return validate(Estimator, keys, type(model).__name__).recipe(other)
