import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mcsim import InputError
from mcsim.data.reader import Reading
from mcsim.data.series import Choice, read_series

MONTHS = pd.date_range("1952-01-01", periods=30, freq="MS")
VALUES = np.round(np.random.default_rng(0).normal(size=(30, 2)) * [1, 3000], 2)


def lines(dates=None, number="{:.2f}".format, mark=",", header=("date", "y", "größe")):
    dates = MONTHS.strftime("%Y-%m") if dates is None else dates
    rows = [(str(date), *map(number, row)) for date, row in zip(dates, VALUES, strict=True)]
    return [mark.join(row) for row in [header, *rows]]


def read(content, encoding="utf-8", said=None, **flags):
    if isinstance(content, list):
        Path("data.csv").write_text("\n".join(content), encoding, newline="\r\n")
    path = Path("data.csv" if isinstance(content, list) else content)
    say = ([] if said is None else said).append
    return read_series(path, Reading(**flags), Choice("Y", [], []), say).frame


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
    "unnamed dates": lines(header=("", "y", "größe")),
    "serials": lines((MONTHS - pd.Timestamp("1899-12-30")).days),
    "month ends": lines((MONTHS + pd.offsets.MonthEnd()).strftime("%d/%m/%Y")),
    **{
        form: lines(MONTHS.strftime(form))
        for form in ("%Y%m", "%b %Y", "%b-%y", "%YM%m", "%Y-%m-%d 00:00:00", "%Y%m%d", "%m/%Y")
    },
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


@pytest.mark.parametrize("form", ["{y}Q{q}", "{y}{q}", "Q{q} {y}", "{y}-Q{q}"])
def test_quarters(form):
    found = read(lines([form.format(y=1952 + i // 4, q=1 + i % 4) for i in range(30)]))
    assert list(found.index[[0, -1]]) == ["1952Q1", "1959Q2"]


def test_business_days_have_no_gaps():
    assert len(read(lines(pd.bdate_range("2020-01-01", periods=30).date))) == 30


def changed(row, text):
    return [text if number == row else line for number, line in enumerate(lines(), 1)]


@pytest.mark.parametrize(
    ("content", "message", "flags", "rows"),
    [
        (lines(MONTHS.strftime("%d/%m/%Y")), "row 3: .*--day-first", {"day_first": True}, 30),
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
        ([*lines(), "Total,1,2"], "row 32: .*no date.*--skip-row 32", {"skip_rows": [32]}, 30),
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
    said = []
    read(["A title", *(f"{line},text" for line in changed(2, "1952-01,NA,1"))], said=said)
    assert re.search("notes: row 1.*'text' holds no numbers.*lack of y: 1952-01", " ".join(said))


def test_the_size_limit():
    with open("large.csv", "wb") as file:
        file.truncate(10**9)
    with pytest.raises(InputError, match="limit of 100 MB"):
        read("large.csv")
