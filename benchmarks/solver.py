"""The solver beside its peers, on one core and the same data."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim.experiment.checked import read_experiment
from mcsim.processes import DGP
from mcsim.quantile import fit
from mcsim.quantile.solver import Solver
from mcsim.quantile.tuning import Recipe, l1_weights, lambda_grid
from mcsim.runner.computing import compute
from mcsim.runner.tasks import Task
from mcsim.runner.trail import Trail
from mcsim.study.results import OK

from .measuring import heading, line, seconds, usage, verdict
from .peers import PATIENCE_SECONDS, Problem, Skipped, peers_for

EXACT = 1e-6  # a peer counts as exact this close to the optimum, though mcsim's own bar is 1e-8
TAUS = np.array([0.05, 0.1, 0.5, 0.9, 0.95])


def race(
    problem: Problem, ours: Callable[[], np.ndarray], only: str = "", every: int = 1
) -> tuple[float, float]:
    """Prints each solver's time and distance. Returns mcsim's seconds and the best exact peer's.

    Slow peers can be given `every` tenth fit alone, say. Their time is then multiplied by ten.
    """
    coef, sample = ours(), slice(every // 2, None, every)
    answers, stopped = {"mcsim": (seconds(ours), coef[sample])}, {}
    problem = problem._replace(taus=problem.taus[sample], l1=problem.l1[sample])
    for name, peer in peers_for(problem).items():
        try:
            if name.startswith(only):
                took, coef = peer(problem)
                answers[name] = took * every, coef
        except Skipped as reason:
            stopped[name] = str(reason)
    objectives = {name: problem.objectives(coef) for name, (_, coef) in answers.items()}
    best, exact = np.nanmin(list(objectives.values()), axis=0), []
    for name, (took, _) in answers.items():
        distance = np.max(objectives[name] / best - 1)
        line(name, f"{1000 * took:12,.2f} ms   {distance:.0e} above the optimum")
        exact += [took] if distance <= EXACT and name != "mcsim" else []
    for name, reason in stopped.items():
        line(name, reason)
    exact += [PATIENCE_SECONDS for reason in stopped.values() if reason.startswith("stopped")]
    return answers["mcsim"][0], min(exact, default=np.nan)


def compare(name: str, ours: float, theirs: float, target: float) -> None:
    if np.isnan(theirs):
        line(name, "skipped: no exact peer ran")
    else:
        verdict(name, theirs / ours, "×", least=target)


def cold_fit(x: np.ndarray, y: np.ndarray, target: float, l1: float = 0, l2: float = 0) -> None:
    kind = "ridge" if l2 else "LASSO" if l1 else "QR"
    heading(f"One cold {kind} fit, n = {len(y):,}, p = {x.shape[1]}, at τ = 0.1 and at 0.5")
    taus = np.array([0.1, 0.5])

    def ours() -> np.ndarray:
        fits = [fit(x, y, tau, l1=l1, l2=l2) for tau in taus]
        return np.array([[each.intercept, *each.coef] for each in fits])

    times = race(Problem(x, y, taus, np.full((2, x.shape[1]), float(l1)), l2), ours)
    compare("against the fastest exact peer", *times, target)


def grid_race(
    x: np.ndarray,
    y: np.ndarray,
    taus: np.ndarray,
    grids: list[tuple[np.ndarray, np.ndarray]],
    **options: Any,
) -> tuple[float, float]:
    """Each of `grids` has weights (1, quantiles, p) and λ (1, quantiles, points)."""
    l1 = np.vstack([(lam[..., None] * w[:, :, None]).reshape(-1, x.shape[1]) for w, lam in grids])

    def ours() -> np.ndarray:
        solver = Solver(x, y, taus)
        fits = [solver.fit(solver.penalties(weights, lam, 0.0)) for weights, lam in grids]
        return np.vstack([each.coef.reshape(-1, x.shape[1] + 1) for each in fits])

    every_tau = np.concatenate([np.repeat(taus, lam.shape[-1]) for _, lam in grids])
    return race(Problem(x, y, every_tau, l1), ours, **options)


def replication_seconds(name: str) -> float:
    """All that a worker does for one replication, averaged over the experiment's cells."""
    study = read_experiment(name, {}).study
    reps, trail = 180 // len(study.cells), Trail()
    todo = np.ones((reps, len(study.methods)), bool)
    tasks = [Task(cell, range(reps), todo) for cell in range(len(study.cells))]
    compute(study, tasks[0].part(slice(1)), trail)  # loads the kernels
    started = time.perf_counter()
    outcomes = [each for task in tasks for each in compute(study, task, trail).outcomes]
    took = (time.perf_counter() - started) / 180
    assert all((each.status == OK).all() for each in outcomes)
    worst = max(each.values["gap"].max() for each in outcomes if "gap" in each.values)
    line(f"mcsim, {name}", f"{1000 * took:12,.2f} ms   worst gap {worst:.0e}")
    return took


def the_paper(x: np.ndarray, y: np.ndarray) -> None:
    heading("LASSO and ALQR at 5 quantiles on 100-point grids (1,000 fits), n = 988, p = 12")
    solver, recipes = Solver(x, y, TAUS), [Recipe("lasso"), Recipe("alqr")]
    grids = [(w := l1_weights(solver, each), lambda_grid(solver, each, w)) for each in recipes]
    ours, theirs = grid_race(x, y, TAUS, grids, only="quantreg")
    compare("against quantreg", ours, theirs, 30)
    heading("One replication: 120 tuned fits. quantreg's time is 12 times its 10 grids above")
    main, correlated = map(replication_seconds, ("paper-main", "paper-correlated"))
    compare("paper-main against quantreg", main, 12 * theirs, 1000)
    verdict("paper-correlated over paper-main", correlated / main, "×", most=2)


def sparse_problem(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
    return x, x[:, :10] @ np.resize([1.0, -1.0], 10) + rng.standard_t(3, n)


def wide_grid() -> None:
    heading("A 50-point LASSO grid over a factor of 20, n = 200, p = 1,000. Peers fit 5 points")
    x, y = sparse_problem(200, 1000)
    top = np.abs(x.T @ (0.5 - (y < np.median(y)))).max()
    grid = np.ones((1, 1, 1000)), np.geomspace(top / 20, top, 50)[None, None]
    times = grid_race(x, y, np.array([0.5]), [grid], every=10)
    compare("against the fastest exact peer", *times, 10)


def growth() -> None:
    heading("Growth of one cold LASSO fit. Memory is the peak beyond the data, which has 8np bytes")
    for n, p in ((10_000, 20), (100_000, 20), (10_000, 200)):
        x, y = sparse_problem(n, p)
        took = seconds(lambda x=x, y=y, n=n: fit(x, y, 0.5, l1=n**0.5 / 2))
        tracemalloc.start()
        fit(x, y, 0.5, l1=n**0.5 / 2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        memory = f"{peak / 1e6:.1f} MB, {peak / x.nbytes:.1f} times the data"
        line(f"n = {n:,}, p = {p}", f"{1000 * took:12,.2f} ms   {memory}")


def start_up() -> None:
    heading("Start-up")
    python = [sys.executable]
    script = os.path.join(os.path.dirname(sys.executable), "mcsim")
    commands = [script, "--help"], [*python, "-c", "import numpy"]
    ours, numpy = (seconds(lambda c=c: subprocess.run(c, capture_output=True), 3) for c in commands)
    verdict("mcsim --help over importing numpy", ours / numpy, "×", most=3)
    with tempfile.TemporaryDirectory() as cache:
        replay = [*python, "-m", "mcsim", "replay", "paper-main", "--cell", "scenario=1"]
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache, "NUMBA_DEBUG_CACHE": "1"}}
        for name in ("a first replication, compiling", "the same with a warm cache"):
            used = usage(replay, **options)
            compiled = f"{used.output.count('data saved')} kernels compiled"
            line(name, f"{used.seconds:.1f} s, {used.largest_megabytes:.0f} MB, {compiled}")


def main() -> None:
    start_up()
    every_cpu = os.sched_getaffinity(0) if sys.platform == "linux" else None
    if every_cpu:
        os.sched_setaffinity(0, [min(every_cpu)])
    sample = DGP.load("scenario-1")(np.random.default_rng(0))
    x, y = sample.x[:988].copy(), sample.y[:988].copy()
    the_paper(x, y)
    cold_fit(x, y, 3)
    cold_fit(x, y, 3, l1=10)
    cold_fit(x, y, 10, l2=10)
    for n, p in ((10_000, 100), (100_000, 20)):
        cold_fit(*sparse_problem(n, p), 2)
        cold_fit(*sparse_problem(n, p), 2, l1=n**0.5 / 2)
    wide_grid()
    growth()
    if every_cpu:
        os.sched_setaffinity(0, every_cpu)
