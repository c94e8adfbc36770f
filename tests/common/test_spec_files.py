"""Combining TOML files with `use` and `--set`, and tracing each key to where it was written."""

from pathlib import Path

import pytest

from mcsim.common.spec_files import (
    apply_settings,
    decode,
    folder_of,
    key_location,
    parse_settings,
    read_toml,
    resolve_use,
)
from mcsim.errors import InputError


def read_with_use(name):
    return resolve_use(read_toml(Path(name)), "dgps")


@pytest.fixture
def table():
    """The keys of top.toml, which uses a file in another folder."""
    Path("shared").mkdir()
    Path("shared/base.toml").write_text("n = 1\nrows = [{x = 1}]\n[errors]\ndf = 5\nscale = 2")
    Path("top.toml").write_text('use = "shared/base"\n[errors]\ndf = 3')
    return read_with_use("top.toml")


def test_use_merges_nested_tables(table):
    assert table == {"n": 1, "rows": [{"x": 1}], "errors": {"df": 3, "scale": 2}}


@pytest.mark.parametrize(
    ("keys", "location"),
    [
        (["errors", "df"], "top.toml: errors.df"),
        (["errors", "scale"], "shared/base.toml: errors.scale"),
        (["rows", 0, "x"], "shared/base.toml: rows.0.x"),
        (["errors", "missing"], "top.toml: errors.missing"),
        (["missing", "too"], "fallback: missing.too"),
    ],
)
def test_a_key_is_located_in_the_file_that_set_it(table, keys, location):
    assert key_location(table, keys, "fallback") == location


def test_a_relative_path_starts_from_the_file_of_its_key(table):
    assert folder_of(table, "n") == Path("shared")
    assert folder_of(apply_settings(table, {"n": 2}), "n") == Path()


def test_a_setting_replaces_one_nested_key_in_a_copy(table):
    assert apply_settings(table, {"errors.df": 9})["errors"] == {"df": 9, "scale": 2}
    assert table["errors"]["df"] == 3


def test_a_cycle_of_uses_is_refused():
    Path("a.toml").write_text('use = "b"')
    Path("b.toml").write_text('use = "a"')
    with pytest.raises(InputError, match=r"a\.toml: use: b\.toml uses itself"):
        read_with_use("a.toml")


def test_a_use_of_a_missing_file_is_located():
    Path("a.toml").write_text('use = "nowhere"')
    with pytest.raises(InputError, match=r"a\.toml: use: 'nowhere' is neither a file nor"):
        read_with_use("a.toml")


@pytest.mark.parametrize(
    ("written", "value"),
    [("1", 1), ("1,2", [1, 2]), ("[1,2]", [1, 2]), ('"a,b"', "a,b"), ("a", "a"), ("=2*n", "=2*n")],
)
def test_a_setting_needs_no_brackets_or_quotes(written, value):
    assert parse_settings([f"key={written}"]) == {"key": value}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_the_encodings_of_editors_are_recognised(encoding):
    assert decode("name = 'é'\r\n".encode(encoding)) == "name = 'é'\n"
