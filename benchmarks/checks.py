"""What the three checks on the results cost, beside the computing time of the same run."""

import functools
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

from benchmarks.measuring import heading, line, verdict
from mcsim.common.progress import Progress
from mcsim.driver.checks.recorder import FindingRecorder
from mcsim.driver.checks.run_checks import RunChecks
from mcsim.driver.run.run import Run
from mcsim.engine.cluster.worker_source import WorkerSource
from mcsim.engine.runner.supervisor import RunnerSupervisor
from mcsim.engine.runner.tasks import Task, TaskResult
from mcsim.engine.store.findings import Outcome, standing_findings
from mcsim.engine.store.revisions import RerunRequest
from mcsim.engine.store.store import Store
from mcsim.experiment.checked import read_experiment

MINUTE = str(Path(__file__).with_name("minute.toml"))


class Clocks:
    """The seconds that one run spends on its replications, and on its checks."""

    def __init__(self) -> None:
        self.replications: list[float] = []
        self.checks: list[float] = []  # in the driver, and in the runners

    @contextmanager
    def running(self) -> Iterator[None]:
        """Time the runs within this block. Their workers must be local."""
        run_task = RunnerSupervisor.run
        started_runners: set[int] = set()

        def timed_task(supervisor: RunnerSupervisor, task: Task, *rest: object) -> TaskResult:
            started = time.perf_counter()
            result = run_task(supervisor, task, *rest)
            if not task.is_recheck:
                self.replications.append(result.seconds)
            elif id(supervisor) in started_runners or not rest:
                self.checks.append(time.perf_counter() - started)  # with any restart
            else:  # the run would have started this runner anyway
                self.checks.append(result.seconds)
            started_runners.add(id(supervisor))
            return result

        with ExitStack() as stack:
            stack.enter_context(mock.patch.object(RunnerSupervisor, "run", timed_task))
            in_driver = [(RunChecks, name) for name in ("__init__", "poll", "receive", "observe")]
            for owner, name in [*in_driver, (RunChecks, "finish"), (FindingRecorder, "save")]:
                stack.enter_context(
                    mock.patch.object(owner, name, self._timed(getattr(owner, name)))
                )
            yield

    def _timed(self, function: Callable[..., object]) -> Callable[..., object]:
        @functools.wraps(function)
        def call(*arguments: object, **options: object) -> object:
            started = time.perf_counter()
            result = function(*arguments, **options)
            self.checks.append(time.perf_counter() - started)
            return result

        return call


def measure(title: str, experiment: str, store: Path, reps: int, workers: int) -> None:
    clocks = Clocks()
    checked = read_experiment(experiment, {"reps": reps})
    with clocks.running():
        Run(
            checked, store, WorkerSource(workers=workers), Progress(False), RerunRequest()
        ).execute()
    computing = sum(clocks.replications)
    checks = sum(clocks.checks)
    findings = standing_findings(Store(store))
    skipped = {each.seen for each in findings if each.outcome is Outcome.SKIPPED}
    line(title, f"{checks:.2f} s of checks, {computing:,.0f} s of computing")
    for what in sorted(skipped):
        line("  skipped", what)
    verdict("  the checks over their budget", checks / max(1, 0.02 * computing), "×", most=1.25)


def main() -> None:
    with tempfile.TemporaryDirectory(dir=".", suffix=".zarr") as name:
        folder = Path(name)
        heading("The checks on paper-main")
        measure("1,000 replications, two workers", "paper-main", folder / "two", 1000, 2)
        measure("1,000 more", "paper-main", folder / "two", 2000, 2)
        measure("nothing more", "paper-main", folder / "two", 2000, 2)
        measure("1,000 replications, one worker", "paper-main", folder / "one", 1000, 1)

        heading("The checks on a study whose replications sleep for a minute")
        measure("10 replications", MINUTE, folder / "few", 10, 10)
        measure("60 replications", MINUTE, folder / "many", 60, 30)
        measure("60 more", MINUTE, folder / "many", 120, 31)
