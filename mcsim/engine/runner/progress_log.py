"""A file in memory that a runner shares with its keeper: where it is, and what it has finished.

It outlives the runner, so a crash or a timeout costs the step in hand and nothing else.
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

_HEAD_BYTES = 16  # the position, and whether the stopwatch is paused
_STEPS = 2**24
_NOWHERE = -1


class StepPosition(NamedTuple):
    replication: int
    step: int


class ProgressLog:
    def __init__(self, descriptor: int | None = None) -> None:
        """A new one, or the one behind a descriptor."""
        self.descriptor = _new_file() if descriptor is None else descriptor
        self._memory = mmap.mmap(self.descriptor, _HEAD_BYTES)
        self._head = memoryview(self._memory).cast("q")

    def clear(self) -> None:
        self._head[0], self._head[1] = _NOWHERE, False
        os.lseek(self.descriptor, _HEAD_BYTES, os.SEEK_SET)

    def enter(self, replication: int, step: int) -> None:
        self._head[0] = replication * _STEPS + step  # one word, so it is never read half changed

    def leave(self) -> None:
        self._head[0] = _NOWHERE

    @property
    def position(self) -> StepPosition | None:
        word = self._head[0]
        return None if word == _NOWHERE else StepPosition(*divmod(word, _STEPS))

    def set_paused(self, is_paused: bool) -> None:
        self._head[1] = is_paused

    @property
    def is_paused(self) -> bool:
        return bool(self._head[1])

    def append(self, record: ResultRecord | SourceFile) -> None:
        os.write(self.descriptor, pickle.dumps(record))

    def records(self) -> Iterator[ResultRecord | SourceFile]:
        """Once the runner has ended. Its last record may be cut short."""
        with open(self.descriptor, "rb", closefd=False) as file:
            end = file.tell()  # the two processes share it
            file.seek(_HEAD_BYTES)
            stream = io.BytesIO(file.read(end - _HEAD_BYTES))
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                yield pickle.load(stream)

    def close(self) -> None:
        self._head.release()
        self._memory.close()
        os.close(self.descriptor)


def _new_file() -> int:
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("mcsim-trail")
    else:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
    os.ftruncate(descriptor, _HEAD_BYTES)
    return descriptor
