"""For each window of a stretch, a loss that no fit with s slopes is below.

Such a fit leaves out one of the s + 1 predictors that are missed most. The least loss without a
predictor is at least the optimum with a penalty on it alone, and equal once that makes its slope 0.
The first such fit takes some dozens of pivots, but the next window's only a few.
"""

import math

from mcsim.quantile.kernels.basis import density_of, length_of, loss_of, rebuild
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.finish import finish
from mcsim.quantile.kernels.fitting import scale_coefficients
from mcsim.quantile.kernels.records import Fits, Floats, Samples, State
from mcsim.quantile.kernels.sliding import slide
from mcsim.quantile.kernels.vectors import add_multiple, combine, copy, dot, fill
from mcsim.quantile.kernels.windows import show_rows

# In a shorter stretch, floors would cost more pivots than they save.
LEAST_WINDOWS = 4
# The penalty is this many times the rise that is to be proved, since shrinking lowers it.
SURPLUS = 1.3
# A floor is lowered by this share of the response's scale for each row, far more than any rounding.
MARGIN = 1e-6


@kernel
def raise_floors(state: State, samples: Samples, starts: Fits, t: int, floors: Floats) -> None:
    """Fill floors[window, size], in the user's units. The stretch's first window stays open."""
    basis, now, spans, first = state.basis, state.now, samples.spans, state.now.first
    if now.end - first < LEAST_WINDOWS:
        return
    plain, p, n = state.beta.trial, len(basis.edges) - 1, now.n
    scale_coefficients(state, starts.coef[first, t, 0])
    copy(state.beta.coef, plain)
    loss = starts.loss[first, t, 0] / state.design.scale[0]
    price = loss * math.log(n) / n  # BIC's, of one slope
    enough = p * price + loss * (now.end - first) / n  # a larger rise would rule out no more
    curvature, now.ridge = n * density_of(state, loss), 0.0
    for j in range(1, p + 1):
        likely_rise = 0.5 * curvature * (plain[j] / length_of(state, j)) ** 2
        if not likely_rise > price:
            continue
        fill(basis.l1, 0.0)
        basis.l1[j] = SURPLUS * enough / abs(plain[j])
        share = min(0.5 * SURPLUS * enough / likely_rise, 1.0)  # of β(j), that the penalty takes
        is_strong = share < 1.0  # then the rows that all windows have in common will do
        show_rows(state, spans[now.end - 1 if is_strong else first, 0], spans[first, 1])
        _start_shrunk(state, plain, j, share)
        for window in range(first, now.end):
            if not is_strong:
                slide(state, spans[window, 0], spans[window, 1])
            if finish(state):
                _insert_falling(floors[window], _proved_objective(state, j))
    show_rows(state, spans[first, 0], spans[first, 1])


@inlined
def _start_shrunk(state: State, coef: Floats, j: int, share: float) -> None:
    """Take a share off β(j), and let the others make up for it as least squares would."""
    normal, theta = state.design.penalty_rows[j], state.basis.theta
    combine(state.design.to_theta, coef, theta, len(theta))
    add_multiple(theta, -share * coef[j] / dot(normal, normal), normal, len(theta))
    state.rows.wanted[0] = j if share == 1.0 else -1
    rebuild(state, state.rows.wanted[:1])


@inlined
def _proved_objective(state: State, j: int) -> float:
    theta = state.basis.theta
    penalty = state.basis.l1[j] * abs(dot(state.design.penalty_rows[j], theta))
    margin = MARGIN * state.now.n * math.sqrt(1.0 + dot(theta, theta))
    return (loss_of(state) + penalty - margin) * state.design.scale[0]


@inlined
def _insert_falling(values: Floats, value: float) -> None:
    for place in range(len(values)):
        if value > values[place]:
            values[place], value = value, values[place]
