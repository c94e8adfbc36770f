"""Keeping machine code in a lasting private folder, which many hosts may share.

numba's own cache rewrites an index, which processes that race can corrupt. Here a file is written
once, by renaming, and its name holds its checksum. Names are found in listings, which are fresh
even on NFS. So nothing rests on a lock, and the turn to compile only saves work.
"""

import hashlib
import itertools
import os
import shutil
import stat
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path

import platformdirs

PULSE_SECONDS = 0.5
# A process that has shown no life for this long loses its turn.
PATIENCE_SECONDS = 10.0


def private_folder(version: str) -> Path | None:
    """The first that can be written. Loading code runs it, so nobody else may write there."""
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows, a profile is private
    for base in _bases():
        with suppress(OSError):
            root = Path(base(), "mcsim-kernels" if user is None else f"mcsim-kernels-{user}")
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            found = root.lstat()
            is_open = found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
            if user is None or (found.st_uid == user and not is_open):
                (root / version).mkdir(exist_ok=True)
                if os.access(root / version, os.W_OK):
                    return root / version
    return None


def _bases() -> Iterator[Callable[[], str]]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield lambda: chosen
    if os.path.isdir(os.path.expanduser("~")):  # root would create a missing one
        yield platformdirs.user_cache_dir
    yield tempfile.gettempdir


def kept_or_made(folder: Path, name: str, make: Callable[[], bytes]) -> bytes:
    """While one process makes it, the others wait."""
    if (content := _read(folder, name)) is not None:
        return content
    with _turn(folder, name):
        if (content := _read(folder, name)) is None:
            content = make()
            _write(folder, name, content)
    return content


def _file_name(name: str, content: bytes) -> str:
    return f"{name}.{hashlib.sha256(content).hexdigest()[:16]}.code"


def _listing(folder: Path, prefix: str = "") -> list[str]:
    try:
        return sorted(name for name in os.listdir(folder) if name.startswith(prefix))
    except OSError:
        return []


def _read(folder: Path, name: str) -> bytes | None:
    for file in _listing(folder, f"{name}."):
        with suppress(OSError):
            if file.endswith(".code"):
                content = (folder / file).read_bytes()
                if file == _file_name(name, content):
                    return content
    return None


def _write(folder: Path, name: str, content: bytes) -> None:
    draft = folder / f"{uuid.uuid4().hex}.partial"
    try:
        draft.write_bytes(content)
        draft.replace(folder / _file_name(name, content))
    except OSError:  # a full disk must not stop a fit
        with suppress(OSError):
            draft.unlink()


def _turn(folder: Path, name: str) -> AbstractContextManager[None]:
    """Take a seat, or else wait until its holder has left. A dead holder's seat is passed over."""
    for number in itertools.count():
        seat = folder / f"{name}.seat-{number}"
        if _take(seat):
            return _holding(seat)
        if not _is_abandoned(seat):
            break
    return nullcontext()


def _take(seat: Path) -> bool:
    try:
        seat.mkdir()
    except OSError:
        return False
    return True


def _is_abandoned(seat: Path) -> bool:
    signs, since = None, time.monotonic()
    while seat.name in _listing(seat.parent):
        before, signs = signs, _listing(seat)
        if signs != before:
            since = time.monotonic()
        elif time.monotonic() - since > PATIENCE_SECONDS:
            return True
        time.sleep(PULSE_SECONDS / 2)
    return False


@contextmanager
def _holding(seat: Path) -> Iterator[None]:
    ended = threading.Event()

    def pulse() -> None:
        with suppress(OSError):
            (seat / "0").mkdir()
            for count in itertools.count():
                if ended.wait(PULSE_SECONDS):
                    return
                (seat / str(count)).rename(seat / str(count + 1))

    thread = threading.Thread(target=pulse, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        shutil.rmtree(seat, ignore_errors=True)
