"""The kernels that Python calls: fit a grid of penalties, tune λ, or list an l1 path.

This is numba code: `@entry` compiles a function for Python to call, and __init__.py says which
Python is allowed in it. records.py explains the arguments and the terms.

`samples` holds the data, with the windows (ranges of observations) and the quantiles to fit. w is
the index of a window, and t that of a quantile. `state` holds the work arrays. Each function writes
its results into its last argument. The *l1 path* is the solution as λ rises from 0, and a *piece*
of it is an interval of λ over which the solution stays the same.
"""

import math

from mcsim.quantile.kernels.basis import current_loss
from mcsim.quantile.kernels.certificate import compute_exact_coefficients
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
from mcsim.quantile.kernels.lower_bounds import compute_lower_bounds
from mcsim.quantile.kernels.path import (
    begin_path,
    cross_breakpoint,
    is_piece,
    max_breakpoints,
    next_breakpoint,
    piece_lambda,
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
    """Fit every point of `penalties`, in every window and at every quantile.

    A point is one pair of strengths l1 and l2. Each point's fit starts from the previous point's.
    If `warm` is true, `fits` is an input too: point 0 starts from the `coef` and `interpolated`
    that the caller has put at [w, t, 0]. Otherwise point 0 starts from the previous window's
    point 0, or in window 0 from scratch.
    """
    # These lines are not no-ops. Each swaps a tuple for a pointer to it, which saves numba from
    # copying the tuple into every kernel that is called (see references.py).
    state = by_reference(state)
    samples = by_reference(samples)
    penalties = by_reference(penalties)
    fits = by_reference(fits)
    for w in range(len(samples.spans)):
        open_window(state, samples, w)
        set_ridge_weights(state, penalties.l2_weight[w])
        for t in range(len(samples.taus)):
            state.scalars.tau = samples.taus[t]
            l1_weights = penalties.l1_weight[w, t]  # one set for each point, or one for all
            for point in range(fits.gap.shape[2]):
                l1, l2 = penalties.l1[w, t, point], penalties.l2[w, t, point]
                fits.l1[w, t, point] = l1
                fits.l2[w, t, point] = l2
                set_penalty(state, l1_weights[min(point, len(l1_weights) - 1)], l1, l2)
                if point == 0 and (warm or w > 0):
                    source = w if warm else w - 1
                    start_warm(state, fits.coef[source, t, 0], fits.interpolated[source, t, 0])
                elif point == 0:
                    start_cold(state)
                solve(state, fits, (w, t, point))


@entry
def tune(
    state: State,
    samples: Samples,
    penalties: Penalties,
    search: Search,
    unpenalised: Fits,
    choices: Choices,
    fits: Fits,
) -> None:
    """Find each criterion's best fit, in every window and at every quantile.

    The search starts from the `unpenalised` fits, and `choices` is its work space. The caller must
    have sorted the points of `penalties` in ascending order. With no points, the search follows the
    exact l1 path instead. If the path is lost too early, `fits.gap` (the bound on a fit's distance
    from the optimum) is set to infinity, which marks the fits as inexact.
    """
    state = by_reference(state)  # pointers in place of copies, as in `fit_grid`
    samples = by_reference(samples)
    penalties = by_reference(penalties)
    search = by_reference(search)
    unpenalised = by_reference(unpenalised)
    choices = by_reference(choices)
    fits = by_reference(fits)
    for w in range(len(samples.spans)):
        open_window(state, samples, w)
        set_ridge_weights(state, penalties.l2_weight[w])
        for t in range(len(samples.taus)):
            state.scalars.tau = samples.taus[t]
            l1_weight = penalties.l1_weight[w, t, 0]
            # Overlapping windows form stretches (see windows.py). In the first window of each, one
            # call computes the bounds for the whole stretch. That call overwrites the basis, so it
            # must come before `start_search`.
            if search.lacks_lower_bounds and w == state.scalars.first_window:
                compute_lower_bounds(state, samples, unpenalised, t, search.lower_bounds[t])
            start_search(state, l1_weight, unpenalised, (w, t, 0))
            for c in range(len(choices.score)):
                choices.score[c] = math.inf
            is_complete = True
            follows_path = penalties.l1.shape[2] == 0
            if follows_path:
                is_complete = search_path(state, search, choices, l1_weight, w, t)
            else:
                search_grid(state, search, choices, penalties, w, t)
            solve_choices(state, choices, l1_weight, fits, w, t)
            if not is_complete:
                for c in range(len(choices.score)):
                    fits.gap[w, t, c] = math.inf


@entry
def list_pieces(
    state: State, samples: Samples, l1_weight: Floats, unpenalised: Fits, pieces: Pieces
) -> int:
    """Write the l1 path of the first window and quantile to `pieces`, as far as there is room.

    Return the number of pieces in the whole path, so that the caller can retry with more room.
    """
    # Pointers, as in `fit_grid`. `pieces` needs none, because it is not passed on as a whole.
    state = by_reference(state)
    samples = by_reference(samples)
    unpenalised = by_reference(unpenalised)
    open_window(state, samples, 0)
    state.scalars.tau = samples.taus[0]
    start_search(state, l1_weight, unpenalised, (0, 0, 0))
    finish(state)  # pivots to the exact optimum at λ = 0, where the path begins
    begin_path(state, l1_weight)
    lower = 0.0  # the current piece runs from λ = `lower` to λ = `upper`
    count = 0
    for _ in range(max_breakpoints(state)):
        upper, slot, sign = next_breakpoint(state)  # `slot` and `sign` name the pivot at `upper`
        if is_piece(lower, upper):
            if count < len(pieces.lam):
                pieces.lam[count] = piece_lambda(lower, upper)
                # scale[0] is the scale of y, which turns the loss back into the user's units.
                pieces.loss[count] = current_loss(state) * state.design.scale[0]
                compute_exact_coefficients(state)
                write_coefficients(state, pieces.coef[count])
            lower = upper
            count += 1
        if upper == math.inf or not cross_breakpoint(state, slot, sign):
            break
    return count
