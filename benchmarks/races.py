"""mcsim and its peers on one problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.measuring import heading, line, seconds, verdict
from benchmarks.peers import PATIENCE_SECONDS, Problem, Skipped, peers_for
from mcsim.quantile import fit
from mcsim.quantile.solver import Solver

EXACT = 1e-6  # a peer counts as exact this close to the optimum, though mcsim's own bar is 1e-8

Ours = Callable[[], tuple[np.ndarray, float]]  # it gives the coefficients and the worst gap

_faster: list[tuple[str, str]] = []


class Times(NamedTuple):
    ours: float
    peers: dict[str, float]
    best_exact: float


def race(
    title: str, problem: Problem, ours: Ours, only: tuple[str, ...] = ("",), every: int = 1
) -> Times:
    """Prints each solver's time and distance.

    Peers that fit point by point can be given `every` tenth alone, say, and ten times their time.
    """
    heading(title)
    coef, gap = ours()
    times, stopped = {"mcsim": seconds(ours)}, {}
    least, distances = problem.objectives(coef), {}
    for name, peer in peers_for(problem).items():
        step = 1 if name == "conquer" else every
        some = slice(step // 2, None, step)
        part = problem._replace(taus=problem.taus[some], l1=problem.l1[some])
        try:
            if name.startswith(only):
                took, coef = peer(part)
                times[name] = took * step
                distances[name] = np.max(part.objectives(coef) / least[some] - 1)
        except Skipped as reason:
            stopped[name] = str(reason)
    ours_took = times.pop("mcsim")
    line("mcsim", f"{1000 * ours_took:12,.2f} ms   worst gap {gap:.0e}")
    for name, took in times.items():
        distance = f"{distances[name]:.0e} above the optimum"
        line(name, f"{1000 * took:12,.2f} ms   {distance}")
        if took < ours_took:
            _faster.append((title, f"{name}, {ours_took / took:.1f} times, and {distance}"))
    for name, reason in stopped.items():
        line(name, reason)
    exact = [took for name, took in times.items() if distances[name] <= EXACT]
    exact += [PATIENCE_SECONDS * every for why in stopped.values() if why.startswith("stopped")]
    return Times(ours_took, times, min(exact, default=np.nan))


def compare(name: str, ours: float, theirs: float, target: float) -> None:
    if np.isnan(theirs):
        line(name, "skipped: no such peer ran")
    else:
        verdict(name, theirs / ours, "×", least=target)


def list_faster_peers() -> None:
    heading("Where a peer was faster" if _faster else "No peer was faster")
    for title, peer in _faster:
        print(f"  {title}\n      {peer}")
    _faster.clear()


def cold_race(
    x: np.ndarray, y: np.ndarray, taus: list[float], l1: float = 0, l2: float = 0, **options: Any
) -> Times:
    kind = f"ridge fit at λ = {l2:g}" if l2 else "LASSO fit" if l1 else "QR fit"
    at = " and at ".join(map(str, taus))

    def ours() -> tuple[np.ndarray, float]:
        fits = [fit(x, y, tau, l1=l1, l2=l2) for tau in taus]
        coef = np.array([[each.intercept, *each.coef] for each in fits])
        return coef, max(each.gap for each in fits)

    problem = Problem(x, y, np.array(taus), np.full((len(taus), x.shape[1]), float(l1)), l2)
    title = f"One cold {kind}, n = {len(y):,}, p = {x.shape[1]:,}, at τ = {at}"
    return race(title, problem, ours, **options)


def grid_race(
    title: str,
    x: np.ndarray,
    y: np.ndarray,
    taus: np.ndarray,
    grids: list[tuple[np.ndarray, np.ndarray]],
    **options: Any,
) -> Times:
    """Each of `grids` has weights (1, quantiles, p) and λ (1, quantiles, points)."""
    l1 = np.vstack([(lam[..., None] * w[:, :, None]).reshape(-1, x.shape[1]) for w, lam in grids])

    def ours() -> tuple[np.ndarray, float]:
        solver = Solver(x, y, taus)
        fits = [solver.fit(solver.penalties(weights, lam, 0.0)) for weights, lam in grids]
        coef = np.vstack([each.coef.reshape(-1, x.shape[1] + 1) for each in fits])
        return coef, max(each.gap.max() for each in fits)

    every_tau = np.concatenate([np.repeat(taus, lam.shape[-1]) for _, lam in grids])
    return race(title, Problem(x, y, every_tau, l1), ours, **options)


def sparse_problem(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Standardised, since conquer would otherwise solve another problem."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
    x /= x.std(axis=0, ddof=1)
    return x, x[:, :10] @ np.resize([1.0, -1.0], 10) + rng.standard_t(3, n)
