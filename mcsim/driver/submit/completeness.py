"""Decide whether a store needs a job, and whether a job has completed it.

docs/glossary.md defines store, experiment, job, revision and compaction.
"""

import warnings
from pathlib import Path

from mcsim.driver.backlog import Backlog
from mcsim.driver.label_check import check_labels
from mcsim.driver.store_plan import plan_store
from mcsim.engine.store import run_notes
from mcsim.engine.store.compaction import compact
from mcsim.engine.store.damage import repairable_files
from mcsim.engine.store.findings import Check, Outcome, standing_findings
from mcsim.engine.store.revisions import RerunRequest, is_registered, register
from mcsim.engine.store.store import Store
from mcsim.errors import InputError
from mcsim.experiment.checked import CheckedExperiment


def has_become_complete(experiment: CheckedExperiment, path: Path) -> bool:
    """Return whether a job has left the store with all that the experiment asks for."""
    try:
        return _is_complete(experiment, plan_store(experiment, path, RerunRequest()))
    except InputError:
        return False


def _is_complete(experiment: CheckedExperiment, store: Store) -> bool:
    """Return whether a store has every result that the experiment asks for, and is compacted.

    The store's own status cannot tell: it may be complete for a smaller experiment.
    """
    # Compaction leaves up-to-date zarr arrays (`arrays_fit`), and no results in separate `pieces`.
    if experiment.unprepared or store.pieces or not store.arrays_fit:
        return False
    return not Backlog(store, experiment.reps_in(store.manifest.grid)).remaining


def needs_job(experiment: CheckedExperiment, store: Store, request: RerunRequest) -> bool:
    """Return whether a run would have anything to compute, repair or check in a planned store."""
    # Only a run can act on what the checks on the results find, or have found.
    if request.recompute or request.keep or not _is_complete(experiment, store):
        return True
    has_failed_check = any(
        finding.outcome is Outcome.FAILED and finding.check is not Check.REPRODUCIBLE
        for finding in standing_findings(store)
    )
    return has_failed_check or bool(repairable_files(store, reads_all=True))


def save_spec(experiment: CheckedExperiment, store: Store) -> None:
    """Save the revision of a store that needs no job. Its summaries or labels may be new."""
    for warning in check_labels(experiment, store.manifest, has_run=True):
        warnings.warn(warning, stacklevel=1)
    if not (store.is_compacted and is_registered(store.path, store.revision)):
        with run_notes.lock_run(store.path, shared=False):
            register(store.path, store.revision)
            compact(store.path)
