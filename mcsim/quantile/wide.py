"""Problems with at least as many predictors as observations.

The kernels' basis is square in the number of coefficients, so they are given a narrow problem with
the same solution: the columns that can be active, or for a pure ridge the principal components.
"""

from collections.abc import Iterator

import numpy as np

from .kernels import batch
from .kernels.records import Fits, Floats, Penalties, Samples, allocate_fits, allocate_state

# This many of the columns that the dual solution pulls on hardest join the working set at a time.
JOINING = 24
# A column is left out if the pull on it, per unit of its spread, exceeds its penalty by less.
SLACK = 1e-11


def fit_grid(samples: Samples, penalties: Penalties) -> Fits:
    fits = allocate_fits(penalties.l1.shape, samples.x.shape[1])
    for w, t in np.ndindex(penalties.l1.shape[:2]):
        for point, fit in _walk_down(samples, penalties, w, t):
            _put(fits, (w, t, point), fit)
    return fits


def tune(samples: Samples, penalties: Penalties, prices: Floats, count_rows: bool) -> Fits:
    """As `batch.tune`, among sizes up to n/2: near interpolation, log(loss) beats any price."""
    fits = allocate_fits((*penalties.l1.shape[:2], prices.shape[1]), samples.x.shape[1])
    for w, t in np.ndindex(penalties.l1.shape[:2]):
        n = samples.spans[w, 1] - samples.spans[w, 0]
        best = np.full(prices.shape[1], np.inf)
        for _, fit in _walk_down(samples, penalties, w, t):
            size = np.count_nonzero(fit.interpolated >= 0 if count_rows else fit.coef[1:])
            if size > n / 2 and np.isfinite(best).all():
                break
            scores = np.log(max(fit.loss.item(), np.finfo(float).tiny)) + prices[w] * size
            for criterion in np.flatnonzero(scores < best - batch.TIED):
                best[criterion] = scores[criterion]
                _put(fits, (w, t, int(criterion)), fit)
    return fits


def _put(fits: Fits, index: tuple[int, ...], fit: Fits) -> None:
    for everywhere, here in zip(fits, fit, strict=True):
        everywhere[index] = here


def _walk_down(
    samples: Samples, penalties: Penalties, w: int, t: int
) -> Iterator[tuple[int, Fits]]:
    """Each point and its fit, from the largest penalty down, where the fits are sparse."""
    start, stop = samples.spans[w]
    window = _Window(samples, start, stop, t, penalties.l1_weight[w, t], penalties.l2_weight[w])
    l1, l2 = penalties.l1[w, t], penalties.l2[w, t]
    for point in np.lexsort((-l2, -l1)):
        yield point, window.fit(l1[point], l2[point])


class _Window:
    """One window and quantile, which remembers its last solution as the next one's start."""

    def __init__(
        self, samples: Samples, start: int, stop: int, t: int, l1_weight: Floats, l2_weight: Floats
    ) -> None:
        x, y, weight = (values[start:stop] for values in samples[:3])
        self.start, self.l1_weight, self.l2_weight = start, l1_weight, l2_weight
        self.centre = x.mean(axis=0)
        self.columns = np.ascontiguousarray((x - self.centre).T)
        self.spread = np.maximum(self.columns.std(axis=1), 1e-4 * np.abs(self.centre) + 1e-300)
        self.samples = Samples(x, y, weight, np.array([[0, len(y)]]), samples.taus[t : t + 1])
        self.coef = np.zeros(x.shape[1])
        self.last: Fits | None = None
        self.dual = samples.taus[t] - (y < np.quantile(y, samples.taus[t]))
        self.components: tuple[Floats, Floats] | None = None

    def fit(self, l1: float, l2: float) -> Fits:
        allowed = np.isfinite(self.l1_weight)
        slopes = np.where(allowed, self.l1_weight, 0.0) * l1
        if l2 > 0 and not slopes.any() and allowed.all():
            narrow = self._fit_components(l2)
        else:
            narrow = self._fit_working_set(np.where(allowed, slopes, np.inf), l2)
        rows = narrow.interpolated[narrow.interpolated >= 0]
        interpolated = np.full(len(self.coef) + 1, -1)
        interpolated[: len(rows)] = rows + self.start
        coef = np.append(narrow.coef[0, 0, 0, 0] - self.centre @ self.coef, self.coef)
        levels = np.array(l1), np.array(l2)
        return Fits(coef, interpolated, *levels, *(values[0, 0, 0] for values in narrow[4:]))

    def _fit_working_set(self, l1: Floats, l2: float) -> Fits:
        """Add columns until the dual solution is feasible for all, so the gap holds for all."""
        working, narrow = np.flatnonzero(self.coef), None
        while True:
            excess = (np.abs(self.columns @ (self.dual * self.samples.weight)) - l1) / self.spread
            excess[working] = -np.inf
            if narrow is not None and excess.max() <= SLACK:
                return narrow
            joining = np.argsort(-excess, kind="stable")[: max(JOINING, len(working) // 4)]
            working = np.append(working, joining[excess[joining] > -np.inf])
            x = np.ascontiguousarray(self.columns[working].T)
            narrow = self._solve(x, self.coef[working], l1[working], l2 * self.l2_weight[working])
            self.coef[working] = narrow.coef[0, 0, 0, 1:]

    def _fit_components(self, l2: float) -> Fits:
        """A ridge penalty is indifferent to rotation, and its β lies in the span of the rows."""
        root = np.sqrt(self.l2_weight)
        if self.components is None:
            axes, sizes, scores = np.linalg.svd(self.columns / root[:, None], full_matrices=False)
            kept = sizes > np.finfo(float).eps * len(sizes) * sizes[0]
            self.components = axes[:, kept], np.ascontiguousarray(scores[kept].T * sizes[kept])
        axes, x = self.components
        ones = np.ones(x.shape[1])
        narrow = self._solve(x, (self.coef * root) @ axes, 0.0 * ones, l2 * ones)
        self.coef = axes @ narrow.coef[0, 0, 0, 1:] / root
        return narrow

    def _solve(self, x: Floats, coef: Floats, l1: Floats, l2: Floats) -> Fits:
        n, p = x.shape
        state, fits = allocate_state(n, p), allocate_fits((1, 1, 1), p)
        if self.last is not None:
            rows = self.last.interpolated[self.last.interpolated >= 0][: p + 1]
            fits.interpolated[0, 0, 0, : len(rows)] = rows
            fits.coef[0, 0, 0] = np.append(self.last.coef[0, 0, 0, 0], coef)
        levels = np.ones((1, 1, 1)), np.full((1, 1, 1), float(l2.any()))
        penalties = Penalties(l1[None, None], l2[None], *levels)
        batch.fit_grid(state, self.samples._replace(x=x), penalties, self.last is not None, fits)
        self.last, self.dual = fits, state.scratch.dual[len(state.basis.theta) :][:n]
        return fits
