"""Data-generating processes: blocks of predictors, their innovations, and a response."""

from mcsim.processes.blocks import VAR, LocalToUnity, Triangular
from mcsim.processes.dgp import DGP, Innovations
from mcsim.processes.response import Break, Response
from mcsim.processes.sample import Sample
from mcsim.processes.volatility import GARCH, StochasticVolatility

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
