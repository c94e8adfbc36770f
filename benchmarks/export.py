"""The peak memory of `mcsim export`, for stores that are long, have many cells, or are wide.

The stores are filled with random numbers directly, since running them would take many minutes.
"""

import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import heading, line, usage, verdict
from mcsim.common.labelled import Shapes
from mcsim.driver.store_plan import plan_store
from mcsim.engine.store.compaction import compact
from mcsim.engine.store.journal import Journal
from mcsim.engine.store.pieces import WHOLE_RUN
from mcsim.engine.store.revisions import RerunRequest
from mcsim.engine.study.results import OK, WARNED, MethodResults
from mcsim.experiment.experiment import Experiment, check_experiment


class Size(NamedTuple):
    cells: int
    reps: int  # in each cell
    entries: int  # of the one numeric result. There is also a text result


SIZES = [Size(1, 10_000_000, 5), Size(10_000, 1_000, 5), Size(10, 20_000, 1_000)]
REPS_AT_ONCE = 5_000
WARNED_EVERY = 100  # replications


def main() -> None:
    for size in SIZES:
        heading(
            f"Exporting {size.cells:,} × {size.reps:,} replications of {size.entries:,} numbers"
        )
        # Beside the project, since /tmp may be in memory.
        with tempfile.TemporaryDirectory(dir=".", suffix=".zarr") as folder:
            store = Path(folder, "store")
            fill_store(store, size)
            command = [sys.executable, "-m", "mcsim"]
            tables = usage([*command, "tables", str(store), "--select", "b_0=0", "--select", "k=0"])
            verdict("tables with --select", tables.own_megabytes, " MB", most=1000)
            for suffix in (".csv", ".parquet", ".dta"):
                file = Path(folder, f"table{suffix}")
                used = usage([*command, "export", str(store), str(file)], stderr=subprocess.DEVNULL)
                verdict(suffix, used.own_megabytes, " MB", most=1000)
                line("", f"{used.seconds:.0f} s, for a file of {file.stat().st_size / 1e6:,.0f} MB")
                file.unlink()


def fill_store(path: Path, size: Size) -> None:
    """Write a complete store with one method."""
    grid = {"k": list(range(size.cells))}
    experiment = Experiment(simulate=lambda k: k, analyse=lambda k: k, grid=grid, reps=size.reps)
    request = RerunRequest(False, False, [], keep=False)
    store = plan_store(check_experiment(experiment, {}), path, request, WHOLE_RUN, [])
    rng = np.random.default_rng(0)
    with closing(Journal(path, store.revision, WHOLE_RUN)) as journal:
        journal.open()
        for cell in store.manifest.grid.numbers:
            for start in range(0, size.reps, REPS_AT_ONCE):
                reps = np.arange(start, min(start + REPS_AT_ONCE, size.reps))
                journal.add(cell, [random_results(rng, reps, size.entries)])
    compact(path)


def random_results(rng: np.random.Generator, reps: np.ndarray, entries: int) -> MethodResults:
    shapes: Shapes = {"b": {"b_0": [*range(entries)]}, "model": {"model_category": ["AR", "MA"]}}
    values = {
        "b": rng.normal(size=(len(reps), entries)),
        "model": np.eye(2)[rng.integers(2, size=len(reps))],
    }
    status = np.where(reps % WARNED_EVERY, OK, WARNED).astype(np.uint8)
    messages = {rep: f"no convergence in {rep}" for rep in reps[status == WARNED].tolist()}
    seconds = np.zeros((len(reps), 2), np.float32)
    return MethodResults("analyse", shapes, reps, status, seconds, messages, values)
