"""Importing the user's modules from the copies in a snapshot (the study's files at one moment).

A study must run exactly the code that its store records. An ordinary import cannot promise that:
the file may have been edited since the run began, and Python's own caches can miss a quick edit.
So an active `Importer` patches Python's source loader to compile each of the user's modules from
its copy. The module keeps its real path, so `__file__` and tracebacks are as usual.

docs/glossary.md defines study, spec and store.
"""

import importlib
import importlib.util
import linecache
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from mcsim.common.spec_files import MAX_SPEC_BYTES, PACKAGE_FOLDER, decode, read_bytes, suggestion
from mcsim.common.stopwatch import untimed
from mcsim.common.types import UserValue
from mcsim.engine.usercode.file_watcher import FileWatcher
from mcsim.engine.usercode.intercepting import patched
from mcsim.engine.usercode.ownership import (
    MAIN_MODULES,
    claim_folder,
    is_r_file,
    is_user_file,
    is_user_module,
    module_path,
)
from mcsim.engine.usercode.r.functions import RFunction
from mcsim.engine.usercode.r.process import RError
from mcsim.engine.usercode.snapshot import FileRole
from mcsim.engine.usercode.statements import parse
from mcsim.errors import InputError

# Makes the context in which a module runs, from the module's name and whether it is the user's.
AroundImport = Callable[[str, bool], AbstractContextManager[None]]

_ALIAS_PREFIX = "_mcsim_study_"  # for a module that cannot be imported under its own name
_real_exec_module = SourceFileLoader.exec_module


class CodeReference(NamedTuple):
    """An object that a spec names as "file.py:name", "file.R:name" or "package.module:name".

    Stores hold pickles of this class, so do not reorder its fields, or rename the class or `load`.
    """

    where: str  # the absolute path of a file, or the name of a module
    name: str

    @classmethod
    def read(cls, reference: str, folder: Path) -> "CodeReference":
        """Parse a reference from a spec. A relative path starts from `folder`."""
        where, _, name = reference.rpartition(":")
        if not where:
            raise InputError(
                f'write "file.py:name", "file.R:name" or "package.module:name", not {reference!r}'
            )
        if where.endswith(".py") or (is_r_file(where) and not _is_python_module(where, folder)):
            where = str((folder / where).resolve())
        return cls(where, name)

    @property
    def is_in_r(self) -> bool:
        """Whether the object is a function in an R file."""
        return is_r_file(self.where) and os.path.isabs(self.where)

    def module(self) -> ModuleType:
        """Import the module that holds the object."""
        if self.where.endswith(".py"):
            return _import_file(Path(self.where))
        return importlib.import_module(self.where)

    def load(self) -> UserValue:
        """Import the object. Raises `InputError` if the module fails or lacks the object."""
        if self.is_in_r:
            return RFunction.load(self.where, self.name)
        where = os.path.basename(self.where)
        try:
            module = self.module()
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            raise InputError(f"{where} fails on import:\n{user_traceback(error)}") from None
        if not hasattr(module, self.name):
            callables = [name for name, value in vars(module).items() if callable(value)]
            raise InputError(f"{where} has no {self.name!r}. {suggestion(self.name, callables)}")
        return getattr(module, self.name)


def _is_python_module(name: str, folder: Path) -> bool:
    """Return whether a name such as "rivals.r" is that of the module r in the package rivals."""
    package, _, module = name.rpartition(".")
    return any(
        Path(root, *package.split("."), f"{module}.py").is_file()
        for root in (str(folder), *sys.path)
    )


def _import_file(path: Path) -> ModuleType:
    """Import a file under its own name, unless that would hide a library, as statistics.py does."""
    claim_folder(str(path.parent))
    for module in list(sys.modules.values()):
        if module_path(module) == str(path) and module.__name__ != "__main__":
            return module

    # A file with relative imports has to be imported as a part of its package.
    has_relative_imports = re.search(rb"(?m)^\s*from +\.", read_bytes(path, MAX_SPEC_BYTES))
    top_level = path
    while has_relative_imports and (top_level.parent / "__init__.py").is_file():
        top_level = top_level.parent
    # Use an ordinary import only if the name of the file, or of its package, leads to this file.
    own_files = (top_level, top_level / "__init__.py")
    if "." not in path.stem and _file_imported_as(top_level.stem) in own_files:
        parts = path.with_suffix("").relative_to(top_level.parent).parts
        return importlib.import_module(".".join(parts))
    return _import_under_alias(path)


def _import_under_alias(path: Path) -> ModuleType:
    name = _ALIAS_PREFIX + path.stem.replace(".", "_")
    while name in sys.modules:
        name += "_"
    loader = SourceFileLoader(name, str(path))
    module_spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    assert module_spec
    module = importlib.util.module_from_spec(module_spec)
    sys.modules[name] = module
    loader.exec_module(module)
    # Move the module to the end of `sys.modules`. pickle names a ufunc after the first module
    # there that holds it, and that must be the library and not this alias.
    sys.modules[name] = sys.modules.pop(name)
    return module


def _file_imported_as(name: str) -> Path:
    """Return the file that `import name` would run."""
    if name in sys.modules:
        return Path(module_path(sys.modules[name]))
    return Path(getattr(importlib.util.find_spec(name), "origin", None) or "")


def short_name(module: str) -> str:
    """Return a module's name without its package or alias prefix.

    That name is the same however the module was imported. It is part of seeds (see
    `seeding.py`), so a change here changes the random numbers of existing studies.
    """
    return module.rpartition(".")[2].removeprefix(_ALIAS_PREFIX)


class Importer:
    """Imports the user's modules from a snapshot, and keeps them apart from the caller's own.

    A notebook may have imported an older version of the same file. So while the importer is
    active, the only modules of the user's in `sys.modules` are those that the importer has loaded.
    """

    def __init__(self, watcher: FileWatcher, around_import: AroundImport) -> None:
        self.watcher = watcher
        self.snapshot = watcher.snapshot
        self._around_import = around_import
        self._modules: dict[str, ModuleType] = {}  # the study's modules, kept here while inactive

    @contextmanager
    def active(self) -> Iterator[None]:
        """Import from the snapshot and watch files within this block."""
        callers_modules = _remove_user_modules()
        callers_path = sys.path[:]
        sys.modules.update(self._modules)
        sys.path += [folder for folder in self.snapshot.folders if folder not in callers_path]
        sys.meta_path.append(self)  # last, so that `find_spec` is only a fallback
        importlib.invalidate_caches()

        def exec_module(loader: SourceFileLoader, module: ModuleType) -> None:
            self._exec_module(loader, module)

        try:
            with patched(SourceFileLoader, "exec_module", exec_module), self.watcher.active():
                yield
        finally:
            self._modules = _remove_user_modules()
            sys.modules.update(callers_modules)
            sys.meta_path.remove(self)
            sys.path[:] = callers_path

    def load(self, reference: CodeReference, folder: Path) -> UserValue:
        """Import an object that is named by a spec in `folder`.

        The folders that the import needs are added to `sys.path` and to the snapshot.
        """
        if reference.where.endswith(".py"):  # so that the file can import its neighbours
            self._add_to_path(Path(reference.where).parent)
        self._add_to_path(folder)
        return reference.load()

    def _add_to_path(self, folder: Path) -> None:
        if str(folder) not in self.snapshot.folders:
            self.snapshot.folders.append(str(folder))
        if str(folder) not in sys.path:
            sys.path.append(str(folder))

    def _exec_module(self, loader: SourceFileLoader, module: ModuleType) -> None:
        """Run a module that is being imported: the user's from its copy, a library's as usual."""
        watcher = self.watcher
        path = os.path.abspath(loader.path)
        if not watcher.is_watching:  # the import is another thread's, or part of a library's import
            _real_exec_module(loader, module)
            return
        file = watcher.use(path, FileRole.CODE) if is_user_file(path) else None
        with ExitStack() as stack:
            # If imports were timed, a short timeout would kill each new process while it imports.
            stack.enter_context(untimed())
            stack.enter_context(self._around_import(module.__name__, file is not None))
            if file is None or file.content is None:  # a library's module, or one without a copy
                stack.enter_context(watcher.watched(False))
                _real_exec_module(loader, module)
                return
            with watcher.watched(False):
                if not file.is_as_on_disk():  # tracebacks must show the lines that actually run
                    lines = decode(file.content).splitlines(keepends=True)
                    # With None as the file's time, linecache never reloads it from disk.
                    linecache.cache[path] = len(file.content), None, lines, path
            # The files that the module opens while it is imported are the study's data.
            stack.enter_context(patched(watcher, "role", FileRole.DATA))
            code = compile(parse(file.content, path), path, "exec", dont_inherit=True)
            exec(code, vars(module))

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: object = None
    ) -> ModuleSpec | None:
        """Find a module whose file is gone, but of which the snapshot has a copy.

        Python calls this method through `sys.meta_path`, after its own finders have failed.
        """
        for folder in path or sys.path:
            stem = os.path.abspath(os.path.join(folder, name.rpartition(".")[2]))
            for file in (os.path.join(stem, "__init__.py"), f"{stem}.py"):
                if self.snapshot.find(file) and self.watcher.is_watching:
                    return importlib.util.spec_from_file_location(name, file)
            # A folder with Python files and no __init__.py is a namespace package.
            known_files = self.snapshot.files | self.snapshot.candidates
            if any(file.startswith(stem + os.sep) and file.endswith(".py") for file in known_files):
                package = ModuleSpec(name, None, is_package=True)
                package.submodule_search_locations = [stem]
                return package
        return None


def _remove_user_modules() -> dict[str, ModuleType]:
    """Take the user's modules out of `sys.modules`, except the main script, and return them."""
    names = [
        name
        for name, module in list(sys.modules.items())
        if module and name not in MAIN_MODULES and is_user_module(name)
    ]
    return {name: sys.modules.pop(name) for name in names}


def user_traceback(error: BaseException) -> str:
    """Format an exception for the user, starting from the first frame that is not mcsim's.

    The frames of this package and of Python's import system are left out wherever they occur.
    """
    this_package = Path(__file__).parent
    hidden = (f"{this_package}{os.sep}", "<frozen importlib", importlib.__path__[0] + os.sep)
    report = traceback.TracebackException.from_exception(error)
    frames = [frame for frame in report.stack if not frame.filename.startswith(hidden)]
    while frames and frames[0].filename.startswith(f"{PACKAGE_FOLDER}{os.sep}"):
        del frames[0]
    report.stack = traceback.StackSummary.from_list(frames)
    return "".join(report.format()).rstrip().replace(f"{RError.__module__}.", "")
