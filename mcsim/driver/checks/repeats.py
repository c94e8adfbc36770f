"""Statistical tests of whether a sequence of replications repeats itself.

Equal results prove nothing: a test's decision is 0 or 1, and a lasso's estimate is often exactly
zero. But if replications are independent, then every *order* of the observed results is equally
likely, whatever their distribution. A generator that starts from the same seed in two processes
gives the same results in the same order. Both tests look for such an order.

Each test has a false alarm with a chance of at most `FALSE_ALARM`, for independent replications of
any distribution and any number. Results such as timings, process ids and memory sizes are not
independent, so each test has a further condition that these do not meet.

The tests take `ids`, with an integer for each replication. Equal results have equal ids, the ids
are 0, 1, 2 and so on without gaps, and a larger result has a larger id.
"""

import math
from typing import NamedTuple

import numpy as np

from mcsim.driver.checks.equal_results import count_earlier_copies

FALSE_ALARM = 1e-12

# `find_values_in_order` waits this many steps for the value that it expects.
_PATIENCE = 4
# Of its repeated values, at least this share must rise from the last, and this share must fall.
_MIN_TURNS = 0.2

# `find_equal_stretches` needs stretches of this many runs, with this many distinct adjacent pairs.
_MIN_RUNS = 24
_MIN_VARIETY = 12


class Repeat(NamedTuple):
    """A repeated sequence: the positions of two equal results in it, and how many repeat."""

    first: int
    second: int
    length: int


def find_values_in_order(ids: np.ndarray) -> Repeat | None:
    """Find values that occur for a second time in the order in which they first occurred.

    This suits continuous results. It works however the workers' replications are interleaved: in
    both "a b c a b c" and "a a b b c c", the second copies are in the order a, b, c.

    The evidence is the wealth of a gambler who knows how often each value occurs. After the second
    copy of a value, she bets half her wealth that the next value's second copy follows. The bets
    are fair if all orders are equally likely. So by Ville's inequality, the chance that she ever
    multiplies her wealth by 1 / `FALSE_ALARM` is at most `FALSE_ALARM`.
    """
    counts = np.bincount(ids)
    by_value = np.argsort(ids, kind="stable")
    starts = np.cumsum(counts) - counts  # where each value's positions begin in `by_value`
    repeated = np.flatnonzero(counts > 1)
    if len(repeated) < 2:
        return None
    repeated = repeated[np.argsort(by_value[starts[repeated]])]  # in order of first occurrence
    first_positions = by_value[starts[repeated]]
    second_positions = by_value[starts[repeated] + 1]
    counts = counts[repeated]

    # The gambler ignores third and later copies, so a *step* is a first or second copy.
    steps = np.sort(np.concatenate([by_value[starts], second_positions]))
    first_steps = np.searchsorted(steps, first_positions)
    second_steps = np.searchsorted(steps, second_positions)

    # There is one round of bets between each second copy and the next.
    order = np.argsort(second_steps)
    previous = order[:-1]
    following = order[1:]
    expected = np.minimum(previous + 1, len(repeated) - 1)
    can_come = second_steps[expected] > second_steps[previous]
    opening_step = np.maximum(second_steps[previous], first_steps[expected]) + 1
    bet_counts = np.where(can_come, second_steps[following] - opening_step + 1, 0)
    is_won = (following == expected) & (bet_counts <= _PATIENCE)
    lost_counts = np.clip(bet_counts, 0, _PATIENCE) - is_won

    # A step may draw any remaining copy of a value that has not yet occurred twice.
    seen_once = second_steps[following] - 2 * np.arange(1, len(order))
    drawable = len(ids) - np.cumsum(counts[previous]) - seen_once
    odds = drawable / (counts[expected] - 1)
    log_wealth = np.cumsum(np.where(is_won, np.log((1 + odds) / 2), 0) - lost_counts * math.log(2))
    if log_wealth.max() < -math.log(FALSE_ALARM):
        return None

    # A clock that ticks slowly also repeats its values in order, but it only ever rises.
    rises = repeated[expected[is_won]] > repeated[previous[is_won]]
    if not _MIN_TURNS <= rises.mean() <= 1 - _MIN_TURNS:
        return None
    example = previous[is_won][0]
    return Repeat(int(first_positions[example]), int(second_positions[example]), len(repeated))


def find_equal_stretches(ids: np.ndarray) -> Repeat | None:
    """Find two stretches of consecutive replications that are equal, and too long for chance.

    This suits results with few values, such as a test's decisions. A *run* is consecutive equal
    results. The search is among runs, since long runs of a common value match by chance.
    """
    run_starts = np.flatnonzero(np.diff(ids, prepend=-1))
    if len(run_starts) < 2 * _MIN_RUNS:
        return None
    run_lengths = np.diff(run_starts, append=len(ids))
    runs = (ids[run_starts] * len(ids) + run_lengths).astype(np.uint64)  # each as one number

    # For each window of runs, find how far back the same window first occurred.
    weights = np.random.default_rng(0).integers(2**64, size=_MIN_RUNS, dtype=np.uint64)
    hashes = np.lib.stride_tricks.sliding_window_view(runs, _MIN_RUNS) @ weights
    _, earliest, inverse = np.unique(hashes, return_index=True, return_inverse=True)
    lags = np.arange(len(hashes)) - earliest[inverse]

    # Take the most windows in a row that have the same lag, as far as they do not overlap.
    group_starts = np.flatnonzero(np.diff(lags, prepend=-1))
    window_counts = np.diff(group_starts, append=len(lags))
    run_counts = np.minimum(window_counts + _MIN_RUNS - 1, lags[group_starts])
    start = group_starts[run_counts.argmax()]
    stretch = slice(start, start + run_counts.max())
    # Workers that take turns, or a timing with a regular spike, give a few runs again and again.
    if len(set(zip(runs[stretch][:-1], runs[stretch][1:], strict=True))) < _MIN_VARIETY:
        return None

    second = int(run_starts[start])
    length = int(run_lengths[stretch].sum())
    # Draw the two stretches in turns, without replacement. Each result of the second then equals
    # its partner with this chance. The stretches could have started at any two positions.
    drawn = ids[second : second + length]
    copies_left = np.bincount(ids)[drawn] - 2 * count_earlier_copies(drawn) - 1
    chances = np.maximum(copies_left, 1) / (len(ids) - 2 * np.arange(length) - 1)
    if np.log(chances).sum() + math.log(len(ids) ** 2 / 2) > math.log(FALSE_ALARM):
        return None
    return Repeat(int(run_starts[start - lags[start]]), second, length)
