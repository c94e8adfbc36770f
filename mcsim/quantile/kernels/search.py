"""The search for the penalty that minimises each criterion, in one window and at one quantile."""

import math

from mcsim.quantile.kernels.basis import forget_near, loss_of
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.finish import finish, set_penalty
from mcsim.quantile.kernels.fitting import solve
from mcsim.quantile.kernels.path import (
    begin_path,
    count_selected,
    cross_breakpoint,
    is_piece,
    most_breakpoints,
    name_piece,
    next_breakpoint,
)
from mcsim.quantile.kernels.records import FREE, Choices, Fits, Floats, Penalties, Search, State
from mcsim.quantile.kernels.screening import screen
from mcsim.quantile.kernels.vectors import copy

# Scores this close, relatively, are tied, and the larger λ wins.
TIED = 1e-10


@kernel
def search_path(
    state: State, search: Search, choices: Choices, weight: Floats, w: int, t: int
) -> bool:
    """Up the exact l1 path, until no larger loss can win. False if it gave up."""
    finish(state)
    begin_path(state, weight)
    lower, hope = 0.0, math.inf
    for _ in range(most_breakpoints(state)):
        upper, slot, side = next_breakpoint(state)
        if is_piece(lower, upper):
            loss, size = _present_loss(state), count_selected(state)
            if _keep_if_best(state, search, choices, w, loss, size, name_piece(lower, upper), 0.0):
                hope = _most_winning_loss(state, search, choices, w, t)
            if loss > hope or upper == math.inf:
                return True
            lower = upper
        if not cross_breakpoint(state, slot, side):
            break
    return False


@kernel
def search_grid(
    state: State, search: Search, choices: Choices, penalties: Penalties, w: int, t: int
) -> None:
    l1, l2, hope = penalties.l1[w, t], penalties.l2[w, t], math.inf
    loss_only_grows = l1[-1] == 0.0 or l2[-1] == 0.0
    for g in range(len(l1)):
        set_penalty(state, penalties.l1_weight[w, t, 0], l1[g], l2[g])
        finish(state)
        if state.now.near == 0:
            screen(state, 1.0)
        loss = _present_loss(state)
        size = _count_interpolated(state) if search.counts_rows else count_selected(state)
        if _keep_if_best(state, search, choices, w, loss, size, l1[g], l2[g]):
            hope = _most_winning_loss(state, search, choices, w, t)
        if loss > hope and loss_only_grows:
            break


@kernel
def solve_choices(
    state: State, choices: Choices, weight: Floats, fits: Fits, w: int, t: int
) -> None:
    """Return to each criterion's best fit, and certify it."""
    for c in range(len(choices.score)):
        l1, l2 = choices.l1[c], choices.l2[c]
        fits.l1[w, t, c], fits.l2[w, t, c] = l1, l2
        if c > 0 and l1 == choices.l1[c - 1] and l2 == choices.l2[c - 1]:
            _repeat_fit(fits, w, t, c)
        else:
            _return_to(state, choices, c)
            set_penalty(state, weight, l1, l2)
            solve(state, fits, (w, t, c))


@inlined
def _present_loss(state: State) -> float:
    perfect = 100.0 * state.now.jitter * state.now.n  # fits with no more loss than this tie
    return max(loss_of(state), perfect)


@inlined
def _count_interpolated(state: State) -> int:
    count = 0
    for slot in range(len(state.basis.edges)):
        count += state.basis.row[slot] >= len(state.basis.theta)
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
    is_kept = False
    for c in range(len(choices.score)):
        score = loss * search.factors[w, c, size]
        if score <= choices.score[c] * (1.0 + TIED):
            choices.score[c], choices.l1[c], choices.l2[c] = score, l1, l2
            copy(state.basis.position, choices.position[c])
            choices.offset[c], is_kept = state.now.offset, True
    return is_kept


@kernel
def _most_winning_loss(state: State, search: Search, choices: Choices, w: int, t: int) -> float:
    """For each criterion, it is that of the smallest size whose floor leaves it a chance."""
    most = 0.0
    for c in range(len(choices.score)):
        best = choices.score[c] * (1.0 + TIED)
        for size in range(search.factors.shape[2]):
            factor = search.factors[w, c, size]
            if search.floors[t, w, size] * factor <= best * state.design.scale[0]:
                most = max(most, best / factor)
                break
    return most


@inlined
def _return_to(state: State, choices: Choices, c: int) -> None:
    now = state.now
    copy(choices.position[c], state.basis.position)
    forget_near(state)
    now.offset, now.free = choices.offset[c], 0
    for slot in range(len(state.basis.edges)):
        now.free += state.basis.row[slot] == FREE


@inlined
def _repeat_fit(fits: Fits, w: int, t: int, c: int) -> None:
    for j in range(fits.coef.shape[3]):
        fits.coef[w, t, c, j] = fits.coef[w, t, c - 1, j]
        fits.interpolated[w, t, c, j] = fits.interpolated[w, t, c - 1, j]
    for values in (fits.loss, fits.objective, fits.gap):
        values[w, t, c] = values[w, t, c - 1]
