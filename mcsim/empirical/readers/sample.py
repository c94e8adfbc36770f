"""Which rows and columns can be used, given the values that are missing."""

import itertools

import numpy as np
import pandas as pd

from mcsim.common.progress import format_count
from mcsim.common.types import LogFunction
from mcsim.empirical.readers.cells import Unclear, Unreadable
from mcsim.empirical.readers.timeline import Timeline

# The share of the rows that may be given up to keep predictors that begin late or end early.
SMALL_LOSS = 0.1


def usable_sample(
    values: pd.DataFrame,
    needed: list[str],
    timeline: Timeline,
    missing: str | None,
    log: LogFunction,
) -> pd.DataFrame:
    """From the first complete row to the last, by label. Only --missing drop leaves NaN.

    Columns other than the `needed` ones may be left out, by --missing exclude.
    """
    values = values.loc[timeline.within_range()].replace([np.inf, -np.inf], np.nan)
    labels = timeline.periods["label"]
    if missing == "exclude":
        values = _without_incomplete_columns(values, needed, log)
    values = _between_complete_rows(values, needed, labels, log)
    timeline.check_gaps(values.index)
    values = _with_holes_settled(values, needed, labels, missing, log)
    return values.set_axis(labels[values.index].tolist())


def some_of(names: list[str], most: int = 8) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def _without_incomplete_columns(
    values: pd.DataFrame, needed: list[str], log: LogFunction
) -> pd.DataFrame:
    """Keep the largest block without holes that has nearly all the rows of the needed columns."""
    possible = np.flatnonzero(values[needed].notna().all(axis=1) & values.notna().any(axis=1))
    others = values.drop(columns=needed)
    if len(possible) < 2 or others.empty:
        return values
    known = others.iloc[possible[0] : possible[-1] + 1].notna().to_numpy()
    count, holes = len(known), np.vstack([np.zeros(known.shape[1]), (~known).cumsum(axis=0)])
    starts, stops = {0, *known.argmax(axis=0)}, {count, *(count - known[::-1].argmax(axis=0))}
    spans = [
        (a, b) for a, b in itertools.product(starts, stops) if b - a >= (1 - SMALL_LOSS) * count
    ]
    start, stop = max(sorted(spans), key=lambda s: (s[1] - s[0]) * sum(holes[s[1]] == holes[s[0]]))
    incomplete = list(others.columns[holes[stop] > holes[start]])
    if incomplete:
        log(f"Left out as incomplete: {some_of(incomplete, 20)}.")
    return values.drop(columns=incomplete)


def _between_complete_rows(
    values: pd.DataFrame, needed: list[str], labels: pd.Series, log: LogFunction
) -> pd.DataFrame:
    complete = np.flatnonzero(values.notna().all(axis=1))
    if len(complete) < 2:
        emptiest = values.isna().sum().idxmax()
        remedy = "Leave it out with --exclude, or all such predictors with --missing exclude"
        raise Unreadable(
            f"hardly a row has all its values, and {emptiest!r} has the fewest. "
            + ("Check that column, --start and --end" if emptiest in needed else remedy)
        )
    for end in (values.iloc[: complete[0]], values.iloc[complete[-1] + 1 :]):
        if len(end):
            lacking = end.isna().sum().sort_values(ascending=False, kind="stable")
            span = " to ".join(dict.fromkeys(labels[end.index[[0, -1]]]))
            names = some_of(list(lacking.index[lacking > 0]), 5)
            line = f"Left out for lack of {names}: {span} ({format_count(len(end), 'row')})."
            if end[needed].notna().all(axis=1).sum() > SMALL_LOSS * len(values):
                line += " To keep the rows and leave out such predictors, give --missing exclude."
            log(line)
    return values.iloc[complete[0] : complete[-1] + 1]


def _with_holes_settled(
    values: pd.DataFrame,
    needed: list[str],
    labels: pd.Series,
    missing: str | None,
    log: LogFunction,
) -> pd.DataFrame:
    holes = np.argwhere(values.isna().to_numpy())
    if not len(holes):
        return values
    if missing not in ("drop", "previous"):
        row, name = values.index[holes[0, 0]], values.columns[holes[0, 1]]
        exclude = "" if name in needed else ", leave out such predictors with --missing exclude"
        raise Unclear(
            row,
            f"{name!r} has a missing value inside the sample, at {labels[row]}. Give --missing "
            f"drop or --missing previous{exclude}, or narrow the sample with --start or --end",
        )
    fate = "Left out" if missing == "drop" else "Set to the previous value"
    log(f"{fate}: {format_count(len(holes), 'missing value')}.")
    if missing == "previous" and values[needed].isna().to_numpy().any():
        log("Some are the target's, and then count as outcomes. --missing drop leaves those out.")
    return values.ffill() if missing == "previous" else values
