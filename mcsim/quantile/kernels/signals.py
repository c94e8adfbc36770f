"""Let Python handle its signals during a long fit, so that Ctrl-C stops a kernel.

Python runs a signal's handler only when asked to, and compiled code never asks by itself. So the
kernels (the solver's compiled functions) report their work to `poll_signals`, which asks at
intervals. Any loop that can run for long must call that function, with a rough count of its work.

This is numba code (see __init__.py). lanes.py explains `@intrinsic`, and records.py `Scalars`.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.extending import intrinsic

from mcsim.quantile.kernels.compiling import inlined
from mcsim.quantile.kernels.lanes import IntrinsicDefinition
from mcsim.quantile.kernels.records import Scalars

# This is some hundredths of a second of work. Checks are rare because each must wait for the GIL.
# The number affects speed and how soon Ctrl-C takes effect, but not the fits.
MULTIPLICATIONS_BETWEEN_CHECKS = 10**8


@inlined
def poll_signals(scalars: Scalars, multiplications: int) -> None:
    """Count the work just done, and run Python's signal handlers once enough has added up."""
    scalars.multiplications += multiplications
    if scalars.multiplications > MULTIPLICATIONS_BETWEEN_CHECKS:
        scalars.multiplications = 0
        _run_handlers()


@intrinsic
def _run_handlers(_: object) -> IntrinsicDefinition:
    """Run the handlers of pending signals. An exception from one propagates out of all kernels."""

    def generate(context: BaseContext, builder: ir.IRBuilder, *_: object) -> None:
        python = context.get_python_api(builder)
        signature = ir.FunctionType(ir.IntType(32), [])
        check = cgutils.get_or_insert_function(builder.module, signature, "PyErr_CheckSignals")
        gil = python.gil_ensure()
        has_raised = cgutils.is_not_null(builder, builder.call(check, []))
        python.gil_release(gil)
        with builder.if_then(has_raised, likely=False):
            context.call_conv.return_exc(builder)  # returns with "a Python exception is set"

    return types.void(), generate
