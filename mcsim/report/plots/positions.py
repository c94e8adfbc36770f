"""Where the levels of a plot's x axis lie, and which of their labels there is room for."""

from typing import Any

import numpy as np
import pandas as pd

from mcsim.report.grouping import groups, short_caption
from mcsim.report.plots.drawing import TICK_POINTS, fit_text, height, inches
from mcsim.report.summaries.alignment import is_unnamed

MAX_CATEGORIES = 60
_EVENLY_SPACED = ("tau", "q", "level")  # which crowd toward 0 and 1
_GAP = 0.06  # inches between two labels


def is_scale(key: str, column: pd.Series) -> bool:
    """Whether a line may join its levels. A few that merely count, as scenarios do, are names."""
    levels = list(dict.fromkeys(column))
    if is_unnamed(key) and levels == list(range(len(levels))):
        return False
    if not all(type(level) in (int, float) and np.isfinite(level) for level in levels):
        return False
    is_count = all(type(level) is int for level in levels) and min(levels) in (0, 1)
    return not (is_count and len(levels) <= 8 and max(levels) - min(levels) == len(levels) - 1)


class Positions:
    """Of the levels of `keys`, on an axis of `width` inches.

    Categories whose labels do not fit there run down the panel instead.
    """

    def __init__(
        self, frame: pd.DataFrame, keys: list[str], log: bool | None, width: float
    ) -> None:
        self.keys, self.is_log, self._width = keys, False, width
        levels = [labels for labels, _ in groups(frame, keys)]
        self.is_scale = len(keys) == 1 and is_scale(keys[0], frame[keys[0]])
        are_numbers = len(keys) == 1 and all(type(each.get(keys[0])) is int for each in levels)
        self.is_cut = len(levels) > MAX_CATEGORIES and not (self.is_scale or are_numbers)
        if self.is_scale:
            levels.sort(key=lambda each: each[keys[0]])
        levels = levels[:MAX_CATEGORIES] if self.is_cut else levels
        self.labels = [
            short_caption(x) if len(keys) > 1 else _text(x.get(keys[0], "")) for x in levels
        ]
        self.at = np.arange(len(levels), dtype=float)
        self.is_even = not self.is_scale or keys[0] in _EVENLY_SPACED or len(levels) == 1
        if not self.is_even:
            self.at = np.array([each[keys[0]] for each in levels], float)
            self.is_log = self.at[0] > 0 and (_is_geometric(self.at) if log is None else log)
        self._number = {short_caption(each): i for i, each in enumerate(levels)}
        is_crowded = len(self._with_room()) < len(levels)
        self.runs_down = is_crowded and not (self.is_scale or are_numbers)
        if self.runs_down:
            self.labels = [fit_text(label, 2.4, TICK_POINTS, 2) for label in self.labels]

    def ordered(self, part: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
        """The positions of its rows, and those rows."""
        rows = {
            self._number.get(short_caption(x)): own.index[0] for x, own in groups(part, self.keys)
        }
        numbers = sorted(number for number in rows if number is not None)
        return self.at[numbers], part.loc[[rows[number] for number in numbers]]

    def _with_room(self) -> list[int]:
        """The levels whose labels do not collide."""
        at = np.log(self.at) if self.is_log else self.at
        span = len(at) if self.is_even else 1.2 * np.ptp(at)
        centres = (at - at[0]) * self._width / span
        widths = [inches(label, TICK_POINTS) for label in self.labels]
        if self.is_even:
            step = int(np.ceil((max(widths) + _GAP) * len(at) / self._width))
            return list(range(0, len(at), step))
        kept: list[int] = []
        for i in (len(at) - 1, *range(len(at) - 1)):  # the ends first, since one is often the null
            if all(
                abs(centres[i] - centres[k]) >= (widths[i] + widths[k]) / 2 + _GAP for k in kept
            ):
                kept.append(i)
        return sorted(kept)

    def room(self, series: int) -> tuple[float, float]:
        """In inches, for labels that run down: their width, and the height of a panel."""
        each = max(height(self.labels) + 0.06, 0.1 * series + 0.08)
        return max(inches(label, TICK_POINTS) for label in self.labels), each * len(self.labels)

    def spacing(self, series: int) -> float:
        """In inches, between series at one level, so that no interval hides another."""
        if self.runs_down:
            return 0.1
        return min(0.04 if self.is_scale else 0.11, 0.7 * self._width / len(self.at) / series)

    def mark(self, ax: Any) -> None:
        if self.runs_down:
            ax.set_yticks(self.at, self.labels)
            ax.set_ylim(len(self.at) - 0.5, -0.5)
            ax.grid(False, axis="y")
            return
        ax.set_xscale("log" if self.is_log else "linear")
        shown = self._with_room()
        ax.set_xticks(self.at[shown], [self.labels[i] for i in shown])
        ax.set_xticks(self.at if len(self.at) <= 20 else [], minor=True)
        ax.xaxis.set_minor_formatter("")
        if self.is_even:
            ax.set_xlim(-0.5, len(self.at) - 0.5)
        else:
            ax.set_xmargin(0.1)
        ax.grid(self.is_scale, axis="x")


def _text(level: object) -> str:
    if type(level) not in (int, float):
        return str(level)
    return (f"{level:.6g}" if isinstance(level, float) else str(level)).replace("-", "−")


def _is_geometric(levels: np.ndarray) -> bool:
    """Whether a logarithmic axis spreads them much more evenly."""
    linear, logarithmic = (np.diff(x).min() / np.ptp(x) for x in (levels, np.log(levels)))
    return bool(logarithmic > 2 * linear)
