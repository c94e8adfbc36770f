"""Summaries that are the user's own functions of the replications.

A function takes either one *entry* (element) of a result at a time, or whole results. In both cases
its standard error comes from the bootstrap or the jackknife.

The classes here extend `summariser.Summariser`. A *side* is what the function reads from one
method: there are two sides if another method's estimate is subtracted, and otherwise one.
docs/glossary.md defines cell, replication, method and result.
"""

import inspect

import numpy as np

from mcsim.common.labelled import Axes, LabelledArray, to_labelled
from mcsim.common.spec_files import suggestion
from mcsim.common.types import UserFunction, UserValue
from mcsim.engine.study.grid import cell_name
from mcsim.engine.usercode.importing import user_traceback
from mcsim.errors import InputError
from mcsim.report.spec import SummarySpec
from mcsim.report.summaries.batches import ResultSource, read_by_entry
from mcsim.report.summaries.formula import NotApplicable
from mcsim.report.summaries.kinds import OperandValues, Terms
from mcsim.report.summaries.operands import AlignedOperands, CellContext, Operand
from mcsim.report.summaries.statistics import EstimateFromRows, Statistic, bootstrap, jackknife
from mcsim.report.summaries.summariser import Estimate, Side, Summariser


def make_function_summariser(
    cell: CellContext, name: str, summary: SummarySpec, method: int, minus: int | None = None
) -> Summariser:
    """Return the `Summariser` for a summary that has a `function`.

    The function receives whole results if there is no `of` and its first argument is named after a
    result. Otherwise it receives one entry at a time.
    """
    arguments = _named_arguments(summary.function)
    results = cell.layout.result_dims
    if summary.of is None and arguments and arguments[0].name in results:
        return _WholeResultsFunction(cell, name, summary, method, minus)
    if summary.of is None and name not in results:
        raise InputError(
            f"summaries.{name}.of: name the result to apply the function to, or name its first "
            f"argument after a result. Choose from: {', '.join(results)}."
        )
    return _EntryFunction(cell, name, summary, method, minus)


def _named_arguments(function: UserFunction) -> list[inspect.Parameter]:
    """Return a function's arguments, without *args and **kwargs."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except ValueError:  # built-in functions have no signature
        return []
    variadic = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return [argument for argument in arguments if argument.kind not in variadic]


class _EntryFunction(Summariser):
    """Applies the user's function to the replications of one entry at a time.

    The first argument receives the values that the key `of` names. Each other argument receives the
    result, factor or parameter of the same name. An argument with a default never takes a result.
    """

    def _make_side(self, method: int) -> Side:
        """Return an operand for each argument that takes a result. Set `_constant_arguments`."""
        key = f"summaries.{self.name}"
        results = self.cell.layout.result_dims
        constants = self.cell.constants
        # The keys are the names of the arguments. The first is "", as it is passed by position.
        side = {"": Operand(f"{key}.of", self._first_operand(), method)}
        self._constant_arguments: dict[str, UserValue] = {}
        for argument in _named_arguments(self.summary.function)[1:]:
            name = argument.name
            is_required = argument.default is argument.empty
            if name in results and is_required:
                side[name] = Operand(f"{key}.function", name, method)
            elif name in constants:
                self._constant_arguments[name] = constants[name]
            elif is_required:
                raise InputError(
                    f"{key}.function: its argument {name!r} is not a result, factor or parameter. "
                    f"{suggestion(name, [*results, *constants])}"
                )
        return side

    def _first_operand(self) -> str:
        return self.summary.of or self.name

    def _terms(self, operands: OperandValues) -> Terms:
        return tuple(operands.values())

    def _statistic(self, terms: Terms, setting: float | None) -> Statistic:
        def estimate(rows: np.ndarray) -> float:
            values = self._call_function(terms, rows).values
            if values.size != 1:
                raise InputError(
                    f"summaries.{self.name}.function: with `of`, it gets one entry at a time, and "
                    "must return one number. For more, remove `of` and name its arguments after "
                    "the results"
                )
            return values.item()

        return self._resample(estimate, len(terms[0]))

    def _resample(self, estimate: EstimateFromRows, n: int) -> Statistic:
        """Compute an estimate from `n` replications. Its standard error is NaN if `n` < 2."""
        if n < 2:
            value = estimate(np.arange(n))
            return Statistic(value, np.full((1, *np.shape(value)), np.nan))
        if self.summary.error == "jackknife":
            return jackknife(estimate, n)
        return bootstrap(estimate, n)

    def _call_function(self, arrays: Terms, rows: np.ndarray) -> LabelledArray:
        """Call the user's function on the replications `rows`, and return its value as floats."""
        first, *rest = (array[rows] for array in arrays)
        # The arrays are in the order of a side's keys, which are the names of the arguments.
        other_results = dict(zip(list(self.sides[0])[1:], rest, strict=True))
        key = f"summaries.{self.name}.function"
        try:
            returned = self.summary.function(first, **other_results, **self._constant_arguments)
        except Exception as error:
            cell = cell_name(self.cell.manifest.cells[self.cell.number])
            raise InputError(
                f"{key} fails for method {self.method_name} in the cell {cell}:\n"
                + user_traceback(error)
            ) from None
        try:
            values, axes = to_labelled(self.name, returned)
            if returned is None:  # `to_labelled` would take a forgotten `return` for NaN
                raise TypeError
            return LabelledArray(values.astype(float), axes)
        except (TypeError, ValueError):
            remedy = "Return numbers, and no label twice"
            raise InputError(f"{key} returns {returned!r:.60}. {remedy}") from None


class _WholeResultsFunction(_EntryFunction):
    """Applies the user's function to whole results, each as (replications, *its dimensions).

    The function may return an array, so the axes of the estimates are known only once it has run.
    """

    def _first_operand(self) -> str:
        return _named_arguments(self.summary.function)[0].name

    def _prepare(self) -> None:
        # Unlike the base class, this sets no `aligned`, and leaves `axes` to `_estimates`.
        # By side, then by argument. Each result is aligned alone, so that it keeps its own axes.
        self._arguments = [
            [AlignedOperands(self.cell, [operand]) for operand in side.values()]
            for side in self.sides
        ]

    def _estimates(self, results: ResultSource, reps: int) -> list[Estimate]:
        sides = [
            [_read_whole_result(results, argument, reps) for argument in side]
            for side in self._arguments
        ]
        # Use only the replications in which every argument of every side has some value.
        is_present = [_has_any_entry(array) for side in sides for array in side]
        rows = np.flatnonzero(np.all(is_present, axis=0))
        if not len(rows):
            raise NotApplicable
        statistic, axes = self._statistic_and_axes(tuple(array[rows] for array in sides[0]))
        if len(sides) > 1:
            other, other_axes = self._statistic_and_axes(tuple(array[rows] for array in sides[1]))
            if other_axes != axes:
                raise NotApplicable
            statistic = statistic.minus(other)
        # An unlabelled array with the shape of the first argument takes that argument's labels.
        first = self._arguments[0][0]
        has_shape_of_first = list(axes.values()) == [list(range(size)) for size in first.shape]
        self._set_axes_and_targets(first.axes if has_shape_of_first else axes)
        pairs = zip(np.ravel(statistic.value), np.ravel(statistic.mcse), strict=True)
        return [Estimate(value, mcse, len(rows)) for value, mcse in pairs]

    def _statistic_and_axes(self, arrays: Terms) -> tuple[Statistic, Axes]:
        """Return one side's statistic, and the axes of what the function returns."""
        n = len(arrays[0])
        axes = self._call_function(arrays, np.arange(n)).axes

        def estimate(rows: np.ndarray) -> np.ndarray:
            returned = self._call_function(arrays, rows)
            if returned.axes != axes:
                raise InputError(
                    f"summaries.{self.name}.function: the labels of what it returns vary with the "
                    "replications. Return the same ones each time"
                )
            return returned.values

        return self._resample(estimate, n), axes


def _read_whole_result(results: ResultSource, argument: AlignedOperands, reps: int) -> np.ndarray:
    """Return the values of a single operand, as (replications, *its dimensions)."""
    if not argument.size:
        raise NotApplicable
    entries = [terms[0] for terms in read_by_entry(results, argument, argument.arrays, reps)]
    return np.array(entries).T.reshape(-1, *argument.shape)


def _has_any_entry(array: np.ndarray) -> np.ndarray:
    """Return, for each replication, whether any of its entries is not NaN."""
    return ~np.isnan(array).all(axis=tuple(range(1, array.ndim)))
