"""Messages and a progress bar, on standard error."""

import sys
import time
from typing import Any

LOG_SECONDS = 30


class Progress:
    """A live bar on a terminal. A log gets a line at each tenth, and at least every half minute."""

    def __init__(self, shown: bool = True, unit: str = "replications") -> None:
        self.shown, self.unit = shown, unit
        self._bar: Any = None
        self._logged = ((-1, False), 0.0)

    @property
    def has_begun(self) -> bool:
        return bool(self._bar or self._logged[1])

    def log(self, message: str) -> None:
        if self._bar:
            self._bar.console.out(message, highlight=False)
        elif self.shown:
            print(message, file=sys.stderr, flush=True)

    def update(self, done: int, total: int, rate: float, workers: int, alarm: str = "") -> None:
        text = f"{done:,}/{total:,} {self.unit}, {format_count(workers, 'worker')}"
        if rate and done < total:
            text += f", {rate:,.1f}/s, {format_duration((total - done) / rate)} left"
        text += f"; {alarm}" if alarm else ""
        tenths = 10 * done // max(total, 1)
        stage = tenths, bool(alarm)
        if self.shown and sys.stderr.isatty():
            self._bar = self._bar or _start_bar()
            self._bar.update(0, completed=done, total=total, description=text)
        elif stage != self._logged[0] or time.monotonic() - self._logged[1] > LOG_SECONDS:
            self._logged = stage, time.monotonic()
            self.log(f"[{'#' * 2 * tenths:.<20}] {100 * done // max(total, 1):3}% {text}")

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
        self._bar = None


def _start_bar() -> Any:
    from rich import console, progress, table

    wrapped = table.Column(overflow="fold")
    text = progress.TextColumn("{task.description}", markup=False, table_column=wrapped)
    columns = progress.BarColumn(), progress.TaskProgressColumn(), text
    bar = progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False)
    bar.add_task("")
    bar.start()
    return bar


def format_duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def format_short_duration(seconds: float) -> str:
    """Like `duration`, but down to microseconds."""
    if seconds >= 10:
        return format_duration(seconds)
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:.{1 if seconds * scale < 10 else 0}f} {unit}"


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
