"""A study packed for another process, with the user's code inside so that nobody installs it."""

import functools
import io
import marshal
import pickle
import sys
from collections.abc import Callable, Iterable
from types import CodeType
from typing import Any

import cloudpickle

from ..errors import InputError
from .identity import is_users

_CACHED = type(functools.cache(len))


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):  # cloudpickle would drop the file that a traceback shows
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, _CACHED) and is_users(value.__module__):  # else it goes by name
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**options)(function)


class Parcel:
    """Leading arguments for functions that run elsewhere. They are unpacked once, when needed."""

    def __init__(self, contents: tuple[Any, ...], modules: Iterable[str]) -> None:
        known = cloudpickle.list_registry_pickle_by_value()
        by_value = [sys.modules[m] for m in modules if m in sys.modules and m not in known]
        for module in by_value:
            cloudpickle.register_pickle_by_value(module)
        try:
            _Pickler(buffer := io.BytesIO()).dump(contents)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"the study cannot be sent to its workers: {error}. Create open files, locks and "
                "connections inside its functions"
            ) from None
        finally:
            for module in by_value:
                cloudpickle.unregister_pickle_by_value(module)
        self.packed = buffer.getvalue()
        self.folders = sys.path[:]  # for what the user's functions import when they run

    def __getstate__(self) -> dict[str, Any]:
        return {"packed": self.packed, "folders": self.folders}

    @functools.cached_property
    def contents(self) -> tuple[Any, ...]:
        sys.path += [folder for folder in self.folders if folder not in sys.path]
        return pickle.loads(self.packed)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*self.contents, *arguments)
