"""Transformations, and predictors that lack values."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mcsim import InputError
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.series import ColumnChoice, read_series

MONTHS = pd.period_range("2001-01", periods=100, freq="M", name="date")
LEVELS = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (100, 7)), MONTHS, list("yabcdef"))


def read(table, messages=None, codes=None, **flags):
    header, *rows = table.to_csv().splitlines()
    Path("data.csv").write_text("\n".join([header, *filter(None, [codes]), *rows]))
    log = ([] if messages is None else messages).append
    return read_series(Path("data.csv"), ReadOptions(**flags), ColumnChoice("y", [], []), log).frame


def test_the_seven_codes_by_the_files_row_by_number_and_by_name():
    y, a, b, c, d, e, f = LEVELS.to_numpy().T
    seven = [y, np.diff(a), np.diff(b, 2), np.log(c), np.diff(np.log(d)), np.diff(np.log(e), 2)]
    seven.append(np.diff(f[1:] / f[:-1] - 1))
    found = read(LEVELS[::-1], codes="Transform:,1,2,3,4,5,6,7", transforms=["codes"])
    assert_allclose(found.to_numpy().T, [each[-98:] for each in seven], atol=1e-14)
    named = ["y=level", "a=diff", "b=diff2", "c=log", "logdiff", "e=6", "F=growthdiff"]
    assert read(LEVELS, transforms=named).equals(found)
    assert_allclose(read(LEVELS, codes="Transform:,1,2,3,4,5,6,7"), LEVELS)


def test_no_difference_spans_a_gap_and_the_start_needs_no_lead():
    assert read(LEVELS, transforms=["diff"], start="2002-01").index[0] == "2002-01"
    assert read(LEVELS.drop(MONTHS[11]), transforms=["diff"], start="2002-01").index[0] == "2002-02"


def test_a_level_is_carried_on_before_it_is_differenced():
    table = LEVELS.assign(y=LEVELS["y"].mask(MONTHS == "2002-01"))
    found = read(table, transforms=["y,a=diff"], missing="previous")
    assert_allclose(found["y"], table["y"].ffill().diff()[1:])


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        ("log", "row 6: 'a' is -1, which has no logarithm"),
        ("codes", "no row under the names"),
        ("y=dif", "Did you mean 'diff'"),
        ("gdp=log", "there is no column 'gdp'"),
    ],
)
def test_a_transformation_that_cannot_be_made(transform, message):
    with pytest.raises(InputError, match=message):
        read(LEVELS.assign(a=LEVELS["a"].mask(MONTHS == "2001-05", -1)), transforms=[transform])


def test_excluding_every_series_is_refused(cli):
    table = LEVELS[["a", "b"]].copy()
    table.loc[MONTHS[40], "a"] = table.loc[MONTHS[60], "b"] = np.nan
    table.to_csv("data.csv")
    message = cli("calibrate", "data.csv", "--missing", "exclude", code=2).err
    assert "data.csv: --missing exclude leaves no series" in message


def test_incomplete_predictors_are_excluded_unless_a_few_rows_keep_them(cli):
    table, messages = LEVELS.copy(), []
    table.loc[MONTHS[:50], "a"] = table.loc[MONTHS[:2], "b"] = table.loc[MONTHS[-1], "c"] = np.nan
    assert len(read(table, messages)) == 49
    assert "give --missing exclude" in messages[0]
    table.loc[MONTHS[60], "d"] = np.nan
    assert_allclose(read(table, missing="exclude"), LEVELS[list("ybcef")][2:-1])
    flags = ["--target", "y", "--missing", "exclude", "--transform", "diff", "--methods", "QUANT"]
    assert "Read 96 rows of 5 series" in cli("forecast", "data.csv", *flags).err
