"""The search for λ chooses the fit that a brute-force search chooses."""

import doctest

import numpy as np
import pytest
from oracles import objective, optimum, random_problem

from mcsim.quantile import fit, tuning
from mcsim.quantile.solver import Solver
from mcsim.quantile.tuning import Recipe, estimate, l1_weights, lambda_grid


def problem(seed, n=60, p=4, kind="walks", tau=0.3):
    x, y = random_problem(np.random.default_rng(seed), n, p, kind)
    return x, y, Solver(x, y, np.array([tau]))


def penalty_rate(criterion, n, p):
    return {"BIC": np.log(n), "GIC": np.log(p) * np.log(np.log(n)), "AIC": 2}[criterion] / n


def every_piece(x, y, tau, weights):
    """Return the (loss, size) of each piece of the path, found by linear programmes alone.

    The optimum is concave and piecewise linear in λ, so where two solutions' lines cross there is
    either a breakpoint or a new solution.
    """

    def solve(lam):
        _, intercept, coef = optimum(x, y, tau, lam * weights)
        size = np.count_nonzero(np.abs(coef) > 1e-9)
        return objective(x, y, tau, intercept, coef), weights @ np.abs(coef), size

    def between(low, high):
        lam = (high[0] - low[0]) / (low[1] - high[1])
        middle = solve(lam)
        if middle[0] + lam * middle[1] > (low[0] + lam * low[1]) * (1 - 1e-11):
            return []
        return [*between(low, middle), middle, *between(middle, high)]

    first, last = solve(0.0), solve(1e7)
    return [(loss, size) for loss, _, size in [first, *between(first, last), last]]


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["lasso", "alqr"])
@pytest.mark.parametrize("seed", range(5))
def test_the_path_chooses_as_brute_force_does(seed, penalty):
    x, y, solver = problem(seed, kind=["walks", "normal"][seed % 2])
    weights = np.ones(4) if penalty == "lasso" else 1 / np.abs(optimum(x, y, 0.3)[2])
    pieces = every_piece(x, y, 0.3, weights)
    assert len(solver.pieces(weights).lam) == len(pieces) > 4
    criteria = ("BIC", "GIC", "AIC")
    fits = estimate(solver, Recipe(penalty, criteria=criteria))
    for c, criterion in enumerate(criteria):
        rate = penalty_rate(criterion, 60, 4)
        loss, size = min(pieces, key=lambda piece: np.log(piece[0]) + rate * piece[1])
        assert fits.loss[0, 0, c] == pytest.approx(loss, rel=1e-8)
        assert np.count_nonzero(fits.coef[0, 0, c, 1:]) == size
        again = fit(x, y, 0.3, l1=fits.l1[0, 0, c] * weights)
        assert again.coef == pytest.approx(fits.coef[0, 0, c, 1:], abs=1e-9)


@pytest.mark.parametrize("penalty", ["lasso", "alqr"])
def test_a_grid_of_the_paths_lambdas_gives_the_paths_choice(penalty):
    *_, solver = problem(11, 300, 8)
    grid = tuple(solver.pieces(l1_weights(solver, Recipe(penalty))[0, 0]).lam)
    path = estimate(solver, Recipe(penalty, criteria=("BIC", "GIC")))
    on_grid = estimate(solver, Recipe(penalty, criteria=("BIC", "GIC"), search="grid", grid=grid))
    assert on_grid.l1 == pytest.approx(path.l1, rel=1e-7)
    assert on_grid.coef == pytest.approx(path.coef, abs=1e-9)


@pytest.mark.filterwarnings("ignore:BIC shrinks ridge")
@pytest.mark.parametrize(("n", "p"), [(120, 5), (30, 60)])
@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_the_grid_chooses_as_separate_fits_do(penalty, n, p):
    x, y, solver = problem(12, n, p, "normal")
    recipe = Recipe(penalty, search="grid", grid=20)
    scores = {}
    for lam in lambda_grid(solver, recipe, np.ones((1, 1, p)))[0, 0]:
        one = fit(x, y, 0.3, **{"l2" if penalty == "ridge" else "l1": lam})
        interpolated = np.abs(y - one.intercept - x @ one.coef) < 1e-9
        size = np.count_nonzero(interpolated if penalty == "ridge" else one.coef)
        loss = objective(x, y, 0.3, one.intercept, one.coef)
        if size <= n / 2:
            scores[lam] = round(np.log(loss) + penalty_rate("BIC", n, p) * size, 9)
    fits = estimate(solver, recipe)
    assert (fits.l1 + fits.l2).item() == max(scores, key=lambda lam: (-scores[lam], lam))


def test_windows_fit_as_they_do_alone():
    x, y, _ = problem(13, 150, 5)
    taus = np.array([0.1, 0.5])
    spans = np.array([[0, 140], [3, 143], [0, 150]])
    together = estimate(Solver(x, y, taus, spans), Recipe("alqr")).coef
    for w, (start, stop) in enumerate(spans):
        alone = estimate(Solver(x[start:stop], y[start:stop], taus), Recipe("alqr")).coef
        assert together[w] == pytest.approx(alone[0], abs=1e-9)


@pytest.mark.parametrize("penalty", ["lasso", "alqr", "ridge"])
@pytest.mark.parametrize("slopes", [(2.0, 0.0, -1.0), (0.0, 0.0, 0.0)])
def test_tuning_copes_with_a_loss_of_zero(slopes, penalty):
    x = np.random.default_rng(14).normal(size=(40, 3))
    fits = estimate(Solver(x, 1 + x @ slopes, np.array([0.5])), Recipe(penalty))
    assert fits.coef[0, 0, 0] == pytest.approx([1, *slopes], abs=1e-9)


def test_wide_alqr_asks_for_another_pilot():
    *_, solver = problem(15, 30, 50, "normal")
    with pytest.raises(ValueError, match='Set pilot to "lasso" or "ridge"'):
        estimate(solver, Recipe("alqr"))
    for pilot in ("lasso", "ridge"):
        assert estimate(solver, Recipe("alqr", pilot=pilot)).gap.max() <= 1e-8


def test_a_pilots_zeros_drop_predictors_and_tiny_values_leave_the_grid_useful():
    x, y, solver = problem(16, 200, 8, "normal")
    pilot = estimate(solver, Recipe("lasso")).coef[0, 0, 0, 1:]
    chosen = estimate(solver, Recipe("alqr", pilot="lasso", search="grid")).coef[0, 0, 0, 1:]
    assert chosen.any()
    assert (pilot == 0).any()
    assert not chosen[pilot == 0].any()
    weights = np.array([1e300, np.inf, 1e20, 1, 1, 1, 1, 1])
    grid = lambda_grid(solver, Recipe("alqr"), weights[None, None])[0, 0]
    sizes = [np.count_nonzero(fit(x, y, 0.3, l1=lam * weights).coef) for lam in grid[[0, -1]]]
    assert sizes == [5, 0]


@pytest.mark.parametrize("documented", [Solver, estimate])
def test_the_examples_for_contributors_run(documented):
    names = vars(tuning).copy()
    examples = doctest.DocTestParser().get_doctest(documented.__doc__, names, "example", None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(examples)
    assert attempted > 0
    assert failed == 0


def test_gic_with_one_predictor_warns():
    with pytest.warns(UserWarning, match="GIC has no penalty"):
        estimate(problem(17, p=1)[2], Recipe("lasso", criteria=("GIC",)))
