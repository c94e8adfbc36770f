"""Pieces, and compactions that are killed or overtaken at every one of their steps."""

import itertools
import os
import shutil
from pathlib import Path

import pytest
import xarray as xr
from helpers import contents, done, unpack

import mcsim
from mcsim.common import lease
from mcsim.engine.store import arrays, compaction, journal, pieces
from mcsim.engine.store.damage import damaged_files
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
    assert not store.damaged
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


@pytest.fixture
def half_filled(study, run_uncompacted):
    """A store with one block, whose odd replications are still in a piece.

    "earlier.zarr" is the same store before that piece was saved.
    """
    path = Path("start.zarr")
    run_uncompacted(path, {"reps": 4, "n": [5]})
    store = Store(path)
    ((cell, parts),) = store.parts.items()
    results = [each for part in parts for each in part.read()]
    shutil.rmtree(pieces.pieces_folder(path))
    for parity in (0, 1):
        part = pieces.PiecePart.of(cell, [each.where(each.reps % 2 == parity) for each in results])
        pieces.write_piece(pieces.new_piece_name(path, 1, pieces.WHOLE_RUN), [part], [])
        if parity == 0:
            compaction.compact(path)
            shutil.copytree(path, "earlier.zarr")
    return path


def check_kill_at_each_step(start, at_rename):
    """Check that a compaction of `start` loses nothing wherever it is killed, and is resumed."""
    before = read_results(start)
    shutil.copytree(start, "whole.zarr")
    left = []

    def copy_as_a_kill_leaves_it():
        left.append(Path(f"left-{len(left)}.zarr"))
        shutil.copytree("whole.zarr", left[-1], ignore=shutil.ignore_patterns("folding"))
        at_rename(1, copy_as_a_kill_leaves_it)

    at_rename(1, copy_as_a_kill_leaves_it)
    compaction.compact(Path("whole.zarr"))
    at_rename(0, None)
    assert len(left) > 5
    for store in left:
        assert read_results(store) == before
        compaction.compact(store)
        assert contents(store) == contents("whole.zarr")
        assert read_results(store) == before
        assert damaged_files(Store(store)) == []


def test_filling_a_block_further_may_be_killed_at_any_step(half_filled, at_rename):
    check_kill_at_each_step(half_filled, at_rename)


def test_giving_records_to_a_store_of_format_2_may_be_killed_at_any_step(at_rename):
    unpack("version-2-release.tar.gz")
    check_kill_at_each_step(Path("version-2-release.zarr"), at_rename)
    assert Store(Path("whole.zarr")).arrays.states


def test_a_reader_sees_no_damage_in_a_block_that_is_filled_under_it(half_filled, monkeypatch):
    expected = read_results(half_filled)
    open_chunk = arrays.StoredArrays.open_chunk
    for interrupted in ("status", "estimate", "ends"):
        store = Path(shutil.copytree(half_filled, f"{interrupted}.zarr"))

        def compact_first(self, array, *block, interrupted=interrupted):
            if array == interrupted:
                monkeypatch.setattr(arrays.StoredArrays, "open_chunk", open_chunk)
                compaction.compact(self.path)
            return open_chunk(self, array, *block)

        monkeypatch.setattr(arrays.StoredArrays, "open_chunk", compact_first)
        assert read_results(store) == expected
        assert not Store(store).pieces


@pytest.mark.parametrize("old", ["status", "estimate", "__mcsim/seconds"])
def test_a_chunk_from_before_its_block_was_filled_is_damage(half_filled, old):
    compaction.compact(half_filled)
    shutil.copy(f"earlier.zarr/{old}/c.0.0.0", half_filled / old)
    store = Store(half_filled)
    assert not store.read(0, range(4), ()).status.any()
    assert store.damaged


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
