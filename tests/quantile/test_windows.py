"""Overlapping windows fit as they do alone, and the bounds that end a search early are valid."""

import itertools
import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import optimum, random_problem

from mcsim.estimators import LassoQR
from mcsim.quantile import fit
from mcsim.quantile.kernels import entries
from mcsim.quantile.kernels.memory import allocate_state
from mcsim.quantile.kernels.records import allocate_fits
from mcsim.quantile.recipe import Recipe
from mcsim.quantile.solver import Solver
from mcsim.quantile.tuning import estimate

pytestmark = [
    pytest.mark.filterwarnings("ignore::mcsim.quantile.TuningWarning"),
    pytest.mark.filterwarnings("ignore::mcsim.quantile.RedundantColumnsWarning"),
]

TAUS = np.array([0.053, 0.507])
RECIPES = [Recipe(name, criteria=("BIC", "SIC")) for name in ("qr", "lasso", "alqr")]


def sample(seed, n=330):
    rng = np.random.default_rng(seed)
    x = np.hstack([rng.normal(size=(n, 3)), 0.1 * rng.normal(size=(n, 2)).cumsum(axis=0)])
    return x, x @ [1.0, 0.3, 0.0, 5.0, 0.0] + rng.normal(size=n)


def spans_of(scheme, count=24, length=300):
    return np.column_stack([np.arange(count) * (scheme == "rolling"), np.arange(count) + length])


def disturbed(how, x, y, row):
    x, y = x.copy(), y.copy()
    if how == "outlier in y":
        y[row] = -1e15
    elif how == "outlier in x":
        x[row, 1] = 1e7
    elif how == "dummy":
        x[:, 2] = np.arange(len(y)) == row
    return x, y


@pytest.mark.parametrize("scheme", ["rolling", "expanding"])
@pytest.mark.parametrize("row", [2, 305])
@pytest.mark.parametrize("how", ["not", "outlier in y", "outlier in x", "dummy"])
def test_overlapping_windows_choose_as_they_do_alone(scheme, how, row):
    x, y = disturbed(how, *sample(0), row)
    spans = spans_of(scheme)
    weight = np.resize([1.0, 2.0, 0.7], len(y))
    solver = Solver(x, y, TAUS, spans, weight)
    # Without a penalty, the slope of a dummy that is 0 throughout a window is not unique.
    for recipe in RECIPES[1:] if how == "dummy" else RECIPES:
        together = estimate(solver, recipe).coef
        for w, rows in enumerate(itertools.starmap(slice, spans)):
            alone = estimate(Solver(x[rows], y[rows], TAUS, weight=weight[rows]), recipe).coef
            assert_allclose(together[w], alone[0], rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("how", ["outlier in y", "outlier in x", "cut"])
@pytest.mark.parametrize("windows", [2, 7])
def test_no_bit_of_a_fit_depends_on_later_rows(how, windows):
    x, y = sample(1)
    spans = spans_of("rolling")
    end = spans[windows - 1, 1]
    if how == "cut":
        other = Solver(x[:end], y[:end], TAUS, spans[:windows])
    else:
        other = Solver(*disturbed(how, x, y, end), TAUS, spans)
    solver = Solver(x, y, TAUS, spans)
    for recipe in RECIPES:
        expected = estimate(solver, recipe).coef[:windows]
        assert_array_equal(estimate(other, recipe).coef[:windows], expected)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["rolling", "expanding"])
def test_lower_bounds_are_below_the_best_subsets_and_close_to_the_bound_that_they_stand_for(scheme):
    x, y = sample(2)
    spans = spans_of(scheme, 6)
    solver = Solver(x, y, TAUS, spans)
    estimate(solver, Recipe("lasso"))
    exact = 0
    for (t, tau), (w, (start, stop)) in itertools.product(enumerate(TAUS), enumerate(spans)):
        without = [np.delete(x[start:stop], j, axis=1) for j in range(5)]
        losses = sorted((optimum(rest, y[start:stop], tau)[0] for rest in without), reverse=True)
        lower_bounds = solver._dense.lower_bounds[t, w]
        assert (lower_bounds <= [*losses, 0, 0]).all()
        assert lower_bounds[1] > 1.05 * solver.plain_fits.loss[w, t, 0]
        exact += np.isclose(lower_bounds[:5], losses, rtol=1e-3).sum()
    assert exact >= 6


def test_ridge_does_not_run_away_from_a_warm_start():
    """A search along an edge that seems to move only the intercept must not ignore the slopes."""
    for seed in range(150):
        x, y = random_problem(np.random.default_rng(seed), 330, 2, "collinear")
        fits = estimate(Solver(x, y, TAUS, spans_of("rolling")), Recipe("ridge", lam=100.0))
        assert fits.gap.max() <= 1e-8


@pytest.mark.parametrize("slope", [0, 1e7])
def test_each_piece_of_a_path_is_the_fit_at_its_lambda(slope):
    x, y = sample(3, 1501)
    y += slope * x[:, 0]
    path = LassoQR(0.3).fit(x, y).path()
    assert len(path) > 500
    for lam, row in path.iloc[::37].iterrows():
        assert_allclose(row.iloc[1:], fit(x, y, 0.3, l1=lam).coef, rtol=1e-9, atol=1e-6)


def test_a_signals_handler_stops_a_kernel_midway():
    x, y = random_problem(np.random.default_rng(4), 3000, 100, "normal")
    solver = Solver(x, y, np.linspace(0.01, 0.99, 2000))
    penalties = solver.penalties(0.0, 0.0, 0.0)
    state = allocate_state(3000, 100)
    fits = allocate_fits(penalties.l1.shape, 100)
    fit(x[:, :2], y, 0.5)  # loads the kernel

    def stop_once_under_way(*_):
        if fits.loss.any():
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, stop_once_under_way)
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    try:
        with pytest.raises(KeyboardInterrupt):
            entries.fit_grid(state, solver.samples, penalties, False, fits)
    finally:
        signal.signal(signal.SIGALRM, before)
    assert 0 < np.count_nonzero(fits.loss) < 100
