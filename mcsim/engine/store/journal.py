"""Saving a run's results as they arrive, in pieces that no other process writes to.

A *piece* is a file of results that are not in the store's arrays yet. Each of its *parts* has
results of one cell. `pieces.py` has the format.

The driver adds results to a `Journal`, which collects them and every few seconds writes a piece.
To keep the number of files small, the journal merges its own pieces: eight new pieces become one,
eight of those become one, and so on. Each of these levels is a *generation*.

docs/glossary.md defines store, cell, driver, runner, revision and array task.
"""

import itertools
import os
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from mcsim.common.process_memory import peak_bytes
from mcsim.common.types import Versions
from mcsim.engine.store.archive import write_opened_list
from mcsim.engine.store.files import DamagedFile, ResultsMoved
from mcsim.engine.store.peak_memory import MemoryPeak, save_peak
from mcsim.engine.store.pieces import (
    Piece,
    PiecePart,
    Share,
    new_piece_name,
    verify_piece,
    write_piece,
)
from mcsim.engine.store.revisions import Revision, register
from mcsim.engine.study.grid import CellKey
from mcsim.engine.study.results import MethodResults, merge_results
from mcsim.engine.usercode.snapshot import SourceFile
from mcsim.errors import RunError

# These constants affect speed, memory, the number of files, and how much work a crash can lose.
# The time between two pieces is a tenth of the run's time so far, within the first two limits.
MIN_SAVE_SECONDS = 0.2
MAX_SAVE_SECONDS = 15
MAX_UNSAVED_BYTES = 64_000_000  # above this, the queued results are saved without delay
PART_BYTES = 1_000_000  # a part of a piece is ended when it reaches this size
MERGED_AT_ONCE = 8  # pieces. Merging keeps the number of files logarithmic in the run's time
MAX_MERGED_BYTES = 256_000_000  # pieces whose total size exceeds this are not merged


class _JournalEntry(NamedTuple):
    """Some results of one cell, such as those that a runner has sent back together."""

    cell: CellKey
    method_results: list[MethodResults]


class Journal:
    """Saves the results of one run, or of one task of a Slurm array, in a background thread.

    Nothing is written until `open` is called, so that a study which fails at once leaves no store.
    The caller updates `versions`, `opened` and `worker_bytes`, which are saved with the results.
    Each save replaces `opened` with an empty list, so do not keep a reference to that list.
    """

    def __init__(self, store: Path, revision: Revision, share: Share) -> None:
        self.store = store
        self.revision = revision  # the version of the study that computes the results
        self.share = share  # which array task this is, or `WHOLE_RUN`
        self.versions: list[Versions] = []  # the library versions that the runners have used
        self.opened: list[SourceFile] = []  # the study's files that the store has no record of yet
        self.worker_bytes = 0  # the most memory that a runner has reported
        self.is_open = False
        self._saved_peak: MemoryPeak | None = None
        self._unsaved: list[_JournalEntry] = []
        self._unsaved_bytes = 0
        self._generations: list[list[Piece]] = []  # entry k has the pieces made by k merges
        self._thread = ThreadPoolExecutor(1)  # only one, so that the writes keep their order
        self._last_write: Future[None] = self._thread.submit(lambda: None)  # a placeholder
        self._started_at = self._saved_at = time.monotonic()

    def open(self) -> None:
        """Allow writing, and start to save the revision, which creates the store if it is new."""
        if not self.is_open:
            self.is_open = True
            self._last_write = self._thread.submit(self._register)

    def _register(self) -> None:
        # If another process has saved an equivalent revision first, that one replaces this one.
        self.revision = register(self.store, self.revision)

    def add(self, cell: CellKey, method_results: list[MethodResults]) -> None:
        """Queue results for saving. To bound memory, block if the disk cannot keep up."""
        if method_results:
            self._unsaved.append(_JournalEntry(cell, method_results))
            self._unsaved_bytes += sum(results.nbytes for results in method_results)
        if self._unsaved_bytes > MAX_UNSAVED_BYTES:
            self._start_saving()

    @property
    def is_full_and_closed(self) -> bool:
        """Whether the results that wait for `open` have filled the memory that is allowed."""
        return not self.is_open and self._unsaved_bytes > MAX_UNSAVED_BYTES

    def poll(self) -> None:
        """Start to save the queued results, if it is time to. This never waits."""
        now = time.monotonic()
        interval = min(max((now - self._started_at) / 10, MIN_SAVE_SECONDS), MAX_SAVE_SECONDS)
        if self._last_write.done() and now - self._saved_at > interval:
            self._start_saving()

    def flush(self) -> None:
        """Save the queued results if the journal is open, and wait until they are on disk."""
        self._start_saving()
        self._last_write.result()

    def close(self) -> None:
        """Flush, and end the background thread."""
        try:
            self.flush()
        finally:
            self._thread.shutdown()

    def _start_saving(self) -> None:
        """Wait for the last write, and raise if it failed. Then hand the queue to the thread."""
        self._last_write.result()
        if self.is_open and self._unsaved:
            entries = self._unsaved
            opened = self.opened
            self._unsaved = []
            self._unsaved_bytes = 0
            self.opened = []
            self._last_write = self._thread.submit(self._save, entries, self.versions[:], opened)
            self._saved_at = time.monotonic()

    # The methods below run in the background thread.

    def _save(
        self, entries: list[_JournalEntry], versions: list[Versions], opened: list[SourceFile]
    ) -> None:
        if opened:  # these come first, so that no saved result depends on an unrecorded file
            write_opened_list(self.store, self.revision.number, opened)
        # Sorting brings each cell's entries together, so that they can share a part.
        entries.sort(key=lambda entry: self.revision.manifest.grid.numbers[entry.cell])
        piece = None
        while piece is None:
            piece = self._try_to_write(entries, versions)
        self._save_peak(entries)
        self._merge_full_generations(piece, versions)

    def _save_peak(self, entries: list[_JournalEntry]) -> None:
        """Record the peak memory, if it has grown or now covers further cells or methods."""
        if not self.worker_bytes:
            return
        cells: dict[str, set[int]] = {}
        for entry in entries:
            number = self.revision.manifest.grid.numbers[entry.cell]
            for results in entry.method_results:
                cells.setdefault(results.method, set()).add(number)
        peak = MemoryPeak(self.revision.number, self.worker_bytes, peak_bytes(os.getpid()), cells)
        peak = peak.merged(self._saved_peak or peak)
        if peak != self._saved_peak and save_peak(self.store, peak):
            self._saved_peak = peak

    def _merge_full_generations(self, new_piece: Piece, versions: list[Versions]) -> None:
        """Add a piece to generation 0. Merge each full generation into one piece of the next."""
        piece: Piece | None = new_piece
        generation = 0
        while piece is not None:
            if generation == len(self._generations):
                self._generations.append([])
            pieces = self._generations[generation]
            pieces.append(piece)
            if len(pieces) < MERGED_AT_ONCE:
                return
            self._generations[generation] = []
            piece = self._try_to_merge(pieces, versions)
            generation += 1

    def _try_to_merge(self, pieces: list[Piece], versions: list[Versions]) -> Piece | None:
        """Replace several pieces with one and return it, or leave them and return None."""
        if sum(piece.nbytes for piece in pieces) > MAX_MERGED_BYTES:
            return None
        cell_numbers = self.revision.manifest.grid.numbers
        parts = [part for piece in pieces for part in piece.parts]
        parts.sort(key=lambda part: (cell_numbers[part.cell], part.reps.start))
        entries = (_JournalEntry(part.cell, part.read()) for part in parts)
        merged = self._try_to_write(entries, versions)
        if merged is not None:  # it has been verified, so the old pieces can be deleted
            for piece in pieces:
                piece.path.unlink(missing_ok=True)
        return merged

    def _try_to_write(
        self, entries: Iterable[_JournalEntry], versions: list[Versions]
    ) -> Piece | None:
        """Write a piece and verify it. Return None if another process's compaction interfered.

        A compaction moves results from pieces to the arrays. It may remove the half-written file as
        a leftover, or remove a piece that is being read.
        """
        name = new_piece_name(self.store, self.revision.number, self.share)
        try:
            write_piece(name, _group_into_parts(entries), versions)
            return verify_piece(name)
        except ResultsMoved:
            return None
        except FileNotFoundError:
            if name.path.parent.is_dir():
                return None
            raise RunError(f"{self.store}: the store was removed during the run") from None
        except DamagedFile as damage:
            raise damage.as_write_error() from None


def _group_into_parts(entries: Iterable[_JournalEntry]) -> Iterator[PiecePart]:
    """Join consecutive entries of one cell into parts of about `PART_BYTES`."""
    for cell, cell_entries in itertools.groupby(entries, key=lambda entry: entry.cell):
        collected: list[MethodResults] = []
        nbytes = 0
        for entry in cell_entries:
            collected += entry.method_results
            nbytes += sum(results.nbytes for results in entry.method_results)
            if nbytes >= PART_BYTES:
                yield PiecePart.of(cell, merge_results(collected))
                collected = []
                nbytes = 0
        if collected:
            yield PiecePart.of(cell, merge_results(collected))
