"""Estimates and their Monte Carlo standard errors, from replications that arrive in slabs."""

from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    value: np.ndarray
    mcse: np.ndarray
    reps: np.ndarray


class Moments:
    """Sums of powers of a pair (a, b) for each entry, over the replications that have both.

    They are taken about the first values seen, so that a large mean costs no precision.
    """

    def __init__(self, entries: int) -> None:
        self.n = np.zeros(entries, np.int64)
        self.origin, self.sums = np.zeros((2, entries)), np.zeros((7, entries))

    def add(self, a: np.ndarray, b: np.ndarray | None = None) -> None:
        """Both have the shape (replications, entries). Without `b`, it is 0."""
        b = np.broadcast_to(0.0, a.shape) if b is None else b
        present = ~(np.isnan(a) | np.isnan(b))
        first = np.array([each[present.argmax(axis=0), np.arange(len(self.n))] for each in (a, b)])
        self.origin = np.where((self.n == 0) & np.isfinite(first), first, self.origin)
        a, b = (np.where(present, x - at, 0.0) for x, at in zip((a, b), self.origin, strict=True))
        square = a * a
        terms = (a, square, square * a, square * square, b, b * b, a * b)
        self.sums += [term.sum(axis=0) for term in terms]
        self.n += present.sum(axis=0)

    def _variance(self, first: int, second: int, product: int) -> np.ndarray:
        centred = self.sums[product] - self.sums[first] * self.sums[second] / self.n
        return np.where(self.n > 1, centred / (self.n - 1), np.nan)

    def mean(self) -> Estimate:
        variance = np.maximum(self._variance(0, 0, 1), 0.0)
        return Estimate(self.origin[0] + self.sums[0] / self.n, np.sqrt(variance / self.n), self.n)

    def difference_of_roots(self) -> Estimate:
        """√mean(a) − √mean(b), by the delta method."""
        roots = np.sqrt(self._means())
        first, second = np.where(roots > 0, 0.5 / roots, 0.0)
        return Estimate(roots[0] - roots[1], self._error_of(first, -second), self.n)

    def _means(self) -> np.ndarray:
        return self.origin + self.sums[[0, 4]] / self.n

    def _error_of(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """The standard error of u·mean(a) + v·mean(b)."""
        spread = self._variance
        variance = u**2 * spread(0, 0, 1) + 2 * u * v * spread(0, 4, 6) + v**2 * spread(4, 4, 5)
        return np.sqrt(np.maximum(variance, 0.0) / self.n)

    def sd(self) -> Estimate:
        """Its error comes from the fourth moment, so it does not assume normality."""
        n, variance = self.n, np.maximum(self._variance(0, 0, 1), 0.0)
        m1, m2, m3, m4 = self.sums[:4] / n
        fourth = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        of_variance = np.maximum(fourth - variance**2 * (n - 3) / (n - 1), 0.0) / n
        mcse = np.where(variance == 0, 0.0, np.sqrt(of_variance / (4 * variance)))
        return Estimate(np.sqrt(variance), mcse, n)

    def ratio(self) -> Estimate:
        """mean(a) / mean(b), by the delta method."""
        top, bottom = self._means()
        return Estimate(top / bottom, self._error_of(1 / bottom, -top / bottom**2), self.n)

    def skill(self) -> Estimate:
        ratio = self.ratio()
        return ratio._replace(value=1 - ratio.value)
