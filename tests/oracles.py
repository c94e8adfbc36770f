"""Independent solutions: HiGHS for the linear programme, Clarabel for the quadratic one."""

import clarabel
import numpy as np
import scipy.sparse as sparse
from scipy.optimize import linprog


def objective(x, y, tau, intercept, coef, l1=0.0, l2=0.0, weight=1.0):
    errors = y - intercept - x @ coef
    l1 = np.broadcast_to(l1, coef.shape)[coef != 0]
    loss = np.sum(weight * errors * (tau - (errors < 0)))
    return loss + l1 @ np.abs(coef[coef != 0]) + (l2 * coef) @ coef


def optimum(x, y, tau, l1=0.0, l2=0.0, intercept=True, weight=1.0):
    """(objective, intercept, coef). The data are scaled first, as both solvers need."""
    n, p = x.shape
    l1 = np.broadcast_to(np.asarray(l1, float), p)
    x_centre, y_centre = x.mean(0) * intercept, y.mean() * intercept
    kept = np.isfinite(l1) & (np.ptp(x, axis=0) > 0 if intercept else x.any(axis=0))
    x_scale = np.sqrt(((x - x_centre) ** 2).mean(0))[kept]
    y_scale = np.sqrt(((y - y_centre) ** 2).mean()) or 1.0
    z, v, k = (x - x_centre)[:, kept] / x_scale, (y - y_centre) / y_scale, kept.sum()
    # The variables: intercept, β⁺, β⁻, positive residuals, negative residuals.
    equations = sparse.hstack(
        [np.full((n, 1), 1.0 * intercept), z, -z, sparse.eye(n), -sparse.eye(n)], "csc"
    )
    slopes = l1[kept] / x_scale
    cost = np.concatenate(
        [[0], slopes, slopes, np.full(n, tau * weight), np.full(n, (1 - tau) * weight)]
    )
    if not np.any(l2):
        bounds = [(None, None)] + [(0, None)] * (len(cost) - 1)
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        solution = linprog(cost, A_eq=equations, b_eq=v, bounds=bounds, options=tight).x
    else:
        curvature = 2 * np.full(p, l2)[kept] * y_scale / x_scale**2
        diagonal = np.concatenate([[0], curvature, curvature, np.zeros(2 * n)])
        solution = _quadratic(diagonal, cost, equations, v)
    coef = np.zeros(p)
    coef[kept] = (solution[1 : 1 + k] - solution[1 + k : 1 + 2 * k]) * y_scale / x_scale
    constant = y_centre + y_scale * solution[0] * intercept - x_centre @ coef
    return objective(x, y, tau, constant, coef, l1, l2, weight), constant, coef


def _quadratic(diagonal, cost, equations, right):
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


KINDS = ["normal", "walks", "collinear", "scaled", "discrete", "cauchy"]
