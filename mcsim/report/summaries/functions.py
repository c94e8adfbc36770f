"""Summaries that are the user's own functions of the replications."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim.common.labelled import LabelledArray, to_labelled
from mcsim.common.spec_files import suggestion
from mcsim.engine.study.grid import cell_name
from mcsim.engine.usercode.importing import user_traceback
from mcsim.errors import InputError
from mcsim.report.spec import SummarySpec
from mcsim.report.summaries.batches import Results, held
from mcsim.report.summaries.formula import Absent
from mcsim.report.summaries.kinds import Terms
from mcsim.report.summaries.operands import AlignedOperands, CellContext, Operand
from mcsim.report.summaries.series import Figure, SummarySeries
from mcsim.report.summaries.statistics import OfRows, Statistic, bootstrap, jackknife


def function_series(
    cell: CellContext, name: str, summary: SummarySpec, method: int, minus: int | None = None
) -> SummarySeries:
    wanted, results = _arguments(summary.function), cell.layout.dims
    if summary.of is None and wanted and wanted[0].name in results:
        return _OfWholeResults(cell, name, summary, method, minus)
    if summary.of is None and name not in results:
        raise InputError(
            f"summaries.{name}.of: name the result to apply the function to, or call its first "
            f"argument after one. Choose from: {', '.join(results)}."
        )
    return _OfEachEntry(cell, name, summary, method, minus)


def _arguments(function: Any) -> list[inspect.Parameter]:
    try:
        every = inspect.signature(function).parameters.values()
    except ValueError:  # built-in functions have no signature
        return []
    return [each for each in every if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]


class _OfEachEntry(SummarySeries):
    """The first argument is one entry of `of`. Others name results, factors or parameters."""

    def _side(self, method: int) -> dict[str, Operand]:
        key, results, known = f"summaries.{self.name}", self.cell.layout.dims, self.cell.known
        side = {"": Operand(f"{key}.of", self._first_operand(), method)}
        self._fixed: dict[str, Any] = {}
        for argument in _arguments(self.summary.function)[1:]:
            name, is_needed = argument.name, argument.default is argument.empty
            if name in results and is_needed:
                side[name] = Operand(f"{key}.function", name, method)
            elif name in known:
                self._fixed[name] = known[name]
            elif is_needed:
                raise InputError(
                    f"{key}.function: its argument {name!r} is no result, factor or parameter. "
                    f"{suggestion(name, [*results, *known])}"
                )
        return side

    def _first_operand(self) -> str:
        return self.summary.of or self.name

    def _terms(self, operands: dict[str, Any]) -> Terms:
        return tuple(operands.values())

    @property
    def _statistic(self) -> Callable[..., Statistic]:
        return lambda *terms: self._resampled(lambda rows: self._number(terms, rows), len(terms[0]))

    def _number(self, arrays: Terms, rows: np.ndarray) -> float:
        values = self._call(arrays, rows).values
        if values.size != 1:
            raise InputError(
                f"summaries.{self.name}.function: with `of`, it gets one entry at a time, and must "
                "return one number. For more, remove `of` and call its arguments after the results"
            )
        return values.item()

    def _resampled(self, figure: OfRows, n: int) -> Statistic:
        if n < 2:
            value = figure(np.arange(n))
            return Statistic(value, np.full((1, *np.shape(value)), np.nan))
        return (jackknife if self.summary.error == "jackknife" else bootstrap)(figure, n)

    def _call(self, arrays: Terms, rows: np.ndarray) -> LabelledArray:
        first, *rest = (each[rows] for each in arrays)
        named = dict(zip(list(self.sides[0])[1:], rest, strict=True))
        where = f"summaries.{self.name}.function"
        try:
            returned = self.summary.function(first, **named, **self._fixed)
        except Exception as error:
            cell = cell_name(self.cell.manifest.cells[self.cell.number])
            raise InputError(
                f"{where} fails for method {self.method} in the cell {cell}:\n"
                + user_traceback(error)
            ) from None
        try:
            values, axes = to_labelled(self.name, returned)
            if returned is None:
                raise TypeError
            return LabelledArray(values.astype(float), axes)
        except (TypeError, ValueError):
            raise InputError(f"{where} returns {returned!r:.60}. Return numbers") from None


class _OfWholeResults(_OfEachEntry):
    """Each argument that names a result gets all of it, as (replications, *its dimensions)."""

    def _first_operand(self) -> str:
        return _arguments(self.summary.function)[0].name

    def _read(self, sides: list[dict[str, Operand]]) -> None:
        self._readings = [
            [AlignedOperands(self.cell, [each]) for each in side.values()] for side in sides
        ]
        self.moments = []

    def _figures(self, results: Results, reps: int) -> list[Figure]:
        sides = [[_whole(results, each, reps) for each in side] for side in self._readings]
        arrays = [each for side in sides for each in side]
        is_whole = [~np.isnan(each).all(axis=tuple(range(1, each.ndim))) for each in arrays]
        rows = np.flatnonzero(np.all(is_whole, axis=0))
        if not len(rows):
            raise Absent
        found = [self._side_statistic(tuple(each[rows] for each in side)) for side in sides]
        if found[0][1] != found[-1][1]:
            raise Absent
        (statistic, axes), first = found[0], self._readings[0][0]
        if len(found) > 1:
            statistic = statistic.minus(found[1][0])
        is_like_first = list(axes.values()) == [list(range(size)) for size in first.shape]
        self._lay_out(first.axes if is_like_first else axes)
        pairs = zip(np.ravel(statistic.value), np.ravel(statistic.mcse), strict=True)
        return [(value, mcse, len(rows)) for value, mcse in pairs]

    def _side_statistic(self, arrays: Terms) -> tuple[Statistic, dict[str, list[Any]]]:
        n = len(arrays[0])
        axes = self._call(arrays, np.arange(n)).axes

        def figure(rows: np.ndarray) -> np.ndarray:
            again = self._call(arrays, rows)
            if again.axes != axes:
                raise InputError(
                    f"summaries.{self.name}.function: the labels of what it returns vary with the "
                    "replications. Return the same ones each time"
                )
            return again.values

        return self._resampled(figure, n), axes


def _whole(results: Results, reading: AlignedOperands, reps: int) -> np.ndarray:
    if not reading.size:
        raise Absent
    entries = [each[0] for each in held(results, reading, reading.arrays, reps)]
    return np.array(entries).T.reshape(-1, *reading.shape)
