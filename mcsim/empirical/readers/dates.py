"""Recognise and parse dates as people write them, such as 195201, 1952Q1, Jan 52 or 1/2/1952.

A column is parsed as a whole, because one *field* (one value in the file) is often ambiguous:
1990:04 may be April or the fourth quarter. Each possible way to parse the column is an
*interpretation*. If there are several, a *regular* one is preferred, which means that few periods
are absent between its first date and its last.

A year, quarter or month is represented by its first day. The patterns below are matched against
lower-case strings.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import NamedTuple, TypeAlias

import numpy as np
from dateutil import parser

from mcsim.common.types import LogFunction
from mcsim.empirical.readers.fields import FieldValue, FileColumn, UnreadableRow, as_string
from mcsim.empirical.readers.periods import TRADING_DAYS, as_periods

# The usual names of a column of dates, in lower case and without spaces. "datum" is German.
DATE_NAMES = {"date", "dates", "time", "period", "month", "quarter", "year", "day", "week", "datum"}
DATE_NAMES |= {"yyyy", "yyyyq", "yyyymm", "yyyymmdd", "observation_date", "datetime", "timestamp"}
DATE_NAMES |= {"time_period"}

# Dates are regular if they have at least this share of the periods from their first to their last.
REGULAR_COVERAGE = 0.8

# The day from which Excel counts.
_EXCEL_EPOCH = datetime(1899, 12, 30)

_MONTH_NAMES = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"

# A day and a month in either order, then the year, and perhaps a time: "1/2/1952", "01.02.52 9:30".
_YEAR_LAST = re.compile(r"(\d{1,2})[./ -](\d{1,2})[./ -](\d{4}|\d{2})(?:[ T].*)?")

# A date that ends in a year of two digits: "jan-52", "q1 52" or "1/2/52". Group 2 is the year.
_TWO_DIGIT_YEAR = re.compile(r"(.*[a-z].*[ '/-]|\d{1,2}[./-]\d{1,2}[./-])(\d{2})", re.IGNORECASE)

# The spellings that are almost certainly dates.
_UNMISTAKABLE_PATTERNS = [
    r"\d{4}.?[qmhsw]\d+",  # 1952q1, 1952m01, 1952-h2, 1952-w05
    r"q\d.?\d\d+",  # q1 1952, q1-52
    r"\d{4}[:/-]\d+",  # 1952-01, 1952:1
    r"\d+/\d{4}",  # 1/1952
    r"\d+(?P<mark>[./-])\d+(?P=mark)\d+([ t].*)?",  # 1952-01-31, 31.1.52 09:30
    rf"\d{{4}} ({_MONTH_NAMES})",  # 1952 jan
    rf"(\d+.)?({_MONTH_NAMES})[a-z]*[\d .,'/-]+\d",  # jan-52, 31 january 1952
]
_UNMISTAKABLE_DATE = re.compile("|".join(_UNMISTAKABLE_PATTERNS))

# The spellings of a year or a part of one, each with the period's length in months. The group `y`
# is the year, and `n` is the number of the period within the year. Earlier patterns win.
_PERIOD_PATTERNS = {
    r"(?P<y>\d{4})": 12,  # 1952
    r"(?P<y>\d{4})[ :./-]?q?(?P<n>[1-4])": 3,  # 1952q1, 1952:1, 19521
    r"q(?P<n>[1-4])[ :./-]?(?P<y>\d{4})": 3,  # q1 1952
    r"(?P<y>\d{4})[ :./-]?m?(?P<n>\d{2})": 1,  # 195201, 1952-01, 1952m01
    r"(?P<y>\d{4})[ :/m-]m?(?P<n>\d{1,2})": 1,  # 1952m1, 1952-7
    r"(?P<n>\d{1,2})[./-](?P<y>\d{4})": 1,  # 1/1952
    r"(?P<y>\d{4})[ :./-]?[hs](?P<n>[12])": 6,  # 1952h1, 1952-s2
}

# More spellings of the same kind, which count only if they give regular dates.
_RARE_PERIOD_PATTERNS = {
    r"(?P<y>\d{4})[ :./-]?q?0(?P<n>[1-4])": 3,  # 1952:04 for the fourth quarter
    r"(?P<y>\d{4})\.(?P<n>\d{1,2})": 1,  # 1952.7 for July
}

# A column's fields as `_date_string` returns them, by row number.
DateStrings: TypeAlias = dict[int, str]


class DateInterpretation(NamedTuple):
    """One possible way to parse a column of dates."""

    dates: list[datetime]
    notice: str = ""  # logged if this interpretation is chosen, unless it is empty
    # An error that asks the user for the order of day and month. `parse_dates` raises the error of
    # the interpretation that it picks, unless no other interpretation is regular and this one is.
    ambiguity: UnreadableRow | None = None

    def is_regular(self, distinct_fields: int) -> bool:
        """Return whether the dates have few gaps, and different fields give different periods.

        `distinct_fields` is the number of different fields in the column.
        """
        periods = as_periods(self.dates)
        has_few_gaps = periods.coverage >= REGULAR_COVERAGE
        return has_few_gaps and len(set(periods.ordinals)) == distinct_fields


def is_clearly_a_date(field: FieldValue) -> bool:
    """Return whether a field is almost certainly a date. "1952-01" is, but 195201 is not."""
    if isinstance(field, str):
        return bool(_UNMISTAKABLE_DATE.fullmatch(_respell(field.lower())))
    return isinstance(field, date)


def could_be_a_date(field: FieldValue) -> bool:
    """Return whether a field can be parsed as a date. A number such as 195201 can."""
    try:
        return bool(interpret_dates({0: field}, day_first=None))  # any row number will do
    except UnreadableRow:
        return False


def period_kind(field: FieldValue) -> str:
    """Return "year" for a field like 1952, "quarter" for 1952Q1 or Q1 1952, and else "other"."""
    string = as_string(field).lower()
    if re.fullmatch(r"\d{4}", string):
        return "year"
    return "quarter" if re.fullmatch(r"\d{4}.?q\d|q\d.?\d{4}", string) else "other"


def looks_like_dates(column: FileColumn) -> bool:
    """Return whether a column holds dates, to judge by its first 24 fields.

    Plain numbers count only if most are consecutive periods of the calendar. So 195201, 195202, …
    are dates, but prices of 1952, 2210, 1875, … are not years.
    """
    top = dict(list(column.items())[:24])
    if sum(map(is_clearly_a_date, top.values())) > len(top) / 2:
        return True
    try:
        # Any fixed order of day and month avoids the error about ambiguous dates.
        periods = as_periods(parse_dates(top, day_first=True, log=lambda _: None))
    except UnreadableRow:
        return False
    has_numbers = any(re.fullmatch(r"\d+([.,]\d*)?", as_string(field)) for field in top.values())
    if not has_numbers:
        return bool(top)
    # The usual distances between periods: 1, 3 or 12 months, or 1 or 7 days.
    has_calendar_step = periods.step in (1, 3, 7, 12) or periods.frequency == TRADING_DAYS
    return has_calendar_step and np.mean(np.abs(np.diff(periods.ordinals)) == periods.step) > 0.8


def parse_dates(column: FileColumn, day_first: bool | None, log: LogFunction) -> list[datetime]:
    """Return a column's dates, or raise an error if they are invalid or remain ambiguous.

    A regular interpretation is preferred, and after that the most usual one. `day_first` is None
    if the user has not said whether the day or the month comes first.
    """
    candidates = interpret_dates(column, day_first)
    chosen = candidates[0]
    if len(candidates) > 1:
        distinct_fields = len(set(map(_date_string, column.values())))
        regular = [candidate for candidate in candidates if candidate.is_regular(distinct_fields)]
        if len(regular) == 1:
            chosen = regular[0]._replace(ambiguity=None)
        elif regular:
            chosen = regular[0]
    if chosen.ambiguity:
        raise chosen.ambiguity
    if chosen.notice:
        log(chosen.notice)
    return chosen.dates


def interpret_dates(column: FileColumn, day_first: bool | None) -> list[DateInterpretation]:
    """Return a column's interpretations, the most usual first. Raise an error if it has none."""
    typed_dates = [field for field in column.values() if isinstance(field, date)]
    if len(typed_dates) == len(column):
        return [DateInterpretation([datetime(*field.timetuple()[:6]) for field in typed_dates])]
    strings = {row: _date_string(field) for row, field in column.items()}
    distinct_fields = len(set(strings.values()))
    rare = [
        candidate
        for candidate in _rare_interpretations(strings, day_first)
        if candidate.is_regular(distinct_fields)
    ]
    try:
        return _usual_interpretations(strings, day_first) + rare
    except UnreadableRow:
        if not rare:
            raise
        return rare


def _date_string(field: FieldValue) -> str:
    """Return a field in lower case, and in a spelling that the patterns know.

    A program that treats the date 195201 as a number writes it as "195201.0" or "195,201". Both
    changes are undone.
    """
    # Drop ".0" after four to eight digits, or several zero decimals after six to eight digits.
    string = re.sub(r"^(\d{4,8})[.,]0$|^(\d{6,8})[.,]0+$", r"\1\2", str(field).lower())
    string = _respell(string)
    has_thousands_marks = re.fullmatch(r"\d{1,3}([,.\s']\d{3})+", string)
    return re.sub(r"\D", "", string) if has_thousands_marks else string


def _respell(string: str) -> str:
    """Rewrite an uncommon spelling of a quarter or a month as a common one."""
    if match := re.fullmatch(r"(\d{4})[ :./-]?(i{1,3}|iv)", string):  # 2019:iv → 2019q4
        quarter = ["i", "ii", "iii", "iv"].index(match[2]) + 1
        return f"{match[1]}q{quarter}"
    string = re.sub(r"^(\d{4})[ -]?t([1-4])$", r"\1q\2", string)  # 2019-t4 (trimestre) → 2019q4
    string = re.sub(r"^(\d{4})年(\d\d?)月$", r"\1-\2", string)  # 2019年12月 → 2019-12
    string = re.sub(r"^([1-4])q[ '-]?(\d{4}|\d\d)$", r"q\1 \2", string)  # 4q2019 → q4 2019
    string = re.sub(r"^(\d\d)[ :-]?q([1-4])$", r"q\2 \1", string)  # 19:q4 → q4 19
    return re.sub(rf"^(\d{{4}})({_MONTH_NAMES})$", r"\1 \2", string)  # 2019dec → 2019 dec


def _usual_interpretations(
    strings: DateStrings, day_first: bool | None
) -> list[DateInterpretation]:
    """Parse the strings by `_PERIOD_PATTERNS`, or else as Excel's day numbers, or as full dates."""
    for pattern, months in _PERIOD_PATTERNS.items():
        if dates := _parse_periods(strings, pattern, months):
            return [DateInterpretation(dates)]
    if all(re.fullmatch(r"\d{5}", string) for string in strings.values()):
        dates = [_EXCEL_EPOCH + timedelta(int(string)) for string in strings.values()]
        notice = "The dates are read as Excel's, which count the days since 1900."
        return [DateInterpretation(dates, notice)]
    return _interpret_full_dates(strings, day_first)


def _rare_interpretations(
    strings: DateStrings, day_first: bool | None
) -> Iterator[DateInterpretation]:
    """Yield the interpretations that count only if they are regular, which the caller checks."""
    for pattern, months in _RARE_PERIOD_PATTERNS.items():
        if dates := _parse_periods(strings, pattern, months):
            notice = "The dates are read as quarters, since as months they would have gaps."
            yield DateInterpretation(dates, notice if months == 3 else "")

    # Years with decimals, such as 1952.25.
    if all(re.fullmatch(r"[12]\d{3}([.,]\d+)?", string) for string in strings.values()):
        years = [float(string.replace(",", ".")) for string in strings.values()]
        if dates := _parse_decimal_years(years):
            yield DateInterpretation(dates)

    # Pairs of digits with the year first, such as 52/01/31. Reversed, they have the day first.
    matches = [re.fullmatch(r"(\d\d)[./-](\d\d)[./-](\d\d)", string) for string in strings.values()]
    if day_first is None and all(matches):
        reversed_dates = ["/".join(match.groups()[::-1]) for match in matches if match]
        reversed_by_row = dict(zip(strings, reversed_dates, strict=True))
        with suppress(UnreadableRow):
            (interpretation,) = _interpret_full_dates(reversed_by_row, day_first=True)
            notice = f"The dates are read with the year first. {interpretation.notice}"
            yield interpretation._replace(notice=notice)


def _parse_periods(strings: DateStrings, pattern: str, months: int) -> list[datetime] | None:
    """Return the first day of each period, or None if some string does not fit the pattern."""
    dates = []
    for string in strings.values():
        match = re.fullmatch(pattern, string)
        if not match:
            return None
        year = int(match["y"])
        number_in_year = int(match.groupdict().get("n", 1))
        if not (1 <= number_in_year <= 12 // months and 999 < year < 3000):
            return None
        dates.append(datetime(year, 1 + (number_in_year - 1) * months, 1))
    return dates


def _parse_decimal_years(values: list[float]) -> list[datetime] | None:
    """Return the months that years with decimals denote, or None if all the years are whole.

    The decimals may be the month's number: October is 2001.10, which a spreadsheet shortens to
    2001.1. Otherwise they are a fraction of the year, and October is 2001.75.
    """
    years, fractions = np.divmod(values, 1)
    hundredths = np.round(100 * fractions)
    if np.allclose(hundredths, 100 * fractions, atol=0.05) and set(hundredths) <= set(range(1, 13)):
        months = hundredths
    elif fractions.any():
        # Months count from 1. The extra 0.1 allows for fractions that were rounded to two decimals.
        months = np.minimum(12 * fractions + 1.1, 12)
    else:
        return None
    return [datetime(int(year), int(month), 1) for year, month in zip(years, months, strict=True)]


def _interpret_full_dates(strings: DateStrings, day_first: bool | None) -> list[DateInterpretation]:
    """Parse the strings one by one. Return two interpretations if day and month could be swapped.

    One date such as 31/01/1952 determines the order of day and month for the whole column.
    """
    strings, notice = _add_centuries(strings)

    def parse_all(is_day_first: bool) -> list[datetime]:
        return [_parse_one_date(row, string, is_day_first) for row, string in strings.items()]

    order_dependent = {}  # the dates that change if the day and the month are swapped
    for row, string in strings.items():
        match = _YEAR_LAST.fullmatch(string)
        if match and int(match[1]) != int(match[2]):
            order_dependent[row] = match
    if day_first is not None or not order_dependent:
        return [DateInterpretation(parse_all(bool(day_first)), notice)]
    for match in order_dependent.values():
        if max(int(match[1]), int(match[2])) > 12:
            return [DateInterpretation(parse_all(is_day_first=int(match[1]) > 12), notice)]
    row, match = next(iter(order_dependent.items()))
    problem = "may have the day or the month first. Give --day-first or --month-first"
    ambiguity = UnreadableRow(row, f"the date {match[0]!r} {problem}")
    return [
        DateInterpretation(parse_all(is_day_first=False), notice, ambiguity),
        DateInterpretation(parse_all(is_day_first=True), notice, ambiguity),
    ]


def _add_centuries(strings: DateStrings) -> tuple[DateStrings, str]:
    """If all the years have two digits, write them in full. Also return a notice for the user.

    Neighbouring rows get neighbouring years, so 99, 00 become 1999, 2000. The century is the latest
    one in which the dates end by next year, so the result depends on today's date.
    """
    matches = []
    for string in strings.values():
        match = _TWO_DIGIT_YEAR.fullmatch(string)
        if not match or re.search(r"\d{4}", match[1]):  # in "1952 jan 31", the year is not 31
            return strings, ""
        matches.append(match)
    # `unwrap` turns 98, 99, 0, 1 into 98, 99, 100, 101. Whole centuries are then added.
    years = np.unwrap([int(match[2]) for match in matches], period=100)
    years += (date.today().year + 1 - years.max()) // 100 * 100
    with_centuries = {
        row: f"{match[1]}{year}" for row, match, year in zip(strings, matches, years, strict=True)
    }
    return with_centuries, f"Two-digit years are read as {years.min()} to {years.max()}."


def _parse_one_date(row: int, string: str, day_first: bool) -> datetime:
    """Parse one date in any spelling that has a year of four digits."""
    with suppress(ValueError, OverflowError):
        if match := _YEAR_LAST.fullmatch(string):
            day = match[1] if day_first else match[2]
            month = match[2] if day_first else match[1]
            time_of_day = string[match.end(3) :]
            string = f"{match[3]}-{month:0>2}-{day:0>2}{time_of_day}"
        # ISO days and weeks, such as 1952-01-31 and 1952-w05, bypass dateutil, which cannot
        # parse weeks and would swap an impossible month with the day.
        if re.fullmatch(r"\d{4}-(\d\d-|w)\d\d", string):
            return datetime.fromisoformat(string.upper())
        # A month, or a quarter written with "q", in a column that mixes several spellings.
        for pattern, months in _PERIOD_PATTERNS.items():
            if (match := re.fullmatch(pattern, string)) and (months == 1 or "q" in string):
                return datetime(int(match["y"]), 1 + (int(match["n"]) - 1) * months, 1)
        # A number of up to seven digits, or one with decimals. Eight digits may be 19520131.
        is_plain_number = re.fullmatch(r"[-+]?(\d{1,7}|\d*[.,]\d+)", string)
        if re.search(r"\d{4}", string) and not is_plain_number:
            # Without `default`, dateutil would take an absent day or month from today's date.
            return parser.parse(string, default=datetime(2000, 1, 1), ignoretz=True)
    raise UnreadableRow(
        row,
        f"{string!r} is not a date. Correct it, leave the row out with --skip-row {row}, or name "
        "the dates' column with --date. If the oldest row comes first, --date none also works",
    )
