"""Exact quantile regression with lasso, adaptive lasso and ridge penalties."""

from .cautions import InexactFitWarning, InferenceWarning, RedundantColumnsWarning, TuningWarning
from .single import Fit, fit

__all__ = [
    "Fit",
    "InexactFitWarning",
    "InferenceWarning",
    "RedundantColumnsWarning",
    "TuningWarning",
    "fit",
]
