"""What defines an estimator: which penalty, on which predictors, and how λ is chosen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

Penalty = Literal["qr", "lasso", "alqr", "ridge", "scad", "mcp"]
Criterion = Literal["BIC", "GIC", "AIC", "SIC", "CV", "CV1SE"]
# The rows that a fold learns from, and the rows that it is judged on.
Split = tuple[Sequence[int], Sequence[int]]


@dataclass(frozen=True)
class Recipe:
    penalty: Penalty
    lam: float | None = None  # None: one fit for each of `criteria`
    criteria: tuple[Criterion, ...] = ("BIC",)
    search: Literal["path", "grid"] = "path"
    grid: int | tuple[float, ...] = 100
    gamma: float = 1.0
    pilot: Literal["qr", "lasso", "ridge"] = "qr"
    standardize: bool = False
    other: float = 0.0  # the fixed strength of the other penalty: l2, or for ridge l1
    folds: int = 5
    splits: tuple[Split, ...] = ()  # if there are any, they replace the time-ordered folds
    horizon: int = 1  # a row's outcome is known to the row that many later
    factors: tuple[float, ...] | float = 1.0  # each predictor's penalty is multiplied by its own
    a: float = 3.7  # a concave penalty is flat beyond |β| = a·λ/n

    @property
    def is_concave(self) -> bool:
        return self.penalty in ("scad", "mcp")


def is_cross_validation(criterion: str) -> bool:
    return criterion in ("CV", "CV1SE")
