"""A lease: the right to do something, which one process holds at a time, across hosts.

mcsim takes a lease to merge saved results into their arrays, and to compile a function of the
solver. A file lock is not enough, because on many clusters a lock holds only within one node. A
lease needs only folders:

    PLACE/                  exists while the lease is held
    PLACE/HOLDER/           the holder's own folder, with a random name
    PLACE/HOLDER/pulse-N/   its heartbeat: a thread keeps renaming this with the next N

Waiting processes read the heartbeat from a folder listing, which is up to date even on NFS. No two
clocks need to agree.

If the heartbeat stops, a waiting process *evicts* the holder by removing the holder's folder.

An evicted holder may only have been paused, and may wake up. That is harmless if the lease merely
saves work. `mcsim.engine.store.lease` shows how to stay safe if the lease protects data.
"""

import itertools
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mcsim.common.shared_files import DRAFT_SUFFIX, claim_name, list_folder, unique_name

HEARTBEAT_SECONDS = 0.5  # the time between two heartbeats
# A holder is evicted after this long without a heartbeat. Keep it far above `HEARTBEAT_SECONDS`,
# or live holders are evicted. That would waste their work, but damage no data.
EVICTION_SECONDS = 10.0


class Lease:
    """One process's claim to the lease at `place`, which is a path in an existing folder.

    Call `try_to_take`. If it succeeds, do the work within `held`. If not, call `wait_for_holder`
    and try again: waiting does not take the lease.
    """

    def __init__(self, place: Path) -> None:
        self.place = place
        self.folder = place / unique_name()  # exists only while this process is the holder

    def try_to_take(self) -> bool:
        """Take the lease if it is free, and return whether that succeeded."""
        # Build the folders under a temporary name, then rename them to `place` in one step. If
        # several processes try at once, only one rename succeeds.
        draft = self.place.with_name(f"{self.folder.name}{DRAFT_SUFFIX}")
        try:
            draft.mkdir()
            (draft / self.folder.name).mkdir()
            (draft / self.folder.name / "pulse-0").mkdir()
            with suppress(OSError):
                self.place.rmdir()  # only if it is empty: Windows cannot rename onto a folder
            return claim_name(draft, self.place)
        except FileNotFoundError:
            if self.place.parent.is_dir():  # the holder deleted the draft as a leftover
                return False
            raise
        finally:
            shutil.rmtree(draft, ignore_errors=True)

    def wait_for_holder(self, while_waiting: Callable[[], None] = lambda: None) -> None:
        """Wait until the lease is free, or evict its holder if the heartbeat stops.

        `while_waiting` is called several times a second, and may raise to end the wait.
        """
        last_listing = None
        changed_at = time.monotonic()
        while holders := list_folder(self.place):
            listing = [(name, sorted(list_folder(self.place / name))) for name in holders]
            if listing != last_listing:
                last_listing = listing
                changed_at = time.monotonic()
            elif time.monotonic() - changed_at > EVICTION_SECONDS:
                self._evict(holders[0])
                return
            while_waiting()
            time.sleep(HEARTBEAT_SECONDS / 5)

    def _evict(self, holder: str) -> None:
        # On NFS, the holder can still reach its folder after a rename. So the renamed folder stays
        # within `place`, and nobody can take the lease until that folder is really gone.
        evicted = self.place / unique_name()
        with suppress(FileNotFoundError):
            (self.place / holder).rename(evicted)
        shutil.rmtree(evicted, ignore_errors=True)

    @contextmanager
    def held(self) -> Iterator[None]:
        """Run the heartbeat of a lease that has been taken, and release the lease at the end."""
        released = threading.Event()
        heartbeat = threading.Thread(target=self._beat_until, args=(released,), daemon=True)
        heartbeat.start()
        try:
            yield
        finally:
            released.set()
            heartbeat.join()
            shutil.rmtree(self.folder, ignore_errors=True)
            with suppress(OSError):
                self.place.rmdir()  # fails, as it should, if another process holds the lease by now

    def _beat_until(self, released: threading.Event) -> None:
        with suppress(OSError):  # the rename fails after an eviction, which ends the heartbeat
            for count in itertools.count():
                if released.wait(HEARTBEAT_SECONDS):
                    return
                (self.folder / f"pulse-{count}").rename(self.folder / f"pulse-{count + 1}")

    @property
    def is_lost(self) -> bool:
        """Whether this process, having taken the lease, has been evicted."""
        return self.folder.name not in list_folder(self.place)
