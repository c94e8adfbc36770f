"""The store's copies of a study's files, and what happens when those files are edited."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from helpers import contents, edit, wait_for

import mcsim
from mcsim import Experiment, InputError, RunError
from mcsim.engine.store.archive import load_submitted, save_submitted
from mcsim.engine.usercode.snapshot import MAX_COPY_BYTES
from mcsim.experiment.checked import read_experiment

CODE = """
import os, subprocess
from pathlib import Path
import numpy as np
import early

open(os.environ.get("IMPORTS", os.devnull), "a").write("+")
HERE = Path(__file__).parent
FIRST = float((HERE / "first.txt").read_text())

def simulate(rng, name):
    subprocess.run(["uname"], capture_output=True)  # as scikit-learn asks for lscpu
    from lib import late
    return [early.K, FIRST, late.K, np.loadtxt(f"data/{name}.txt"), rng.random()]

def analyse(data):
    import statsmodels
    return {"v": data}
"""
FILES = {
    "s.toml": 'use = "base.toml"\nreps = 3\nreference.file = "theirs.csv"',
    "base.toml": 'simulate = "s.py:simulate"\nanalyse = "s.py:analyse"\ngrid.name = ["a"]',
    "theirs.csv": "v_0,metric,value\n0,v,1",
    "s.py": CODE,
    "early.py": "K = 1",
    "first.txt": "1",
    "lib/late.py": "K = 1",
    "data/a.txt": "1",
    "private.py": "PASSWORD = 1",
}


@pytest.fixture
def project(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / "project" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "project" / name).write_text(text)
    monkeypatch.chdir(tmp_path / "project")
    return tmp_path / "project"


@pytest.mark.slow
def test_a_store_that_is_copied_alone_replays_and_is_read_without_running_code(
    run, cli, project, monkeypatch
):
    expected = run("s.toml", "s.zarr")["v"].squeeze().values[2].tolist()
    copies = {path.name[17:]: path.read_text() for path in Path("s.zarr/__mcsim/files").iterdir()}
    assert copies == {Path(name).name: text for name, text in FILES.items() if name != "private.py"}
    assert "statsmodels" in json.loads(mcsim.load("s.zarr").attrs["versions"])[0]
    monkeypatch.setenv("IMPORTS", str(imports := project.parent / "imports"))
    for is_alone in (False, True):
        if is_alone:
            shutil.copytree("s.zarr", "../elsewhere/s.zarr")
            monkeypatch.chdir("../elsewhere")
            shutil.rmtree(project)
        mcsim.load("s.zarr")
        for command in ("status", "tables", "report"):
            cli(command, "s.zarr")
        assert "agrees" in cli("compare", "s.zarr").out
    assert "data/a.txt" in Path("s.html").read_text()
    assert not imports.exists()
    assert str(expected) in cli("replay", "s.zarr", "--rep", 2).out
    assert imports.exists()
    assert not {"s", "early", "lib"} & sys.modules.keys()


@pytest.mark.parametrize("fate", ["edited", "removed"])
def test_a_job_runs_the_files_as_they_were_submitted(cli, client, project, fate):
    save_submitted(project.parent / "copies", read_experiment("s.toml", {}).with_candidates)
    assert not any(
        "private" in path for path in load_submitted(project.parent / "copies").candidates
    )
    for name in FILES:
        Path(name).write_text(FILES[name].replace("1", "2").replace("3", "4"))
        if fate == "removed":
            Path(name).unlink()
    if fate == "removed":
        Path("lib").rmdir()
    options = "--submitted", "../copies", "--scheduler", client.scheduler.address
    cli("run", project / "s.toml", *options)
    assert mcsim.load("s.zarr")["v"].squeeze().values[:, :4].tolist() == [[1] * 4] * 3


def test_a_job_stops_if_another_program_would_read_an_edited_file(cli, client, project):
    edit("s.py", "    from lib", "    subprocess.run(['test', '-f', 'input.txt'])\n    from lib")
    Path("input.txt").write_text("1")
    save_submitted(project.parent / "copies", read_experiment("s.toml", {}).with_candidates)
    Path("input.txt").write_text("2")
    options = "--submitted", "../copies", "--scheduler", client.scheduler.address
    assert "input.txt has changed" in cli("run", "s.toml", *options, code=1).err


@pytest.mark.slow
def test_an_edit_during_a_run_does_not_reach_it(start, project):
    Path("gate").touch()
    waiting = "    open('begun', 'w').close()\n    while os.path.exists('gate'): pass\n    from lib"
    edit("s.py", "    from lib", waiting)
    edit("s.py", "import early\n", "import early\nnp.loadtxt('data/a.txt')\n")
    run = start("run", "s.toml", "--workers", 1)
    wait_for(Path("begun").exists)
    for name in ("lib/late.py", "data/a.txt"):
        edit(name, "1", "2")
    Path("gate").unlink()
    run.finish()
    assert (mcsim.load("s.zarr")["v"][..., :4] == 1).all()
    with pytest.raises(InputError, match=r"lib/late.py: K\n  data/a.txt"):
        mcsim.run("s.toml", "s.zarr")


def test_a_large_file_is_known_by_its_digest(run, project):
    def write(first):
        Path("data/a.txt").write_text(f"{first}\n#{' ' * MAX_COPY_BYTES}")

    write(1)
    run("s.toml", "s.zarr", reps=1)
    assert sum(path.stat().st_size for path in Path("s.zarr").rglob("*")) < 500_000
    os.utime("data/a.txt", (0, 0))
    run("s.toml", "s.zarr", reps=1)
    write(2)
    with pytest.raises(InputError, match=r"data/a\.txt"):
        run("s.toml", "s.zarr")


def test_a_change_for_which_no_copy_can_stand_in_stops_the_run(run, project):
    edit("s.py", "    from lib", "    os.system('sh fit.sh')\n    from lib")
    Path("fit.sh").write_text('if [ -n "$(cat meddle)" ]; then echo >> fit.sh; fi')
    Path("meddle").touch()
    run("s.toml", "s.zarr", reps=1)
    Path("meddle").write_text("yes")
    with pytest.raises(RunError, match=r"fit\.sh has changed"):
        run("s.toml", "s.zarr", reps=50)
    assert 3 not in mcsim.load("s.zarr")["status"]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda: Path("data/b.txt").write_text("5"), r"data/b.txt \(new\)"),
        (lambda: Path("first.txt").unlink(), r"first.txt \(missing\)"),
        (lambda: Path("draws.h5").write_text("other"), "draws.h5"),
        (lambda: Path("cache.txt").write_text("other"), "cache.txt"),
    ],
)
def test_other_changes_to_the_data_are_noticed(run, change, named):
    Path("data").mkdir()
    for name in ("data/a.txt", "first.txt", "draws.h5"):
        Path(name).write_text("1")
    Path("s.py").write_text(
        "from pathlib import Path\n"
        "TEXTS = [each.read_text() for each in Path('data').iterdir()]\n"
        "if not Path('cache.txt').exists(): Path('cache.txt').write_text('made')\n"
        "CACHE, FOR_H5PY = Path('cache.txt').read_text(), 'draws.h5'\n"
        "def draw(): return float(Path('first.txt').read_text())"
    )
    Path("s.toml").write_text('reps = 1\nsimulate = "s.py:draw"\nanalyse = "math:sqrt"')
    run("s.toml", "s.zarr")
    change()
    with pytest.raises(InputError, match=named):
        run("s.toml", "s.zarr")


@pytest.mark.slow
def test_keep_is_recorded_for_as_long_as_the_kept_results_count(run, cli, client, study, calls):
    command = "run", study, "--out", "s.zarr", "--scheduler", client.scheduler.address
    before = run(study, "s.zarr")
    edit("study.py", "data.mean()", "data.sum() / len(data)")
    calls()
    assert "Choose one" in cli(*command, "--keep", "--recompute", code=2).err
    cli(*command, "--keep")
    assert (run(study, "s.zarr").equals(before), calls()) == (True, {})
    assert (
        "results of mean date from before a change in study.py: mean" in cli("status", "s.zarr").out
    )
    assert "study.py: mean" in Path(cli("report", "s.zarr").out.strip()).read_text()
    assert json.loads(mcsim.load("s.zarr").attrs["kept"])[0]["methods"] == ["mean"]
    edit("study.py", "np.median", "np.mean")
    run(study, "s.zarr", keep=True, redo="mean")
    assert calls() == {"mean": 80}
    assert [each["methods"] for each in json.loads(mcsim.load("s.zarr").attrs["kept"])] == [
        ["bootstrap"]
    ]
    run(study, "s.zarr", redo="bootstrap")
    run(study, "fresh.zarr")
    assert contents("s.zarr") == contents("fresh.zarr")


@pytest.mark.parametrize(("answer", "code", "redone"), [("r", 0, 8), ("keep", 0, 0), ("", 2, 0)])
def test_a_user_at_a_terminal_is_asked(
    run, cli, client, study, calls, monkeypatch, answer, code, redone
):
    run(study, "study.zarr", reps=4)
    edit("study.py", "np.median", "np.mean")
    calls()
    monkeypatch.setattr("sys.stdin.isatty", lambda: True)
    monkeypatch.setattr("typer.prompt", lambda *_, **__: answer)
    cli("run", study, "--reps", 4, "--scheduler", client.scheduler.address, code=code)
    assert calls()["bootstrap"] == redone
    assert ("kept" in mcsim.load("study.zarr").attrs) == (answer == "keep")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "option", "values"),
    [
        ({"estimator": "lasso"}, "lambda", (0.1, 50.0)),
        ({"regressor": "sklearn.linear_model:Ridge"}, "alpha", (1, 5000)),
    ],
)
def test_a_changed_option_is_changed_code(run, method, option, values):
    def experiment(value):
        methods = {"mine": method | {option: value}, "QUANT": {"estimator": "quant"}}
        return Experiment(dgp={"use": "scenario-1", "n": 60}, methods=methods, reps=1)

    before = run(experiment(values[0]), "s.zarr")["fpe"]
    with pytest.raises(InputError, match=f"--keep.*\n.*mine: {option} is {values[0]} in the store"):
        run(experiment(values[1]), "s.zarr")
    after = run(experiment(values[1]), "s.zarr", recompute=True)["fpe"]
    assert (after == before).all(["replication", "tau"]).values.tolist() == [False, True]
