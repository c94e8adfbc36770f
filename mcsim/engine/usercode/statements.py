"""A module as its top-level statements: what each says, defines and uses, without its layout."""

import ast
import functools
import re
import symtable
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from mcsim.common.spec_files import decode

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_DEFINITIONS = (*_FUNCTIONS, ast.ClassDef)
_MAIN_GUARDS = ("__name__ == '__main__'", "'__main__' == __name__")

# Methods that change their object, and words that draw from a generator or hook into others' code.
_CHANGING = {"append", "extend", "insert", "pop", "popitem", "remove", "clear", "update", "add"}
_CHANGING |= {"setdefault", "sort", "reverse", "fill", "fit", "set_params", "register"}
_EFFECTS = {"random", "rvs", "seed", "sample", "shuffle", "next", "setattr", "out", "inplace"}
_EFFECTS |= {"overload", "register", "exec", "globals", "__init_subclass__", "metaclass"}


@dataclass(frozen=True)
class Import:
    parts: tuple[str, ...]  # of the module's name
    name: str  # what is taken from it. Empty for the module itself


@dataclass(frozen=True, eq=False)
class Unit:
    text: str
    label: str
    defines: frozenset[str]
    writes: frozenset[str]  # the globals that it may change
    reads: frozenset[str]  # globals
    attributes: frozenset[str]
    quoted: frozenset[str]  # the words in its texts
    imports: tuple[Import, ...]
    runs: frozenset[str]  # the names in the calls that its import makes
    only_binds: bool  # its import does no more, unless those calls do
    is_pure: bool  # a call of it changes nothing but its own object


def parse(content: bytes, path: str) -> ast.Module:
    try:
        return ast.parse(content, path)
    except (SyntaxError, ValueError):  # as a Windows editor may have saved it
        return ast.parse(decode(content), path)


@functools.lru_cache(maxsize=512)
def statements(content: bytes) -> list[ast.stmt]:
    """Without docstrings, or what runs only in a script. Raises `SyntaxError`."""
    with warnings.catch_warnings(action="ignore"):
        tree = parse(content, "")
    for node in ast.walk(tree):
        if isinstance(node, _DEFINITIONS):
            node.body = [each for each in node.body if not _is_remark(each)] or [ast.Pass()]
    kept: list[ast.stmt] = []
    for node in tree.body:
        if isinstance(node, ast.If) and ast.unparse(node.test) in _MAIN_GUARDS:
            kept += node.orelse
        elif isinstance(node, ast.Import):
            kept += [ast.Import([alias]) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            kept += [ast.ImportFrom(node.module, [alias], node.level) for alias in node.names]
        elif not _is_remark(node):
            kept.append(node)
    return kept


def _is_remark(node: ast.stmt) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


@functools.lru_cache(maxsize=512)
def units_of(content: bytes) -> list[Unit]:
    return list(map(_unit, statements(content)))


def _unit(statement: ast.stmt) -> Unit:
    text, nodes = ast.unparse(statement), list(ast.walk(statement))
    defines, assigns, reads = _globals(symtable.symtable(text, "", "exec"))
    texts = [n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)]
    # statsmodels and pandas look up the names in "y ~ trend(x)" or "x > @limit".
    formulas = words_in(text for text in texts if re.search(r"[(~@]", text))
    changed = list(_changed_objects(nodes))
    is_definition = isinstance(statement, (*_DEFINITIONS, ast.Assign, ast.AnnAssign))
    runs = _words(each for call in _calls_at_import(statement) for each in ast.walk(call))
    return Unit(
        text,
        label=", ".join(sorted(defines)) if is_definition and defines else _first_words(text),
        defines=frozenset(defines),
        writes=frozenset(assigns | (set(map(_root, changed)) & reads)),
        reads=frozenset(reads | formulas),
        attributes=frozenset({n.attr for n in nodes if isinstance(n, ast.Attribute)} | formulas),
        quoted=words_in(texts),
        imports=tuple(imports_of(nodes)),
        runs=frozenset(runs),
        only_binds=_only_binds(statement) and not runs & (_EFFECTS | _CHANGING),
        is_pure=not (assigns or changed or _words(nodes) & _EFFECTS or any(map(_is_order, nodes))),
    )


def _first_words(text: str) -> str:
    line = text.partition("\n")[0]
    return f"`{line}`" if len(line) <= 50 else f"`{line[:47]}...`"


def _globals(module: symtable.SymbolTable) -> tuple[set[str], set[str], set[str]]:
    """Those that are bound at the top, those bound within functions, and those that are read."""
    top = module.get_symbols()
    defines = {each.get_name() for each in top if each.is_assigned() or each.is_imported()}
    reads, assigns = {each.get_name() for each in top if each.is_referenced()}, set()
    scopes = module.get_children()[:]
    for scope in scopes:
        scopes += scope.get_children()
        for each in scope.get_symbols():
            # In a class, `k = k` reads the global.
            if each.is_global() or (scope.get_type() == "class" and each.is_referenced()):
                reads.add(each.get_name())
            if each.is_declared_global():
                assigns.add(each.get_name())
    return defines, assigns, reads


def _words(nodes: Iterable[ast.AST]) -> set[str]:
    fields = ("id", "attr", "arg", "name", "module")
    found = (getattr(node, field, None) for node in nodes for field in fields)
    return {word for each in found if isinstance(each, str) for word in each.split(".")}


def words_in(texts: Iterable[str]) -> frozenset[str]:
    return frozenset(word for text in texts for word in re.findall(r"\w+", text))


def _changed_objects(nodes: list[ast.AST]) -> Iterator[ast.expr]:
    for node in nodes:
        match node:
            case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                pass
            case ast.Attribute(ctx=ast.Store() | ast.Del()) | ast.AugAssign():
                yield node.target if isinstance(node, ast.AugAssign) else node
            case ast.Subscript(ctx=ast.Store() | ast.Del()):
                yield node
            case ast.Call(func=ast.Attribute(attr=method, value=owner)) if method in _CHANGING:
                yield owner


def _root(node: ast.expr) -> str:
    while isinstance(node, ast.Attribute | ast.Subscript):
        node = node.value
    return node.id if isinstance(node, ast.Name) else ""


def _is_order(node: ast.AST) -> bool:
    """A call that is made for its effect."""
    return isinstance(node, ast.Expr) and not ast.unparse(node).startswith("super().__init__(")


def imports_of(nodes: list[ast.AST]) -> Iterator[Import]:
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (Import(tuple(alias.name.split(".")), "") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parts = (*(["."] if node.level else []), *filter(None, (node.module or "").split(".")))
            yield from (Import(parts, alias.name) for alias in node.names)


def _only_binds(statement: ast.stmt) -> bool:
    match statement:
        case ast.ImportFrom():
            return statement.module != "__future__" and statement.names[0].name != "*"
        case ast.Assign() | ast.AnnAssign():
            return not any(_changed_objects(list(ast.walk(statement))))
        case ast.ClassDef():
            return all(isinstance(each, ast.Pass) or _only_binds(each) for each in statement.body)
    return isinstance(statement, (ast.Import, *_FUNCTIONS))


def _calls_at_import(node: ast.AST) -> Iterator[ast.AST]:
    """Decorators and base classes count as calls. The bodies of functions do not run."""
    if isinstance(node, _DEFINITIONS):
        yield from node.decorator_list
    if isinstance(node, ast.ClassDef):
        yield from node.keywords
    if isinstance(node, ast.Call):
        yield node
    else:
        has_body = isinstance(node, (*_FUNCTIONS, ast.Lambda))
        for child in [node.args] if has_body else ast.iter_child_nodes(node):  # type: ignore[attr-defined]
            yield from _calls_at_import(child)
