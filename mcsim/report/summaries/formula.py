"""Expressions of results, computed for many replications at once.

What mentions no result is left to the evaluator of all other expressions. The rest is walked here,
where only the listed operations exist. True is 1, false is 0, and what depends on a NaN is NaN.
"""

import ast
import functools
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from typing import Any, Protocol

import numpy as np

from mcsim.common.expressions import value_of
from mcsim.common.labelled import Axes, LabelledArray, is_category_dim

_ARITHMETIC: dict[type, Callable[..., Any]] = {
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
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_OF_EACH_ENTRY: dict[str, Callable[..., Any]] = {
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
_OF_ALL_ENTRIES: dict[str, Callable[..., Any]] = {
    "sum": np.nansum,
    "mean": lambda x, axis: np.nansum(x, axis) / (~np.isnan(x)).sum(axis),
    "min": lambda x, axis: np.fmin.reduce(x, axis, initial=np.inf),
    "max": lambda x, axis: np.fmax.reduce(x, axis, initial=-np.inf),
    "any": lambda x, axis: (np.abs(x) > 0).any(axis),
    "all": lambda x, axis: (x != 0).all(axis),
    "len": lambda x, axis: (~np.isnan(x)).sum(axis),
}
_CONSTANTS = {"nan": np.nan}
# A quoted text, a name in backticks, or the one keyword that is a bundled result's name.
_ODD_NAME = re.compile(r"""'[^']*'|"[^"]*"|`([^`]+)`|\b(lambda)\b""")


class Absent(Exception):
    """This method has no such result or label in this cell, though others may."""


class Scope(Protocol):
    """What names stand for. Arrays have the replications, or 1, along a first axis."""

    known: dict[str, Any]  # the factors and parameters
    labels: Axes  # of all methods and cells
    selected: list[str]  # the dimensions whose positions are no longer those of the run

    def array(self, name: str) -> LabelledArray: ...

    def lined_up(self, values: list[Any]) -> tuple[Axes, list[np.ndarray]]: ...


class Formula:
    """Raises `ValueError` for text that is no expression."""

    def __init__(self, text: str) -> None:
        odd: dict[str, str] = {}

        def renamed(match: re.Match[str]) -> str:
            if not match.lastindex:
                return match[0]
            odd[f"_odd{len(odd)}"] = match[match.lastindex]
            return f"_odd{len(odd) - 1}"

        try:
            self.tree = ast.parse(_ODD_NAME.sub(renamed, text[1:]).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ValueError(
                f'{text!r:.80} is no expression. Write one as in Python: "= abs(b / se) > 1.96"'
            ) from None
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Name):
                node.id = odd.get(node.id, node.id)
        self.names = list(dict.fromkeys(_names_in(self.tree)))
        self._has_slices = any(isinstance(node, ast.Slice) for node in ast.walk(self.tree))

    def unknown(self, names: Collection[str]) -> list[str]:
        return [name for name in self.names if name not in names and name not in _CONSTANTS]

    def value(self, scope: Scope, arrays: Collection[str]) -> Any:
        """A `LabelledArray`, unless it names none of the `arrays`."""
        with np.errstate(all="ignore"):
            return _Evaluation(scope, arrays, self._has_slices).of(self.tree)


@functools.lru_cache(maxsize=256)
def parsed(text: str) -> Formula:
    return Formula(text)


def _names_in(tree: ast.AST) -> Iterator[str]:
    """But for those of functions, and the variables of a comprehension."""
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    return (node.id for node in names if node not in called and node.id not in bound)


class _Evaluation:
    def __init__(self, scope: Scope, arrays: Collection[str], has_slices: bool) -> None:
        self.scope, self.arrays, self.has_slices = scope, arrays, has_slices

    def of(self, node: ast.AST) -> Any:
        if isinstance(node, ast.Constant):
            return node.value
        if not any(name in self.arrays for name in _names_in(node)):
            return value_of(node, _CONSTANTS | self.scope.known)
        match node:
            case ast.Name(name):
                return self.scope.array(name)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                return self._applied(_ARITHMETIC[type(op)], left, right)
            case ast.UnaryOp(op, operand) if type(op) in _ARITHMETIC:
                return self._applied(_ARITHMETIC[type(op)], operand)
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return self._applied(_not, operand)
            case ast.BoolOp(op, parts):
                return self._applied(_and if isinstance(op, ast.And) else _or, *parts)
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right):
                return self._applied(_and if isinstance(op, ast.BitAnd) else _or, left, right)
            case ast.IfExp(test, body, other):
                return self._applied(_choice, test, body, other)
            case ast.Compare():
                return self._compared(node)
            case ast.Subscript(whole, index) if isinstance(value := self.of(whole), LabelledArray):
                return self._part(value, index)
            case ast.Call(ast.Name(name), arguments, []) if arguments:
                return self._called(name, arguments)
        remedy = "Write a power as **" if "^" in ast.unparse(node) else _WHAT_THERE_IS
        raise ValueError(f"{ast.unparse(node)!r} cannot be applied to results. {remedy}")

    def _applied(self, function: Callable[..., Any], *nodes: ast.AST) -> LabelledArray:
        return self._combined(function, list(map(self.of, nodes)))

    def _combined(self, function: Callable[..., Any], values: list[Any]) -> LabelledArray:
        axes, arrays = self.scope.lined_up(_by_position(values) if self.has_slices else values)
        return LabelledArray(np.asarray(function(*arrays), float), axes)

    def _compared(self, node: ast.Compare) -> LabelledArray:
        sides = [node.left, *node.comparators]
        if any(isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in sides):
            raise ValueError("& and | bind more tightly than a comparison. Write `and` and `or`")
        values = list(map(self.of, sides))
        links = list(map(self._link, node.ops, values, values[1:]))
        return self._combined(lambda *each: functools.reduce(np.multiply, each), links)

    def _link(self, op: ast.cmpop, left: object, right: object) -> Any:
        if isinstance(left, str):
            left, right = right, left
        if isinstance(op, ast.In | ast.NotIn) and isinstance(right, list | tuple | set) and right:
            found = self._combined(_or, [self._link(ast.Eq(), left, each) for each in right])
        elif isinstance(op, ast.Eq | ast.NotEq) and isinstance(right, str):
            found = _is_text(left, right)
        elif type(op) in _COMPARISONS:
            return self._combined(
                functools.partial(compared, _COMPARISONS[type(op)]), [left, right]
            )
        else:
            raise ValueError("results are compared with <, <=, ==, !=, >=, >, or `in` a list")
        return self._combined(_not, [found]) if isinstance(op, ast.NotIn | ast.NotEq) else found

    def _called(self, name: str, arguments: list[ast.expr]) -> LabelledArray:
        if name in _OF_EACH_ENTRY and len(arguments) == 1:
            return self._applied(_OF_EACH_ENTRY[name], *arguments)
        if name in ("min", "max") and len(arguments) > 1:
            pick = np.minimum if name == "min" else np.maximum
            return self._applied(lambda *each: functools.reduce(pick, each), *arguments)
        if name not in _OF_ALL_ENTRIES or len(arguments) > 1:
            raise ValueError(f"there is no such function {name}() of results. {_WHAT_THERE_IS}")
        values, axes = self.of(arguments[0])
        if not axes:
            raise ValueError(
                f"{name}() runs over the entries of a vector, within one replication. For a figure "
                "over the replications, choose a `kind` or give a `function`"
            )
        own = tuple(range(1, values.ndim))
        reduced = _OF_ALL_ENTRIES[name](values, own)
        return LabelledArray(np.where(np.isnan(values).all(own), np.nan, reduced), {})

    def _part(self, whole: LabelledArray, index: ast.expr) -> LabelledArray:
        """A single index finds its axis by its label. Several go with the axes in order."""
        keys = list(map(self._key, index.elts if isinstance(index, ast.Tuple) else [index]))
        if len(keys) > len(whole.axes):
            raise ValueError(f"there are more indices than the dimensions {list(whole.axes)}")
        dims = list(whole.axes)
        if len(keys) == 1 and not isinstance(keys[0], slice):
            dims.sort(key=lambda dim: keys[0] not in self.scope.labels[dim])
        values, axes = whole.values, dict(whole.axes)
        for dim, key in zip(dims, keys, strict=False):
            is_position = isinstance(key, slice) or (
                isinstance(key, int) and key not in self.scope.labels[dim]
            )
            if is_position and dim in self.scope.selected:
                raise ValueError(f"the dataset has a selection of {dim}. Pick entries by label")
            place = key if isinstance(key, slice) else self._place(dim, axes[dim], key)
            values = values[(slice(None),) * (1 + list(axes).index(dim)) + (place,)]
            if isinstance(key, slice):
                axes[dim] = axes[dim][key]
            else:
                del axes[dim]
        return LabelledArray(values, axes)

    def _key(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Slice):
            return slice(
                *(each and self._key(each) for each in (node.lower, node.upper, node.step))
            )
        if not isinstance(key := self.of(node), str | int | float):
            raise ValueError("an index must be one label or position, and cannot be a result")
        return key

    def _place(self, dim: str, labels: list[Any], key: object) -> int:
        if key in labels:
            return labels.index(key)
        every = self.scope.labels[dim]
        if isinstance(key, int) and (key < 0 or not any(type(each) is int for each in every)):
            if -len(labels) <= key < len(labels):
                return key
            if -len(every) <= key < len(every):
                raise Absent
        if key in every:
            raise Absent
        raise ValueError(f"there is no entry {key!r}. Choose from {every!r:.150}")


_WHAT_THERE_IS = f"Use Python's operators and {', '.join(_OF_EACH_ENTRY | _OF_ALL_ENTRIES)}"


def _by_position(values: list[Any]) -> list[Any]:
    """Slices of one length pair up as in numpy, so that b[1:] - b[:-1] gives the steps."""
    first = next((each for each in values if isinstance(each, LabelledArray)), None)

    def is_shifted(other: object) -> bool:
        if not (first and isinstance(other, LabelledArray)):
            return False
        sets = [list(map(set, each.axes.values())) for each in (first, other)]
        return other.values.shape[1:] == first.values.shape[1:] and sets[0] != sets[1]

    return [
        each._replace(axes=first.axes) if first and is_shifted(each) else each for each in values
    ]


def compared(comparison: Callable[..., Any], left: Any, right: Any) -> np.ndarray:
    return np.where(np.isnan(left) | np.isnan(right), np.nan, comparison(left, right))


def _choice(test: np.ndarray, if_true: Any, if_false: Any) -> np.ndarray:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, if_true, if_false))


def _not(value: np.ndarray) -> np.ndarray:
    return _choice(value, 0.0, 1.0)


def _and(first: np.ndarray, *rest: np.ndarray) -> np.ndarray:
    """As in Python, what follows a false one does not matter."""
    return _choice(first, _and(*rest) if rest else 1.0, 0.0)


def _or(first: np.ndarray, *rest: np.ndarray) -> np.ndarray:
    return _choice(first, 1.0, _or(*rest) if rest else 0.0)


def _is_text(result: Any, text: str) -> LabelledArray:
    dims = list(filter(is_category_dim, result.axes)) if isinstance(result, LabelledArray) else []
    if not dims:
        raise ValueError(f"{text!r} is compared with numbers. To name a result, drop the quotes")
    axes = dict(result.axes)
    axis, texts = 1 + list(axes).index(dims[0]), axes.pop(dims[0])
    if text not in texts:
        warnings.warn(f"no result has the text {text!r}. There are {texts!r:.150}", stacklevel=1)
        return LabelledArray(0 * result.values.sum(axis), axes)  # NaN stays
    return LabelledArray(result.values.take(texts.index(text), axis), axes)
