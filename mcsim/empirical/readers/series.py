"""Read the target (the series to forecast) and its predictors from a user's data file.

This is the readers' main entry point.
"""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from mcsim.common.types import LogFunction
from mcsim.empirical.readers.fields import UnreadableFile
from mcsim.empirical.readers.options import ReadOptions
from mcsim.empirical.readers.reader import Reader, errors_with_path


class ObservedSeries(NamedTuple):
    """The series that were read from a file, ready to forecast or to calibrate to."""

    frame: pd.DataFrame  # a column for each series, not lagged, indexed by the periods' labels
    target: str | None  # the column to forecast, if the user named one
    predictors: list[str]  # may include the target


class ColumnChoice(NamedTuple):
    """The columns that the user asked for, in the user's spelling."""

    target: str | None
    predictors: list[str]  # if empty, all the other columns of numbers are predictors
    exclude: list[str]  # the predictors to leave out


def read_series(
    path: Path, options: ReadOptions, choice: ColumnChoice, log: LogFunction
) -> ObservedSeries:
    """Return the chosen series of a file: transformed, in time order, and cut to usable rows."""
    with errors_with_path(path):
        expected_names = [choice.target, *choice.predictors] if choice.target else choice.predictors
        reader = Reader(path, options, expected_names, log)
        targets = [reader.table.find(choice.target)] if choice.target else []  # one, or none
        if targets and targets[0] in reader.time_names:
            raise UnreadableFile(
                f"{targets[0]!r} is the column of the dates. Check that each name stands over its "
                "column, or give --date"
            )
        candidates = reader.table.find_all(choice.predictors)
        excluded = reader.table.find_all(choice.exclude)
        if not candidates:
            candidates = [name for name in reader.series_names() if name not in targets]
        predictors = [name for name in dict.fromkeys(candidates) if name not in excluded]
        if not (targets or predictors):
            raise UnreadableFile("no series is left. Name some with --predictors")
        # `dict.fromkeys` removes duplicates and keeps the order. The target may be a predictor too.
        values = reader.parse_numbers(list(dict.fromkeys(targets + predictors)))
        sample = reader.select_sample(reader.transform(values), targets)
        return observed_series(sample, targets, predictors, log)


def observed_series(
    sample: pd.DataFrame, targets: list[str], predictors: list[str], log: LogFunction
) -> ObservedSeries:
    """Return the sample with its target and with the predictors that are still in it.

    `targets` has one name or none. If no predictor remains, the target becomes its own predictor.
    """
    predictors = [name for name in predictors if name in sample]
    if not predictors:
        log(f"No other series is left, so {targets[0]} is predicted by its own past.")
    return ObservedSeries(sample, targets[0] if targets else None, predictors or targets)
