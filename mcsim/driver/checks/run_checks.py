"""The three checks on the results, as one run makes them and records their findings.

The run's loop asks `next_task` for a replication to compute again, passes its result to `receive`,
and shows all other results to `observe`. The checks follow each other like this:

1. If the store has results, the third check starts at once. Until it ends, `may_save` is false, and
   new results wait in memory.
2. The first check sees the new results as they arrive.
3. The second check starts once the run has computed enough to pay for it, or else at the end.

In a Slurm array, each task makes the checks that its own budget allows. Task 0 has the budget of
the whole array, and a task that cannot afford the third check waits for task 0's finding.

`mcsim.engine.store.findings` defines finding. docs/glossary.md defines store, cell, task, revision,
array task and share.
"""

import os
import threading
import time
import warnings
from collections.abc import Callable, Collection

import numpy as np

from mcsim.common.types import LogFunction, Versions
from mcsim.driver.backlog import Backlog
from mcsim.driver.checks import messages
from mcsim.driver.checks.comparison import Comparison
from mcsim.driver.checks.current import CurrentCheck, CurrentOutcome, affected_methods
from mcsim.driver.checks.distinct import DistinctCheck, RepeatedResults
from mcsim.driver.checks.recheck import Recheck, differing_results, run_here
from mcsim.driver.checks.recorder import FindingRecorder
from mcsim.driver.checks.reproducible import ReproducibleCheck
from mcsim.driver.checks.sample import Budget, Reference
from mcsim.engine.runner.tasks import Task, TaskResult
from mcsim.engine.store import run_notes
from mcsim.engine.store.findings import Check, Finding, Outcome
from mcsim.engine.store.manifest import version_changes
from mcsim.engine.store.pieces import list_pieces
from mcsim.engine.store.revisions import RerunRequest
from mcsim.engine.store.store import Store
from mcsim.engine.usercode.packing import PackedStudy
from mcsim.errors import CodeChanged, RunError

# A run with nothing else to compute gives a runner this long to start, beyond the sample's cost.
START_SECONDS = 20
# A requeued job checks again at each start, so a long check could use up all its walltimes.
MAX_REQUEUED_SECONDS = 30
WAIT_POLL_SECONDS = 1  # how often an array task looks whether task 0 has finished the third check


class StoredResultsDiffer(CodeChanged):
    """Today's code does not reproduce the stored results. `findings` say of which methods."""

    findings: list[Finding]


class RunChecks:
    """Checks the results of the run that computes `backlog`.

    Creating it raises `RunError` if an earlier run has found repeats, unless `request` keeps them.
    """

    def __init__(self, backlog: Backlog, request: RerunRequest, log: LogFunction) -> None:
        store = backlog.store
        self._view = _view_with_results(backlog)
        self.recorder = FindingRecorder(self._view)
        self._backlog = backlog
        self._store = store
        self._request = request
        self._log = log
        self._array_task, self._array_size = backlog.share
        self._budget = Budget()
        self._run_seconds = 0.0  # the computing time of the new results so far
        self._versions: Versions = {}  # of the runners that have computed rechecks
        self._trusts_failures = True
        self._handle_earlier_repeats()

        cells = _cells_by_method(store, backlog.total > 0)
        self._distinct = DistinctCheck(store, cells)
        # In an array, only the last task reads the results of the others. See `finish`.
        is_new = backlog.remaining or self.recorder.unchecked(Check.DISTINCT, cells)
        if is_new and self._array_size == 1:
            self._distinct.add_stored(store, [0, *store.revision.earlier_reps[-2:]])
        cells = self.recorder.unchecked(Check.REPRODUCIBLE, cells)
        # It becomes None once it has begun to compute replications again.
        self._reproducible: ReproducibleCheck | None
        self._reproducible = ReproducibleCheck(store.manifest.methods, cells)

        self._current = CurrentCheck(
            self._view, self.recorder.standing, self.recorder.unverified_methods()
        )
        self._sample = self._choose_stored_sample()
        self._is_checking_store = bool(self._current.methods)
        self._waits_for_first_task = False
        self._polled_at = 0.0
        self._recheck: Recheck[None] | None = None  # the one that is under way
        self._task: Task | None = None  # its next task, until that is sent
        if self._is_checking_store and backlog.remaining:
            self._start(self._check_stored_results())

    # What the run's loop calls.

    @property
    def is_checking_store(self) -> bool:
        """Whether the third check has yet to end."""
        return self._is_checking_store

    @property
    def may_save(self) -> bool:
        """Whether new results may join the stored ones."""
        return self._request.keep or not (self._is_checking_store or self._waits_for_first_task)

    @property
    def is_pending(self) -> bool:
        """Whether the run must go on, even if it has computed all its replications."""
        has_second_check = self._reproducible is not None and self._reproducible.has_references
        return self._recheck is not None or has_second_check or not self.may_save

    def poll(self) -> None:
        """Do whatever has become due. Raises `StoredResultsDiffer` if task 0 has found a change."""
        if self._waits_for_first_task and time.monotonic() - self._polled_at > WAIT_POLL_SECONDS:
            self._poll_first_task()
        check = self._reproducible
        if self._recheck is None and check and check.has_references:
            is_last_chance = not (self._backlog.remaining or self._backlog.cells_at_goal)
            seconds = self._budget.seconds_left(self._pooled(self._run_seconds))
            if is_last_chance or check.is_affordable(seconds):
                self._reproducible = None
                self._start(self._check_new_results(check))

    def next_task(self) -> Task | None:
        """Return a task that computes replications again, if one is ready to be sent."""
        task = self._task
        self._task = None
        return task

    def receive(self, result: TaskResult) -> None:
        """Take the result of the task from `next_task`. May raise `StoredResultsDiffer`."""
        assert self._recheck
        self._versions |= result.versions or {}
        try:
            self._task = self._recheck.send(result)
        except StopIteration:
            self._recheck = None

    def observe(self, cell: int, result: TaskResult) -> None:
        """Take new results. Raises `RunError` if replications repeat each other."""
        self._run_seconds += result.seconds
        if self._reproducible:
            self._reproducible.add(cell, result)
        self._handle_repeats(self._distinct.add(cell, result.method_results))

    # What the run calls before and after its loop.

    def check_here(self, pack_study: Callable[[], PackedStudy], is_like_workers: bool) -> None:
        """Make the third check on this machine, for a run that has no need of workers.

        Unless this machine `is_like_workers`, it may lack what they have, so a failure is ignored.
        """
        if not self._is_checking_store:
            return
        self._trusts_failures = is_like_workers
        stop = threading.Event()
        timer = threading.Timer(self._budget.used_seconds + START_SECONDS, stop.set)
        if not self._current.is_required:
            timer.start()
        try:
            run_here(self._check_stored_results(), pack_study(), stop, self._versions)
        finally:
            timer.cancel()
        self._waits_for_first_task = False  # there is nothing to save

    def finish(self, whole_store: Store | None) -> None:
        """Look for repeats once more. Raises `RunError` if there are any.

        The last task of an array passes `whole_store`, to compare the tasks with each other.
        """
        if whole_store:
            cells = _cells_by_method(whole_store, self._backlog.caps > 0)
            self._distinct = DistinctCheck(whole_store, cells)
            self._distinct.add_stored(whole_store, self._backlog.starts_of_array_tasks())
        self._handle_repeats(self._distinct.test())
        remark = messages.FIXED_SEED if self._distinct.suspects_fixed_seed else ""
        if remark:
            self._log(remark)
        if self._array_size > 1 and not whole_store:  # this task has seen only its own share
            return
        repeating = self.recorder.standing_with(Check.DISTINCT, Outcome.FAILED, Outcome.KEPT)
        for method in self._distinct.tested_methods:
            if all(finding.method != method for finding in repeating):
                self.recorder.add(Check.DISTINCT, method, Outcome.PASSED, seen=remark)

    # The first check.

    def _handle_earlier_repeats(self) -> None:
        """Refuse to add to replications that repeat, or record that the user keeps them."""
        failed = self.recorder.standing_with(Check.DISTINCT, Outcome.FAILED)
        if self._request.keep:
            for finding in failed:
                self.recorder.add(Check.DISTINCT, finding.method, Outcome.KEPT, seen=finding.seen)
        elif failed := list(filter(self.recorder.concerns_this_run, failed)):
            raise RunError(messages.replications_repeat(self._store.path, failed))

    def _handle_repeats(self, repeats: list[RepeatedResults]) -> None:
        kept = {each.method for each in self.recorder.standing_with(Check.DISTINCT, Outcome.KEPT)}
        findings = [
            self.recorder.add(Check.DISTINCT, method, Outcome.FAILED, seen=seen)
            for method, seen in repeats
            if method not in kept
        ]
        if findings:
            raise RunError(messages.replications_repeat(self._store.path, findings))

    # The second check.

    def _check_new_results(self, check: ReproducibleCheck) -> Recheck[None]:
        outcome = yield from check.recheck(self._budget, self._pooled(self._run_seconds))
        unstable = self._record_unstable(outcome.comparisons)
        compared = dict.fromkeys(comparison.method for comparison in outcome.comparisons)
        stable = [method for method in compared if method not in unstable]
        if outcome.used_other_process:
            for method in stable:
                self.recorder.add(Check.REPRODUCIBLE, method, Outcome.PASSED)
        else:
            self._record_skipped(Check.REPRODUCIBLE, stable, messages.IN_ANOTHER_PROCESS)
        self._record_skipped(Check.REPRODUCIBLE, outcome.skipped, messages.SAME_AGAIN)

    def _record_unstable(self, comparisons: list[Comparison]) -> Collection[str]:
        """Record the results that differ between two computations. Return their methods."""
        by_method = differing_results(comparisons)
        for method, names in by_method.items():
            example = _first_differing(comparisons, method)
            seen = example.describe(self._store.manifest.cells, "the first time", "the second")
            self.recorder.add(Check.REPRODUCIBLE, method, Outcome.FAILED, seen, list(names))
        return by_method.keys()

    def warn_if_not_reproducible(self) -> None:
        """Warn of the results that have been found not to be reproducible since the last call."""
        if findings := self.recorder.take_unreported(Check.REPRODUCIBLE, Outcome.FAILED):
            warnings.warn(messages.not_reproducible(findings), stacklevel=1)

    # The third check.

    def _choose_stored_sample(self) -> list[Reference]:
        seconds = self._budget.seconds_left(self._pooled(self._backlog.expected_seconds()))
        if "SLURM_RESTART_COUNT" in os.environ:
            seconds = min(seconds, MAX_REQUEUED_SECONDS)
        return self._current.choose(self._budget, seconds)

    def _check_stored_results(self) -> Recheck[None]:
        outcome = yield from self._current.recheck(self._sample, self._trusts_failures)
        self._record_unstable(outcome.unstable)
        affected = affected_methods(self._view, outcome.comparisons)
        # `--keep` answers an earlier failure, even if this run's sample does not show it again.
        earlier = self.recorder.standing_with(Check.CURRENT, Outcome.FAILED)
        accepted = {each.method: each for each in earlier if self._request.keep}
        for method in accepted.keys() - affected:
            finding = accepted[method]
            self.recorder.add(Check.CURRENT, method, Outcome.KEPT, finding.seen, finding.results)
        for method in self._current.methods:
            if method not in [*affected, *accepted, *outcome.skipped]:
                self.recorder.add(Check.CURRENT, method, Outcome.PASSED)
        findings = [self._record_change(method, outcome) for method in affected]
        if findings and not self._request.keep:
            self._raise_differ(findings)
        if findings:
            self._log(messages.kept_differing(findings))
        skipped = [method for method in outcome.skipped if method not in affected]
        self._record_skipped(Check.CURRENT, skipped, messages.STILL_CURRENT)
        self._waits_for_first_task = bool(skipped) and self._array_task > 0
        self._is_checking_store = False

    def _record_change(self, method: str, outcome: CurrentOutcome) -> Finding:
        cells = self._store.manifest.cells
        status = Outcome.KEPT if self._request.keep else Outcome.FAILED
        if method not in differing_results(outcome.comparisons):
            seen = "the simulated data may have changed, and its results cannot rule that out"
            return self.recorder.add(Check.CURRENT, method, status, seen)
        example = _first_differing(outcome.comparisons, method)
        seen = example.describe(cells, "in the store", "now")
        where = cells[example.cell], example.differences[0].replication
        results = list(differing_results(outcome.comparisons)[method])
        return self.recorder.add(Check.CURRENT, method, status, seen, results, where)

    def _raise_differ(self, findings: list[Finding]) -> None:
        changes = version_changes(self._store.manifest.versions, self._versions)
        error = StoredResultsDiffer(
            messages.stored_results_differ(self._store.path, findings, changes)
        )
        error.findings = findings
        raise error

    def _poll_first_task(self) -> None:
        """Stop waiting once task 0 of the array is not making the third check, and heed it."""
        self._polled_at = time.monotonic()
        heartbeat = run_notes.read_note(self._store.path, "run-0")
        if heartbeat.get("checking") and run_notes.is_alive(self._store.path, "run-0", heartbeat):
            return
        self._waits_for_first_task = False
        failed = self.recorder.failed_elsewhere(Check.CURRENT)
        if failed and not self._request.keep:
            self._raise_differ(failed)

    # Shared by the checks.

    def _start(self, recheck: Recheck[None]) -> None:
        self._task = next(recheck, None)
        self._recheck = recheck if self._task else None

    def _pooled(self, seconds: float) -> float:
        """Return the computing time on which this run's budget is based, given its own."""
        return seconds * self._array_size if self._array_task == 0 else seconds

    def _record_skipped(self, check: Check, methods: list[str], what: str) -> None:
        if methods and self._array_task == 0:  # the other array tasks leave it to this one
            for method in methods:
                self.recorder.add(check, method, Outcome.SKIPPED, seen=what)
            self._log(messages.skipped(self._store.path, what, methods))


def _cells_by_method(store: Store, is_wanted: np.ndarray) -> dict[str, list[int]]:
    """Return, for each method, the wanted cells in which the store's revision runs it."""
    cells = np.flatnonzero(is_wanted).tolist()
    return {
        name: [cell for cell in cells if store.revision.applies(cell, method)]
        for method, name in enumerate(store.manifest.methods)
    }


def _first_differing(comparisons: list[Comparison], method: str) -> Comparison:
    return next(each for each in comparisons if each.method == method and each.differences)


def _view_with_results(backlog: Backlog) -> Store:
    """Return a reader of the store that sees some results, if there are any.

    An array task does not read the other tasks' pieces (the files in which results are first
    saved). But if those are all that the store has, it must compare its code with one task's.
    """
    store = backlog.store
    _, array_size = backlog.share
    if array_size == 1 or store.manifest.layout.has_successes:
        return store
    pieces = list_pieces(store.path)
    return Store(store.path, store.revision, pieces[0].share) if pieces else store
