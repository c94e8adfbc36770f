"""The base class of the definitions of estimators that have a penalty of strength λ.

Its fields are the *keys* that a user writes in the estimator's table of a TOML file. They fix λ, or
say how to choose it.
"""

import math
from typing import TYPE_CHECKING, Annotated, ClassVar, Self

from pydantic import Field, PlainValidator, model_validator

from mcsim.common.types import Keys, UserValue
from mcsim.common.validation import InvalidKey, OneOrMany, to_lists
from mcsim.estimators.definition import EstimatorDefinition, FitResult, fit_recipe
from mcsim.estimators.penalty_factors import PenaltyFactors, factor_per_column
from mcsim.quantile.recipe import Criterion, LambdaSearch, Penalty, Recipe, is_cross_validation

if TYPE_CHECKING:
    from mcsim.quantile.kernels.records import Floats
    from mcsim.quantile.solver import Solver

MAX_GRID_POINTS = 10_000


def _checked_grid(value: UserValue) -> int | tuple[float, ...]:
    value = to_lists(value)
    if isinstance(value, int) and 2 <= value <= MAX_GRID_POINTS:
        return value
    points = value if isinstance(value, list) and len(value) <= MAX_GRID_POINTS else []
    if points and all(isinstance(lam, int | float) and 0 <= lam < math.inf for lam in points):
        return tuple(map(float, points))
    raise ValueError(f"give a number of points (2 to {MAX_GRID_POINTS:,}) or a list of λ ≥ 0")


class PenalisedDefinition(EstimatorDefinition):
    """An estimator with one of the solver's penalties, whose λ is fixed or chosen by criteria.

    A subclass must set `penalty`. If it has keys of its own, it adds them to the solver's settings
    by extending `recipe`. Do not change a default below: a store records only the keys that differ
    from their defaults, so its old results would count as those of the new default.
    """

    penalty: ClassVar[Penalty]
    # Whether the solver can follow the solution exactly as λ varies, and so needs no grid.
    has_exact_path: ClassVar[bool] = False

    # λ is fixed at `lam`. If that is None, each of the `criteria` chooses a λ and gives a fit.
    lam: Annotated[float, Field(ge=0)] | None = Field(
        None,
        alias="lambda",
        # Descriptions appear in the help of a Python class, whose `lam` also takes a criterion.
        description='λ, or the criterion that chooses it, such as "BIC" or "CV".',
    )
    criteria: Annotated[list[Criterion], OneOrMany, Field(min_length=1)] = ["BIC"]
    search: LambdaSearch = Field("path", description='Look for λ on the exact "path" or a "grid".')
    grid: Annotated[int | tuple[float, ...], PlainValidator(_checked_grid)] = Field(
        100, description="The number of values of λ in a grid search, or the values."
    )
    standardize: bool = Field(False, description="Penalise the slopes of standardised predictors.")
    folds: int = Field(5, ge=1, description="The number of folds of a cross-validation.")
    penalty_factor: PenaltyFactors = Field(
        None, description="A factor on each predictor's penalty, as a list or a dict by name."
    )

    @model_validator(mode="before")
    @classmethod
    def _grid_implies_grid_search(cls, keys: Keys) -> Keys:
        return {"search": "grid"} | keys if isinstance(keys, dict) and "grid" in keys else keys

    @model_validator(mode="after")
    def _check_tuning_keys(self) -> Self:
        given = self.model_fields_set
        tuning_keys = given & {"criteria", "search", "grid"}
        if self.lam is not None and tuning_keys:
            raise InvalidKey(
                min(tuning_keys), "does not apply when lambda is fixed. Remove one of the two"
            )
        if not self.has_exact_path and "search" in given and self.search == "path":
            raise InvalidKey("search", f'{self.estimator} has no exact path. Use "grid"')
        if len(set(self.criteria)) < len(self.criteria):
            raise InvalidKey("criteria", "a criterion is repeated. List each once")
        if "CV1SE" in self.criteria and self.folds < 2:
            raise InvalidKey("folds", "CV1SE needs a standard error. Give it 2 folds or more")
        return self

    @property
    def cv_positions(self) -> list[int]:
        """The positions in `criteria` of those that are cross-validations."""
        return [i for i, name in enumerate(self.criteria) if is_cross_validation(name)]

    def with_lambda(self, lam: "Floats") -> Self:
        """Return a copy whose λ is fixed at `lam`, which has the shape (windows, quantiles, 1)."""
        return self.model_copy(update={"lam": lam})

    def recipe(self, solver: "Solver", horizon: int) -> Recipe:
        """Return these keys as the settings that the solver takes."""
        return Recipe(
            penalty=self.penalty,
            lam=self.lam,
            criteria=tuple(self.criteria),
            search=self.search,
            grid=self.grid,
            standardize=self.standardize,
            folds=self.folds,
            horizon=horizon,
            factors=factor_per_column(self.penalty_factor, solver.names or ()),
        )

    def fit(self, solver: "Solver", horizon: int) -> FitResult:
        return fit_recipe(solver, self.recipe(solver, horizon))
