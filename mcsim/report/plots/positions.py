"""Placing the levels along a plot's x axis, and choosing which of their labels there is room for.

A *key* is a column that identifies an estimate, such as "n" or "method", and its *levels* are its
values. Levels form a *scale* if they are quantities, such as sample sizes, which a line may join.
Otherwise they are categories, which are drawn as separate dots. All lengths are in inches.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from mcsim.common.types import Label
from mcsim.report.grouping import groups, short_caption
from mcsim.report.labels import DisplayNames
from mcsim.report.plots.drawing import TICK_POINTS, fit_text, text_height, text_width
from mcsim.report.summaries.alignment import is_unnamed

MAX_CATEGORIES = 60  # on one axis. Further ones are left out
# These keys hold probabilities ("level" is a test's significance level). They are spaced evenly,
# because their true positions would crowd toward 0 and 1.
_EVENLY_SPACED_KEYS = ("tau", "q", "level")
_LABEL_GAP = 0.06  # the least space between two labels


def is_scale(key: str, column: pd.Series) -> bool:
    """Return whether a key's levels are quantities that a line may join.

    The indices of a vector are not quantities. Nor are a few levels that merely enumerate, such as
    the scenarios 1, 2 and 3.
    """
    levels = list(dict.fromkeys(column))
    if is_unnamed(key) and levels == list(range(len(levels))):
        return False
    # Unlike `isinstance`, `type` does not take True and False for numbers.
    if not all(type(level) in (int, float) and np.isfinite(level) for level in levels):
        return False
    are_integers = all(type(level) is int for level in levels)
    are_consecutive = max(levels) - min(levels) == len(levels) - 1
    return not (are_integers and are_consecutive and min(levels) in (0, 1) and len(levels) <= 8)


class LevelAxis:
    """The axis along which a plot shows the levels of `keys`, in panels that are `width` wide.

    This is the x axis, unless the levels are categories whose labels do not fit side by side. Such
    levels are put on the y axis, and `is_vertical` is true. `log` is the user's choice of a
    logarithmic axis, or None to decide by the levels.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        keys: list[str],
        log: bool | None,
        width: float,
        names: DisplayNames,
    ) -> None:
        self.keys = keys
        self._names = names
        self._width = width
        key = keys[0]
        has_one_key = len(keys) == 1
        levels = [labels for labels, _ in groups(frame, keys)]
        self.is_scale = has_one_key and is_scale(key, frame[key])
        are_integers = has_one_key and all(type(level.get(key)) is int for level in levels)
        has_texts = any(names.has_text(key, level.get(key)) for level in levels)
        are_numbers = self.is_scale or are_integers
        self.is_truncated = not are_numbers and len(levels) > MAX_CATEGORIES
        if self.is_truncated:
            levels = levels[:MAX_CATEGORIES]
        if self.is_scale:
            levels = [{key: label} for label in sorted(dict.fromkeys(frame[key]))]
        # A level's number is its index in `positions` and `labels`. Each level is a dict by key,
        # which cannot be hashed, so it is looked up by its caption.
        self._number_by_caption = {short_caption(level, names): i for i, level in enumerate(levels)}

        self.is_evenly_spaced = not self.is_scale or key in _EVENLY_SPACED_KEYS or len(levels) == 1
        self.is_log = False
        if self.is_evenly_spaced:
            self.positions = np.arange(len(levels), dtype=float)
        else:
            self.positions = np.array([level[key] for level in levels], float)
            if self.positions[0] > 0:  # the smallest level, since a scale is sorted
                self.is_log = _is_more_even_in_logs(self.positions) if log is None else log

        if has_one_key:
            self.labels = [_tick_label(key, level.get(key, ""), names) for level in levels]
        else:
            self.labels = [short_caption(level, names) for level in levels]
        is_crowded = len(self._labels_that_fit()) < len(levels)
        # A reader can infer the numbers between two ticks, but every name has to be shown.
        needs_every_label = not are_numbers or (has_texts and len(levels) <= MAX_CATEGORIES)
        self.is_vertical = is_crowded and needs_every_label
        if self.is_vertical:
            # Numbers whose display names need this much room are drawn as categories too.
            self.is_scale = False
            self.is_log = False
            self.positions = np.arange(len(levels), dtype=float)
            self.labels = [fit_text(label, 2.4, TICK_POINTS, lines=2) for label in self.labels]

    def locate(self, series: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
        """Return the positions of a series' rows, and those rows, both in the order of the axis."""
        index_by_number = {}
        for level, rows in groups(series, self.keys):
            number = self._number_by_caption.get(short_caption(level, self._names))
            if number is not None:
                index_by_number[number] = rows.index[0]
        numbers = sorted(index_by_number)
        return self.positions[numbers], series.loc[[index_by_number[n] for n in numbers]]

    def _labels_that_fit(self) -> list[int]:
        """Return the numbers of the levels whose labels fit side by side without colliding."""
        count = len(self.positions)
        widths = [text_width(label, TICK_POINTS) for label in self.labels]
        if self.is_evenly_spaced:
            # Label every step-th level, where `step` levels are as wide as the widest label.
            step = int(np.ceil((max(widths) + _LABEL_GAP) * count / self._width))
            return list(range(0, count, step))
        positions = np.log(self.positions) if self.is_log else self.positions
        axis_range = 1.2 * np.ptp(positions)  # with a margin of a tenth on each side
        centres = (positions - positions[0]) * self._width / axis_range

        def are_apart(i: int, j: int) -> bool:
            return abs(centres[i] - centres[j]) >= (widths[i] + widths[j]) / 2 + _LABEL_GAP

        kept: list[int] = []
        # The last and the first level have priority, since one is often the null hypothesis.
        for number in (count - 1, *range(count - 1)):
            if all(are_apart(number, other) for other in kept):
                kept.append(number)
        return sorted(kept)

    def vertical_size(self, series_count: int) -> tuple[float, float]:
        """Return the width of the labels and the height of a panel, if the axis is vertical."""
        label_width = max(text_width(label, TICK_POINTS) for label in self.labels)
        height_per_level = max(text_height(self.labels) + _LABEL_GAP, 0.1 * series_count + 0.08)
        return label_width, height_per_level * len(self.labels)

    def series_spacing(self, series_count: int) -> float:
        """Return how far apart to draw the series at one level, so that no interval is hidden."""
        if self.is_vertical:
            return 0.1
        available = 0.7 * self._width / len(self.positions) / series_count
        if not self.is_evenly_spaced:  # the series at the first and last level must fit the margins
            available = min(available, self._width / 8 / series_count)
        return min(0.04 if self.is_scale else 0.11, available)

    def draw(self, ax: Axes) -> None:
        """Set the axis's scale, ticks, limits and grid in one panel."""
        count = len(self.positions)
        if self.is_vertical:
            ax.set_yticks(self.positions, self.labels)
            ax.set_ylim(count - 0.5, -0.5)  # reversed, so that the first level is at the top
            ax.grid(False, axis="y")
            return
        ax.set_xscale("log" if self.is_log else "linear")
        labelled = self._labels_that_fit()
        ax.set_xticks(self.positions[labelled], [self.labels[number] for number in labelled])
        ax.set_xticks(self.positions if count <= 20 else [], minor=True)
        ax.xaxis.set_minor_formatter("")
        if self.is_evenly_spaced:
            ax.set_xlim(-0.5, count - 0.5)
        else:
            ax.set_xmargin(0.1)
        ax.grid(self.is_scale, axis="x")


def _tick_label(key: str, level: Label, names: DisplayNames) -> str:
    """Return a level as a string. A number gets a true minus sign, and a float six digits."""
    if type(level) not in (int, float) or names.has_text(key, level):
        return names.of_label(key, level)
    number = f"{level:.6g}" if isinstance(level, float) else str(level)
    return number.replace("-", "−")


def _is_more_even_in_logs(levels: np.ndarray) -> bool:
    """Return whether a logarithmic axis would more than double the smallest gap between levels."""

    def smallest_gap(positions: np.ndarray) -> float:
        return np.diff(positions).min() / np.ptp(positions)

    return bool(smallest_gap(np.log(levels)) > 2 * smallest_gap(levels))
