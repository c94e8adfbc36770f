"""Fits without a ridge penalty, by the simplex method on a tableau."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dgemm

from mcsim.quantile.cautions import EXACT_GAP
from mcsim.quantile.kernels import simplex
from mcsim.quantile.kernels.basis import JITTER
from mcsim.quantile.kernels.fitting import GOOD_GAP, RETRIES
from mcsim.quantile.kernels.records import Fits, Floats, Pieces, allocate_pieces
from mcsim.quantile.kernels.response import LARGE
from mcsim.quantile.kernels.tableau import MOST_WAITING, allocate_tableau
from mcsim.quantile.large.scaled import Scaled, without_rounding

# The path is proved after each so many batches of pivots, and at its end.
BATCHES_BETWEEN_PROOFS = 8


class LostPath(Exception):
    """Rounding has led the walk off the path."""


class Vertices:
    """Each fit starts from the one before."""

    def __init__(self, data: Scaled) -> None:
        noise = np.random.default_rng(0).uniform(-1.0, 1.0, data.n)
        self.data = data
        self.jitter = JITTER * np.maximum(data.weight, np.abs(data.y) / LARGE) * noise
        self.tableau = allocate_tableau(data.x, data.y, self.jitter, data.tau)
        self.most_batches = 100 + 2 * (data.n + data.m)

    def fit(self, l1: Floats) -> Fits | None:
        slopes = self.data.slopes(l1)
        self._optimise(slopes)
        if (fit := self._proved(slopes)) is None:
            self._refine()
            self._optimise(slopes)
            fit = self._proved(slopes)
        return fit

    def pieces(self, weight: Floats) -> Iterator[Pieces]:
        """The exact l1 path from the largest λ down, in batches."""
        data, tableau = self.data, self.tableau
        self._optimise(data.slopes(np.where(weight > 0, np.inf, 0.0)))
        allowed = np.flatnonzero(weight < np.inf)  # the others keep the slopes that bar them
        tableau.lower[allowed + 1] = tableau.upper[allowed + 1] = 0.0
        tableau.weight[allowed + 1] = weight[allowed] / data.spread[allowed]
        tableau.now["level"] = np.inf
        for batch in range(1, self.most_batches):
            self._apply_products()
            pieces = allocate_pieces(MOST_WAITING, data.m - 1)
            end, count = simplex.walk_down(tableau, pieces)
            if end == simplex.DONE:  # at λ = 0 the objective may be 0, and no gap small beside it
                tableau.now["level"] = pieces.level[count - 1]
            is_due = end == simplex.DONE or batch % BATCHES_BETWEEN_PROOFS == 0
            if end == simplex.STUCK or (is_due and not self._is_on_path()):
                break
            coef = data.in_users_units(without_rounding(pieces.coef[:count]))
            yield Pieces(pieces.level[:count], data.scale * pieces.loss[:count], coef)
            if end == simplex.DONE:
                return
        raise LostPath

    def _optimise(self, slopes: Floats) -> None:
        for _ in range(self.most_batches):
            if simplex.optimise(self.tableau, slopes) != simplex.FULL:
                return
            self._apply_products()

    def _apply_products(self) -> None:
        tableau, waiting = self.tableau, self.tableau.now["waiting"]
        if waiting:  # transposed, the arrays are in Fortran's order, and nothing is copied
            acrosses, downs = tableau.acrosses[:waiting].T, tableau.downs[:waiting].T
            dgemm(1.0, acrosses, downs, 1.0, tableau.matrix.T, trans_b=True, overwrite_c=True)
        tableau.now["waiting"] = 0

    def _is_on_path(self) -> bool:
        """Whether the vertex is optimal at `now.level`.

        Rounding can swap two close breakpoints, which leaves a gap that no refinement closes. The
        walk recovers by itself, so it is held to the promised gap alone.
        """
        slopes = self.tableau.upper + self.tableau.now["level"] * self.tableau.weight
        slopes = np.minimum(slopes[: self.data.m], self.data.sure_zero)
        if self._proved(slopes) is not None:
            return True
        for _ in range(RETRIES):
            self._refine()
            if self._proved(slopes, EXACT_GAP) is not None:
                return True
        return False

    def _proved(self, slopes: Floats, most_gap: float = GOOD_GAP) -> Fits | None:
        m, tableau = self.data.m, self.tableau
        beta = without_rounding(self._by_variable(tableau.exact)[:m])
        constant, per_level = self._duals()
        dual = (constant + tableau.now["level"] * per_level)[m:]
        on_fit = self._by_variable(tableau.side)[m:] == 0
        return self.data.proved(beta, dual, on_fit, slopes, np.zeros(m), most_gap)

    def _by_variable(self, basic: Floats) -> Floats:
        values = np.zeros(self.data.m + self.data.n)
        values[self.tableau.basic] = basic[: self.data.n]
        return values

    def _duals(self) -> tuple[Floats, Floats]:
        """Of all variables: at λ = 0, and per unit of λ."""
        tableau, side = self.tableau, self._by_variable(self.tableau.side)
        constant = np.where(side > 0, tableau.upper, tableau.lower)
        per_level = side * tableau.weight
        constant[tableau.held] = tableau.pull[: self.data.m]
        per_level[tableau.held] = tableau.drift[: self.data.m]
        return constant, per_level

    def _refine(self) -> None:
        """One step of iterative refinement from the data, which sheds the pivots' rounding."""
        self._apply_products()
        data, tableau, n, m = self.data, self.tableau, self.data.n, self.data.m
        matrix = tableau.matrix[:n, :m]
        for basic, y in ((tableau.value, data.y + self.jitter), (tableau.exact, data.y)):
            values = self._by_variable(basic)
            values[m:] = y - data.x @ values[:m]
            basic[:n] = values[tableau.basic] + matrix @ values[tableau.held]
        for held, wanted in zip((tableau.pull, tableau.drift), self._duals(), strict=True):
            duals = np.append(wanted[m:] @ data.x, wanted[m:])
            held[:m] = duals[tableau.held] + (wanted - duals)[tableau.basic] @ matrix
