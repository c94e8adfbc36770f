"""Open the windows of a data set in turn, with one design for those that overlap closely.

A *window* is the range of observations that one fit uses, and to *open* it is to select it for
fitting. A *design* is the scaled, orthonormalised data (see design.py), and is costly to build.
So consecutive windows that differ by a few ordinary rows share a design, and such a run of windows
is a *stretch*. The stretch's rows outside the open window are hidden: their y is set to the huge
value `FAR`, which no fit comes near.

A stretch takes its coordinates from its first window, and whether a row joins depends on no later
row. So no fit depends on a later row, even in its last bits.

This is numba code (see __init__.py). records.py explains the terms and the arrays.
"""

from mcsim.quantile.kernels.basis import JITTER
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.design import append_row, clear_row, load_design
from mcsim.quantile.kernels.records import FAR, MAX_EXTRA_ROWS, Samples, State
from mcsim.quantile.kernels.response import OUTLIER_SIZE, draw_jitter, load_response, scale_response
from mcsim.quantile.kernels.vectors import copy, round_up

# Within a stretch, this limits the total leverage of the rows that leave, and that of the rows that
# join. The limit bounds how far from orthonormal a window's columns can be. A row's leverage is
# x'(X'X)⁻¹x, where X is the first window's predictors.
MAX_LEVERAGE = 0.6
# At most this share of the rows leaves or joins, so that the response's scale remains suitable.
MAX_CHANGED_SHARE = 1 / 16


@kernel
def open_window(state: State, samples: Samples, window: int) -> None:
    """Make a window the one that fits use, and build a new design if it starts a stretch.

    Window 0 must be opened first, and the first window of a stretch may not be skipped.
    """
    if window == 0 or window == state.scalars.end_window:
        _load_stretch(state, samples, window)
    start = samples.spans[window, 0]
    stretch_stop = samples.spans[state.scalars.end_window - 1, 1]
    draw_jitter(state, row_of(state, start), samples.weight[start:stretch_stop])
    set_window(state, start, samples.spans[window, 1])


@kernel
def set_window(state: State, start: int, stop: int) -> None:
    """Hide all observations of the current stretch except those from `start` up to `stop`.

    This resets the size of the jitter (the noise that breaks ties). It also leaves `state.basis`
    out of date, so the caller must build a new basis before pivoting.
    """
    design = state.design
    scalars = state.scalars
    scalars.window_start = start
    scalars.n = stop - start
    scalars.jitter = JITTER
    copy(design.response, design.y[: scalars.row_count])
    for row in range(len(state.basis.theta), row_of(state, start)):
        design.y[row] = FAR
    for row in range(row_of(state, stop), scalars.row_count):
        design.y[row] = FAR


@inlined
def row_of(state: State, observation: int) -> int:
    """Return the design's row for an index into the whole sample. The penalty rows come first."""
    return len(state.basis.theta) + observation - state.scalars.stretch_start


@inlined
def _load_stretch(state: State, samples: Samples, window: int) -> None:
    """Build the design of the stretch that starts with this window."""
    scalars = state.scalars
    start, stop = samples.spans[window, 0], samples.spans[window, 1]
    scalars.stretch_start = start
    scalars.n = stop - start
    scalars.row_count = round_up(row_of(state, stop + MAX_EXTRA_ROWS))  # cut to size at the end
    max_stop = min(stop + MAX_EXTRA_ROWS, len(samples.y))
    scale_response(state, samples.y[start:stop], samples.has_intercept)
    load_response(state, samples.y[start:max_stop], samples.weight[start:max_stop])
    load_design(state, samples.x[start:stop], samples.weight[start:stop], samples.has_intercept)
    scalars.first_window = window
    scalars.end_window = _extend_stretch(state, samples, window)
    end_row = row_of(state, samples.spans[scalars.end_window - 1, 1])
    for row in range(end_row, scalars.row_count):  # these include rows that failed to join
        clear_row(state, row)
        state.design.jitter[row] = 0.0
    scalars.row_count = round_up(end_row)


@inlined
def _extend_stretch(state: State, samples: Samples, first: int) -> int:
    """Append the rows of as many later windows as may join. Return the window after the last."""
    spans = samples.spans
    for j in range(1, len(state.design.q)):
        if state.design.kept[j] == 0.0:  # this column is redundant, but a new row may change that
            return first + 1
    max_shift = min(MAX_EXTRA_ROWS, MAX_CHANGED_SHARE * state.scalars.n)
    leaving_leverage = 0.0
    joining_leverage = 0.0
    for window in range(first + 1, len(spans)):
        # Side 0 is a window's start, and side 1 its stop. Neither may move back, or too far ahead.
        for side in range(2):
            if not spans[window - 1, side] <= spans[window, side] <= spans[first, side] + max_shift:
                return window
        for observation in range(spans[window - 1, 0], spans[window, 0]):
            leaving_leverage += _leverage(state, row_of(state, observation))
        for observation in range(spans[window - 1, 1], spans[window, 1]):
            row = row_of(state, observation)
            weight = samples.weight[observation]
            append_row(state, row, samples.x[observation], weight, samples.has_intercept)
            joining_leverage += _leverage(state, row)
        if not (leaving_leverage <= MAX_LEVERAGE and joining_leverage <= MAX_LEVERAGE):
            return window
    return len(spans)


@inlined
def _leverage(state: State, row: int) -> float:
    """Return the row's leverage. An outlier in y counts as 1, which ends the stretch."""
    if abs(state.design.response[row]) > OUTLIER_SIZE:
        return 1.0
    return 1.0 / (state.design.inverse_length[row] ** 2 * state.scalars.n)
