"""Probability distributions, or *laws*: normal, Student's t, and skewed versions of both.

All have the location 0 and the scale 1. A data-generating process uses them to skew its random
draws z, and to find the true slopes of a quantile. Forecasting studies use them for the expected
loss, and calibration (fitting a process to real data) uses them for the likelihood.

The *shortfall* of a random variable Z at the point z is E max(z − Z, 0). A forecast's expected
check loss is computed from the shortfall.
"""

from typing import NamedTuple

import numpy as np
from scipy import special


class Normal:
    """The standard normal distribution."""

    mean = 0.0
    variance = 1.0

    def cdf(self, z: np.ndarray | float) -> np.ndarray:
        """Return the probability that Z ≤ z."""
        return special.ndtr(z)

    def quantile(self, tau: np.ndarray | float) -> np.ndarray:
        """Return the τ-quantile."""
        return special.ndtri(tau)

    def log_density(self, z: np.ndarray | float) -> np.ndarray:
        """Return the log of the density at z."""
        return -(z * z + np.log(2 * np.pi)) / 2

    def shortfall(self, z: np.ndarray | float) -> np.ndarray:
        """Return E max(z − Z, 0)."""
        return z * special.ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


class Student(NamedTuple):
    """Student's t distribution. It is not rescaled, so its variance is above 1."""

    df: np.ndarray | float  # the degrees of freedom. An array broadcasts against z

    @property
    def mean(self) -> float:
        """0, or NaN if any df is so low that there is no mean."""
        return 0.0 if np.all(self.df > 1) else np.nan

    @property
    def variance(self) -> np.ndarray | float:
        """The variance, which exists only for a df above 2."""
        return self.df / (self.df - 2)

    def cdf(self, z: np.ndarray | float) -> np.ndarray:
        """Return the probability that Z ≤ z."""
        return special.stdtr(self.df, z)

    def quantile(self, tau: np.ndarray | float) -> np.ndarray:
        """Return the τ-quantile. The median is exactly 0."""
        return np.where(tau == 0.5, 0.0, special.stdtrit(self.df, tau))

    def log_density(self, z: np.ndarray | float) -> np.ndarray:
        """Return the log of the density at z."""
        df = self.df
        return -(df + 1) / 2 * np.log1p(z * z / df) - special.betaln(df / 2, 0.5) - np.log(df) / 2

    def shortfall(self, z: np.ndarray | float) -> np.ndarray:
        """Return E max(z − Z, 0), which is finite only for a df above 1."""
        return z * self.cdf(z) + (self.df + z * z) / (self.df - 1) * np.exp(self.log_density(z))


class Skewed:
    """A symmetric distribution `base`, skewed as in Hansen (1994).

    The left half of `base` is stretched by 1 − skew, and the right half by 1 + skew. That gives a
    *two-piece* variable with its mode at 0. Z is (two-piece − shift)/divisor, where `shift` and
    `divisor` restore the mean and the variance of `base`.
    """

    mean = 0.0

    def __init__(self, base: Normal | Student, skew: np.ndarray | float) -> None:
        self.base = base
        self.variance = base.variance
        self.left_width = 1 - skew
        self.right_width = 1 + skew
        # The two-piece variable's mean, and its standard deviation relative to that of `base`.
        self.shift = 4 * skew * base.shortfall(0.0)
        self.divisor = np.sqrt(1 + 3 * skew**2 - self.shift**2 / base.variance)

    def _to_base(self, z: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return whether z is below the mode, the stretch of z's half, and z mapped to `base`.

        Since `base` is symmetric, z is always mapped to the left half of `base`.
        """
        two_piece = z * self.divisor + self.shift
        is_left = two_piece < 0
        width = np.where(is_left, self.left_width, self.right_width)
        return is_left, width, -np.abs(two_piece) / width

    def quantile(self, tau: np.ndarray | float) -> np.ndarray:
        """Return the τ-quantile."""
        is_left = tau < self.left_width / 2  # left_width / 2 is the probability below the mode
        signed_width = np.where(is_left, self.left_width, -self.right_width)
        base_tail = np.where(is_left, tau, 1 - tau) / np.abs(signed_width)
        return (signed_width * self.base.quantile(base_tail) - self.shift) / self.divisor

    def log_density(self, z: np.ndarray | float) -> np.ndarray:
        """Return the log of the density at z."""
        _, _, base_point = self._to_base(z)
        return self.base.log_density(base_point) + np.log(self.divisor)

    def shortfall(self, z: np.ndarray | float) -> np.ndarray:
        """Return E max(z − Z, 0)."""
        is_left, width, base_point = self._to_base(z)
        beyond_z = width**2 * self.base.shortfall(base_point) / self.divisor
        # Left of the mode, `beyond_z` is the shortfall itself. Right of the mode it is
        # E max(Z − z, 0), and since E Z = 0, the shortfall is that plus z.
        return beyond_z + np.where(is_left, 0.0, z)

    def from_symmetric(self, draws: np.ndarray) -> np.ndarray:
        """Turn draws from `base` into draws from this distribution.

        Each draw keeps its rank, which preserves its dependence on other series.
        """
        return self.quantile(self.base.cdf(draws))


def symmetric_distribution(df: float | None) -> Normal | Student:
    """Return Student's t with `df` degrees of freedom, or the normal distribution for None."""
    return Student(df) if df else Normal()


def standard_law(df: float | None, skew: float) -> Normal | Student | Skewed:
    """Return the distribution of z: t, or normal if `df` is None, and skewed unless `skew` is 0."""
    base = symmetric_distribution(df)
    return Skewed(base, skew) if skew else base
