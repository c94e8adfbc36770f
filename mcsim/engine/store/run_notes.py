"""The run folder, STORE.run, which is next to a store and holds its lock and its notes.

A *note* is a small JSON file by which a run reports its state to other processes, so that
`mcsim status` works from any machine that sees the folder. No result depends on a note.

    run-TASK.json       `Heartbeat`, rewritten every few seconds while the run lasts
    slow-TASK.json      `SlowNote`, left by a run that ended during an unusually long step
    stalls-TASK.json    `StallNote`, left by a job that is requeued at its walltime
    nodes-TASK.json     `NodesNote`, written when a run finds that a node is faulty
    job.json            `JobNote`, written when a job is submitted

TASK is the run's index in a Slurm array, or 0 for any other run. docs/glossary.md defines store,
step, cell and driver.

Stored format: do not change the names of the folder and its files, or the keys of the notes. The
process that reads them may run another release of mcsim.
"""

import json
import os
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypedDict

from mcsim.common.shared_files import list_folder, read_uncached, unique_name
from mcsim.engine.study.grid import CellLabels
from mcsim.errors import StoreInUse

# A run counts as dead once its heartbeat is this old. It must stay well above the time between two
# heartbeats, which `mcsim.driver.run.monitor` sets.
SILENT_SECONDS = 60


class SlowStep(TypedDict):
    """A step that has been running for an unusually long time, and may be hanging."""

    factors: CellLabels  # the cell: its label for each of the study's factors
    replication: int
    method: str | None  # None for the simulation
    seconds: float  # how long the step has run so far
    usual_seconds: float | None  # its mean time in this cell; None if it has never finished


class RunFacts(TypedDict, total=False):
    """What a run reports about itself. Most keys appear only once it has started its workers."""

    job: str | None  # the Slurm job in which the driver runs
    slow: list[SlowStep]
    dashboard: str  # the dashboard's address
    ssh: str  # the command that makes the dashboard reachable from another computer
    keys: str | None  # the name of the folder, in the run folder, that holds the TLS keys
    rate: float  # replications per second
    workers: int
    checking: bool  # whether it has yet to compare stored results with today's code


class Heartbeat(RunFacts):
    """The note of a run in progress: its `RunFacts`, and its driver's host and process id."""

    host: str
    pid: int


class SlowNote(TypedDict):
    """The steps that were still slow when a run ended."""

    slow: list[SlowStep]


class StallNote(TypedDict):
    """How many walltimes in a row a job has used up without making progress."""

    job: str
    count: int


class NodesNote(TypedDict):
    """The nodes that a run doubts. A requeued job reads this, to go on avoiding some of them."""

    job: str | None  # the Slurm job that was submitted for the run
    nodes: dict[str, str]  # by node's name, a sentence that names the node and what went wrong
    excluded: list[str]  # those of them that are no longer used


class JobNote(TypedDict):
    """The Slurm job that was last submitted for the store."""

    number: str
    cluster: str | None


Note = Heartbeat | SlowNote | StallNote | NodesNote | JobNote


def run_folder(store: Path) -> Path:
    """Return the folder beside a store that holds its runs' lock, notes, logs and drafts."""
    return Path(f"{store.resolve()}.run")


@contextmanager
def lock_run(store: Path, shared: bool) -> Iterator[None]:
    """Hold the store's lock, or raise `StoreInUse` if another run holds it.

    Slurm array tasks take a `shared` lock, so that they do not exclude each other. The lock
    only keeps a second run from repeating the work of the first. No result depends on it, because
    on many clusters a lock holds only within one node.

    This also restores a store that release 1.0.0 left moved, and removes an unused run folder.
    """
    folder = run_folder(store)
    lock = _open_and_lock(folder / "lock", shared)
    if lock is None:
        runs = live_runs(store)
        holder = f" (process {runs[0]['pid']} on {runs[0]['host']})" if runs else ""
        raise StoreInUse(
            f"{store}: another run is writing to this store{holder}. Follow it with "
            "`mcsim status`, or choose another --out"
        )
    with lock:
        try:
            _restore_moved_store(store)
            yield
        finally:
            with suppress(OSError):
                _remove_if_unused(folder, lock)


def _remove_if_unused(folder: Path, lock: IO[str]) -> None:
    """Remove the run folder, unless it holds logs or notes, or another run shares the lock."""
    if os.listdir(folder) == ["lock"]:
        _flock(lock, shared=False)  # this raises if another run shares the lock
        if sys.platform == "win32":  # Windows cannot remove an open file
            lock.close()
        (folder / "lock").unlink()
        lock.close()  # NFS keeps a removed file under another name until it is closed
        folder.rmdir()


def _restore_moved_store(store: Path) -> None:
    """Move a store back to its path, if a run of release 1.0.0 was killed while growing it.

    That release first moves the store to "previous" in the run folder.
    """
    previous = run_folder(store) / "previous"
    if previous.exists() and not store.exists():
        with suppress(FileNotFoundError):
            previous.rename(store.resolve())


def _flock(file: IO[str], shared: bool) -> None:
    """Lock an open file. Raises `BlockingIOError` if another process's lock prevents it."""
    if sys.platform == "win32":
        import msvcrt

        try:
            if not shared:  # `msvcrt` has no shared locks, so none is taken
                with suppress(OSError):  # unlock first, since this process's own lock would block
                    msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        except PermissionError:
            raise BlockingIOError from None
    else:
        import fcntl

        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


def _open_and_lock(path: Path, shared: bool) -> IO[str] | None:
    """Return the lock file, open and locked, or None if another process holds the lock."""
    while True:
        with suppress(FileExistsError):  # an NFS cache may deny that the existing path is a folder
            path.parent.mkdir(parents=True, exist_ok=True)
        try:
            file = path.open("a+")
        except FileNotFoundError:  # a run that was ending has just removed the folder
            continue
        try:
            _flock(file, shared)
        except BlockingIOError:
            file.close()
            return None
        except OSError:  # the file system has no locks, so the run continues without one
            return file
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()  # the previous holder has removed the file since it was opened


def _note_path(store: Path, name: str) -> Path:
    return run_folder(store) / f"{name}.json"


def write_note(store: Path, name: str, note: Note) -> None:
    """Write a note atomically. A failure is ignored, because no note is worth ending a run."""
    path = _note_path(store, name)
    draft = path.with_suffix(f".{unique_name()}")
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        try:
            draft.write_text(json.dumps(note))
            draft.replace(path)
        except OSError:
            draft.unlink()


def read_note(store: Path, name: str) -> Any:
    """Return the `Note` that has this name, or an empty dict if it cannot be read."""
    try:
        return json.loads(read_uncached(_note_path(store, name)))
    except (OSError, ValueError):
        return {}


def remove_note(store: Path, name: str) -> None:
    """Remove a note, if it exists."""
    with suppress(OSError):
        _note_path(store, name).unlink()


def note_names(store: Path, prefix: str) -> list[str]:
    """Return the names of all notes of one kind: "run-0", "run-1" and so on for "run"."""
    return sorted(
        file.removesuffix(".json")
        for file in list_folder(run_folder(store))
        if file.startswith(f"{prefix}-") and file.endswith(".json")
    )


def heartbeat(store: Path, task: int, facts: RunFacts) -> None:
    """Write the note which shows that this process is alive. `task` is its array index, or 0."""
    note: Heartbeat = {"host": socket.gethostname(), "pid": os.getpid(), **facts}
    write_note(store, f"run-{task}", note)


def live_runs(store: Path) -> list[Heartbeat]:
    """Return the heartbeats of the store's runs that are alive."""
    names = note_names(store, "run")
    now = _file_server_time(run_folder(store)) if names else 0.0
    notes = {name: read_note(store, name) for name in names}
    return [note for name, note in notes.items() if note and is_alive(store, name, note, now)]


def is_alive(store: Path, name: str, note: Heartbeat, now: float | None = None) -> bool:
    """Return whether a heartbeat is recent, and its process is not known to have ended.

    `now` is the time on the file server's clock, if the caller already has it.
    """
    try:
        written_at = _note_path(store, name).stat().st_mtime
    except OSError:
        return False
    age = (now or _file_server_time(run_folder(store))) - written_at
    return age <= SILENT_SECONDS and not _is_known_dead(note)


def _file_server_time(folder: Path) -> float:
    """Return the time on the file server's clock.

    That clock sets the notes' modification times, so it gives their true age on every host.
    """
    probe = folder / f"now.{unique_name()}"
    try:
        probe.touch()
        now = probe.stat().st_mtime
        probe.unlink()
    except OSError:  # for example, the store belongs to another user
        return time.time()
    return now


def _is_known_dead(note: Heartbeat) -> bool:
    """Return whether the run's process has ended. This can be known only on the run's host."""
    if note["host"] != socket.gethostname():
        return False
    import psutil

    try:
        return psutil.Process(note["pid"]).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return True
