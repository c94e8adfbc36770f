"""One run with stopwatches: python -m benchmarks.driven EXPERIMENT STORE WORKERS [KEY=VALUE]..."""

import json
import sys
import time
from pathlib import Path
from typing import Any

from mcsim.cluster.launch import Launch

from mcsim.driver.run import Run
from mcsim.experiment.checked import read_experiment
from mcsim.progress import Progress
from mcsim.specs.files import parse_settings


def _watch_kernels() -> None:
    """Runs in each worker."""
    from mcsim.quantile.kernels import batch

    def timed(kernel: Any) -> Any:
        def call(*arguments: Any) -> Any:
            started = time.perf_counter()
            result = kernel(*arguments)
            batch.seconds += time.perf_counter() - started
            return result

        return call

    batch.seconds, batch.tune, batch.fit_grid = 0.0, timed(batch.tune), timed(batch.fit_grid)


class Timed(Run):
    """Start-up is left aside: the clocks run from the first block sent to the last one saved."""

    def _compute(self, *arguments: Any) -> None:
        client, solves = self._pool.client, "methods" in self.experiment.table
        client.wait_for_workers(self.launch.expected_workers)
        if solves:
            client.run(_watch_kernels)
        wall, cpu = time.perf_counter(), time.process_time()
        super()._compute(*arguments)
        self.times = {"wall": time.perf_counter() - wall, "driver": time.process_time() - cpu}
        if solves:
            spent = client.run(lambda: sys.modules["mcsim.quantile.kernels.batch"].seconds)
            self.times["kernels"] = sum(spent.values())


if __name__ == "__main__":
    name, store, workers, *settings = sys.argv[1:]
    experiment = read_experiment(name, parse_settings(settings))
    run = Timed(experiment, Path(store), Launch(workers=int(workers)), Progress(shown=False))
    run.finish()
    print(json.dumps(run.times | {"blocks": run.blocks_written, "workers": run.worker_seconds}))
