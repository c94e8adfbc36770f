"""The base class of SCAD and MCP, whose penalties level off and so do not shrink large slopes."""

from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Self

from pydantic import Field, model_validator

from mcsim.common.validation import InvalidKey
from mcsim.estimators.definitions.penalised import PenalisedDefinition
from mcsim.quantile.recipe import Recipe

if TYPE_CHECKING:
    from mcsim.quantile.solver import Solver


class ConcaveDefinition(PenalisedDefinition):
    """An estimator whose penalty is flat beyond |β| = a·λ/n.

    A subclass must set `penalty`, `default_a` and `a_must_exceed`.
    """

    selects = True
    default_a: ClassVar[float]
    a_must_exceed: ClassVar[int]

    # None stands for `default_a`. A store records only the keys that differ from their defaults,
    # so another default here would make an explicit `a = 3.7` in an old store look changed.
    a: float | None = Field(None, description="The penalty is flat beyond |β| = a·λ/n.")

    @model_validator(mode="after")
    def _check_a(self) -> Self:
        if self.a is not None and self.a <= self.a_must_exceed:
            raise InvalidKey(
                "a", f"must be above {self.a_must_exceed} for {self.estimator}, not {self.a:g}"
            )
        return self

    def recipe(self, solver: "Solver", horizon: int) -> Recipe:
        return replace(super().recipe(solver, horizon), a=self.a or self.default_a)
