"""What a summary reads in one cell: results, expressions of them, and constants."""

import math
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from mcsim.common.expressions import cell_names, evaluate, is_expression
from mcsim.common.labelled import Axes, LabelledArray, category_dim
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.grid import cell_name
from mcsim.engine.study.results import ResultBlock
from mcsim.errors import InputError
from mcsim.report.summaries.alignment import Lineup
from mcsim.report.summaries.formula import Absent, parsed


class Operand(NamedTuple):
    key: str  # where the spec has it
    given: Any
    method: int

    def arrays(self, known: Collection[str], manifest: Manifest) -> list[str]:
        """The results and dimensions that it names. In a truth, a parameter hides a result."""
        if not is_expression(self.given):
            return [self.given] if isinstance(self.given, str) else []
        results, dims = manifest.layout.dims, manifest.layout.labels
        is_fixed = self.key.endswith((".truth", ".target"))
        return [
            name
            for name in parsed(self.given).names
            if (name in results and not (is_fixed and name in known))
            or (name in dims and name not in known)
        ]

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
            within = f"in {self.given!r:.200}, " if is_expression(self.given) else ""
            raise InputError(f"{self.key}: {within}{error}") from None


class CellContext:
    """One cell of a store, as its summaries see it."""

    def __init__(self, manifest: Manifest, number: int) -> None:
        self.manifest, self.number, self.layout = manifest, number, manifest.layout
        self.known = cell_names(manifest.spec.get("parameters", {}), manifest.grid.values(number))
        self.nothing = ResultBlock.empty(range(0), len(manifest.methods), self.layout.sizes)

    def value(self, operand: Operand, block: ResultBlock) -> Any:
        """A `LabelledArray` with the replications along its first axis, or else a constant."""
        scope = _Scope(self, operand, block)
        with operand.blamed():
            if not isinstance(operand.given, str):
                return evaluate({operand.key: operand.given}, self.known)[operand.key]
            if not is_expression(operand.given):
                return scope.array(operand.given)
            formula, arrays = parsed(operand.given), operand.arrays(self.known, self.manifest)
            for name in formula.unknown([*self.known, *arrays]):
                where = cell_name(self.manifest.cells[self.number])
                raise ValueError(
                    f"{name!r} has no value in the cell {where}"
                    ". Give it one for such cells under [parameters]"
                )
            value = formula.value(scope, arrays)
        if isinstance(value, LabelledArray) and self.results_of(operand):
            is_out = block.is_missing[:, operand.method]
            return LabelledArray(np.where(is_out, np.nan, value.values.T).T, value.axes)
        return value

    def results_of(self, operand: Operand) -> list[str]:
        return [n for n in operand.arrays(self.known, self.manifest) if n in self.layout.dims]

    def at_each_entry(self, operand: Operand, axes: Axes) -> np.ndarray:
        """Of an operand that is the same in all replications."""
        if results := self.results_of(operand):
            raise InputError(
                f"{operand.key}: {results[0]!r} is a result. Give a number, or an expression of "
                "the factors, parameters and dimensions"
            )
        value = self.value(operand, self.nothing)
        with operand.blamed():
            if isinstance(value, LabelledArray):
                lineup = Lineup([axes, value.axes])
                if lineup.axes != axes:
                    raise ValueError(f"the figures have only the dimensions {list(axes)}")
                value = lineup.arranged(1, value.values)[0]
            return self.fitted(value, axes, []).ravel()

    def fitted(self, constant: object, axes: Axes, results: list[str]) -> np.ndarray:
        """A number, a list or a table by label, for each entry of `results` that have `axes`."""
        if isinstance(constant, list) and axes:
            self._check_one_order(results)
            constant = self._by_label_if_selected(constant, *list(axes.items())[-1])
        try:
            values = constant
            if isinstance(constant, dict):
                by_label = {str(label): value for label, value in constant.items()}
                values = [by_label[str(label)] for label in list(axes.values())[-1]]
            return np.broadcast_to(np.array(values, float), tuple(map(len, axes.values())))
        except (TypeError, ValueError, LookupError):
            problem = (
                f"results with the labels {axes!r:.150}. Give a number, one for each entry, or "
                "the name of a result"
            )
            if not axes:
                problem = "a single number. Pick one of its entries, as in beta[1] or beta['x']"
            raise ValueError(f"{constant!r:.60} does not fit {problem}") from None

    def _check_one_order(self, results: list[str]) -> None:
        shapes = self.layout.shapes[self.number]
        seen = [each for m, each in enumerate(shapes) if not self.layout.is_guess(self.number, m)]
        for result in results:
            if len({str(each[result]) for each in seen if result in each}) > 1:
                raise _ambiguous(f"the methods label {result!r} differently")

    def _by_label_if_selected(self, values: list[Any], dim: str, labels: list[Any]) -> Any:
        """A list that is as long as the run's labels goes with those."""
        every = self.layout.selected_from.get(dim)
        if every is None:
            return values
        if labels != [label for label in every if label in labels]:
            raise _ambiguous(f"the dataset has {dim} in another order than its run")
        is_for_all = len(labels) < len(every) == len(values) and np.ndim(values) == 1
        return dict(zip(every, values, strict=True)) if is_for_all else values


def _ambiguous(why: str) -> ValueError:
    remedy = "Give the values by label, as in { const = 0, slope = 1 }"
    return ValueError(f"{why}, so a list is ambiguous. {remedy}")


class _Scope:
    def __init__(self, cell: CellContext, operand: Operand, block: ResultBlock) -> None:
        self.cell, self.operand, self.block = cell, operand, block
        self.known, self.labels = cell.known, cell.layout.labels
        self.selected = list(cell.layout.selected_from)
        self.shapes = cell.layout.shapes[cell.number][operand.method]

    def array(self, name: str) -> LabelledArray:
        if name in self.labels:
            return self._dimension(name)
        if name not in self.shapes:
            raise Absent
        axes, dim = self.shapes[name], category_dim(name)
        if dim in axes:  # a text that never occurs here has the share 0
            axes = axes | {dim: self.labels[dim]}
        values = self.block.values[name][:, self.operand.method]
        return LabelledArray(self.cell.layout.take(values, name, axes), axes)

    def _dimension(self, dim: str) -> LabelledArray:
        own = list(dict.fromkeys(x for axes in self.shapes.values() for x in axes.get(dim, ())))
        if not own:
            raise Absent
        if any(isinstance(label, str) for label in own):
            raise ValueError(
                f"the labels of {dim} are no numbers. Pick an entry as in b[{own[0]!r}]"
            )
        return LabelledArray(np.array([own], float), {dim: own})

    def lined_up(self, values: list[Any]) -> tuple[Axes, list[np.ndarray]]:
        lineup = Lineup([each.axes if isinstance(each, LabelledArray) else {} for each in values])
        results = self.cell.results_of(self.operand)[:1]
        return lineup.axes, [
            lineup.arranged(number, each.values)
            if isinstance(each, LabelledArray)
            else self.cell.fitted(each, lineup.axes, results)[None]
            for number, each in enumerate(values)
        ]


class AlignedOperands:
    """Operands that are lined up with each other. Raises `Absent` if a method lacks one."""

    def __init__(self, cell: CellContext, operands: list[Operand]) -> None:
        self.cell, self.operands = cell, operands
        self.results = list(dict.fromkeys(r for each in operands for r in cell.results_of(each)))
        if not cell.results_of(first := operands[0]):
            raise InputError(
                f"{first.key}: {first.given!r:.200} uses no result. Choose from: "
                f"{', '.join(cell.layout.dims)}."
            )
        probes = [cell.value(each, cell.nothing) for each in operands]
        sources = [each.axes if isinstance(each, LabelledArray) else {} for each in probes]
        self._lineup = Lineup(sources, list(cell.layout.labels))
        self.axes = self._lineup.axes
        self.shape = tuple(map(len, self.axes.values()))
        self.size = math.prod(self.shape)
        self._constants = {
            number: self._fitted(operand, probe)
            for number, (operand, probe) in enumerate(zip(operands, probes, strict=True))
            if not isinstance(probe, LabelledArray)
        }

    def _fitted(self, operand: Operand, constant: object) -> np.ndarray:
        with operand.blamed():
            return self.cell.fitted(constant, self.axes, self.results[:1])

    def arrays(self, block: ResultBlock) -> list[np.ndarray]:
        """For each operand, with the replications along a first axis. They broadcast together."""
        return [
            self._constants[number][None]
            if number in self._constants
            else self._lineup.arranged(number, self.cell.value(operand, block).values)
            for number, operand in enumerate(self.operands)
        ]

    def flat(self, arrays: Iterable[np.ndarray], block: ResultBlock) -> list[np.ndarray]:
        """Those, or what is computed of them, as (replications, entries)."""
        count = len(block.status)
        return [np.broadcast_to(x, (count, *self.shape)).reshape(count, self.size) for x in arrays]
