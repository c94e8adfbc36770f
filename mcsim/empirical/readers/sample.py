"""Choose the rows and columns that can be used, given the values that are missing.

Incomplete rows at either end are always left out. A missing value between complete rows is a
*hole*, and the user's --missing says what to do about holes. A *gap* is different: it is a period
that has no row at all. `target_if_any` is a list with the column to forecast, or an empty list.
The other columns are predictors.
"""

import itertools

import numpy as np
import pandas as pd

from mcsim.common.progress import format_count
from mcsim.common.types import LogFunction
from mcsim.empirical.readers.fields import UnreadableFile, UnreadableRow
from mcsim.empirical.readers.timeline import Timeline
from mcsim.empirical.readers.wording import format_names

# The share of the rows that --missing exclude may drop to keep predictors that begin late or end
# early. If trimming the ends loses more than this share, a notice recommends that flag.
MAX_SHARE_OF_ROWS_LOST = 0.1


def usable_sample(
    values: pd.DataFrame,
    target_if_any: list[str],
    timeline: Timeline,
    missing: str | None,
    log: LogFunction,
) -> pd.DataFrame:
    """Return the rows from the first complete one to the last, indexed by their periods' labels.

    `missing` is the value of --missing. With "exclude", predictors may be
    left out. Only with "drop" can the result contain NaN.
    """
    values = values.loc[timeline.rows_in_range()].replace([np.inf, -np.inf], np.nan)
    labels = timeline.periods["label"]
    if missing == "exclude":
        values = _drop_incomplete_predictors(values, target_if_any, log)
    values = _trim_incomplete_ends(values, target_if_any, labels, log)
    timeline.check_gaps(values.index)
    values = _handle_holes(values, target_if_any, labels, missing, log)
    return values.set_axis(labels[values.index].tolist())


def _drop_incomplete_predictors(
    values: pd.DataFrame, target_if_any: list[str], log: LogFunction
) -> pd.DataFrame:
    """Drop the predictors that have missing values within the best span of rows.

    The best span keeps the most values, counted as its rows times its complete predictors. It must
    have nearly all of the target's rows. So a predictor that begins two months late is kept at the
    cost of two rows, whereas one that begins halfway is dropped.
    """
    has_target = values[target_if_any].notna().all(axis=1) & values.notna().any(axis=1)
    target_rows = np.flatnonzero(has_target)
    predictors = values.drop(columns=target_if_any)
    if len(target_rows) < 2 or predictors.empty:
        return values
    is_known = predictors.iloc[target_rows[0] : target_rows[-1] + 1].notna().to_numpy()
    row_count, predictor_count = is_known.shape
    # missing_before[i, j] counts the missing values of predictor j before row i.
    missing_before = np.vstack([np.zeros(predictor_count), (~is_known).cumsum(axis=0)])

    def is_complete(start: int, stop: int) -> np.ndarray:
        return missing_before[stop] == missing_before[start]

    def count_kept_values(span: tuple[int, int]) -> int:
        start, stop = span
        return (stop - start) * sum(is_complete(start, stop))

    # The spans worth trying start where some predictor begins, and stop where one ends. `argmax`
    # finds each column's first known value.
    starts = {0, *is_known.argmax(axis=0)}
    stops = {row_count, *(row_count - is_known[::-1].argmax(axis=0))}
    min_length = (1 - MAX_SHARE_OF_ROWS_LOST) * row_count
    spans = sorted(itertools.product(starts, stops))
    long_spans = [(start, stop) for start, stop in spans if stop - start >= min_length]
    best_span = max(long_spans, key=count_kept_values)
    incomplete = list(predictors.columns[~is_complete(*best_span)])
    if incomplete:
        log(f"Left out as incomplete: {format_names(incomplete, 20)}.")
    return values.drop(columns=incomplete)


def _trim_incomplete_ends(
    values: pd.DataFrame, target_if_any: list[str], labels: pd.Series, log: LogFunction
) -> pd.DataFrame:
    """Drop the rows before the first complete row and after the last, and log what they lack."""
    complete_rows = np.flatnonzero(values.notna().all(axis=1))
    if len(complete_rows) < 2:
        emptiest = values.isna().sum().idxmax()
        if emptiest in target_if_any:
            remedy = "Check that column, --start and --end"
        else:
            remedy = "Leave it out with --exclude, or all such predictors with --missing exclude"
        raise UnreadableFile(
            f"fewer than two rows are complete, and {emptiest!r} has the fewest values. {remedy}"
        )
    start, stop = complete_rows[0], complete_rows[-1] + 1
    for trimmed in (values.iloc[:start], values.iloc[stop:]):
        if not len(trimmed):
            continue
        missing_counts = trimmed.isna().sum().sort_values(ascending=False, kind="stable")
        names = format_names(list(missing_counts.index[missing_counts > 0]), 5)
        first, last = labels[trimmed.index[[0, -1]]]
        span = first if first == last else f"{first} to {last}"
        notice = f"Left out for lack of {names}: {span} ({format_count(len(trimmed), 'row')})."
        rows_with_target = trimmed[target_if_any].notna().all(axis=1).sum()
        if rows_with_target > MAX_SHARE_OF_ROWS_LOST * len(values):
            notice += " To keep the rows and leave out such predictors, give --missing exclude."
        log(notice)
    return values.iloc[start:stop]


def _handle_holes(
    values: pd.DataFrame,
    target_if_any: list[str],
    labels: pd.Series,
    missing: str | None,
    log: LogFunction,
) -> pd.DataFrame:
    """Fill the holes for --missing previous, keep them for --missing drop, or else refuse them.

    "drop" keeps the rows here, so that lags still refer to the right periods. The backtest later
    drops each observation that would need a missing value.
    """
    holes = np.argwhere(values.isna().to_numpy())
    if not len(holes):
        return values
    if missing not in ("drop", "previous"):
        row_position, column_position = holes[0]
        row = values.index[row_position]
        name = values.columns[column_position]
        exclude = (
            "" if name in target_if_any else ", leave out such predictors with --missing exclude"
        )
        raise UnreadableRow(
            row,
            f"{name!r} has a missing value inside the sample, at {labels[row]}. Give --missing "
            f"drop or --missing previous{exclude}, or narrow the sample with --start or --end",
        )
    how_many = format_count(len(holes), "missing value")
    if missing == "drop":
        log(f"Left out: {how_many}.")
        return values
    log(f"Set to the previous value: {how_many}.")
    if values[target_if_any].isna().to_numpy().any():
        log("Some are the target's, and then count as outcomes. --missing drop leaves those out.")
    return values.ffill()
