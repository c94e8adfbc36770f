"""The folder STORE.run beside a store: locks, and notes by which runs are watched from afar.

The locks are the kernel's, so a dead run holds none.
"""

import fcntl
import json
import os
import shutil
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from ..errors import InputError

SILENT_SECONDS = 60  # a run on another host counts as dead once its note is this old


def run_folder(store: Path) -> Path:
    return Path(f"{store.resolve()}.run")


@contextmanager
def claim(store: Path, shared: bool) -> Iterator[None]:
    """Be the store's only run or, if `shared`, one of the tasks of an array."""
    folder = run_folder(store)
    lock = _lock(folder / "lock", (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    if lock is None:
        whose = "".join(f" (process {n['pid']} on {n['host']})" for n in live_runs(store)[:1])
        raise InputError(
            f"{store}: another run is writing to this store{whose}. Follow it with "
            "`mcsim status`, or choose another --out"
        )
    with lock:
        try:
            yield
        finally:
            with suppress(OSError):  # the last to leave tidies up; logs keep the folder
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                for leftover in [*folder.glob("draft-*"), *folder.glob("keys-*")]:
                    shutil.rmtree(leftover, ignore_errors=True)
                for leftover in [*folder.glob("run-*"), folder / "turn", folder / "lock"]:
                    leftover.unlink(missing_ok=True)
                folder.rmdir()


@contextmanager
def turn(store: Path) -> Iterator[None]:
    """Tasks that share a store take turns to create or extend it."""
    lock = _lock(run_folder(store) / "turn", fcntl.LOCK_EX)
    assert lock
    with lock:
        yield


def _lock(path: Path, mode: int) -> IO[str] | None:
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            file = path.open("a+")
        except FileNotFoundError:
            continue
        try:
            fcntl.flock(file, mode)
        except BlockingIOError:
            file.close()
            return None
        except OSError:  # a file system without locks: runs of one spec write the same bytes
            return file
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()  # its holder removed it while we waited


def write_note(store: Path, name: str, note: dict[str, Any]) -> None:
    path = run_folder(store) / f"{name}.json"
    with suppress(OSError):  # a note is never worth a run
        path.with_suffix(".new").write_text(json.dumps(note))
        path.with_suffix(".new").replace(path)


def read_note(store: Path, name: str) -> dict[str, Any]:
    try:
        return json.loads((run_folder(store) / f"{name}.json").read_text())
    except (OSError, ValueError):
        return {}


def heartbeat(store: Path, task: int, facts: dict[str, Any]) -> None:
    whose = {"host": socket.gethostname(), "pid": os.getpid(), "updated": time.time()}
    write_note(store, f"run-{task}", whose | facts)


def live_runs(store: Path) -> list[dict[str, Any]]:
    notes = [read_note(store, path.stem) for path in sorted(run_folder(store).glob("run-*.json"))]
    return [note for note in notes if note and _is_alive(note)]


def _is_alive(note: dict[str, Any]) -> bool:
    if time.time() - note["updated"] > SILENT_SECONDS:
        return False
    if note["host"] != socket.gethostname():
        return True
    import psutil

    try:
        return psutil.Process(note["pid"]).status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
