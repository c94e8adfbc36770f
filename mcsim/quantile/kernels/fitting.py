"""Run one fit: start it, finish it, certify it, and record it in the user's units.

A fit starts cold, from coordinate descent, or warm, from an earlier fit. Either start leaves a
*basis*, a set of rows that the fit passes through. `solve` exchanges those rows, in *pivots*, until
the fit is optimal. It then *certifies* the fit by computing its *gap*, a bound on how far the
objective is above the optimum. The pivots see y with a little noise, the *jitter*, to break ties.

This is numba code (see __init__.py). records.py explains the terms and the arrays. The kernels work
on centred and scaled data, and entry 0 of `design.centre` and `design.scale` belongs to y.
"""

from mcsim.quantile.kernels.basis import JITTER, build_basis, rebuild_basis
from mcsim.quantile.kernels.certificate import certify, compute_exact_coefficients, rounding_loss
from mcsim.quantile.kernels.compiling import inlined, kernel
from mcsim.quantile.kernels.descent import descend
from mcsim.quantile.kernels.finish import finish, set_penalty
from mcsim.quantile.kernels.records import Fits, Floats, Integers, State
from mcsim.quantile.kernels.vectors import combine
from mcsim.quantile.kernels.windows import row_of

# A fit with a larger gap than this is tried again, from a rebuilt basis and with less jitter.
# The package `large` uses these two limits for its own fits.
GOOD_GAP = 1e-10
MAX_RETRIES = 3
# A search for λ keeps the jitter below this share of the unpenalised fit's mean loss.
MAX_JITTER_SHARE = 1e-6

# Where one fit is in `Fits`: its window, its quantile, and its grid point or criterion.
FitPosition = tuple[int, int, int]


@kernel
def set_ridge_weights(state: State, l2_weight: Floats) -> None:
    """Set `basis.l2` from the user's ridge weights, doubled because it multiplies β(j)²/2."""
    scale = state.design.scale
    for j in range(1, len(l2_weight) + 1):
        state.basis.l2[j] = 2.0 * l2_weight[j - 1] * (scale[0] / scale[j]) / scale[j]


@kernel
def start_cold(state: State) -> None:
    """Build a first basis from the approximate solution that coordinate descent finds."""
    descend(state)
    no_observations = state.basis.row[:0]  # a kernel cannot allocate even an empty array
    _start_from_beta(state, no_observations)


@kernel
def start_warm(state: State, coef: Floats, interpolated: Integers) -> None:
    """Build a first basis from an earlier fit, which may be another window's."""
    scale_coefficients(state, coef)
    _start_from_beta(state, interpolated)


@kernel
def scale_coefficients(state: State, coef: Floats) -> None:
    """Convert `coef` from the user's units, and put the result in `beta_work.coef`."""
    centre = state.design.centre
    scale = state.design.scale
    beta = state.beta_work.coef
    intercept = coef[0] - centre[0]
    for j in range(1, len(coef)):
        beta[j] = coef[j] * scale[j] / scale[0]
        intercept += coef[j] * centre[j]
    beta[0] = intercept / scale[0]


@kernel
def start_search(state: State, l1_weight: Floats, unpenalised: Fits, index: FitPosition) -> None:
    """Start a search for λ from the unpenalised fit at `index`.

    If that fit's residuals are tiny beside the response, the search gets less jitter.
    """
    scalars = state.scalars
    scalars.jitter = JITTER
    scaled_loss = unpenalised.loss[index] / state.design.scale[0]
    set_penalty(state, l1_weight, 0.0, 0.0)
    start_warm(state, unpenalised.coef[index], unpenalised.interpolated[index])
    # Reduce the jitter if it exceeds its share of the mean loss, unless that loss is only rounding.
    if rounding_loss(state) < scaled_loss < JITTER / MAX_JITTER_SHARE * scalars.n:
        scalars.jitter = max(MAX_JITTER_SHARE * scaled_loss / scalars.n, 1e-5 * JITTER)
        rebuild_basis(state)


@kernel
def _start_from_beta(state: State, interpolated: Integers) -> None:
    """Build a basis at `beta_work.coef`.

    For each penalised β(j) that is 0, the basis includes row j, the *penalty row* that holds β(j)
    at 0. The basis also includes each `interpolated` observation that is in the current window.
    """
    basis = state.basis
    scalars = state.scalars
    beta = state.beta_work.coef
    rows = state.row_work.basis_rows
    combine(state.design.to_theta, beta, basis.theta, len(beta))
    count = 0
    for j in range(1, len(basis.edges)):
        if beta[j] == 0.0 and basis.l1[j] > 0.0:
            rows[count] = j
            count += 1
    for observation in interpolated:
        if scalars.window_start <= observation < scalars.window_start + scalars.n:
            rows[count] = row_of(state, observation)
            count += 1
    build_basis(state, rows[:count])


@kernel
def solve(state: State, fits: Fits, index: FitPosition) -> None:
    """Pivot to the optimum at the current penalty, certify it, and write it to `fits` at `index`.

    The caller fills in `fits.l1` and `fits.l2`.
    """
    usual_jitter = state.scalars.jitter
    for retries_left in range(MAX_RETRIES, -1, -1):
        finish(state)
        compute_exact_coefficients(state)
        loss, objective, gap = certify(state)
        if gap <= GOOD_GAP or retries_left == 0:
            break
        state.scalars.jitter *= 0.01
        rebuild_basis(state)
    state.scalars.jitter = usual_jitter
    write_coefficients(state, fits.coef[index])
    _write_interpolated(state, fits.interpolated[index])
    scale = state.design.scale[0]
    fits.loss[index] = scale * loss
    fits.objective[index] = scale * objective
    fits.gap[index] = gap


@kernel
def write_coefficients(state: State, coef: Floats) -> None:
    """Convert `beta_work.coef` to the user's units, and put the result in `coef`."""
    centre = state.design.centre
    scale = state.design.scale
    beta = state.beta_work.coef
    coef[0] = centre[0] + scale[0] * beta[0]
    for j in range(1, len(coef)):
        coef[j] = beta[j] * scale[0] / scale[j]
        coef[0] -= coef[j] * centre[j]


@inlined
def _write_interpolated(state: State, interpolated: Integers) -> None:
    """Record each basis row as an index into the whole sample, or −1 if not an observation."""
    for slot in range(len(interpolated)):
        offset = state.basis.row[slot] - len(state.basis.theta)  # the penalty rows come first
        is_observation = offset >= 0
        interpolated[slot] = state.scalars.stretch_start + offset if is_observation else -1
