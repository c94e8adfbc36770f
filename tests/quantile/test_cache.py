"""The cache of machine code: which folder it uses, and which process compiles."""

import errno
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mcsim.common import lease
from mcsim.quantile import fit
from mcsim.quantile.kernels import cache


@pytest.fixture
def base_in_use(monkeypatch, tmp_path):
    """A function that returns which of three possible folders the cache uses, if any."""
    for name in ("chosen", "home", "tmp"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "tmp"))

    def name_of_base():
        folder = cache.private_folder("v")
        return folder and folder.relative_to(tmp_path).parts[0]

    return name_of_base


def test_a_folder_that_others_can_write_is_passed_over(base_in_use):
    for expected in ("chosen", "home", "tmp"):
        assert base_in_use() == expected
        root = cache.private_folder("v").parent
        assert root.stat().st_mode & 0o777 == 0o700
        root.chmod(0o770)
    assert base_in_use() is None


def test_a_missing_home_is_not_created(base_in_use, monkeypatch, tmp_path):
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    (tmp_path / "home").rmdir()
    assert base_in_use() == "tmp"
    assert not (tmp_path / "home").exists()


def test_the_others_wait_for_a_live_maker_beyond_the_eviction_time(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.02)
    monkeypatch.setattr(lease, "EVICTION_SECONDS", 1.0)
    makers = []
    together = threading.Barrier(6)

    def make():
        makers.append(threading.get_ident())
        time.sleep(1.5)
        return b"code"

    def ask(_):
        together.wait()
        return cache.load_or_make(tmp_path, "f", make)

    with ThreadPoolExecutor(6) as pool:
        assert set(pool.map(ask, range(6))) == {b"code"}
    assert len(makers) == 1
    assert [path.suffix for path in tmp_path.iterdir()] == [".code"]


def test_a_dead_makers_lease_and_a_damaged_file_are_passed_over(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "EVICTION_SECONDS", 0.1)
    (tmp_path / "f.lease/dead/pulse-17").mkdir(parents=True)
    assert cache.load_or_make(tmp_path, "f", lambda: b"first") == b"first"
    assert cache.load_or_make(tmp_path, "f", lambda: b"second") == b"first"
    next(tmp_path.glob("*.code")).write_bytes(b"fir")
    assert cache.load_or_make(tmp_path, "f", lambda: b"third") == b"third"
    assert cache.load_or_make(tmp_path, "f", lambda: b"fourth") == b"third"


def test_a_folder_that_has_gone_stops_nothing(tmp_path):
    assert cache.load_or_make(tmp_path / "gone", "f", lambda: b"code") == b"code"


@pytest.mark.parametrize("code", [errno.EROFS, errno.ENOSPC])
@pytest.mark.parametrize("failing_call", ["mkdir", "rename", "replace", "fsync"])
def test_a_read_only_or_full_disk_stops_nothing(tmp_path, monkeypatch, failing_call, code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.02)
    monkeypatch.setattr(lease, "EVICTION_SECONDS", 0)
    (tmp_path / "f.lease/dead/pulse-17").mkdir(parents=True)
    with monkeypatch.context() as patch:
        patch.setattr(os, failing_call, fail)
        assert cache.load_or_make(tmp_path, "f", lambda: b"code") == b"code"
    assert not list(tmp_path.glob("*.partial"))


def test_a_lease_that_cannot_be_cleared_stops_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "EVICTION_SECONDS", 0)
    (tmp_path / "f.lease").mkdir()
    (tmp_path / "f.lease/stray file").touch()
    assert cache.load_or_make(tmp_path, "f", lambda: b"code") == b"code"


@pytest.mark.slow
def test_another_process_with_a_new_tmpdir_compiles_nothing(tmp_path):
    expected = fit([1, 2, 3, 4], [1, 3, 2, 5], 0.3).objective
    code = "from mcsim.quantile import fit; print(fit([1, 2, 3, 4], [1, 3, 2, 5], 0.3).objective)"
    options = {"capture_output": True, "text": True, "env": os.environ | {"TMPDIR": str(tmp_path)}}
    ended = subprocess.run([sys.executable, "-c", code], check=True, **options)
    assert (float(ended.stdout), ended.stderr) == (expected, "")
