"""What runners tell of the libraries and files that they have used, on its way into the store."""

import platform
import warnings
from importlib.metadata import version

from mcsim import __version__
from mcsim.engine.runner.tasks import TaskResult
from mcsim.engine.store.journal import Journal
from mcsim.engine.store.manifest import merge_versions, version_conflicts
from mcsim.engine.store.store import Store
from mcsim.engine.usercode.snapshot import FileRole, Snapshot, SourceFile
from mcsim.errors import RunError


class Provenance:
    def __init__(self, store: Store, snapshot: Snapshot, journal: Journal) -> None:
        self.store, self.snapshot, self.journal = store, snapshot, journal
        self._versions, self._has_warned = _own_versions(), False
        self._warn_of_new(self._versions)

    def take(self, report: TaskResult) -> None:
        """Raises `RunError` if two runners have read different versions of a file."""
        for file in report.files:
            self._take_file(file)
        if report.versions:
            now = self._versions | report.versions
            self._warn_of_new({name: each for name, each in now.items() if name != "cpu"})
            self.journal.versions = merge_versions([*self.journal.versions, now])

    def _take_file(self, file: SourceFile) -> None:
        known = self.snapshot.files.get(file.path)
        if known and known.is_input and file.is_input and known.digest != file.digest:
            raise RunError(
                f"{file.path} has changed during the run. What was computed before is saved. Run "
                "again"
            )
        if known is None or (known.role is not file.role and known.role is not FileRole.OUTPUT):
            self.snapshot.files[file.path] = copy = self.snapshot.with_copy(file)
            self.journal.opened.append(copy)

    def _warn_of_new(self, now: dict[str, str]) -> None:
        earlier = self.store.manifest.versions
        if (
            earlier
            and all(version_conflicts(each, now) for each in earlier)
            and not self._has_warned
        ):
            last, self._has_warned = earlier[-1], True
            changed = ", ".join(f"{k} {last[k]} to {now[k]}" for k in version_conflicts(last, now))
            message = f"since {self.store.path} was last written, versions changed: {changed}"
            warnings.warn(message, stacklevel=2)


def _own_versions() -> dict[str, str]:
    packages = ("numpy", "scipy", "numba", "dask", "zarr", "xarray", "scikit-learn")
    now = {"mcsim": __version__, "python": platform.python_version(), "machine": platform.machine()}
    return now | {package: version(package) for package in packages}
