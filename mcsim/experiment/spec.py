"""The top-level keys of an experiment. Those that may vary by cell are checked in `cells`."""

import math
from numbers import Real
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from mcsim.common.validation import InvalidKey, NonNegativeInt, OneOrMany, PositiveInt, to_lists
from mcsim.engine.study.grid import label_of
from mcsim.engine.study.layout import RESERVED_COLUMNS, name_problem
from mcsim.report.spec import ReportSpec, check_among

MAX_CELLS = 10_000
MAX_REPS = 100_000_000


class ExperimentSpec(ReportSpec):
    reps: PositiveInt = 1000
    seed: Annotated[NonNegativeInt, Field(lt=2**63)] = 0
    block: PositiveInt | None = None
    common_random_numbers: bool = True
    grid: dict[str, Annotated[list[Any], OneOrMany]] = {}
    cells: list[dict[str, Any]] | None = None
    when: Any = True
    simulate: Any = None
    dgp: Any = None
    analyse: Any = None
    methods: dict[str, Any] = {}
    forecast: Any = None
    timeout: Any = None

    @field_validator("grid", mode="before")
    @classmethod
    def _not_too_many_cells(cls, grid: object) -> Any:
        values = grid.values() if isinstance(grid, dict) else ()
        cells = math.prod(
            len(v) for v in values if hasattr(v, "__len__") and not isinstance(v, str)
        )
        if cells > MAX_CELLS:
            raise ValueError(_too_many(cells))
        return grid

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.reps > MAX_REPS:
            raise InvalidKey("reps", f"exceeds the limit of {MAX_REPS:,}. Ask for fewer")
        if (self.simulate is None) == (self.dgp is None):
            raise InvalidKey(
                "simulate", 'give either simulate = "file.py:function" or a [dgp] table'
            )
        if (self.analyse is None) == (not self.methods):
            raise InvalidKey(
                "analyse", 'give either analyse = "file.py:function" or [methods] tables'
            )
        for name, values in self.grid.items():
            _check_factor(f"grid.{name}", name, values)
            if name in self.parameters:
                raise InvalidKey(f"parameters.{name}", "is in [grid] too. Remove one of the two")
        self._check_cells()
        levels = dict(self.grid)
        for name, level in (item for cell in self.cells or () for item in cell.items()):
            if name != "reps":
                levels.setdefault(name, []).append(level)
        factors = {name: list(dict.fromkeys(map(label_of, own))) for name, own in levels.items()}
        self.check_names(factors, list(self.methods) or ["analyse"])
        self._check_timeout()
        return self

    @field_validator("cells", mode="before")
    @classmethod
    def _a_list_of_tables(cls, cells: Any) -> Any:
        cells = cells.to_dict("records") if hasattr(cells, "columns") else to_lists(cells)
        if not (cells and isinstance(cells, list) and all(isinstance(c, dict) for c in cells)):
            raise ValueError(
                "give a table for each cell, as in [{n = 50, p = 5}, {n = 100, p = 9}]"
            )
        return cells

    def _check_cells(self) -> None:
        count = len(self.cells or [{}]) * math.prod(map(len, self.grid.values()))
        if count > MAX_CELLS:
            raise InvalidKey("cells", _too_many(count))
        for number, cell in enumerate(self.cells or ()):
            for name, level in cell.items():
                key = f"cells.{number}.{name}"
                if name in self.grid:
                    raise InvalidKey(key, "is in [grid] too. Remove one of the two")
                if name != "reps":
                    _check_factor(key, name, [level])
                elif not is_count_of_reps(level):
                    raise InvalidKey(key, f"give a whole number from 1 to {MAX_REPS:,}")

    @property
    def step_names(self) -> list[str]:
        return ["simulate", *(self.methods or ["analyse"])]

    def timeouts(self, methods: list[str]) -> list[float]:
        """For the simulation, and then for each of these."""
        if isinstance(self.timeout, dict):
            return [self.timeout.get(name, math.inf) for name in ("simulate", *methods)]
        return [self.timeout or math.inf] * (1 + len(methods))

    def _check_timeout(self) -> None:
        if isinstance(self.timeout, dict):
            for name, seconds in self.timeout.items():
                check_among(name, self.step_names, f"timeout.{name}", "method")
                _check_seconds(f"timeout.{name}", seconds)
        elif self.timeout is not None:
            _check_seconds("timeout", self.timeout)


def _check_seconds(key: str, value: object) -> None:
    if isinstance(value, bool) or not (isinstance(value, Real) and float(value) > 0):
        raise InvalidKey(
            key, f"give a number of seconds above 0, without quotes, not {value!r:.60}"
        )


def is_count_of_reps(value: Any) -> bool:
    return type(value) in (int, float) and 1 <= value <= MAX_REPS and not value % 1


def _too_many(cells: int) -> str:
    return f"has {cells:,} cells, and the limit is {MAX_CELLS:,}. Split the study"


def _is_level(value: object) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_level(each) for key, each in value.items())
    if isinstance(value, list):
        return all(map(_is_level, value))
    return value is None or (isinstance(value, str | int | float) and value == value)


def _check_factor(key: str, name: str, values: list[Any]) -> None:
    problem = "is taken by mcsim" if name in (*RESERVED_COLUMNS, "rng") else name_problem(name)
    if problem:
        raise InvalidKey(key, f"this name {problem}. Rename the factor")
    if not (values and _is_level(values)):
        raise InvalidKey(
            key,
            "give numbers, texts, true and false, or lists or tables of those. For anything else, "
            "list labels here and look them up in your function",
        )
    labels = list(map(label_of, values))
    if min(len(set(labels)), len(set(map(str, labels)))) < len(values):
        raise InvalidKey(key, "a value is repeated. List each once")
