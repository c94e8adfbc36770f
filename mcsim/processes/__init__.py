"""Data-generating processes: blocks of predictors, their innovations, and a response."""

from .blocks import VAR, LocalToUnity, Triangular
from .dgp import DGP, Innovations, Response
from .sample import Sample

__all__ = ["DGP", "VAR", "Innovations", "LocalToUnity", "Response", "Sample", "Triangular"]
