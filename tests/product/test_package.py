import platform
import re
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from mcsim.quantile.kernels.vectors import combine, least


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "mcsim", "forecast", "--help"]
    ended = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--target" in ended.stdout
    assert not re.search(r"\| +(numpy|pandas|dask)$", ended.stderr, re.MULTILINE)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it reads x86 assembly")
def test_the_hot_loops_compile_to_vector_instructions():
    @numba.njit
    def ratio_test(matrix, factors, out):
        combine(matrix, factors, out, len(out))
        return least(out, len(out))

    assert ratio_test(np.ones((3, 32)), np.arange(3.0), np.empty(32)) == 3
    assembly = ratio_test.inspect_asm(ratio_test.signatures[0])
    assert re.search(r"(fmadd\d+|mul)pd", assembly)
    assert "minpd" in assembly
    assert not re.search(r"fmadd\d+sd|mulsd", assembly)


def test_new_writes_a_study_that_runs_and_overwrites_nothing(cli, run):
    cli("new", 'my "first"')
    assert run('my "first"', reps=3)["width"].notnull().all()
    Path('my "first".toml').unlink()
    assert "exists" in cli("new", 'my "first"', code=2).err
