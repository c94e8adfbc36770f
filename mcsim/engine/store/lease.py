"""The right to change a store's arrays, which one process holds at a time. It needs no lock.

The lease is a folder. Its holder changes the store only by renaming files out of that folder or
into it. So whoever removes the folder ends the holder's power, even if it was merely paused.
"""

import itertools
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mcsim.common.shared_files import (
    DRAFT_SUFFIX,
    claim_name,
    list_folder,
    unique_name,
    write_durably,
)
from mcsim.engine.store.files import INTERNAL_FOLDER, ResultsMoved

PULSE_SECONDS = 0.5
PATIENCE_SECONDS = 10  # evicting too soon wastes work, and does no other harm


class Lease:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def write(self, path: Path, data: bytes) -> None:
        write_durably(path, [data], draft_folder=self.folder)

    def remove(self, path: Path) -> None:
        """A file or folder, if it is there."""
        trash = self.folder / unique_name()
        try:
            path.rename(trash)
        except FileNotFoundError:
            if self.is_lost:
                raise
            return
        with suppress(OSError):  # what is left goes with the lease
            if trash.is_dir():
                shutil.rmtree(trash)
            else:
                trash.unlink()

    @property
    def is_lost(self) -> bool:
        return self.folder.name not in list_folder(self.folder.parent)


@contextmanager
def leased(store: Path, while_waiting: Callable[[], None]) -> Iterator[Lease]:
    """Raises `ResultsMoved` if the lease is lost."""
    seat = store / INTERNAL_FOLDER / "folding"
    lease, ended = Lease(seat / unique_name()), threading.Event()
    while not _take(lease.folder):
        _wait_for(seat, while_waiting)
    pulse = threading.Thread(target=_pulse, args=(lease.folder, ended), daemon=True)
    pulse.start()
    try:
        yield lease
    except OSError:
        if lease.is_lost:
            raise ResultsMoved from None
        raise
    finally:
        ended.set()
        pulse.join()
        shutil.rmtree(lease.folder, ignore_errors=True)
        with suppress(OSError):
            seat.rmdir()


def _take(folder: Path) -> bool:
    seat = folder.parent
    draft = seat.with_name(f"{folder.name}{DRAFT_SUFFIX}")
    try:
        for each in (draft, draft / folder.name, draft / folder.name / "pulse-0"):
            each.mkdir()
        with suppress(OSError):
            seat.rmdir()  # if it is empty. Windows would not rename over it
        return claim_name(draft, seat)
    except FileNotFoundError:  # the holder took the draft for a leftover
        if seat.parent.is_dir():
            return False
        raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _pulse(folder: Path, ended: threading.Event) -> None:
    """A sign of life that shows in a listing, and so needs nobody's clock."""
    with suppress(OSError):
        for count in itertools.count():
            if ended.wait(PULSE_SECONDS):
                return
            (folder / f"pulse-{count}").rename(folder / f"pulse-{count + 1}")


def _wait_for(seat: Path, while_waiting: Callable[[], None]) -> None:
    """Until it is free, or its holder has shown no life and is evicted."""
    signs, since = None, time.monotonic()
    while holders := list_folder(seat):
        before, signs = signs, [(name, sorted(list_folder(seat / name))) for name in holders]
        if signs != before:
            since = time.monotonic()
        elif time.monotonic() - since > PATIENCE_SECONDS:
            # The seat is free only once the folder is gone, since NFS follows a renamed one.
            evicted = seat / unique_name()
            with suppress(FileNotFoundError):
                (seat / holders[0]).rename(evicted)
            shutil.rmtree(evicted, ignore_errors=True)
        while_waiting()
        time.sleep(PULSE_SECONDS / 5)
