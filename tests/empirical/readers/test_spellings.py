"""A data file gives the same series, however its numbers and dates are written."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mcsim import InputError
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.series import ColumnChoice, read_series

ROMAN = ["I", "II", "III", "IV"]
MONTHS = pd.date_range("1952-01-01", periods=30, freq="MS")
VALUES = np.round(np.random.default_rng(0).normal(size=(30, 2)) * [1, 3000], 2)


def lines(dates=None, number="{:.2f}".format, mark=",", header=("date", "y", "größe")):
    dates = MONTHS.strftime("%Y-%m") if dates is None else dates
    rows = [(str(date), *map(number, row)) for date, row in zip(dates, VALUES, strict=True)]
    return [mark.join(row) for row in [header, *rows]]


def read(content, encoding="utf-8", messages=None, **flags):
    if isinstance(content, list):
        Path("data.csv").write_text("\n".join(content), encoding, newline="\r\n")
    path = Path("data.csv" if isinstance(content, list) else content)
    log = ([] if messages is None else messages).append
    return read_series(path, ReadOptions(**flags), ColumnChoice("Y", [], []), log).frame


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


FORMS = {
    "semicolons": lines(number=german, mark=";"),
    "tabs": lines(number="{:,.2f}".format, mark="\t"),
    "quoted thousands": lines(number='"{:,.2f}"'.format),
    "spaced thousands": lines(number=lambda v: german(v).replace(".", "\u00a0"), mark=";"),
    "titles": ["Returns, monthly", "Source:,somewhere", "", *lines(), ",,", "Notes: none"],
    "empty rows and columns": [f",{line},," for each in lines() for line in (each, ",,")],
    "spaces and case": lines(mark=" , ", header=(" DATE", "y ", "Größe")),
    "newest first": [lines()[0], *lines()[:0:-1]],
    "row numbers": [f"{i or ''},{line}" for i, line in enumerate(lines())],
    "row numbers of a subset": [f"{i * i or ''},{line}" for i, line in enumerate(lines())],
    "unnamed dates": lines(header=("", "y", "größe")),
    "serials": lines((MONTHS - pd.Timestamp("1899-12-30")).days),
    "month ends": lines((MONTHS + pd.offsets.MonthEnd()).strftime("%d/%m/%Y")),
    **{
        form: lines(MONTHS.strftime(form))
        for form in ("%Y%m", "%b %Y", "%b-%y", "%YM%m", "%Y-%m-%d 00:00:00", "%Y%m%d", "%m/%Y")
    },
    **{
        form: lines(MONTHS.strftime(form))
        for form in ("%m/%d/%Y", "%d.%m.%Y", "%y/%m/%d", "%Y%b", "%Y.%m")
    },
    "October as .1": lines([float(each) for each in MONTHS.strftime("%Y.%m")]),
    "decimal years": lines(np.round(1952 + np.arange(30) / 12, 3)),
    "decimal mid-months": lines(np.round(1952 + (np.arange(30) + 0.5) / 12, 2)),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(form):
    found = read(FORMS[form])
    assert found.to_numpy().tolist() == VALUES.tolist()
    assert list(found.index) == list(MONTHS.strftime("%Y-%m"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings(encoding):
    assert read(lines(), encoding).equals(read(lines()))


def test_a_workbook_with_excels_dates_and_several_sheets():
    table = pd.DataFrame({"when": MONTHS, "y": VALUES[:, 0], "größe": VALUES[:, 1]})
    with pd.ExcelWriter("book.xlsx") as book:
        for name in ("first", "second"):
            table.to_excel(book, sheet_name=name, startrow=2, startcol=1, index=False)
    with pytest.raises(InputError, match="--sheet"):
        read("book.xlsx")
    assert read("book.xlsx", sheet="Second").equals(read(lines()))


@pytest.mark.parametrize(
    "form",
    [
        "{y}Q{q}",
        "{y}{q}",
        "Q{q} {y}",
        "{y}-Q{q}",
        "{y}:0{q}",
        "{y}0{q}",
        "{m}/1/{y}",
        "{q}Q{y}",
        "{y}-T{q}",
        "{q}Q{yy}",
        "{yy}:Q{q}",
        "{y}:{roman}",
    ],
)
def test_quarters(form):
    found = read(
        lines(
            [
                form.format(
                    yy=52 + i // 4,
                    roman=ROMAN[i % 4],
                    y=1952 + i // 4,
                    q=1 + i % 4,
                    m=3 + i % 4 * 3,
                )
                for i in range(30)
            ]
        )
    )
    assert list(found.index[[0, -1]]) == ["1952Q1", "1959Q2"]


WEEKDAYS = pd.bdate_range("2020-01-01", periods=60)
FRIDAYS = pd.date_range("2020-01-03", periods=30, freq="7D")


@pytest.mark.parametrize(
    ("dates", "frequency"),
    [
        (WEEKDAYS[:30], "trading days"),
        (WEEKDAYS.delete([4, 13, 14])[:30], "trading days, with 3 weekdays off"),
        (WEEKDAYS[:30] - pd.Timedelta(days=1), "trading days.*"),  # Sunday to Thursday
        (pd.date_range("2020-01-01", periods=30), "daily"),
        (FRIDAYS.where(FRIDAYS != FRIDAYS[14], FRIDAYS - pd.Timedelta(days=1)), "weekly"),
        (pd.date_range("1952-01-01", periods=30, freq="6MS"), "half-yearly"),
    ],
)
def test_one_line_says_what_was_read(dates, frequency):
    messages = []
    read(lines(dates.date), messages=messages)
    span = f"{dates[0]:%Y-%m}.* to {dates[-1]:%Y-%m}.*"
    assert re.fullmatch(
        rf"Read 30 rows of 2 series from data.csv: {span}, {frequency}\.", *messages
    )


def test_a_long_break_in_trading_is_a_gap_and_so_is_a_day_in_a_daily_series():
    for dates in (WEEKDAYS.delete(range(10, 20)), pd.date_range("2020", periods=31).delete(9)):
        with pytest.raises(InputError, match="gap in the dates"):
            read(lines(dates[:30].date))


def test_empty_rows_are_days_off():
    days = pd.date_range("2020-01-01", WEEKDAYS[30]).strftime("%Y-%m-%d")
    trading = WEEKDAYS[:31].delete(7).strftime("%Y-%m-%d")
    header, *rows = lines(trading)
    off = [f"{day},.,." for day in days if day not in trading]
    assert read([header, *sorted(rows + off)]).equals(read([header, *rows]))


def changed(row, text):
    return [text if number == row else line for number, line in enumerate(lines(), 1)]


@pytest.mark.parametrize(
    ("content", "message", "flags", "rows"),
    [
        (lines(MONTHS.strftime("%d/%m/%Y"))[:13], "row 3: .*--day-first", {"day_first": True}, 12),
        (
            changed(6, ""),
            "row 7: .*gap.*1952-06 follows 1952-04.*--allow-gaps",
            {"allow_gaps": True},
            29,
        ),
        (
            [*lines(), lines()[-1]],
            "row 32: .*repeated from row 31.*--repeated",
            {"repeated": "last"},
            30,
        ),
        (
            changed(6, "1952-05,#N/A,1"),
            "row 6: 'y' has a missing.*--missing",
            {"missing": "previous"},
            30,
        ),
        (changed(2, "1952-01,1,closed"), "row 2: .*'closed'.*--na", {"na": ["Closed"]}, 29),
        ([*lines(), "Total,1,2"], "row 32: .*not a date.*--skip-row 32", {"skip_rows": [32]}, 30),
        (lines(number=lambda v: "1,234", mark=";"), "row 2: .*--decimal", {"decimal": ","}, 30),
        (changed(31, "1954-06,1,2,500.5"), "row 31: it has 4 fields", {"skip_rows": [31]}, 29),
    ],
    ids=["day", "gap", "repeat", "missing", "text", "total", "decimal", "fields"],
)
def test_an_ambiguity_names_its_row_and_the_flag_that_settles_it(content, message, flags, rows):
    with pytest.raises(InputError, match=rf"data\.csv: {message}"):
        read(content)
    assert len(read(content, **flags)) == rows


def test_what_is_left_out_is_said():
    messages = []
    read(["A title", *(f"{line},text" for line in changed(2, "1952-01,NA,1"))], messages=messages)
    assert re.search("notes: row 1.*no numbers: 'text'.*lack of y: 1952-01", " ".join(messages))


def test_dates_that_cannot_be_read_are_shown():
    messages = []
    read(
        lines([f"wave {n}" for n in range(40, 10, -1)], header=("obs", "y", "x")), messages=messages
    )
    assert "'obs' runs from 'wave 40' to 'wave 11'" in messages[0]


def test_weeks_by_their_numbers():
    assert read(lines(FRIDAYS.strftime("%G-W%V"))).index[-1] == "2020-07-20"
