"""Compare an experiment with a store, and decide which of the stored results are still valid.

The answer is a `Revision`, one version of the store's study. Its *manifest* describes the study,
and its snapshot lists the study's files. A new store starts with a first revision. An experiment
that conflicts with the stored results is refused.

Nothing is written here. The run saves the revision later.

docs/glossary.md defines experiment, store, study, cell, step, revision and snapshot.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from mcsim.common.spec_files import suggestion
from mcsim.common.types import Json
from mcsim.driver.description import draft_manifest, snapshot_to_archive
from mcsim.driver.label_check import check_labels
from mcsim.driver.new_factors import levels_of_stored_cells, new_factors
from mcsim.driver.preparation.stored import StoredPreparations
from mcsim.driver.summary_check import check_summaries
from mcsim.engine.store import archive
from mcsim.engine.store.findings import (
    Check,
    Finding,
    Outcome,
    cells_concerned,
    read_findings,
    standing_findings,
)
from mcsim.engine.store.manifest import Manifest, root_attributes
from mcsim.engine.store.pieces import WHOLE_RUN, Share
from mcsim.engine.store.revising import Reviser
from mcsim.engine.store.revisions import (
    RerunRequest,
    Revision,
    latest_revision,
    read_revision,
)
from mcsim.engine.store.store import Store, store_exists
from mcsim.engine.store.study_comparison import (
    ChangeEvidence,
    StepIndex,
    StudyComparison,
    incompatibilities,
    raise_if_incompatible,
)
from mcsim.engine.study.grid import cell_key, cell_name
from mcsim.engine.usercode.changes import SourceChanges
from mcsim.engine.usercode.snapshot import FileRole, SourceFile
from mcsim.errors import InputError
from mcsim.experiment.checked import CheckedExperiment
from mcsim.experiment.prepare import PREPARE


def plan_store(
    experiment: CheckedExperiment,
    path: Path,
    request: RerunRequest,
    share: Share = WHOLE_RUN,
    new_findings: Sequence[Finding] = (),
) -> Store:
    """Open a store, which need not exist yet, under the revision that the experiment calls for.

    Raises `InputError` if the experiment does not fit the results that the store has. No user code
    is run. `new_findings` are outcomes of the checks on the results, besides those in the store.

    The experiment is given the values of `prepare` that the store has. If it has `unprepared` cells
    afterwards, the revision is provisional: prepare those cells, and call this again.
    """
    for name in request.redo:
        if name not in experiment.methods and not (name == PREPARE and experiment.prepare):
            raise InputError(
                f"--redo: there is no method {name!r}. {suggestion(name, experiment.methods)}"
            )
    if not store_exists(path):
        store = Store(path, _fresh_revision(experiment, 1, request), share)
        check_labels(experiment, store.manifest, has_run=False)
        return store

    latest = latest_revision(path, Manifest.of(root_attributes(path), path / "zarr.json"))
    try:
        revision = next_revision(experiment, path, latest, request, new_findings)
    except InputError:
        if _is_worth_keeping(path):
            raise
        revision = None
    # A store that holds only failures starts afresh if it conflicts with the experiment, or if it
    # has cells or methods that the experiment has dropped.
    if revision is None or (revision.leaves_out and not _is_worth_keeping(path)):
        revision = _fresh_revision(experiment, latest.number + 1, request)

    store = Store(path, revision, share)
    store.manifest.check_size()
    check_labels(experiment, store.manifest, has_run=False)
    # Edited summaries can be checked at once, if every method has succeeded in every cell.
    are_shapes_known = all(all(by_method) for by_method in store.manifest.layout.observed_shapes)
    if (
        are_shapes_known
        and not experiment.unprepared
        and revision.manifest.spec != latest.manifest.spec
    ):
        check_summaries(experiment, store.manifest)
    return store


def next_revision(
    experiment: CheckedExperiment,
    path: Path,
    latest: Revision,
    request: RerunRequest,
    new_findings: Sequence[Finding] = (),
) -> Revision:
    """Return the revision after `latest`, or a copy of `latest` if nothing has changed.

    Raises `InputError` if the experiment conflicts with the store, or if its code has changed and
    `request` does not say what to do about that.
    """
    preparations = StoredPreparations(experiment, path, request)
    preparations.load(experiment.grid)
    opened_lists = archive.opened_list_names(path, latest.number)
    recorded_files = latest.files(path)
    spec = experiment.spec
    conflicts = incompatibilities(
        latest.manifest, spec.seed, spec.common_random_numbers, experiment.grid.factors
    )
    raise_if_incompatible(path, [*conflicts, *_cells_without_new_factors(experiment, latest)])
    preparations.raise_if_undecided()
    as_saved = latest
    if new_factors(latest.manifest, experiment.grid):
        # Until all cells are prepared, the right level may be one that cannot be compared yet.
        may_guess = request.recompute or bool(experiment.unprepared)
        latest = latest.with_levels(
            levels_of_stored_cells(experiment, path, latest.manifest, may_guess, preparations.load)
        )
    preparations.load(latest.manifest.grid)
    wanted = draft_manifest(experiment, latest.manifest)
    watch = latest.manifest.spec.get("watch", ())
    changes_since_latest = SourceChanges(recorded_files, experiment.snapshot, watch)

    @functools.cache
    def changes_since(revision_number: int | None) -> SourceChanges:
        # The number is None for a step that the latest revision still runs. It is 0 for a store of
        # format 1, which has no copies of its files.
        if not revision_number:
            return changes_since_latest
        earlier = read_revision(path, revision_number)
        earlier_watch = earlier.manifest.spec.get("watch", ())
        return SourceChanges(earlier.files(path), experiment.snapshot, earlier_watch)

    def changes_since_step_ran(step_index: StepIndex) -> SourceChanges:
        cell, step = step_index
        last_ran_in = latest.left_since[cell][step]
        return changes_since(last_ran_in)

    # Listing a store's results is slow while a large Slurm array runs, and is seldom needed.
    stored = functools.cache(lambda: Store(path, as_saved))

    def has_results(step_index: StepIndex) -> bool:
        cell, step = step_index
        return any(shapes for _, shapes in stored().manifest.layout.observed_shapes[cell][step - 1])

    def defaults(step_index: StepIndex) -> dict[str, Json]:
        cell, step = step_index
        return experiment.defaults_in(cell_key(wanted.cells[cell]), [None, *wanted.methods][step])

    # An edit of `prepare` counts as one of the simulation, in the cells that keep its old values.
    stored_numbers = latest.manifest.grid.numbers
    further_changes = {
        (stored_numbers[key], 0): change
        for key, change in preparations.changes.items()
        if key in stored_numbers
    }
    request = replace(request, redo=[name for name in request.redo if name in experiment.methods])
    if latest.has_granted(request):  # a job must not discard the results that it has computed
        request = RerunRequest(recompute=request.recompute, keep=request.keep)
    elif request.recompute:
        further_changes |= _failed_checks(stored(), [*read_findings(path), *new_findings])

    evidence = ChangeEvidence(changes_since_step_ran, further_changes, defaults)
    comparison = StudyComparison(latest.manifest, wanted, evidence)
    idle_cells = [cell for cell, reps in enumerate(experiment.reps_in(wanted.grid)) if reps == 0]
    revised = Reviser(latest, wanted, idle_cells, comparison, has_results).revise(path, request)
    snapshot = snapshot_to_archive(experiment)
    revised = replace(revised, snapshot=snapshot, notes=opened_lists)

    has_same_files = _names_and_digests(recorded_files) == _names_and_digests(
        snapshot.files.values()
    )
    # Revision 0 is never reused: it is only a placeholder for a store of format 1, which has none.
    if latest.number and has_same_files and revised.is_same_study(as_saved):
        return replace(latest, snapshot=snapshot)
    return revised


def _cells_without_new_factors(experiment: CheckedExperiment, latest: Revision) -> list[str]:
    """Return a line for each of the experiment's cells whose results now belong to a fuller one."""
    return [
        f"the cell {cell_name(before)} has become {cell_name(now)}. Give it those levels"
        for before, now in latest.former_cells
        if cell_key(before) in experiment.grid.numbers
        and now.keys() <= experiment.grid.factors.keys()
    ]


def _failed_checks(store: Store, findings: list[Finding]) -> dict[StepIndex, str]:
    """Return the steps whose results `--recompute` must replace, each with the reason."""
    reasons = {
        Check.DISTINCT: "its replications repeat each other",
        Check.CURRENT: "it gave other results when stored replications were computed again",
    }
    failed = {}
    for finding in standing_findings(store, findings):
        if finding.check in reasons and finding.outcome is Outcome.FAILED:
            step = 1 + store.manifest.methods.index(finding.method)
            for cell in cells_concerned(store, finding):
                failed[cell, step] = f"method {finding.method}: {reasons[finding.check]}"
    return failed


def _is_worth_keeping(path: Path) -> bool:
    """Return whether a store may hold a success. One with only failures can simply start again."""
    store = Store(path)
    return store.manifest.layout.has_successes or bool(store.damaged)


def _fresh_revision(experiment: CheckedExperiment, number: int, request: RerunRequest) -> Revision:
    """Return a revision in which no earlier result counts."""
    revision = Revision.first(draft_manifest(experiment, None), number).granting(request)
    return replace(revision, snapshot=snapshot_to_archive(experiment))


def _names_and_digests(files: Iterable[SourceFile]) -> set[tuple[str, str]]:
    """Identify a study's files, apart from those that the study writes and its own pickle."""
    return {
        (file.name, file.digest)
        for file in files
        if file.role is not FileRole.OUTPUT and file.name != archive.PICKLED_STUDY
    }
