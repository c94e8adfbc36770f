"""Splitting a module into its top-level statements, and recording what each defines and uses.

This is the first stage in working out what an edit affects: `dependencies.py` follows the names
from statement to statement. The module is only parsed, and never run. For example,

    def fit(data):
        return np.mean(data) * SCALE

is one statement. It defines `fit`, reads the globals `np` and `SCALE`, and uses the attribute
`mean`. A statement's text is regenerated from its syntax tree, so an edit to comments, docstrings
or formatting leaves the text the same.
"""

import ast
import functools
import re
import symtable
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from mcsim.common.spec_files import decode

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_DEFINITIONS = (*_FUNCTIONS, ast.ClassDef)
_MAIN_GUARDS = ("__name__ == '__main__'", "'__main__' == __name__")

# Methods that are taken to change the object on which they are called.
_MUTATING_METHODS = {
    *("append", "extend", "insert", "pop", "popitem", "remove", "clear", "update", "add"),
    *("setdefault", "sort", "reverse", "fill", "fit", "set_params", "register"),
}

# Words that suggest a side effect: advancing a generator, writing in place, or hooking into
# other code.
_SIDE_EFFECT_WORDS = {
    *("random", "rvs", "seed", "sample", "shuffle", "next"),
    *("setattr", "out", "inplace"),
    *("overload", "register", "exec", "globals", "__init_subclass__", "metaclass"),
}


@dataclass(frozen=True)
class Import:
    """One imported name. `from a.b import c` has the parts ("a", "b") and the name "c"."""

    parts: tuple[str, ...]  # a relative import starts with the part "."
    name: str  # empty for `import a.b`, and "*" for `from a import *`


@dataclass(frozen=True, eq=False)
class Statement:
    """A top-level statement of a module. A whole function or class is one statement.

    Statements compare by identity, so two with the same text stay distinct.
    """

    text: str
    label: str  # how a message names it: by what it defines, or else by its first words
    defines: frozenset[str]  # the globals that it binds when the module is imported
    writes: frozenset[str]  # the globals that it may change in place, or through `global`
    reads: frozenset[str]  # the globals that it uses
    attributes: frozenset[str]  # every name that follows a dot
    quoted_words: frozenset[str]  # the words in its strings
    imports: tuple[Import, ...]  # including those inside functions
    called_at_import: frozenset[str]  # every name in the calls that run on import
    only_binds: bool  # on import it only binds names, provided that `called_at_import` is pure
    is_pure: bool  # calling what it defines changes nothing, except attributes of `self`


class _GlobalNames(NamedTuple):
    """How one statement uses the globals of its module."""

    defined: set[str]  # bound at the top level
    declared: set[str]  # named in a `global` statement, so that a function can bind them
    read: set[str]


def parse(content: bytes, path: str) -> ast.Module:
    """Parse a file of Python code, even in an encoding that a Windows editor has chosen."""
    try:
        return ast.parse(content, path)
    except (SyntaxError, ValueError):
        return ast.parse(decode(content), path)


@functools.lru_cache(maxsize=512)
def top_level_nodes(content: bytes) -> list[ast.stmt]:
    """Return the syntax trees of a module's top-level statements. Raises `SyntaxError`.

    Docstrings are removed, and so is the code under `if __name__ == "__main__"`. An import of
    several names becomes one statement for each name. The result is cached, so do not change it.
    """
    with warnings.catch_warnings(action="ignore"):
        tree = parse(content, "")
    for node in ast.walk(tree):
        if isinstance(node, _DEFINITIONS):
            node.body = [line for line in node.body if not _is_bare_constant(line)] or [ast.Pass()]
    nodes: list[ast.stmt] = []
    for node in tree.body:
        if isinstance(node, ast.If) and ast.unparse(node.test) in _MAIN_GUARDS:
            nodes += node.orelse
        elif isinstance(node, ast.Import):
            nodes += [ast.Import([alias]) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            nodes += [ast.ImportFrom(node.module, [alias], node.level) for alias in node.names]
        elif not _is_bare_constant(node):
            nodes.append(node)
    return nodes


def _is_bare_constant(node: ast.stmt) -> bool:
    """Return whether a statement is a docstring, or another constant that does nothing."""
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


@functools.lru_cache(maxsize=512)
def statements_of(content: bytes) -> list[Statement]:
    """Analyse each top-level statement of a module. Raises `SyntaxError`.

    The result is cached, so do not change it.
    """
    return [_analyse(node) for node in top_level_nodes(content)]


def _analyse(root: ast.stmt) -> Statement:
    """Work out what one top-level statement defines, uses and may change."""
    text = ast.unparse(root)
    nodes = list(ast.walk(root))
    names = _global_names(symtable.symtable(text, "", "exec"))

    strings = [
        node.value
        for node in nodes
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    # statsmodels and pandas look up the names in strings such as "y ~ trend(x)" or "x > @limit".
    formula_words = words_in(string for string in strings if re.search(r"[(~@]", string))
    attributes = {node.attr for node in nodes if isinstance(node, ast.Attribute)}

    mutated = list(_mutated_objects(nodes))
    mutated_globals = set(map(_root_name, mutated)) & names.read  # this drops local variables
    called = _names_in(node for call in _calls_at_import(root) for node in ast.walk(call))
    has_side_effects = (
        names.declared
        or mutated
        or _names_in(nodes) & _SIDE_EFFECT_WORDS
        or any(map(_is_run_for_effect, nodes))
    )

    is_definition = isinstance(root, (*_DEFINITIONS, ast.Assign, ast.AnnAssign))
    is_named = is_definition and names.defined
    return Statement(
        text,
        label=", ".join(sorted(names.defined)) if is_named else _first_words(text),
        defines=frozenset(names.defined),
        writes=frozenset(names.declared | mutated_globals),
        reads=frozenset(names.read | formula_words),
        attributes=frozenset(attributes | formula_words),
        quoted_words=words_in(strings),
        imports=tuple(imports_of(nodes)),
        called_at_import=frozenset(called),
        only_binds=_only_binds(root) and called.isdisjoint(_SIDE_EFFECT_WORDS | _MUTATING_METHODS),
        is_pure=not has_side_effects,
    )


def _first_words(text: str) -> str:
    line = text.partition("\n")[0]
    return f"`{line}`" if len(line) <= 50 else f"`{line[:47]}...`"


def _global_names(table: symtable.SymbolTable) -> _GlobalNames:
    """Collect the globals from a statement's symbol table, and from the scopes nested in it."""
    names = _GlobalNames(defined=set(), declared=set(), read=set())
    for symbol in table.get_symbols():
        if symbol.is_assigned() or symbol.is_imported():
            names.defined.add(symbol.get_name())
        if symbol.is_referenced():
            names.read.add(symbol.get_name())
    scopes = list(table.get_children())
    for scope in scopes:  # the list grows as nested scopes are found
        scopes += scope.get_children()
        for symbol in scope.get_symbols():
            # In a class body, `k = k` reads the global, although `k` counts as local there.
            if symbol.is_global() or (scope.get_type() == "class" and symbol.is_referenced()):
                names.read.add(symbol.get_name())
            if symbol.is_declared_global():
                names.declared.add(symbol.get_name())
    return names


def _names_in(nodes: Iterable[ast.AST]) -> set[str]:
    """Collect the names of all variables, attributes, arguments, definitions and modules."""
    names: set[str] = set()
    for node in nodes:
        for field in ("id", "attr", "arg", "name", "module"):
            name = getattr(node, field, None)
            if isinstance(name, str):
                names.update(name.split("."))
    return names


def words_in(strings: Iterable[str]) -> frozenset[str]:
    """Return all words in the strings: "y ~ log(x)" has "y", "log" and "x"."""
    return frozenset(word for string in strings for word in re.findall(r"\w+", string))


def _mutated_objects(nodes: list[ast.AST]) -> Iterator[ast.expr]:
    """Yield each expression that is changed in place, as by `a.b = 1`, `a += 1` or `a.sort()`."""
    for node in nodes:
        match node:
            case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                pass  # a method may set the attributes of its own object
            case ast.Attribute(ctx=ast.Store() | ast.Del()):
                yield node
            case ast.Subscript(ctx=ast.Store() | ast.Del()):
                yield node
            case ast.AugAssign(target=target):
                yield target
            case ast.Call(func=ast.Attribute(attr=name, value=owner)) if name in _MUTATING_METHODS:
                yield owner


def _root_name(node: ast.expr) -> str:
    """Return "a" for `a.b[0].c`, and "" if the expression does not start with a name."""
    while isinstance(node, ast.Attribute | ast.Subscript):
        node = node.value
    return node.id if isinstance(node, ast.Name) else ""


def _is_run_for_effect(node: ast.AST) -> bool:
    """Return whether a node is an expression whose value is discarded, such as `fill(x)`."""
    return isinstance(node, ast.Expr) and not ast.unparse(node).startswith("super().__init__(")


def imports_of(nodes: list[ast.AST]) -> Iterator[Import]:
    """Yield one `Import` for each name that the import statements among the nodes bring in."""
    for node in nodes:
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield Import(tuple(alias.name.split(".")), "")
        elif isinstance(node, ast.ImportFrom):
            parts = ["."] if node.level else []
            if node.module:
                parts += node.module.split(".")
            for alias in node.names:
                yield Import(tuple(parts), alias.name)


def _only_binds(node: ast.stmt) -> bool:
    """Return whether a statement does nothing but bind known names, apart from any calls in it."""
    match node:
        case ast.ImportFrom():  # `__future__` changes the whole module, and * binds unknown names
            return node.module != "__future__" and node.names[0].name != "*"
        case ast.Assign() | ast.AnnAssign():
            return not any(_mutated_objects(list(ast.walk(node))))
        case ast.ClassDef():
            return all(isinstance(line, ast.Pass) or _only_binds(line) for line in node.body)
    return isinstance(node, (ast.Import, *_FUNCTIONS))


def _calls_at_import(node: ast.AST) -> Iterator[ast.AST]:
    """Yield the calls that run on import, which excludes those in the bodies of functions.

    Decorators count as calls, and so do a class's keywords, such as `metaclass=`.
    """
    if isinstance(node, _DEFINITIONS):
        yield from node.decorator_list
    if isinstance(node, ast.ClassDef):
        yield from node.keywords
    if isinstance(node, ast.Call):
        yield node
    elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda):
        yield from _calls_at_import(node.args)  # default values are computed on import
    else:
        for child in ast.iter_child_nodes(node):
            yield from _calls_at_import(child)
