"""Call the compiled kernels for problems with few predictors, and hold their work arrays.

A *kernel* is a function that numba compiles. These kernels keep the inverse of a square matrix of
p + 1 rows, in coordinates that make the p predictors orthonormal. A pivot (one step of the simplex
method) therefore costs about p². With many predictors, `Solver` uses these kernels only where
`large/` has no faster way.

A *window* is a range of rows that is fitted separately. The l1 *path* is the solution as a function
of λ, and a *piece* of it is an interval of λ in which the solution is constant.
`kernels/records.py` describes the records that are passed around here.
"""

import numpy as np

from mcsim.quantile.cautions import warn_if_inexact
from mcsim.quantile.kernels import entries
from mcsim.quantile.kernels.memory import allocate_choices, allocate_state
from mcsim.quantile.kernels.records import (
    Fits,
    Floats,
    Penalties,
    Pieces,
    Samples,
    Search,
    allocate_fits,
    allocate_pieces,
)

# About this many pieces of a path are refitted and proved optimal. A proof takes a pass over the
# data, which is too slow to do for every piece.
PROVED_PIECES = 20
# The cap on a criterion's penalty for the size of a fit, so that its exponential is finite.
MAX_SIZE_PENALTY = 700.0


class DenseSolver:
    """The kernels' work arrays for one data set with p < n, and the calls that use them.

    A search for λ starts at λ = 0, so it needs `starts`: the unpenalised fits of all windows.
    All calls overwrite the same work arrays, `state`, so do not share an instance between threads.
    """

    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        self.p = samples.x.shape[1]
        self.shape = (len(samples.spans), len(samples.taus))
        self.longest_window = int((samples.spans[:, 1] - samples.spans[:, 0]).max())
        self.state = allocate_state(self.longest_window, self.p)
        # By quantile, window and number of slopes, a lower bound on the loss of any such fit. The
        # bounds let a search stop early. They are 0 until a search has computed them.
        self.lower_bounds = np.zeros((len(samples.taus), len(samples.spans), self.p + 2))
        self.lacks_lower_bounds = True

    def fit_grid(self, samples: Samples, penalties: Penalties) -> Fits:
        """Return the fit at each point (pair of strengths l1 and l2) of `penalties`.

        `samples` is `self.samples`, or the same data with only some of the windows and quantiles.
        """
        fits = allocate_fits(penalties.l1.shape, self.p)
        has_warm_start = False
        entries.fit_grid(self.state, samples, penalties, has_warm_start, fits)
        return fits

    @property
    def redundant(self) -> list[int]:
        """The predictors that are combinations of earlier ones, in the window fitted last."""
        kept = self.state.design.kept[1 : self.p + 1]  # without the intercept and the padding
        return np.flatnonzero(kept == 0.0).tolist()

    def tune(
        self, penalties: Penalties, size_penalties: Floats, counts_rows: bool, starts: Fits
    ) -> Fits:
        """Return each criterion's best fit. `Solver.tune` describes the arguments."""
        # The kernel minimises loss·exp(size penalty) in place of log(loss) + size penalty.
        factors = np.exp(np.minimum(size_penalties, MAX_SIZE_PENALTY))
        if counts_rows:  # the lower bounds hold only for a size that counts slopes
            search = Search(
                factors, counts_rows, np.zeros_like(self.lower_bounds), lacks_lower_bounds=False
            )
        else:  # the first such search computes the lower bounds, and later ones reuse them
            search = Search(factors, counts_rows, self.lower_bounds, self.lacks_lower_bounds)
            self.lacks_lower_bounds = False
        criterion_count = size_penalties.shape[1]
        choices = allocate_choices(self.state, criterion_count)
        fits = allocate_fits((*self.shape, criterion_count), self.p)
        entries.tune(self.state, self.samples, penalties, search, starts, choices, fits)
        return fits

    def pieces(self, l1_weight: Floats, starts: Fits) -> Pieces:
        """Return the fit on each piece of the l1 path, in the first window at the first quantile.

        Some pieces are refitted as a check. If a refitted loss differs from the loss on the path,
        all pieces are refitted.
        """
        # The kernel reports how many pieces there are, so it runs again if the guess was too low.
        count = 2 * self.longest_window + 20 * self.p
        buffer = allocate_pieces(0, self.p)
        while count > len(buffer.lam):
            buffer = allocate_pieces(count, self.p)
            count = entries.list_pieces(self.state, self.samples, l1_weight, starts, buffer)
        pieces = Pieces._make(field[:count] for field in buffer)

        checked = slice(None, None, max(count // PROVED_PIECES, 1))
        refitted = self._refit(l1_weight, pieces.lam[checked])
        if np.allclose(refitted.loss, pieces.loss[checked], rtol=1e-9, atol=0.0):
            return pieces
        return self._refit(l1_weight, pieces.lam)

    def _refit(self, l1_weight: Floats, lambdas: Floats) -> Pieces:
        """Fit the first window and quantile at each λ, and warn unless all are proved optimal."""
        samples = self.samples._replace(spans=self.samples.spans[:1], taus=self.samples.taus[:1])
        l1 = np.array(lambdas, ndmin=3)
        l2_weight = np.zeros((1, self.p))
        penalties = Penalties(np.array(l1_weight, ndmin=4), l2_weight, l1=l1, l2=0.0 * l1)
        fits = self.fit_grid(samples, penalties)
        warn_if_inexact(fits.gap)
        return Pieces(lam=lambdas, loss=fits.loss[0, 0], coef=fits.coef[0, 0])
