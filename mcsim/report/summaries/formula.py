"""Expressions of results, such as "= abs(b / se) > 1.96", computed for many replications at once.

A part of an expression that mentions no result is a constant, and `common.expressions` evaluates
it. The rest of the syntax tree is walked here, and only the operations listed below can be applied
to results. True is 1, false is 0, and whatever depends on a NaN is NaN.

A result may be an array. Its *axes* give the labels along each of its dimensions, and an *entry* is
one of its elements. docs/glossary.md defines replication, result, label, cell and factor.
"""

import ast
import functools
import re
from collections.abc import Callable, Collection, Sequence
from typing import Protocol, TypeAlias

import numpy as np

from mcsim.common.expressions import value_of
from mcsim.common.labelled import Axes, LabelledArray, is_category_dim
from mcsim.common.types import Json, Label
from mcsim.report.summaries.formula_names import names_in, readings_of_names
from mcsim.report.summaries.nan_logic import (
    compare_or_nan,
    if_else,
    logical_and,
    logical_not,
    logical_or,
)
from mcsim.report.summaries.warning import warn

# The value of an expression or of a part of one: an array with the replications along its first
# axis, or a constant such as a number or a list.
FormulaValue: TypeAlias = "LabelledArray | Json"

_ArrayFunction = Callable[..., np.ndarray]

_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMPARISONS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
# Functions that apply to each entry of a result.
_ELEMENTWISE: dict[str, _ArrayFunction] = {
    "abs": np.abs,
    "int": np.trunc,
    "round": np.round,
    "ceil": np.ceil,
    "floor": np.floor,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "isnan": np.isnan,
}
# Functions that reduce a result's entries to one number in each replication. They skip NaN.
_REDUCTIONS: dict[str, _ArrayFunction] = {
    "sum": np.nansum,
    "mean": lambda x, axis: np.nansum(x, axis) / (~np.isnan(x)).sum(axis),
    "min": lambda x, axis: np.fmin.reduce(x, axis, initial=np.inf),
    "max": lambda x, axis: np.fmax.reduce(x, axis, initial=-np.inf),
    "any": lambda x, axis: (np.abs(x) > 0).any(axis),  # unlike `!= 0`, this is false for NaN
    "all": lambda x, axis: (x != 0).all(axis),  # `!= 0` is true for NaN, so NaN has no effect
    "len": lambda x, axis: (~np.isnan(x)).sum(axis),
}
_OPERATIONS_HINT = f"Use Python's operators and {', '.join(_ELEMENTWISE | _REDUCTIONS)}"
_CONSTANTS = {"nan": np.nan}

# Finds the names that Python cannot parse: a name in backticks, and `lambda`, which is the name of
# a result in the bundled experiments. Quoted strings match too, so that their contents are skipped.
_UNPARSABLE_NAME = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`|\b(lambda)\b""")


class NotApplicable(Exception):
    """A summary does not apply to this method in this cell, though it may apply to others.

    Usually the method lacks a result or a label. Callers skip the estimate and report no error.
    """


class FormulaScope(Protocol):
    """The values of the names in an expression."""

    constants: dict[str, Json]  # the cell's factors and parameters
    all_labels: Axes  # each dimension's labels, over all methods and cells
    # The dimensions in which the user has selected or reordered labels, in an xarray dataset of the
    # results. A position in such a dimension may not mean what it meant in the run.
    selected_dims: list[str]

    def array(self, name: str) -> LabelledArray:
        """Return a result, with the replications along its first axis, or a dimension's labels.

        The array of labels has a first axis of length 1.
        """

    def align(self, values: Sequence[FormulaValue]) -> tuple[Axes, list[np.ndarray]]:
        """Return the common axes of the values, and each value as an array that fits them."""

    def check_index(self, dim: str, labels: list[Label], index: int | slice) -> None:
        """Raise `ValueError` if a position or slice means different labels between replications."""

    def check_pairing(self, axes: Axes) -> None:
        """Raise `ValueError` unless these axes have a fixed order, in which to pair entries."""


class Formula:
    """A parsed expression. `text` must start with "=". Malformed text raises `ValueError`.

    `parse_formula` hands the same object to all its callers, so they must not modify it.
    """

    def __init__(self, text: str) -> None:
        real_names: dict[str, str] = {}  # by the placeholder that Python parses instead

        def to_placeholder(match: re.Match[str]) -> str:
            if not match.lastindex:  # a quoted string
                return match[0]
            placeholder = f"_odd{len(real_names)}"
            real_names[placeholder] = match[match.lastindex]
            return placeholder

        try:
            source = _UNPARSABLE_NAME.sub(to_placeholder, text[1:]).strip()
            self.tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ValueError(
                f'{text!r:.80} is not an expression. Write one as in Python: "= abs(b / se) > 1.96"'
            ) from None
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Name):
                node.id = real_names.get(node.id, node.id)
        self.names = list(dict.fromkeys(names_in(self.tree)))
        self._has_slices = any(isinstance(node, ast.Slice) for node in ast.walk(self.tree))

    def unknown_names(self, known: Collection[str]) -> list[str]:
        """Return the names in the expression that are neither `known` nor built in."""
        return [
            readings[0]
            for readings in readings_of_names(self.tree)
            if not any(name in known or name in _CONSTANTS for name in readings)
        ]

    def evaluate(self, scope: FormulaScope, array_names: Collection[str]) -> FormulaValue:
        """Return the expression's value: a constant, unless it mentions one of `array_names`."""
        with np.errstate(all="ignore"):
            return _FormulaEvaluator(scope, array_names, self._has_slices).evaluate(self.tree)


@functools.lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    """Return `Formula(text)` from a cache, since every batch of replications asks for it again."""
    return Formula(text)


class _FormulaEvaluator:
    """Walks the syntax tree of one expression, for one batch of replications."""

    def __init__(self, scope: FormulaScope, array_names: Collection[str], has_slices: bool) -> None:
        self.scope = scope
        self.array_names = array_names
        self.has_slices = has_slices

    def evaluate(self, node: ast.AST) -> FormulaValue:
        """Return the value of a part of the expression."""
        if isinstance(node, ast.Constant):
            return ast.literal_eval(node)
        if not any(name in self.array_names for name in names_in(node)):
            return value_of(node, _CONSTANTS | self.scope.constants)
        match node:
            case ast.Name(name):
                return self.scope.array(name)
            case ast.Attribute() if ast.unparse(node) in self.array_names:
                return self.scope.array(ast.unparse(node))
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return self._apply_to_nodes(_ARITHMETIC[type(op)], left, right)
            case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC:
                return self._apply_to_nodes(_ARITHMETIC[type(op)], operand)
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return self._apply_to_nodes(logical_not, operand)
            case ast.BoolOp(ast.And(), parts):
                return self._apply_to_nodes(logical_and, *parts)
            case ast.BoolOp(ast.Or(), parts):
                return self._apply_to_nodes(logical_or, *parts)
            case ast.BinOp(left, ast.BitAnd(), right):
                return self._apply_to_nodes(logical_and, left, right)
            case ast.BinOp(left, ast.BitOr(), right):
                return self._apply_to_nodes(logical_or, left, right)
            case ast.IfExp(condition, if_true, if_false):
                return self._apply_to_nodes(if_else, condition, if_true, if_false)
            case ast.Compare():
                return self._compare_chain(node)
            case ast.Subscript(indexed, index):
                array = self.evaluate(indexed)
                if isinstance(array, LabelledArray):
                    return self._subscript(array, index)
                # A constant that is indexed by a result falls through to the error below.
            case ast.Call(ast.Name(name), arguments, []) if arguments:
                return self._call(name, arguments)
        remedy = "Write a power as **" if "^" in ast.unparse(node) else _OPERATIONS_HINT
        raise ValueError(f"{ast.unparse(node)!r} cannot be applied to results. {remedy}")

    def _apply_to_nodes(self, function: _ArrayFunction, *nodes: ast.AST) -> LabelledArray:
        return self._apply(function, list(map(self.evaluate, nodes)))

    def _apply(self, function: _ArrayFunction, values: Sequence[FormulaValue]) -> LabelledArray:
        """Align the values with each other, and apply a function entry by entry."""
        if self.has_slices:
            values = _pair_by_position(values, self.scope)
        axes, arrays = self.scope.align(values)
        return LabelledArray(np.asarray(function(*arrays), float), axes)

    def _compare_chain(self, node: ast.Compare) -> LabelledArray:
        """Evaluate a chain such as `a < b <= c`, as the product of its single comparisons."""
        sides = [node.left, *node.comparators]
        if any(isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in sides):
            raise ValueError("& and | bind more tightly than a comparison. Write `and` and `or`")
        values = list(map(self.evaluate, sides))
        comparisons = list(map(self._compare, node.ops, values, values[1:]))
        return self._apply(lambda *arrays: functools.reduce(np.multiply, arrays), comparisons)

    def _compare(self, op: ast.cmpop, left: FormulaValue, right: FormulaValue) -> LabelledArray:
        """Evaluate one comparison: between numbers, with a string, or with the items of a list."""
        if isinstance(left, str):  # so that "a" == x is handled like x == "a"
            left, right = right, left
        if isinstance(op, ast.In | ast.NotIn) and (items := _items_of(right)):
            equalities = [self._compare(ast.Eq(), left, item) for item in items]
            matches = self._apply(logical_or, equalities)
        elif isinstance(op, ast.Eq | ast.NotEq) and isinstance(right, str):
            matches = _equals_string(left, right)
        elif type(op) in _COMPARISONS:
            comparison = functools.partial(compare_or_nan, _COMPARISONS[type(op)])
            return self._apply(comparison, [left, right])
        else:
            raise ValueError("results are compared with <, <=, ==, !=, >=, >, or `in` a list")
        is_negated = isinstance(op, ast.NotIn | ast.NotEq)
        return self._apply(logical_not, [matches]) if is_negated else matches

    def _call(self, name: str, arguments: list[ast.expr]) -> LabelledArray:
        """Evaluate a call of one of the functions that apply to results."""
        if name in _ELEMENTWISE and len(arguments) == 1:
            return self._apply_to_nodes(_ELEMENTWISE[name], *arguments)
        if name in ("min", "max") and len(arguments) > 1:
            pick = np.minimum if name == "min" else np.maximum
            return self._apply_to_nodes(lambda *arrays: functools.reduce(pick, arrays), *arguments)
        if name not in _REDUCTIONS or len(arguments) > 1:
            raise ValueError(f"there is no such function {name}() of results. {_OPERATIONS_HINT}")
        array = self.evaluate(arguments[0])
        assert isinstance(array, LabelledArray)  # the call's only argument mentions a result
        if not array.axes:
            raise ValueError(
                f"{name}() reduces the entries of a vector, within one replication. For a "
                "summary over the replications, choose a `kind` or give a `function`"
            )
        entry_axes = tuple(range(1, array.values.ndim))
        reduced = _REDUCTIONS[name](array.values, entry_axes)
        is_missing = np.isnan(array.values).all(entry_axes)
        return LabelledArray(np.where(is_missing, np.nan, reduced), {})

    def _subscript(self, array: LabelledArray, index: ast.expr) -> LabelledArray:
        """Evaluate `array[index]`, where an index is a label, a position or a slice.

        A single label applies to the first dimension that has it. Several indices apply to the
        dimensions in order.
        """
        nodes = index.elts if isinstance(index, ast.Tuple) else [index]
        keys = list(map(self._index_key, nodes))
        dims = list(array.axes)
        if len(keys) > len(dims):
            raise ValueError(f"there are more indices than the dimensions {dims}")
        if len(keys) == 1 and not isinstance(keys[0], slice):
            # Move the dimensions that have this label to the front. Only the first one is indexed.
            dims.sort(key=lambda dim: keys[0] not in self.scope.all_labels[dim])
        values = array.values
        axes = dict(array.axes)
        for dim, key in zip(dims, keys, strict=False):
            is_position = isinstance(key, int) and key not in self.scope.all_labels[dim]
            if (is_position or isinstance(key, slice)) and dim in self.scope.selected_dims:
                raise ValueError(f"the dataset has a selection of {dim}. Pick entries by label")
            # Keep all of the replications' axis, and all of each dimension before `dim`.
            selection: list[slice | int] = [slice(None)] * (1 + list(axes).index(dim))
            if isinstance(key, slice):
                self.scope.check_index(dim, axes[dim], key)
                selection.append(key)
                values = values[tuple(selection)]
                axes[dim] = axes[dim][key]
            else:
                labels = axes.pop(dim)
                position = self._position(dim, labels, key)
                if key not in labels:
                    self.scope.check_index(dim, labels, position)
                selection.append(position)
                values = values[tuple(selection)]
        return LabelledArray(values, axes)

    def _index_key(self, node: ast.expr) -> Label | slice:
        """Evaluate one index between the brackets, to a label, a position or a slice."""
        if isinstance(node, ast.Slice):
            bounds = (node.lower, node.upper, node.step)
            return slice(*(None if bound is None else self._index_key(bound) for bound in bounds))
        key = self.evaluate(node)
        if not isinstance(key, str | int | float):
            raise ValueError("an index must be one label or position, and cannot be a result")
        return key

    def _position(self, dim: str, labels: list[Label], key: Label) -> int:
        """Return the position among `labels` of the entry that `key` picks.

        `key` is first looked up as a label. Failing that, an integer counts as a position, provided
        that it is negative or that the dimension has no integer labels. Picking an entry that only
        other methods or cells have raises `NotApplicable`.
        """
        if key in labels:
            return labels.index(key)
        all_labels = self.scope.all_labels[dim]
        has_integer_labels = any(type(label) is int for label in all_labels)
        if isinstance(key, int) and (key < 0 or not has_integer_labels):
            if -len(labels) <= key < len(labels):
                return key
            if -len(all_labels) <= key < len(all_labels):
                raise NotApplicable
        if key in all_labels:
            raise NotApplicable
        raise ValueError(f"there is no entry {key!r}. Choose from {all_labels!r:.150}")


def _items_of(value: FormulaValue) -> list[Json]:
    """Return the items of a constant list, tuple or set, and [] for any other value."""
    # A `LabelledArray` is a named tuple, so it has to be ruled out.
    if isinstance(value, list | tuple | set) and not isinstance(value, LabelledArray):
        return list(value)
    return []


def _pair_by_position(
    values: Sequence[FormulaValue], scope: FormulaScope
) -> Sequence[FormulaValue]:
    """Give the first array's labels to every array that has its shape but other labels.

    Slices of one length then pair up as in numpy, so that b[1:] - b[:-1] subtracts neighbours.
    """
    first = next((value for value in values if isinstance(value, LabelledArray)), None)
    if first is None:
        return values

    def label_sets(array: LabelledArray) -> list[set[Label]]:
        return [set(labels) for labels in array.axes.values()]

    paired: list[FormulaValue] = []
    for value in values:
        if isinstance(value, LabelledArray):
            has_same_shape = value.values.shape[1:] == first.values.shape[1:]
            if has_same_shape and label_sets(value) != label_sets(first):
                scope.check_pairing(first.axes)
                scope.check_pairing(value.axes)
                value = value._replace(axes=first.axes)
        paired.append(value)
    return paired


def _equals_string(result: FormulaValue, string: str) -> LabelledArray:
    """Return 1 where a result equals the string, and 0 where it is another string.

    A result that is a string is stored along an extra dimension, which lists the possible strings.
    The array is 1 at the string that was returned, and 0 at the others.
    """
    if not (isinstance(result, LabelledArray) and any(map(is_category_dim, result.axes))):
        raise ValueError(f"{string!r} is compared with numbers. To name a result, drop the quotes")
    dim = next(filter(is_category_dim, result.axes))
    axis = 1 + list(result.axes).index(dim)
    other_axes = dict(result.axes)
    strings = other_axes.pop(dim)
    if string not in strings:
        message = f"no result has the text {string!r}. There are {strings!r:.150}"
        warn(message)
        return LabelledArray(0 * result.values.sum(axis), other_axes)  # zeros, but NaN stays NaN
    return LabelledArray(result.values.take(strings.index(string), axis), other_axes)
