"""Saving results as they come, in pieces that belong to this process alone."""

import itertools
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from mcsim.engine.store.archive import write_note
from mcsim.engine.store.files import DamagedFile, ResultsMoved
from mcsim.engine.store.pieces import (
    Piece,
    PiecePart,
    Share,
    new_piece_name,
    read_back,
    write_piece,
)
from mcsim.engine.store.revisions import Revision, register
from mcsim.engine.study.grid import CellKey
from mcsim.engine.study.results import MethodResults, merge_results
from mcsim.engine.usercode.snapshot import SourceFile
from mcsim.errors import RunError

MIN_SAVE_SECONDS, MAX_SAVE_SECONDS = 0.2, 15  # between pieces: a tenth of the time so far
MAX_UNSAVED_BYTES = 64_000_000
PART_BYTES = 1_000_000
MERGED_AT_ONCE = 8  # which keeps the number of files logarithmic in the time
MAX_MERGED_BYTES = 256_000_000

Entry = tuple[CellKey, list[MethodResults]]


class Journal:
    """It writes in a thread of its own, and not before `open` is called."""

    def __init__(self, store: Path, revision: Revision, share: Share) -> None:
        self.store, self.revision, self.share = store, revision, share
        self.versions: list[dict[str, str]] = []
        self.opened: list[SourceFile] = []  # files that the store does not know of yet
        self.is_open = False
        self._unsaved: list[Entry] = []
        self._unsaved_bytes = 0
        self._levels: list[list[Piece]] = []  # a piece of level k was merged k times
        self._thread = ThreadPoolExecutor(1)
        self._writing: Future[None] = self._thread.submit(lambda: None)
        self._started = self._saved = time.monotonic()

    def open(self) -> None:
        """Register the revision, which may create the store."""
        if not self.is_open:
            self.is_open, self._writing = True, self._thread.submit(self._register)

    def _register(self) -> None:
        self.revision = register(self.store, self.revision)

    def add(self, cell: CellKey, method_results: list[MethodResults]) -> None:
        """Blocks while the disk is behind, so that memory stays bounded."""
        if method_results:
            self._unsaved.append((cell, method_results))
            self._unsaved_bytes += sum(each.nbytes for each in method_results)
        if self._unsaved_bytes > MAX_UNSAVED_BYTES:
            self._save()

    def poll(self) -> None:
        now = time.monotonic()
        pause = min(max((now - self._started) / 10, MIN_SAVE_SECONDS), MAX_SAVE_SECONDS)
        if self._writing.done() and now - self._saved > pause:
            self._save()

    def flush(self) -> None:
        self._save()
        self._writing.result()

    def close(self) -> None:
        try:
            self.flush()
        finally:
            self._thread.shutdown()

    def _save(self) -> None:
        self._writing.result()
        if self.is_open and self._unsaved:
            entries, self._unsaved, self._unsaved_bytes = self._unsaved, [], 0
            opened, self.opened = self.opened, []
            self._writing = self._thread.submit(self._write, entries, self.versions[:], opened)
            self._saved = time.monotonic()

    def _write(
        self, entries: list[Entry], versions: list[dict[str, str]], opened: list[SourceFile]
    ) -> None:
        if opened:  # first, so that no result rests on a file that is not on record
            write_note(self.store, self.revision.number, opened)
        entries.sort(key=lambda entry: self.revision.manifest.grid.numbers[entry[0]])
        while not (piece := self._write_piece(entries, versions)):
            pass
        for level in itertools.count():
            if level == len(self._levels):
                self._levels.append([])
            self._levels[level].append(piece)
            if len(self._levels[level]) < MERGED_AT_ONCE:
                return
            small, self._levels[level] = self._levels[level], []
            if not (piece := self._merge(small, versions)):
                return

    def _write_piece(
        self, entries: Iterable[Entry], versions: list[dict[str, str]]
    ) -> Piece | None:
        """None if a fold took the draft for a leftover, or has folded a piece that it needs."""
        name = new_piece_name(self.store, self.revision.number, self.share)
        try:
            write_piece(name, _parts(entries), versions)
            return read_back(name)
        except ResultsMoved:
            return None
        except FileNotFoundError:
            if name.path.parent.is_dir():
                return None
            raise RunError(f"{self.store}: the store was removed during the run") from None
        except DamagedFile as damage:
            raise damage.as_write_error() from None

    def _merge(self, pieces: list[Piece], versions: list[dict[str, str]]) -> Piece | None:
        if sum(piece.nbytes for piece in pieces) > MAX_MERGED_BYTES:
            return None
        numbers = self.revision.manifest.grid.numbers
        parts = [part for piece in pieces for part in piece.parts]
        parts.sort(key=lambda part: (numbers[part.cell], part.reps.start))
        merged = self._write_piece(((part.cell, part.read()) for part in parts), versions)
        if merged:
            for piece in pieces:
                piece.path.unlink(missing_ok=True)
        return merged


def _parts(entries: Iterable[Entry]) -> Iterator[PiecePart]:
    """Neighbours of one cell are joined, until they fill a part."""
    for cell, group in itertools.groupby(entries, key=lambda entry: entry[0]):
        held: list[MethodResults] = []
        nbytes = 0
        for _, method_results in group:
            held += method_results
            nbytes += sum(each.nbytes for each in method_results)
            if nbytes >= PART_BYTES:
                yield PiecePart.of(cell, merge_results(held))
                held, nbytes = [], 0
        if held:
            yield PiecePart.of(cell, merge_results(held))
