"""Data-generating processes: blocks of predictors, their innovations, and a response."""

from .blocks import VAR, LocalToUnity, Triangular
from .dgp import DGP, Innovations
from .response import Break, Response
from .sample import Sample
from .volatility import GARCH, StochasticVolatility

__all__ = [
    "DGP",
    "GARCH",
    "VAR",
    "Break",
    "Innovations",
    "LocalToUnity",
    "Response",
    "Sample",
    "StochasticVolatility",
    "Triangular",
]
