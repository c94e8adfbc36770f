"""The decorators that compile kernels with numba: `entry`, `kernel` and `inlined`.

A *kernel* is a compiled function of the solver, and an *entry* is a kernel that Python can call.
An entry's machine code includes every kernel that it calls, and cache.py keeps that code on disk.
An edit of any file in this folder makes the stored code obsolete, but an edit elsewhere does not.

This file is plain Python. It uses private parts of numba, so check it when you upgrade numba.
"""

import functools
import hashlib
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import ParamSpec, TypeVar

import llvmlite
import numba
from llvmlite import binding as llvm
from numba.core import serialize
from numba.core.codegen import JITCPUCodegen
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

from mcsim.common.stopwatch import untimed
from mcsim.quantile.kernels.cache import load_or_make, private_folder

P = ParamSpec("P")
R = TypeVar("R")

# Kernels never allocate, so they do not need numba's reference counts (`_nrt`), which would
# cost more than a pivot. They release the GIL, so a worker's heartbeat continues in a long fit.
# They rely on numpy's error model, in which a division by 0 gives inf or nan and does not raise.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that only other kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function into each kernel that calls it.

    Use it for small steps of the solver's inner loops, where passing the arguments would cost more
    than the step.
    """
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def entry(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that Python calls: on first use, and once for each kind of CPU."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    lock = threading.Lock()

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if not dispatcher.overloads:  # `overloads` has the machine code, by types of arguments
            with lock, untimed():
                if not dispatcher.overloads:
                    _load_or_compile(dispatcher, tuple(map(numba.typeof, args)))
        return dispatcher(*args, **kwargs)

    return call


def _load_or_compile(dispatcher: Dispatcher, signature: tuple[numba.types.Type, ...]) -> None:
    """Give the dispatcher its machine code for `signature`, from the cache if possible."""
    context = dispatcher.targetctx

    def compile_to_bytes() -> bytes:
        _announce_compilation()
        with global_compiler_lock, _without_unrolling(context.codegen()):
            dispatcher.compile(signature)
        return bytes(serialize.dumps(dispatcher.overloads[signature]._reduce()))

    name = f"{dispatcher.__name__}-{_digest(signature)}"
    folder = private_folder(_code_version(context.codegen().magic_tuple()))
    code = load_or_make(folder, name, compile_to_bytes) if folder else compile_to_bytes()
    if not dispatcher.overloads:  # the code came from the cache
        with global_compiler_lock:
            context.refresh()
            result = CompileResult._rebuild(context, *pickle.loads(code))
            dispatcher.add_overload(result)


@contextmanager
def _without_unrolling(codegen: JITCPUCodegen) -> Iterator[None]:
    """Turn off LLVM's loop unrolling within the block.

    Most loops here run about a dozen times. Unrolled, they run slower and compile much slower.
    """

    def pass_builder(opt: int = 3, loop_vectorize: bool = True, **_: object) -> llvm.PassBuilder:
        options = llvm.create_pipeline_tuning_options(speed_level=opt)
        options.loop_vectorization = bool(loop_vectorize)
        options.loop_unrolling = False
        return llvm.create_pass_builder(codegen._tm, options)

    codegen._pass_builder = pass_builder  # hides numba's method of that name, until the `del`
    try:
        yield
    finally:
        del codegen._pass_builder


@functools.cache
def _code_version(cpu: tuple[str, ...]) -> str:
    """Return the CPU's name, followed by a digest of all that the machine code depends on."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    cpu_name = cpu[1]
    return f"{cpu_name}-{_digest((cpu, tools, sources))}"


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


@functools.cache  # so that a process prints the message only once
def _announce_compilation() -> None:
    if sys.stderr:
        print("Compiling mcsim's solver for this CPU, once. It takes a minute.", file=sys.stderr)
