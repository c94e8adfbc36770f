"""Messages and a progress bar on standard error, and the formatting of durations and counts."""

import sys
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rich.progress

LOG_SECONDS = 30  # the longest time between two progress lines in a log


class Progress:
    """Shows messages, and how much of some work is done. Prints nothing unless `shown`.

    On a terminal it draws a live bar. In a log file it writes a line for each tenth of the work,
    and at least one every `LOG_SECONDS`.
    """

    def __init__(self, shown: bool = True, unit: str = "replications") -> None:
        self.shown = shown
        self.unit = unit
        self._bar: rich.progress.Progress | None = None
        # The tenths of the work that were done at the last logged line, and whether that line had
        # an alarm. When either changes, a new line is logged. −1 makes the first update log one.
        self._logged_stage = -1, False
        self._logged_at = 0.0  # 0 means that no line has been logged yet

    @property
    def has_begun(self) -> bool:
        """Whether `update` has started a bar or logged a line."""
        return bool(self._bar or self._logged_at)

    def log(self, message: str) -> None:
        """Print a message, above the bar if there is one."""
        if self._bar:
            self._bar.console.out(message, highlight=False)
        elif self.shown:
            print(message, file=sys.stderr, flush=True)

    def update(self, done: int, total: int, rate: float, workers: int, alarm: str = "") -> None:
        """Show the progress. `rate` is in units per second, and `alarm` is a warning to append."""
        line = f"{done:,}/{total:,} {self.unit}, {format_count(workers, 'worker')}"
        if rate and done < total:
            line += f", {rate:,.1f}/s, {format_duration((total - done) / rate)} left"
        if alarm:
            line += f"; {alarm}"
        tenths = 10 * done // max(total, 1)
        stage = tenths, bool(alarm)
        if self.shown and sys.stderr.isatty():
            self._bar = self._bar or _start_bar()
            self._bar.update(self._bar.task_ids[0], completed=done, total=total, description=line)
        elif stage != self._logged_stage or time.monotonic() - self._logged_at > LOG_SECONDS:
            self._logged_stage = stage
            self._logged_at = time.monotonic()
            percent = 100 * done // max(total, 1)
            # A bar of 20 characters, as in "[######..............]  30%".
            self.log(f"[{'#' * 2 * tenths:.<20}] {percent:3}% {line}")

    def close(self) -> None:
        """Stop the bar, if there is one."""
        if self._bar:
            self._bar.stop()
        self._bar = None


def _start_bar() -> "rich.progress.Progress":
    from rich import console, progress, table

    wrapped = table.Column(overflow="fold")
    description = progress.TextColumn("{task.description}", markup=False, table_column=wrapped)
    columns = progress.BarColumn(), progress.TaskProgressColumn(), description
    bar = progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False)
    bar.add_task("")
    bar.start()
    return bar


def format_duration(seconds: float) -> str:
    """Format a duration as in "45 s", "12 min" or "2.5 h"."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def format_short_duration(seconds: float) -> str:
    """Format a duration like `format_duration`, but a short one as in "1.5 s" or "20 µs"."""
    if seconds >= 10:
        return format_duration(seconds)
    if seconds >= 1:
        return _format_amount(seconds, "s")
    if seconds >= 1e-3:
        return _format_amount(seconds * 1e3, "ms")
    return _format_amount(seconds * 1e6, "µs")


def _format_amount(amount: float, unit: str) -> str:
    decimals = 1 if amount < 10 else 0
    return f"{amount:.{decimals}f} {unit}"


def format_count(count: int, noun: str) -> str:
    """Format a count as in "1 worker" or "1,200 workers"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
