"""Read the target (the series to forecast) and its predictors from a user's data file.

`read_series` is the readers' main entry point. It chooses the columns, and a `Reader` parses them.
`target_if_any` is a list with the target's name, or an empty list.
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
    """Return the chosen series of a file, transformed and in time order.

    Rows outside --start and --end are dropped, and so are incomplete rows at either end. With
    --missing exclude, incomplete predictors are dropped too.
    """
    with errors_with_path(path):
        expected_names = [choice.target, *choice.predictors] if choice.target else choice.predictors
        reader = Reader(path, options, expected_names, log)
        target_if_any = [reader.table.find(choice.target)] if choice.target else []
        if target_if_any and target_if_any[0] in reader.time_names:
            raise UnreadableFile(
                f"{target_if_any[0]!r} is the column of the dates. Check that the names in the "
                "header are aligned with their columns, or give --date"
            )
        candidates = reader.table.find_all(choice.predictors)
        excluded = reader.table.find_all(choice.exclude)
        if not candidates:
            candidates = [name for name in reader.series_names() if name not in target_if_any]
        predictors = [name for name in dict.fromkeys(candidates) if name not in excluded]
        if not (target_if_any or predictors):
            raise UnreadableFile("no series is left. Name some with --predictors")
        # `dict.fromkeys` removes duplicates and keeps the order. The target may be a predictor too.
        values = reader.parse_numbers(list(dict.fromkeys(target_if_any + predictors)))
        sample = reader.select_sample(reader.transform(values), target_if_any)
        return observed_series(sample, target_if_any, predictors, log)


def observed_series(
    sample: pd.DataFrame, target_if_any: list[str], predictors: list[str], log: LogFunction
) -> ObservedSeries:
    """Return the sample with its target, and the predictors that --missing exclude did not drop.

    If no predictor remains, the target becomes its own predictor.
    """
    predictors = [name for name in predictors if name in sample]
    if not (predictors or target_if_any):
        raise UnreadableFile(
            "--missing exclude leaves no series, since each lacks a value. Choose complete rows "
            "with --start and --end"
        )
    if not predictors:
        log(f"No other series is left, so {target_if_any[0]} is predicted by its own past.")
    target = target_if_any[0] if target_if_any else None
    return ObservedSeries(sample, target, predictors or target_if_any)
