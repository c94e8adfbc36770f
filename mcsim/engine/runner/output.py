"""Keep what the user's code prints, even if its runner then crashes or is killed.

A *runner* is a process that runs the user's code. When its output goes to a file, Python and C hold
back several kilobytes of it, which a crash or a timeout would lose. Here they are told to write
each line as soon as it is complete. R does so by itself.

Parts of a line are still held back, because many runners share one log: `print` writes its
arguments one by one, so their lines would otherwise be mixed up.
"""

import ctypes
import io
import sys
from contextlib import suppress

_LINE_BUFFERED = 1  # C's _IOLBF, on Linux and macOS
_C_STDOUT = "__stdoutp" if sys.platform == "darwin" else "stdout"

# Windows has several C libraries, and none of them can buffer by line.
_libc = None if sys.platform == "win32" else ctypes.CDLL(None)


def write_lines_at_once() -> None:
    """Make the standard output of Python and of C line-buffered, unless it is unbuffered."""
    stdout = sys.stdout
    if not isinstance(stdout, io.TextIOWrapper) or stdout.write_through:  # PYTHONUNBUFFERED is set
        return
    stdout.reconfigure(line_buffering=True)
    if _libc:
        with suppress(ValueError):  # a C library may have another name for its stream
            stream = ctypes.c_void_p.in_dll(_libc, _C_STDOUT)
            _libc.setvbuf(stream, None, _LINE_BUFFERED, ctypes.c_size_t(0))


def flush_output() -> None:
    """Write out any unfinished lines. A runner ends by being killed, which flushes nothing."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):  # user code may close or replace it
            stream.flush()
    if _libc:
        _libc.fflush(None)
