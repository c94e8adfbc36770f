"""Helpers for the processes that run the user's code: runners, and the R processes under them.

docs/glossary.md defines runner.
"""

import ctypes
import os
import signal
import sys

# In a runner, this environment variable names a folder for temporary files, which need not exist
# yet. A runner ends by being killed, so its supervisor removes the folder.
SCRATCH_VARIABLE = "MCSIM_SCRATCH"

SIGKILL_EXIT_CODE = -9
KILL_PREFIXES = ("OutOfMemory:", "Killed:")  # the failure of a killed process starts with one
MEMORY_REMEDY = "Ask for more --memory, and add --retry-failed"

# The option of Linux's prctl() that sets the signal which a process receives when its parent dies.
_PR_SET_PDEATHSIG = 1


def die_with_parent(parent_pid: int) -> None:
    """Ask Linux to kill this process when its parent dies, even in the middle of C code.

    On other systems, a process whose parent has died continues until the end of its task.
    """
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent_pid:  # the parent died before the request
            os._exit(0)


def describe_exit(exit_code: int) -> str:
    """Say why a process has ended, as in "exit code 3". A negative exit code is a signal."""
    return str(signal.strsignal(-exit_code)) if exit_code < 0 else f"exit code {exit_code}"
