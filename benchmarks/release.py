"""Release 1.0.0, from this repository's history, beside the present code."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager

RELEASE = "da5d5cb"

_SERVER = """
import contextlib, io, sys
for line in sys.stdin:
    with contextlib.redirect_stdout(io.StringIO()):
        answer = eval(line)
    print(answer, flush=True)
"""


@contextmanager
def released() -> Iterator[str]:
    """A folder with its files."""
    with tempfile.TemporaryDirectory(dir=".", suffix=".zarr") as folder:
        archive = subprocess.run(["git", "archive", RELEASE], capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield os.path.abspath(folder)


@contextmanager
def interpreter(home: str, imports: str) -> Iterator[Callable[[str], float]]:
    """It evaluates expressions with the mcsim and the benchmarks of `home`."""
    command = [sys.executable, "-c", imports + _SERVER]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=home, text=True, **pipes) as process:

        def evaluate(expression: str) -> float:
            print(expression, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield evaluate
