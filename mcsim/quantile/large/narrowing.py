"""Giving the kernels a narrow problem with the same solution.

That is the columns that can be active, or for a pure ridge the span of the rows.
"""

import numpy as np

from mcsim.quantile.kernels import entries
from mcsim.quantile.kernels.memory import allocate_state
from mcsim.quantile.kernels.records import Fits, Floats, Penalties, allocate_fits, take_fits
from mcsim.quantile.large import interior
from mcsim.quantile.large.scaled import Scaled

# This many of the columns that the dual solution pulls on hardest join the working set at a time.
JOINING = 24
# A column is left out if the pull on it, per unit of its spread, exceeds its penalty by less.
SLACK = 1e-11
# Ctrl-C is not heard within a call to LAPACK, so one takes at most this many rows.
ROWS_AT_ONCE = 256


class Narrowing:
    """Each fit starts from the one before."""

    def __init__(self, data: Scaled, l2_weight: Floats) -> None:
        self.data, self.samples, self.l2_weight = data, data.samples, l2_weight
        self.columns = np.ascontiguousarray((self.samples.x - data.centre).T)
        self.coef = np.zeros(data.m - 1)
        self.last: Fits | None = None
        self.dual = data.tau - (self.samples.y < np.quantile(self.samples.y, data.tau))
        self.components: tuple[Floats, Floats] | None = None

    def fit_working_set(self, l1: Floats, l2: float) -> Fits:
        """Add columns until the dual solution is feasible for all, so the gap holds for all."""
        working, narrow = np.flatnonzero(self.coef), None
        while True:
            pull = self.columns @ (self.dual * self.samples.weight)
            excess = (np.abs(pull) - l1) / self.data.spread
            excess[working] = -np.inf
            if narrow is not None and excess.max() <= SLACK:
                return self._widened(narrow)
            joining = np.argsort(-excess, kind="stable")[: max(JOINING, len(working) // 4)]
            working = np.append(working, joining[excess[joining] > -np.inf])
            x = np.ascontiguousarray(self.columns[working].T)
            narrow = self._solve(x, self.coef[working], l1[working], l2 * self.l2_weight[working])
            self.coef[working] = narrow.coef[1:]

    def fit_components(self, l2: float, tries_interior: bool) -> Fits:
        """A ridge penalty is indifferent to rotation, and its β lies in the span of the rows."""
        shrunk = self.l2_weight > 0
        root, free = np.sqrt(self.l2_weight[shrunk]), np.count_nonzero(~shrunk)
        if self.components is None:
            axes, scores = _span(self.columns[shrunk].T / root)
            self.components = axes, np.column_stack([self.columns[~shrunk].T, scores]).copy("C")
        axes, x = self.components
        start = np.append(self.coef[~shrunk], axes @ (self.coef[shrunk] * root))
        ridge, narrow = np.where(np.arange(len(start)) < free, 0.0, l2), None
        if tries_interior:
            narrow = interior.fit(Scaled(self.samples._replace(x=x)), ridge)
        if narrow is None:
            narrow = self._solve(x, start, np.zeros(len(start)), ridge)
        coef = narrow.coef[1:]
        self.coef[~shrunk], self.coef[shrunk] = coef[:free], coef[free:] @ axes / root
        return self._widened(narrow)

    def _widened(self, narrow: Fits) -> Fits:
        rows = narrow.interpolated[narrow.interpolated >= 0]
        interpolated = np.full(self.data.m, -1)
        interpolated[: len(rows)] = rows
        coef = np.append(narrow.coef[0] - self.data.centre @ self.coef, self.coef)
        return narrow._replace(coef=coef, interpolated=interpolated)

    def _solve(self, x: Floats, coef: Floats, l1: Floats, l2: Floats) -> Fits:
        n, p = x.shape
        state, fits = allocate_state(n, p), allocate_fits((1, 1, 1), p)
        if self.last is not None:
            rows = self.last.interpolated[self.last.interpolated >= 0][: p + 1]
            fits.interpolated[0, 0, 0, : len(rows)] = rows
            fits.coef[0, 0, 0] = np.append(self.last.coef[0], coef)
        levels = np.ones((1, 1, 1)), np.full((1, 1, 1), float(l2.any()))
        penalties = Penalties(l1[None, None, None], l2[None], *levels)
        entries.fit_grid(state, self.samples._replace(x=x), penalties, self.last is not None, fits)
        self.last = take_fits(fits, (0, 0, 0))
        self.dual = state.rows.dual[len(state.basis.theta) :][:n]
        return self.last


def _span(x: Floats) -> tuple[Floats, Floats]:
    """Orthonormal axes and scores with x = scores @ axes.

    Each block of rows adds the principal components of what the earlier axes leave of it.
    """
    most, rank = min(x.shape), 0
    axes, scores = np.zeros((most, x.shape[1])), np.zeros((len(x), most))
    for first in range(0, len(x), ROWS_AT_ONCE):
        block, known = x[first : first + ROWS_AT_ONCE], axes[:rank]
        rounding = np.finfo(float).eps * most * np.abs(block).max(initial=0.0)
        new = _axes_beyond(known, block, rounding)
        if rank:  # rounding has tilted the faint ones
            new = _axes_beyond(known, new, 0.5)
        axes[rank : rank + len(new)] = new
        rank += len(new)
        scores[first : first + ROWS_AT_ONCE, :rank] = block @ axes[:rank].T
    return axes[:rank], scores[:, :rank]


def _axes_beyond(known: Floats, rows: Floats, least: float) -> Floats:
    _, sizes, axes = np.linalg.svd(rows - rows @ known.T @ known, full_matrices=False)
    return axes[sizes > least]
