"""Fits without a ridge penalty, by the simplex method on a tableau.

The variables are the m coefficients and then the n residuals. A *vertex* is a fit at which m of
them, the *non-basic* ones, are held at 0, and a *pivot* moves to a neighbouring vertex.
kernels/tableau.py describes the tableau.

The compiled code in kernels/simplex.py makes the pivots, a *batch* at a time, and leaves their
updates of the tableau *pending*. Between batches, this module applies the updates with BLAS. The
module also *proves* each answer, by computing from the data the *gap*: a bound on how far the
objective is above the optimum. If rounding has spoiled a proof, the tableau's vectors are refined.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dgemm

from mcsim.quantile.cautions import EXACT_GAP
from mcsim.quantile.kernels import simplex
from mcsim.quantile.kernels.basis import JITTER
from mcsim.quantile.kernels.fitting import GOOD_GAP, MAX_RETRIES
from mcsim.quantile.kernels.records import Fits, Floats, Pieces, allocate_pieces
from mcsim.quantile.kernels.response import OUTLIER_SIZE
from mcsim.quantile.kernels.tableau import MAX_PENDING, allocate_tableau
from mcsim.quantile.large.scaled import ScaledProblem, round_to_zero

# Along the l1 path, the vertex is proved optimal once in this many batches, and at the path's end.
# A smaller number finds rounding error sooner, and takes more time.
BATCHES_BETWEEN_PROOFS = 8


class LostPath(Exception):
    """Rounding error has led the simplex method off the l1 path."""


class SimplexSolver:
    """The simplex method for one problem. Each fit starts from the vertex of the fit before."""

    def __init__(self, problem: ScaledProblem) -> None:
        self.problem = problem
        # The pivots see the response with this fixed noise added, so that ties cannot cycle.
        # Changing the seed could change which of several equally good fits is found.
        noise = np.random.default_rng(0).uniform(-1.0, 1.0, problem.n)
        self.jitter = JITTER * np.maximum(problem.weight, np.abs(problem.y) / OUTLIER_SIZE) * noise
        self.tableau = allocate_tableau(problem.x, problem.y, self.jitter, problem.tau)
        self.max_batches = 100 + 2 * (problem.n + problem.m)  # a rule of thumb

    def fit(self, l1: Floats) -> Fits | None:
        """Return the fit at the user's penalties `l1`, or None if it cannot be proved optimal."""
        scaled_l1 = self.problem.scale_l1(l1)
        self._optimise(scaled_l1)
        return self._prove_with_refinement(scaled_l1, is_on_path=False)

    def path(self, l1_weight: Floats) -> Iterator[Pieces]:
        """Yield the pieces of the exact l1 path in batches, from the largest λ down.

        A *piece* is an interval of λ with one solution. Raise `LostPath` if a proof fails, or if
        the pivots do not reach the end. The path's penalties stay in the tableau, so do not use
        this solver again afterwards.
        """
        problem = self.problem
        tableau = self.tableau
        # Start from the fit at λ = ∞, in which every penalised coefficient is 0.
        self._optimise(problem.scale_l1(np.where(l1_weight > 0, np.inf, 0.0)))
        # Replace that fixed penalty by λ times the weight, except where an infinite weight drops
        # the predictor. Predictor j is variable j + 1, because the intercept comes first.
        allowed = np.flatnonzero(l1_weight < np.inf)
        tableau.lower[allowed + 1] = tableau.upper[allowed + 1] = 0.0
        tableau.l1_weight[allowed + 1] = l1_weight[allowed] / problem.x_scale[allowed]
        tableau.scalars.lam = np.inf
        for batch in range(1, self.max_batches):
            self._apply_pending()
            pieces = allocate_pieces(MAX_PENDING, problem.m - 1)
            status, count = simplex.walk_down(tableau, pieces)
            if status == simplex.STUCK:
                break
            if status == simplex.DONE:
                # Prove the last piece at its own λ. At λ = 0 the objective may be 0, and then no
                # relative gap is small.
                tableau.scalars.lam = pieces.lam[count - 1]
            if status == simplex.DONE or batch % BATCHES_BETWEEN_PROOFS == 0:
                fit = self._prove_with_refinement(self._path_l1(), is_on_path=True)
                if fit is None:
                    break
            coef = problem.in_users_units(round_to_zero(pieces.coef[:count]))
            yield Pieces(pieces.lam[:count], problem.y_scale * pieces.loss[:count], coef)
            if status == simplex.DONE:
                return
        raise LostPath

    def _path_l1(self) -> Floats:
        """Return the scaled l1 penalties at the λ that the path has reached."""
        l1 = self.tableau.upper + self.tableau.scalars.lam * self.tableau.l1_weight
        return np.minimum(l1[: self.problem.m], self.problem.max_l1)

    def _optimise(self, l1: Floats) -> None:
        """Pivot to the optimum at the scaled penalties `l1`. A failure shows up in the proof."""
        for _ in range(self.max_batches):
            if simplex.optimise(self.tableau, l1) != simplex.FULL:
                return
            self._apply_pending()

    def _apply_pending(self) -> None:
        """Add the pending outer products to the tableau's matrix."""
        tableau = self.tableau
        count = tableau.scalars.pending
        if count:  # transposed, the arrays are in Fortran's order, and nothing is copied
            rows, columns = tableau.pending_rows[:count].T, tableau.pending_columns[:count].T
            # This adds to `tableau.matrix` in place, which works only because nothing is copied.
            dgemm(1.0, rows, columns, 1.0, tableau.matrix.T, trans_b=True, overwrite_c=True)
        tableau.scalars.pending = 0

    def _prove_with_refinement(self, l1: Floats, *, is_on_path: bool) -> Fits | None:
        """Prove the current vertex optimal, refining it if need be. Return its fit, or None.

        Off the path, a fit is refined once, may then pivot again, and must reach `GOOD_GAP`.

        On the path, a pivot would disturb the walk, so refinement is repeated instead. Rounding can
        also swap two close breakpoints there, which leaves a gap that no refinement closes. The
        walk recovers by itself, so a refined vertex need only reach `EXACT_GAP`, the larger gap
        that users are promised.
        """
        max_refinements = MAX_RETRIES if is_on_path else 1
        max_gap_once_refined = EXACT_GAP if is_on_path else GOOD_GAP
        fit = self._certify(l1, GOOD_GAP)
        for _ in range(max_refinements):
            if fit is not None:
                break
            self._refine()
            if not is_on_path:
                self._optimise(l1)
            fit = self._certify(l1, max_gap_once_refined)
        return fit

    def _certify(self, l1: Floats, max_gap: float) -> Fits | None:
        """Return the fit at the current vertex if its relative gap is below `max_gap`."""
        m = self.problem.m
        tableau = self.tableau
        beta = round_to_zero(self._by_variable(tableau.exact_value)[:m])
        duals, dual_rates = self._all_duals()
        dual = (duals + tableau.scalars.lam * dual_rates)[m:]
        is_interpolated = self._by_variable(tableau.sign)[m:] == 0  # the non-basic residuals
        return self.problem.certify(beta, dual, is_interpolated, l1, np.zeros(m), max_gap)

    def _by_variable(self, basic_values: Floats) -> Floats:
        """Spread the basic variables' values over all m + n variables, with 0 for the others."""
        values = np.zeros(self.problem.m + self.problem.n)
        values[self.tableau.basic] = basic_values[: self.problem.n]
        return values

    def _all_duals(self) -> tuple[Floats, Floats]:
        """Return the duals of all m + n variables at λ = 0, and their change per unit of λ."""
        tableau = self.tableau
        sign = self._by_variable(tableau.sign)
        duals = np.where(sign > 0, tableau.upper, tableau.lower)
        dual_rates = sign * tableau.l1_weight
        duals[tableau.nonbasic] = tableau.dual[: self.problem.m]
        dual_rates[tableau.nonbasic] = tableau.dual_rate[: self.problem.m]
        return duals, dual_rates

    def _refine(self) -> None:
        """Take one step of iterative refinement from the data, which sheds the pivots' rounding."""
        self._apply_pending()
        problem = self.problem
        tableau = self.tableau
        n, m = problem.n, problem.m
        matrix = tableau.matrix[:n, :m]

        def refine_values(basic_values: Floats, y: Floats) -> None:
            # Recompute the residuals from β, and correct for those that should have been 0.
            values = self._by_variable(basic_values)
            values[m:] = y - problem.x @ values[:m]
            basic_values[:n] = values[tableau.basic] + matrix @ values[tableau.nonbasic]

        def refine_duals(nonbasic_duals: Floats, duals: Floats) -> None:
            # Recompute the coefficients' duals from the residuals' duals, and correct for the basic
            # variables, whose duals are known exactly.
            recomputed = np.append(duals[m:] @ problem.x, duals[m:])
            errors = (duals - recomputed)[tableau.basic]
            nonbasic_duals[:m] = recomputed[tableau.nonbasic] + errors @ matrix

        refine_values(tableau.value, problem.y + self.jitter)
        refine_values(tableau.exact_value, problem.y)
        duals, dual_rates = self._all_duals()
        refine_duals(tableau.dual, duals)
        refine_duals(tableau.dual_rate, dual_rates)
