"""Starting a runner apart from the terminal's signals, and ending it with its children."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from multiprocessing import connection

from mcsim.engine.runner.progress_log import ProgressLog

Process = subprocess.Popen[bytes]

# In a group of its own, it leaves Ctrl-C for the driver to handle. What it prints is no result.
if sys.platform == "win32":
    import msvcrt

    Channel = connection.PipeConnection

    def start(
        command: list[str], env: dict[str, str], channel: int, progress_log: ProgressLog
    ) -> Process:
        handles = [channel, msvcrt.get_osfhandle(progress_log.descriptor)]
        for handle in handles:
            os.set_handle_inheritable(handle, True)
        return subprocess.Popen(
            [*command, *map(str, handles)],
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=2,
            startupinfo=subprocess.STARTUPINFO(lpAttributeList={"handle_list": handles}),
            creationflags=subprocess.CREATE_NEW_PROCESS_GROUP,
        )

    def inherited(channel: int, progress_log: int) -> tuple[Channel, ProgressLog]:
        for handle in (channel, progress_log):
            os.set_handle_inheritable(handle, False)
        return Channel(channel), ProgressLog(msvcrt.open_osfhandle(progress_log, os.O_RDWR))

else:
    Channel = connection.Connection

    def start(
        command: list[str], env: dict[str, str], channel: int, progress_log: ProgressLog
    ) -> Process:
        descriptors = [channel, progress_log.descriptor]
        return subprocess.Popen(
            [*command, *map(str, descriptors)],
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=2,
            pass_fds=descriptors,
            start_new_session=True,
        )

    def inherited(channel: int, progress_log: int) -> tuple[Channel, ProgressLog]:
        for descriptor in (channel, progress_log):
            os.set_inheritable(descriptor, False)
        return Channel(channel), ProgressLog(progress_log)


def kill(process: Process) -> None:
    """With the processes that the user's code has started."""
    if hasattr(os, "killpg") and hasattr(signal, "SIGKILL"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    elif process.poll() is None:
        import psutil

        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()
        process.kill()
    process.wait()
