"""Infer the frequency of a list of dates, and number the periods that they denote.

For example, 31 January, 28 February and 30 April are monthly, and one period is absent.
"""

from collections import Counter
from datetime import datetime
from typing import NamedTuple

import numpy as np

# The most days from one trading day to the next that do not count as a gap. New York's exchange
# was shut for that long in September 2001.
LONGEST_HOLIDAY = 7

# The frequency of daily data without weekends and holidays.
TRADING_DAYS = "trading days"

# The names of the usual frequencies, by the unit of time and the number of units in a period.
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
    """The periods of a list of dates, in the order of those dates."""

    # Each period's position in time, as a count of months, days, trading days or seconds. Only the
    # differences between ordinals have a meaning.
    ordinals: np.ndarray
    step: int  # the difference between the ordinals of consecutive periods
    labels: list[str]  # each period's name, such as "2001Q1"
    frequency: str  # in words, such as "quarterly"

    @property
    def coverage(self) -> float:
        """The share of the periods from the first to the last that are present."""
        distinct = np.unique(self.ordinals)
        return len(distinct) / ((distinct[-1] - distinct[0]) / self.step + 1)


def as_periods(dates: list[datetime]) -> Periods:
    """Return the periods of these dates.

    Dates that are typically a month or more apart are counted in calendar months, so the day of
    the month does not matter. Closer ones are counted in days or in seconds.
    """
    times = np.array(dates, "datetime64[s]")
    days_apart = np.diff(np.unique(times)) / np.timedelta64(1, "D")
    typical_days_apart = np.median(days_apart) if len(days_apart) else 1
    if typical_days_apart >= 28:
        return _periods_in_months(times.astype("datetime64[M]"))
    if typical_days_apart >= 1:
        return _periods_in_days(times.astype("datetime64[D]"), typical_days_apart)
    return _with_commonest_step(times.astype(np.int64), list(map(str, times)), "seconds")


def _with_commonest_step(ordinals: np.ndarray, labels: list[str], unit: str) -> Periods:
    steps = np.diff(np.unique(ordinals)).tolist() or [1]
    step = Counter(steps).most_common(1)[0][0]
    frequency = _FREQUENCIES.get((unit, step), f"every {step} {unit}")
    return Periods(ordinals, step, labels, frequency)


def _periods_in_months(months: np.ndarray) -> Periods:
    """Return periods with labels such as "2001-04", or "2001Q2" for quarters, "2001" for years."""
    periods = _with_commonest_step(months.astype(np.int64), list(map(str, months)), "months")
    if periods.step == 12:
        return periods._replace(labels=[label[:4] for label in periods.labels])
    if periods.step == 3:
        quarters = [f"{label[:4]}Q{(int(label[5:]) + 2) // 3}" for label in periods.labels]
        return periods._replace(labels=quarters)
    return periods


def _periods_in_days(days: np.ndarray, typical_days_apart: float) -> Periods:
    """Return daily or weekly periods, numbered so that weekends and holidays leave no gaps."""
    ordinals = days.astype(np.int64)
    labels = list(map(str, days))
    distinct, index_in_distinct = np.unique(ordinals, return_inverse=True)
    days_apart = np.diff(distinct)
    count_by_weekday = np.bincount(distinct % 7, minlength=7)
    # A day of the week that hardly occurs counts as a weekend, whichever day it is.
    skips_weekends = count_by_weekday.min() < count_by_weekday.max() / 10
    if typical_days_apart < 5 and skips_weekends and np.any(days_apart > 1):
        # A weekend or a holiday counts as one step. A longer break keeps its length, and is a gap.
        steps = np.where(days_apart <= LONGEST_HOLIDAY, 1, days_apart)
        ordinals = np.append(0, steps.cumsum())[index_in_distinct]
        return Periods(ordinals, 1, labels, TRADING_DAYS)
    if typical_days_apart == 7 and days_apart.min() >= 3:
        # Round to whole weeks, because a holiday may move a week's date from Friday to Thursday.
        weeks_apart = np.maximum(np.round(days_apart / 7), 1).astype(np.int64)
        ordinals = 7 * np.append(0, weeks_apart.cumsum())[index_in_distinct]
    return _with_commonest_step(ordinals, labels, "days")
