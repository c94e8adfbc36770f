"""Monte Carlo simulation on HPC clusters, with an exact and fast quantile-regression solver."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import estimators, processes, quantile
    from .api import load, plots, replay, run, summarise, tables
    from .errors import InputError, RunError
    from .experiment import Experiment

__version__ = "1.1.0"
__all__ = [
    "Experiment",
    "InputError",
    "RunError",
    "estimators",
    "load",
    "plots",
    "processes",
    "quantile",
    "replay",
    "run",
    "summarise",
    "tables",
]

_HOMES = {"Experiment": "experiment", "InputError": "errors", "RunError": "errors"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that a command pays only for the libraries that it needs."""
    if name in ("estimators", "processes", "quantile"):
        return importlib.import_module(f".{name}", __name__)
    if name in __all__:
        return getattr(importlib.import_module(f".{_HOMES.get(name, 'api')}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
