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

pytestmark = pytest.mark.slow


def call(*command, **options):
    ended = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


def install(origin, folder):
    """The new environment borrows this one's libraries, which saves downloading them."""
    venv.create(folder)
    libraries = Path(sysconfig.get_path("purelib", vars={"base": folder}))
    (libraries / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    pip = [folder / "bin/python", "-m", "pip", "install", "--no-index", "--no-build-isolation"]
    call(*pip, "--no-deps", "--ignore-installed", "--no-compile", origin)
    files = [path for path in (libraries / "mcsim").rglob("*") if path.is_file()]
    return {path.relative_to(libraries): path.read_bytes() for path in files}


def test_an_installed_copy_has_every_file_and_runs_a_bundled_study(tmp_path):
    needs("git")
    for name in ("mcsim", "dgps", "experiments", "slurm", "pyproject.toml", "README.md"):
        Path("project").mkdir(exist_ok=True)
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, f"project/{name}")
    git = ["git", "-C", "project", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for command in (["init"], ["add", "."], ["commit", "--no-verify", "-m", "Test"]):
        call(*git, *command)
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", "dist", "project")
    from_wheel = install(next(Path("dist").iterdir()), tmp_path / "env")
    assert from_wheel == install(f"git+file://{tmp_path}/project", tmp_path / "other")
    for folder, home in [
        ("mcsim", ""),
        ("dgps", "mcsim/bundled"),
        ("experiments", "mcsim/bundled"),
    ]:
        for path in Path("project", folder).rglob("*"):
            if path.suffix in (".py", ".toml", ".csv") and ".zarr" not in str(path):
                assert from_wheel[home / path.relative_to("project")] == path.read_bytes()
    shutil.rmtree("project")
    home = call("env/bin/python", "-c", "import mcsim; print(mcsim.__file__)")
    assert home.startswith(str(tmp_path / "env"))
    bare = os.environ | {"HOME": "/nowhere"}
    assert "selected" in call("env/bin/mcsim", "replay", "paper-main", "--cell", "scenario=1")
    call("env/bin/mcsim", "run", "dickey-fuller", "--reps", 1000, "--set", "n=25", env=bare)
    assert "agrees" in call("env/bin/mcsim", "compare", "dickey-fuller.zarr")
    assert "example" in call("env/bin/mcsim", "list")
