"""Monte Carlo simulation on HPC clusters, with an exact and fast quantile-regression solver.

An experiment simulates data and applies methods to them, many times in each cell of a grid. Its
results go into a store, a zarr folder, which a later run can resume or extend.

Experiment
    Describe an experiment with Python objects, in place of a TOML file.
run, load
    Compute the results, or read them from a store, as an `xarray.Dataset`.
submit
    Have a Slurm job compute the results.
to_frame
    Return the results as a `pandas.DataFrame`, with a row for each cell, replication and method.
summarise, tables, plots
    Show biases, coverages and other estimates, with their Monte Carlo standard errors.
replay
    Run one replication in this process, for debugging.
InputError, RunError
    The exceptions for bad input, and for a run that could not finish.
processes
    Data-generating processes for predictive regressions.
estimators, quantile
    Quantile regression as scikit-learn estimators, and as one function.

`mcsim --help` lists the shell commands, which also show and cancel the jobs of a store.

Examples
--------
How often a 95% interval for the mean of 25 standard normal draws contains 0:

>>> import mcsim
>>> study = mcsim.Experiment(
...     simulate=lambda rng: rng.normal(size=25),
...     analyse=lambda x: {"covers": abs(x.mean()) < 1.96 / 5},
... )
>>> results = mcsim.run(study, reps=100)
>>> mcsim.summarise(results).round(3)
    method  metric  value   mcse  reps
0  analyse  covers   0.95  0.022   100
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.2.0"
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
    "submit",
    "summarise",
    "tables",
    "to_frame",
]

# Each name is imported on first use, so that a command loads only the libraries that it needs.
# Type checkers see plain imports. They must not see `__getattr__`, or they would accept any name.
if TYPE_CHECKING:
    from mcsim import estimators, processes, quantile
    from mcsim.api import load, plots, replay, run, submit, summarise, tables, to_frame
    from mcsim.errors import InputError, RunError
    from mcsim.experiment import Experiment
else:
    # The module of each public name that is not in `api`.
    _MODULE_OF = {"Experiment": "experiment", "InputError": "errors", "RunError": "errors"}

    def __getattr__(name: str) -> Any:
        if name in ("estimators", "processes", "quantile"):
            return importlib.import_module(f".{name}", __name__)
        if name in __all__:
            module = importlib.import_module(f".{_MODULE_OF.get(name, 'api')}", __name__)
            return getattr(module, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
