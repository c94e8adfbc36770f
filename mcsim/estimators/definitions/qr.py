"""The definition of quantile regression without a penalty."""

from typing import TYPE_CHECKING

from mcsim.estimators.definition import EstimatorDefinition, FitResult, fit_recipe
from mcsim.quantile.recipe import Recipe

if TYPE_CHECKING:
    from mcsim.quantile.solver import Solver


class QRDefinition(EstimatorDefinition):
    """Quantile regression, which minimises the summed check loss. It has no keys."""

    def fit(self, solver: "Solver", horizon: int) -> FitResult:
        return fit_recipe(solver, Recipe("qr"))

    @property
    def needs_unpenalised_fit(self) -> bool:
        return True
