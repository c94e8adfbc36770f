"""The regular periods that dates stand for."""

from collections import Counter
from datetime import datetime
from typing import NamedTuple

import numpy as np

# From one trading day to the next. New York's exchange was shut for that long in September 2001.
LONGEST_HOLIDAY = 7
TRADING_DAYS = "trading days"

_FREQUENCIES = {
    ("months", 12): "yearly",
    ("months", 6): "half-yearly",
    ("months", 3): "quarterly",
    ("months", 1): "monthly",
    ("days", 7): "weekly",
    ("days", 1): "daily",
    ("seconds", 3600): "hourly",
}


class Periods(NamedTuple):
    """Consecutive periods differ by `step` in `ordinals`."""

    ordinals: np.ndarray
    step: int
    labels: list[str]
    frequency: str

    @property
    def coverage(self) -> float:
        """The share of the periods from the first to the last that are there."""
        distinct = np.unique(self.ordinals)
        return len(distinct) / ((distinct[-1] - distinct[0]) / self.step + 1)


def as_periods(dates: list[datetime]) -> Periods:
    """Years, quarters and months count by the calendar."""
    moments = np.array(dates, "datetime64[s]")
    distances = np.diff(np.unique(moments)) / np.timedelta64(1, "D")
    typical = np.median(distances) if len(distances) else 1
    if typical >= 28:
        return _months(moments.astype("datetime64[M]"))
    if typical >= 1:
        return _days(moments.astype("datetime64[D]"), typical)
    return _counted(moments.astype(np.int64), list(map(str, moments)), "seconds")


def _counted(ordinals: np.ndarray, labels: list[str], unit: str) -> Periods:
    step = Counter(np.diff(np.unique(ordinals)).tolist() or [1]).most_common(1)[0][0]
    return Periods(ordinals, step, labels, _FREQUENCIES.get((unit, step), f"every {step} {unit}"))


def _months(stamps: np.ndarray) -> Periods:
    periods = _counted(stamps.astype(np.int64), list(map(str, stamps)), "months")
    if periods.step == 12:
        return periods._replace(labels=[label[:4] for label in periods.labels])
    if periods.step == 3:
        quarters = [f"{label[:4]}Q{(int(label[5:]) + 2) // 3}" for label in periods.labels]
        return periods._replace(labels=quarters)
    return periods


def _days(stamps: np.ndarray, typical: float) -> Periods:
    days, labels = stamps.astype(np.int64), list(map(str, stamps))
    distinct, places = np.unique(days, return_inverse=True)
    distances, weekdays = np.diff(distinct), np.bincount(distinct % 7, minlength=7)
    if typical < 5 and weekdays.min() < weekdays.max() / 10 and np.any(distances > 1):
        steps = np.where(distances <= LONGEST_HOLIDAY, 1, distances)
        return Periods(np.append(0, steps.cumsum())[places], 1, labels, TRADING_DAYS)
    if typical == 7 and distances.min() >= 3:  # a holiday moves a week's last day
        weeks = np.maximum(np.round(distances / 7), 1).astype(np.int64)
        days = 7 * np.append(0, weeks.cumsum())[places]
    return _counted(days, labels, "days")
