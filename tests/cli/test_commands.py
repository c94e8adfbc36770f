"""The command line itself: a quick `--help`, and `mcsim new`."""

import re
import subprocess
import sys
from pathlib import Path

import pytest


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "mcsim", "forecast", "--help"]
    ended = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--target" in ended.stdout
    assert not re.search(r"\| +(numpy|pandas|dask)$", ended.stderr, re.MULTILINE)


@pytest.mark.slow
def test_new_writes_a_study_that_runs_and_overwrites_nothing(cli, run):
    cli("new", 'my "first"')
    assert run('my "first"', reps=3)["width"].notnull().all()
    Path('my "first".toml').unlink()
    assert "exists" in cli("new", 'my "first"', code=2).err
