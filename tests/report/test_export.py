"""`mcsim export` and `mcsim.to_frame`: files are read back by pandas and R, against the store."""

import csv
import errno
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import FIXTURES, give_up, needs, unpack, wait_for

import mcsim
from mcsim.report.export import stata, table
from mcsim.report.export.stata_names import variable_label, variable_names

LONG_TEXT = "é" * 1500  # more bytes than any Stata text of fixed width
LEADING = ["n", "law", "flag", "method", "replication", "status", "message"]
RESULTS = ["m", "b[u]", "b[v]", "cov[0,0]", "cov[0,1]", "cov[1,0]", "cov[1,1]", "pick"]
EXTREMES = [np.inf, -np.inf, 1e308, -1e308, 5e-324, np.nan]


def full(x):
    if x[0] > 1:
        raise ValueError(f'"big", é\n{x[0]}')
    if x[0] < -1:
        warnings.warn("small", stacklevel=1)
    pick = "up" if x[1] > 0 else LONG_TEXT
    cov = [[x[0], x[1]], [x[2], x[3]]]
    return {"m": x.mean(), "b": {"u": x[0], "v": x[1]}, "cov": cov, "pick": pick}


def stored(client, folder, **keys):
    path = folder / "s.zarr"
    mcsim.run(mcsim.Experiment(**keys), path, client=client, progress=False)
    return path


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    return stored(
        client,
        tmp_path_factory.mktemp("export"),
        simulate=lambda rng, n, **_: rng.normal(size=n),
        methods={"full": full, "mean": lambda x: {"m": x.mean() / 3e200, "pick": None}},
        cells=[
            {"n": 4, "law": "normal", "flag": True},
            {"n": 9, "law": "t", "flag": False, "reps": 7},
        ],
        reps=20,
        block=6,
    )


@pytest.fixture(scope="module")
def odd_store(client, tmp_path_factory):
    def odd(x):
        results = {"=x": x, "in": EXTREMES, "b": [1], "b[0]": 2, "mixed": "@text"}
        return results | {"words": ["+a", "-1"], "set": {"p", "q"} if x > 0.5 else set()}

    return stored(
        client,
        tmp_path_factory.mktemp("export"),
        simulate=lambda rng, **_: rng.random(),
        methods={"-odd": odd, "plain": lambda x: {"mixed": x}},
        cells=[{"id": 2**60 + 1, "k": "=1+1", "df": 3}, {"id": -3, "k": [1, 2]}],
        reps=6,
    )


@pytest.fixture(scope="module")
def expected(store):
    """The table, built row by row from what plain xarray reads."""
    dataset = xarray.open_zarr(store).load()
    rows = []
    for cell in [(4, "normal", True), (9, "t", False)]:
        in_cell = dataset.sel(dict(zip(LEADING, cell, strict=False)))
        for replication, method in np.argwhere(in_cell["status"].values).tolist():
            one = in_cell.isel(replication=replication, methods=method)
            status = [None, "ok", "warned", "failed"][one["status"].item()]
            picks = one["pick_category"].values[one["pick"].values == 1].tolist()
            numbers = [one["m"].item(), *one["b"].values, *one["cov"].values.ravel()]
            about = [one["methods"].item(), replication, status, one["message"].item() or None]
            rows.append([*cell, *about, *numbers, picks[0] if picks else None])
    whole = pd.DataFrame(rows, columns=LEADING + RESULTS)
    assert (len(whole), whole["status"].nunique(), whole["pick"].nunique()) == (54, 3, 2)
    return whole


def read(path):
    if path.endswith(".csv"):
        return pd.read_csv(path)
    if path.endswith(".parquet"):
        return pd.read_parquet(path)
    with pd.read_stata(path, iterator=True) as reader:
        return reader.read().rename(columns=reader.variable_labels()).replace("", np.nan)


def assert_equal(found, expected):
    found, expected = (x.astype(object).where(x.notna(), None) for x in (found, expected))
    assert list(found) == list(expected)
    assert found.to_numpy().tolist() == expected.to_numpy().tolist()


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.dta"])
@pytest.mark.parametrize("batch_bytes", [table.BATCH_BYTES, 20_000], ids=["one batch", "many"])
def test_pandas_reads_every_value_exactly(store, expected, cli, monkeypatch, name, batch_bytes):
    monkeypatch.setattr(table, "BATCH_BYTES", batch_bytes)
    assert cli("export", store, name).err == f"Wrote 54 rows and 15 columns to {name}\n"
    assert_equal(read(name), expected)
    assert [path.name for path in Path().iterdir()] == [name]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("out.csv", "utils::read.csv"),
        ("out.dta", "haven::read_dta"),
        ("out.parquet", "nanoparquet::read_parquet"),
    ],
)
def test_r_reads_the_file(store, expected, cli, monkeypatch, name, reader):
    needs("Rscript")
    monkeypatch.setattr(table, "BATCH_BYTES", 20_000)
    monkeypatch.setenv("LC_ALL", "C.UTF-8")
    cli("export", store, name)
    package = reader.partition(":")[0]
    script = f"""
        if (!requireNamespace("{package}", quietly = TRUE)) quit(status = 77)
        d <- as.data.frame({reader}("{name}"))
        d$flag <- as.integer(as.logical(d$flag))
        d[8:14] <- lapply(d[8:14], function(v) ifelse(is.na(v), NA, sprintf("%.17g", v)))
        write.csv(d, "back.csv", row.names = FALSE, na = "")
    """
    ended = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True)
    if ended.returncode == 77:  # Debian has no reader of Parquet for R, so CI has none either
        (pytest.skip if package == "nanoparquet" else give_up)(f"R's {package} is not installed")
    assert ended.returncode == 0, ended.stderr
    back = read("back.csv").set_axis(list(expected), axis=1)
    if name == "out.csv":  # R's own parser may miss a number's last bit
        numbers = RESULTS[:-1]
        np.testing.assert_allclose(back[numbers], expected[numbers], rtol=1e-15)
        back[numbers] = expected[numbers]
    assert_equal(back, expected)


def test_to_frame_of_a_store_and_of_its_datasets(store, expected):
    whole = mcsim.to_frame(store)
    assert_equal(whole, expected)
    assert [whole[name].dtype.kind for name in ("n", "flag", "replication", "m")] == [*"ibif"]
    dataset = mcsim.load(store)
    pd.testing.assert_frame_equal(mcsim.to_frame(dataset), whole)

    part = dataset.sel(n=4, methods="full", b_0=["v"]).assign(twice=lambda d: 2 * d["m"])
    part = part.assign_coords(replication=range(20)).isel(replication=slice(5, None))
    wanted = expected.query("n == 4 and method == 'full' and replication >= 5")
    assert_equal(mcsim.to_frame(part), wanted.drop(columns="b[u]").assign(twice=2 * wanted["m"]))

    # This `where` spreads the status and the messages along b_0.
    masked = mcsim.to_frame(dataset.where(dataset["b"] < -1))
    wanted = expected[(expected[["b[u]", "b[v]"]] < -1).any(axis=1)]
    assert_equal(masked[LEADING], wanted[LEADING])
    with pytest.raises(mcsim.InputError, match="no replication that has run"):
        mcsim.to_frame(dataset.where(dataset["status"] > 3))


def test_sets_arrays_of_text_and_clashing_names(odd_store):
    whole = mcsim.to_frame(odd_store)
    odd = whole.query("method == '-odd'")
    plain = whole.query("method == 'plain'")
    assert odd["set[p]"].tolist() == odd["set[q]"].tolist() == (odd["=x"] > 0.5).tolist()
    assert odd["set[p]"].nunique() == 2
    names = ["b[0]", "b[0]_", "words[0]", "words[1]", "mixed"]
    assert odd[names].drop_duplicates().to_numpy().tolist() == [[1, 2, "+a", "-1", "@text"]]
    assert plain["mixed_"].tolist() == odd["=x"].tolist()
    assert plain[[*names, "set[p]"]].isna().all(axis=None)
    cells = pd.DataFrame({"id": [2**60 + 1, -3], "k": ["=1+1", "[1, 2]"], "df": [3, None]})
    assert_equal(whole[list(cells)].drop_duplicates(), cells)


def test_a_selected_category_is_an_indicator(store, expected, cli):
    cli("export", store, "out.csv", "--select", "pick_category=up")
    assert_equal(
        read("out.csv")[["pick[up]"]],
        (expected["pick"] == "up").where(expected["pick"].notna()).to_frame("pick[up]"),
    )


def test_no_text_in_a_csv_is_a_formula(odd_store, cli):
    cli("export", odd_store, "OUT.CSV")
    with open("OUT.CSV", newline="") as file:
        first = next(csv.DictReader(file))
    names = ["k", "method", "mixed", "words[0]", "words[1]"]
    assert [first[name] for name in names] == ["'=1+1", "'-odd", "'@text", "'+a", "-1"]
    assert "'=x" in first
    np.testing.assert_equal([float(first[f"in[{k}]"] or "nan") for k in range(6)], EXTREMES)


def test_what_stata_cannot_hold(odd_store, cli, monkeypatch):
    assert "In in[0], in[1], in[2], the missing value .a" in cli("export", odd_store, "o.dta").err
    first = pd.read_stata("o.dta", convert_missing=True).iloc[0]
    assert [str(first[f"in_{k}"]) for k in range(6)] == [".a", ".b", ".a", "-1e+308", "5e-324", "."]
    assert first[["id", "k", "b_0", "b_0__"]].tolist() == [str(2**60 + 1), "=1+1", 1, 2]
    monkeypatch.setattr(stata, "MAX_VARIABLES", 10)
    assert "with --select, or write a .parquet" in cli("export", odd_store, "o.dta", code=2).err


def test_stata_names():
    long = "a_very_long_name_of_a_result_that_goes_on"
    names = {
        "b[x]": "b_x_2",
        "b_x": "b_x",
        "b x": "b_x_3",
        "irf[-1]": "irf_m1",
        "fpe[BIC,0.5]": "fpe_BIC_0_5",
        "2sls": "_2sls",
        "τ²": "τ_",
        "in": "in_",
        "_N": "_N_",
        "str12": "str12_",
        f"{long}[0]": "a_very_long_nam_t_that_goes_on_0",
        f"{long.replace('of_a', 'of_b')}[0]": "a_very_long_nam_t_that_goes_on_2",
    }
    assert variable_names(list(names)) == list(names.values())
    assert variable_label("x" * 100 + "[7]") == "x" * 39 + "…" + "x" * 37 + "[7]"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("out.xlsx", "End it in .csv, .parquet or .dta"),
        ("absent/out.csv", "there is no folder absent"),
        ("folder.csv", "this is a folder"),
    ],
)
def test_a_bad_destination(store, cli, name, message):
    Path("folder.csv").mkdir()
    assert message in cli("export", store, name, code=2).err


def test_a_full_disk_leaves_the_old_file(store, cli, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("out.dta").write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    assert "out.dta: No space left" in cli("export", store, "out.dta", code=1).err
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"out.dta": "old"}


def test_damaged_and_missing_results_are_left_out_with_a_warning(store, expected, cli):
    shutil.copytree(store, "s.zarr")
    chunk = sorted(Path("s.zarr/m").glob("c.*"))[0]
    chunk.write_bytes(b"spoilt")
    assert f"damaged or missing files: {chunk}" in cli("export", "s.zarr", "out.csv").err
    assert_equal(read("out.csv"), expected.query("n == 9 or replication >= 6"))

    for folder in ("status", "__mcsim/seconds"):  # without both, the block was never written
        Path("s.zarr", folder, chunk.name).unlink()
    with pytest.warns(UserWarning, match="incomplete, so the table lacks 12 rows"):
        mcsim.to_frame("s.zarr")
    for folder in ("status", "__mcsim/seconds"):
        for path in Path("s.zarr", folder).glob("c.*"):
            path.unlink()
    assert "holds no results yet" in cli("export", "s.zarr", "none.csv", code=2).err
    assert not Path("none.csv").exists()


@pytest.mark.slow
def test_a_store_in_the_middle_of_its_run(study, start, cli):
    start("run", study, "--out", "s.zarr", "--workers", 1, "--reps", 5000, PAUSE=0.02)
    wait_for(lambda: any(Path("s.zarr/__mcsim/pieces").glob("*[!l]")))  # not a ".partial"
    assert "still being run" in cli("export", "s.zarr", "out.csv").err
    rows = read("out.csv")
    loaded = mcsim.load("s.zarr")["estimate"].to_series()
    keys = rows[["n", "replication", "method"]].itertuples(index=False, name=None)
    assert rows["estimate"].tolist() == [loaded[key] for key in keys]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("archive", sorted(FIXTURES.glob("*.tar.gz")), ids=lambda path: path.name)
def test_the_stores_of_earlier_releases(archive, cli):
    unpack(archive)
    stores = [path for path in Path().rglob("*.zarr") if path.name != "three.zarr"]
    assert stores
    for path in stores:
        cli("export", path, "out.parquet")
        rows = read("out.parquet")
        dataset = mcsim.load(path)
        assert len(rows) == (dataset["status"] > 0).sum() > 0
        for name in dataset.data_vars.keys() - {"status", "message"}:
            if f"{name}_category" not in dataset.dims:
                columns = [each for each in rows if each.partition("[")[0] == name]
                assert np.nansum(rows[columns]) == pytest.approx(np.nansum(dataset[name]))
