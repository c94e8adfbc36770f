"""A store's record of how much memory its runs have needed, for `mcsim status`.

A `MemoryPeak` is about all runs of one revision. A worker computes many cells and methods in one
process, so the peak cannot be divided among them. It lists them instead, which tells when a later
revision has made it outdated.

To save a peak, a run merges it with the saved ones, writes the result to a new file, and then
removes the files that it has read. So the tasks of an array need no lock, none can undo what
another has saved, and usually there is one file. No result depends on these files.

Stored format: do not change the folder's name or the keys in its files. docs/glossary.md defines
store, cell, revision, worker and driver.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mcsim.common.shared_files import list_folder, read_uncached, unique_name, write_durably
from mcsim.engine.store.files import INTERNAL_FOLDER
from mcsim.engine.store.revisions import Revision, read_revision
from mcsim.engine.study.grid import CellKey, cell_key
from mcsim.errors import InputError


class MemoryPeak(NamedTuple):
    """The most memory that a worker and a driver have held in the runs of one revision."""

    revision: int
    worker_bytes: int
    driver_bytes: int
    cells: dict[str, set[int]]  # by method, the cells that were computed, as numbered in `revision`

    def merged(self, other: "MemoryPeak") -> "MemoryPeak":
        """Return the peak of two runs of the same revision."""
        cells = {
            method: self.cells.get(method, set()) | other.cells.get(method, set())
            for method in self.cells | other.cells
        }
        worker_bytes = max(self.worker_bytes, other.worker_bytes)
        driver_bytes = max(self.driver_bytes, other.driver_bytes)
        return MemoryPeak(self.revision, worker_bytes, driver_bytes, cells)


class StudyMemory(NamedTuple):
    """What the saved peaks say about the study as it is now."""

    worker_bytes: int  # 0 if nothing is on record
    driver_bytes: int
    unmeasured_cells: int  # the cells that have a method which no peak covers
    may_be_less: bool  # whether the peak may be that of code that is now changed or left out


def save_peak(path: Path, peak: MemoryPeak) -> bool:
    """Add a peak to the store at `path`, and return whether that worked. No result is at stake."""
    folder = _folder(path)
    with suppress(OSError):
        saved = _read_files(folder)
        known = [each for peaks in saved.values() for each in peaks]
        merged = _merge_by_revision([*known, peak])
        if len(saved) == 1 and merged == known:
            return True
        with suppress(FileExistsError):  # with `exist_ok`, an NFS cache could still cause it
            folder.mkdir()
        content = json.dumps([each._asdict() for each in merged], default=sorted).encode()
        # A compaction clears the internal folder of the drafts that a kill leaves there.
        write_durably(folder / f"{unique_name()}.json", [content], draft_folder=folder.parent)
        for file in saved:
            file.unlink(missing_ok=True)
        return True
    return False


def study_memory(path: Path, latest: Revision) -> StudyMemory:
    """Return the memory that the cells and methods of the revision `latest` have needed.

    A peak is ignored once all results that it covers are discarded or left out. If only some are,
    it still counts as an upper limit for the others, until later runs have measured those.
    """
    manifest = latest.manifest
    wanted = {
        (cell_key(labels), name)
        for cell, labels in enumerate(manifest.cells)
        for method, name in enumerate(manifest.methods)
        if latest.applies(cell, method)
    }
    unmeasured = set(wanted)
    worker_bytes = 0
    driver_bytes = 0
    may_be_less = False
    for peak in reversed(_read_peaks(path)):
        covered = _covered_by(peak, path, latest)
        current = {pair for pair in covered & wanted if latest.accepts(peak.revision, *pair)}
        is_partly_outdated = current != covered
        if not current or (is_partly_outdated and current.isdisjoint(unmeasured)):
            continue
        unmeasured -= current
        driver_bytes = max(driver_bytes, peak.driver_bytes)
        if peak.worker_bytes > worker_bytes:
            worker_bytes = peak.worker_bytes
            may_be_less = is_partly_outdated
    unmeasured_cells = len({cell for cell, _ in unmeasured})
    return StudyMemory(worker_bytes, driver_bytes, unmeasured_cells, may_be_less)


def _covered_by(peak: MemoryPeak, path: Path, latest: Revision) -> set[tuple[CellKey, str]]:
    """Return each cell and method that a peak covers, with the cells' keys in `latest`."""
    try:
        revision = latest if peak.revision == latest.number else read_revision(path, peak.revision)
        keys = [latest.present_key(cell_key(labels)) for labels in revision.manifest.cells]
        return {(keys[cell], method) for method, cells in peak.cells.items() for cell in cells}
    except (InputError, IndexError):  # the revision is lost, or the file is from another store
        return set()


def _folder(path: Path) -> Path:
    return path / INTERNAL_FOLDER / "memory"


def _read_peaks(path: Path) -> list[MemoryPeak]:
    with suppress(OSError):
        saved = _read_files(_folder(path))
        return _merge_by_revision(peak for peaks in saved.values() for peak in peaks)
    return []


def _merge_by_revision(peaks: Iterable[MemoryPeak]) -> list[MemoryPeak]:
    """Return one peak for each revision, the oldest first."""
    by_revision: dict[int, MemoryPeak] = {}
    for peak in peaks:
        by_revision[peak.revision] = by_revision.get(peak.revision, peak).merged(peak)
    return [by_revision[number] for number in sorted(by_revision)]


def _read_files(folder: Path) -> dict[Path, list[MemoryPeak]]:
    """Return the peaks in each file. If one is removed meanwhile, its successor is read instead."""
    saved: dict[Path, list[MemoryPeak]] = {}
    tried: set[str] = set()
    must_list = True
    while must_list:
        must_list = False
        for name in set(list_folder(folder)) - tried:
            tried.add(name)
            try:
                saved[folder / name] = _decode(read_uncached(folder / name))
            except FileNotFoundError:
                must_list = True
    return saved


def _decode(content: bytes) -> list[MemoryPeak]:
    """Return the peaks in a file, or none if it is damaged."""
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        return [
            MemoryPeak(
                int(saved["revision"]),
                int(saved["worker_bytes"]),
                int(saved["driver_bytes"]),
                {method: set(map(int, cells)) for method, cells in saved["cells"].items()},
            )
            for saved in json.loads(content)
        ]
    return []
