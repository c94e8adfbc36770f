"""Data-generating processes: blocks of predictors, their innovations, and a response.

A `DGP` is a function of a random generator that draws one `Sample`. A *block* is a group of
predictors that follow one model, such as a VAR. A *key* is a setting that the user gives by name,
in a TOML file or in Python. The modules, in reading order:

- `dgp`: the whole process, and the steps of a draw
- `blocks`: the types of predictors, and the base class for a new type
- `response`: the keys of the equation of y, and its breaks
- `sample`: the data set that a draw returns
- `shocks`: the keys that describe the innovations of a block or of the response
- `volatility`: GARCH and stochastic volatility, and the base class for a new type
- `registry`: the class for each `type` of block or volatility
- `response_values`: computing y if it has lags, breaks, skewness or a varying scale
- `laws`: the normal, t and skewed distributions
- `recursion`: fast linear recursions over time
- `keys`: the types and checks of keys that hold numbers
"""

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
