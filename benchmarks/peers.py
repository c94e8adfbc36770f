"""Other solvers on the same problems. Each returns its seconds and its coefficients."""

import functools
import importlib.util
import multiprocessing
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import seconds

PATIENCE_SECONDS = 20


class Problem(NamedTuple):
    """One fit for each entry of `taus` and row of `l1`."""

    x: np.ndarray
    y: np.ndarray
    taus: np.ndarray
    l1: np.ndarray
    l2: float = 0.0

    def objectives(self, coef: np.ndarray) -> np.ndarray:
        errors, slopes = self.y - coef[:, :1] - coef[:, 1:] @ self.x.T, coef[:, 1:]
        loss = (errors * (self.taus[:, None] - (errors < 0))).sum(axis=1)
        return loss + (self.l1 * np.abs(slopes) + self.l2 * slopes**2).sum(axis=1)


Answer = tuple[float, np.ndarray]


class Skipped(Exception):
    pass


def in_r(package: str, method: str, problem: Problem) -> Answer:
    check = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        raise Skipped("skipped: not installed")
    with tempfile.TemporaryDirectory() as folder:
        for name in ("x", "y", "taus", "l1"):
            getattr(problem, name).tofile(Path(folder, name))
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), folder, method]
        try:
            subprocess.run(command, check=True, capture_output=True, timeout=PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            raise Skipped(f"stopped after {PATIENCE_SECONDS} s") from None
        except subprocess.CalledProcessError as error:
            reason = " ".join(error.stderr.decode().split("Calls:")[0].split())
            raise Skipped(f"failed: {reason[-60:]}") from None
        answer = np.fromfile(Path(folder, "answer"))
    return answer[0], answer[1:].reshape(len(problem.taus), -1)


def in_python(package: str, fit: Callable[..., np.ndarray], problem: Problem) -> Answer:
    """In a child, so that it can be stopped. A small fit comes first, to compile or import."""
    if importlib.util.find_spec(package) is None:
        raise Skipped("skipped: not installed")
    x, y, taus, l1, l2 = problem

    def fit_small() -> None:
        fit(x[:60, :3].copy(), y[:60], taus[0], l1[0, :3], l2)
        warnings.simplefilter("ignore")  # after the imports, which add filters of their own

    def answer() -> Answer:
        fits = []

        def fit_all() -> None:
            fits[:] = [fit(x, y, tau, weights, l2) for tau, weights in zip(taus, l1, strict=True)]

        return seconds(fit_all), np.array(fits)

    with warnings.catch_warnings(action="ignore"):
        fit_small()
        receiver, sender = multiprocessing.Pipe(duplex=False)
        child = multiprocessing.get_context("fork").Process(target=lambda: sender.send(answer()))
        child.start()
    try:
        if not receiver.poll(PATIENCE_SECONDS):
            raise Skipped(f"stopped after {PATIENCE_SECONDS} s")
        return receiver.recv()
    finally:
        child.kill()
        child.join()


def _scikit_learn(x: np.ndarray, y: np.ndarray, tau: float, l1: np.ndarray, _: float) -> np.ndarray:
    from sklearn.linear_model import QuantileRegressor

    scale = l1 if l1.any() else 1.0  # it has one penalty, so the columns carry the weights
    model = QuantileRegressor(quantile=tau, alpha=l1.any() / len(y)).fit(x / scale, y)
    return np.append(model.intercept_, model.coef_ / scale)


def _statsmodels(x: np.ndarray, y: np.ndarray, tau: float, *_: object) -> np.ndarray:
    from statsmodels.regression.quantile_regression import QuantReg

    return QuantReg(y, np.column_stack([np.ones(len(y)), x])).fit(tau).params


# skglm's solvers get 10 outer iterations. With their default 1,000 they outlast the patience.
def _skglm_pinball(
    x: np.ndarray, y: np.ndarray, tau: float, l1: np.ndarray, _: float
) -> np.ndarray:
    from skglm.experimental.pdcd_ws import PDCD_WS
    from skglm.experimental.quantile_regression import Pinball
    from skglm.penalties import WeightedL1

    centre = x.mean(axis=0)
    design = np.asfortranarray(np.column_stack([np.ones(len(y)), x - centre]))
    coef = PDCD_WS(max_iter=10).solve(design, y, Pinball(tau), WeightedL1(1.0, np.append(0.0, l1)))[
        0
    ]
    return np.append(coef[0] - centre @ coef[1:], coef[1:])


def _skglm_smooth(x: np.ndarray, y: np.ndarray, tau: float, l1: np.ndarray, _: float) -> np.ndarray:
    from skglm.experimental.quantile_huber import SmoothQuantileRegressor

    scale = l1 if l1.any() else 1.0
    model = SmoothQuantileRegressor(quantile=tau, alpha=l1.any() / len(y), max_iter=10).fit(
        x / scale, y
    )
    return np.append(model.intercept_, model.coef_ / scale)


def _clarabel(x: np.ndarray, y: np.ndarray, tau: float, _: np.ndarray, l2: float) -> np.ndarray:
    """Minimise τ·Σu + Σs + l2·Σβ² with s ≥ max(−u, 0): the form with the sparsest matrix."""
    import clarabel
    from scipy import sparse

    (n, p), design = x.shape, np.column_stack([np.ones(len(y)), x])
    curvature = sparse.diags(np.concatenate([[0], np.full(p, 2 * l2), np.zeros(n)]), format="csc")
    cost = np.append(-tau * design.sum(axis=0), np.ones(n))
    bounds = sparse.bmat([[design, -sparse.eye(n)], [None, -sparse.eye(n)]], "csc")
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones, right = [clarabel.NonnegativeConeT(2 * n)], np.append(y, np.zeros(n))
    solver = clarabel.DefaultSolver(curvature, cost, bounds, right, cones, settings)
    return np.array(solver.solve().x[: p + 1])


def _rehline(x: np.ndarray, y: np.ndarray, tau: float, _: np.ndarray, l2: float) -> np.ndarray:
    from rehline import plq_Ridge_Regressor

    centre, middle = x.mean(axis=0), np.quantile(y, tau)  # since it penalises the intercept
    model = plq_Ridge_Regressor(loss={"name": "QR", "qt": tau}, C=0.5 / l2)
    model.fit(x - centre, y - middle)
    return np.append(middle + model.intercept_ - centre @ model.coef_, model.coef_)


def peers_for(problem: Problem) -> dict[str, Callable[[Problem], Answer]]:
    if problem.l2:
        python = {"Clarabel": ("clarabel", _clarabel), "ReHLine": ("rehline", _rehline)}
        return {name: functools.partial(in_python, *each) for name, each in python.items()}
    (n, p), is_penalised = problem.x.shape, problem.l1.any()
    r = {f"quantreg {method}": ("quantreg", method) for method in ("br", "fn")}
    python = {"scikit-learn": ("sklearn", _scikit_learn)}
    if n > p:
        r["quantreg pfn"] = "quantreg", "pfn"
    if is_penalised:
        r["quantreg lasso"] = "quantreg", "lasso"
    else:
        python["statsmodels"] = "statsmodels", _statsmodels
    if not is_penalised or np.allclose(problem.x.std(axis=0, ddof=1), 1):  # it standardises
        r["conquer"] = "conquer", "conquer"
    python |= {"skglm pinball": ("skglm", _skglm_pinball), "skglm smooth": ("skglm", _skglm_smooth)}
    peers = {name: functools.partial(in_r, *each) for name, each in r.items()}
    return peers | {name: functools.partial(in_python, *each) for name, each in python.items()}
