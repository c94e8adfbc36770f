"""The main job and single fits beside the peers, on one core and the same data."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from benchmarks.measuring import heading, line, on_one_core, seconds, usage, verdict
from benchmarks.races import cold_race, compare, grid_race, list_faster_peers, sparse_problem
from benchmarks.release import interpreter, released
from mcsim.engine.runner.computing import compute
from mcsim.engine.runner.progress_log import ProgressLog
from mcsim.engine.runner.tasks import Task
from mcsim.engine.study.results import OK
from mcsim.experiment.checked import read_experiment
from mcsim.processes import DGP
from mcsim.quantile import fit
from mcsim.quantile.solver import Solver
from mcsim.quantile.tuning import Recipe, l1_weights, lambda_grid

TAUS = np.array([0.05, 0.1, 0.5, 0.9, 0.95])
TURNS = 15


def replication_seconds(name: str) -> float:
    """All that a worker does for one replication, averaged over the experiment's cells."""
    experiment = read_experiment(name, {})
    study = experiment.study_over(experiment.grid, experiment.methods)
    progress_log = ProgressLog()
    context = experiment.context
    reps = 180 // len(study.cells)
    todo = np.ones((reps, len(study.methods)), bool)
    tasks = [Task(cell, range(reps), todo) for cell in range(len(study.cells))]
    compute(study, tasks[0].part(slice(1)), progress_log, context)  # loads the kernels
    started = time.perf_counter()
    method_results = [
        each
        for task in tasks
        for each in compute(study, task, progress_log, context).method_results
    ]
    took = (time.perf_counter() - started) / 180
    assert all((each.status == OK).all() for each in method_results)
    worst = max(each.values["gap"].max() for each in method_results if "gap" in each.values)
    line(f"mcsim, {name}", f"{1000 * took:12,.2f} ms   worst gap {worst:.0e}")
    return took


def the_paper(x: np.ndarray, y: np.ndarray) -> None:
    title = "LASSO and ALQR at 5 quantiles on 100-point grids (1,000 fits), n = 988, p = 12"
    solver, recipes = Solver(x, y, TAUS), [Recipe("lasso"), Recipe("alqr")]
    grids = [(w := l1_weights(solver, each), lambda_grid(solver, each, w)) for each in recipes]
    times = grid_race(title, x, y, TAUS, grids, only=("quantreg",))
    compare("against quantreg", times.ours, times.best_exact, 30)
    heading("One replication: 120 tuned fits. quantreg's time is 12 times its 10 grids above")
    main, correlated = map(replication_seconds, ("paper-main", "paper-correlated"))
    compare("paper-main against quantreg", main, 12 * times.best_exact, 2000)
    line("paper-correlated over paper-main", f"{correlated / main:.2f}×")


def beside_the_release() -> None:
    heading(f"A replication of paper-main beside release 1.0.0, in {TURNS} turns each")
    imports = "from benchmarks.solver import replication_seconds"
    call = "replication_seconds('paper-main')"
    with released() as home, interpreter(home, imports) as old, interpreter(".", imports) as new:
        turns = [(old(call), new(call)) for _ in range(TURNS)]
    before, now = (1000 * statistics.median(each) for each in zip(*turns, strict=True))
    line("release 1.0.0, this one", f"{before:.1f} ms, {now:.1f} ms")
    verdict("the median turn", statistics.median(a / b for a, b in turns), "×", least=1.7)


def cold_fit(x: np.ndarray, y: np.ndarray, target: float, l1: float = 0, l2: float = 0) -> None:
    times = cold_race(x, y, [0.1, 0.5], l1, l2)
    compare("against the fastest exact peer", times.ours, times.best_exact, target)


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
        options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}}
        for name in ("a first replication, compiling", "the same with a warm cache"):
            used = usage(replay, **options)
            kept = sum(path.stat().st_size for path in Path(cache).rglob("*.code")) / 1e6
            line(name, f"{used.seconds:.1f} s, {used.largest_megabytes:.0f} MB, {kept:.1f} MB kept")


def main() -> None:
    start_up()
    sample = DGP.load("scenario-1")(np.random.default_rng(0))
    x, y = sample.x[:988].copy(), sample.y[:988].copy()
    with on_one_core():
        the_paper(x, y)
        beside_the_release()
        cold_fit(x, y, 3)
        cold_fit(x, y, 3, l1=10)
        cold_fit(x, y, 10, l2=10)
        for n, p in ((10_000, 100), (100_000, 20)):
            cold_fit(*sparse_problem(n, p), 2)
            cold_fit(*sparse_problem(n, p), 2, l1=n**0.5 / 2)
        growth()
    list_faster_peers()
