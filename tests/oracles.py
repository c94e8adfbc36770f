"""Independent solutions of quantile regressions, and random problems, for checking the solver.

HiGHS solves the linear programme. With a ridge penalty, Clarabel solves the quadratic one.
"""

import clarabel
import numpy as np
import scipy.sparse as sparse
from scipy.optimize import linprog

# The kinds of data that `random_problem` draws.
KINDS = ["normal", "walks", "collinear", "scaled", "discrete", "cauchy"]


def objective(x, y, tau, intercept, coef, l1=0.0, l2=0.0, weight=1.0):
    """Return the check loss plus the penalties, at the given intercept and slopes."""
    errors = y - intercept - x @ coef
    l1 = np.broadcast_to(l1, coef.shape)[coef != 0]
    loss = np.sum(weight * errors * (tau - (errors < 0)))
    return loss + l1 @ np.abs(coef[coef != 0]) + (l2 * coef) @ coef


def optimum(x, y, tau, l1=0.0, l2=0.0, intercept=True, weight=1.0):
    """Return the optimal (objective, intercept, coef). Both solvers need the data scaled first."""
    n, p = x.shape
    l1 = np.broadcast_to(np.asarray(l1, float), p)
    x_centre = x.mean(0) * intercept
    y_centre = y.mean() * intercept
    kept = np.isfinite(l1) & (np.ptp(x, axis=0) > 0 if intercept else x.any(axis=0))
    x_scale = np.sqrt(((x - x_centre) ** 2).mean(0))[kept]
    y_scale = np.sqrt(((y - y_centre) ** 2).mean()) or 1.0
    scaled_x = (x - x_centre)[:, kept] / x_scale
    scaled_y = (y - y_centre) / y_scale
    k = kept.sum()
    # The variables: intercept, β⁺, β⁻, positive residuals, negative residuals.
    equations = sparse.hstack(
        [np.full((n, 1), 1.0 * intercept), scaled_x, -scaled_x, sparse.eye(n), -sparse.eye(n)],
        "csc",
    )
    scaled_l1 = l1[kept] / x_scale
    cost = np.concatenate(
        [[0], scaled_l1, scaled_l1, np.full(n, tau * weight), np.full(n, (1 - tau) * weight)]
    )
    if not np.any(l2):
        bounds = [(None, None)] + [(0, None)] * (len(cost) - 1)
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        solution = linprog(cost, A_eq=equations, b_eq=scaled_y, bounds=bounds, options=tight).x
    else:
        curvature = 2 * np.full(p, l2)[kept] * y_scale / x_scale**2
        diagonal = np.concatenate([[0], curvature, curvature, np.zeros(2 * n)])
        solution = _solve_quadratic(diagonal, cost, equations, scaled_y)
    coef = np.zeros(p)
    coef[kept] = (solution[1 : 1 + k] - solution[1 + k : 1 + 2 * k]) * y_scale / x_scale
    constant = y_centre + y_scale * solution[0] * intercept - x_centre @ coef
    return objective(x, y, tau, constant, coef, l1, l2, weight), constant, coef


def _solve_quadratic(diagonal, cost, equations, right):
    """Minimise Σ diagonal·v²/2 + cost·v, subject to equations @ v = right and v[1:] ≥ 0."""
    signs = -sparse.eye(len(cost), format="csr")[1:]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    solver = clarabel.DefaultSolver(
        sparse.diags(diagonal, format="csc"),
        cost,
        sparse.vstack([equations, signs], "csc"),
        np.append(right, np.zeros(len(cost) - 1)),
        [clarabel.ZeroConeT(len(right)), clarabel.NonnegativeConeT(len(cost) - 1)],
        settings,
    )
    return np.array(solver.solve().x)


def random_problem(rng, n, p, kind="normal"):
    """Return x of shape (n, p) and y, for one of the `KINDS` of data."""
    x = rng.normal(size=(n, p))
    if kind == "walks":
        x = x.cumsum(axis=0)
    elif kind == "collinear":
        x = rng.normal(size=(n, 1)) + 1e-3 * x
    elif kind == "scaled":
        x = (x + rng.normal(size=p) * 10) * 10.0 ** rng.integers(-3, 4, size=p)
    elif kind == "discrete":
        return (x > 0).astype(float), rng.integers(0, 3, size=n).astype(float)
    coef = rng.normal(size=p) * (rng.random(p) < 0.5) / np.maximum(x.std(axis=0), 1e-9)
    noise = rng.standard_cauchy(n) if kind == "cauchy" else rng.exponential(size=n)
    return x, x @ coef + noise
