"""Paths at which a store cannot be kept, or is not seen by other machines."""

import errno
from pathlib import Path
from types import SimpleNamespace

import pytest

import mcsim
from mcsim.engine.store.location import check_store_path, node_local_file_system


def pretend_mounts(monkeypatch, types):
    mounts = [SimpleNamespace(mountpoint=str(at), fstype=kind) for at, kind in types.items()]
    monkeypatch.setattr("psutil.disk_partitions", lambda all: mounts)


@pytest.mark.parametrize("url", ["s3://b/x.zarr", "gs://b/x", "https://h/x.zarr", "file:///a/x"])
def test_a_url_is_refused_by_name(cli, study, url):
    commands = [["run", study, "--out"], ["submit", study, "--out"], ["status"], ["tables"]]
    for command in commands:
        assert f"{url}: a store is a folder" in cli(*command, url, code=2).err
    for function in (mcsim.run, mcsim.submit, lambda _, store: mcsim.load(store)):
        with pytest.raises(mcsim.InputError, match="not a URL"):
            function(study, url)
    assert not list(Path().glob("*:"))


@pytest.mark.parametrize("path", ["C:/results/x.zarr", "run 12:30/x.zarr", "a:b.zarr", "d/s3:/x"])
def test_other_colons_are_allowed(path):
    check_store_path(Path(path))


def test_a_mount_point_is_refused(cli, study, monkeypatch):
    Path("data").mkdir()
    pretend_mounts(monkeypatch, {Path("data").resolve(): "ext4"})
    assert "folder inside it" in cli("run", study, "--out", "data", code=2).err


def test_a_store_that_was_mounted_later_says_why_it_cannot_change(run, study, monkeypatch):
    def across_devices(*_):
        raise OSError(errno.EXDEV, "Invalid cross-device link")

    run(study, "s.zarr", reps=1)
    monkeypatch.setattr("mcsim.engine.store.revisions.claim_name", across_devices)
    with pytest.raises(mcsim.InputError, match="is a mount point"):
        run(study, "s.zarr", reps=2)


def test_only_file_systems_that_look_local_are_suspected(monkeypatch):
    shared = {"/home": "nfs4", "/tmp/shared": "fuse", "/scratch": "lustre", "/export": "xfs"}
    pretend_mounts(monkeypatch, {"/": "ext4", "/dev/shm": "tmpfs", "/local": "xfs"} | shared)
    folders = [*shared, "/tmp", "/dev/shm", "/local"]
    suspected = [node_local_file_system(Path(folder, "me/s.zarr")) for folder in folders]
    assert suspected == [None, None, None, None, "ext4", "tmpfs", "xfs"]
