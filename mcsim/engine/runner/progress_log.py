"""The progress log: a file in memory where a runner records its current step and its results.

A *runner* is a process that runs the user's code. It writes the log, and its supervisor (in the
parent process) reads the log. The log outlives the runner, so a crash or a timeout loses only the
step that was running.

The file starts with a header of two 64-bit words, which both processes map into memory. Pickled
records follow the header. The two processes share one file offset, which marks the records' end.
So the supervisor must not read records or clear the log while the runner computes.

docs/glossary.md defines step, replication and task.
"""

import io
import mmap
import os
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from mcsim.engine.runner.tasks import ResultRecord
from mcsim.engine.usercode.snapshot import SourceFile

_HEADER_BYTES = 16
_POSITION_WORD = 0  # the index of the header's word that says which step is running
_PAUSED_WORD = 1  # the index of the word that says whether the runner's stopwatch is paused

# A position is stored as replication * _MAX_STEPS + step. That is a single word, so the supervisor
# never reads a position that is half updated.
_MAX_STEPS = 2**24
_NO_POSITION = -1  # the position while no step is running


class StepPosition(NamedTuple):
    """One step of one replication. Step 0 is the simulation, and step m + 1 is method m."""

    replication: int
    step: int


class ProgressLog:
    """One process's handle on a progress log."""

    def __init__(self, descriptor: int | None = None) -> None:
        """Create a log or, given a file descriptor, attach to that existing log."""
        self.descriptor = _create_file() if descriptor is None else descriptor
        self._memory = mmap.mmap(self.descriptor, _HEADER_BYTES)
        self._header = memoryview(self._memory).cast("q")

    def clear(self) -> None:
        """Reset the header and forget all records, for a new task.

        A new log must be cleared before it is used, or its first record would overwrite the header.
        """
        self._header[_POSITION_WORD] = _NO_POSITION
        self._header[_PAUSED_WORD] = False
        os.lseek(self.descriptor, _HEADER_BYTES, os.SEEK_SET)

    def enter(self, replication: int, step: int) -> None:
        """Mark this step as the one that the runner is in."""
        self._header[_POSITION_WORD] = replication * _MAX_STEPS + step

    def leave(self) -> None:
        """Mark the runner as being outside any step."""
        self._header[_POSITION_WORD] = _NO_POSITION

    @property
    def position(self) -> StepPosition | None:
        """The step that the runner is in, if any."""
        word = self._header[_POSITION_WORD]
        return None if word == _NO_POSITION else StepPosition(*divmod(word, _MAX_STEPS))

    def set_paused(self, is_paused: bool) -> None:
        """Mark the runner's stopwatch as paused or running."""
        self._header[_PAUSED_WORD] = is_paused

    @property
    def is_paused(self) -> bool:
        """Whether the runner is importing or compiling, which counts against no timeout."""
        return bool(self._header[_PAUSED_WORD])

    def append(self, record: ResultRecord | SourceFile) -> None:
        """Add a finished result, or a file of the user's that was used for the first time."""
        os.write(self.descriptor, pickle.dumps(record))

    def records(self) -> Iterator[ResultRecord | SourceFile]:
        """Yield the records since the last `clear`. Call this only after the runner has ended.

        The runner may have died while it wrote its last record. Such a record is left out.
        """
        with open(self.descriptor, "rb", closefd=False) as file:
            end = file.tell()  # the shared offset is where the runner stopped writing
            file.seek(_HEADER_BYTES)
            pickles = io.BytesIO(file.read(end - _HEADER_BYTES))
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                yield pickle.load(pickles)

    def close(self) -> None:
        """Unmap the header and close the file."""
        self._header.release()
        self._memory.close()
        os.close(self.descriptor)


def _create_file() -> int:
    """Return the descriptor of a new file without a path. It is in memory if the system allows."""
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("mcsim-progress-log")
    else:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
    os.ftruncate(descriptor, _HEADER_BYTES)
    return descriptor
