"""One fit from start to certificate, in the user's units."""

from mcsim.quantile.kernels.basis import JITTER, rebuild, refresh
from mcsim.quantile.kernels.certificate import certify, exact_coefficients, rounding_loss
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.descent import descend
from mcsim.quantile.kernels.finish import finish, set_penalty
from mcsim.quantile.kernels.records import Fits, Floats, Integers, State
from mcsim.quantile.kernels.vectors import combine
from mcsim.quantile.kernels.windows import row_of

# A fit with a larger gap is tried again from a fresh basis with less jitter.
GOOD_GAP = 1e-10
RETRIES = 3
# A search keeps the jitter below this share of the unpenalised fit's mean loss.
JITTER_SHARE = 1e-6

Index = tuple[int, int, int]


@kernel
def set_ridge_weights(state: State, weight: Floats) -> None:
    scale = state.design.scale
    for j in range(1, len(weight) + 1):
        state.basis.l2[j] = 2.0 * weight[j - 1] * (scale[0] / scale[j]) / scale[j]


@kernel
def start_cold(state: State) -> None:
    descend(state)
    _start_from_beta(state, state.basis.row[:0])


@kernel
def start_warm(state: State, coef: Floats, interpolated: Integers) -> None:
    """From an earlier fit, which may be another window's."""
    scale_coefficients(state, coef)
    _start_from_beta(state, interpolated)


@kernel
def scale_coefficients(state: State, coef: Floats) -> None:
    """Put them in `beta.coef`."""
    centre, scale, beta = state.design.centre, state.design.scale, state.beta.coef
    intercept = coef[0] - centre[0]
    for j in range(1, len(coef)):
        beta[j] = coef[j] * scale[j] / scale[0]
        intercept += coef[j] * centre[j]
    beta[0] = intercept / scale[0]


@kernel
def start_search(state: State, weight: Floats, starts: Fits, index: Index) -> None:
    """From the unpenalised fit, with less jitter if its residuals are tiny beside the response."""
    now = state.now
    now.jitter, scaled = JITTER, starts.loss[index] / state.design.scale[0]
    set_penalty(state, weight, 0.0, 0.0)
    start_warm(state, starts.coef[index], starts.interpolated[index])
    if rounding_loss(state) < scaled < JITTER / JITTER_SHARE * now.n:
        now.jitter = max(JITTER_SHARE * scaled / now.n, 1e-5 * JITTER)
        refresh(state)


@kernel
def _start_from_beta(state: State, interpolated: Integers) -> None:
    basis, now, beta, rows = state.basis, state.now, state.beta.coef, state.rows.wanted
    combine(state.design.to_theta, beta, basis.theta, len(beta))
    count = 0
    for j in range(1, len(basis.edges)):
        if beta[j] == 0.0 and basis.l1[j] > 0.0:
            rows[count] = j
            count += 1
    for observation in interpolated:
        if now.start <= observation < now.start + now.n:
            rows[count] = row_of(state, observation)
            count += 1
    rebuild(state, rows[:count])


@kernel
def solve(state: State, fits: Fits, index: Index) -> None:
    """Finish at the present penalty, certify the result and write it down."""
    usual = state.now.jitter
    for retries_left in range(RETRIES, -1, -1):
        finish(state)
        exact_coefficients(state)
        loss, objective, gap = certify(state)
        if gap <= GOOD_GAP or retries_left == 0:
            break
        state.now.jitter *= 0.01
        refresh(state)
    state.now.jitter = usual
    write_coefficients(state, fits.coef[index])
    _write_interpolated(state, fits.interpolated[index])
    scale = state.design.scale[0]
    fits.loss[index], fits.objective[index], fits.gap[index] = scale * loss, scale * objective, gap


@kernel
def write_coefficients(state: State, coef: Floats) -> None:
    """`beta.coef` in the user's units."""
    centre, scale, beta = state.design.centre, state.design.scale, state.beta.coef
    coef[0] = centre[0] + scale[0] * beta[0]
    for j in range(1, len(coef)):
        coef[j] = beta[j] * scale[0] / scale[j]
        coef[0] -= coef[j] * centre[j]


@inlined
def _write_interpolated(state: State, interpolated: Integers) -> None:
    for slot in range(len(interpolated)):
        row = state.basis.row[slot] - len(state.basis.theta)
        interpolated[slot] = state.now.origin + row if row >= 0 else -1
