"""Whole stores: opening, growing, changed code, damage, and the formats of earlier releases."""

import json
import subprocess
import warnings
from collections import Counter
from pathlib import Path

import pytest
import xarray as xr
from helpers import FIXTURES, contents, edit, frame

import mcsim
from mcsim import InputError


def unpack(version):
    subprocess.run(["tar", "xf", FIXTURES / f"version-{version}.tar.gz"], check=True)


@pytest.mark.slow
def test_plain_xarray_opens_a_store_without_a_warning(run, study):
    results = run(study, "s.zarr")
    assert xr.open_zarr("s.zarr").load().identical(results)
    assert results["ends"].dims == ("n", "replication", "methods", "ends_0")
    assert (results.attrs["mcsim_format"], results.attrs["seed"]) == (3, 7)
    assert json.loads(results.attrs["spec"])["grid"] == {"n": [5, 20]}
    assert json.loads(results.attrs["versions"])[0]["mcsim"] == mcsim.__version__
    assert not Path("s.zarr.run").exists()


@pytest.mark.slow
def test_a_store_too_large_for_memory_stays_on_disk(run, study, monkeypatch):
    results = run(study, "s.zarr")
    monkeypatch.setattr("mcsim.engine.store.dataset.IN_MEMORY_BYTES", 0)
    lazy = mcsim.load("s.zarr")
    assert lazy["estimate"].chunks
    assert lazy.equals(results)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "new"),
    [
        ({"reps": 50}, {"mean": 20, "bootstrap": 20}),
        ({"n": [20, 9, 5]}, {"mean": 40, "bootstrap": 40}),
        ({"methods.again": "study.py:bootstrap"}, {"mean": 0, "bootstrap": 80}),
    ],
)
def test_growing_computes_only_what_is_new_and_equals_a_fresh_run(run, study, calls, settings, new):
    run(study, "grown.zarr")
    calls()
    run(study, "grown.zarr", set=settings)
    assert calls() == Counter(new)
    run(study, "fresh.zarr", set=settings)
    assert contents("grown.zarr") == contents("fresh.zarr")


def test_a_finished_store_needs_no_work_and_takes_new_summaries(run, study, calls):
    run(study, "s.zarr")
    calls()
    fewer = run(study, "s.zarr", reps=10, set={"summaries.estimate.kind": "sd"})
    assert (calls(), fewer.sizes["replication"]) == ({}, 10)
    assert set(mcsim.summarise("s.zarr")["metric"]) == {"estimate"}
    assert mcsim.load("s.zarr")["status"].shape == (2, 40, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "difference"),
    [
        ({"seed": 1}, "seed is 2022 in the store and 1 now"),
        ({"grid.n": [900], "dgp.n": "= n"}, "simulation: n is 1000 in the store and 900 now"),
        ({"dgp.n": 900}, "simulation: n is 1000 in the store and 900 now"),
        ({"forecast.taus": 0.5}, "forecast.taus"),
    ],
)
def test_a_different_spec_is_refused_by_name(run, settings, difference):
    run("paper-main", "s.zarr", reps=1, set={"scenario": 1})
    before = contents("s.zarr")
    with pytest.raises(InputError, match=difference), warnings.catch_warnings(action="ignore"):
        run("paper-main", "s.zarr", reps=1, set={"scenario": 1} | settings, recompute=True)
    assert contents("s.zarr") == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "named", "untouched"),
    [
        ("np.median", "np.mean", "method bootstrap", "mean"),
        ("SHIFT = 1.0", "SHIFT = 2.0", "the simulation", None),
        ('"a") as calls', '"a+") as calls', "method mean, method bootstrap", None),
    ],
)
def test_changed_code_is_named_and_recomputed(run, study, calls, old, new, named, untouched):
    run(study, "s.zarr")
    edit("study.py", old, new)
    with pytest.raises(InputError, match=f"the code of {named} has changed.*--recompute"):
        run(study, "s.zarr")
    calls()
    run(study, "s.zarr", recompute=True)
    assert calls()[untouched] == 0
    run(study, "fresh.zarr")
    assert contents("s.zarr") == contents("fresh.zarr")


def test_comments_and_other_functions_are_no_change(run, study, calls):
    run(study, "s.zarr")
    calls()
    edit("study.py", "def mean(data):", 'def other(): ...\n# Why\ndef mean(data):\n    """What."""')
    run(study, "s.zarr")
    assert not calls()


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["truncate", "empty", "flip", "delete"])
@pytest.mark.parametrize("array", ["estimate", "status"])
def test_a_damaged_chunk_is_found_left_out_and_recomputed(run, cli, client, study, array, damage):
    run(study, "s.zarr")
    before = contents("s.zarr")
    chunk = Path(f"s.zarr/{array}/c.1.3.0")
    data = chunk.read_bytes()
    damaged_data = {
        "truncate": data[:-9],
        "empty": b"",
        "flip": data[:12] + bytes([data[12] ^ 1]) + data[13:],
    }
    chunk.unlink() if damage == "delete" else chunk.write_bytes(damaged_data[damage])
    tables = cli("tables", "s.zarr", "--format", "csv")
    status = cli("status", "s.zarr").out
    assert set(frame(tables.out).query("n == 20")["reps"]) == {36}
    is_seen_by_status = array == "status" or damage != "flip"  # it reads only checksums
    assert ("36/40" in status) == is_seen_by_status
    with pytest.warns(UserWarning, match=str(chunk)):
        assert mcsim.load("s.zarr")["ends"].count() == 2 * 76
    assert str(chunk) in tables.err
    assert (str(chunk) in status) == is_seen_by_status
    cli("run", study, "--out", "s.zarr", "--scheduler", client.scheduler.address)
    assert contents("s.zarr") == before


@pytest.mark.slow
def test_a_store_that_release_1_left_in_mid_move_is_put_back(run, study, calls):
    run(study, "s.zarr")
    before = contents("s.zarr")
    calls()
    Path("s.zarr.run").mkdir()
    Path("s.zarr").rename("s.zarr.run/previous")
    run(study, "s.zarr")
    assert (contents("s.zarr"), calls()) == (before, {})


def test_a_folder_that_is_no_store_is_never_written_to(cli, study):
    Path("thesis").mkdir()
    Path("thesis/draft.tex").write_text("mine")
    assert "not an mcsim store" in cli("run", study, "--out", "thesis", code=2).err
    assert [path.name for path in Path("thesis").iterdir()] == ["draft.tex"]


def test_a_newer_format_is_refused_by_name(run, cli, study):
    run(study, "s.zarr")
    edit("s.zarr/zarr.json", '"mcsim_format": 3', '"mcsim_format": 99')
    for command in (["tables", "s.zarr"], ["status", "s.zarr"], ["run", study, "--out", "s.zarr"]):
        assert "format version 99" in cli(*command, code=2).err


@pytest.mark.slow
def test_the_version_1_fixture_opens_whole_and_grows(run, cli):
    unpack(1)
    results = mcsim.load("version-1.zarr")
    expected = frame((FIXTURES / "version-1.csv").read_text())
    assert set(results["status"].values.flat) == {1, 2, 3}
    assert ": complete" in cli("status", "version-1.zarr").out
    assert "ValueError: a high start" in results["message"].values
    table = frame(cli("tables", "version-1.zarr", "--format", "csv").out)
    assert table.round(10).equals(expected.round(10))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mcsim.driver.run.provenance.__version__", "later")
        with pytest.warns(UserWarning, match="versions changed"):
            grown = run(FIXTURES / "version-1.toml", "version-1.zarr", reps=12)
    assert grown.isel(replication=slice(10)).equals(results)
    assert (results.attrs["mcsim_format"], grown.attrs["mcsim_format"]) == (1, 3)
    assert "and 60 results with no time on record" in cli("status", "version-1.zarr").out


@pytest.mark.slow
def test_a_store_of_version_1_is_finished_in_place(run):
    unpack(1)
    whole = mcsim.load("version-1.zarr")
    Path("version-1.zarr/status/c.1.1.0").unlink()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "since .* versions changed")
        xr.testing.assert_allclose(run(FIXTURES / "version-1.toml", "version-1.zarr"), whole)
    assert xr.open_zarr("version-1.zarr")["status"].equals(whole["status"])


@pytest.mark.slow
def test_the_version_2_fixture_opens_whole_and_is_compacted(run, cli):
    """Its arrays hold 6 replications, and its pieces 4 more."""
    for version in (1, 2):
        unpack(version)
    expected = mcsim.load("version-1.zarr")
    xr.testing.assert_allclose(mcsim.load("version-2.zarr"), expected)
    assert xr.open_zarr("version-2.zarr").sizes["replication"] == 6
    assert "Computing time" in cli("status", "version-2.zarr").out
    run(FIXTURES / "version-1.toml", "version-2.zarr")
    xr.testing.assert_allclose(xr.open_zarr("version-2.zarr").load(), expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:since .* versions changed")
def test_the_store_of_release_1_2_opens_whole_replays_and_grows(run):
    for version in (1, "2-release"):
        unpack(version)
    expected = mcsim.load("version-1.zarr")
    xr.testing.assert_allclose(mcsim.load("version-2-release.zarr"), expected)
    again = mcsim.replay("version-2-release.zarr", 3, {"n": 80}, method="QR")[1]["QR"]
    stored = expected["fpe"].sel(n=80, replication=3, methods="QR").max("criterion")
    assert again["fpe"].values == pytest.approx(stored.values)
    grown = run(FIXTURES / "version-1.toml", "version-2-release.zarr", reps=11)
    xr.testing.assert_allclose(grown["fpe"].isel(replication=slice(10)), expected["fpe"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:since .* versions changed")
@pytest.mark.filterwarnings("ignore:method analyse gave other results")
def test_the_version_3_fixture_opens_whole_keeps_its_doubts_and_resumes(run, cli):
    """It has a factor T and a result t, a timing, and a cell that an edit has outdated."""
    unpack(3)
    stored = mcsim.load("version-3/s.zarr")
    assert stored["t"].equals(xr.open_zarr("version-3/s.zarr")["t"].load())
    assert stored["t"].mean(["replication", "methods"]).round(-1).values.tolist() == [0, 100]
    status = cli("status", "version-3/s.zarr").out
    assert ": complete" in status
    assert "other values of 'seconds'" in status
    assert "at T=20 date from before a change" in status
    grown = run("version-3/s.toml", "version-3/s.zarr", reps=5, recompute=True)
    assert (grown["t"] > 90).all()
    assert grown["t"].sel(T=50)[:4].equals(stored["t"].sel(T=50))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:since .* versions changed")
def test_a_store_of_version_1_notices_an_edit_by_replaying(run):
    unpack(1)
    for name in ("version-1.toml", "version_1.py"):
        Path(name).write_text((FIXTURES / name).read_text())
    edit("version_1.py", '"start": sample.y[0]', '"start": sample.y[0] * 1.001')
    with pytest.raises(InputError, match=r"method moody would now.*\n.*start was"):
        run("version-1.toml", "version-1.zarr")
    edit("version_1.py", "1.001", "(1 + 1e-13)")
    assert run("version-1.toml", "version-1.zarr", reps=11)["start"].notnull().any()
    edit("version_1.py", "a low start", "low")
    with pytest.raises(InputError, match=r"version_1\.py: moody"):
        run("version-1.toml", "version-1.zarr")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:since .* versions changed")
def test_the_version_2_fixture_with_an_archive_replays_and_resumes(run, cli):
    """It has listed cells, a string result, a late-opened file, and a method that is left out."""
    unpack("2-study")
    Path("study").rename("moved")
    stored = mcsim.load("carrying.zarr")
    assert stored["draw"].count(["n", "law", "replication"]).values.tolist() == [7, 7]
    assert "method negated" in cli("status", "carrying.zarr").out
    again = mcsim.replay("carrying.zarr", 2, {"n": 1}, method="negated")[1]["negated"]
    assert again["draw"] == stored["draw"].sel(n=1, replication=2, methods="negated").max()
    assert run("moved/s.toml", "carrying.zarr", reps=5)["draw"].count() == 20
    edit("moved/shift.txt", "1", "2")
    with pytest.raises(InputError, match=r"the data of .*\n  shift.txt"):
        run("moved/s.toml", "carrying.zarr")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:since .* versions changed")
@pytest.mark.parametrize("version", [1, 2])
def test_a_store_of_an_earlier_format_gains_a_factor(run, version):
    unpack(version)
    store = f"version-{version}.zarr"
    before = mcsim.load(store)
    settings = {"grid.count": [3, 2], "forecast.forecasts": "= count"}
    after = run(FIXTURES / "version-1.toml", store, set=settings)
    assert after.sel(count=2, drop=True).equals(before)
    assert not after["fpe"].sel(count=3, drop=True).equals(before["fpe"])
    assert xr.open_zarr(store)["fpe"].equals(after["fpe"])
