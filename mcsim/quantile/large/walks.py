"""Each window and quantile by itself, from the largest penalty down, where the fits are sparse."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache, cached_property

import numpy as np
from threadpoolctl import ThreadpoolController

from mcsim.quantile.kernels.records import (
    Fits,
    Floats,
    Penalties,
    Pieces,
    Samples,
    allocate_fits,
    put_fits,
)
from mcsim.quantile.kernels.search import TIED
from mcsim.quantile.large import interior
from mcsim.quantile.large.narrowing import Narrowing
from mcsim.quantile.large.scaled import Scaled
from mcsim.quantile.large.vertices import Vertices
from mcsim.quantile.losses import perfect_loss


def fit_grid(samples: Samples, penalties: Penalties) -> Fits:
    fits = allocate_fits(penalties.l1.shape, samples.x.shape[1])
    with _one_thread():
        for w, t in np.ndindex(penalties.l1.shape[:2]):
            for point, fit in _walk_down(samples, penalties, w, t):
                put_fits(fits, (w, t, point), fit)
    return fits


def tune_grid(
    samples: Samples, penalties: Penalties, charges: Floats, counts_rows: bool, is_wide: bool
) -> Fits:
    """If it `is_wide`, among sizes up to n/2: near interpolation, log(loss) beats any price."""
    fits = allocate_fits((*penalties.l1.shape[:2], charges.shape[1]), samples.x.shape[1])
    with _one_thread():
        for w, t in np.ndindex(penalties.l1.shape[:2]):
            y, best = _one(samples, w, t).y, np.full(charges.shape[1], np.inf)
            perfect = perfect_loss(y) * len(y)
            for _, fit in _walk_down(samples, penalties, w, t):
                size = np.count_nonzero(fit.interpolated >= 0 if counts_rows else fit.coef[1:])
                if is_wide and 2 * size > len(y) and np.isfinite(best).all():
                    break
                scores = np.log(np.maximum(fit.loss, perfect)) + charges[w, :, size]
                for c in np.flatnonzero(scores < best - TIED):
                    best[c] = scores[c]
                    put_fits(fits, (w, t, int(c)), fit)
    return fits


def tune_path(samples: Samples, penalties: Penalties, charges: Floats) -> Fits:
    """Among all pieces of the l1 path. It may raise `LostPath`."""
    levels = np.zeros((*penalties.l1.shape[:2], charges.shape[1]))
    with _one_thread():
        for w, t in np.ndindex(levels.shape[:2]):
            data, best = Scaled(_one(samples, w, t)), np.full(charges.shape[1], np.inf)
            perfect = perfect_loss(data.samples.y) * data.n
            for batch in Vertices(data).pieces(penalties.l1_weight[w, t, 0]):
                sizes = np.count_nonzero(batch.coef[:, 1:], axis=1)
                log_losses = np.log(np.maximum(batch.loss, perfect))
                for c, scores in enumerate(log_losses + charges[w][:, sizes]):
                    if scores.min(initial=np.inf) < best[c] - TIED:
                        first = np.argmax(scores <= scores.min() + TIED)
                        best[c], levels[w, t, c] = scores[first], batch.level[first]
    return fit_grid(samples, penalties._replace(l1=levels, l2=np.zeros_like(levels)))


def pieces(samples: Samples, l1_weight: Floats) -> Pieces:
    """Of the first window and quantile, with λ rising. It may raise `LostPath`."""
    with _one_thread():
        batches = list(Vertices(Scaled(_one(samples, 0, 0))).pieces(l1_weight))
    return Pieces._make(np.concatenate(field)[::-1] for field in zip(*batches, strict=True))


def redundant_columns(samples: Samples, w: int) -> list[int]:
    with _one_thread():
        return np.flatnonzero(Scaled(_one(samples, w, 0)).is_redundant).tolist()


def _one_thread() -> AbstractContextManager[object]:
    """Threads would change the last bits, and numpy's and scipy's get in each other's way."""
    return _libraries().limit(limits=1, user_api="blas")


_libraries = cache(ThreadpoolController)


def _one(samples: Samples, w: int, t: int) -> Samples:
    start, stop = samples.spans[w]
    x, y, weight = (values[start:stop] for values in samples[:3])
    spans, taus = np.array([[0, len(y)]]), samples.taus[t : t + 1]
    return Samples(x, y, weight, spans, taus, samples.has_intercept)


def _walk_down(
    samples: Samples, penalties: Penalties, w: int, t: int
) -> Iterator[tuple[int, Fits]]:
    l1, l2, start = penalties.l1[w, t], penalties.l2[w, t], samples.spans[w, 0]
    routes = _Routes(Scaled(_one(samples, w, t)), penalties.l2_weight[w], is_alone=len(l1) == 1)
    weights = np.broadcast_to(penalties.l1_weight[w, t], (len(l1), samples.x.shape[1]))
    for point in np.lexsort((-l2, -l1)):
        is_dropped = np.isinf(weights[point])
        slopes = np.where(is_dropped, 0.0, weights[point]) * l1[point]
        fit = routes.fit(np.where(is_dropped, np.inf, slopes), l2[point])
        rows = np.where(fit.interpolated >= 0, fit.interpolated + start, -1)
        yield point, fit._replace(interpolated=rows, l1=l1[point], l2=l2[point])


class _Routes:
    """The ways to one window's fits, fastest first. A fit `is_alone` if no other follows it."""

    def __init__(self, data: Scaled, l2_weight: Floats, is_alone: bool) -> None:
        self.data, self.l2_weight, self.is_alone = data, l2_weight, is_alone
        self.is_wide = data.m > data.n

    @cached_property
    def vertices(self) -> Vertices:
        return Vertices(self.data)

    @cached_property
    def narrowing(self) -> Narrowing:
        return Narrowing(self.data, self.l2_weight)

    def fit(self, l1: Floats, l2: float) -> Fits:
        if l2 > 0 and not l1.any():
            return self._ridge(l2)
        fit = self.vertices.fit(l1) if l2 == 0 else None
        if fit is None:
            fit = self.narrowing.fit_working_set(l1, l2)
        if l2 == 0 and not (l1.any() or self.is_wide or fit.coef[1:].all()):
            return self._without_redundancy(fit)
        return fit

    def _without_redundancy(self, fit: Fits) -> Fits:
        """The slopes that are 0 should be those of the columns that the warning names."""
        is_redundant = self.data.is_redundant
        if fit.coef[1:][is_redundant].any():
            return self.fit(np.where(is_redundant, np.inf, 0.0), 0.0)
        return fit

    def _ridge(self, l2: float) -> Fits:
        """The interior-point method cannot start from the fit before, so it is for one alone."""
        is_cold = self.is_alone and min(self.data.n, self.data.m) >= interior.LEAST_PREDICTORS
        if self.is_wide or not is_cold:
            return self.narrowing.fit_components(l2, is_cold)
        fit = interior.fit(self.data, l2 * self.l2_weight)
        return fit or self.narrowing.fit_components(l2, tries_interior=False)
