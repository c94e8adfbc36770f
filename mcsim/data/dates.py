"""Dates as people write them, and the regular periods that they stand for."""

import re
from collections import Counter
from collections.abc import Callable
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from dateutil import parser

from .numbers import Unclear

DATE_NAMES = {"date", "dates", "time", "period", "month", "quarter", "year", "day", "week", "datum"}
DATE_NAMES |= {"yyyy", "yyyyq", "yyyymm", "yyyymmdd", "observation_date", "datetime", "timestamp"}

_EXCEL_EPOCH = datetime(1899, 12, 30)
_SLASHED = re.compile(r"(\d{1,2})[./ -](\d{1,2})[./ -](\d{4}|\d{2})(?:[ T].*)?")
_SHORT_YEAR = re.compile(r"(.*[a-z].*[ '/-]|\d{1,2}[./-]\d{1,2}[./-])(\d{2})", re.IGNORECASE)
_PERIODS = {
    r"(?P<y>\d{4})": 12,
    r"(?P<y>\d{4})[ :./-]?q?(?P<n>[1-4])": 3,
    r"q(?P<n>[1-4])[ :./-]?(?P<y>\d{4})": 3,
    r"(?P<y>\d{4})[ :./-]?m?(?P<n>\d{2})": 1,
    r"(?P<y>\d{4})[ :/m-]m?(?P<n>\d{1,2})": 1,
    r"(?P<n>\d{1,2})[./-](?P<y>\d{4})": 1,
}


class Periods(NamedTuple):
    """Consecutive periods differ by `step` in `ordinals`."""

    ordinals: np.ndarray
    step: int
    labels: list[str]


def parse_dates(
    cells: dict[int, Any], day_first: bool | None, say: Callable[[str], None]
) -> list[datetime]:
    """`cells` are by row. Raises `Unclear`."""
    if all(isinstance(cell, date) for cell in cells.values()):
        return [datetime(*cell.timetuple()[:6]) for cell in cells.values()]
    texts = {row: _text(cell) for row, cell in cells.items()}
    for pattern, months in _PERIODS.items():
        matches = [re.fullmatch(pattern, text) for text in texts.values()]
        parts = [(int(m["y"]), int(m.groupdict().get("n", 1))) for m in matches if m]
        if all(matches) and all(1 <= n <= 12 // months and 999 < y < 3000 for y, n in parts):
            return [datetime(y, 1 + (n - 1) * months, 1) for y, n in parts]
    if all(re.fullmatch(r"\d{5}", text) for text in texts.values()):
        return [_EXCEL_EPOCH + timedelta(int(text)) for text in texts.values()]
    texts = _with_centuries(texts, say)
    day_first = _day_first(texts) if day_first is None else day_first
    return [_one_date(row, text, day_first) for row, text in texts.items()]


def _text(cell: Any) -> str:
    """195201.0 and 195,201 are what numeric columns do to 195201."""
    text = re.sub(r"^(\d{4,8})[.,]0$|^(\d{6,8})[.,]0+$", r"\1\2", str(cell).lower())
    return re.sub(r"\D", "", text) if re.fullmatch(r"\d{1,3}([,.\s']\d{3})+", text) else text


def _with_centuries(texts: dict[int, str], say: Callable[[str], None]) -> dict[int, str]:
    """Two-digit years follow one another as the rows do, and end no later than next year."""
    matches = [_SHORT_YEAR.fullmatch(text) for text in texts.values()]
    short = [match for match in matches if match and not re.search(r"\d{4}", match[1])]
    if len(short) < len(texts):
        return texts
    years = np.unwrap([int(match[2]) for match in short], period=100)
    years += (date.today().year + 1 - years.max()) // 100 * 100
    say(f"Two-digit years are read as {years.min()} to {years.max()}.")
    return {row: f"{m[1]}{year}" for row, m, year in zip(texts, short, years, strict=True)}


def _day_first(texts: dict[int, str]) -> bool:
    found = {row: match for row, text in texts.items() if (match := _SLASHED.fullmatch(text))}
    for match in found.values():
        if max(int(match[1]), int(match[2])) > 12:
            return int(match[1]) > 12
    for row, match in found.items():
        if int(match[1]) != int(match[2]):
            problem = "may have the day or the month first. Give --day-first or --month-first"
            raise Unclear(row, f"the date {match[0]!r} {problem}")
    return False


def _one_date(row: int, text: str, day_first: bool) -> datetime:
    try:
        if match := _SLASHED.fullmatch(text):
            day, month = (match[1], match[2]) if day_first else (match[2], match[1])
            text = f"{match[3]}-{month:0>2}-{day:0>2}{text[match.end(3) :]}"
        for pattern, months in _PERIODS.items():
            if (match := re.fullmatch(pattern, text)) and (months == 1 or "q" in text):
                return datetime(int(match["y"]), 1 + (int(match["n"]) - 1) * months, 1)
        if re.search(r"\d{4}", text) and not re.fullmatch(r"[-+]?(\d{1,7}|\d*[.,]\d+)", text):
            return parser.parse(text, default=datetime(2000, 1, 1), ignoretz=True)
    except (ValueError, OverflowError):
        pass
    raise Unclear(
        row,
        f"{text!r} is no date. Correct it, leave the row out with --skip-row {row}, or name the "
        "dates' column with --date",
    )


def as_periods(dates: list[datetime]) -> Periods:
    """Years, quarters and months count by the calendar. Without weekend dates, days skip them."""
    moments = np.array(dates, "datetime64[s]")
    distances = np.diff(np.unique(moments)) / np.timedelta64(1, "D")
    typical = np.median(distances) if len(distances) else 1
    unit = "M" if typical >= 28 else "D" if typical >= 1 else "s"
    stamps = moments.astype(f"datetime64[{unit}]")
    ordinals = stamps.astype(np.int64)
    if unit == "D" and typical < 5 and np.is_busday(stamps).all():
        ordinals = np.busday_count(stamps.min(), stamps)
    step = int(Counter(np.diff(np.unique(ordinals)).tolist() or [1]).most_common(1)[0][0])
    labels = list(map(str, stamps))
    if unit == "M" and step in (3, 12):
        labels = [f"{each.year}" + f"Q{(each.month + 2) // 3}" * (step == 3) for each in dates]
    return Periods(ordinals, step, labels)
