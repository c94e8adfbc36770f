"""The folder STORE.run beside a store, and the notes in it by which runs are watched from afar."""

import json
import os
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from mcsim.engine.store.files import list_folder, read_uncached, unique_name
from mcsim.errors import InputError

SILENT_SECONDS = 60  # a run on another host counts as dead once its note is this old


def run_folder(store: Path) -> Path:
    return Path(f"{store.resolve()}.run")


@contextmanager
def lock_run(store: Path, shared: bool) -> Iterator[None]:
    """Be the store's only run or, if `shared`, one of the tasks of an array.

    This only spares a second run its work. No result rests on it, since locks may be node-local.
    """
    folder = run_folder(store)
    lock = _lock(folder / "lock", shared)
    if lock is None:
        whose = "".join(f" (process {n['pid']} on {n['host']})" for n in live_runs(store)[:1])
        raise InputError(
            f"{store}: another run is writing to this store{whose}. Follow it with "
            "`mcsim status`, or choose another --out"
        )
    with lock:
        try:
            _recover(store)
            yield
        finally:
            with suppress(OSError):  # the last to leave removes the folder, unless logs keep it
                if os.listdir(folder) == ["lock"]:
                    _flock(lock, shared=False)
                    if sys.platform == "win32":  # which removes no open file
                        lock.close()
                    (folder / "lock").unlink()
                    lock.close()  # NFS keeps an open file under another name
                    folder.rmdir()


def _recover(store: Path) -> None:
    """Release 1.0.0 moved a store aside to grow it, and may have been killed just then."""
    previous = run_folder(store) / "previous"
    if previous.exists() and not store.exists():
        with suppress(FileNotFoundError):
            previous.rename(store.resolve())


def _flock(file: IO[str], shared: bool) -> None:
    """Raises `BlockingIOError` if another process is in the way."""
    if sys.platform == "win32":
        import msvcrt

        try:
            if not shared:
                with suppress(OSError):  # its own lock would be in the way too
                    msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        except PermissionError:
            raise BlockingIOError from None
    else:
        import fcntl

        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


def _lock(path: Path, shared: bool) -> IO[str] | None:
    while True:
        with suppress(FileExistsError):  # a cache may deny that it is a folder
            path.parent.mkdir(parents=True, exist_ok=True)
        try:
            file = path.open("a+")
        except FileNotFoundError:
            continue
        try:
            _flock(file, shared)
        except BlockingIOError:
            file.close()
            return None
        except OSError:  # a file system without locks
            return file
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()  # its holder removed it meanwhile


def note_path(store: Path, name: str) -> Path:
    return run_folder(store) / f"{name}.json"


def write_note(store: Path, name: str, note: dict[str, Any]) -> None:
    path = note_path(store, name)
    draft = path.with_suffix(f".{unique_name()}")
    with suppress(OSError):  # a note is never worth a run
        path.parent.mkdir(exist_ok=True)
        try:
            draft.write_text(json.dumps(note))
            draft.replace(path)
        except OSError:
            draft.unlink()


def read_note(store: Path, name: str) -> dict[str, Any]:
    try:
        return json.loads(read_uncached(note_path(store, name)))
    except (OSError, ValueError):
        return {}


def remove_note(store: Path, name: str) -> None:
    with suppress(OSError):
        note_path(store, name).unlink()


def note_names(store: Path, prefix: str) -> list[str]:
    names = list_folder(run_folder(store))
    return sorted(n[:-5] for n in names if n.startswith(f"{prefix}-") and n.endswith(".json"))


def heartbeat(store: Path, task: int, facts: dict[str, Any]) -> None:
    write_note(store, f"run-{task}", {"host": socket.gethostname(), "pid": os.getpid()} | facts)


def live_runs(store: Path) -> list[dict[str, Any]]:
    names = note_names(store, "run")
    now = _file_servers_time(run_folder(store)) if names else 0.0
    notes = {name: read_note(store, name) for name in names}
    return [note for name, note in notes.items() if note and is_alive(store, name, note, now)]


def is_alive(store: Path, name: str, note: dict[str, Any], now: float | None = None) -> bool:
    try:
        written = note_path(store, name).stat().st_mtime
    except OSError:
        return False
    age = (now or _file_servers_time(run_folder(store))) - written
    return age <= SILENT_SECONDS and not _is_known_dead(note)


def _file_servers_time(folder: Path) -> float:
    """It stamps the notes, so their age does not depend on any host's clock."""
    probe = folder / f"now.{unique_name()}"
    try:
        probe.touch()
        now = probe.stat().st_mtime
        probe.unlink()
    except OSError:  # somebody else's store
        return time.time()
    return now


def _is_known_dead(note: dict[str, Any]) -> bool:
    if note["host"] != socket.gethostname():
        return False
    import psutil

    try:
        return psutil.Process(note["pid"]).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return True
