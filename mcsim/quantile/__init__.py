"""Exact quantile regression with lasso, adaptive lasso and ridge penalties."""

from .checks import InexactFitWarning, InferenceWarning, RedundantColumnsWarning, TuningWarning
from .single import Fit, fit

__all__ = [
    "Fit",
    "InexactFitWarning",
    "InferenceWarning",
    "RedundantColumnsWarning",
    "TuningWarning",
    "fit",
]
