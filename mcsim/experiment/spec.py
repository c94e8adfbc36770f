"""The top-level keys of an experiment. Those that may vary by cell are checked in `cells`."""

import math
from numbers import Real
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from ..report.spec import Presentation, check_among
from ..specs.model import Count, Invalid, Listed, Whole
from ..study.layout import RESERVED_COLUMNS, name_problem

MAX_CELLS = 10_000
MAX_REPS = 100_000_000


class ExperimentSpec(Presentation):
    reps: Count = 1000
    seed: Annotated[Whole, Field(lt=2**63)] = 0
    block: Count | None = None
    common_random_numbers: bool = True
    grid: dict[str, Annotated[list[Any], Listed]] = {}
    simulate: Any = None
    dgp: Any = None
    analyse: Any = None
    methods: dict[str, Any] = {}
    forecast: Any = None
    timeout: Any = None

    @field_validator("grid", mode="before")
    @classmethod
    def _not_too_many_cells(cls, grid: Any) -> Any:
        values = grid.values() if isinstance(grid, dict) else ()
        cells = math.prod(
            len(v) for v in values if hasattr(v, "__len__") and not isinstance(v, str)
        )
        if cells > MAX_CELLS:
            raise ValueError(
                f"has {cells:,} cells, and the limit is {MAX_CELLS:,}. Split the study"
            )
        return grid

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.reps > MAX_REPS:
            raise Invalid("reps", f"exceeds the limit of {MAX_REPS:,}. Ask for fewer")
        if (self.simulate is None) == (self.dgp is None):
            raise Invalid("simulate", 'give either simulate = "file.py:function" or a [dgp] table')
        if (self.analyse is None) == (not self.methods):
            raise Invalid("analyse", 'give either analyse = "file.py:function" or [methods] tables')
        for name, values in self.grid.items():
            _check_factor(name, values)
            if name in self.parameters:
                raise Invalid(f"parameters.{name}", "is in [grid] too. Remove one of the two")
        self.check_names(list(self.grid), list(self.methods) or ["analyse"])
        self._check_timeout()
        return self

    @property
    def step_names(self) -> list[str]:
        return ["simulate", *(self.methods or ["analyse"])]

    @property
    def timeouts(self) -> list[float]:
        """For each step."""
        if isinstance(self.timeout, dict):
            return [self.timeout.get(name, math.inf) for name in self.step_names]
        return [self.timeout or math.inf] * len(self.step_names)

    def _check_timeout(self) -> None:
        if isinstance(self.timeout, dict):
            for name, seconds in self.timeout.items():
                check_among(name, self.step_names, f"timeout.{name}", "method")
                _check_seconds(f"timeout.{name}", seconds)
        elif self.timeout is not None:
            _check_seconds("timeout", self.timeout)


def _check_seconds(key: str, value: Any) -> None:
    if isinstance(value, bool) or not (isinstance(value, Real) and float(value) > 0):
        raise Invalid(key, f"give a number of seconds above 0, without quotes, not {value!r:.60}")


def _check_factor(name: str, values: list[Any]) -> None:
    key = f"grid.{name}"
    problem = "is taken by mcsim" if name in (*RESERVED_COLUMNS, "rng") else name_problem(name)
    if problem:
        raise Invalid(key, f"this name {problem}. Rename the factor")
    kinds = {float if type(value) is int else type(value) for value in values}
    if kinds not in ({float}, {str}, {bool}) or any(value != value for value in values):
        raise Invalid(
            key,
            "give a list of numbers, or of texts, or of true and false. For anything else, list "
            "labels here and look them up in your function or in an expression",
        )
    if len(set(values)) < len(values):
        raise Invalid(key, "a value is repeated. List each once")
