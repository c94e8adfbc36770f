"""Quantile regression as scikit-learn estimators."""

from mcsim.estimators.models import ALQR, MCPQR, QR, SCADQR, LassoQR, RidgeQR

__all__ = ["ALQR", "MCPQR", "QR", "SCADQR", "LassoQR", "RidgeQR"]
