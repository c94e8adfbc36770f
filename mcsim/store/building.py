"""Making a store. It is built beside its place and then moved there, so it is whole or absent."""

import json
import shutil
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .chunks import ZSTD_LEVEL, sync, write_durably
from .manifest import Manifest
from .runs import run_folder
from .store import Store

METHODS = "methods"  # xarray takes .sel(method=...) for an option of its own, and selects nothing
STATUS_MEANINGS = {"flag_values": [0, 1, 2, 3], "flag_meanings": "not_run ok warned failed"}


def build(path: Path, manifest: Manifest, fill: Callable[[Store], None] | None = None) -> Store:
    """Create the store at `path`. With `fill`, replace the one that is there by a filled one."""
    draft, previous = run_folder(path) / f"draft-{uuid.uuid4().hex}", run_folder(path) / "previous"
    try:
        _write_arrays(draft, manifest)
        for each in [*draft.rglob("*"), draft]:
            sync(each)
        if fill:
            fill(Store(draft))
            path.resolve().rename(previous)
        try:
            draft.rename(path.resolve())
        except OSError:  # without working locks, another task of an array may have come first
            if not (path / "zarr.json").exists():
                raise
        sync(path.resolve().parent)
    finally:
        recover(path)
        shutil.rmtree(draft, ignore_errors=True)
    return Store(path)


def recover(path: Path) -> None:
    """Undo or finish a replacement that was cut short."""
    previous = run_folder(path) / "previous"
    if previous.exists() and not path.exists():
        previous.rename(path.resolve())
    elif previous.exists():
        # Renamed first, since half of it must never be taken for a store.
        shutil.rmtree(previous.rename(previous.with_name(f"draft-{uuid.uuid4().hex}")))


def update_attributes(store: Store, manifest: Manifest) -> None:
    root = json.loads((store.path / "zarr.json").read_bytes())
    if root["attributes"] | manifest.attributes() != root["attributes"]:
        root["attributes"] |= manifest.attributes()
        write_durably(store.path / "zarr.json", json.dumps(root, indent=2).encode())
    store.manifest = manifest


def _write_arrays(path: Path, manifest: Manifest) -> None:
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec

    group = zarr.create_group(path, attributes=manifest.attributes(), zarr_format=3)
    layout, grid = manifest.layout, manifest.factors
    flat: Any = {"name": "default", "separator": "."}  # folders count against file quotas too
    for name, labels in (grid | {METHODS: manifest.methods} | layout.labels).items():
        values: Any = np.array(labels)
        textual = values.dtype.kind not in "biuf"
        group.create_array(
            name,
            shape=values.shape,
            chunks=(max(len(values), 1),),
            dtype=str if textual else values.dtype,
            dimension_names=[name],
            chunk_key_encoding=flat,
            config={"write_empty_chunks": True},
        )[:] = np.array(list(map(str, labels)), object) if textual else values
    kinds: dict[str, Any] = dict.fromkeys(layout.dims, ("float64", np.nan))
    kinds |= {"status": ("uint8", 0), "message": (str, "")}
    for name, (dtype, fill) in kinds.items():
        rest = (len(manifest.methods), *layout.sizes.get(name, ()))
        group.create_array(
            name,
            shape=(*map(len, grid.values()), manifest.reps, *rest),
            chunks=(*[1] * len(grid), manifest.block, *(max(size, 1) for size in rest)),
            dtype=dtype,
            fill_value=fill,
            compressors=[ZstdCodec(level=ZSTD_LEVEL), Crc32cCodec()],
            dimension_names=[*grid, "replication", METHODS, *layout.dims.get(name, ())],
            chunk_key_encoding=flat,
            attributes=STATUS_MEANINGS if name == "status" else {},  # type: ignore[arg-type]
        )
    with warnings.catch_warnings():
        # zarr warns that this is not yet in the standard, but xarray warns of a store without it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(path)
