"""How kernels are compiled."""

import functools
import hashlib
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
from llvmlite import binding as llvm
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock

from mcsim.common.stopwatch import untimed
from mcsim.quantile.kernels.cache import kept_or_made, private_folder

F = TypeVar("F", bound=Callable[..., Any])

# Kernels never allocate, so they can do without numba's reference counts (`_nrt`), which would
# cost more than a pivot. Without the GIL, a worker's heartbeat goes on during a long fit.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function that only other kernels call."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inlined(function: F) -> F:
    """Compile a step of the pivot loop, where passing the records would cost more than the step."""
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def entry(function: F) -> F:
    """Compile a function that Python calls: on first use, and once for each kind of CPU."""
    dispatcher, lock = numba.njit(**_OPTIONS)(function), threading.Lock()

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not dispatcher.overloads:
            with lock, untimed():
                if not dispatcher.overloads:
                    _load_or_compile(dispatcher, tuple(map(numba.typeof, arguments)))
        return dispatcher(*arguments)

    return cast(F, call)


def _load_or_compile(dispatcher: Any, signature: tuple[Any, ...]) -> None:
    def compiled() -> bytes:
        _say_so()
        with global_compiler_lock, _without_unrolling(context.codegen()):
            dispatcher.compile(signature)
        return bytes(serialize.dumps(dispatcher.overloads[signature]._reduce()))

    context = dispatcher.targetctx
    name = f"{dispatcher.__name__}-{_digest(signature)}"
    folder = private_folder(_version(context.codegen().magic_tuple()))
    code = kept_or_made(folder, name, compiled) if folder else compiled()
    if not dispatcher.overloads:
        with global_compiler_lock:
            context.refresh()
            result = CompileResult._rebuild(context, *pickle.loads(code))
            dispatcher.add_overload(result)


@contextmanager
def _without_unrolling(codegen: Any) -> Iterator[None]:
    """Most loops here are a dozen long. Unrolled, they run slower and build much slower."""

    def pass_builder(opt: int = 3, loop_vectorize: bool = True, **_: object) -> Any:
        options = llvm.create_pipeline_tuning_options(speed_level=opt)
        options.loop_vectorization, options.loop_unrolling = bool(loop_vectorize), False
        return llvm.create_pass_builder(codegen._tm, options)

    codegen._pass_builder = pass_builder
    try:
        yield
    finally:
        del codegen._pass_builder


@functools.cache
def _version(cpu: tuple[str, ...]) -> str:
    """The CPU's name, and a digest of all that the machine code depends on."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    return f"{cpu[1]}-{_digest((cpu, tools, sources))}"


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


@functools.cache
def _say_so() -> None:
    if sys.stderr:
        print("Compiling mcsim's solver for this CPU, once. It takes a minute.", file=sys.stderr)
