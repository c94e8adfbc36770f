"""One run with stopwatches: python -m benchmarks.driven EXPERIMENT STORE WORKERS [KEY=VALUE]..."""

import json
import os
import pickle
import sys
import time
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from mcsim.common.progress import Progress
from mcsim.common.spec_files import parse_settings
from mcsim.driver.run.loop import RunLoop
from mcsim.driver.run.run import Run
from mcsim.engine.cluster.worker_source import WorkerSource
from mcsim.engine.store.revisions import RerunRequest
from mcsim.experiment.checked import read_experiment


def _with_timed_kernels(pickled: bytes, folder: Path) -> Any:
    """Unpacks the study in each runner, which then keeps its clocks in a file of its own."""
    from mcsim.engine.runner.replicator import Replicator
    from mcsim.engine.usercode.seeding import Seeder
    from mcsim.quantile.kernels import entries

    study, on_alarm = pickle.loads(pickled)
    first = Replicator(study, 0, Seeder(study.seed))
    for method in range(len(study.methods)):  # loads the kernels
        first.analyse(first.simulate(0), 0, method)
    clocks = np.memmap(folder / f"{os.getpid()}.clocks", float, "w+", shape=2)
    clocks[0], words = time.time(), memoryview(clocks)

    def timed(kernel: Any) -> Any:
        def call(*arguments: Any) -> Any:
            started = time.perf_counter()
            result = kernel(*arguments)
            words[1] += time.perf_counter() - started
            return result

        return call

    entries.tune, entries.fit_grid = timed(entries.tune), timed(entries.fit_grid)
    return study, on_alarm


class _Timed:
    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __reduce__(self) -> Any:
        return _with_timed_kernels, self.arguments


def main(name: str, store: Path, workers: int, settings: list[str]) -> dict[str, float]:
    """Start-up is left aside: `wall` runs from when the runners are ready to the last answer."""
    experiment, times = read_experiment(name, parse_settings(settings)), {}
    if "methods" in experiment.table:
        packed = experiment.packed()
        *head, study = pickle.loads(packed.pickled)
        timed = pickle.dumps((*head, cloudpickle.dumps(_Timed(study, store.parent))))
        experiment.packed = lambda *_: packed._replace(pickled=timed)
    compute = RunLoop.run

    def timed_compute(*arguments: Any) -> None:
        compute(*arguments)
        times["ended"] = time.time()

    RunLoop.run = timed_compute
    Run(
        experiment, store, WorkerSource(workers=workers), Progress(shown=False), RerunRequest()
    ).execute()
    if clocks := [np.fromfile(file) for file in store.parent.glob("*.clocks")]:
        ready, kernels = np.mean(clocks, axis=0)
        times |= {"wall": times["ended"] - ready, "kernels": kernels}
    return times


if __name__ == "__main__":
    name, store, workers, *settings = sys.argv[1:]
    print(json.dumps(main(name, Path(store), int(workers), settings)))
