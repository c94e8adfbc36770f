"""Which of a file's columns are the target and the predictors."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from .cells import Unreadable
from .options import Reading, Say
from .reader import Reader, located


class Series(NamedTuple):
    """Columns by period, not yet lagged. The target may be a predictor too."""

    frame: pd.DataFrame
    target: str | None
    predictors: list[str]


class Choice(NamedTuple):
    target: str | None
    predictors: list[str]
    exclude: list[str]


def read_series(path: Path, reading: Reading, choice: Choice, say: Say) -> Series:
    with located(path):
        reader = Reader(path, reading, [*filter(None, [choice.target]), *choice.predictors], say)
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
        return as_series(reader.sample(values, targets), targets, predictors, say)


def as_series(frame: pd.DataFrame, targets: list[str], predictors: list[str], say: Say) -> Series:
    """Of the predictors that the sample has kept."""
    predictors = [name for name in predictors if name in frame]
    if not predictors:
        say(f"No other series is left, so {targets[0]} is predicted by its own past.")
    return Series(frame, targets[0] if targets else None, predictors or targets)
