"""Which of a file's columns are the target and the predictors."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from mcsim.common.types import LogFunction
from mcsim.empirical.readers.cells import Unreadable
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.reader import Reader, located


class ObservedSeries(NamedTuple):
    """Columns by period, not yet lagged. The target may be a predictor too."""

    frame: pd.DataFrame
    target: str | None
    predictors: list[str]


class ColumnChoice(NamedTuple):
    target: str | None
    predictors: list[str]
    exclude: list[str]


def read_series(
    path: Path, reading: ReadOptions, choice: ColumnChoice, log: LogFunction
) -> ObservedSeries:
    with located(path):
        reader = Reader(path, reading, [*filter(None, [choice.target]), *choice.predictors], log)
        targets = [reader.table.find(choice.target)] if choice.target else []
        if targets and targets[0] in reader.time_names:
            raise Unreadable(
                f"{targets[0]!r} is the column of the dates. Check that each name stands over its "
                "column, or give --date"
            )
        named, left_out = map(reader.table.find_all, (choice.predictors, choice.exclude))
        others = named or [name for name in reader.series_names() if name not in targets]
        predictors = [name for name in dict.fromkeys(others) if name not in left_out]
        if not (targets or predictors):
            raise Unreadable("no series is left. Name some with --predictors")
        values = reader.transformed(reader.numbers(list(dict.fromkeys(targets + predictors))))
        return as_series(reader.sample(values, targets), targets, predictors, log)


def as_series(
    frame: pd.DataFrame, targets: list[str], predictors: list[str], log: LogFunction
) -> ObservedSeries:
    """Of the predictors that the sample has kept."""
    predictors = [name for name in predictors if name in frame]
    if not predictors:
        log(f"No other series is left, so {targets[0]} is predicted by its own past.")
    return ObservedSeries(frame, targets[0] if targets else None, predictors or targets)
