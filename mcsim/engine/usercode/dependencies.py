"""The statements on which a function may depend. In doubt, it does."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import PurePath

from mcsim.engine.usercode.statements import Import, Unit, units_of

# With these, code can reach any member of a module that it holds, or anything at all.
_ANY_MEMBER = {"getattr", "getmembers", "attrgetter", "methodcaller", "vars", "dir", "__dict__"}
_ANYTHING = {"globals", "eval", "exec", "modules", "import_module", "__import__", "reload"}
_ANYTHING |= {"exec_module", "load_module", "run_module", "run_path", "resolve_name", "locate"}
_ANYTHING |= {"__subclasses__", "__globals__", "f_globals", "getmodule", "locals"}
_ANYTHING |= {"pickle", "cloudpickle", "dill", "joblib", "read_pickle"}
_FORMULAS = {"formula", "from_formula", "patsy", "formulaic", "pyfixest", "query"}
_PLAIN_IMPORTS = {"numpy", "math", "functools", "itertools", "dataclasses", "typing", "__future__"}
_CLASS_HOOKS = {"__init_subclass__", "metaclass"}

Placed = tuple[str, Unit]  # with the name of its file


class Program:
    """The user's modules, by the names of their files. Raises `SyntaxError`."""

    def __init__(self, modules: dict[str, bytes]) -> None:
        self.units = {name: units_of(content) for name, content in modules.items()}
        self.everything = [(file, unit) for file, units in self.units.items() for unit in units]

    def reach(self, file: str, name: str, quoted: frozenset[str]) -> list[Placed]:
        """From an object in a file, and from all that the import of that file sets up.

        A formula may come from elsewhere, and name any of the `quoted` words.
        """
        reach = _Reach(self)
        reach.quoted.update(
            quoted, *(unit.quoted for _, unit in self.everything if "~" in unit.text)
        )
        reach.add(self.defining(file, name))
        reach.add(each for each in self._setup if self._acts_on_others(*each))
        reach.run([file], self._setup)
        return [each for each in self.everything if each in reach.found]

    @cached_property
    def _setup(self) -> list[Placed]:
        """Statements that do more than bind their names."""
        has_hooks = any(word in unit.text for _, unit in self.everything for word in _CLASS_HOOKS)
        return [
            (file, unit)
            for file, unit in self.everything
            if not (unit.only_binds and self._makes_pure_calls(file, unit))
            or (has_hooks and "class " in unit.text)
        ]

    def _makes_pure_calls(self, file: str, unit: Unit) -> bool:
        if not unit.runs:
            return True
        called = _Reach(self)
        called.attributes |= unit.runs
        for name in unit.runs & unit.reads:
            called.add(self.defining(file, name))
        called.run([], [])
        return all(each.is_pure for _, each in called.found if each is not unit)

    def _acts_on_others(self, file: str, unit: Unit) -> bool:
        """As `config.K = 5` does."""
        bound = (each for name in unit.writes for _, each in self.defining(file, name))
        return any(self.files_of(taken) for each in bound for taken in each.imports)

    def defining(self, file: str, name: str, seen: tuple[str, ...] = ()) -> list[Placed]:
        found = []
        for unit in self.units.get(file, ()):
            if name in unit.defines or name in unit.writes or "__getattr__" in unit.defines:
                found.append((file, unit))
            for taken in unit.imports:
                if taken.name == "*" and file not in seen:
                    for other in self.files_of(taken):
                        found += self.defining(other, name, (*seen, file))
        return found

    def files_of(self, taken: Import) -> list[str]:
        """All that it may run: a name alone does not say where a module lies."""
        names = {*taken.parts, taken.name}
        return [
            file
            for file in self.units
            if module_name(file) in names or ("." in names and file.endswith("__init__.py"))
        ]

    def is_imported(self, file: str) -> bool:
        return any(file in self.files_of(i) for _, unit in self.everything for i in unit.imports)


def needs_numpy_alone(content: bytes) -> bool:
    """Whether a module can run no code but its own, numpy's and that of a few plain helpers."""
    try:
        units = units_of(content)
    except (SyntaxError, ValueError):
        return False
    imported = {taken.parts[0] for unit in units for taken in unit.imports}
    return imported <= _PLAIN_IMPORTS and not any(unit.reads & _ANYTHING for unit in units)


def module_name(file: str) -> str:
    path = PurePath(file)
    return path.parent.name if path.name == "__init__.py" else path.stem


class _Reach:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.found: set[Placed] = set()
        self.attributes: set[str] = set()
        self.words: set[str] = set()
        self.quoted: set[str] = set()
        self.modules: set[str] = set()  # those that are held as objects
        self._waiting: list[Placed] = []

    def add(self, units: Iterable[Placed]) -> None:
        new = set(units) - self.found
        self.found |= new
        self._waiting += new

    def run(self, files: list[str], setup: list[Placed]) -> None:
        """Until nothing more is found. The `setup` of each file that is imported counts."""
        while True:
            imported = self._imported(files)
            self.add(each for each in setup if each[0] in imported)
            self.add(self._members())
            if not self._waiting:
                return
            while self._waiting:
                self._follow(*self._waiting.pop())

    def _follow(self, file: str, unit: Unit) -> None:
        self.attributes |= unit.attributes
        self.quoted |= unit.quoted
        self.words |= unit.reads | unit.attributes
        for name in unit.reads:
            self.add(self.program.defining(file, name))
        for taken in unit.imports:
            self.words |= {*taken.parts, taken.name}
            self.modules |= {taken.name} if taken.name else set(taken.parts)
            if taken.name:
                for other in self.program.files_of(taken):
                    self.add(self.program.defining(other, taken.name))

    def _members(self) -> list[Placed]:
        if self.words & _ANYTHING:
            return self.program.everything
        members: list[Placed] = []
        if self.words & _FORMULAS:
            self.attributes |= self.quoted
            files = {file for file, _ in self.found}
            members += [
                (file, unit)
                for file, unit in self.program.everything
                if file in files and not unit.defines.isdisjoint(self.quoted)
            ]
        for file, units in self.program.units.items():
            name = module_name(file)
            is_within = not self.modules.isdisjoint(PurePath(file).parent.parts)
            if self.words & _ANY_MEMBER and (name in self.modules or is_within):
                members += [(file, unit) for unit in units]
            elif name in self.modules or (is_within and name in self.attributes):
                for attribute in self.attributes:
                    members += self.program.defining(file, attribute)
        return members

    def _imported(self, files: list[str]) -> set[str]:
        """With all that they import in turn, also within functions."""
        imported = list(dict.fromkeys([*files, *(file for file, _ in self.found)]))
        for file in imported:
            every = (taken for unit in self.program.units.get(file, ()) for taken in unit.imports)
            others = {other for taken in every for other in self.program.files_of(taken)}
            imported += others - set(imported)
        return set(imported)
