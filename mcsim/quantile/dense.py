"""The kernels that keep a square basis in orthonormal coordinates, with their work arrays."""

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

# To prove a fit takes a pass over the data, so of a path's pieces about this many are.
PROVED_PIECES = 20
# Its exponential is finite.
LARGEST_CHARGE = 700.0


class Dense:
    """For p < n. Its searches go up from `starts`, the unpenalised fits of all windows."""

    def __init__(self, samples: Samples) -> None:
        self.samples, self.p = samples, samples.x.shape[1]
        self.shape = len(samples.spans), len(samples.taus)
        self.n = int((samples.spans[:, 1] - samples.spans[:, 0]).max())
        self.state = allocate_state(self.n, self.p)
        self.floors, self.lacks_floors = np.zeros((*self.shape[::-1], self.p + 2)), True

    def fit_grid(self, samples: Samples, penalties: Penalties) -> Fits:
        """`samples` are its own, or some of their windows and quantiles."""
        fits = allocate_fits(penalties.l1.shape, self.p)
        entries.fit_grid(self.state, samples, penalties, False, fits)
        return fits

    @property
    def redundant(self) -> list[int]:
        """In the window that was fitted last."""
        return np.flatnonzero(self.state.design.kept[1 : self.p + 1] == 0.0).tolist()

    def tune(self, penalties: Penalties, charges: Floats, counts_rows: bool, starts: Fits) -> Fits:
        """The searches that count slopes share the floors which the first of them has raised."""
        factors, criteria = np.exp(np.minimum(charges, LARGEST_CHARGE)), charges.shape[1]
        if counts_rows:
            search = Search(factors, counts_rows, np.zeros_like(self.floors), lacks_floors=False)
        else:
            search = Search(factors, counts_rows, self.floors, self.lacks_floors)
            self.lacks_floors = False
        choices = allocate_choices(self.state, criteria)
        fits = allocate_fits((*self.shape, criteria), self.p)
        entries.tune(self.state, self.samples, penalties, search, starts, choices, fits)
        return fits

    def pieces(self, l1_weight: Floats, starts: Fits) -> Pieces:
        """The first window's l1 path at the first quantile. Any doubt has each piece refitted."""
        found, count = allocate_pieces(0, self.p), 2 * self.n + 20 * self.p
        while count > len(found.level):
            found = allocate_pieces(count, self.p)
            count = entries.list_pieces(self.state, self.samples, l1_weight, starts, found)
        found = Pieces._make(field[:count] for field in found)
        some = slice(None, None, max(count // PROVED_PIECES, 1))
        refitted = self._refit(l1_weight, found.level[some])
        if np.allclose(refitted.loss, found.loss[some], rtol=1e-9, atol=0.0):
            return found
        return self._refit(l1_weight, found.level)

    def _refit(self, l1_weight: Floats, levels: Floats) -> Pieces:
        samples = self.samples._replace(spans=self.samples.spans[:1], taus=self.samples.taus[:1])
        weights, l1 = np.array(l1_weight, ndmin=4), np.array(levels, ndmin=3)
        fits = self.fit_grid(samples, Penalties(weights, np.zeros((1, self.p)), l1, 0.0 * l1))
        warn_if_inexact(fits.gap)
        return Pieces(level=levels, loss=fits.loss[0, 0], coef=fits.coef[0, 0])
