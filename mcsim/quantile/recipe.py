"""The settings of a fit: which penalty it has, on which predictors, and how λ is chosen.

`tuning.estimate` turns a `Recipe` into fits. This module imports neither numpy nor numba, so the
command line and the checks of users' settings can take their lists of choices from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from mcsim.quantile.kernels.records import Floats

# "qr" means no penalty, and "alqr" is the adaptive lasso.
Penalty = Literal["qr", "lasso", "alqr", "ridge", "scad", "mcp"]
Criterion = Literal["BIC", "GIC", "AIC", "SIC", "CV", "CV1SE"]
Pilot = Literal["qr", "lasso", "ridge"]
LambdaSearch = Literal["path", "grid"]
# One fold of a cross-validation: the training rows, and the held-out rows.
Split = tuple[Sequence[int], Sequence[int]]


@dataclass(frozen=True)
class Recipe:
    """The settings of a penalised or unpenalised quantile regression.

    Users' pickles of fitted estimators hold a recipe, so do not rename its fields.
    """

    penalty: Penalty
    # A fixed λ, or an array with a λ for each quantile and window (a range of rows that is fitted
    # separately). If `lam` is None, each of `criteria` chooses a λ.
    lam: "float | Floats | None" = None
    criteria: tuple[Criterion, ...] = ("BIC",)
    # "path" considers every λ exactly. That needs a pure l1 penalty and fewer predictors than rows.
    # Otherwise the search falls back to `grid`, which cross-validation always uses.
    search: LambdaSearch = "path"
    grid: int | tuple[float, ...] = 100  # the number of values of λ to try, or the values
    gamma: float = 1.0  # the adaptive lasso's weights are 1 / |pilot slope| ** gamma
    pilot: Pilot = "qr"  # the fit that gives those slopes
    standardize: bool = False  # whether to penalise the slopes of standardised predictors
    other: float = 0.0  # the strength of a second, fixed penalty: l2, or l1 if `penalty` is ridge
    folds: int = 5  # the number of time-ordered folds of a cross-validation
    splits: tuple[Split, ...] = ()  # the user's own folds. If given, `folds` is ignored
    horizon: int = 1  # a row's outcome becomes known this many rows later, so folds leave a gap
    factors: tuple[float, ...] | float = 1.0  # the penalty's multiplier, or one per predictor
    a: float = 3.7  # SCAD's and MCP's penalty is flat beyond |β| = a·λ/n

    @property
    def is_concave(self) -> bool:
        return self.penalty in ("scad", "mcp")


def is_cross_validation(criterion: str) -> bool:
    """Return whether a criterion is a cross-validation, and not an information criterion."""
    return criterion in ("CV", "CV1SE")
