"""No run removes a result that it was not asked to remove, and none stays outdated in silence."""

import json
import random
from pathlib import Path

import numpy as np
import pytest
from helpers import edit

import mcsim
from mcsim import InputError

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_rechecks")]

# Each result says which versions of the simulation and of its method have computed it.
CODE = """
def simulate(rng, k):
    return rng.random(), {simulate}

def a(data):
    return {{"simulation": data[1], "own": {a}}}

def b(data):
    assert data[0] > 0.4
    return {{"simulation": data[1], "own": {b}}}
"""
SPEC = """
reps = 4
simulate = "s.py:simulate"
grid.k = [1, 2, 3]
methods = { a = "s.py:a", b = "s.py:b" }
"""


@pytest.fixture
def versions():
    versions = {"simulate": 0, "a": 0, "b": 0}
    Path("s.py").write_text(CODE.format(**versions))
    Path("s.toml").write_text(SPEC)
    return versions


def stored():
    """The status and values of every result, by cell, method and replication."""
    frame = mcsim.load("s.zarr")[["status", "simulation", "own"]].to_dataframe().fillna(-1)
    has_result = (frame["status"] == 3) | (frame["own"] >= 0)  # `when = false` returns none
    frame = frame[has_result].reorder_levels(["k", "methods", "replication"])
    return dict(zip(frame.index, map(tuple, frame.to_numpy()), strict=True))


def random_request(rng):
    cells = rng.sample([1, 2, 3, 4], rng.randint(1, 3))
    methods = rng.choice(["a", "b", "ab", "ab"])
    settings = {"k": cells} | {f"methods.{name}.when": False for name in set("ab") - set(methods)}
    flags = {"reps": rng.choice([2, 4, 4, 6]), "retry_failed": rng.random() < 0.3}
    flags |= rng.choice([{}, {"keep": True}, {"recompute": True}, {"recompute": True}])
    flags |= rng.choice([{}, {}, {"redo": "a"}, {"redo": "b"}])
    return {(cell, method) for cell in cells for method in methods}, flags | {"set": settings}


@pytest.mark.parametrize("seed", [1, 2])
def test_any_sequence_of_runs_and_edits_keeps_every_result_outside_the_request(run, versions, seed):
    rng = random.Random(seed)
    run("s.toml", "s.zarr")
    was_kept = False
    for _ in range(10):
        if rng.random() < 0.5:
            versions[rng.choice(list(versions))] += 1
            Path("s.py").write_text(CODE.format(**versions))
        asked_for, arguments = random_request(rng)
        before = stored()
        try:
            doubts = json.loads(run("s.toml", "s.zarr", **arguments).attrs.get("doubts", "[]"))
        except InputError:
            assert stored() == before
            continue
        after = stored()
        was_kept |= "keep" in arguments
        assert before.keys() <= after.keys(), arguments
        for (cell, method, replication), result in after.items():
            if (cell, method) not in asked_for:
                assert result == before[cell, method, replication], arguments
            status, simulation, own = result
            is_current = status == 3 or (simulation, own) == (
                versions["simulate"],
                versions[method],
            )
            if (cell, method) in asked_for and not was_kept:
                assert is_current, arguments
            elif not was_kept and status != 3 and simulation != versions["simulate"]:
                assert any(method in doubt["methods"] for doubt in doubts), arguments


def test_a_narrow_recompute_names_the_cells_that_it_outdates(run, cli, client, versions):
    run("s.toml", "s.zarr")
    edit("s.py", "rng.random(), 0", "rng.random(), 1")
    narrow = ["run", "s.toml", "--scheduler", client.scheduler.address, "--set", "k=[2]"]
    notice = "methods a, b at k=1; k=3 date from before a change (s.py: simulate)."
    assert f"{notice} To keep them, run them with --keep" in cli(*narrow, "--recompute").err
    assert notice in cli("tables", "s.zarr").out
    cli(*narrow)  # the decision is not asked for again while those cells are left out
    with pytest.raises(InputError, match=r"--recompute.*\n  s\.py: simulate"):
        run("s.toml", "s.zarr")
    results = run("s.toml", "s.zarr", keep=True)
    assert results["simulation"].mean(["replication", "methods"]).values.tolist() == [0, 1, 0]
    assert "With --keep, results of a, b" in cli("status", "s.zarr").out


def test_a_recompute_of_fewer_replications_replaces_them_all(run, versions):
    run("s.toml", "s.zarr")
    edit("s.py", "rng.random(), 0", "rng.random(), 1")
    assert run("s.toml", "s.zarr", reps=1, recompute=True).sizes["replication"] == 1
    assert np.all(mcsim.load("s.zarr")["simulation"].sel(methods="a") == 1)
