"""Exact quantile regression with lasso, adaptive lasso and ridge penalties."""

from mcsim.quantile.cautions import (
    InexactFitWarning,
    InferenceWarning,
    RedundantColumnsWarning,
    TuningWarning,
)
from mcsim.quantile.single import Fit, fit

__all__ = [
    "Fit",
    "InexactFitWarning",
    "InferenceWarning",
    "RedundantColumnsWarning",
    "TuningWarning",
    "fit",
]
