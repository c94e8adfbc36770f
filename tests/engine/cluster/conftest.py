"""Fixtures for the cluster tests: the test bed, a simulated Slurm, and a store to compare with."""

import os
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from bed import GLOBAL_LOCKS, PROGRAMS, Bed
from fake_cluster import FakeSlurm
from helpers import STUDY_PY, STUDY_TOML, contents, give_up, needs


@pytest.fixture(scope="session")
def _bed():
    for program in PROGRAMS:
        needs(program)
    if os.getuid() or not Path("/dev/fuse").exists():
        give_up("a cluster of several hosts needs root and FUSE")
    with Bed() as bed:
        yield bed


@pytest.fixture
def bed(_bed, _in_a_scratch_folder, monkeypatch):
    """The test bed. The test runs in a shared folder with the study, and no job outlives it."""
    _bed.mount(GLOBAL_LOCKS)
    _bed.write_hosts_files()
    monkeypatch.chdir(tempfile.mkdtemp(dir=_bed.home))
    Path("study.py").write_text(STUDY_PY)
    Path("study.toml").write_text(STUDY_TOML)
    yield _bed
    _bed.cancel_jobs()


@pytest.fixture
def slurm(monkeypatch):
    """A simulated Slurm, whose clock replaces the real one in the modules that talk to Slurm."""
    fake = FakeSlurm()
    commands = SimpleNamespace(run=fake.run, TimeoutExpired=subprocess.TimeoutExpired)
    monkeypatch.setattr("mcsim.engine.cluster.slurm.subprocess", commands)
    for module in ("slurm", "sbatch", "jobs", "worker_jobs"):
        monkeypatch.setattr(f"mcsim.engine.cluster.{module}.time", fake)
    return fake


@pytest.fixture
def undisturbed(run, study):
    """The files of the study's store when nothing goes wrong. Request it after `bed`."""
    run(study, "undisturbed.zarr")
    return contents("undisturbed.zarr")
