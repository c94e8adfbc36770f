"""Check that a store can be kept at a path, and guess whether other machines see it there.

A *store* is the folder of a study's results. Its *run folder*, STORE.run, lies next to it.
"""

import os
import re
from pathlib import Path

from mcsim.errors import InputError

# `Path` turns "s3://bucket" into "s3:/bucket". A single letter is a drive of Windows.
_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.:-]+):/+(.*)")

_IN_MEMORY_TYPES = ("tmpfs", "ramfs")
_LOCAL_DISK_TYPES = re.compile(r"ext[234]|xfs|btrfs|zfs|f2fs|overlay")
# A login node may export its own disks to the compute nodes, but hardly these folders.
_LOCAL_FOLDER = re.compile(r"/(var/)?tmp/|/(scratch[/_-]?)?local([_-]?(scratch|disk))?/")


def check_store_path(path: Path) -> None:
    """Raise `InputError` if a run could not create a store at `path`, or would misread `path`."""
    if error := url_error(path):
        raise error
    is_new_in_folder = path.is_dir() and not (path / "zarr.json").exists()
    # `ismount` misses a folder that is bound from the same file system, as in a container.
    if is_new_in_folder and (os.path.ismount(path.resolve()) or path.resolve() in _mounts()):
        raise InputError(
            f"{path}: this is a mount point, so it cannot itself be a store. Use a folder inside "
            f"it, such as {path / 'study.zarr'}"
        )


def url_error(path: Path) -> InputError | None:
    """Return the error for a store's path that was written as a URL, or None for any other."""
    match = _URL.fullmatch(path.as_posix())
    if not match:
        return None
    scheme, rest = match.groups()
    if scheme.lower() == "file":
        return InputError(f"file:///{rest}: a store is a folder, not a URL. Write it as /{rest}")
    return InputError(
        f"{scheme}://{rest}: a store is a folder, not a URL. Use a folder on a disk, and copy the "
        "finished store to or from that address with another program"
    )


def mounted_store_error(path: Path) -> InputError:
    """Return the error for a store into which nothing can be renamed from its run folder."""
    return InputError(
        f"{path}: this store is a mount point, so its study cannot be changed or extended here. "
        "Mount the folder above it, or copy the store into a folder inside a mount"
    )


def node_local_file_system(path: Path) -> str | None:
    """Return the type of the file system at `path`, if it looks like one machine's own."""
    resolved = path.resolve()
    mounts = _mounts()
    file_system = next((mounts[folder] for folder in resolved.parents if folder in mounts), "")
    is_local_disk = _LOCAL_DISK_TYPES.fullmatch(file_system) and _LOCAL_FOLDER.match(str(resolved))
    return file_system if is_local_disk or file_system in _IN_MEMORY_TYPES else None


def _mounts() -> dict[Path, str]:
    """Return the type of each file system by its mount point. A later mount hides an earlier."""
    import psutil

    try:
        return {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    except OSError:  # /proc may be missing in a container
        return {}
