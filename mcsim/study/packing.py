"""A study packed for another process, with the user's code inside so that nobody installs it."""

import functools
import io
import marshal
import pickle
import signal
import sys
from collections.abc import Callable, Iterable
from types import CodeType, FunctionType
from typing import Any

import cloudpickle

from ..errors import InputError
from .design import PackedStudy, Study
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


def pack(study: Study, modules: Iterable[str]) -> PackedStudy:
    """`modules` are the user's, which travel by value."""
    modules, on_alarm = set(modules), signal.getsignal(signal.SIGALRM)
    if isinstance(on_alarm, FunctionType) and is_users(on_alarm.__module__):
        modules.add(on_alarm.__module__)  # set on import, which a runner does not repeat
    else:
        on_alarm = signal.SIG_DFL
    known = cloudpickle.list_registry_pickle_by_value()
    by_value = [sys.modules[m] for m in modules if m in sys.modules and m not in known]
    for module in by_value:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(buffer := io.BytesIO()).dump((study, on_alarm))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"the study cannot be sent to its workers: {error}. Create open files, locks and "
            "connections inside its functions"
        ) from None
    finally:
        for module in by_value:
            cloudpickle.unregister_pickle_by_value(module)
    return PackedStudy(buffer.getvalue(), sys.path[:], study.methods, study.timeouts)
