"""Follow the results that a run adds to its store, at less cost than `Store.refresh`.

A run saves its results in files called *pieces*, and changes nothing else until it ends. So only
the pieces need to be listed again. With 10,000 cells, reading the rest would take most of a second.

docs/glossary.md defines store, cell, piece and revision.
"""

import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from mcsim.engine.store.files import ResultsMoved
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.store.pieces import list_pieces
from mcsim.engine.store.revisions import Revision
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import cell_key
from mcsim.engine.study.results import ResultBlock

# New shapes of results in cells that are out of view reach the manifest after this many times as
# long as it took to build the manifest.
MANIFEST_AGE_RATIO = 500


class LiveStore(Store):
    """A reader of a store that a run is adding to. It sees the results of all array tasks."""

    def __init__(self, path: Path, revision: Revision) -> None:
        self._last_read: tuple[int, range, ResultBlock] | None = None
        self._manifest_expires = 0.0
        super().__init__(path, revision)

    def take_new_pieces(self) -> bool:
        """Include the results that have been saved since the last call. Return whether any were."""
        names = [name for name in list_pieces(self.path) if name.revision <= self.latest.number]
        if {name.path for name in names} == self.pieces.keys():
            return False
        with suppress(ResultsMoved):  # pieces are being merged, so a later call will find them
            self._read_indexes(names)
            self.parts = {}
            for piece in self.pieces.values():
                for part in piece.parts:
                    self.parts.setdefault(self.latest.present_key(part.cell), []).append(part)
            self._last_read = None
            return True
        return False

    def update_manifest(self, cells: Iterable[int]) -> None:
        """Make sure that `manifest` has the shapes of the results in these cells."""
        known = self.manifest.layout.observed_shapes
        has_new_shapes = any(
            self._observed_shapes(cell_key(self.manifest.cells[cell])) != known[cell]
            for cell in cells
        )
        if has_new_shapes or time.monotonic() > self._manifest_expires:
            self.manifest = self._current_manifest()
            self._last_read = None

    def _current_manifest(self) -> Manifest:
        started = time.thread_time()
        manifest = super()._current_manifest()
        cost = time.thread_time() - started
        self._manifest_expires = time.monotonic() + MANIFEST_AGE_RATIO * cost
        return manifest

    def read(self, cell: int, reps: range, results: Collection[str] | None = None) -> ResultBlock:
        """Read all results of some replications. The last block is kept, as summaries share it."""
        if self._last_read is None or self._last_read[:2] != (cell, reps):
            self._last_read = cell, reps, super().read(cell, reps)
        return self._last_read[2]
