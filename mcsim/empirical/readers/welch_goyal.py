"""Build the excess return and the twelve predictors of Welch and Goyal (2008).

This is `--preset welch-goyal`. It reads Amit Goyal's workbook, and computes the series from its raw
columns. docs/data.md lists the formulas. By default the return is defined as in the paper whose
results mcsim reproduces, Fan, Lee and Shin (2022).
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mcsim.common.spec_files import suggestion
from mcsim.common.types import LogFunction
from mcsim.empirical.readers.fields import normalise
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.reader import Reader, errors_with_path
from mcsim.empirical.readers.series import ColumnChoice, ObservedSeries, observed_series
from mcsim.empirical.readers.table import DataTable
from mcsim.errors import InputError

# The workbook's columns from which the series are built.
_RAW_COLUMNS = ["Index", "D12", "E12", "b/m", "BAA", "AAA", "ntis", "lty", "tbl", "svar", "corpr"]
_RAW_COLUMNS += ["ltr", "infl", "Rfree"]

# The names that some of those columns have in editions after 2019's.
_NAMES_IN_LATER_EDITIONS = {"Index": "price", "b/m": "bm", "CRSP_SPvw": "ret"}


def read_welch_goyal(
    path: Path, options: ReadOptions, choice: ColumnChoice, usual_return: bool, log: LogFunction
) -> ObservedSeries:
    """Return the preset's series. `choice` uses their names, such as "dp", and not the workbook's.

    The default target is the excess return, "y". It is computed as in Fan, Lee and Shin, or with
    `usual_return` from CRSP's value-weighted return.
    """
    options = replace(options, sheet=options.sheet or "Monthly")
    raw_names = [*_RAW_COLUMNS, "CRSP_SPvw"] if usual_return else _RAW_COLUMNS
    with errors_with_path(path):
        reader = Reader(path, options, raw_names, log)
        names_in_file = [
            reader.table.find(name, _NAMES_IN_LATER_EDITIONS.get(name, name)) for name in raw_names
        ]
        raw = reader.parse_numbers(names_in_file).set_axis(raw_names, axis=1)
        series = _build_series(raw, usual_return)
        targets, predictors = _choose_series(choice, list(series))
        # `transform` looks up the user's column names in `reader.table`, and must find the preset's
        # series there. So the workbook's table is replaced by empty columns with those names.
        reader.table = DataTable({name: {} for name in series})
        values = reader.transform(series[list(dict.fromkeys(targets + predictors))])
        sample = reader.select_sample(values, targets)
    if "y" in sample and not usual_return:
        is_in_sample = reader.timeline.periods["label"].isin(sample.index)
        mean_return = series["y"][is_in_sample].mean()
        log(
            "The return is the paper's, which adds a year's dividends to each month's price. It "
            f"averages {mean_return:.2%} a month. --returns usual gives the usual one."
        )
    return observed_series(sample, targets, predictors, log)


def _choose_series(choice: ColumnChoice, available: list[str]) -> tuple[list[str], list[str]]:
    """Return the target, as a list of one name, and the predictors."""
    targets = [normalise(choice.target or "y")]
    requested = [normalise(name) for name in choice.predictors]
    excluded = [normalise(name) for name in choice.exclude]
    if unknown := {*targets, *requested, *excluded} - set(available):
        name = min(unknown)
        raise InputError(f"the preset has no series {name!r}. {suggestion(name, available)}")
    candidates = requested or [name for name in available if name not in targets]
    return targets, [name for name in dict.fromkeys(candidates) if name not in excluded]


def _build_series(raw: pd.DataFrame, usual_return: bool) -> pd.DataFrame:
    price = raw["Index"]
    previous_price = price.shift()
    gross_return = 1 + raw["CRSP_SPvw"] if usual_return else (price + raw["D12"]) / previous_price
    with np.errstate(invalid="ignore", divide="ignore"):
        series = {
            "y": np.log(gross_return) - np.log1p(raw["Rfree"]),  # excess return
            "dp": np.log(raw["D12"] / price),  # dividend-price ratio
            "dy": np.log(raw["D12"] / previous_price),  # dividend yield
            "ep": np.log(raw["E12"] / price),  # earnings-price ratio
            "bm": raw["b/m"],  # book-to-market ratio
            "dfy": raw["BAA"] - raw["AAA"],  # default yield spread
            "ntis": raw["ntis"],  # net equity expansion
            "lty": raw["lty"],  # long-term yield
            "tbl": raw["tbl"],  # Treasury bill rate
            "svar": raw["svar"],  # stock variance
            "dfr": raw["corpr"] - raw["ltr"],  # default return spread
            "ltr": raw["ltr"],  # long-term return
            "infl": raw["infl"],  # inflation
        }
    return pd.DataFrame(series)
