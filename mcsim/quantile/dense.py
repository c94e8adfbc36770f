"""The kernels that keep a square basis in orthonormal coordinates, with their work arrays."""

import numpy as np

from .cautions import warn_if_inexact
from .kernels import entries
from .kernels.records import (
    Fits,
    Floats,
    Penalties,
    Pieces,
    Samples,
    Search,
    allocate_choices,
    allocate_fits,
    allocate_pieces,
    allocate_state,
)

# To prove a fit takes a pass over the data, so of a path's pieces about this many are.
PROVED_PIECES = 20


class Dense:
    """For p < n. Its searches go up from `starts`, the unpenalised fits of all windows."""

    def __init__(self, samples: Samples) -> None:
        self.samples, self.p = samples, samples.x.shape[1]
        self.shape = len(samples.spans), len(samples.taus)
        self.n = int((samples.spans[:, 1] - samples.spans[:, 0]).max())
        self.state = allocate_state(self.n, self.p)
        self._floors: Floats | None = None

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
        with np.errstate(over="ignore"):
            factors = np.exp(charges)
        floors = np.zeros((*self.shape, self.p + 2)) if counts_rows else self.floors(starts)
        search, criteria = Search(factors, floors, counts_rows), charges.shape[1]
        choices = allocate_choices(self.state, criteria)
        fits = allocate_fits((*self.shape, criteria), self.p)
        entries.tune(self.state, self.samples, penalties, search, starts, choices, fits)
        return fits

    def floors(self, starts: Fits) -> Floats:
        """For each window, quantile and size s, a loss that no fit with s slopes is below.

        Such a fit leaves out one of the s + 1 predictors that are missed most.
        """
        if self._floors is None:
            windows, quantiles = self.shape
            bounds = np.zeros((quantiles, windows, self.p + 2))
            if windows >= entries.LEAST_BOUNDED_WINDOWS:
                entries.bound_losses(self.state, self.samples, starts, bounds)
            self._floors = np.sort(bounds.transpose(1, 0, 2))[..., ::-1].copy()
        return self._floors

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
