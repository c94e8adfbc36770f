"""A wheel, and a git URL, give an mcsim that works from any folder."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from helpers import ROOT, needs


def call(*command, **options):
    ended = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_paper(source, tmp_path):
    """The new environment borrows this one's libraries, which saves downloading them."""
    needs("git")
    for name in ("mcsim", "dgps", "experiments", "slurm", "pyproject.toml", "README.md"):
        Path("project").mkdir(exist_ok=True)
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, f"project/{name}")
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", "dist", "project")
        (origin,) = Path("dist").iterdir()
    else:
        git = ["git", "-C", "project", "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for command in (["init"], ["add", "."], ["commit", "--no-verify", "-m", "Test"]):
            call(*git, *command)
        origin = f"git+file://{tmp_path}/project"
    venv.create("env")
    libraries = Path(sysconfig.get_path("purelib", vars={"base": tmp_path / "env"}))
    (libraries / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    pip = ["env/bin/python", "-m", "pip", "install", "--no-index", "--no-build-isolation"]
    call(*pip, "--no-deps", "--ignore-installed", origin)
    shutil.rmtree("project")
    assert str(libraries) in call("env/bin/python", "-c", "import mcsim; print(mcsim.__file__)")
    call("env/bin/mcsim", "run", "paper-main", "--reps", 20, env=os.environ | {"HOME": "/nowhere"})
    assert "agrees" in call("env/bin/mcsim", "compare", "paper-main.zarr")
    assert "example" in call("env/bin/mcsim", "list")
