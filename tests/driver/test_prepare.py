"""The key `prepare`: a function that runs once for each cell, and returns further parameters."""

from pathlib import Path

import pandas as pd
import pytest
from helpers import STUDY_PY, STUDY_TOML, contents, edit, frame

import mcsim
from mcsim import InputError, RunError
from mcsim.errors import CodeChanged

pytestmark = pytest.mark.slow

PREPARE = """
def prepare(rng, n):
    note("prepare")
    time.sleep(float(os.environ.get("PREPARE_SECONDS", 0)))
    return {"centre": 10.0 * n, "truth": 10.0 * n + 1, "design": rng.normal(size=2000)}
"""


@pytest.fixture
def study(study):
    edit("study.py", "def simulate(rng, n):", f"{PREPARE}\n\ndef simulate(rng, n, centre):")
    edit("study.py", "SHIFT + rng", "centre + SHIFT + rng")
    edit("study.py", "def bootstrap(data, rng):", "def bootstrap(data, rng, design):")
    edit("study.py", "len(data)))}", 'len(data))), "drawn": design[0]}')
    edit(study, "reps = 40", 'reps = 6\nprepare = "study.py:prepare"')
    summary = '[summaries]\nbias = { kind = "bias", of = "estimate", truth = "= truth" }\n'
    Path(study).write_text(Path(study).read_text() + summary)
    return study


def test_it_runs_once_for_each_cell_outside_the_timeout_and_summaries_use_it(
    run, cli, study, calls, monkeypatch
):
    monkeypatch.setenv("PREPARE_SECONDS", "1.5")
    results = run(study, "s.zarr", set={"timeout": 1})
    assert (results["status"] == 1).all()
    assert calls() == {"prepare": 2, "mean": 12, "bootstrap": 12}
    monkeypatch.delenv("PREPARE_SECONDS")
    results = run(study, "s.zarr", reps=8, set={"n": [5, 20, 30]})
    assert calls() == {"prepare": 1, "mean": 12, "bootstrap": 12}

    bias = results["estimate"].mean("replication") - (10 * results["n"] + 1)
    assert abs(bias).max() < 1
    assert frame(cli("tables", "s.zarr", "--format", "csv").out)["value"].values == pytest.approx(
        bias.values.ravel()
    )
    assert mcsim.summarise(results.sel(n=[20]))["value"].values == pytest.approx(bias.sel(n=20))
    assert mcsim.to_frame("s.zarr").groupby("n")["truth"].max().tolist() == [51, 201, 301]

    cli("verify", "s.zarr", "--reps", 2)
    drawn = results["drawn"].sel(methods="bootstrap").values[0, 0]
    assert mcsim.replay("s.zarr", 0, {"n": 5})[1]["bootstrap"]["drawn"] == drawn
    assert "prepare" not in calls()
    assert mcsim.replay(study, 3, {"n": 5})[1]["bootstrap"]["drawn"] == drawn
    assert calls()["prepare"] == 1


def test_an_edit_is_noticed_and_recomputes_only_what_gets_other_values(run, cli, study, calls):
    run(study, "s.zarr")
    edit("study.py", "10.0 * n + 1", "10.0 * n + 2")
    with pytest.raises(CodeChanged, match=r"(?s)code of prepare has changed.*study\.py: prepare"):
        run(study, "s.zarr")
    calls()
    before = mcsim.summarise("s.zarr")["value"]
    run(study, "s.zarr", recompute=True)
    assert calls() == {"prepare": 2}
    assert mcsim.summarise("s.zarr")["value"].values == pytest.approx(before - 1)

    edit("study.py", "size=2000", "size=2001")
    run(study, "s.zarr", recompute=True)
    assert calls() == {"prepare": 2, "bootstrap": 12}

    edit("study.py", '"centre": 10.0', '"centre": 20.0')
    run(study, "s.zarr", keep=True)
    run(study, "s.zarr")
    assert calls() == {}
    assert "prepare has changed" in cli("status", "s.zarr").out
    run(study, "s.zarr", redo="prepare", recompute=True)
    assert calls() == {"prepare": 2, "mean": 12, "bootstrap": 12}
    run(study, "new.zarr")
    assert contents("s.zarr") == contents("new.zarr")


def test_an_edit_marks_the_cells_that_the_run_leaves_out(run, cli, study, calls):
    run(study, "s.zarr")
    edit("study.py", '"centre": 10.0', '"centre": 20.0')
    run(study, "s.zarr", set={"n": [5]}, recompute=True)
    assert "at n=20 date from before a change" in cli("tables", "s.zarr").out
    assert run(study, "s.zarr", recompute=True).equals(run(study))


def test_new_values_mark_the_methods_that_the_run_leaves_out(run, cli, study):
    run(study, "s.zarr")
    edit("study.py", "size=2000", "size=2001")
    run(study, "s.zarr", set={"methods.bootstrap.when": False}, recompute=True)
    note = " ".join(cli("tables", "s.zarr").out.split())
    assert "of method bootstrap at n=5; n=20 date from before a change (prepare returns" in note


def test_a_file_that_it_reads_belongs_to_the_study(run, study):
    edit("study.py", "10.0 * n + 1", 'float(open("tru" + "th").read())')
    Path("truth").write_text("1")
    run(study, "s.zarr")
    Path("truth").write_text("2")
    with pytest.raises(CodeChanged, match=r"(?s)prepare has changed.*\n  truth"):
        run(study, "s.zarr")


def test_its_values_outlive_a_typo_a_new_factor_and_damage(run, cli, study, calls):
    edit("study.py", "def simulate(rng, n, centre):", "def simulate(rng, n, centr, sd=1):")
    with pytest.raises(InputError, match=r"needs 'centr'.*Did you mean 'centre'"):
        run(study, "s.zarr", set={"n": [5]})
    assert "incomplete, 0 of 6" in cli("status", "s.zarr").out
    edit("study.py", "centr,", "centre,")
    run(study, "s.zarr")
    assert calls() == {"prepare": 2, "mean": 12, "bootstrap": 12}
    results = run(study, "s.zarr", set={"grid.sd": [2, 1]})
    assert calls() == {"mean": 12, "bootstrap": 12}

    next(Path("s.zarr/__mcsim/prepared").iterdir()).write_bytes(b"spoilt")
    assert run(study, "s.zarr", set={"grid.sd": [2, 1]}).equals(results)
    assert set(calls()) == {"prepare"}


def test_adding_it_to_a_study_computes_no_replication_again(run, calls):
    Path("study.py").write_text(STUDY_PY)
    Path("study.toml").write_text(STUDY_TOML)
    run("study.toml", "s.zarr", reps=3)
    Path("study.py").write_text(STUDY_PY + PREPARE)
    calls()
    bias = {"kind": "bias", "of": "estimate", "truth": "= truth"}
    settings = {"prepare": "study.py:prepare", "summaries.bias": bias, "n": [5]}
    run("study.toml", "s.zarr", reps=3, set=settings)
    assert calls() == {"prepare": 1}
    assert set(mcsim.summarise("s.zarr")["n"]) == {5}  # the other cell has no true value
    assert mcsim.replay("s.zarr", 0, {"n": 20}, method="mean")[0].shape == (20,)
    assert "prepare" not in calls()


def test_expressions_and_python_studies_use_its_values(run):
    study = mcsim.Experiment(
        prepare=lambda k: {"size": 40 + k, "rows": 0, "beta": pd.Series({"z": 2.0, "x": 1.0})},
        dgp={"use": "scenario-1", "n": "= size"},
        methods={"a": lambda data, beta: {"rows": len(data.y), "b": beta.sort_index() + 0.5}},
        grid={"k": [1, 2]},
        summaries={"rows": {}, "b": {"kind": "bias", "truth": "= beta"}},
    )
    run(study, "s.zarr", reps=2)
    assert mcsim.summarise("s.zarr")["value"].tolist() == [41, 0.5, 0.5, 42, 0.5, 0.5]
    assert mcsim.to_frame("s.zarr").loc[0, ["rows", "rows_"]].tolist() == [41, 0]
    assert mcsim.replay("s.zarr", 0, {"k": 2})[1]["a"]["rows"] == 42


@pytest.mark.parametrize(
    ("body", "error", "message"),
    [
        ("return 3", InputError, r"study.toml: prepare, at n=5: it returned .* int. Return a dict"),
        ("return {'n': 1}", InputError, "it returns 'n', a name that is taken by a factor"),
        ("return {'g': (i for i in [])}", InputError, "cannot be saved"),
        ("1 / 0", RunError, r"(?s)prepare, at n=5: it failed.*study.py.*ZeroDivisionError"),
        ("os._exit(3)", RunError, r"it failed:\nCrash.*exit code 3"),
    ],
)
def test_a_faulty_prepare_is_explained(run, study, body, error, message):
    edit("study.py", '    note("prepare")\n', f"    {body}\n")
    with pytest.raises(error, match=message):
        run(study, "s.zarr", set={"n": [5]})


def test_array_tasks_share_the_cells_among_them(start, run, study, calls, cli):
    assert "prepare has yet to run in 2 cells" in cli("submit", study, "--dry-run").out
    arguments = ["run", study, "--out", "s.zarr", "--workers", 1, "--set", "n=5,6,7"]
    tasks = [start(*arguments, "--share", f"{i}/2", PREPARE_SECONDS=1) for i in range(2)]
    for task in tasks:
        task.finish()
    assert calls() == {"prepare": 3, "mean": 18, "bootstrap": 18}
    run(study, "whole.zarr", set={"n": [5, 6, 7]})
    assert contents("s.zarr") == contents("whole.zarr")
