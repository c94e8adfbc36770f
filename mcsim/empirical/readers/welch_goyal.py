"""The excess return and twelve predictors of Welch and Goyal (2008), from Goyal's workbook."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mcsim.common.spec_files import suggestion
from mcsim.common.types import LogFunction
from mcsim.empirical.readers.cells import fold
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.reader import Reader, located
from mcsim.empirical.readers.series import ColumnChoice, ObservedSeries, as_series
from mcsim.empirical.readers.table import DataTable
from mcsim.errors import InputError

_COLUMNS = ["Index", "D12", "E12", "b/m", "BAA", "AAA", "ntis", "lty", "tbl", "svar", "corpr"]
_COLUMNS += ["ltr", "infl", "Rfree"]
_IN_LATER_EDITIONS = {"Index": "price", "b/m": "bm", "CRSP_SPvw": "ret"}


def read_welch_goyal(
    path: Path, reading: ReadOptions, choice: ColumnChoice, usual_return: bool, log: LogFunction
) -> ObservedSeries:
    reading = replace(reading, sheet=reading.sheet or "Monthly")
    needed = [*_COLUMNS, "CRSP_SPvw"] if usual_return else _COLUMNS
    with located(path):
        reader = Reader(path, reading, needed, log)
        found = [reader.table.find(name, _IN_LATER_EDITIONS.get(name, name)) for name in needed]
        built = _built(reader.numbers(found).set_axis(needed, axis=1), usual_return)
        targets, wanted, left_out = (
            [fold(name) for name in names] for names in ([choice.target or "y"], *choice[1:])
        )
        if unknown := {*targets, *wanted, *left_out} - set(built):
            name = min(unknown)
            raise InputError(f"the preset has no series {name!r}. {suggestion(name, built)}")
        others = wanted or [name for name in built if name not in targets]
        predictors = [name for name in dict.fromkeys(others) if name not in left_out]
        reader.table = DataTable(
            {name: {} for name in built}
        )  # --transform names the preset's series
        values = reader.transformed(built[list(dict.fromkeys(targets + predictors))])
        frame = reader.sample(values, targets)
    if "y" in frame and not usual_return:
        rows = reader.timeline.periods["label"].isin(frame.index)
        log(
            "The return is the paper's, which adds a year's dividends to each month's price. It "
            f"averages {built['y'][rows].mean():.2%} a month. --returns usual gives the usual one."
        )
    return as_series(frame, targets, predictors, log)


def _built(raw: pd.DataFrame, usual_return: bool) -> pd.DataFrame:
    price, before = raw["Index"], raw["Index"].shift()
    gross = 1 + raw["CRSP_SPvw"] if usual_return else (price + raw["D12"]) / before
    with np.errstate(invalid="ignore", divide="ignore"):
        built = {
            "y": np.log(gross) - np.log1p(raw["Rfree"]),
            "dp": np.log(raw["D12"] / price),
            "dy": np.log(raw["D12"] / before),
            "ep": np.log(raw["E12"] / price),
            "bm": raw["b/m"],
            "dfy": raw["BAA"] - raw["AAA"],
            **{name: raw[name] for name in ("ntis", "lty", "tbl", "svar")},
            "dfr": raw["corpr"] - raw["ltr"],
            **{name: raw[name] for name in ("ltr", "infl")},
        }
    return pd.DataFrame(built)
