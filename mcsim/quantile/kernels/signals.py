"""Letting Python handle its signals during a long fit, so that Ctrl-C stops it."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.extending import intrinsic

from mcsim.quantile.kernels.compiling import inlined
from mcsim.quantile.kernels.lanes import Typed

# Some hundredths of a second. To look, a kernel must wait for the GIL.
WORK_BETWEEN_LOOKS = 10**8


@inlined
def heed_signals(now: Any, multiplications: int) -> None:
    now.work += multiplications
    if now.work > WORK_BETWEEN_LOOKS:
        now.work = 0
        _run_handlers()


@intrinsic
def _run_handlers(_: object) -> Typed:
    """If a handler raises, its exception leaves all kernels as any other would."""

    def generate(context: BaseContext, builder: ir.IRBuilder, *_: object) -> None:
        python, signature = context.get_python_api(builder), ir.FunctionType(ir.IntType(32), [])
        check = cgutils.get_or_insert_function(builder.module, signature, "PyErr_CheckSignals")
        gil = python.gil_ensure()
        has_raised = cgutils.is_not_null(builder, builder.call(check, []))
        python.gil_release(gil)
        with builder.if_then(has_raised, likely=False):
            context.call_conv.return_exc(builder)

    return types.void(), generate
