"""The definition of the adaptive lasso for quantile regression (ALQR)."""

from dataclasses import replace
from typing import TYPE_CHECKING

from pydantic import Field

from mcsim.estimators.definitions.penalised import PenalisedDefinition
from mcsim.quantile.recipe import Pilot, Recipe

if TYPE_CHECKING:
    from mcsim.quantile.solver import Solver


class ALQRDefinition(PenalisedDefinition):
    """Quantile regression with the penalty λ·Σj |β(j)|/|b(j)|^γ, where b is a pilot fit."""

    penalty = "alqr"
    has_exact_path = True
    selects = True

    gamma: float = Field(1.0, gt=0, description="The exponent γ.")
    pilot: Pilot = Field("qr", description="The estimator that gives the pilot fit b.")

    @property
    def needs_unpenalised_fit(self) -> bool:
        return self.pilot == "qr"

    def recipe(self, solver: "Solver", horizon: int) -> Recipe:
        return replace(super().recipe(solver, horizon), gamma=self.gamma, pilot=self.pilot)
