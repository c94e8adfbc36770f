"""Record the library versions, the files and the memory with which a run's results were computed.

A runner (a process that runs the user's code) reports them along with its results. They are saved
by the `Journal`, the object that writes a run's results to the store. The *snapshot* lists the
study's files that are known so far, each with a digest of its content. New files are added to it.
"""

import platform
import warnings
from importlib.metadata import version

from mcsim import __version__
from mcsim.common.types import Versions
from mcsim.engine.runner.tasks import TaskResult
from mcsim.engine.store.journal import Journal
from mcsim.engine.store.manifest import merge_versions, version_changes
from mcsim.engine.store.store import Store
from mcsim.engine.usercode.snapshot import FileRole, Snapshot, SourceFile
from mcsim.errors import RunError


class ProvenanceRecorder:
    """Passes versions and files to the journal. Warns of new versions, refuses changed files."""

    def __init__(self, store: Store, snapshot: Snapshot, journal: Journal) -> None:
        self._store = store
        self._snapshot = snapshot
        self._journal = journal
        self._has_warned = False
        self._driver_versions = driver_versions()
        self._warn_if_versions_changed(self._driver_versions)

    def record(self, task_result: TaskResult) -> None:
        """Record the files, the versions and the peak memory that a task reports.

        Raises `RunError` if two processes of the run have read different versions of a file.
        """
        for file in task_result.files:
            self._record_file(file)
        self._journal.worker_bytes = max(self._journal.worker_bytes, task_result.peak_bytes)
        if task_result.versions:
            versions = self._driver_versions | task_result.versions
            # The kind of CPU is recorded, but a different CPU does not cause a warning.
            without_cpu = {name: value for name, value in versions.items() if name != "cpu"}
            self._warn_if_versions_changed(without_cpu)
            self._journal.versions = merge_versions([*self._journal.versions, versions])

    def _record_file(self, file: SourceFile) -> None:
        known = self._snapshot.files.get(file.path)
        if known and known.is_input and file.is_input and known.digest != file.digest:
            raise RunError(
                f"{file.path} has changed during the run. What was computed before is saved. Run "
                "again"
            )
        # Record a file that is new or has a new role, except that an output stays an output.
        if known is None or (known.role is not file.role and known.role is not FileRole.OUTPUT):
            copy = self._snapshot.with_copy(file)
            self._snapshot.files[file.path] = copy
            self._journal.opened.append(copy)

    def _warn_if_versions_changed(self, versions: Versions) -> None:
        """Warn, once, if `versions` conflict with every set of versions that the store records."""
        changes = ", ".join(version_changes(self._store.manifest.versions, versions))
        if changes and not self._has_warned:
            self._has_warned = True
            message = f"since {self._store.path} was last written, versions changed: {changes}"
            warnings.warn(message, stacklevel=2)


def driver_versions() -> Versions:
    """Return the versions of mcsim, of Python, and of the libraries that mcsim itself uses."""
    versions = {
        "mcsim": __version__,
        "python": platform.python_version(),
        "machine": platform.machine(),
    }
    for package in ("numpy", "scipy", "numba", "dask", "zarr", "xarray", "scikit-learn"):
        versions[package] = version(package)
    return versions
