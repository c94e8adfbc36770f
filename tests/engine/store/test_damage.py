"""Stores that have lost files, and copies that mix the files of two stores or two states of one."""

import random
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from helpers import contents, edit, unpack

import mcsim
from mcsim import InputError
from mcsim.driver.status.collect import status_of
from mcsim.engine.store.damage import damaged_files
from mcsim.engine.store.store import Store

STUDY = """
import warnings


def simulate(rng, n):
    with open("shift.txt") as file:
        return rng.normal(size=n) + float(file.read())


def analyse(data):
    if data[0] > 50:
        warnings.warn("large")
    return {"m": data.mean()}
"""
STORE = Path("s.zarr")


@pytest.fixture(autouse=True)
def _study():
    """A study with one block in each cell, a warning, and a file that its replications open."""
    Path("s.py").write_text(STUDY)
    Path("shift.txt").write_text("100")
    Path("s.toml").write_text(
        'reps = 2\nblock = 2\nsimulate = "s.py:simulate"\nanalyse = "s.py:analyse"\n'
        "[grid]\nn = [3, 4]\n"
    )


def files_of(store):
    return sorted(path.relative_to(store) for path in Path(store).rglob("*") if path.is_file())


def reset(source):
    shutil.rmtree(STORE, ignore_errors=True)
    shutil.copytree(source, STORE)


def values_of(store):
    """Return the valid values of `m` as bytes, by cell. A cell without results has no entry."""
    opened = Store(Path(store))
    blocks = {cell: opened.read(cell, range(2)) for cell in range(len(opened.manifest.cells))}
    return {cell: b.values["m"].tobytes() for cell, b in blocks.items() if b.status.any()}


@pytest.mark.slow
def test_the_loss_of_any_file_is_repaired_or_refused(run):
    run("s.toml", "whole.zarr", set={"n": [3]})
    assert damaged_files(Store(Path("whole.zarr"))) == []
    names = [name for name in files_of("whole.zarr") if {"checks", "memory"}.isdisjoint(name.parts)]
    assert len(names) == 18  # without the findings and the peak memory, on which no result depends
    refused = []
    for name in names:
        reset("whole.zarr")
        (STORE / name).unlink()
        try:
            status = status_of(STORE)
        except InputError:
            with pytest.raises(InputError, match=f"{STORE / name}: .* Restore that file"):
                run("s.toml", STORE, set={"n": [3]})
            refused.append(str(name))
            continue
        assert (status["state"], status["damaged"]) == ("incomplete", [str(STORE / name)])
        assert damaged_files(Store(STORE)) == [STORE / name]
        is_of_block = name.name == "c.0.0.0"
        assert status["done"] == (0 if is_of_block else 2)  # so nothing else is computed again
        run("s.toml", STORE, set={"n": [3]})
        assert status_of(STORE)["state"] == "complete", name
        assert contents(STORE) == contents("whole.zarr")
        assert (STORE / name).exists()
    assert refused == ["__mcsim/revisions/1/revision.json", "zarr.json"]


def test_every_spoilt_file_is_listed_without_a_change_and_then_repaired(run):
    run("s.toml", STORE)
    before = contents(STORE)
    patterns = ["n/*", "m/*", "message/c.1*", "__mcsim/files/*", "__mcsim/opened/*"]
    spoilt = sorted(path for pattern in patterns for path in STORE.glob(pattern))
    for path in spoilt:
        path.write_bytes(b"?" + path.read_bytes()[1:])
    saved = {name: (STORE / name).read_bytes() for name in files_of(STORE)}
    assert damaged_files(Store(STORE)) == spoilt
    assert {name: (STORE / name).read_bytes() for name in files_of(STORE)} == saved
    run("s.toml", STORE)
    assert damaged_files(Store(STORE)) == []
    assert contents(STORE) == before


def test_a_lost_revision_is_refused_and_a_lost_list_hides_no_edit(run):
    run("s.toml", STORE)
    shutil.rmtree(STORE / "__mcsim/opened")
    Path("shift.txt").write_text("0")
    with pytest.raises(InputError, match=r"shift\.txt"):
        run("s.toml", STORE)
    run("s.toml", STORE, keep=True)
    Path(STORE, "__mcsim/revisions/1").rename("first")
    assert status_of(STORE)["state"] == "complete"
    assert damaged_files(Store(STORE)) == [STORE / "__mcsim/revisions/1/revision.json"]
    Path("first").rename(STORE / "__mcsim/revisions/1")
    shutil.rmtree(STORE / "__mcsim/revisions/2")
    with pytest.raises(InputError, match=r"revisions/2/revision\.json: .* restore the file"):
        run("s.toml", STORE)


def test_a_store_without_its_internal_folder_opens_whole(run):
    results = run("s.toml", STORE)
    shutil.rmtree(STORE / "__mcsim")
    assert status_of(STORE)["state"] == "complete"
    assert mcsim.load(STORE).identical(results)


def test_a_damaged_block_that_no_run_computes_is_removed(run):
    run("s.toml", STORE)
    run("s.toml", STORE, set={"n": [3]})
    shutil.copy(STORE / "m/c.0.0.0", STORE / "m/c.1.0.0")
    assert status_of(STORE)["damaged"] == [str(STORE / "m/c.1.0.0")]
    run("s.toml", STORE, set={"n": [3]})
    assert status_of(STORE)["state"] == "complete"
    assert xr.open_zarr(STORE)["m"].count("replication").values.tolist() == [[2], [0]]


@pytest.mark.slow
@pytest.mark.parametrize("newer", ["recomputed", "rebuilt"])
def test_a_copy_that_was_cut_off_never_mixes_results(run, newer):
    """The rebuilt store is another one, with the same description and the same revision number."""
    run("s.toml", "old.zarr")
    if newer == "recomputed":
        shutil.copytree("old.zarr", "new.zarr")
        edit("s.py", "data.mean()", "data.max()")
    Path("shift.txt").write_text("0")
    run("s.toml", "new.zarr", recompute=True)
    old = values_of("old.zarr")
    new = values_of("new.zarr")

    def copy_over_old(names):
        reset("old.zarr")
        for name in names:
            (STORE / name).parent.mkdir(exist_ok=True)
            shutil.copy(Path("new.zarr", name), STORE / name)

    files = files_of("new.zarr")
    as_rsync = sorted(files, key=lambda name: (name.parent.parts, name.name))
    rng = random.Random(1)
    mixes = [order[:end] for order in (files, as_rsync) for end in range(len(files))]
    mixes += [rng.sample(files, rng.randrange(len(files))) for _ in range(15)]
    for names in mixes:
        copy_over_old(names)
        try:
            found = values_of(STORE)
        except InputError:  # results have arrived before their revision
            assert Path("__mcsim/revisions/2/revision.json") not in names
            continue
        is_new = Path("__mcsim/zarr.json") in names
        assert found.items() <= (new if is_new else old).items(), names
        if status_of(STORE)["state"] == "complete":
            assert contents(STORE) == contents("new.zarr" if is_new else "old.zarr"), names

    copy_over_old(name for name in files if name != Path("m/c.1.0.0"))
    with pytest.warns(UserWarning, match=r"m/c\.1\.0\.0\. They read as not run"):
        assert mcsim.load(STORE)["m"].count() == 2
    # The copy has not deleted the other store's list of opened files, which looks like an edit.
    run("s.toml", STORE, recompute=newer == "rebuilt")
    assert contents(STORE) == contents("new.zarr")

    copy_over_old(files)  # the copy is whole, but has not deleted the old warnings
    status = status_of(STORE)
    assert status["done"] == 4
    assert status["damaged"] == [str(STORE / f"message/c.{cell}.0.0") for cell in (0, 1)]
    run("s.toml", STORE, recompute=newer == "rebuilt")
    assert contents(STORE) == contents("new.zarr")


def test_chunks_are_not_read_by_the_description_of_other_arrays(run):
    run("s.toml", STORE)
    shutil.copy(STORE / "zarr.json", "old.json")
    run("s.toml", STORE, set={"n": [4, 3]})
    expected = contents(STORE)
    shutil.copy("old.json", STORE / "zarr.json")
    assert values_of(STORE) == {}
    assert str(STORE / "zarr.json") in status_of(STORE)["damaged"]
    run("s.toml", STORE, set={"n": [4, 3]})
    assert contents(STORE) == expected


@pytest.mark.parametrize("version", ["1", "2-release"])
def test_the_lost_labels_of_an_older_store_are_reported(version):
    unpack(f"version-{version}.tar.gz")
    store = Path(f"version-{version}.zarr")
    assert damaged_files(Store(store)) == []
    (store / "n/c.0").unlink()
    assert status_of(store)["damaged"] == [str(store / "n/c.0")]


def test_looking_for_damage_does_not_import_zarr():
    unpack("version-2-release.tar.gz")
    code = (
        "import pathlib, sys; from mcsim.driver.status.collect import status_of;"
        "status_of(pathlib.Path('version-2-release.zarr')); sys.exit('zarr' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
