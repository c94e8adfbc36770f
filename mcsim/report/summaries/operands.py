"""Turning the operands of a summary, such as `of = "b"`, into arrays of numbers in one cell.

An *operand* is what one key of a summary reads. It is the name of a result (`of = "b"`), an
expression (`lower = "= b - 2 * se"`) or a constant (`truth = [0, 1]`). `CellContext` evaluates one
operand, and `AlignedOperands` brings several operands to common axes.

A result may be an array. Its *axes* give the labels along each of its dimensions, as in
{"coef": ["const", "slope"]}, and an *entry* is one of its elements. `manifest.layout` (see
`engine.study.layout`) records these axes for the whole study:

- `shapes[cell][method]` has the axes of each result that the method returns in the cell.
- `result_dims` has each result's dimensions, and `labels` each dimension's labels, over all methods
  and cells. The stored arrays have room for all of those labels.

docs/glossary.md defines study, cell, factor, method and replication.
"""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcsim.common.expressions import cell_variables, evaluate, is_expression
from mcsim.common.labelled import Axes, LabelledArray, category_dim
from mcsim.common.types import Json, Label, UserValue
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.grid import cell_key, cell_name
from mcsim.engine.study.results import ResultBlock
from mcsim.errors import InputError
from mcsim.report.summaries.alignment import Alignment
from mcsim.report.summaries.constants import ConstantMatcher
from mcsim.report.summaries.formula import FormulaValue, NotApplicable, parse_formula
from mcsim.report.summaries.label_order import LabelOrder, MethodResult


class Operand(NamedTuple):
    """One key of a summary, to be evaluated on the results of one method."""

    # The full path in the spec, such as "summaries.bias.truth". Errors quote it. An ending of
    # ".truth" or ".target" also makes constants hide results of the same name: see `array_names`.
    key: str
    source: Json  # what the user wrote there
    method: int  # an index into the manifest's methods

    def array_names(self, constants: Collection[str], manifest: Manifest) -> list[str]:
        """Return the names of the results and dimensions that the operand mentions.

        `constants` names the cell's factors and parameters. A name can be both a constant and a
        result, as when a method returns `rho` to estimate the parameter `rho`. In an expression
        under the key `truth` or `target`, that name means the constant. Under any other key, it
        means the result.
        """
        if not isinstance(self.source, str):
            return []
        if not is_expression(self.source):
            return [self.source]
        prefers_constants = self.key.endswith((".truth", ".target"))
        names = []
        for name in parse_formula(self.source).names:
            is_constant = name in constants
            is_result = name in manifest.layout.result_dims and not (
                is_constant and prefers_constants
            )
            is_dimension = name in manifest.layout.labels and not is_constant
            if is_result or is_dimension:
                names.append(name)
        return names

    @contextmanager
    def naming_key_in_errors(self) -> Iterator[None]:
        """Turn an error in evaluating the operand into an `InputError` that names its key."""
        try:
            yield
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
            within = f"in {self.source!r:.200}, " if is_expression(self.source) else ""
            raise InputError(f"{self.key}: {within}{error}") from None


class CellContext:
    """Evaluates operands in the cell that has this `number` in the manifest's list of cells."""

    def __init__(self, manifest: Manifest, number: int) -> None:
        self.manifest = manifest
        self.number = number
        self.layout = manifest.layout
        self.label_order = LabelOrder(manifest, number)
        # The cell's factors and parameters by name, with those that `prepare` has returned.
        self.constants = cell_variables(
            manifest.spec.get("parameters", {}), manifest.grid.values(number)
        )
        self.constants |= manifest.prepared.get(cell_key(manifest.cells[number]), {})
        # Evaluating an operand on no replications gives its axes, without reading any results.
        self.empty_batch = ResultBlock.empty(range(0), len(manifest.methods), self.layout.sizes)

    def evaluate(self, operand: Operand, batch: ResultBlock) -> FormulaValue:
        """Return an operand's value in a batch of replications.

        The value is a constant, or a `LabelledArray` with the replications along its first axis.
        """
        scope = _BatchScope(self, operand, batch)
        with operand.naming_key_in_errors():
            if not isinstance(operand.source, str):  # a list or a table may hold expressions
                return evaluate({operand.key: operand.source}, self.constants)[operand.key]
            if not is_expression(operand.source):
                return scope.array(operand.source)
            formula = parse_formula(operand.source)
            array_names = operand.array_names(self.constants, self.manifest)
            if unknown := formula.unknown_names([*self.constants, *array_names]):
                labels = self.manifest.cells[self.number]
                is_unprepared = cell_key(labels) not in self.manifest.prepared
                if is_unprepared and unknown[0] in self.manifest.prepared_names:
                    raise NotApplicable  # the cell was dropped before the study gained `prepare`
                cell = cell_name(labels)
                raise ValueError(
                    f"{unknown[0]!r} has no value in the cell {cell}. "
                    "Give it one for such cells under [parameters]"
                )
            value = formula.evaluate(scope, array_names)
        if isinstance(value, LabelledArray) and self.result_names(operand):
            # An expression such as isnan(b) has a value even where the method has failed, so set
            # those replications to NaN. `.T` moves them to the last axis, where the mask applies.
            is_missing = batch.is_missing[:, operand.method]
            return LabelledArray(np.where(is_missing, np.nan, value.values.T).T, value.axes)
        return value

    def result_names(self, operand: Operand) -> list[str]:
        """Return the names of the results that an operand reads."""
        names = operand.array_names(self.constants, self.manifest)
        return [name for name in names if name in self.layout.result_dims]

    def method_results(self, operand: Operand) -> list[MethodResult]:
        """Return the results that an operand reads, each with the operand's method."""
        return [MethodResult(operand.method, name) for name in self.result_names(operand)]

    def evaluate_target(self, operand: Operand, axes: Axes) -> np.ndarray:
        """Return the value of the key `target` at each entry of `axes`, as a flat array.

        A target is an estimate's ideal value, such as 0.95 for a coverage. It is the same in all
        replications, so it must not read a result.
        """
        if results := self.result_names(operand):
            raise InputError(
                f"{operand.key}: {results[0]!r} is a result. Give a number, or an expression of "
                "the factors, parameters and dimensions"
            )
        value = self.evaluate(operand, self.empty_batch)
        with operand.naming_key_in_errors():
            if not isinstance(value, LabelledArray):
                return self.broadcast_constant(value, axes, operand, []).ravel()
            # The target depends on a dimension's labels, as "= tau" does. Its array has a first
            # axis of length 1 in place of the replications, which `[0]` drops below.
            alignment = Alignment([axes, value.axes])
            if alignment.axes != axes:
                raise ValueError(f"the estimates have only the dimensions {list(axes)}")
            shape = tuple(map(len, axes.values()))
            return np.broadcast_to(alignment.align(1, value.values)[0], shape).ravel()

    def broadcast_constant(
        self, constant: UserValue, axes: Axes, operand: Operand, results: list[MethodResult]
    ) -> np.ndarray:
        """Expand a constant of `operand` to the shape of `axes`.

        `results` are those that the axes come from. It is empty if that is not known.
        """
        matcher = ConstantMatcher(
            self.label_order, axes, operand.method, results, str(operand.source)
        )
        return matcher.broadcast(constant)


def _axes_of(values: Iterable[FormulaValue]) -> list[Axes]:
    """Return the axes of each value. A constant has none."""
    return [value.axes if isinstance(value, LabelledArray) else {} for value in values]


class _BatchScope:
    """Supplies the values of the names in one operand, for one batch of replications.

    This implements `formula.FormulaScope`, which describes the attributes that a formula reads.
    """

    def __init__(self, cell: CellContext, operand: Operand, batch: ResultBlock) -> None:
        self.cell = cell
        self.operand = operand
        self.batch = batch
        self.constants = cell.constants
        self.all_labels = cell.layout.labels
        self.selected_dims = list(cell.layout.selected_from)
        self.shapes = cell.layout.shapes[cell.number][operand.method]  # the axes of each result

    def array(self, name: str) -> LabelledArray:
        """Return the method's result of this name, or the labels of the dimension of this name."""
        if name in self.all_labels:
            return self._labels_as_array(name)
        if name not in self.shapes:
            raise NotApplicable
        axes = self.shapes[name]
        # A result that is a string is stored along an extra dimension, which lists the possible
        # strings: 1 at the string that was returned, and 0 at the others. Keep the whole study's
        # strings, so that a string which this method never returns here has a frequency of 0.
        strings_dim = category_dim(name)
        if strings_dim in axes:
            axes = axes | {strings_dim: self.all_labels[strings_dim]}
        values = self.batch.values[name][:, self.operand.method]
        # `take` selects the labels in `axes` from the stored array.
        return LabelledArray(self.cell.layout.take(values, name, axes), axes)

    def _labels_as_array(self, dim: str) -> LabelledArray:
        """Return the labels that the method's results have along `dim`, as numbers."""
        with_repeats = [label for axes in self.shapes.values() for label in axes.get(dim, ())]
        labels = list(dict.fromkeys(with_repeats))
        if not labels:
            raise NotApplicable
        if any(isinstance(label, str) for label in labels):
            raise ValueError(
                f"the labels of {dim} are not numbers. Pick an entry as in b[{labels[0]!r}]"
            )
        return LabelledArray(np.array([labels], float), {dim: labels})

    def align(self, values: Sequence[FormulaValue]) -> tuple[Axes, list[np.ndarray]]:
        """Return the common axes of the values, and each value as an array that fits them."""
        sources = _axes_of(values)
        alignment = Alignment(sources)
        for number, dim in alignment.paired_by_position:
            self.check_pairing({dim: sources[number][dim]})
        arrays = []
        for number, value in enumerate(values):
            if isinstance(value, LabelledArray):
                arrays.append(alignment.align(number, value.values))
            else:
                constant = self.cell.broadcast_constant(
                    value, alignment.axes, self.operand, self._results
                )
                arrays.append(constant[np.newaxis])
        return alignment.axes, arrays

    @cached_property
    def _results(self) -> list[MethodResult]:
        return self.cell.method_results(self.operand)

    def check_index(self, dim: str, labels: list[Label], index: int | slice) -> None:
        """Raise `ValueError` if a position or slice means different labels between replications."""
        self.cell.label_order.check_index(self._results, dim, labels, index)

    def check_pairing(self, axes: Axes) -> None:
        """Raise `ValueError` unless these axes have a fixed order, in which to pair entries."""
        for dim, labels in axes.items():
            self.cell.label_order.check_pairing(self._results, dim, labels)


class AlignedOperands:
    """Several operands in one cell, brought to common `axes` with `size` entries.

    The order of the operands matters. The first must read a result, and dimensions that match take
    their name and labels from the earliest operand that has them.

    The constructor reads no results. It raises `NotApplicable` if a method lacks a result or a
    label that one of the operands needs.
    """

    def __init__(self, cell: CellContext, operands: list[Operand]) -> None:
        self.cell = cell
        self.operands = operands
        names = [name for operand in operands for name in cell.result_names(operand)]
        self.result_names = list(dict.fromkeys(names))
        first = operands[0]
        if not cell.result_names(first):
            raise InputError(
                f"{first.key}: {first.source!r:.200} uses no result. Choose from: "
                f"{', '.join(cell.layout.result_dims)}."
            )
        values = [cell.evaluate(operand, cell.empty_batch) for operand in operands]
        sources = _axes_of(values)
        self._alignment = Alignment(sources, list(cell.layout.labels))
        for number, dim in self._alignment.paired_by_position:
            labelled = operands[number]
            with labelled.naming_key_in_errors():
                results = cell.method_results(labelled)
                cell.label_order.check_pairing(results, dim, sources[number][dim])
        self.axes = self._alignment.axes
        self.shape = tuple(map(len, self.axes.values()))
        self.size = math.prod(self.shape)
        self._constants: dict[int, np.ndarray] = {}  # by the operand's position
        results = [result for operand in operands for result in cell.method_results(operand)]
        for number, (operand, value) in enumerate(zip(operands, values, strict=True)):
            if not isinstance(value, LabelledArray):
                with operand.naming_key_in_errors():
                    constant = cell.broadcast_constant(value, self.axes, operand, results)
                self._constants[number] = constant[np.newaxis]

    def arrays(self, batch: ResultBlock) -> list[np.ndarray]:
        """Return each operand's values in a batch. They broadcast to (replications, *shape)."""
        arrays = []
        for number, operand in enumerate(self.operands):
            if number in self._constants:
                arrays.append(self._constants[number])
            else:
                value = self.cell.evaluate(operand, batch)
                assert isinstance(value, LabelledArray)
                arrays.append(self._alignment.align(number, value.values))
        return arrays

    def flatten(self, arrays: Iterable[np.ndarray], batch: ResultBlock) -> list[np.ndarray]:
        """Reshape the operands' arrays, or terms computed from them, to (replications, entries)."""
        reps = len(batch.status)
        return [
            np.broadcast_to(array, (reps, *self.shape)).reshape(reps, self.size) for array in arrays
        ]
