"""Many predictors, and long paths."""

import numpy as np

from benchmarks.measuring import heading, line, on_one_core, seconds, verdict
from benchmarks.races import Times, cold_race, compare, grid_race, list_faster_peers, sparse_problem
from benchmarks.release import interpreter, released
from mcsim.estimators import LassoQR

_TUNING = """
import time, numpy as np
from mcsim.estimators import LassoQR
rng = np.random.default_rng(0)
x = rng.normal(size=(1000, 1000))
y = x[:, :5] @ np.linspace(2, 1, 5) + rng.standard_t(3, 1000)
def seconds(n, p):
    started = time.perf_counter()
    assert LassoQR().fit(x[:n, :p], y[:n]).gap_ <= 1e-8
    return time.perf_counter() - started
seconds(50, 3), seconds(50, 60), seconds(200, 150)
"""


def lasso_grid(n: int, p: int, **options: object) -> Times:
    x, y = sparse_problem(n, p)
    top = np.abs(x.T @ (0.5 - (y < np.median(y)))).max()
    grid = np.ones((1, 1, p)), np.geomspace(top / 20, top, 50)[None, None]
    title = f"A 50-point LASSO grid over a factor of 20, n = {n:,}, p = {p:,}"
    return grid_race(title, x, y, np.array([0.5]), [grid], **options)


def grids() -> None:
    times = lasso_grid(200, 1000, every=10)
    compare("against the fastest exact peer", times.ours, times.best_exact, 10)
    for n, p, target in ((2000, 1000, 3), (400, 3000, 2.5)):
        times = lasso_grid(n, p, only=("conquer",))
        compare("against conquer", times.ours, times.peers.get("conquer", np.nan), target)


def single_fits() -> None:
    x, y = sparse_problem(2000, 1000)
    times = cold_race(x, y, [0.5], l2=30, only=("ReHLine",))
    if "ReHLine" in times.peers:
        verdict("over ReHLine", times.ours / times.peers["ReHLine"], "×", most=3)
    for l2 in (1, 1000):
        cold_race(x, y, [0.5], l2=l2, only=("ReHLine",))
    for l1 in (0, 2000**0.5):
        cold_race(x, y, [0.5], l1=l1, only=("conquer", "quantreg fn"))


def tuning() -> None:
    heading("LASSO tuned by BIC, n = 1,000")
    with released() as home, interpreter(home, _TUNING) as release:
        before = {p: release(f"seconds(1000, {p})") for p in (900, 1000)}
    with interpreter(".", _TUNING) as present:
        now = {
            p: present(f"np.median([seconds(1000, {p}) for _ in range(3)])")
            for p in (500, 900, 999, 1000)
        }
    for p, took in now.items():
        earlier = f"   release 1.0.0: {before[p]:.1f} s" if p in before else ""
        line(f"p = {p:,}", f"{took:8.2f} s{earlier}")
    verdict("p = 900 against release 1.0.0", before[900] / now[900], "×", least=10)
    verdict("p = 999 over p = 1,000", now[999] / now[1000], "×", most=1.5)


def paths() -> None:
    heading("path(), p = 10")
    each = []
    for n in (3000, 30_000):
        model = LassoQR().fit(*sparse_problem(n, 10))
        took, pieces = seconds(model.path), len(model.path())
        each.append(took / pieces)
        line(f"n = {n:,}", f"{1000 * took:12,.2f} ms   {pieces:,} pieces")
    verdict("a piece, at ten times n", each[1] / each[0], "×", most=10**0.5)


def main() -> None:
    with on_one_core():
        grids()
        single_fits()
        tuning()
        paths()
    list_faster_peers()
