"""A real driver with 1,000 Dask workers over TLS, under a soft limit of 1,024 open files.

The workers are light: they share a few processes, and sleep where they would start a runner.
"""

import asyncio
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.framework import TRIVIAL
from benchmarks.measuring import heading, line, usage, verdict

WORKERS, PROCESSES, BLOCK_SECONDS = 1000, 10, 60


def drive(store: Path, blocks: int) -> None:
    from mcsim.common.progress import Progress
    from mcsim.driver.run.run import Run
    from mcsim.engine.cluster.site import Site
    from mcsim.engine.cluster.worker_source import WorkerSource
    from mcsim.engine.store.revisions import RerunRequest
    from mcsim.experiment.checked import read_experiment

    class NoSlurm:
        is_queued = False
        lifetime = float("inf")

        def poll(self, wanted: int) -> None: ...

        def close(self, keeps_jobs: bool) -> None: ...

    class Light(WorkerSource):
        def _slurm_workers(self, *_: Any) -> NoSlurm:
            return NoSlurm()

    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard))
    source = Light("jobs", WORKERS, Site(scheduler_interface="lo"))
    Run(
        read_experiment(TRIVIAL, {"reps": blocks}), store, source, Progress(False), RerunRequest()
    ).execute()
    print(json.dumps({"ended": time.time(), "cpu": time.process_time()}))


async def host_workers(folder: Path, nbytes: int) -> None:
    """Prints when each worker was up, and for how long all have slept."""
    import dask

    from mcsim.engine.cluster import runner_plugin
    from mcsim.engine.cluster.dask_worker import DASK_SETTINGS, start_worker
    from mcsim.engine.cluster.node import allow_open_files
    from mcsim.engine.cluster.tls import latest_contact
    from mcsim.engine.runner.progress_log import StepPosition
    from mcsim.engine.runner.tasks import Task, TaskResult
    from mcsim.engine.study.results import OK, MethodResults

    side, slept, up = round((nbytes / 8) ** 0.5), [], []
    shapes = {"a": {"row": list(range(side)), "column": list(range(side))}}
    values = {"a": np.ones((1, side, side))}  # they compress well, which spares the disk

    class Sleeper:
        runner_name = "sleeper"

        def __init__(self, *_: Any) -> None: ...

        def run(self, task: Task, watch: Any) -> TaskResult:
            if task.is_recheck:  # these made-up results have nothing to check
                return TaskResult([], {})
            watch(StepPosition(int(task.reps[0]), 1), runner_plugin.LONG_STEP_SECONDS + 1)
            time.sleep(BLOCK_SECONDS)
            slept.append(BLOCK_SECONDS)
            marks = np.array([OK], np.uint8), np.array([[0, BLOCK_SECONDS]], np.float32)
            done = MethodResults("analyse", shapes, np.array(task.reps[:1]), *marks, {}, values)
            return TaskResult([done], {})

        def close(self) -> None: ...

    patch.object(runner_plugin, "RunnerSupervisor", Sleeper).start()
    allow_open_files()
    # Each worker would survey the threads and files of all in its process. One at a time will do.
    in_turn = {"distributed.admin.system-monitor.interval": f"{2 * WORKERS // PROCESSES}s"}
    dask.config.set(DASK_SETTINGS | in_turn)
    while not (contact := latest_contact(folder)):
        await asyncio.sleep(0.5)
    workers = []
    for _ in range(WORKERS // PROCESSES):
        workers.append(await start_worker(contact[1], contact[0], threads=1))
        up.append(time.time())
    await asyncio.gather(*(worker.finished() for worker in workers))
    print(json.dumps({"up": up, "slept": sum(slept)}))


def measure(rounds: int, nbytes: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(dir=".", suffix=".zarr") as folder:
        command = [sys.executable, "-m", __name__]
        quiet = os.environ | {"DASK_LOGGING__DISTRIBUTED": "critical"}
        hosting = [*command, "host", f"{folder}/store.run", str(nbytes)]
        hosts = [
            subprocess.Popen(hosting, stdout=subprocess.PIPE, env=quiet) for _ in range(PROCESSES)
        ]
        try:
            driver = usage([*command, "drive", f"{folder}/store", str(rounds * WORKERS)])
            reports = [json.loads(host.communicate(timeout=300)[0]) for host in hosts]
        finally:
            for host in hosts:
                host.kill()
    up, clocks = np.concatenate([each["up"] for each in reports]), json.loads(driver.output)
    slept = sum(each["slept"] for each in reports)
    assert (len(up), slept) == (WORKERS, rounds * WORKERS * BLOCK_SECONDS)
    used = slept / (clocks["ended"] - up).sum()
    return driver._asdict() | {"used": used, "joining": np.ptp(up), "cpu": clocks["cpu"]}


def main() -> None:
    heading("1,000 light workers, each with six blocks that sleep for a minute")
    usual = measure(6, nbytes=10_000)
    line("all have connected within", f"{usual['joining']:.0f} s")
    verdict("their time used, until the driver ends", 100 * usual["used"], "%", least=90)
    verdict("the driver's memory", usual["own_megabytes"], " MB", most=1000)
    line("the driver's use of its core", f"{100 * usual['cpu'] / usual['seconds']:.0f}%")
    heading("The same, each with one block of 16 MB")
    verdict("the driver's memory", measure(1, 16_000_000)["own_megabytes"], " MB", most=1000)


if __name__ == "__main__":
    role, path, number = sys.argv[1:]
    if role == "drive":
        drive(Path(path), int(number))
    else:
        asyncio.run(host_workers(Path(path), int(number)))
