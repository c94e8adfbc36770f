"""Opening the windows in turn. Those that differ by a few ordinary rows share one design.

Such a *stretch* takes its coordinates from its first window, and a row joins it or not by what
precedes it. So no fit depends on a later row, even in its last bits.
"""

from mcsim.quantile.kernels.basis import JITTER
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.design import append_row, clear_row, load_design
from mcsim.quantile.kernels.records import FAR, MOST_JOINING, Samples, State
from mcsim.quantile.kernels.response import LARGE, draw_jitter, load_response, scale_response
from mcsim.quantile.kernels.vectors import copy, round_up

# The rows that leave may have this much leverage in all, and so may those that join. That bounds
# how far from orthonormal a window's columns can be.
MOST_LEVERAGE = 0.6
# At most this share of the rows leaves or joins, so that the response's scale still suits.
MOST_SHARE = 1 / 16


@kernel
def open_window(state: State, samples: Samples, window: int) -> None:
    """Window 0 must come first, and a stretch may not be skipped."""
    if window == 0 or window == state.now.end:
        _load_stretch(state, samples, window)
    start, last = samples.spans[window, 0], samples.spans[state.now.end - 1, 1]
    draw_jitter(state, row_of(state, start), samples.weight[start:last])
    show_rows(state, start, samples.spans[window, 1])


@kernel
def show_rows(state: State, start: int, stop: int) -> None:
    """Make these observations of the present stretch the window."""
    design, now = state.design, state.now
    now.start, now.n, now.jitter = start, stop - start, JITTER
    copy(design.response, design.y[: now.rows])
    for row in range(len(state.basis.theta), row_of(state, start)):
        design.y[row] = FAR
    for row in range(row_of(state, stop), now.rows):
        design.y[row] = FAR


@inlined
def row_of(state: State, observation: int) -> int:
    return len(state.basis.theta) + observation - state.now.origin


@inlined
def _load_stretch(state: State, samples: Samples, window: int) -> None:
    now, start, stop = state.now, samples.spans[window, 0], samples.spans[window, 1]
    now.origin, now.n = start, stop - start
    now.rows = round_up(row_of(state, stop + MOST_JOINING))
    last = min(stop + MOST_JOINING, len(samples.y))
    scale_response(state, samples.y[start:stop], samples.has_intercept)
    load_response(state, samples.y[start:last], samples.weight[start:last])
    load_design(state, samples.x[start:stop], samples.weight[start:stop], samples.has_intercept)
    now.first, now.end = window, _extend(state, samples, window)
    end = row_of(state, samples.spans[now.end - 1, 1])
    for row in range(end, now.rows):  # among them those that failed to join
        clear_row(state, row)
        state.design.jitter[row] = 0.0
    now.rows = round_up(end)


@inlined
def _extend(state: State, samples: Samples, first: int) -> int:
    """Append the rows of as many windows as may join. Return the window after the last."""
    spans, now = samples.spans, state.now
    for j in range(1, len(state.design.q)):
        if state.design.kept[j] == 0.0:  # a new row may end the redundancy
            return first + 1
    most, leaving, joining = min(MOST_JOINING, MOST_SHARE * now.n), 0.0, 0.0
    for window in range(first + 1, len(spans)):
        for end in range(2):
            if not spans[window - 1, end] <= spans[window, end] <= spans[first, end] + most:
                return window
        for observation in range(spans[window - 1, 0], spans[window, 0]):
            leaving += _disturbance(state, row_of(state, observation))
        for observation in range(spans[window - 1, 1], spans[window, 1]):
            row, weight = row_of(state, observation), samples.weight[observation]
            append_row(state, row, samples.x[observation], weight, samples.has_intercept)
            joining += _disturbance(state, row)
        if not (leaving <= MOST_LEVERAGE and joining <= MOST_LEVERAGE):
            return window
    return len(spans)


@inlined
def _disturbance(state: State, row: int) -> float:
    """The row's leverage, or more than is allowed if its response is wild."""
    if abs(state.design.response[row]) > LARGE:
        return 1.0
    return 1.0 / (state.design.closeness[row] ** 2 * state.now.n)
