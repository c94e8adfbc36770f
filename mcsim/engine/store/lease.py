"""The lease under which a store is compacted, so that one process at a time changes the arrays.

A *lease* is a right that one process holds, and loses (it is *evicted*) if its heartbeat stops.
`mcsim.common.lease` decides who holds it. This module makes sure that an evicted holder can do no
damage, even if it was only paused and wakes up later. The holder changes the store only by renaming
files out of its own folder or into it. Eviction removes that folder, so every later change fails.

Nothing enforces that rule, so never write to the store directly while compacting. Use the lease's
methods, or rename from its `folder`. docs/glossary.md defines store and compaction.
"""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mcsim.common.lease import Lease
from mcsim.common.shared_files import exists, sync_folder, unique_name, write_durably
from mcsim.engine.store.files import INTERNAL_FOLDER, ResultsMoved


class CompactionLease(Lease):
    """A lease with methods to change the store, which raise `OSError` once it is lost."""

    def write(self, path: Path, data: bytes) -> None:
        """Create or replace a file."""
        write_durably(path, [data], draft_folder=self.folder)

    def make_folder(self, path: Path) -> None:
        """Create a folder, unless it exists."""
        if not exists(path):
            draft = self.folder / unique_name()
            draft.mkdir()
            draft.rename(path)
            sync_folder(path.parent)

    def remove(self, path: Path) -> None:
        """Remove a file or folder, if it exists."""
        trash = self.folder / unique_name()
        try:
            path.rename(trash)
        except FileNotFoundError:  # either `path` or the holder's own folder is gone
            if self.is_lost:
                raise
            return
        with suppress(OSError):  # whatever remains is removed when the lease is released
            if trash.is_dir():
                shutil.rmtree(trash)
            else:
                trash.unlink()


@contextmanager
def hold_lease(store: Path, while_waiting: Callable[[], None]) -> Iterator[CompactionLease]:
    """Wait for a store's lease, and hold it. Raises `ResultsMoved` if this process is evicted."""
    # Stored format: do not rename this folder, or two releases of mcsim could compact at once.
    lease = CompactionLease(store / INTERNAL_FOLDER / "folding")
    while not lease.try_to_take():
        lease.wait_for_holder(while_waiting)
    with lease.held():
        try:
            yield lease
        except OSError:
            if lease.is_lost:
                raise ResultsMoved from None
            raise
