"""Where machine code is kept, and who compiles it."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mcsim.quantile import fit
from mcsim.quantile.kernels import cache


@pytest.fixture
def places(monkeypatch, tmp_path):
    for name in ("chosen", "home", "tmp"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "tmp"))
    return lambda: (found := cache.private_folder("v")) and found.relative_to(tmp_path).parts[0]


def test_a_folder_that_others_can_write_is_passed_over(places):
    for expected in ("chosen", "home", "tmp"):
        assert places() == expected
        root = cache.private_folder("v").parent
        assert root.stat().st_mode & 0o777 == 0o700
        root.chmod(0o770)
    assert places() is None


def test_a_missing_home_is_not_created(places, monkeypatch, tmp_path):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    (tmp_path / "home").rmdir()
    assert places() == "tmp"
    assert not (tmp_path / "home").exists()


def test_one_makes_it_while_the_others_wait_beyond_their_patience(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "PULSE_SECONDS", 0.02)
    monkeypatch.setattr(cache, "PATIENCE_SECONDS", 1.0)
    makers, together = [], threading.Barrier(6)

    def make():
        makers.append(threading.get_ident())
        time.sleep(1.5)
        return b"code"

    def ask(_):
        together.wait()
        return cache.kept_or_made(tmp_path, "f", make)

    with ThreadPoolExecutor(6) as pool:
        assert set(pool.map(ask, range(6))) == {b"code"}
    assert len(makers) == 1
    assert [path.suffix for path in tmp_path.iterdir()] == [".code"]


def test_a_dead_makers_turn_and_a_damaged_file_are_passed_over(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "PATIENCE_SECONDS", 0.1)
    (tmp_path / "f.seat-0/17").mkdir(parents=True)
    assert cache.kept_or_made(tmp_path, "f", lambda: b"first") == b"first"
    assert cache.kept_or_made(tmp_path, "f", lambda: b"second") == b"first"
    next(tmp_path.glob("*.code")).write_bytes(b"fir")
    assert cache.kept_or_made(tmp_path, "f", lambda: b"third") == b"third"
    assert cache.kept_or_made(tmp_path, "f", lambda: b"fourth") == b"third"


def test_a_folder_that_has_gone_stops_nothing(tmp_path):
    assert cache.kept_or_made(tmp_path / "gone", "f", lambda: b"code") == b"code"


def test_another_process_with_a_new_tmpdir_compiles_nothing(tmp_path):
    expected = fit([1, 2, 3, 4], [1, 3, 2, 5], 0.3).objective
    code = "from mcsim.quantile import fit; print(fit([1, 2, 3, 4], [1, 3, 2, 5], 0.3).objective)"
    options = {"capture_output": True, "text": True, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    ended = subprocess.run([sys.executable, "-c", code], check=True, **options)
    assert (float(ended.stdout), ended.stderr) == (expected, "")
