"""The Python objects that a spec names as "file.py:name" or "package.module:name"."""

import importlib
import importlib.util
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import InputError
from .files import MAX_SPEC_BYTES, decode, folder_of, place, read_bytes, suggestion

_loaded: dict[Path, tuple[str, ModuleType]] = {}


def named_object(table: dict[str, Any], key: str) -> Any:
    """`table[key]` itself, or the object that it names."""
    reference = table[key]
    if not isinstance(reference, str):
        return reference
    where, _, name = reference.rpartition(":")
    try:
        if not where:
            raise InputError(f'write "file.py:name" or "package.module:name", not {reference!r}')
        module = _module(where, folder_of(table, key))
        if not hasattr(module, name):
            public = [each for each, value in vars(module).items() if callable(value)]
            raise InputError(f"{where} has no {name!r}. {suggestion(name, public)}")
    except InputError as error:
        raise InputError(f"{place(table, [key])}: {error}") from None
    return getattr(module, name)


def _module(where: str, folder: Path) -> ModuleType:
    path = (folder / where).resolve()
    home = str(path.parent if where.endswith(".py") else folder.resolve())
    if home not in sys.path:
        sys.path.append(home)  # so that the file can import its neighbours
    try:
        return _run_file(path) if where.endswith(".py") else importlib.import_module(where)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{where} fails on import:\n{users_traceback(error)}") from None


def _run_file(path: Path) -> ModuleType:
    """Import a file from its text, since Python's own caches can miss a quick edit."""
    text = decode(read_bytes(path, MAX_SPEC_BYTES))
    if path not in _loaded or _loaded[path][0] != text:
        # Its own name could shadow a library, as a study called statistics.py would.
        module = ModuleType(f"_mcsim_study_{len(_loaded)}_{path.stem}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module
        exec(compile(text, str(path), "exec"), vars(module))
        # pickle credits a ufunc to the first module that holds it, which must not be this one.
        sys.modules[module.__name__] = sys.modules.pop(module.__name__)
        _loaded[path] = text, module
    return _loaded[path][1]


def users_traceback(error: BaseException) -> str:
    """The traceback from the first frame that is not mcsim's or the import system's."""
    ours = (str(Path(__file__).parent.parent), "<frozen", str(Path(importlib.__file__).parent))
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith(ours):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()
