"""Start and kill a runner process, on POSIX and on Windows.

A *runner* runs the user's code. It inherits two open files from its supervisor: its end of the
*channel* (a two-way pipe) and the *progress log* (see `progress_log.py`). Their descriptors (or
handles) are the last two arguments of the runner's command, in the order that `main.py` expects.

A runner has a process group of its own, so Ctrl-C in the terminal is handled only by the process
that the user started. `kill_runner` relies on that group too. The runner's stdout is redirected to
stderr, since stdout is reserved for a command's results.
"""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from multiprocessing import connection

from mcsim.engine.runner.progress_log import ProgressLog

RunnerProcess = subprocess.Popen[bytes]

_STDERR = 2  # the file descriptor

if sys.platform == "win32":
    import msvcrt

    Channel = connection.PipeConnection

    def start_runner(
        command: list[str], env: dict[str, str], channel: int, progress_log: ProgressLog
    ) -> RunnerProcess:
        """Start `command`, and pass it the handles of the channel and the progress log."""
        handles = [channel, msvcrt.get_osfhandle(progress_log.descriptor)]
        for handle in handles:
            os.set_handle_inheritable(handle, True)
        return subprocess.Popen(
            [*command, *map(str, handles)],
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=_STDERR,
            startupinfo=subprocess.STARTUPINFO(lpAttributeList={"handle_list": handles}),
            creationflags=subprocess.CREATE_NEW_PROCESS_GROUP,
        )

    def open_inherited(channel: int, progress_log: int) -> tuple[Channel, ProgressLog]:
        """In the runner, open the two handles, and keep its children from inheriting them."""
        for handle in (channel, progress_log):
            os.set_handle_inheritable(handle, False)
        return Channel(channel), ProgressLog(msvcrt.open_osfhandle(progress_log, os.O_RDWR))

else:
    Channel = connection.Connection

    def start_runner(
        command: list[str], env: dict[str, str], channel: int, progress_log: ProgressLog
    ) -> RunnerProcess:
        """Start `command`, and pass it the descriptors of the channel and the progress log."""
        descriptors = [channel, progress_log.descriptor]
        return subprocess.Popen(
            [*command, *map(str, descriptors)],
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=_STDERR,
            pass_fds=descriptors,
            start_new_session=True,
        )

    def open_inherited(channel: int, progress_log: int) -> tuple[Channel, ProgressLog]:
        """In the runner, open the two descriptors, and keep its children from inheriting them."""
        for descriptor in (channel, progress_log):
            os.set_inheritable(descriptor, False)
        return Channel(channel), ProgressLog(progress_log)


def kill_runner(process: RunnerProcess) -> None:
    """Kill a runner and any processes that the user's code started. Wait for the runner to exit."""
    if hasattr(os, "killpg") and hasattr(signal, "SIGKILL"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    elif process.poll() is None:  # Windows cannot kill a process group
        import psutil

        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()
        process.kill()
    process.wait()
