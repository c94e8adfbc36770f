"""Pieces, and compactions that are killed or overtaken at every one of their steps."""

import itertools
import os
import shutil
from pathlib import Path

import pytest
import xarray as xr
from helpers import contents, done

import mcsim
from mcsim.common import lease
from mcsim.engine.store import compaction, journal
from mcsim.engine.store.store import Store

pytestmark = pytest.mark.slow

SMALL = {"reps": 5, "n": [5]}
GROWN = {"reps": 7, "n": [9, 5]}


class Killed(BaseException):
    """Stands for a kill of the process: no `except Exception` catches it."""


@pytest.fixture
def run_uncompacted(run, study, monkeypatch):
    """A function that runs the study, and is killed just before the compaction."""

    def kill(*_):
        raise Killed

    def call(store, settings):
        with monkeypatch.context() as patch:
            patch.setattr("mcsim.driver.run.run.compact", kill)
            with pytest.raises(Killed):
                run(study, store, set=settings)

    return call


@pytest.fixture
def at_rename(monkeypatch):
    """`at_rename(k, action)` calls `action` just before the k-th rename from now on.

    It returns a function that tells whether that rename has come. Leases have no heartbeat here,
    and their holders are evicted at once.
    """
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.01)
    monkeypatch.setattr(lease.Lease, "_beat_until", lambda *_: None)
    monkeypatch.setattr(lease, "EVICTION_SECONDS", 0)
    plan = {"left": 0}

    def counted(rename):
        def call(*paths):
            plan["left"] -= 1
            if plan["left"] == 0:
                plan["action"]()
            return rename(*paths)

        return call

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, counted(getattr(os, name)))

    def arrange(count, action):
        plan.update(left=count, action=action)
        return lambda: plan["left"] <= 0

    return arrange


def read_results(path):
    store = Store(Path(path))
    blocks = [store.read(cell, range(7)) for cell in range(len(store.manifest.cells))]
    return [(b.status.tobytes(), {k: v.tobytes() for k, v in b.values.items()}) for b in blocks]


def test_readers_count_pieces_as_they_do_arrays(run, cli, study, run_uncompacted):
    expected = run(study, "compacted.zarr", set=GROWN)
    run(study, "s.zarr", set=SMALL)
    run_uncompacted("s.zarr", GROWN)
    assert mcsim.load("s.zarr").identical(expected)
    assert cli("tables", "s.zarr").out == cli("tables", "compacted.zarr").out
    assert "incomplete, 14 of 14" in cli("status", "s.zarr").out
    run(study, "s.zarr", set=GROWN)
    assert xr.open_zarr("s.zarr", consolidated=False).load().equals(expected)


@pytest.mark.parametrize("fault", ["killed", "overtaken"])
def test_a_compaction_may_be_stopped_at_any_step(
    run, study, run_uncompacted, at_rename, monkeypatch, fault
):
    """An overtaken compaction pauses while the store grows and another compacts it, then wakes."""
    final = GROWN | {"reps": 9}
    run(study, "expected.zarr", set=final if fault == "overtaken" else GROWN)
    run(study, "start.zarr", set=SMALL)
    run_uncompacted("start.zarr", GROWN)
    before = read_results("start.zarr")
    store = Path("s.zarr")
    shutil.copytree("start.zarr", "later.zarr")
    run_uncompacted("later.zarr", final)

    def interrupt():
        if fault == "killed":
            shutil.copytree(store, "left.zarr")  # as it is now, with nothing tidied
            raise Killed
        assert read_results(store) == before
        shutil.copytree("later.zarr/__mcsim/revisions/3", store / "__mcsim/revisions/3")
        for piece in Path("later.zarr/__mcsim/pieces").glob("3-*"):
            shutil.copy(piece, store / "__mcsim/pieces")
        compaction.compact(store)

    for step in itertools.count(1):
        shutil.copytree("start.zarr", store)
        was_interrupted = at_rename(step, interrupt)
        try:
            compaction.compact(store)
        except Killed:
            shutil.rmtree(store)
            shutil.copytree("left.zarr", store)
            shutil.rmtree("left.zarr")
            assert read_results(store) == before
            compaction.compact(store)
        if not was_interrupted():
            break
        assert contents(store) == contents("expected.zarr")
        assert Store(store).is_compacted
        shutil.rmtree(store)
    assert step > 30


def test_a_reader_follows_results_that_are_moved_under_it(run, study, run_uncompacted):
    run(study, "s.zarr", set=SMALL)
    run_uncompacted("s.zarr", GROWN)
    reader = Store(Path("s.zarr"))
    before = read_results("s.zarr")
    run(study, "s.zarr", set={"reps": 9, "n": [5, 9]})  # the cells change places
    assert reader.read(1, range(7)).values["ends"].tobytes() == before[1][1]["ends"]


@pytest.mark.parametrize("damage", [lambda data: data[:-20], lambda data: b"\0" + data[1:]])
def test_a_damaged_piece_is_left_out_and_computed_again(run, cli, study, run_uncompacted, damage):
    run_uncompacted("s.zarr", {})
    piece = next(Path("s.zarr/__mcsim/pieces").iterdir())
    piece.write_bytes(damage(piece.read_bytes()))
    assert done("s.zarr") < 80
    assert str(piece) in cli("status", "s.zarr").out
    run(study, "s.zarr")
    run(study, "fresh.zarr")
    assert contents("s.zarr") == contents("fresh.zarr")
    assert not piece.exists()


def test_a_long_run_keeps_few_files(run, study, run_uncompacted, monkeypatch):
    monkeypatch.setattr(journal, "MAX_UNSAVED_BYTES", 0)  # a piece for each of 100 tasks
    run_uncompacted("s.zarr", {"block": 1, "reps": 50})
    assert len(list(Path("s.zarr/__mcsim/pieces").iterdir())) == 1 + 4 + 4  # 100 in base 8
    assert mcsim.load("s.zarr").equals(run(study, reps=50))
