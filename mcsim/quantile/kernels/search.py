"""Search for the penalty that minimises each criterion, in one window and at one quantile.

A criterion scores a fit by its loss times a factor that grows with the fit's *size*: the number of
predictors that it selects, or of rows that it interpolates. The search starts at the smallest
penalty, and follows a grid or the exact l1 path. A *piece* of that path is an interval of λ with
one solution.

`Choices` keeps each criterion's best fit so far, as its *basis* (the rows that it interpolates).
Only the winners are then *certified*, that is, proved optimal from the data. Throughout, w is the
index of the window, t that of the quantile, and c that of a criterion.

This is numba code (see __init__.py). records.py explains the terms and the arrays.
"""

import math

from mcsim.quantile.kernels.basis import current_loss, reset_pivot_state
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.finish import finish, set_penalty
from mcsim.quantile.kernels.fitting import solve
from mcsim.quantile.kernels.path import (
    begin_path,
    count_selected,
    cross_breakpoint,
    is_piece,
    max_breakpoints,
    next_breakpoint,
    piece_lambda,
)
from mcsim.quantile.kernels.records import (
    FREE,
    STALE,
    Choices,
    Fits,
    Floats,
    Penalties,
    Search,
    State,
)
from mcsim.quantile.kernels.screening import screen
from mcsim.quantile.kernels.vectors import copy

# Two scores are tied if they differ by less than this share. The larger λ then wins. The searches
# that are written in Python import this constant too.
TIED = 1e-10


@kernel
def search_path(
    state: State, search: Search, choices: Choices, l1_weight: Floats, w: int, t: int
) -> bool:
    """Score the pieces of the exact l1 path until no later piece can win.

    Return False if the path could not be followed that far.
    """
    finish(state)  # pivots to the exact optimum at λ = 0, where the path begins
    begin_path(state, l1_weight)
    lower = 0.0  # the current piece runs from λ = `lower` to λ = `upper`
    max_loss = math.inf  # no fit with a larger loss can win
    for _ in range(max_breakpoints(state)):
        upper, slot, sign = next_breakpoint(state)
        if is_piece(lower, upper):
            loss = _loss_to_score(state)
            size = count_selected(state)
            lam = piece_lambda(lower, upper)
            if _keep_if_best(state, search, choices, w, loss, size, lam, 0.0):
                max_loss = _max_winning_loss(state, search, choices, w, t)
            if loss > max_loss or upper == math.inf:  # the loss only grows along the path
                return True
            lower = upper
        if not cross_breakpoint(state, slot, sign):
            break
    return False


@kernel
def search_grid(
    state: State, search: Search, choices: Choices, penalties: Penalties, w: int, t: int
) -> None:
    """Score the fits at the grid's points until no later fit can win.

    The points must be sorted from the smallest penalty to the largest.
    """
    l1 = penalties.l1[w, t]
    l2 = penalties.l2[w, t]
    max_loss = math.inf
    # The loss is sure to grow along the grid only if the grid uses just one of the two penalties.
    loss_only_grows = l1[-1] == 0.0 or l2[-1] == 0.0
    for point in range(len(l1)):
        set_penalty(state, penalties.l1_weight[w, t, 0], l1[point], l2[point])
        finish(state)
        if state.scalars.near_count == STALE:  # gather the nearby rows for `count_selected`
            screen(state, widening=1.0)
        loss = _loss_to_score(state)
        size = _count_interpolated(state) if search.counts_rows else count_selected(state)
        if _keep_if_best(state, search, choices, w, loss, size, l1[point], l2[point]):
            max_loss = _max_winning_loss(state, search, choices, w, t)
        if loss > max_loss and loss_only_grows:
            break


@kernel
def solve_choices(
    state: State, choices: Choices, l1_weight: Floats, fits: Fits, w: int, t: int
) -> None:
    """Restore each criterion's best fit, certify it, and write it to `fits`."""
    for c in range(len(choices.score)):
        l1, l2 = choices.l1[c], choices.l2[c]
        fits.l1[w, t, c] = l1
        fits.l2[w, t, c] = l2
        if c > 0 and l1 == choices.l1[c - 1] and l2 == choices.l2[c - 1]:
            _copy_previous_fit(fits, w, t, c)
        else:
            _restore_choice(state, choices, c)
            set_penalty(state, l1_weight, l1, l2)
            solve(state, fits, (w, t, c))


@inlined
def _loss_to_score(state: State) -> float:
    """Return the current loss, or a floor if that is higher, so that all perfect fits tie.

    The floor is above any loss that the jitter (the noise that breaks ties in y) can cause.
    """
    perfect_loss = 100.0 * state.scalars.jitter * state.scalars.n
    return max(current_loss(state), perfect_loss)


@inlined
def _count_interpolated(state: State) -> int:
    """Return the number of observations in the basis."""
    count = 0
    for slot in range(len(state.basis.edges)):
        is_observation = state.basis.row[slot] >= len(state.basis.theta)  # penalty rows come first
        count += is_observation
    return count


@inlined
def _keep_if_best(
    state: State,
    search: Search,
    choices: Choices,
    w: int,
    loss: float,
    size: int,
    l1: float,
    l2: float,
) -> bool:
    """Save the current fit for each criterion by which it is best so far. Return True if any."""
    is_kept = False
    for c in range(len(choices.score)):
        score = loss * search.factors[w, c, size]
        if score <= choices.score[c] * (1.0 + TIED):
            choices.score[c] = score
            choices.l1[c] = l1
            choices.l2[c] = l2
            copy(state.basis.storage, choices.basis_storage[c])
            choices.loss_offset[c] = state.scalars.loss_offset
            is_kept = True
    return is_kept


@kernel
def _max_winning_loss(state: State, search: Search, choices: Choices, w: int, t: int) -> float:
    """Return the largest loss with which a later fit could still win by some criterion.

    The smaller a fit's size, the larger the loss with which it can win. But a size cannot win if
    even its lower bound on the loss scores too high. So each criterion's limit comes from the
    smallest size that can still win.
    """
    max_loss = 0.0
    for c in range(len(choices.score)):
        best_score = choices.score[c] * (1.0 + TIED)
        for size in range(search.factors.shape[2]):
            factor = search.factors[w, c, size]
            # The bounds are in the user's units. scale[0], the scale of y, converts the score.
            if search.lower_bounds[t, w, size] * factor <= best_score * state.design.scale[0]:
                max_loss = max(max_loss, best_score / factor)
                break
    return max_loss


@inlined
def _restore_choice(state: State, choices: Choices, c: int) -> None:
    """Make the basis that was saved for criterion c the current one."""
    scalars = state.scalars
    copy(choices.basis_storage[c], state.basis.storage)
    reset_pivot_state(state)
    scalars.loss_offset = choices.loss_offset[c]  # `current_loss` needs this besides the basis
    scalars.free_count = 0
    for slot in range(len(state.basis.edges)):
        scalars.free_count += state.basis.row[slot] == FREE


@inlined
def _copy_previous_fit(fits: Fits, w: int, t: int, c: int) -> None:
    """Give criterion c the fit of criterion c − 1."""
    for j in range(fits.coef.shape[3]):
        fits.coef[w, t, c, j] = fits.coef[w, t, c - 1, j]
        fits.interpolated[w, t, c, j] = fits.interpolated[w, t, c - 1, j]
    for values in (fits.loss, fits.objective, fits.gap):
        values[w, t, c] = values[w, t, c - 1]
