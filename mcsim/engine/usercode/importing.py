"""Importing the user's modules from their copies. Python's own caches can miss a quick edit."""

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
from typing import Any, NamedTuple

from mcsim.common.spec_files import MAX_SPEC_BYTES, PACKAGE_FOLDER, decode, read_bytes, suggestion
from mcsim.common.stopwatch import untimed
from mcsim.engine.usercode.file_watcher import FileWatcher
from mcsim.engine.usercode.intercepting import patched
from mcsim.engine.usercode.ownership import (
    SCRIPTS,
    claim,
    is_user_file,
    is_user_module,
    module_path,
)
from mcsim.engine.usercode.snapshot import FileRole
from mcsim.engine.usercode.statements import parse
from mcsim.errors import InputError

# Is given the name of each module that is about to run, and whether it is the user's.
Around = Callable[[str, bool], AbstractContextManager[None]]

_PREFIX = "_mcsim_study_"  # of a module that cannot have its own name
_plain_exec = SourceFileLoader.exec_module


class CodeReference(NamedTuple):
    """What a spec names as "file.py:name" or "package.module:name"."""

    where: str  # an absolute path, or a module
    name: str

    @classmethod
    def read(cls, reference: str, folder: Path) -> "CodeReference":
        where, _, name = reference.rpartition(":")
        if not where:
            raise InputError(f'write "file.py:name" or "package.module:name", not {reference!r}')
        return cls(str((folder / where).resolve()) if where.endswith(".py") else where, name)

    def module(self) -> ModuleType:
        if self.where.endswith(".py"):
            return _import_file(Path(self.where))
        return importlib.import_module(self.where)

    def load(self) -> Any:
        try:
            module = self.module()
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            shown = os.path.basename(self.where)
            raise InputError(f"{shown} fails on import:\n{user_traceback(error)}") from None
        if not hasattr(module, self.name):
            public = [each for each, value in vars(module).items() if callable(value)]
            shown = os.path.basename(self.where)
            raise InputError(f"{shown} has no {self.name!r}. {suggestion(self.name, public)}")
        return getattr(module, self.name)


def _import_file(path: Path) -> ModuleType:
    """Under its own name, unless that would shadow a library, as statistics.py would."""
    claim(str(path.parent))
    for module in list(sys.modules.values()):
        if module_path(module) == str(path) and module.__name__ != "__main__":
            return module
    has_relative_imports = re.search(rb"(?m)^\s*from +\.", read_bytes(path, MAX_SPEC_BYTES))
    top = path
    while has_relative_imports and (top.parent / "__init__.py").is_file():
        top = top.parent
    if "." not in path.stem and _origin(top.stem) in (top, top / "__init__.py"):
        return importlib.import_module(".".join(path.with_suffix("").relative_to(top.parent).parts))
    name = _PREFIX + path.stem.replace(".", "_")
    while name in sys.modules:
        name += "_"
    loader = SourceFileLoader(name, str(path))
    spec = importlib.util.spec_from_file_location(name, path, loader=loader)
    assert spec
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    loader.exec_module(module)
    # pickle credits a ufunc to the first module that holds it, which must not be this one.
    sys.modules[name] = sys.modules.pop(name)
    return module


def _origin(name: str) -> Path:
    """What `import name` would run."""
    if name in sys.modules:
        return Path(module_path(sys.modules[name]))
    return Path(getattr(importlib.util.find_spec(name), "origin", None) or "")


def short_name(module: str) -> str:
    """The same, however it was imported."""
    return module.rpartition(".")[2].removeprefix(_PREFIX)


class Importer:
    """While it is active, the user's modules are those of its watch's snapshot, and no others."""

    def __init__(self, watcher: FileWatcher, around: Around) -> None:
        self.watcher, self.snapshot, self.around = watcher, watcher.snapshot, around
        self._modules: dict[str, ModuleType] = {}

    @contextmanager
    def active(self) -> Iterator[None]:
        theirs, path = _take_users_modules(), sys.path[:]
        sys.modules.update(self._modules)
        sys.path += [folder for folder in self.snapshot.folders if folder not in path]
        sys.meta_path.append(self)
        importlib.invalidate_caches()

        def exec_module(loader: SourceFileLoader, module: ModuleType) -> None:
            self._run(loader, module)

        try:
            with patched(SourceFileLoader, "exec_module", exec_module), self.watcher.active():
                yield
        finally:
            self._modules = _take_users_modules()
            sys.modules.update(theirs)
            sys.meta_path.remove(self)
            sys.path[:] = path

    def load(self, named: CodeReference, folder: Path) -> Any:
        """What a spec in `folder` names."""
        if named.where.endswith(".py"):  # so that the file can import its neighbours
            self._add_folder(Path(named.where).parent)
        self._add_folder(folder)
        return named.load()

    def _add_folder(self, folder: Path) -> None:
        if str(folder) not in self.snapshot.folders:
            self.snapshot.folders.append(str(folder))
        if str(folder) not in sys.path:
            sys.path.append(str(folder))

    def _run(self, loader: SourceFileLoader, module: ModuleType) -> None:
        watcher, path = self.watcher, os.path.abspath(loader.path)
        if not watcher.is_on:  # another thread's import, or one within a library's
            return _plain_exec(loader, module)
        file = watcher.use(path, FileRole.CODE) if is_user_file(path) else None
        with ExitStack() as stack:
            # Otherwise a short timeout would kill each new runner while it imports.
            stack.enter_context(untimed())
            stack.enter_context(self.around(module.__name__, file is not None))
            if file is None or file.content is None:
                stack.enter_context(watcher.watched(False))
                return _plain_exec(loader, module)
            with watcher.watched(False):
                if not file.is_as_on_disk():  # tracebacks must show the lines that run
                    lines = decode(file.content).splitlines(keepends=True)
                    linecache.cache[path] = len(file.content), None, lines, path
            stack.enter_context(patched(watcher, "role", FileRole.DATA))
            code = compile(parse(file.content, path), path, "exec", dont_inherit=True)
            return exec(code, vars(module))

    def find_spec(self, name: str, path: Sequence[str] | None, target: object = None) -> Any:
        """Python asks here last: for a module of which only the copy is left."""
        for folder in path or sys.path:
            stem = os.path.abspath(os.path.join(folder, name.rpartition(".")[2]))
            for file in (os.path.join(stem, "__init__.py"), f"{stem}.py"):
                if self.snapshot.find(file) and self.watcher.is_on:
                    return importlib.util.spec_from_file_location(name, file)
            known = self.snapshot.files | self.snapshot.candidates
            if any(each.startswith(stem + os.sep) and each.endswith(".py") for each in known):
                package = ModuleSpec(name, None, is_package=True)
                package.submodule_search_locations = [stem]
                return package
        return None


def _take_users_modules() -> dict[str, ModuleType]:
    names = [
        n for n, m in list(sys.modules.items()) if m and n not in SCRIPTS and is_user_module(n)
    ]
    return {name: sys.modules.pop(name) for name in names}


def user_traceback(error: BaseException) -> str:
    """From the first frame that is not mcsim's, and without those of the import system."""
    here = Path(__file__).parent
    importing = (f"{here}{os.sep}", "<frozen importlib", importlib.__path__[0] + os.sep)
    shown = traceback.TracebackException.from_exception(error)
    frames = [frame for frame in shown.stack if not frame.filename.startswith(importing)]
    while frames and frames[0].filename.startswith(f"{PACKAGE_FOLDER}{os.sep}"):
        del frames[0]
    shown.stack = traceback.StackSummary.from_list(frames)
    return "".join(shown.format()).rstrip()
