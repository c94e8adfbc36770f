"""The kernels that Python calls. Each loops over the windows and quantiles of one data set."""

import math

from mcsim.quantile.kernels.basis import loss_of
from mcsim.quantile.kernels.certificate import exact_coefficients
from mcsim.quantile.kernels.compiling import entry
from mcsim.quantile.kernels.finish import finish, set_penalty
from mcsim.quantile.kernels.fitting import (
    set_ridge_weights,
    solve,
    start_cold,
    start_search,
    start_warm,
    write_coefficients,
)
from mcsim.quantile.kernels.floors import raise_floors
from mcsim.quantile.kernels.path import (
    begin_path,
    cross_breakpoint,
    is_piece,
    most_breakpoints,
    name_piece,
    next_breakpoint,
)
from mcsim.quantile.kernels.records import (
    Choices,
    Fits,
    Floats,
    Penalties,
    Pieces,
    Samples,
    Search,
    State,
)
from mcsim.quantile.kernels.references import by_reference
from mcsim.quantile.kernels.search import search_grid, search_path, solve_choices
from mcsim.quantile.kernels.windows import open_window


@entry
def fit_grid(state: State, samples: Samples, penalties: Penalties, warm: bool, fits: Fits) -> None:
    """Fit every point, each from the one before. If `warm`, point 0 of `fits` holds a start."""
    state, samples = by_reference(state), by_reference(samples)
    penalties, fits = by_reference(penalties), by_reference(fits)
    for w in range(len(samples.spans)):
        open_window(state, samples, w)
        set_ridge_weights(state, penalties.l2_weight[w])
        for t in range(len(samples.taus)):
            state.now.tau, weights = samples.taus[t], penalties.l1_weight[w, t]
            for g in range(fits.gap.shape[2]):
                l1, l2 = penalties.l1[w, t, g], penalties.l2[w, t, g]
                fits.l1[w, t, g], fits.l2[w, t, g] = l1, l2
                set_penalty(state, weights[min(g, len(weights) - 1)], l1, l2)
                if g == 0 and (warm or w > 0):
                    source = w if warm else w - 1
                    start_warm(state, fits.coef[source, t, 0], fits.interpolated[source, t, 0])
                elif g == 0:
                    start_cold(state)
                solve(state, fits, (w, t, g))


@entry
def tune(
    state: State,
    samples: Samples,
    penalties: Penalties,
    search: Search,
    starts: Fits,
    choices: Choices,
    fits: Fits,
) -> None:
    """Search the rising points of `penalties`, or the exact l1 path if there are none."""
    state, samples, penalties = by_reference(state), by_reference(samples), by_reference(penalties)
    search, starts = by_reference(search), by_reference(starts)
    choices, fits = by_reference(choices), by_reference(fits)
    for w in range(len(samples.spans)):
        open_window(state, samples, w)
        set_ridge_weights(state, penalties.l2_weight[w])
        for t in range(len(samples.taus)):
            state.now.tau, weight = samples.taus[t], penalties.l1_weight[w, t, 0]
            if search.lacks_floors and w == state.now.first:
                raise_floors(state, samples, starts, t, search.floors[t])
            start_search(state, weight, starts, (w, t, 0))
            for c in range(len(choices.score)):
                choices.score[c] = math.inf
            is_complete = True
            if penalties.l1.shape[2] == 0:
                is_complete = search_path(state, search, choices, weight, w, t)
            else:
                search_grid(state, search, choices, penalties, w, t)
            solve_choices(state, choices, weight, fits, w, t)
            if not is_complete:
                for c in range(len(choices.score)):
                    fits.gap[w, t, c] = math.inf


@entry
def list_pieces(
    state: State, samples: Samples, weight: Floats, starts: Fits, pieces: Pieces
) -> int:
    """Write down as much of the first window's l1 path as fits. Return how many pieces it has."""
    state, samples, starts = by_reference(state), by_reference(samples), by_reference(starts)
    open_window(state, samples, 0)
    state.now.tau = samples.taus[0]
    start_search(state, weight, starts, (0, 0, 0))
    finish(state)
    begin_path(state, weight)
    lower, count = 0.0, 0
    for _ in range(most_breakpoints(state)):
        upper, slot, side = next_breakpoint(state)
        if is_piece(lower, upper):
            if count < len(pieces.level):
                pieces.level[count] = name_piece(lower, upper)
                pieces.loss[count] = loss_of(state) * state.design.scale[0]
                exact_coefficients(state)
                write_coefficients(state, pieces.coef[count])
            lower, count = upper, count + 1
        if upper == math.inf or not cross_breakpoint(state, slot, side):
            break
    return count
