"""Give an experiment the values of `prepare` that a store has, unless `prepare` has changed.

`prepare` is compared like a step: by its arguments, and by the code and data that it can reach. If
it has changed, `--recompute` runs it again and `--keep` keeps its values. Replications are computed
again only if a value that they receive turns out to be different.

docs/glossary.md defines experiment, store, cell, factor, step and snapshot.
"""

import functools
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mcsim.engine.store import archive
from mcsim.engine.store.prepared import PreparedCell, read_all_prepared, save_prepared
from mcsim.engine.store.revisions import RerunRequest
from mcsim.engine.store.step_differences import argument_differences, code_changes
from mcsim.engine.store.store import Store
from mcsim.engine.store.study_comparison import code_changed_error
from mcsim.engine.study.grid import CellKey, CellLabels, Grid, cell_key
from mcsim.engine.usercode.changes import SourceChanges
from mcsim.engine.usercode.snapshot import SourceFile
from mcsim.errors import InputError
from mcsim.experiment.checked import CheckedExperiment
from mcsim.experiment.prepare import PREPARE, PrepareCall


class StoredPreparations:
    """The values of `prepare` in the store at `path`, as `experiment` and `request` can use them.

    Attributes
    ----------
    changes : by cell, how `prepare` has changed since it made values that `load` has taken anyway.
    kept : by cell, those of these values that `--keep` keeps, recorded as if they were new.
    """

    def __init__(self, experiment: CheckedExperiment, path: Path, request: RerunRequest) -> None:
        self.changes: dict[CellKey, str] = {}
        self.kept: dict[CellKey, PreparedCell] = {}
        self._experiment = experiment
        self._path = path
        self._request = request
        stored = read_all_prepared(path) if experiment.prepare else []
        self._stored = {cell_key(cell.labels): cell for cell in stored}
        # The sets of factors that those cells have, with the largest first.
        self._factor_sets = sorted({frozenset(cell.labels) for cell in stored}, key=len)[::-1]
        self._undecided: list[str] = []  # the changes for which the user has yet to choose
        self._changes_since = functools.cache(self._compare_files)

    def load(self, grid: Grid) -> None:
        """Give the experiment the stored values that it may use, for the cells of `grid`."""
        request = self._request
        for call, stored in self._matches(grid):
            key = cell_key(call.labels)
            is_asked_for = key in self._experiment.grid.numbers
            if is_asked_for and self._is_redone(stored):
                continue
            if changes := self._changes_in(call, stored):
                if is_asked_for and not request.keep:
                    if not request.recompute:
                        self._undecided += changes
                    continue
                if request.keep or request.recompute:
                    self.changes[key] = f"prepare has changed ({'; '.join(changes)})"
                if request.keep:
                    self.kept[key] = self.as_made_now(call, stored.pickled)
            try:
                self._experiment.add_prepared(call, stored.pickled)
            except InputError:
                if is_asked_for:
                    raise

    def load_as_stored(self, grid: Grid) -> None:
        """Give the experiment the values that were made with its arguments, by whichever code."""
        for call, stored in self._matches(grid):
            if not argument_differences(stored.identity, call.identity, call.defaults):
                with suppress(InputError):
                    self._experiment.add_prepared(call, stored.pickled)

    def raise_if_undecided(self) -> None:
        """Raise `CodeChanged` if `prepare` has changed, and the request says nothing about that."""
        if self._undecided:
            raise code_changed_error(self._path, "the code of prepare", self._undecided)

    def is_current(self, call: PrepareCall, stored: PreparedCell) -> bool:
        """Return whether some values are those that `call` is to compute."""
        is_outdated = stored.seeds != call.seeds or self._changes_in(call, stored)
        return not (is_outdated or self._is_redone(stored))

    def as_made_now(self, call: PrepareCall, pickled: bytes) -> PreparedCell:
        """Return the record of values that count as made by `call`, in this run."""
        snapshot = self._experiment.snapshot
        watch = self._experiment.watch_patterns
        token = self._request.token
        return PreparedCell(call.labels, call.seeds, call.identity, snapshot, watch, token, pickled)

    def _matches(self, grid: Grid) -> Iterator[tuple[PrepareCall, PreparedCell]]:
        """Yield the call of `prepare` in each cell of `grid` that has stored values, with them."""
        prepare = self._experiment.prepare
        if not (prepare and self._stored):
            return
        for number, labels in enumerate(grid.cells):
            try:
                call = prepare.call(labels, grid.values(number))
            except InputError:  # the experiment's keys do not suit a cell that only the store has
                continue
            if stored := self._find(call):
                yield call, stored

    def _find(self, call: PrepareCall) -> PreparedCell | None:
        """Return a cell's own values, or else those from before it gained a factor."""
        for factors in self._factor_sets:
            if not factors <= call.labels.keys():
                continue
            labels: CellLabels = {name: call.labels[name] for name in factors}
            stored = self._stored.get(cell_key(labels))
            if stored is None or stored.seeds != call.seeds:
                continue
            if labels == call.labels or not argument_differences(
                stored.identity, call.identity, call.defaults
            ):
                return stored
        return None

    def _is_redone(self, stored: PreparedCell) -> bool:
        """Return whether `--redo prepare` discards these values. Its own job's are new already."""
        request = self._request
        is_from_this_job = request.may_be_repeat and request.token == stored.request
        return (
            PREPARE in request.redo
            and PREPARE not in self._experiment.methods
            and not is_from_this_job
        )

    def _changes_in(self, call: PrepareCall, stored: PreparedCell) -> list[str]:
        """Return a line for each way in which `call` differs from the one that made the values."""
        source_changes = self._changes_since(
            tuple(stored.snapshot.files.values()), tuple(stored.watch)
        )
        arguments = str(call.identity["arguments"])
        code, data = code_changes(
            PREPARE, stored.identity, call.identity, source_changes, arguments
        )
        differences = argument_differences(stored.identity, call.identity, call.defaults)
        return [*code, *data, *(difference.line(PREPARE) for difference in differences)]

    def _compare_files(
        self, files: tuple[SourceFile, ...], watch: tuple[str, ...]
    ) -> SourceChanges:
        recorded = archive.with_code(self._path, files)
        return SourceChanges(recorded, self._experiment.snapshot, watch)


def keep_prepared(experiment: CheckedExperiment, path: Path, request: RerunRequest) -> None:
    """Record that the values which `--keep` keeps count as those of today's `prepare`."""
    preparations = StoredPreparations(experiment, path, request)
    preparations.load(Store(path).manifest.grid)
    for cell in preparations.kept.values():
        save_prepared(path, cell)
