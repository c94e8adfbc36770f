"""Quantile regression as scikit-learn estimators."""

from .models import ALQR, QR, LassoQR, RidgeQR

__all__ = ["ALQR", "QR", "LassoQR", "RidgeQR"]
