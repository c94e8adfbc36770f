"""Small studies from end to end: random streams, shapes, failures, replays and precision."""

import copy
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import contents, edit, frame
from scipy.stats import qmc

import mcsim
from mcsim import Experiment, InputError, RunError
from mcsim.engine.study.streams import generator


def uniform(rng):
    return rng.random()


def itself(data):
    return {"u": data}


def unreliable(data):
    if data < 0.2:
        raise ValueError("too small")
    if data > 0.9:
        sys.exit(3)
    if data > 0.7:
        warnings.warn("rather large", stacklevel=1)
    return {"u": data}


def test_a_replication_has_the_documented_stream(run):
    draws = run(Experiment(simulate=uniform, analyse=itself), reps=5, seed=11)["u"]
    seeds = [np.random.SeedSequence(11, spawn_key=(rep,)) for rep in range(5)]
    assert draws.values.ravel().tolist() == [np.random.default_rng(s).random() for s in seeds]


@pytest.mark.parametrize("seed", [0, 2022, 2**63 - 1])
@pytest.mark.parametrize("key", [(0,), (255, 0), (256, 7, 2**64 - 1), (10**8 - 1, 2**32)])
def test_the_quick_generators_are_numpys(seed, key):
    ours = generator(seed, *key)
    numpys = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
    assert ours.bit_generator.state == numpys.bit_generator.state
    for _ in range(2):
        assert pickle.loads(pickle.dumps(ours)).random() == copy.deepcopy(numpys).random()
        assert ours.spawn(2)[1].random() == numpys.spawn(2)[1].random()
        assert (qmc.Sobol(2, rng=ours).random(2) == qmc.Sobol(2, rng=numpys).random(2)).all()


@pytest.mark.slow
@pytest.mark.parametrize("common", [True, False])
def test_cells_share_streams_unless_told_not_to(run, common):
    def draws(grid):
        keys = {"grid": {"k": grid}, "common_random_numbers": common}
        return run(
            Experiment(simulate=lambda rng, k: rng.random(), analyse=itself, **keys), reps=3
        ).u

    both = draws([1, 2])
    assert (both.sel(k=1) == both.sel(k=2)).all() == common
    assert both.sel(k=2).equals(draws([2]).sel(k=2))


def test_a_method_cannot_spoil_the_data_of_the_next(run):
    def spoil(data):
        data[:] = 0
        return {"u": 0}

    methods = {"spoil": spoil, "first": lambda data: {"u": data[0]}}
    results = run(Experiment(simulate=lambda rng: rng.random(3), methods=methods), reps=4)
    assert (results["u"].sel(methods="first") > 0).all()


@pytest.mark.slow
def test_labelled_results_of_differing_shapes(run):
    def analyse(data, p):
        slopes = pd.Series(np.arange(p), pd.Index(list("abc")[:p], name="term"))
        grid = xr.DataArray([[1, 2], [3, 4]], {"row": ["r", "s"], "column": [0.5, 1.5]})
        return {"slope": slopes, "grid": grid if p == 2 else grid.T}

    results = run(Experiment(simulate=uniform, analyse=analyse, grid={"p": [2, 3]}), reps=1)
    np.testing.assert_equal(results["slope"].squeeze().values, [[0, 1, np.nan], [0, 1, 2]])
    assert results["grid"].sel(row="r", column=1.5).values.ravel().tolist() == [2, 2]


def test_failures_and_warnings_are_data(run, cli):
    results = run(
        Experiment(simulate=uniform, methods={"a": unreliable, "b": itself}), "s.zarr", reps=200
    )
    u = results["u"].sel(methods="b").values
    of_a = results.sel(methods="a")
    failed = (u < 0.2) | (u > 0.9)
    assert of_a["status"].values.tolist() == np.where(failed, 3, np.where(u > 0.7, 2, 1)).tolist()
    messages = {"", "ValueError: too small", "SystemExit: 3", "UserWarning: rather large"}
    assert set(of_a["message"].values) == messages
    summary = mcsim.summarise("s.zarr")
    assert summary["reps"].tolist() == [(~failed).sum(), 200]
    assert summary["value"][0] == pytest.approx(u[~failed].mean())
    assert f"[{(~failed).sum()}]" in cli("tables", "s.zarr").out
    assert f"a failed in {(u < 0.2).sum()} replications: ValueError" in cli("status", "s.zarr").out


def varying(u):
    letters = [letter for letter, least in zip("cab", (0.2, 0.9, 0.6), strict=True) if u > least]
    chosen = pd.Series(u, pd.Index(letters, name="letter"), float)
    return {"u": u, "chosen": chosen} | ({"rare": 1} if u < 0.05 else {})


@pytest.mark.slow
def test_keys_and_labels_that_come_late_are_kept_in_one_order_however_the_work_is_split(run):
    results = run(Experiment(simulate=uniform, analyse=varying), "whole.zarr", reps=100).squeeze()
    u = results["u"].values
    assert (results["status"] == 1).all()
    assert results["rare"].notnull().values.tolist() == (u < 0.05).tolist()
    np.testing.assert_equal(results["chosen"].sel(letter="a").values, np.where(u > 0.9, u, np.nan))
    for reps in (1, 3, 30, 100):
        run(Experiment(simulate=uniform, analyse=varying), "grown.zarr", reps=reps)
    assert contents("grown.zarr") == contents("whole.zarr")


def test_a_study_that_fails_everywhere_stops_with_the_users_traceback(run, study):
    edit("study.py", "SHIFT + rng", "1 / 0 + rng")
    with pytest.raises(RunError, match=r'(?s)study\.py", line \d+, in simulate.*ZeroDivision') as e:
        run(study, "s.zarr")
    assert "mcsim/" not in str(e.value)
    assert not Path("s.zarr").exists()


def test_one_broken_method_does_not_stop_the_others(run):
    experiment = Experiment(simulate=uniform, methods={"a": lambda u: 1 / 0, "b": itself})
    with pytest.warns(UserWarning, match="(?s)failed for method a.*ZeroDivision"):
        assert run(experiment, reps=2)["status"].values.tolist() == [[3, 1], [3, 1]]


@pytest.mark.parametrize("name", ["status", "../up", "zarr.json"])
def test_a_result_cannot_take_the_stores_own_names(run, name):
    with pytest.raises(InputError, match="Rename it"):
        run(Experiment(simulate=uniform, analyse=lambda u: {name: u}), reps=1)


def test_replay_gives_the_stored_numbers_and_saves_the_data(run, cli, study):
    results = run(study, "s.zarr", seed=5).sel(n=20, replication=13)
    shown = cli("replay", "s.zarr", "--rep", 13, "--cell", "n=20", "--save", "data.csv").out
    assert all(f"estimate = {value!r}" in shown for value in results["estimate"].values.tolist())
    assert frame(Path("data.csv").read_text())["data"].mean() == pytest.approx(results.estimate[0])
    assert "one of [5, 20]" in cli("replay", "s.zarr", code=2).err
    edit("study.py", "data.mean()", "data.maen()")
    error = cli("replay", "s.zarr", "--cell", "n=5", code=1).err
    assert "has changed" in error
    assert "in mean" in error


def precise(**keys):
    keys = {"precision": {"summary": "u", "mcse": 0.01}, "reps": 5000} | keys
    grid = {"sd": [0.05, 0.3, 2]}
    return Experiment(simulate=lambda rng, sd: rng.normal(0, sd), analyse=itself, grid=grid, **keys)


@pytest.mark.slow
def test_each_cell_runs_to_the_precision_or_the_cap(run, cli):
    results = run(precise(), "s.zarr")
    summary = mcsim.summarise("s.zarr")
    assert summary["reps"][[0, 2]].tolist() == [100, 5000]
    assert 800 < summary["reps"][1] < 1250
    assert (summary["mcse"] <= 0.01).tolist() == [True, True, False]
    assert run(precise(block=37)).equals(results)
    assert "complete" in cli("status", "s.zarr").out


@pytest.mark.slow
def test_a_tighter_precision_extends_the_store(run):
    run(precise(precision={"summary": "u", "mcse": 0.03}, reps=700), "s.zarr")
    assert run(precise(), "s.zarr").equals(run(precise()))
