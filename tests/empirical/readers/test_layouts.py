"""Tables as their publishers lay them out, with made-up numbers."""

import gzip
import re
import shlex
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from mcsim import InputError
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.series import ColumnChoice, read_series

MONTHS = pd.date_range("2001-01-01", periods=30, freq="MS")
TABLE = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)).round(2), MONTHS, ["y", "x"])
LABELS = list(MONTHS.strftime("%Y-%m"))
ROWS = [f"{month:%Y%m},{y},{x}" for month, y, x in TABLE.itertuples()]
YEARS = [f"{year},{year % 7}.5,3.5" for year in (2001, 2002, 2003)]
OTHERS = [f"{month:%Y%m},77,{i}" for i, month in enumerate(MONTHS)]


def read(content, target="y", messages=None, **flags):
    if isinstance(content, list):
        Path("data.csv").write_text("\n".join(content))
    path = Path("data.csv" if isinstance(content, list) else content)
    log = ([] if messages is None else messages).append
    return read_series(path, ReadOptions(**flags), ColumnChoice(target, [], []), log).frame


def is_the_table(found):
    return list(found.index) == LABELS and np.allclose(found, TABLE, rtol=1e-7, atol=0)


def spaced(rows):
    return [" ".join(f"{cell:>8}" for cell in row.split(",")) for row in rows]


def noted(rows, note, at=7):
    return [row + note if i == at else row for i, row in enumerate(rows)]


LAYOUTS = {
    "codes": ["sasdate,y,x", "Transform:,5,2", *ROWS, ",,"],
    "two rows of codes": ["sasdate,y,x", "factors,0,1", "transform,5,2", *ROWS],
    "codes without a label": ["when,y,x", ",5,2", *ROWS],
    "units": ["date,y,x", ",per cent,bn", *ROWS],
    "a label with a year": ["date,y,x", "Index (2015=100),1,0", *ROWS],
    "years and quarters above": ["date,y,x", *YEARS, "2001 Q1,7,7", "2001 Q2,7,7", *ROWS],
    "a year and a marked month": ["id,year,period,y,x", *(f"a,{r[:4]},M{r[4:]}" for r in ROWS)],
    "a year written once": ["yr,mo,y,x", *(f"{r[:4] * (r[4:6] == '01')},{r[4:]}" for r in ROWS)],
    "a series named like codes": ["item,date,y,x", *(f"Transformers,{row}" for row in ROWS)],
    "a date's code and label": [
        "TIME,Time,y,x",
        *(f"{r[:6]},{r[4:6]}/{r[:4]}{r[6:]}" for r in ROWS),
    ],
    "dates of release": [
        "date,y,,release,x",
        *(re.sub(r"(.*),", r"\1,,2009-01-31,", r) for r in ROWS),
    ],
    "vintages first": ["realtime_start,period_start,y,x", *(f"2009-01-31,{row}" for row in ROWS)],
    "dates of a few events": [
        "event,date,y,x",
        *(f"{'2009-01-31' * (i % 5 == 4)},{r}" for i, r in enumerate(ROWS)),
    ],
    "tickers": ["Price,y,x", "Ticker,ABC,ABC", "Date,,", *ROWS],
    "a legend": ["Graph Observations,", "y,Some index", "x,Another", "", "date,y,x", *ROWS],
    "years below": [
        "Made in 202012.",
        ",y,x",
        *ROWS,
        "",
        "Annual",
        ",y,x",
        *YEARS,
        "Copyright 2007",
    ],
    "the same months below": [",y,x", *ROWS, "", "Equal weights", ",y,x", *OTHERS],
    "another table at once": ["date,y,x", *ROWS, "date,u,v", *OTHERS],
    "names again on a new page": ["date,y,x", *ROWS[:9], "date,y,x", *ROWS[9:]],
    "a remark between rows": ["date,y,x", *ROWS[:9], "Break in series,,", *ROWS[9:]],
    "spaces, and no name over the dates": spaced(["y,x", *ROWS]),
    "spaces among prose": [
        "This file was made from the 202012 database of returns.",
        *spaced(["y,x", *ROWS, "", "Annual Factors: January-December", "y,x", *YEARS]),
        "Copyright 2007 Nobody",
    ],
    "R's row names": [
        '"date" "y" "x"',
        *(f'"{i + 1}" {r}'.replace(",", " ") for i, r in enumerate(ROWS)),
    ],
    "a note beside": ["date,y,x", *noted(ROWS, ",,revised")],
    "a note next to a number": ["date,y,x", *noted(ROWS, ",revised")],
    "a mean beside": ["date,y,x,,,", *noted(ROWS, ",,mean,0.3"), ",,,,max,2"],
    "a table beside": [
        "date,y,x,,year,z",
        *(a + ",," + b[:8] for a, b in zip(ROWS, YEARS, strict=False)),
        *ROWS[3:],
    ],
    "its dates twice": [
        "date,y,date,x",
        *(re.sub(r"(\d+)(,.*),", r"\1\2,\1,", row) for row in ROWS),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_table_is_found_with_or_without_a_target(layout):
    assert is_the_table(read(LAYOUTS[layout]))
    assert is_the_table(read(LAYOUTS[layout], target=None))


def test_the_table_below_can_be_read_as_advised():
    messages = []
    read(LAYOUTS["the same months below"], messages=messages)
    row = int(re.search(r"--header-row (\d+)", messages[0])[1])
    assert (read("data.csv", header_row=row)["y"] == 77).all()


@pytest.mark.parametrize("names", ["Date,x,Date,y", "Date,x,Date.1,y", ",x,,y"])
def test_series_with_dates_of_their_own_are_not_paired_by_row(names):
    pairs = [f"{a[:6]},77,{b.rpartition(',')[0]}" for a, b in zip(ROWS, ROWS[5:], strict=False)]
    found = read([names, *pairs])
    assert read("data.csv", target="column 4").equals(found)
    assert found.to_dict() == {"y": dict(zip(LABELS[5:], TABLE["y"][5:], strict=True))}


@pytest.mark.parametrize("corner", ["date", "", "Maturity"])
def test_numbers_as_names(corner):
    found = read(["Yields", f"{corner},10,0.5", *ROWS], target="10")
    assert list(found) == ["10", "0.5"]
    assert is_the_table(read([f"{corner},10.0,1.0", *ROWS], target="10"))
    assert is_the_table(found)


@pytest.mark.parametrize(
    ("top", "name"),
    [
        ([",Real,Total", "Date,Price,Price"], "Real Price"),
        (["Field,Price,Price", "Ticker,AAA,BBB", "Date,,"], "Price AAA"),
        (["Ticker,AAA,BBB", "Field,Price,Price", "Date,,"], "AAA Price"),
        (["Date,Price,Price"], "Price (column 2)"),
    ],
)
def test_a_repeated_name_is_refused_with_names_that_work(top, name):
    with pytest.raises(InputError, match=f"Name one as '{re.escape(name)}' or"):
        read([*top, *ROWS], target="Price")
    assert is_the_table(read("data.csv", target=name))


def test_a_number_split_by_its_separator_is_no_note_and_no_column():
    for rows in (["date,y,x", *noted(ROWS, ",500")], ["when,y", *ROWS]):
        with pytest.raises(InputError, match="fields, and the names"):
            read(rows)


def test_periods_that_run_across_are_named():
    with pytest.raises(InputError, match=r"from 2001-01 to 2003-06\. Transpose"):
        read(TABLE.set_axis(LABELS).T.to_csv(index_label="series").splitlines())


@pytest.mark.parametrize("code", ["-99.99", "-999", "-9999.00", "99999", "999.9"])
def test_sentinels_are_missing_and_said_to_be(code):
    rows, messages = ["date,y,x", f"200012,{code},1", *ROWS], []
    assert is_the_table(read(rows, messages=messages))
    assert "taken as missing, in 1 cell of y" in messages[0]
    assert read(rows, na=["none"])["y"].iloc[0] == float(code)


def test_nines_among_their_like_are_values_unless_named():
    rows = ["date,y,x", *(f"{label},{70 + i},{-99 + 9 * i}" for i, label in enumerate(LABELS))]
    assert len(read(rows)) == 30
    assert len(read(rows, na=["-99.0"])) == 29
    assert len(read(["y", "100.2", "99.9", "100.3"])) == 3


def test_names_and_levels_may_hold_commas():
    rows = [
        'land,date,y,"x, in %",z',
        *(f'"A, B",{row},1' for row in ROWS),
        *(f"A,{r},2" for r in OTHERS),
    ]
    Path("data.csv").write_text("\n".join(rows))
    reading, choice = ReadOptions(where=["land=A, B"]), ColumnChoice("y", ["x", "in %"], [])
    assert is_the_table(read_series(Path("data.csv"), reading, choice, print).frame)


def long_rows(keys):
    stacked = [f"{key},{row}" for key in keys[1:] for row in OTHERS[3:]]
    return [f"{keys[0]},{row}" for row in ROWS] + stacked


@pytest.mark.parametrize(
    ("names", "keys"),
    [
        ("LOCATION", ["New Zealand", "Chile"]),
        ("id", ["111", "112", "134"]),
        ("country,subject", ["NZ,gdp", "NZ,cpi", "CL,gdp", "CL,cpi"]),
    ],
)
def test_the_advice_on_a_long_file_gives_one_series(cli, names, keys):
    Path("data.csv").write_text("\n".join([f"{names},date,y,x", *long_rows(keys)]))
    command = ["forecast", "data.csv", "--target", "y", "--methods", "QUANT", "--forecasts", 20]
    advice = cli(*command, code=2).err
    assert "--repeated" not in advice
    cli(*command, *shlex.split(re.search("as in (.*), or give", advice)[1]), "--save", "saved.csv")
    assert pd.read_csv("saved.csv")["outcome"][:20].tolist() == TABLE["y"][-20:].tolist()
    assert "stacks several series" in cli(*command, "--repeated", "last", code=2).err


def test_a_long_file_of_several_frequencies_is_filtered_as_advised():
    rows = ["freq,date,y,x,decimals", *(f"A,{r},2" for r in YEARS), *(f"M,{r},2" for r in ROWS)]
    with pytest.raises(InputError, match="--where freq=A or --where freq=M"):
        read(rows)
    assert is_the_table(read(rows, where=["freq=M"]))


def test_series_that_are_stacked_without_overlap_get_a_remark():
    messages = []
    read(
        ["country,date,y,x", *(f"{'AB'[i > 9]},{row}" for i, row in enumerate(ROWS))],
        messages=messages,
    )
    assert re.search("changes in row 12.*--where country=A", messages[0])


def test_names_with_spaces_are_cut_where_their_columns_end():
    assert is_the_table(read(spaced([",y,Lo 30", *ROWS])))
    assert is_the_table(read(["date  Real GDP  x", *spaced(ROWS)], target="Real GDP"))
    for names in ("Lo 30 y", "date Real GDP y"):
        with pytest.raises(InputError, match="row 1: a name may hold a space"):
            read([names, *spaced(ROWS)])
    with pytest.raises(InputError, match="'y' is the column of the dates"):
        read(["y Real Price", *spaced(ROWS)])


def test_a_blank_between_spaces_stays_in_its_column():
    assert is_the_table(read(spaced(["date,y,x", "200012,,7.5", *ROWS])))
    alone = read_series(Path("data.csv"), ReadOptions(), ColumnChoice("x", ["x"], []), print)
    assert alone.frame["x"].iloc[0] == 7.5


def test_other_dates_inside_a_table_get_a_remark():
    messages = []
    read(LAYOUTS["dates of release"], messages=messages)
    assert "Column 4 holds other dates" in messages[0]


def test_dates_beat_a_column_of_their_years():
    found = read(["Year,Label,y,x", *(f"{row[:4]},{row[:4]}-{row[4:]}" for row in ROWS)])
    assert is_the_table(found[["y", "x"]])


def test_a_long_file_is_spread_into_columns(cli):
    rows = ["series,unit,date,value", *TABLE.unstack().to_csv(header=False).splitlines()]
    rows[1:] = [row.replace(",", ",6,", 1) for row in rows[1:]]
    assert is_the_table(read(rows, series_in="series"))
    Path("data.csv").write_text("\n".join([*rows[:40], "x,6,2001-10-01,closed", *rows[41:]]))
    messages = cli("forecast", "data.csv", "--target", "y", "--series-in", "series", code=2).err
    assert "row 41: 'x' holds the text 'closed'" in messages
    with pytest.raises(InputError, match="Did you mean 'x'"):
        read(rows, where=["series=xx"])


def write_xls(path):
    book, style = xlwt.Workbook(), xlwt.easyxf(num_format_str="YYYY-MM-DD")
    book.add_sheet("Notes").write(0, 0, "Made up")
    sheet = book.add_sheet("Data")
    for i, row in enumerate([(None, "y", 10), ("tcode", 5, 2), *TABLE.itertuples()], 2):
        for j, cell in enumerate(row, 1):
            sheet.write(i, j, cell, *([style] if j == 1 else []))
    book.save(path)


def write_xlsx(path):
    book = openpyxl.Workbook()
    for row in [("sasdate", "y", "x"), ("Transform:", 5, 2), *TABLE.itertuples()]:
        book.active.append(row)
    book.active["D9"], book.active["F12"] = 3.5, "a note"
    book.save(path)


def write_zip(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("factors.CSV", TABLE.to_csv())


DATED = TABLE.rename_axis("mdate")
WRITERS = {
    "xls": write_xls,
    "xlsx": write_xlsx,
    "zip": write_zip,
    "gzip": lambda path: Path(path).write_bytes(gzip.compress(TABLE.to_csv().encode())),
    "old Stata": lambda path: DATED.astype("float32").to_stata(path, convert_dates={"mdate": "tm"}),
    "Stata": lambda path: DATED.to_stata(path, version=118, convert_dates={"mdate": "td"}),
    "parquet": lambda path: TABLE.tz_localize("America/New_York").to_parquet(path),
    "parquet with periods": lambda path: TABLE.to_period().astype("Float64").to_parquet(path),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_formats_are_told_by_their_bytes_and_a_cut_file_is_refused(kind):
    WRITERS[kind]("data.bin")
    assert is_the_table(read("data.bin"))
    whole = Path("data.bin").read_bytes()
    Path("data.bin").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match=r"data\.bin: .*(damaged|not a readable)"):
        read("data.bin")


@pytest.mark.slow
def test_parquets_periods_are_read_by_a_process_that_has_written_none(start):
    WRITERS["parquet with periods"]("data.bin")
    messages = start("forecast", "data.bin", "--target", "y", "--methods", "QUANT").finish()
    assert "2001-01 to 2003-06, monthly" in messages


@pytest.mark.slow
def test_a_file_over_the_limit_is_refused_before_its_memory_is_taken():
    Path("wide.csv").write_bytes((b"1," * 999 + b"1\n") * 10_001)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="more than 10,000,000 cells"):
            read("wide.csv")
        assert tracemalloc.get_traced_memory()[1] < Path("wide.csv").stat().st_size / 2
    finally:
        tracemalloc.stop()
    with open("large.csv", "wb") as file:
        file.truncate(10**9)
    with pytest.raises(InputError, match="limit of 100 MB"):
        read("large.csv")


@pytest.mark.parametrize("kind", ["xls", "xlsx", "Stata", "parquet"])
def test_every_format_is_counted_before_its_rows_are_kept(monkeypatch, kind):
    WRITERS[kind]("data.bin")
    monkeypatch.setattr("mcsim.empirical.readers.fields.MAX_FIELDS", 80)
    monkeypatch.setattr("mcsim.empirical.readers.fields._clean", pytest.fail)
    with pytest.raises(InputError, match="more than 80 cells"):
        read("data.bin")
