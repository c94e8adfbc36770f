"""Finding the top-level statements of the user's modules on which a function may depend.

The search starts at the statement that defines the function. It follows each global that a
statement reads to the statements that define or change that global, and it follows imports into
the user's other modules. The statements that it finds are the function's *reach*. In

    SCALE = 2
    np.random.seed(1)
    def fit(data): return data.mean() * SCALE
    def other(data): return data.max()

`fit` reaches `SCALE` but not `other`, so an edit to `other` leaves the results of `fit` valid. Both
functions reach the second line. That is a *setup* statement: it does more than bind a name, so it
may affect any code that imports its file.

Python is too dynamic for an exact answer. A doubtful statement counts as reached. That costs at
most a needless recomputation, whereas missing a statement could leave stale results in use.
"""

from collections.abc import Iterable
from functools import cached_property
from pathlib import PurePath
from typing import NamedTuple

from mcsim.engine.usercode.statements import Import, Statement, statements_of

# Code that uses one of these names can reach any member of a module that it has imported.
_REACHES_ANY_MEMBER = {
    *("getattr", "getmembers", "attrgetter", "methodcaller", "vars", "dir", "__dict__"),
}

# Code that uses one of these names can reach any statement at all.
_REACHES_ANYTHING = {
    *("globals", "locals", "eval", "exec", "__subclasses__", "__globals__", "f_globals"),
    *("modules", "import_module", "__import__", "reload", "exec_module", "load_module"),
    *("run_module", "run_path", "resolve_name", "locate", "getmodule"),
    *("pickle", "cloudpickle", "dill", "joblib", "read_pickle"),
}

# Code that uses one of these names may evaluate a formula: a string such as "y ~ trend(x)", which
# can name a global.
_EVALUATES_FORMULAS = {"formula", "from_formula", "patsy", "formulaic", "pyfixest", "query"}

# With one of these in the code, merely defining a class can run code, as when it registers itself.
_CLASS_HOOKS = {"__init_subclass__", "metaclass"}

# The imports that `needs_numpy_alone` allows.
_PLAIN_IMPORTS = {"numpy", "math", "functools", "itertools", "dataclasses", "typing", "__future__"}


class FileStatement(NamedTuple):
    """A statement, together with the name of the file that holds it."""

    file: str
    statement: Statement


class Program:
    """The statements of all the user's modules, in one version of the study."""

    def __init__(self, contents: dict[str, bytes]) -> None:
        """Parse the modules, which are given by the names of their files. Raises `SyntaxError`."""
        self.by_file = {
            file: [FileStatement(file, statement) for statement in statements_of(content)]
            for file, content in contents.items()
        }
        self.statements = [item for items in self.by_file.values() for item in items]

    def reach(self, file: str, name: str, formula_words: frozenset[str]) -> list[FileStatement]:
        """Return the statements on which the object `name` in `file` may depend, in their order.

        A formula can come from outside the code, such as from the spec or a data file.
        `formula_words` has the words that such a formula might use.
        """
        search = _ReachSearch(self)
        search.quoted_words.update(formula_words)
        for _, statement in self.statements:
            if "~" in statement.text:  # it may hold a formula, such as "y ~ trend(x)"
                search.quoted_words.update(statement.quoted_words)
        search.add(self.definitions(file, name))
        # A statement that changes another module is reached even if its file is not imported.
        search.add(item for item in self._setup if self._changes_another_module(*item))
        search.run([file], self._setup)
        return [item for item in self.statements if item in search.reached]

    @cached_property
    def _setup(self) -> list[FileStatement]:
        """The statements that may do more on import than bind their names."""
        has_class_hooks = any(
            hook in statement.text for _, statement in self.statements for hook in _CLASS_HOOKS
        )
        return [
            FileStatement(file, statement)
            for file, statement in self.statements
            if not (statement.only_binds and self._makes_only_pure_calls(file, statement))
            or (has_class_hooks and "class " in statement.text)
        ]

    def _makes_only_pure_calls(self, file: str, statement: Statement) -> bool:
        """Return whether the user's code that a statement calls on import has no side effects."""
        if not statement.called_at_import:
            return True
        search = _ReachSearch(self)
        search.attributes |= statement.called_at_import  # to follow a call such as `helper.make()`
        for name in statement.called_at_import & statement.reads:
            search.add(self.definitions(file, name))
        search.run(files=[], setup=[])
        return all(callee.is_pure for _, callee in search.reached if callee is not statement)

    def _changes_another_module(self, file: str, statement: Statement) -> bool:
        """Return whether a statement changes another module of the user's, as `config.K = 5` does.

        Such a statement can affect code that never imports the statement's own file.
        """
        return any(
            self.files_of(imported)
            for name in statement.writes
            for _, definition in self.definitions(file, name)
            for imported in definition.imports
        )

    def definitions(
        self, file: str, name: str, visited: tuple[str, ...] = ()
    ) -> list[FileStatement]:
        """Return the statements that bind or change the global `name` of a file.

        The search follows `from module import *`. `visited` has the files that the search came
        through, which keeps it from looping when modules import each other.
        """
        definitions = []
        for item in self.by_file.get(file, ()):
            statement = item.statement
            supplies_any_name = "__getattr__" in statement.defines
            if name in statement.defines or name in statement.writes or supplies_any_name:
                definitions.append(item)
            for imported in statement.imports:
                if imported.name == "*" and file not in visited:
                    for other_file in self.files_of(imported):
                        definitions += self.definitions(other_file, name, (*visited, file))
        return definitions

    def files_of(self, imported: Import) -> list[str]:
        """Return every file of the user's that an import might run.

        A module's name does not say which folder holds it, so all files of that name count.
        """
        names = {*imported.parts, imported.name}
        is_relative = "." in names
        return [
            file
            for file in self.by_file
            if module_name(file) in names or (is_relative and file.endswith("__init__.py"))
        ]

    def is_imported(self, file: str) -> bool:
        """Return whether some import statement might run this file."""
        return any(
            file in self.files_of(imported)
            for _, statement in self.statements
            for imported in statement.imports
        )


def needs_numpy_alone(content: bytes) -> bool:
    """Return whether a module can run no code but its own, numpy's and a few standard modules'.

    Such code cannot draw from the `random` module, so a runner can skip seeding that module.
    """
    try:
        statements = statements_of(content)
    except (SyntaxError, ValueError):
        return False
    packages = {imported.parts[0] for statement in statements for imported in statement.imports}
    is_dynamic = any(statement.reads & _REACHES_ANYTHING for statement in statements)
    return packages <= _PLAIN_IMPORTS and not is_dynamic


def module_name(file: str) -> str:
    """Return the last part of a module's name: "est" for lib/est.py or lib/est/__init__.py."""
    path = PurePath(file)
    return path.parent.name if path.name == "__init__.py" else path.stem


class _ReachSearch:
    """One search for all the statements that some starting statements can reach.

    The search does not know which object an attribute belongs to. It pairs every module that the
    reached code has imported with every attribute that this code uses anywhere.
    """

    def __init__(self, program: Program) -> None:
        self.program = program
        self.reached: set[FileStatement] = set()
        self._unvisited: list[FileStatement] = []
        # What the reached statements use, taken together:
        self.attributes: set[str] = set()
        self.names: set[str] = set()  # globals, attributes and imported names
        self.quoted_words: set[str] = set()
        self.modules: set[str] = set()  # imported names that may be module objects

    def add(self, statements: Iterable[FileStatement]) -> None:
        """Count these statements as reached."""
        new = set(statements) - self.reached
        self.reached |= new
        self._unvisited += new

    def run(self, files: list[str], setup: list[FileStatement]) -> None:
        """Search until nothing more is found.

        A `setup` statement is reached as soon as its file is imported, either by reached code or
        by one of the starting `files`.
        """
        while True:
            imported_files = self._imported_files(files)
            self.add(item for item in setup if item.file in imported_files)
            self.add(self._indirect_uses())
            if not self._unvisited:
                return
            while self._unvisited:
                self._visit(*self._unvisited.pop())

    def _visit(self, file: str, statement: Statement) -> None:
        """Note what a statement uses, and add the definitions of what it reads or imports."""
        self.attributes |= statement.attributes
        self.quoted_words |= statement.quoted_words
        self.names |= statement.reads | statement.attributes
        for name in statement.reads:
            self.add(self.program.definitions(file, name))
        for imported in statement.imports:
            self.names |= {*imported.parts, imported.name}
            if imported.name:
                self.modules.add(imported.name)
                for other_file in self.program.files_of(imported):
                    self.add(self.program.definitions(other_file, imported.name))
            else:  # `import a.b`, as opposed to `from a import b`
                self.modules.update(imported.parts)

    def _indirect_uses(self) -> list[FileStatement]:
        """Return the statements that the reached code can use without reading them as globals.

        If that code evaluates formulas, the words in its strings are also added to `attributes`.
        """
        if self.names & _REACHES_ANYTHING:
            return self.program.statements
        in_formulas = []
        if self.names & _EVALUATES_FORMULAS:
            self.attributes |= self.quoted_words  # a formula may say "helper.trend(x)"
            in_formulas = self._named_in_strings()
        return in_formulas + self._module_members()

    def _named_in_strings(self) -> list[FileStatement]:
        """Return the statements in the reached files that define a word from some string."""
        reached_files = {file for file, _ in self.reached}
        return [
            item
            for item in self.program.statements
            if item.file in reached_files and item.statement.defines & self.quoted_words
        ]

    def _module_members(self) -> list[FileStatement]:
        """Return the statements that can be used as attributes of a module, as in `helper.fit`."""
        members: list[FileStatement] = []
        for file, statements in self.program.by_file.items():
            module = module_name(file)
            is_imported = module in self.modules
            is_in_imported_package = not self.modules.isdisjoint(PurePath(file).parent.parts)
            if self.names & _REACHES_ANY_MEMBER and (is_imported or is_in_imported_package):
                members += statements
            elif is_imported or (is_in_imported_package and module in self.attributes):
                for attribute in self.attributes:
                    members += self.program.definitions(file, attribute)
        return members

    def _imported_files(self, files: list[str]) -> set[str]:
        """Return `files`, the reached files, and all that they import, even inside functions."""
        imported_files = {*files, *(file for file, _ in self.reached)}
        unvisited = list(imported_files)
        while unvisited:
            for _, statement in self.program.by_file.get(unvisited.pop(), ()):
                for imported in statement.imports:
                    new_files = set(self.program.files_of(imported)) - imported_files
                    imported_files |= new_files
                    unvisited += new_files
        return imported_files
