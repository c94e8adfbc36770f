"""The clock by which steps are timed. It stands while code is compiled, which is no step's cost."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Stopwatch:
    def __init__(self) -> None:
        self.on_change: Callable[[bool], None] = lambda is_paused: None
        self._pauses, self._paused_at, self._left_out = 0, 0.0, 0.0

    def seconds(self) -> float:
        return time.perf_counter() - self._left_out

    def pause(self) -> None:
        """Pauses may be nested."""
        self._pauses += 1
        if self._pauses == 1:
            self._paused_at = time.perf_counter()
            self.on_change(True)

    def resume(self) -> None:
        self._pauses -= 1
        if not self._pauses:
            self._left_out += time.perf_counter() - self._paused_at
            self.on_change(False)


STOPWATCH = Stopwatch()


@contextmanager
def untimed() -> Iterator[None]:
    STOPWATCH.pause()
    try:
        yield
    finally:
        STOPWATCH.resume()
