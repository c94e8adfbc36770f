"""The laws of innovations, at scale 1. A shortfall is E max(z − Z, 0)."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special


class Normal:
    mean, variance = 0.0, 1.0

    def cdf(self, z: np.ndarray | float) -> np.ndarray:
        return special.ndtr(z)

    def quantile(self, tau: np.ndarray | float) -> np.ndarray:
        return special.ndtri(tau)

    def log_density(self, z: np.ndarray | float) -> np.ndarray:
        return -(z * z + np.log(2 * np.pi)) / 2

    def shortfall(self, z: np.ndarray | float) -> np.ndarray:
        return z * special.ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


class Student(NamedTuple):
    df: Any

    @property
    def mean(self) -> float:
        return 0.0 if np.all(self.df > 1) else np.nan

    @property
    def variance(self) -> Any:
        return self.df / (self.df - 2)

    def cdf(self, z: np.ndarray | float) -> np.ndarray:
        return special.stdtr(self.df, z)

    def quantile(self, tau: np.ndarray | float) -> np.ndarray:
        return np.where(tau == 0.5, 0.0, special.stdtrit(self.df, tau))

    def log_density(self, z: np.ndarray | float) -> np.ndarray:
        df = self.df
        return -(df + 1) / 2 * np.log1p(z * z / df) - special.betaln(df / 2, 0.5) - np.log(df) / 2

    def shortfall(self, z: np.ndarray | float) -> np.ndarray:
        return z * self.cdf(z) + (self.df + z * z) / (self.df - 1) * np.exp(self.log_density(z))


class Skewed:
    """Hansen's (1994) way to skew a law: its halves are stretched by 1 − skew and 1 + skew.

    The result is moved and shrunk to keep the mean and the variance.
    """

    mean = 0.0

    def __init__(self, base: Normal | Student, skew: Any) -> None:
        self.base, self.variance = base, base.variance
        self.left, self.right = 1 - skew, 1 + skew
        self.shift = 4 * skew * base.shortfall(0.0)
        self.stretch = np.sqrt(1 + 3 * skew**2 - self.shift**2 / base.variance)

    def _folded(self, z: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Whether z is below the mode, the width of its half, and its place in the left half."""
        unmoved = z * self.stretch + self.shift
        width = np.where(unmoved < 0, self.left, self.right)
        return unmoved < 0, width, -np.abs(unmoved) / width

    def quantile(self, tau: np.ndarray | float) -> np.ndarray:
        is_left = tau < self.left / 2
        signed_width = np.where(is_left, self.left, -self.right)
        tail = np.where(is_left, tau, 1 - tau) / np.abs(signed_width)
        return (signed_width * self.base.quantile(tail) - self.shift) / self.stretch

    def log_density(self, z: np.ndarray | float) -> np.ndarray:
        return self.base.log_density(self._folded(z)[2]) + np.log(self.stretch)

    def shortfall(self, z: np.ndarray | float) -> np.ndarray:
        is_left, width, place = self._folded(z)
        return width**2 * self.base.shortfall(place) / self.stretch + np.where(is_left, 0.0, z)

    def from_symmetric(self, draws: np.ndarray) -> np.ndarray:
        """Each draw keeps its rank, and so its dependence on other series."""
        return self.quantile(self.base.cdf(draws))


def symmetric_law(df: float | None) -> Normal | Student:
    return Student(df) if df else Normal()


def standard_law(df: float | None, skew: float) -> Normal | Student | Skewed:
    return Skewed(symmetric_law(df), skew) if skew else symmetric_law(df)
