"""Validate the top-level keys of an experiment.

Keys such as `dgp` and `methods` may hold expressions, and so differ from cell to cell. Their
contents are validated in `cells.py`, once the expressions have been evaluated.

docs/glossary.md defines experiment, factor, level, label, cell and store.
"""

import math
import os
from numbers import Real
from typing import Annotated, Any, Self, TypeAlias

from pydantic import Field, field_validator, model_validator

from mcsim.common.labelled import Axes
from mcsim.common.types import Keys, Level
from mcsim.common.validation import InvalidKey, NonNegativeInt, OneOrMany, PositiveInt, to_lists
from mcsim.engine.study.grid import label_of
from mcsim.engine.study.layout import RESERVED_COLUMNS, name_problem
from mcsim.report.name_checks import check_among
from mcsim.report.spec import ReportSpec

MAX_CELLS = 10_000  # in one experiment
MAX_REPS = 100_000_000  # in one cell

# Whatever the user gave. pydantic lets it through unchanged, and mcsim's own code checks it later.
Unchecked: TypeAlias = Any


class ExperimentSpec(ReportSpec):
    """The top-level keys of an experiment, which docs/reference.md describes.

    The keys here say what to compute. The keys that say what to show come from `ReportSpec`.
    """

    reps: PositiveInt = 1000
    # Do not change the defaults of `seed` and `common_random_numbers`: most studies rely on them,
    # and would draw different random numbers.
    seed: Annotated[NonNegativeInt, Field(lt=2**63)] = 0
    block: PositiveInt | None = None  # the replications in each file of the store
    common_random_numbers: bool = True
    grid: dict[str, Annotated[list[Unchecked], OneOrMany]] = {}
    cells: list[Keys] | None = None
    when: Unchecked = True
    prepare: Unchecked = None
    simulate: Unchecked = None
    dgp: Unchecked = None
    analyse: Unchecked = None
    methods: Keys = {}
    forecast: Unchecked = None
    threads: PositiveInt = 1  # the CPUs of each worker
    timeout: Unchecked = None  # seconds, or a dict of seconds for "simulate" and each method
    watch: list[str] = []  # patterns of further files that belong to the study

    def timeouts(self, methods: list[str]) -> list[float]:
        """Return the timeout in seconds of the simulation, and then of each of `methods`."""
        if isinstance(self.timeout, dict):
            return [self.timeout.get(name, math.inf) for name in ("simulate", *methods)]
        return [self.timeout or math.inf] * (1 + len(methods))

    @property
    def _method_names(self) -> list[str]:
        return list(self.methods) or ["analyse"]

    @field_validator("grid", mode="before")
    @classmethod
    def _check_grid_size(cls, grid: object) -> object:
        """Refuse too large a grid from its lengths alone, before a range is turned into a list."""
        cell_count = 1
        for levels in grid.values() if isinstance(grid, dict) else ():
            if hasattr(levels, "__len__") and not isinstance(levels, str):
                cell_count *= len(levels)
        if cell_count > MAX_CELLS:
            raise ValueError(_too_many_cells(cell_count))
        return grid

    @field_validator("cells", mode="before")
    @classmethod
    def _convert_cells(cls, cells: Unchecked) -> list[Keys]:
        """Turn a DataFrame, or a sequence of tables, into a list of tables."""
        tables = cells.to_dict("records") if hasattr(cells, "columns") else to_lists(cells)
        if not (tables and isinstance(tables, list) and all(isinstance(t, dict) for t in tables)):
            raise ValueError(
                "give a table for each cell, as in [{n = 50, p = 5}, {n = 100, p = 9}]"
            )
        return tables

    @field_validator("watch", mode="before")
    @classmethod
    def _convert_watch(cls, watch: object) -> list[str]:
        """Turn one path or pattern, or several, into a list of strings."""
        items = watch if isinstance(watch, list | tuple) else [watch]
        patterns = [os.fspath(item) if isinstance(item, os.PathLike) else item for item in items]
        if not all(isinstance(pattern, str) and pattern for pattern in patterns):
            raise ValueError('give paths or patterns, as in ["data/*.csv", "model.stan"]')
        return list(map(str, patterns))

    @model_validator(mode="after")
    def _check_keys_together(self) -> Self:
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
        for name, levels in self.grid.items():
            _check_factor(f"grid.{name}", name, levels)
            if name in self.parameters:
                raise InvalidKey(f"parameters.{name}", "is in [grid] too. Remove one of the two")
        self._check_cells()
        self.check_names(self._labels_by_factor(), self._method_names)
        self._check_timeout()
        return self

    def _check_cells(self) -> None:
        cell_count = len(self.cells or [{}]) * math.prod(map(len, self.grid.values()))
        if cell_count > MAX_CELLS:
            raise InvalidKey("cells", _too_many_cells(cell_count))
        for number, cell in enumerate(self.cells or ()):
            for name, level in cell.items():
                key = f"cells.{number}.{name}"
                if name in self.grid:
                    raise InvalidKey(key, "is in [grid] too. Remove one of the two")
                if name != "reps":
                    _check_factor(key, name, [level])
                elif not is_count_of_reps(level):
                    raise InvalidKey(key, f"give a whole number from 1 to {MAX_REPS:,}")

    def _labels_by_factor(self) -> Axes:
        """Return the distinct labels of each factor, from both `grid` and `cells`."""
        # This shallow copy shares its lists with `grid`. Call `_check_cells` first: it refuses a
        # factor that is in both `grid` and `cells`, for which `append` would modify `grid`.
        levels_by_factor = dict(self.grid)
        for cell in self.cells or ():
            for name, level in cell.items():
                if name != "reps":
                    levels_by_factor.setdefault(name, []).append(level)
        return {
            name: list(dict.fromkeys(map(label_of, levels)))
            for name, levels in levels_by_factor.items()
        }

    def _check_timeout(self) -> None:
        if isinstance(self.timeout, dict):
            step_names = ["simulate", *self._method_names]
            for name, seconds in self.timeout.items():
                check_among(name, step_names, f"timeout.{name}", "method")
                _check_seconds(f"timeout.{name}", seconds)
        elif self.timeout is not None:
            _check_seconds("timeout", self.timeout)


def is_count_of_reps(value: Unchecked) -> bool:
    """Return whether `value` is a whole number from 1 to `MAX_REPS`. 60.0 is, but True is not."""
    return type(value) in (int, float) and 1 <= value <= MAX_REPS and value % 1 == 0


def _check_seconds(key: str, value: object) -> None:
    if isinstance(value, bool) or not (isinstance(value, Real) and float(value) > 0):
        raise InvalidKey(
            key, f"give a number of seconds above 0, without quotes, not {value!r:.60}"
        )


def _too_many_cells(count: int) -> str:
    return f"has {count:,} cells, and the limit is {MAX_CELLS:,}. Split the study"


def _check_factor(key: str, name: str, levels: list[Level]) -> None:
    """Raise `InvalidKey` at `key` unless a store can hold a factor of this name and levels."""
    problem = "is taken by mcsim" if name in (*RESERVED_COLUMNS, "rng") else name_problem(name)
    if problem:
        raise InvalidKey(key, f"this name {problem}. Rename the factor")
    if not (levels and _is_level(levels)):
        raise InvalidKey(
            key,
            "give numbers, texts, true and false, or lists or tables of those. For anything else, "
            "list labels here and look them up in your function",
        )
    # The labels must differ both as values (1 equals 1.0) and in print (4 looks like "4").
    labels = [label_of(level) for level in levels]
    if len(set(labels)) < len(levels) or len(set(map(str, labels))) < len(levels):
        raise InvalidKey(key, "a value is repeated. List each once")


def _is_level(value: object) -> bool:
    """Return whether `value` is made of JSON's types alone, with no NaN."""
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_level(item) for key, item in value.items())
    if isinstance(value, list):
        return all(map(_is_level, value))
    # Only NaN differs from itself.
    return value is None or (isinstance(value, str | int | float) and value == value)
