"""The kernels that Python calls. Each loops over the windows and quantiles of one data set."""

import math

from .basis import loss_of
from .certificate import exact_coefficients
from .compiling import entry, inlined, kernel
from .design import load_window
from .finish import finish, set_penalty
from .fitting import (
    count_interpolated,
    set_ridge_weights,
    solve,
    start_cold,
    start_search,
    start_warm,
    write_solution,
)
from .line_search import screen
from .path import (
    begin_path,
    count_selected,
    cross_breakpoint,
    is_piece,
    most_breakpoints,
    name_piece,
    next_breakpoint,
)
from .records import Fits, Floats, Penalties, Samples, State
from .references import by_reference

# Scores this close, relatively, are tied, and the larger λ wins.
TIED = 1e-10


@entry
def fit_grid(state: State, samples: Samples, penalties: Penalties, warm: bool, fits: Fits) -> None:
    """Fit every point, each from the one before. If `warm`, point 0 of `fits` holds a start."""
    state, samples = by_reference(state), by_reference(samples)
    penalties, fits = by_reference(penalties), by_reference(fits)
    for w in range(len(samples.spans)):
        _open_window(state, samples, penalties, w)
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
    factors: Floats,
    count_rows: bool,
    starts: Fits,
    fits: Fits,
) -> None:
    """For each criterion c, fit the penalty that minimises loss·factors[window, c, size].

    It searches the points of `penalties`, in rising order, or the exact l1 path if there are none.
    The size is the number of interpolated rows if `count_rows`, else of non-zero slopes.
    """
    state, samples = by_reference(state), by_reference(samples)
    penalties, fits = by_reference(penalties), by_reference(fits)
    for w in range(len(samples.spans)):
        _open_window(state, samples, penalties, w)
        for t in range(len(samples.taus)):
            state.now.tau, weight = samples.taus[t], penalties.l1_weight[w, t, 0]
            set_penalty(state, weight, 0.0, 0.0)
            start_search(
                state, starts.coef[w, t, 0], starts.interpolated[w, t, 0], starts.loss[w, t, 0]
            )
            for c in range(factors.shape[1]):
                fits.objective[w, t, c] = math.inf  # holds the best score during the search
            if penalties.l1.shape[2] == 0:
                complete = _search_path(state, weight, factors[w], fits, w, t)
            else:
                complete = _search_grid(state, penalties, factors[w], count_rows, fits, w, t)
            for c in range(factors.shape[1]):
                set_penalty(state, weight, fits.l1[w, t, c], fits.l2[w, t, c])
                start_warm(state, fits.coef[w, t, c], fits.interpolated[w, t, c])
                solve(state, fits, (w, t, c))
                if not complete:
                    fits.gap[w, t, c] = math.inf


@entry
def list_pieces(
    state: State, samples: Samples, weight: Floats, starts: Fits, levels: Floats
) -> int:
    """Name each piece of the first window's l1 path by a λ. Return how many there are."""
    state, samples = by_reference(state), by_reference(samples)
    load_window(state, samples, 0)
    state.now.tau = samples.taus[0]
    set_penalty(state, weight, 0.0, 0.0)
    start_search(state, starts.coef[0, 0, 0], starts.interpolated[0, 0, 0], starts.loss[0, 0, 0])
    finish(state)
    begin_path(state, weight)
    lower, count = 0.0, 0
    for _ in range(most_breakpoints(state)):
        upper, slot, side = next_breakpoint(state)
        if is_piece(lower, upper):
            if count < len(levels):
                levels[count] = name_piece(lower, upper)
            lower, count = upper, count + 1
        if upper == math.inf or not cross_breakpoint(state, slot, side):
            break
    return count


@inlined
def _open_window(state: State, samples: Samples, penalties: Penalties, w: int) -> None:
    load_window(state, samples, w)
    set_ridge_weights(state, penalties.l2_weight[w])


@kernel
def _search_path(state: State, weight: Floats, factors: Floats, fits: Fits, w: int, t: int) -> bool:
    finish(state)
    begin_path(state, weight)
    lower = 0.0
    for _ in range(most_breakpoints(state)):
        upper, slot, side = next_breakpoint(state)
        if is_piece(lower, upper):
            size, level = count_selected(state), name_piece(lower, upper)
            if not _consider(state, factors, size, level, 0.0, fits, w, t) or upper == math.inf:
                return True
            lower = upper
        if not cross_breakpoint(state, slot, side):
            break
    return False


@kernel
def _search_grid(
    state: State,
    penalties: Penalties,
    factors: Floats,
    count_rows: bool,
    fits: Fits,
    w: int,
    t: int,
) -> bool:
    l1, l2 = penalties.l1[w, t], penalties.l2[w, t]
    loss_only_grows = l1[-1] == 0.0 or l2[-1] == 0.0
    for g in range(len(l1)):
        set_penalty(state, penalties.l1_weight[w, t, 0], l1[g], l2[g])
        finish(state)
        if state.now.near == 0:
            screen(state, 1.0)
        size = count_interpolated(state) if count_rows else count_selected(state)
        if not _consider(state, factors, size, l1[g], l2[g], fits, w, t) and loss_only_grows:
            break
    return True


@inlined
def _consider(
    state: State, factors: Floats, size: int, l1: float, l2: float, fits: Fits, w: int, t: int
) -> bool:
    """Keep the present fit where it is the best so far. Return whether a larger loss could win."""
    perfect = 100.0 * state.now.jitter * state.now.n  # fits with no more loss than this tie
    loss, hope = max(loss_of(state), perfect), False
    for c in range(len(factors)):
        best = fits.objective[w, t, c] * (1.0 + TIED)
        if loss * factors[c, size] <= best:
            fits.objective[w, t, c] = loss * factors[c, size]
            fits.l1[w, t, c], fits.l2[w, t, c] = l1, l2
            exact_coefficients(state)
            write_solution(state, fits.coef[w, t, c], fits.interpolated[w, t, c])
        hope |= loss <= best
    return hope
