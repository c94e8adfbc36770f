"""The clock that times a study's *steps*: the calls of its simulation and of its methods.

The clock is paused while code is compiled, so that compiling does not count as a step's time.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Stopwatch:
    """A clock that can be paused. Pauses may be nested."""

    def __init__(self) -> None:
        # Called with True when the clock stops, and False when it resumes. A runner (the process
        # that runs the steps) sets this, to report pauses to the process that enforces timeouts.
        self.on_change: Callable[[bool], None] = lambda is_paused: None
        self._open_pauses = 0
        self._paused_at = 0.0
        self._paused_seconds = 0.0  # the length of all finished pauses together

    def seconds(self) -> float:
        """Return the clock's reading. Only the difference between two readings has a meaning.

        A pause is subtracted only when it ends, so do not take a reading during a pause.
        """
        return time.perf_counter() - self._paused_seconds

    def pause(self) -> None:
        """Stop the clock until the matching call of `resume`."""
        self._open_pauses += 1
        if self._open_pauses == 1:
            self._paused_at = time.perf_counter()
            self.on_change(True)

    def resume(self) -> None:
        """End the innermost pause."""
        self._open_pauses -= 1
        if not self._open_pauses:
            self._paused_seconds += time.perf_counter() - self._paused_at
            self.on_change(False)


STOPWATCH = Stopwatch()  # the one clock of this process


@contextmanager
def untimed() -> Iterator[None]:
    """Exclude the time spent in this context from the current step's time."""
    STOPWATCH.pause()
    try:
        yield
    finally:
        STOPWATCH.resume()
