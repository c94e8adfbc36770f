"""An `Rscript` child process that runs `server.R`, and the exchange of messages with it.

The messages go through two pipes of their own, so the user's R code is free to print. The process
is in its parent's process group. So when a runner is killed for a timeout, R ends with it.
docs/glossary.md defines runner and step.
"""

import functools
import os
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mcsim.common.child_processes import (
    MEMORY_REMEDY,
    SCRATCH_VARIABLE,
    SIGKILL_EXIT_CODE,
    describe_exit,
    die_with_parent,
)
from mcsim.engine.usercode.r.serialization import (
    RItem,
    RVector,
    character,
    named_list,
    serialize,
    unserialize,
)
from mcsim.errors import InputError

Message = dict[str, RItem]

# Is given a file that R is about to open, R's working folder, and whether R will write to the file.
# It returns the path that R is to open.
FileHandler = Callable[[str, str, bool], str]

_RUN_SERVER = 'source(Sys.getenv("MCSIM_R_SERVER"), new.env(parent = baseenv()))'
_LENGTH = struct.Struct("=d")  # R has no integers of 64 bits
_STDERR = 2  # the file descriptor. A command's standard output is reserved for its results
EXIT_WAIT_SECONDS = 5  # how long R may take to exit, once its pipe has closed


class RError(Exception):
    """R has raised an error, or its process has ended."""


class Killed(RError):
    """R has been killed. Failures are stored under this name, which marks a lack of resources."""


class RProcess:
    """A running R, which the caller must `close`. Raises `InputError` if R is not installed.

    `folder` is a temporary folder that lasts as long as the process.
    """

    def __init__(self, on_open: FileHandler = lambda path, folder, writes: path) -> None:
        command = [_find_rscript(), "-e", _RUN_SERVER]
        self._on_open = on_open
        scratch = os.environ.get(SCRATCH_VARIABLE)
        if scratch:
            os.makedirs(scratch, 0o700, exist_ok=True)
        self.folder = tempfile.mkdtemp(prefix="mcsim-r-", dir=scratch)
        requests_in_r, requests = os.pipe()
        replies, replies_in_r = os.pipe()
        self._requests = open(requests, "wb")  # noqa: SIM115
        self._replies = open(replies, "rb")  # noqa: SIM115
        variables = {
            "MCSIM_R_SERVER": str(Path(__file__).with_name("server.R")),
            "MCSIM_R_PIPES": f"/dev/fd/{requests_in_r} /dev/fd/{replies_in_r}",
            "TMPDIR": self.folder,
        }
        try:
            self._process = subprocess.Popen(
                command,
                env=os.environ | variables,
                stdin=subprocess.DEVNULL,
                stdout=_STDERR,
                pass_fds=[requests_in_r, replies_in_r],
                # Only a runner is killed without warning. It has no threads that this could upset.
                preexec_fn=functools.partial(die_with_parent, os.getpid()) if scratch else None,
            )
        finally:
            os.close(requests_in_r)
            os.close(replies_in_r)

    @property
    def is_closed(self) -> bool:
        """Whether `close` has been called, as it is after a crash."""
        return self._replies.closed

    def request(self, command: str, **fields: RItem) -> Message:
        """Have R carry out one of `server.R`'s commands. Raises `RError` if R ends meanwhile."""
        try:
            self._send({"command": character(command), **fields})
            while "opens" in (message := self._receive()):
                (path,) = texts(message, "opens")
                (folder,) = texts(message, "folder")
                writes = bool(vector(message, "writes").numbers.any())
                self._send({"path": character(self._on_open(path, folder, writes))})
            return message
        except (EOFError, BrokenPipeError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(EXIT_WAIT_SECONDS)
            exit_code = self._process.returncode
            self.close()
            if exit_code == SIGKILL_EXIT_CODE:
                raise Killed(
                    f"R was killed, most likely for lack of memory. {MEMORY_REMEDY}"
                ) from None
            raise RError(f"R has ended ({describe_exit(exit_code or 0)})") from None
        except (
            BaseException
        ):  # such as Ctrl-C. R's reply would be taken for that of the next request
            self.close()
            raise

    def _send(self, message: Message) -> None:
        content = serialize(named_list(message))
        self._requests.write(_LENGTH.pack(len(content)))
        self._requests.write(content)
        self._requests.flush()

    def _receive(self) -> Message:
        (length,) = _LENGTH.unpack(self._read(_LENGTH.size))
        message = unserialize(self._read(int(length)))
        assert message
        return message.by_name()

    def _read(self, count: int) -> bytes:
        content = self._replies.read(count)
        if len(content) < count:
            raise EOFError
        return content

    def close(self) -> None:
        """End the process, and remove its temporary files."""
        self._process.kill()
        self._process.wait()
        with suppress(BrokenPipeError):
            self._requests.close()
        self._replies.close()
        shutil.rmtree(self.folder, ignore_errors=True)


def vector(message: Message, field: str) -> RVector:
    """Return a field that a message must have."""
    item = message[field]
    assert item
    return item


def texts(message: Message, field: str) -> list[str]:
    """Return the strings in a field of a message, or none if it lacks that field."""
    item = message.get(field)
    return item.as_texts() if item else []


def _find_rscript() -> str:
    if sys.platform == "win32":
        raise InputError("steps in R need Linux or macOS. On Windows, run mcsim under WSL")
    path = shutil.which("Rscript")
    if path is None:
        raise InputError(
            "a step in R needs the program Rscript, which is not on the PATH. Install R, as with "
            "`apt install r-base-core`, `brew install r` or `conda install r-base`. On a cluster, "
            "run `module load R`, and put that line into the `setup` of your site profile too"
        )
    return path
