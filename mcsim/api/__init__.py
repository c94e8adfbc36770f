"""The functions that `mcsim` exports.

Each is a thin layer over `driver` or `report`, as the commands in `cli` are. Modules that need
xarray, pandas or matplotlib are imported inside the functions that use them, to save start-up time.

- `running`: `run` and `replay`, which compute replications.
- `submitting`: `submit`, which has a Slurm job compute them.
- `reading`: `load` and `to_frame`, which return the results of each replication.
- `reporting`: `summarise`, `tables` and `plots`, which show estimates.
"""

from mcsim.api.reading import load, to_frame
from mcsim.api.reporting import plots, summarise, tables
from mcsim.api.running import replay, run
from mcsim.api.submitting import submit

__all__ = ["load", "plots", "replay", "run", "submit", "summarise", "tables", "to_frame"]
