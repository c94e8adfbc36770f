"""Dates as people write them. Of several readings, the one that makes them regular is right."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np
from dateutil import parser

from mcsim.common.types import LogFunction
from mcsim.empirical.readers.cells import Column, Unclear, as_text
from mcsim.empirical.readers.periods import TRADING_DAYS, as_periods

DATE_NAMES = {"date", "dates", "time", "period", "month", "quarter", "year", "day", "week", "datum"}
DATE_NAMES |= {"yyyy", "yyyyq", "yyyymm", "yyyymmdd", "observation_date", "datetime", "timestamp"}
DATE_NAMES |= {"time_period"}

REGULAR_COVERAGE = 0.8

_EXCEL_EPOCH = datetime(1899, 12, 30)
_SLASHED = re.compile(r"(\d{1,2})[./ -](\d{1,2})[./ -](\d{4}|\d{2})(?:[ T].*)?")
_SHORT_YEAR = re.compile(r"(.*[a-z].*[ '/-]|\d{1,2}[./-]\d{1,2}[./-])(\d{2})", re.IGNORECASE)
_MONTH_NAMES = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_DATE_SHAPES = [
    r"\d{4}.?[qmhsw]\d+",
    r"q\d.?\d\d+",
    r"\d{4}[:/-]\d+",
    r"\d+/\d{4}",
    r"\d+(?P<mark>[./-])\d+(?P=mark)\d+([ t].*)?",
    rf"\d{{4}} ({_MONTH_NAMES})",
    rf"(\d+.)?({_MONTH_NAMES})[a-z]*[\d .,'/-]+\d",
]
_DATE_SHAPE = re.compile("|".join(_DATE_SHAPES))
_PERIODS = {  # with their lengths in months
    r"(?P<y>\d{4})": 12,
    r"(?P<y>\d{4})[ :./-]?q?(?P<n>[1-4])": 3,
    r"q(?P<n>[1-4])[ :./-]?(?P<y>\d{4})": 3,
    r"(?P<y>\d{4})[ :./-]?m?(?P<n>\d{2})": 1,
    r"(?P<y>\d{4})[ :/m-]m?(?P<n>\d{1,2})": 1,
    r"(?P<n>\d{1,2})[./-](?P<y>\d{4})": 1,
    r"(?P<y>\d{4})[ :./-]?[hs](?P<n>[12])": 6,
}
_RARE_PERIODS = {  # which count only where they are regular
    r"(?P<y>\d{4})[ :./-]?q?0(?P<n>[1-4])": 3,
    r"(?P<y>\d{4})\.(?P<n>\d{1,2})": 1,
}

Texts = dict[int, str]


class Dates(NamedTuple):
    """One way to read a column."""

    dates: list[datetime]
    remark: str = ""  # for the user, if it is taken
    doubt: Unclear | None = None  # what to ask, unless it is the only regular one

    def is_regular(self, distinct: int) -> bool:
        """`distinct` is the number of different cells, which a right reading keeps apart."""
        periods = as_periods(self.dates)
        return periods.coverage >= REGULAR_COVERAGE and len(set(periods.ordinals)) == distinct


def has_date_shape(cell: object) -> bool:
    """Whether it can hardly be anything else. A bare number could."""
    return isinstance(cell, date) or bool(
        isinstance(cell, str) and _DATE_SHAPE.fullmatch(_as_usual(cell.lower()))
    )


def is_a_date(cell: object) -> bool:
    try:
        return bool(date_readings({0: cell}, None))
    except Unclear:
        return False


def length_of(cell: object) -> str:
    """Of the period that it names, as far as its spelling tells."""
    text = as_text(cell).lower()
    if re.fullmatch(r"\d{4}", text):
        return "year"
    return "quarter" if re.fullmatch(r"\d{4}.?q\d|q\d.?\d{4}", text) else "other"


def looks_like_dates(cells: Column) -> bool:
    """Judged by the top. Plain numbers count only as periods of the calendar that follow on."""
    top = dict(list(cells.items())[:24])
    if sum(map(has_date_shape, top.values())) > len(top) / 2:
        return True
    try:
        periods = as_periods(parse_dates(top, True, lambda _: None))
    except Unclear:
        return False
    if not any(re.fullmatch(r"\d+([.,]\d*)?", as_text(cell)) for cell in top.values()):
        return bool(top)
    is_calendar = periods.step in (1, 3, 7, 12) or periods.frequency == TRADING_DAYS
    return is_calendar and np.mean(np.abs(np.diff(periods.ordinals)) == periods.step) > 0.8


def parse_dates(cells: Column, day_first: bool | None, log: LogFunction) -> list[datetime]:
    readings = date_readings(cells, day_first)
    if len(readings) > 1:
        distinct = len(set(map(_text, cells.values())))
        regular = [each for each in readings if each.is_regular(distinct)]
        readings = [regular[0]._replace(doubt=None)] if len(regular) == 1 else regular or readings
    if readings[0].doubt:
        raise readings[0].doubt
    if readings[0].remark:
        log(readings[0].remark)
    return readings[0].dates


def date_readings(cells: Column, day_first: bool | None) -> list[Dates]:
    """At least one, with the most usual first."""
    if all(isinstance(cell, date) for cell in cells.values()):
        return [Dates([datetime(*cell.timetuple()[:6]) for cell in cells.values()])]
    texts = {row: _text(cell) for row, cell in cells.items()}
    distinct = len(set(texts.values()))
    rare = [each for each in _rare_readings(texts, day_first) if each.is_regular(distinct)]
    try:
        return _usual_readings(texts, day_first) + rare
    except Unclear:
        if not rare:
            raise
        return rare


def _text(cell: object) -> str:
    """195201.0 and 195,201 are what numeric columns do to 195201."""
    text = re.sub(r"^(\d{4,8})[.,]0$|^(\d{6,8})[.,]0+$", r"\1\2", str(cell).lower())
    text = _as_usual(text)
    return re.sub(r"\D", "", text) if re.fullmatch(r"\d{1,3}([,.\s']\d{3})+", text) else text


def _as_usual(text: str) -> str:
    """2019dec, 4q2019 and 2019:iv, as spellings that are read further on."""
    if match := re.fullmatch(r"(\d{4})[ :./-]?(i{1,3}|iv)", text):
        return f"{match[1]}q{['i', 'ii', 'iii', 'iv'].index(match[2]) + 1}"
    text = re.sub(r"^(\d{4})[ -]?t([1-4])$", r"\1q\2", text)  # a trimestre
    text = re.sub(r"^(\d{4})年(\d\d?)月$", r"\1-\2", text)
    text = re.sub(r"^([1-4])q[ '-]?(\d{4}|\d\d)$", r"q\1 \2", text)
    text = re.sub(r"^(\d\d)[ :-]?q([1-4])$", r"q\2 \1", text)
    return re.sub(rf"^(\d{{4}})({_MONTH_NAMES})$", r"\1 \2", text)


def _usual_readings(texts: Texts, day_first: bool | None) -> list[Dates]:
    for pattern, months in _PERIODS.items():
        if dates := _as_periods_of(texts, pattern, months):
            return [Dates(dates)]
    if all(re.fullmatch(r"\d{5}", text) for text in texts.values()):
        dates = [_EXCEL_EPOCH + timedelta(int(text)) for text in texts.values()]
        return [Dates(dates, "The dates are read as Excel's, which count the days since 1900.")]
    return _as_days(texts, day_first)


def _rare_readings(texts: Texts, day_first: bool | None) -> Iterator[Dates]:
    for pattern, months in _RARE_PERIODS.items():
        if dates := _as_periods_of(texts, pattern, months):
            remark = "The dates are read as quarters, since as months they would have gaps."
            yield Dates(dates, remark if months == 3 else "")
    if all(re.fullmatch(r"[12]\d{3}([.,]\d+)?", text) for text in texts.values()):
        yield from _as_decimal_years([float(text.replace(",", ".")) for text in texts.values()])
    matches = [re.fullmatch(r"(\d\d)[./-](\d\d)[./-](\d\d)", text) for text in texts.values()]
    if day_first is None and all(matches):
        turned = ["/".join(match.groups()[::-1]) for match in matches if match]
        with suppress(Unclear):
            (found,) = _as_days(dict(zip(texts, turned, strict=True)), day_first=True)
            yield found._replace(remark=f"The dates are read with the year first. {found.remark}")


def _as_periods_of(texts: Texts, pattern: str, months: int) -> list[datetime] | None:
    dates = []
    for text in texts.values():
        match = re.fullmatch(pattern, text)
        year, part = (int(match["y"]), int(match.groupdict().get("n", 1))) if match else (0, 0)
        if not (1 <= part <= 12 // months and 999 < year < 3000):
            return None
        dates.append(datetime(year, 1 + (part - 1) * months, 1))
    return dates


def _as_decimal_years(values: list[float]) -> Iterator[Dates]:
    """October as 2001.1, which is what a spreadsheet makes of 2001.10, or as 2001.75."""
    years, fractions = np.divmod(values, 1)
    hundredths = np.round(100 * fractions)
    if np.allclose(hundredths, 100 * fractions, atol=0.05) and set(hundredths) <= set(range(1, 13)):
        yield Dates([datetime(int(y), int(m), 1) for y, m in zip(years, hundredths, strict=True)])
    elif fractions.any():
        months = np.minimum(12 * fractions + 1.1, 12)  # the tenth allows for two decimals
        yield Dates([datetime(int(y), int(m), 1) for y, m in zip(years, months, strict=True)])


def _as_days(texts: Texts, day_first: bool | None) -> list[Dates]:
    texts, remark = _with_centuries(texts)

    def read(is_day_first: bool) -> list[datetime]:
        return [_one_date(row, text, is_day_first) for row, text in texts.items()]

    found = {row: match for row, text in texts.items() if (match := _SLASHED.fullmatch(text))}
    uneven = {row: match for row, match in found.items() if int(match[1]) != int(match[2])}
    if day_first is not None or not uneven:
        return [Dates(read(bool(day_first)), remark)]
    for match in uneven.values():
        if max(int(match[1]), int(match[2])) > 12:
            return [Dates(read(int(match[1]) > 12), remark)]
    row, match = next(iter(uneven.items()))
    problem = "may have the day or the month first. Give --day-first or --month-first"
    doubt = Unclear(row, f"the date {match[0]!r} {problem}")
    return [Dates(read(order), remark, doubt) for order in (False, True)]


def _with_centuries(texts: Texts) -> tuple[Texts, str]:
    """Two-digit years follow one another as the rows do, and end no later than next year."""
    matches = [_SHORT_YEAR.fullmatch(text) for text in texts.values()]
    short = [match for match in matches if match and not re.search(r"\d{4}", match[1])]
    if len(short) < len(texts):
        return texts, ""
    years = np.unwrap([int(match[2]) for match in short], period=100)
    years += (date.today().year + 1 - years.max()) // 100 * 100
    whole = {row: f"{m[1]}{year}" for row, m, year in zip(texts, short, years, strict=True)}
    return whole, f"Two-digit years are read as {years.min()} to {years.max()}."


def _one_date(row: int, text: str, day_first: bool) -> datetime:
    with suppress(ValueError, OverflowError):
        if match := _SLASHED.fullmatch(text):
            day, month = (match[1], match[2]) if day_first else (match[2], match[1])
            text = f"{match[3]}-{month:0>2}-{day:0>2}{text[match.end(3) :]}"
        # dateutil knows no weeks, and would swap an impossible month with the day.
        if re.fullmatch(r"\d{4}-(\d\d-|w)\d\d", text):
            return datetime.fromisoformat(text.upper())
        for pattern, months in _PERIODS.items():
            if (match := re.fullmatch(pattern, text)) and (months == 1 or "q" in text):
                return datetime(int(match["y"]), 1 + (int(match["n"]) - 1) * months, 1)
        if re.search(r"\d{4}", text) and not re.fullmatch(r"[-+]?(\d{1,7}|\d*[.,]\d+)", text):
            return parser.parse(text, default=datetime(2000, 1, 1), ignoretz=True)
    raise Unclear(
        row,
        f"{text!r} is no date. Correct it, leave the row out with --skip-row {row}, or name the "
        "dates' column with --date. If the rows run from the oldest on, --date none does too",
    )
