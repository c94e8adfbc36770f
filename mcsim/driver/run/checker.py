"""Looking at results as they come, so that a broken study is stopped or pointed out early."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mcsim.common.labelled import Shapes, category_dim
from mcsim.common.validation import InvalidKey, with_location
from mcsim.driver.backlog import Backlog
from mcsim.engine.runner.tasks import TaskResult
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.grid import cell_name
from mcsim.engine.study.layout import ResultLayout, first_observed_shapes
from mcsim.engine.study.results import FAILED, OK, WARNED, MethodResults
from mcsim.errors import InputError, RunError
from mcsim.experiment.checked import CheckedExperiment
from mcsim.report.summaries.cell import series_of

HOPELESS_FAILURES = 20  # a method's, in a cell, without a success
SLOW_SECONDS = 5  # once failures have cost this much, the first is shown
COSTLY_SECONDS = 60  # once failures have cost this much, one hopeless cell speaks for the others


class _Sameness:
    """Whether all replications of each cell agree, as when a function sets a fixed seed."""

    def __init__(self) -> None:
        self._first: dict[tuple[int, str], np.ndarray] = {}
        self._repeats, self._has_varied = 0, False

    def look_at(self, cell: int, method_results: MethodResults) -> None:
        if self._has_varied or not method_results.values:
            return
        rows = np.hstack(
            [each.reshape(len(method_results.reps), -1) for each in method_results.values.values()]
        )
        first = self._first.setdefault((cell, method_results.method), rows[0])
        self._has_varied = not all(np.array_equal(row, first, equal_nan=True) for row in rows)
        self._repeats += len(rows)

    @property
    def is_suspect(self) -> bool:
        """Whole numbers, such as decisions, may well agree."""
        if self._has_varied or self._repeats < 2 * len(self._first):
            return False
        return any(
            (np.round(each, 3) != each)[np.isfinite(each)].any() for each in self._first.values()
        )


class ResultChecker:
    def __init__(self, backlog: Backlog, log: Callable[[str], None]) -> None:
        self.backlog, self.tally, self.log = backlog, backlog.tally, log
        self.manifest = manifest = backlog.store.manifest
        by_method = zip(*manifest.layout.observed_shapes, strict=True)
        self._seen = [first_observed_shapes(s for cell in each for s in cell) for each in by_method]
        self._errors: dict[tuple[int, int], str] = {}  # the first, by cell and method
        self._warned: set[object] = set()
        self._kinds = {  # by method and result, whether it has been text, and whether not
            (method, name): {True}
            for method, seen in enumerate(self._seen)
            for _, shapes in seen
            for name, axes in shapes.items()
            if category_dim(name) in axes
        }
        self.sameness = _Sameness()

    @property
    def has_successes(self) -> bool:
        return any(self._seen)

    @property
    def suspect_cell(self) -> int | None:
        """While all has failed, the cell to try further first."""
        if self.has_successes or not self._errors:
            return None
        cell = int(np.flatnonzero(self.backlog.total)[-1])
        return cell if self.backlog.done[cell] < HOPELESS_FAILURES else None

    def look_at(self, cell: int, report: TaskResult) -> None:
        """Raises `InputError` for results that no store could hold."""
        for method_results in report.method_results:
            method = self.manifest.methods.index(method_results.method)
            if len(method_results.successes):
                self._check_shapes(method, method_results.shapes)
                self._check_kinds(method, method_results)
                self.sameness.look_at(cell, method_results)
            if len(method_results.successes) < len(method_results.reps):
                first = method_results.messages[
                    int(method_results.reps[method_results.status == FAILED][0])
                ]
                self._errors.setdefault(
                    (cell, method), report.tracebacks.get(method_results.method, first)
                )

    def _check_kinds(self, method: int, method_results: MethodResults) -> None:
        for name, values in method_results.values.items():
            kinds = self._kinds.setdefault((method, name), set())
            if (kind := category_dim(name) in method_results.shapes[name]) not in kinds:
                kinds.update([] if np.isnan(values).all() else [kind])
            if len(kinds) > 1:
                raise InputError(
                    f"method {method_results.method} returns {name!r} as text in some replications, and "
                    "as a number in others. Keep to one, and return None where there is no value"
                )

    def _check_shapes(self, method: int, shapes: Shapes) -> None:
        seen = self._seen[method]
        with_these = first_observed_shapes([*seen, (seen[-1][0] + 1 if seen else 0, shapes)])
        if len(with_these) > len(seen):
            layout = ResultLayout([[*self._seen[:method], with_these, *self._seen[method + 1 :]]])
            layout.check_names(self.manifest.grid.names)
            layout.check_categories()
            replace(self.manifest, layout=layout).check_size()
            self._seen[method] = with_these

    def comment(self, cell: int) -> None:
        """On a cell's failures, once they are in the tally."""
        if self.has_successes:
            for method in np.flatnonzero(self._hopeless(cell)).tolist():
                if (cell, method) in self._errors:
                    self._warn_once(method, self._failure(cell, method))
        elif (
            self._errors
            and self.tally.total_seconds().sum() > SLOW_SECONDS
            and "slow" not in self._warned
        ):
            self._warned.add("slow")
            self.log(f"Nothing has succeeded yet. {self._failure(*min(self._errors))}")

    def _hopeless(self, cell: int | slice) -> np.ndarray:
        counts = self.tally.counts[cell]
        enough = np.minimum(self.backlog.goal[cell], HOPELESS_FAILURES)[..., None]
        return (counts[..., FAILED] >= enough) & (counts[..., OK] + counts[..., WARNED] == 0)

    @property
    def fails_everywhere(self) -> bool:
        if self.has_successes or not self.tally.counts[..., FAILED].all():
            return False
        is_hopeless = self._hopeless(slice(None)).all(axis=1)
        is_costly = self.tally.total_seconds().sum() > COSTLY_SECONDS
        return bool(is_hopeless.all() or (is_costly and is_hopeless.any()))

    def failure(self) -> str:
        """With the user's traceback, if this run has seen one."""
        if not self._errors:
            return "`mcsim status` shows why, and --retry-failed tries again"
        counts = self.tally.counts[..., FAILED]
        return self._failure(*max(sorted(self._errors), key=counts.__getitem__))

    def _failure(self, cell: int, method: int) -> str:
        factors, count = self.manifest.cells[cell], self.tally.counts[cell, method, FAILED]
        where = f" at {cell_name(factors)}" if factors else ""
        which = "replication" if count == 1 else f"{count:,} replications"
        name = self.manifest.methods[method]
        return f"The first {which} failed for method {name}{where}:\n{self._errors[cell, method]}"

    def _warn_once(self, about: object, message: str) -> None:
        if about not in self._warned:
            self._warned.add(about)
            warnings.warn(message, stacklevel=2)

    def check_all(self, experiment: CheckedExperiment, manifest: Manifest) -> None:
        """Once the store is complete."""
        if not manifest.layout.has_successes:
            raise RunError(f"the study fails everywhere. {self.failure()}")
        try:
            check_summaries(experiment, manifest)
        except InputError as error:
            if self._errors and not all(self._seen):  # a result may be missing for that reason
                raise RunError(f"{error}\n{self.failure()}") from None
            raise InputError(
                f"{error}\nThe results are saved. Correct this, and run again"
            ) from None


def check_summaries(experiment: CheckedExperiment, manifest: Manifest) -> None:
    """Whether they fit the results that have been seen."""
    spec = experiment.spec
    if not manifest.layout.dims:
        raise InputError('the methods return no results. Return named ones: {"estimate": 0.5}')
    try:
        spec.check_results(list(manifest.factors), manifest.layout.dims)
        spec.check_places(list(manifest.factors), manifest.layout.dims)
    except InvalidKey as problem:
        raise with_location(problem, experiment.table, experiment.file) from None
    by_cell = {name: each for name, each in spec.summaries.items() if each.may_misfit}
    if not by_cell:
        return
    try:
        for cell in range(len(manifest.cells)):
            series_of(manifest, cell, by_cell)
    except InputError as error:
        raise InputError(f"{experiment.file}: {error}".removeprefix(": ")) from None
