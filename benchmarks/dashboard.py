"""What the dashboard costs the driver, as a share of the run's time, while a viewer is polling."""

import functools
import http.client
import json
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from unittest import mock
from urllib.parse import urlsplit

from benchmarks.measuring import heading, line, verdict
from mcsim.common.progress import Progress
from mcsim.driver.dashboard import estimates
from mcsim.driver.dashboard.cell_summaries import summarise_for_page
from mcsim.driver.dashboard.estimates import LiveEstimates
from mcsim.driver.dashboard.page import StudyPage, _DataHandler
from mcsim.driver.run.run import Run
from mcsim.engine.cluster import http_access
from mcsim.engine.cluster.process_usage import ProcessTreeUsage
from mcsim.engine.cluster.worker_source import WorkerSource
from mcsim.engine.store import run_notes
from mcsim.engine.store.revisions import RerunRequest
from mcsim.errors import Stopped
from mcsim.experiment.checked import read_experiment
from mcsim.report.summaries.batches import ResultSource

WATCHED_SECONDS = 120
POLL_SECONDS = 2  # as in the page's script

# Everything that the driver does for the study's page and for the worker pages.
TIMED = [
    (LiveEstimates, "_update"),
    (_DataHandler, "get"),
    (StudyPage, "update"),
    (StudyPage, "observe"),
    (ProcessTreeUsage, "update"),
    (http_access, "is_from_owner"),
]

STUDY_PY = """
def simulate(rng, size, scale):
    return scale * rng.normal(size=size)

def analyse(data):
    return {"b": data}
"""
STUDY_TOML = """
simulate = "study.py:simulate"
analyse = "study.py:analyse"
parameters.size = {size}
grid.scale = {cells}
summaries.bias = {{ kind = "bias", of = "b", truth = 0 }}
summaries.median = {{ kind = "quantile", of = "b", q = 0.5 }}
"""


class Viewer(threading.Thread):
    """Polls a run's page as a browser does, and then stops the run."""

    def __init__(self, store: Path) -> None:
        super().__init__(daemon=True)
        self.stop = threading.Event()
        self.first_seconds = 0.0  # until the first estimates arrived
        self.cells = 0  # how many are in view
        self._store = store

    def run(self) -> None:
        while not (address := run_notes.read_note(self._store, "run-0").get("dashboard")):
            time.sleep(0.2)
        connection = http.client.HTTPConnection(urlsplit(address).netloc)
        started = time.monotonic()
        stamp = ""
        try:
            while time.monotonic() - started < WATCHED_SECONDS:
                connection.request("GET", f"/study/data?stamp={stamp}")
                data = json.load(connection.getresponse())
                stamp = data.get("stamp", "")
                cells = data.get("results", {}).get("cells", [])
                if not self.cells and any(cell["estimates"] for cell in cells):
                    self.first_seconds = time.monotonic() - started
                    self.cells = len(cells)
                time.sleep(POLL_SECONDS)
        finally:
            self.stop.set()


def execute(experiment: str, store: Path, reps: int, stop: threading.Event | None = None) -> None:
    checked = read_experiment(experiment, {"reps": reps})
    source = WorkerSource(workers=1)
    with suppress(Stopped):
        Run(checked, store, source, Progress(False), RerunRequest(), stop=stop).execute()


def measure(title: str, experiment: str, store: Path, reps: int) -> None:
    cpu_seconds: list[float] = []
    turns: list[int] = []  # the cells that were summarised

    def timed(function: Callable[..., object]) -> Callable[..., object]:
        @functools.wraps(function)
        def call(*arguments: object) -> object:
            started = time.thread_time()
            result = function(*arguments)
            cpu_seconds.append(time.thread_time() - started)
            return result

        return call

    def count_turn(store: ResultSource, cell: int, *rest: object) -> object:
        turns.append(cell)
        return summarise_for_page(store, cell, *rest)

    viewer = Viewer(store)
    viewer.start()
    with ExitStack() as stack:
        for owner, name in TIMED:
            stack.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        counting = mock.patch.object(estimates, "summarise_for_page", count_turn)
        stack.enter_context(counting)
        execute(experiment, store, reps, viewer.stop)
    assert viewer.stop.is_set(), "the run ended before the viewer"
    every = WATCHED_SECONDS * viewer.cells / len(turns)
    line(title, f"first numbers after {viewer.first_seconds:.0f} s, then every {every:.0f} s")
    verdict("  of the driver's time", 100 * sum(cpu_seconds) / WATCHED_SECONDS, "%", most=2)


def write_study(folder: Path, cells: int, size: int) -> str:
    (folder / "study.py").write_text(STUDY_PY)
    spec = folder / f"cells-{cells}.toml"
    spec.write_text(STUDY_TOML.format(size=size, cells=list(range(1, cells + 1))))
    return str(spec)


def measure_process_tree(children: int, seconds: int = 30) -> None:
    with ExitStack() as stack:
        for _ in range(children):
            stack.callback(stack.enter_context(subprocess.Popen(["sleep", "600"])).kill)
        usage = ProcessTreeUsage()
        started = time.thread_time()
        for _ in range(seconds // POLL_SECONDS):
            usage.update()
            time.sleep(POLL_SECONDS)
        share = (time.thread_time() - started) / seconds
    verdict(f"measuring {children} child processes", 100 * share, "% of a core", most=0.5)


def main() -> None:
    heading(f"The dashboard, watched for the first {WATCHED_SECONDS} s of a run on one worker")
    with tempfile.TemporaryDirectory(dir=".", suffix=".zarr") as name:
        folder = Path(name).resolve()
        measure("paper-correlated", "paper-correlated", folder / "paper", 10_000)
        measure("10,000 cells", write_study(folder, 10_000, 2), folder / "many", 1000)
        large = write_study(folder, 4, 100)
        execute(large, folder / "large", 100_000)
        measure("a store of 320 MB that grows", large, folder / "large", 5_000_000)
    measure_process_tree(128)
