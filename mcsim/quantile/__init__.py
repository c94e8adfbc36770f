"""Exact quantile regression with lasso, adaptive lasso and ridge penalties."""

from .checks import InexactFitWarning, RedundantColumnsWarning
from .single import Fit, fit

__all__ = ["Fit", "InexactFitWarning", "RedundantColumnsWarning", "fit"]
