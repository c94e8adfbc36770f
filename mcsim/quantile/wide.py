"""Problems with at least as many predictors as observations.

The kernels' basis is square in the number of coefficients, so they are given a narrow problem with
the same solution: the columns that can be active, or for a pure ridge the principal components.
"""

from collections.abc import Iterator

import numpy as np

from .kernels import batch
from .kernels.records import (
    Fits,
    Floats,
    Penalties,
    Samples,
    allocate_fits,
    allocate_state,
    put_fits,
)

# This many of the columns that the dual solution pulls on hardest join the working set at a time.
JOINING = 24
# A column is left out if the pull on it, per unit of its spread, exceeds its penalty by less.
SLACK = 1e-11


def fit_grid(samples: Samples, penalties: Penalties) -> Fits:
    fits = allocate_fits(penalties.l1.shape, samples.x.shape[1])
    for w, t in np.ndindex(penalties.l1.shape[:2]):
        for point, fit in _walk_down(samples, penalties, w, t):
            put_fits(fits, (w, t, point), fit)
    return fits


def tune(samples: Samples, penalties: Penalties, charges: Floats, count_rows: bool) -> Fits:
    """As `batch.tune`, among sizes up to n/2: near interpolation, log(loss) beats any price."""
    fits = allocate_fits((*penalties.l1.shape[:2], charges.shape[1]), samples.x.shape[1])
    for w, t in np.ndindex(penalties.l1.shape[:2]):
        n = samples.spans[w, 1] - samples.spans[w, 0]
        best = np.full(charges.shape[1], np.inf)
        for _, fit in _walk_down(samples, penalties, w, t):
            size = np.count_nonzero(fit.interpolated >= 0 if count_rows else fit.coef[1:])
            if size > n / 2 and np.isfinite(best).all():
                break
            scores = np.log(max(fit.loss.item(), np.finfo(float).tiny)) + charges[w, :, size]
            for criterion in np.flatnonzero(scores < best - batch.TIED):
                best[criterion] = scores[criterion]
                put_fits(fits, (w, t, int(criterion)), fit)
    return fits


def _walk_down(
    samples: Samples, penalties: Penalties, w: int, t: int
) -> Iterator[tuple[int, Fits]]:
    """Each point and its fit, from the largest penalty down, where the fits are sparse."""
    start, stop = samples.spans[w]
    window = _Window(samples, start, stop, t, penalties.l2_weight[w])
    l1, l2 = penalties.l1[w, t], penalties.l2[w, t]
    weights = np.broadcast_to(penalties.l1_weight[w, t], (len(l1), samples.x.shape[1]))
    for point in np.lexsort((-l2, -l1)):
        yield point, window.fit(weights[point], l1[point], l2[point])


class _Window:
    """One window and quantile, which remembers its last solution as the next one's start."""

    def __init__(self, samples: Samples, start: int, stop: int, t: int, l2_weight: Floats) -> None:
        x, y, weight = (values[start:stop] for values in samples[:3])
        self.start, self.l2_weight = start, l2_weight
        self.centre = x.mean(axis=0) if samples.has_intercept else np.zeros(x.shape[1])
        self.columns = np.ascontiguousarray((x - self.centre).T)
        spread = np.maximum(np.sqrt((self.columns**2).mean(axis=1)), 1e-4 * np.abs(self.centre))
        self.spread = np.where(spread > 0, spread, 1.0)
        spans, taus = np.array([[0, len(y)]]), samples.taus[t : t + 1]
        self.samples = Samples(x, y, weight, spans, taus, samples.has_intercept)
        self.coef = np.zeros(x.shape[1])
        self.last: Fits | None = None
        self.dual = samples.taus[t] - (y < np.quantile(y, samples.taus[t]))
        self.components: tuple[Floats, Floats] | None = None

    def fit(self, l1_weight: Floats, l1: float, l2: float) -> Fits:
        allowed = np.isfinite(l1_weight)
        slopes = np.where(allowed, l1_weight, 0.0) * l1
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
        shrunk = self.l2_weight > 0
        root, free = np.sqrt(self.l2_weight[shrunk]), np.count_nonzero(~shrunk)
        if self.components is None:
            scaled = self.columns[shrunk] / root[:, None]
            axes, sizes, scores = np.linalg.svd(scaled, full_matrices=False)
            kept = sizes > np.finfo(float).eps * len(sizes) * sizes.max(initial=0.0)
            columns = np.vstack([self.columns[~shrunk], scores[kept] * sizes[kept, None]])
            self.components = axes[:, kept], np.ascontiguousarray(columns.T)
        axes, x = self.components
        start = np.append(self.coef[~shrunk], (self.coef[shrunk] * root) @ axes)
        ridge = np.where(np.arange(len(start)) < free, 0.0, l2)
        narrow = self._solve(x, start, np.zeros(len(start)), ridge)
        coef = narrow.coef[0, 0, 0, 1:]
        self.coef[~shrunk], self.coef[shrunk] = coef[:free], axes @ coef[free:] / root
        return narrow

    def _solve(self, x: Floats, coef: Floats, l1: Floats, l2: Floats) -> Fits:
        n, p = x.shape
        state, fits = allocate_state(n, p), allocate_fits((1, 1, 1), p)
        if self.last is not None:
            rows = self.last.interpolated[self.last.interpolated >= 0][: p + 1]
            fits.interpolated[0, 0, 0, : len(rows)] = rows
            fits.coef[0, 0, 0] = np.append(self.last.coef[0, 0, 0, 0], coef)
        levels = np.ones((1, 1, 1)), np.full((1, 1, 1), float(l2.any()))
        penalties = Penalties(l1[None, None, None], l2[None], *levels)
        batch.fit_grid(state, self.samples._replace(x=x), penalties, self.last is not None, fits)
        self.last, self.dual = fits, state.scratch.dual[len(state.basis.theta) :][:n]
        return fits
