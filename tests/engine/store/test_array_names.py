"""Stores whose arrays have names that a file system may take as one."""

import shutil
import unicodedata
from pathlib import Path

import pytest
import xarray as xr
from helpers import contents

import mcsim
from mcsim.driver.status.collect import status_of
from mcsim.engine.store.compaction import compact
from mcsim.engine.store.damage import damaged_files
from mcsim.engine.store.store import Store


def write_study(results):
    Path("s.py").write_text(
        "import xarray\n"
        "def simulate(rng, T):\n    return rng.normal(size=T)\n"
        f"def analyse(x):\n    return {results}\n"
    )
    Path("s.toml").write_text(
        'reps = 2\nsimulate = "s.py:simulate"\nanalyse = "s.py:analyse"\n[grid]\nT = [8, 9]\n'
    )


def copy_ignoring_case(source, target):
    """Copy a store as to macOS: folders that are alike become one, and the last file wins.

    Each other spelling becomes a link to that folder. Returns the links.
    """
    Path(target).mkdir()
    shutil.copy(Path(source, "zarr.json"), target)
    first_names = {}
    links = []
    for folder in sorted(path for path in Path(source).iterdir() if path.is_dir()):
        folded = unicodedata.normalize("NFD", folder.name).lower()
        first = first_names.setdefault(folded, folder.name)
        shutil.copytree(folder, Path(target, first), dirs_exist_ok=True)
        if first != folder.name:
            links.append(Path(target, folder.name))
            links[-1].symlink_to(first)
    return links


@pytest.fixture
def _links_are_not_listed(monkeypatch):
    """A file system that ignores case opens each spelling, but lists only one."""
    monkeypatch.setattr(
        "mcsim.engine.store.array_names.list_folder",
        lambda folder: [path.name for path in folder.iterdir() if not path.is_symlink()],
    )


@pytest.mark.slow
@pytest.mark.usefixtures("_links_are_not_listed")
def test_a_store_works_where_case_is_ignored_and_after_it_is_copied_back(run):
    write_study(
        r"""{"t": x[0], "b": x[1], "B": x[2], "Status": x[3], "MESSAGE": x[4], "\u00e9": x[5],
        "e\u0301": x[6], "v": xarray.DataArray(x[:2], {"Methods": ["p", "q"]})}"""
    )
    results = run("s.toml", "s.zarr")
    assert len(results.data_vars) == 10
    assert xr.open_zarr("s.zarr").load().identical(results)

    copy = Path("copy.zarr")
    links = copy_ignoring_case("s.zarr", copy)
    assert len(links) == 6
    assert xr.open_zarr(copy).load().identical(results)
    assert damaged_files(Store(copy)) == []
    compact(copy)
    assert xr.open_zarr(copy).load().identical(results)

    for link in links:  # as after a copy back to Linux
        link.unlink()
    assert mcsim.load(copy).identical(results)
    status = status_of(copy)
    assert (status["state"], status["done"]) == ("incomplete", 4)
    run("s.toml", copy)
    assert contents(copy) == contents("s.zarr")


@pytest.mark.usefixtures("_links_are_not_listed")
def test_three_names_that_clash_get_a_warning_and_are_never_mixed_up(run):
    write_study('{"ab": x[0], "Ab": x[1], "AB": x[2]}')
    with pytest.warns(UserWarning, match="the names 'ab', 'Ab' and 'AB' are one name"):
        results = run("s.toml", "s.zarr")
    assert xr.open_zarr("s.zarr").load().identical(results)
    copy_ignoring_case("s.zarr", "copy.zarr")
    assert status_of(Path("copy.zarr"))["done"] == 0
