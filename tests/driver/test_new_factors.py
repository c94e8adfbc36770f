"""A parameter, a default or a number in the spec becomes a factor, and no result is lost."""

import itertools
import os
import shutil
from pathlib import Path

import pytest
from helpers import contents, edit

import mcsim
from mcsim import InputError
from mcsim.common import lease
from mcsim.engine.store.compaction import compact
from mcsim.engine.store.damage import damaged_files
from mcsim.engine.store.store import Store
from mcsim.errors import CodeChanged

pytestmark = pytest.mark.slow

WIDER = {"grid.sd": [2, 1]}


@pytest.fixture
def study(study):
    edit("study.py", "def simulate(rng, n):", "def simulate(rng, n, sd=1):")
    edit("study.py", "SHIFT + rng", "SHIFT + sd * rng")
    edit("study.toml", "reps = 40", "reps = 6")
    return study


def add(text):
    Path("study.toml").write_text(f"{Path('study.toml').read_text()}\n{text}\n")


@pytest.mark.parametrize("before", ["", "[parameters]\nsd = 1"], ids=["default", "parameter"])
def test_only_the_new_level_is_computed_and_the_store_equals_a_new_one(run, study, calls, before):
    spec = Path(study).read_text()
    add(before)
    run(study, "s.zarr")
    calls()
    Path(study).write_text(spec.replace("n = [5, 20]", "sd = [2, 1]\nn = [5, 20]"))
    run(study, "s.zarr")
    assert calls() == {"mean": 12, "bootstrap": 12}
    run(study, "new.zarr")
    assert contents("s.zarr") == contents("new.zarr")


def test_a_number_in_a_process_or_a_method_becomes_a_factor(run, cli):
    keys = {"dgp": {"use": "scenario-1", "n": 60}, "reps": 2}
    first = lambda data, k: {"y": data.y[k], "n": len(data.y) + 0.5}  # noqa: E731
    before = run(mcsim.Experiment(**keys, methods={"a": {"analyse": first, "k": 3}}), "s.zarr")
    keys["dgp"] = {"use": "scenario-1", "n": "= size"}
    grid = {"size": [50, 60], "place": [2, 3]}
    wider = mcsim.Experiment(**keys, methods={"a": {"analyse": first, "k": "= place"}}, grid=grid)
    after = run(wider, "s.zarr")
    assert Store(Path("s.zarr")).revision.former_cells == [[{}, {"size": 60, "place": 3}]]
    assert after["y"].sel(size=60, place=3, drop=True).equals(before["y"])
    assert after.equals(run(wider))


def test_cells_and_methods_that_the_run_leaves_out_gain_the_factor_too(run, cli, study, calls):
    add("[parameters]\nsd = '= n / 5'")
    before = run(study, "s.zarr")
    edit(study, 'bootstrap = "study.py:bootstrap"', "")
    calls()
    assert (
        "count as those of sd=1.0; sd=4.0"
        in cli(
            "run", study, "--out", "s.zarr", "--set", "grid.sd=1,2", "--set", "n=5", "--workers", 1
        ).err
    )
    assert calls() == {"mean": 6}
    stored = mcsim.load("s.zarr")["estimate"]
    for n in (5, 20):
        assert stored.sel(n=n, sd=n / 5, drop=True).equals(before["estimate"].sel(n=n, drop=True))
    assert "bootstrap  agrees exactly, in 12" in cli("verify", "s.zarr").out
    _, results = mcsim.replay("s.zarr", 2, {"n": 20, "sd": 4}, method="bootstrap")
    assert results["bootstrap"]["estimate"] == stored.sel(n=20, sd=4, methods="bootstrap")[2]


def test_a_second_factor_may_follow_before_any_compaction(run, study, calls, monkeypatch):
    edit("study.py", "sd=1):", "sd=1, mu=0):")
    edit("study.py", "SHIFT + sd", "mu + SHIFT + sd")
    with monkeypatch.context() as patch:
        patch.setattr("mcsim.driver.run.run.compact", lambda *_: 1 / 0)
        for settings in ({}, WIDER):
            with pytest.raises(ZeroDivisionError):
                run(study, "s.zarr", set=settings)
    calls()
    settings = WIDER | {"grid.mu": [0, 3]}
    run(study, "s.zarr", set=settings)
    assert calls()["mean"] == 24
    run(study, "new.zarr", set=settings)
    assert contents("s.zarr") == contents("new.zarr")


def test_results_are_never_given_a_level_by_guessing(run, study, calls):
    edit("study.py", ", sd=1):", "):\n    sd = 1")
    before = run(study, "s.zarr")
    edit("study.py", "):\n    sd = 1", ", sd):")
    with pytest.raises(InputError, match=r"(?s)no level of sd is known.*argument's default"):
        run(study, "s.zarr", set=WIDER, keep=True)
    edit("study.py", ", sd):", ", sd=1):")
    with pytest.raises(CodeChanged, match=r"study\.py: simulate"):
        run(study, "s.zarr", set=WIDER)
    calls()
    after = run(study, "s.zarr", set=WIDER, keep=True)
    assert calls()["mean"] == 12
    assert after["estimate"].sel(sd=1, drop=True).equals(before["estimate"])


def test_what_cannot_become_a_factor_is_refused_with_a_remedy_that_works(run, study, calls):
    own_streams = {"common_random_numbers": False}
    run(study, "s.zarr", set=own_streams)
    with pytest.raises(InputError, match=r"depend on its factors.*cells = \[\{\}, \{sd = 2\}\]"):
        run(study, "s.zarr", set=own_streams | WIDER)
    calls()
    run(study, "s.zarr", set=own_streams | {"cells": [{}, {"sd": 2}]})
    assert calls()["mean"] == 12

    run(study, "t.zarr")
    with pytest.raises(InputError, match=r"(?s)sd is 1 in the store.*make it a factor in \[grid\]"):
        run(study, "t.zarr", set={"parameters.sd": [1, 2]})
    with pytest.raises(InputError, match=r"grid\.SD: no function .* uses this new factor"):
        run(study, "t.zarr", set={"grid.SD": [1, 2]})
    run(study, "t.zarr", set=WIDER)
    with pytest.raises(InputError, match="keep the factor and list only that level"):
        run(study, "t.zarr")
    with pytest.raises(InputError, match="n=5 has become n=5, sd=1"):
        run(study, "t.zarr", set={"cells": [{}, {"sd": 2}]})


def test_a_kill_at_any_step_of_the_change_loses_nothing(run, study, monkeypatch):
    """Every change to a store is a rename, so the store is copied before each."""
    narrow = {"n": [5]}
    before = run(study, "s.zarr", set=narrow)["estimate"]
    run(study, "new.zarr", set=narrow | WIDER)
    numbers = itertools.count()
    monkeypatch.setattr(lease, "EVICTION_SECONDS", 0)
    with monkeypatch.context() as patch:
        for name, real in {"rename": os.rename, "replace": os.replace}.items():

            def copy_and_rename(source, target, rename=real):
                if "s.zarr/" in f"{source}{target}" and "pulse" not in str(source):
                    shutil.copytree(
                        "s.zarr",
                        f"left/{next(numbers)}.zarr",
                        ignore=shutil.ignore_patterns("pulse-*"),
                    )
                return rename(source, target)

            patch.setattr(os, name, copy_and_rename)
        run(study, "s.zarr", set=narrow | WIDER)

    left = sorted(Path("left").iterdir(), key=lambda path: int(path.stem))
    assert len(left) > 20
    for store in left:
        found = mcsim.load(store)["estimate"]
        assert found.sel({"sd": 1} if "sd" in found.dims else {}, drop=True).equals(before), store
        if found.notnull().all() and "sd" in found.dims:  # the next run would only compact
            compact(store)
            assert contents(store) == contents("new.zarr")
            assert not damaged_files(Store(store))
    for store in (left[0], left[1], left[len(left) // 2]):
        run(study, store, set=narrow | WIDER)
        assert contents(store) == contents("new.zarr")
