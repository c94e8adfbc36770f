"""Inspect results as they arrive, so that a broken study is stopped or reported early.

A run uses this module, and so does the short trial of `mcsim submit --dry-run`. It looks for
results that no store could hold, and for methods that always fail. The package `checks` looks at
the results' values.

- A method is *hopeless* in a cell once it has failed there often, and has never succeeded there.
- A method's *shapes* are the names, dimensions and labels of the results that it returns.
- A store's *layout* merges the shapes of all methods.

docs/glossary.md defines study, store, cell, task and result.
"""

import warnings
from dataclasses import replace

import numpy as np

from mcsim.common.labelled import Shapes, category_dim
from mcsim.common.types import LogFunction
from mcsim.driver.backlog import Backlog
from mcsim.driver.label_check import check_labels
from mcsim.driver.summary_check import check_summaries, describe_unsummarised
from mcsim.driver.tally import ALL_CELLS
from mcsim.engine.runner.tasks import TaskResult
from mcsim.engine.store.array_names import ArrayNames, describe_clash
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.grid import cell_name
from mcsim.engine.study.layout import ResultLayout, first_observed_shapes
from mcsim.engine.study.results import FAILED, OK, WARNED, MethodResults
from mcsim.errors import InputError, RunError
from mcsim.experiment.checked import CheckedExperiment

# A method is hopeless after this many failures, or after all of a cell's replications if fewer.
HOPELESS_FAILURES = 20
# While nothing has succeeded, the first failure is shown after this much computing time.
SHOW_FAILURE_SECONDS = 5
# After this much computing time, one cell in which all methods are hopeless is enough to give up.
GIVE_UP_SECONDS = 60


class ResultChecker:
    """Checks each task's results, and decides when failures call for a warning or for giving up.

    It reads the counts of failures from the backlog's tally, which the caller keeps up to date.
    """

    def __init__(self, backlog: Backlog, log: LogFunction) -> None:
        self.backlog = backlog
        self._tally = backlog.tally
        self._manifest = backlog.store.manifest
        self._log = log
        self._first_errors: dict[tuple[int, int], str] = {}  # by cell and method
        self._warned_methods: set[int] = set()
        self._has_shown_failure = False
        # By cell, method and result: whether the result has been a single number, or a vector.
        self._is_vector: dict[tuple[int, str, str], bool] = {}
        self._warned_results: set[tuple[str, str]] = set()

        # By method, the shapes that it has returned in any cell. Empty until it has succeeded.
        # The layout lists them by cell and then by method, so `zip` transposes it.
        self._observed_shapes = [
            first_observed_shapes(observed for in_cell in by_cell for observed in in_cell)
            for by_cell in zip(*self._manifest.layout.observed_shapes, strict=True)
        ]
        # By method and result: whether the result is a string or a number, once that is known.
        self._is_string: dict[tuple[int, str], bool] = {}
        for method, observed_shapes in enumerate(self._observed_shapes):
            for _, shapes in observed_shapes:
                for name, axes in shapes.items():
                    if category_dim(name) in axes:  # a string has a dimension of categories
                        self._is_string[method, name] = True

    @property
    def has_successes(self) -> bool:
        """Whether any method has succeeded, in the store or in this run."""
        return any(self._observed_shapes)

    def check_and_record(self, cell: int, task_result: TaskResult) -> None:
        """Remember a task's shapes and errors. Raises `InputError` for unstorable results."""
        for results in task_result.method_results:
            method = self._manifest.methods.index(results.method)
            if len(results.successes):
                self._record_shapes(method, results.shapes)
                self._record_types(method, results)
                self._warn_of_lost_dimension(cell, results)
            if len(results.successes) < len(results.reps):
                first_failed = int(results.reps[results.status == FAILED][0])
                error = task_result.tracebacks.get(results.method, results.messages[first_failed])
                self._first_errors.setdefault((cell, method), error)

    def _record_shapes(self, method: int, shapes: Shapes) -> None:
        """Record any new result, dimension or label. Raises if the store cannot hold it."""
        known = self._observed_shapes[method]
        # Observed shapes are ordered by replication, so give these a number that sorts last.
        next_number = known[-1][0] + 1 if known else 0
        extended = first_observed_shapes([*known, (next_number, shapes)])
        if len(extended) > len(known):
            by_method = self._observed_shapes[:]
            by_method[method] = extended
            layout = ResultLayout([by_method])  # a trial layout, as if there were only one cell
            layout.check_names(self._manifest.grid.names)
            layout.check_categories()
            replace(self._manifest, layout=layout).check_size()
            for clash in ArrayNames(replace(self._manifest, layout=layout)).clashes:
                warnings.warn(describe_clash(clash), stacklevel=1)
            self._observed_shapes[method] = extended

    def _record_types(self, method: int, results: MethodResults) -> None:
        """Record whether each result is a string or a number. Raises `InputError` if it is both."""
        for name, values in results.values.items():
            is_string = category_dim(name) in results.shapes[name]
            was_string = self._is_string.get((method, name))
            if is_string == was_string or np.isnan(values).all():  # missing values suit either
                continue
            if was_string is not None:
                raise InputError(
                    f"method {results.method} returns {name!r} as text in some replications, and "
                    "as a number in others. Use one type, and return None where there is no value"
                )
            self._is_string[method, name] = is_string

    def _warn_of_lost_dimension(self, cell: int, results: MethodResults) -> None:
        """Warn if a result is a vector in some replications, and a single number in others.

        That happens in R, where a vector of length 1 cannot be told from a number.
        """
        for name, values in results.values.items():
            is_vector = bool(results.shapes[name])
            if not is_vector and np.isnan(values).all():  # None stands for a missing vector too
                continue
            was_vector = self._is_vector.setdefault((cell, results.method, name), is_vector)
            if was_vector != is_vector and (results.method, name) not in self._warned_results:
                self._warned_results.add((results.method, name))
                warnings.warn(
                    f"method {results.method} returns {name!r} as a vector in some replications, "
                    "and as a single number in others, which then counts for every entry of the "
                    "vector. If it is a vector of length 1, return it as one: as.array() in R",
                    stacklevel=1,
                )

    @property
    def cell_to_try_first(self) -> int | None:
        """The cell to run first as long as every result has been a failure, or else None.

        Running one cell ahead of the others shows sooner whether to give up.
        """
        if self.has_successes or not self._first_errors:
            return None
        last_cell = int(np.flatnonzero(self.backlog.total)[-1])
        return last_cell if self.backlog.done[last_cell] < HOPELESS_FAILURES else None

    def warn_of_failures(self, cell: int) -> None:
        """Tell the user of a hopeless method, or that nothing succeeds. Each is said only once.

        Call this after the cell's latest results have been added to the tally.
        """
        if self.has_successes:
            for method in np.flatnonzero(self._is_hopeless(cell)).tolist():
                if (cell, method) in self._first_errors and method not in self._warned_methods:
                    self._warned_methods.add(method)
                    warnings.warn(self._describe_failure_in(cell, method), stacklevel=1)
        elif (
            self._first_errors
            and self._tally.total_seconds().sum() > SHOW_FAILURE_SECONDS
            and not self._has_shown_failure
        ):
            self._has_shown_failure = True
            failure = self._describe_failure_in(*min(self._first_errors))
            self._log(f"Nothing has succeeded yet. {failure}")

    @property
    def fails_everywhere(self) -> bool:
        """Whether to give up, because every method has failed in every cell and none has succeeded.

        All methods must also be hopeless: in all cells or, after `GIVE_UP_SECONDS`, in any one.
        """
        if self.has_successes or not self._tally.counts[..., FAILED].all():
            return False
        is_cell_hopeless = self._is_hopeless(ALL_CELLS).all(axis=1)
        is_costly = self._tally.total_seconds().sum() > GIVE_UP_SECONDS
        return bool(is_cell_hopeless.all() or (is_costly and is_cell_hopeless.any()))

    def _is_hopeless(self, cell: int | slice) -> np.ndarray:
        """Return whether each method is hopeless, in one cell or in each cell of a slice."""
        counts = self._tally.counts[cell]
        enough = np.minimum(self.backlog.goals[cell], HOPELESS_FAILURES)[..., None]
        return (counts[..., FAILED] >= enough) & (counts[..., OK] + counts[..., WARNED] == 0)

    def describe_failure(self) -> str:
        """Describe the most frequent failure, with the user's traceback if this run saw one."""
        if not self._first_errors:
            return "`mcsim status` shows why, and --retry-failed tries again"
        failure_counts = self._tally.counts[..., FAILED]
        cell, method = max(sorted(self._first_errors), key=lambda index: failure_counts[index])
        return self._describe_failure_in(cell, method)

    def _describe_failure_in(self, cell: int, method: int) -> str:
        labels = self._manifest.cells[cell]
        count = self._tally.counts[cell, method, FAILED]
        where = f" at {cell_name(labels)}" if labels else ""
        which = "replication" if count == 1 else f"{count:,} replications"
        name = self._manifest.methods[method]
        error = self._first_errors[cell, method]
        return f"The first {which} failed for method {name}{where}:\n{error}"

    def check_complete_store(self, experiment: CheckedExperiment, manifest: Manifest) -> None:
        """Raise an error if a complete store has no success, or a summary cannot be computed."""
        if not manifest.layout.has_successes:
            raise RunError(f"the study fails everywhere. {self.describe_failure()}")
        try:
            check_summaries(experiment, manifest)
            for warning in check_labels(experiment, manifest, has_run=True):
                warnings.warn(warning, stacklevel=1)
        except InputError as error:
            # If a method has never succeeded, that may be why a summary lacks its result.
            if self._first_errors and not all(self._observed_shapes):
                raise RunError(f"{error}\n{self.describe_failure()}") from None
            raise InputError(
                f"{error}\nThe results are saved. Correct this, and run again"
            ) from None
        for line in describe_unsummarised(experiment, manifest):
            self._log(line)
