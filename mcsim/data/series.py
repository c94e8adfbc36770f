"""Which of a file's columns are the target and the predictors."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..specs.files import suggestion
from .reader import Reader, Reading
from .sheet import fold


class Series(NamedTuple):
    """Columns by period, not yet lagged. The target may be a predictor too."""

    frame: pd.DataFrame
    target: str | None
    predictors: list[str]


class Choice(NamedTuple):
    target: str | None
    predictors: list[str]
    exclude: list[str]


def read_series(path: Path, reading: Reading, choice: Choice, say: Callable[[str], None]) -> Series:
    reader = Reader(path, reading, [*filter(None, [choice.target]), *choice.predictors], say)
    target = reader.find(choice.target) if choice.target else None
    named = [reader.find(name) for name in choice.predictors]
    left_out = [reader.find(name) for name in choice.exclude]
    others = named or [name for name in reader.series_names() if name != target]
    predictors = [name for name in dict.fromkeys(others) if name not in left_out]
    if not predictors:
        raise InputError(f"{path}: no predictor is left. Name some with --predictors")
    columns = list(dict.fromkeys([*filter(None, [target]), *predictors]))
    return Series(reader.sample(reader.numbers(columns)), target, predictors)


# The workbook's columns, with the names that later editions give them.
_WELCH_GOYAL = {"Index": ["price"], "D12": [], "E12": [], "b/m": ["bm"], "BAA": [], "AAA": []}
_WELCH_GOYAL |= {
    name: [] for name in ("ntis", "lty", "tbl", "svar", "corpr", "ltr", "infl", "Rfree")
}


def read_welch_goyal(
    path: Path, reading: Reading, choice: Choice, usual_return: bool, say: Callable[[str], None]
) -> Series:
    """The excess return and twelve predictors of Welch and Goyal (2008).

    The paper's return adds a whole year's dividends to each month's price.
    """
    reading = replace(reading, sheet=reading.sheet or "Monthly")
    needed = _WELCH_GOYAL | ({"CRSP_SPvw": ["ret"]} if usual_return else {})
    reader = Reader(path, reading, list(needed), say)
    found = [reader.find(name, *aliases) for name, aliases in needed.items()]
    raw = reader.numbers(found).set_axis(list(needed), axis=1)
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
    target, wanted, left_out = (
        [fold(name) for name in names] for names in ([choice.target or "y"], *choice[1:])
    )
    for name in {*target, *wanted, *left_out} - built.keys():
        raise InputError(f"the preset has no series {name!r}. {suggestion(name, built)}")
    others = wanted or [name for name in built if name not in target]
    predictors = [name for name in dict.fromkeys(others) if name not in left_out]
    frame = pd.DataFrame(built)[list(dict.fromkeys(target + predictors))]
    return Series(reader.sample(frame), target[0], predictors)
