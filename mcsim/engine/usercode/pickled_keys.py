"""Pickling the keys of an experiment that was written in Python, for a Slurm job.

A plain pickle loses two things that show in what a store records, such as the fingerprint of a
regressor that the job configures: the order of a class's members or a spec's keys, and the source
of the functions. So a second pickle follows the first, with those.

docs/glossary.md defines experiment, spec and store.
"""

import dis
import gc
import io
import linecache
import os
import pickle
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType
from typing import NamedTuple

from mcsim.common.types import UserValue
from mcsim.common.validation import Spec
from mcsim.engine.usercode.generators import NamedValue
from mcsim.engine.usercode.ownership import is_user_module
from mcsim.engine.usercode.packing import StudyPickler, pickled_by_value, unpicklable_error
from mcsim.engine.usercode.used_globals import globals_used


class PackedKeys(NamedTuple):
    """Pickled keys, and the words in their code that may name files."""

    pickled: bytes
    file_names: list[str]  # patterns, as in "*.csv", and other strings, which match no file


def pack_keys(keys: object, modules: set[str], named_parts: list[NamedValue]) -> PackedKeys:
    """Pickle `keys`, with the code of the user's `modules` by value.

    If that fails, this raises an `InputError` that names the culprit among `named_parts`.
    """
    buffer = io.BytesIO()
    pickler = _RecordingPickler(buffer)
    with pickled_by_value(modules):
        try:
            pickler.dump(keys)
            pickler.dump((pickler.orders, pickler.source_lines))
        except Exception as error:
            raise unpicklable_error(error, named_parts, {}) from None
    return PackedKeys(buffer.getvalue(), sorted(pickler.file_names))


def unpack_keys(pickled: bytes) -> UserValue:
    """Load the keys that `pack_keys` has pickled."""
    unpickler = pickle.Unpickler(io.BytesIO(pickled))
    keys = unpickler.load()
    orders, source_lines = unpickler.load()
    for file, lines in source_lines.items():
        # `inspect` reads this cache. With None as the file's time, it is never reloaded from disk.
        linecache.cache[file] = sum(map(len, lines)), None, lines, file
    for value, names in orders:
        for name in names:
            with suppress(KeyError, AttributeError, TypeError):  # some members cannot be moved
                _move_to_end(value, name)
    return keys


class _RecordingPickler(StudyPickler):
    """A pickler that records the order of members, and the source and file names in the code."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, {})
        self.orders: list[tuple[object, list[str]]] = []  # objects, with their members' names
        self.source_lines: dict[str, list[str]] = {}  # by file or notebook cell
        self.file_names: set[str] = set()

    def reducer_override(self, value: object) -> UserValue:
        is_user_class = isinstance(value, type) and is_user_module(value.__module__)
        if is_user_class or isinstance(value, Spec):
            self.orders.append((value, list(vars(value))))
        if isinstance(value, FunctionType) and is_user_module(value.__module__):
            self.file_names.update(_file_names_in(value))
            file = value.__code__.co_filename
            if lines := linecache.getlines(file):
                self.source_lines[file] = lines
        return super().reducer_override(value)


def _file_names_in(function: FunctionType) -> Iterator[str]:
    """Yield what may name the files that a function opens or imports. It needs no source code."""
    closure = [value for cell in function.__closure__ or () for value in gc.get_referents(cell)]
    for value in [*globals_used(function).values(), *closure, *(function.__defaults__ or ())]:
        if isinstance(value, str | os.PathLike):
            yield str(value)
    codes = [function.__code__]
    for code in codes:  # the list grows by the functions that are nested in this one
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        instructions = list(dis.get_instructions(code))
        has_f_string = any(each.opname == "BUILD_STRING" for each in instructions)
        for each in instructions:
            if each.opname == "IMPORT_NAME":
                yield from (f"{part}.py" for part in each.argval.split("."))
            elif each.opname == "LOAD_CONST" and isinstance(each.argval, str):
                yield each.argval
                if has_f_string:  # the constant may be the end of a name
                    yield f"*{each.argval}"


def _move_to_end(value: type | Spec, name: str) -> None:
    member = vars(value)[name]
    if isinstance(value, Spec):
        del vars(value)[name]
        vars(value)[name] = member
    elif callable(member) or not name.startswith("__"):  # no other member is fingerprinted
        type.__delattr__(value, name)  # a metaclass, such as an enum's, may refuse `delattr`
        type.__setattr__(value, name, member)
