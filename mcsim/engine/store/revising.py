"""Making a store's next revision: deciding which stored results it discards, and which it keeps.

A *revision* is one version of a store's study (see `revisions.py`). A run *asks for* a method in a
cell unless it leaves out that cell or that method, as `--set` can. The one rule is that a run
discards only results that it asks for, and so computes again.

A change of code can also affect results that the run does not ask for. With `--recompute`, those
stay in the store and are marked as *outdated*. The next run that asks for them must say whether to
keep them or to compute them again.

A cell's *steps* are numbered: 0 is the simulation, and m + 1 is method m. docs/glossary.md defines
store, study and cell.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from mcsim.engine.store.manifest import KeptChange, Manifest
from mcsim.engine.store.revisions import RerunRequest, Revision
from mcsim.engine.store.study_comparison import StepIndex, StudyComparison
from mcsim.engine.usercode.identity import is_in_user_file


class Reviser:
    """Builds the revision that follows `latest`, and that holds the `wanted` study.

    `idle_cells` are the cells of `wanted` that the run leaves out. `has_results` tells whether a
    method has succeeded in a cell, given the step's index in `latest`. All other indexes here are
    those of `wanted`.
    """

    def __init__(
        self,
        latest: Revision,
        wanted: Manifest,
        idle_cells: list[int],
        comparison: StudyComparison,
        has_results: Callable[[StepIndex], bool],
    ) -> None:
        self._latest = latest
        self._wanted = wanted
        self._idle_cells = set(idle_cells)
        self._comparison = comparison
        self._has_results = has_results
        outdated = {(cell, 1 + method) for cell, method in latest.outdated}
        self._outdated = {
            index for index, stored in comparison.stored_index.items() if stored in outdated
        }

    def revise(self, path: Path, request: RerunRequest) -> Revision:
        """Return the next revision of the store at `path`. The caller adds its snapshot.

        Raises `InputError` if the two studies cannot share a store. Raises `CodeChanged` if a step
        has changed, and the request does not say whether to keep its results or recompute them.
        """
        latest = self._latest
        self._comparison.raise_on_conflicts(path)
        redone_steps = {1 + self._wanted.methods.index(name) for name in request.redo}
        redone = {
            (cell, step)
            for cell, step in self._comparison.stored_index
            if step in redone_steps and self._is_asked_for((cell, step))
        }
        changes = {index: lines for index, lines in self._changes().items() if index not in redone}
        if changes and not (request.recompute or request.keep):
            raise self._comparison.code_changed_error(path, changes)

        copied_steps = [row[:] for row in self._wanted.steps]  # `_carry_over` changes them
        new = Revision.first(replace(self._wanted, steps=copied_steps), latest.number + 1)
        # So far `new` accepts no stored result. A step's results survive only if carried over.
        outdated = {index for index in self._outdated if not self._is_asked_for(index)}
        outdated_by = latest.outdated_by[:] if outdated else []
        for index, stored_index in self._comparison.stored_index.items():
            cell, step = index
            # A change to the simulation, which is step 0, affects all methods of its cell.
            reasons = changes.get((cell, 0), []) + changes.get(index, [])
            is_discarded = index in redone or (request.recompute and bool(reasons))
            if is_discarded and self._is_asked_for(index):
                continue
            if is_discarded and step > 0:
                if not self._has_results(stored_index):
                    self._carry_over_identity(index, new)
                    continue
                outdated.add(index)
                outdated_by += reasons
            self._carry_over(index, new, request)

        kept = latest.manifest.kept[:]
        if request.keep:
            kept.append(_describe_kept(new, changes))
        outgrown_reps = [latest.manifest.reps] if self._wanted.reps > latest.manifest.reps else []
        return replace(
            new,
            manifest=replace(new.manifest, kept=_still_relevant(new, kept)),
            earlier_reps=latest.earlier_reps + outgrown_reps,
            requests=latest.requests,
            former_cells=latest.former_cells,
            idle_cells=sorted(self._idle_cells),
            outdated=[[cell, step - 1] for cell, step in sorted(outdated)],
            outdated_by=list(dict.fromkeys(outdated_by)),
        ).granting(request)

    def _is_asked_for(self, index: StepIndex) -> bool:
        cell, _ = index
        return cell not in self._idle_cells and index not in self._comparison.left_out

    def _changes(self) -> dict[StepIndex, list[str]]:
        """Return the steps that need the user's decision, each with what has changed."""
        changes = dict(self._comparison.changed)
        for index in filter(self._is_asked_for, self._outdated):
            changes[index] = changes.get(index, []) + self._latest.outdated_by
        return changes

    def _carry_over(self, index: StepIndex, new: Revision, request: RerunRequest) -> None:
        """Change `new` so that it accepts the stored results of its step at `index`."""
        self._carry_over_identity(index, new)
        cell, step = index
        if step == 0:
            return
        old_cell, old_step = self._comparison.stored_index[index]
        new.valid_from[cell][step - 1] = self._latest.valid_from[old_cell][old_step - 1]
        if not (request.retry_failed and self._is_asked_for(index)):
            new.failures_from[cell][step - 1] = self._latest.failures_from[old_cell][old_step - 1]

    def _carry_over_identity(self, index: StepIndex, new: Revision) -> None:
        """Give `new` the stored record of a step's code, if the step is left out or unchanged."""
        cell, step = index
        old_cell, old_step = self._comparison.stored_index[index]
        old_identity = self._latest.manifest.steps[old_cell][old_step]
        if index in self._comparison.left_out:
            since = self._latest.left_since[old_cell][old_step]
            new.left_since[cell][step] = self._latest.number if since is None else since
            new.manifest.steps[cell][step] = old_identity
        elif index in self._comparison.unchanged and not is_in_user_file(old_identity["code"]):
            # An unchanged step's identity can still differ: its code's fingerprint depends on the
            # Python version. Keep the stored identity, so that `is_same_study` sees no difference.
            new.manifest.steps[cell][step] = old_identity


def _describe_kept(revision: Revision, changes: dict[StepIndex, list[str]]) -> KeptChange:
    """Return a record which says that a revision keeps the results of the changed steps."""
    steps = {step for _, step in changes}
    methods = [
        name
        for step, name in enumerate(revision.manifest.methods, 1)
        if step in steps or 0 in steps  # a change to the simulation affects every method
    ]
    reasons = dict.fromkeys(line for lines in changes.values() for line in lines)
    return {"revision": revision.number, "methods": methods, "changes": list(reasons)}


def _still_relevant(revision: Revision, kept: list[KeptChange]) -> list[KeptChange]:
    """Narrow each kept change to the methods that still have valid results from before it."""
    oldest_valid = {
        name: min(row[method] for row in revision.valid_from)
        for method, name in enumerate(revision.manifest.methods)
    }
    relevant: list[KeptChange] = []
    for change in kept:
        methods = [name for name in change["methods"] if oldest_valid[name] < change["revision"]]
        if methods:
            relevant.append({**change, "methods": methods})
    return relevant
