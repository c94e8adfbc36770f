"""A wheel, and a git URL, give an mcsim that works from any folder."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

from helpers import ROOT, needs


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


def test_an_installed_copy_runs_the_paper(tmp_path):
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
    shutil.rmtree("project")
    home = call("env/bin/python", "-c", "import mcsim; print(mcsim.__file__)")
    assert home.startswith(str(tmp_path / "env"))
    bare = os.environ | {"HOME": "/nowhere", "NUMBA_CACHE_DIR": str(tmp_path)}
    call("env/bin/mcsim", "run", "paper-main", "--reps", 20, env=bare)
    assert "agrees" in call("env/bin/mcsim", "compare", "paper-main.zarr")
    assert "example" in call("env/bin/mcsim", "list")
