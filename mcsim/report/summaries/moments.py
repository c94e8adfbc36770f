"""Estimates and their Monte Carlo standard errors, computed from running sums.

The replications are added batch by batch, so memory does not grow with their number. Estimates
that need all replications at once, such as quantiles, are in `statistics`.

Each *entry* (element) of a result has its own sums. With too few replications, a division by 0
makes the entry's estimate NaN, so the caller should silence numpy's warnings.
"""

from typing import NamedTuple

import numpy as np

# The rows of `Moments.sums`: the sums of a, a², a³, a⁴, b, b² and a·b. `add` relies on this order.
_A, _A2, _A3, _A4, _B, _B2, _AB = range(7)


class EntryEstimates(NamedTuple):
    """For each entry of a result: its estimate, standard error and number of replications."""

    value: np.ndarray
    mcse: np.ndarray
    reps: np.ndarray


class Moments:
    """Running sums of the powers of two quantities, a and b, for each entry of a result.

    A replication counts only where neither a nor b is NaN. The first values seen (the `origin`)
    are subtracted before summing, so that a large mean costs no precision.
    """

    def __init__(self, entries: int) -> None:
        self.n = np.zeros(entries, np.int64)  # the replications that count
        self.origin = np.zeros((2, entries))  # row 0 is for a, and row 1 for b
        self.sums = np.zeros((7, entries))

    def add(self, a: np.ndarray, b: np.ndarray | None = None) -> None:
        """Add a batch. `a` and `b` have the shape (replications, entries). `b` defaults to 0."""
        b = np.broadcast_to(0.0, a.shape) if b is None else b
        present = ~(np.isnan(a) | np.isnan(b))
        # Take each entry's origin from its first replication that counts. Once the entry has sums,
        # which are relative to the origin, the origin must not change.
        first_present = present.argmax(axis=0), np.arange(len(self.n))
        first = np.array([a[first_present], b[first_present]])
        self.origin = np.where((self.n == 0) & np.isfinite(first), first, self.origin)
        a = np.where(present, a - self.origin[0], 0.0)
        b = np.where(present, b - self.origin[1], 0.0)
        square = a * a
        powers = (a, square, square * a, square * square, b, b * b, a * b)
        self.sums += [power.sum(axis=0) for power in powers]
        self.n += present.sum(axis=0)

    def mean(self) -> EntryEstimates:
        """Estimate mean(a)."""
        variance = np.maximum(self._covariance(_A, _A, _A2), 0.0)
        mean = self.origin[0] + self.sums[_A] / self.n
        return EntryEstimates(mean, np.sqrt(variance / self.n), self.n)

    def difference_of_roots(self) -> EntryEstimates:
        """Estimate √mean(a) − √mean(b), with an error by the delta method.

        If a is a squared error and there is no b, this is the root mean squared error.
        """
        roots = np.sqrt(self._means())
        # The derivative of each root. It is taken as 0 where the mean is 0, as for an omitted b.
        slope_a, slope_b = np.where(roots > 0, 0.5 / roots, 0.0)
        return EntryEstimates(roots[0] - roots[1], self._error_of_sum(slope_a, -slope_b), self.n)

    def sd(self) -> EntryEstimates:
        """Estimate the standard deviation of a.

        The standard error comes from the fourth moment, so it does not assume normality.
        """
        n = self.n
        variance = np.maximum(self._covariance(_A, _A, _A2), 0.0)
        m1, m2, m3, m4 = self.sums[[_A, _A2, _A3, _A4]] / n  # the moments about `origin`
        central_m4 = m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
        variance_of_variance = np.maximum(central_m4 - variance**2 * (n - 3) / (n - 1), 0.0) / n
        # The delta method, from the variance to its square root.
        mcse = np.where(variance == 0, 0.0, np.sqrt(variance_of_variance / (4 * variance)))
        return EntryEstimates(np.sqrt(variance), mcse, n)

    def ratio(self) -> EntryEstimates:
        """Estimate mean(a) / mean(b), with an error by the delta method."""
        mean_a, mean_b = self._means()
        mcse = self._error_of_sum(1 / mean_b, -mean_a / mean_b**2)
        return EntryEstimates(mean_a / mean_b, mcse, self.n)

    def skill(self) -> EntryEstimates:
        """Estimate 1 − mean(a) / mean(b)."""
        ratio = self.ratio()
        return ratio._replace(value=1 - ratio.value)

    def _means(self) -> np.ndarray:
        """Return mean(a) and mean(b), as two rows."""
        return self.origin + self.sums[[_A, _B]] / self.n

    def _covariance(self, first: int, second: int, product: int) -> np.ndarray:
        """Return a sample covariance, given the rows of `sums` for two values and their product."""
        centred = self.sums[product] - self.sums[first] * self.sums[second] / self.n
        return np.where(self.n > 1, centred / (self.n - 1), np.nan)

    def _error_of_sum(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Return the standard error of u·mean(a) + v·mean(b)."""
        variance = (
            u**2 * self._covariance(_A, _A, _A2)
            + 2 * u * v * self._covariance(_A, _B, _AB)
            + v**2 * self._covariance(_B, _B, _B2)
        )
        return np.sqrt(np.maximum(variance, 0.0) / self.n)
