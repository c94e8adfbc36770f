"""The files that make a store's arrays known to zarr and xarray: all but the blocks' chunks."""

import warnings
from typing import Any

import numpy as np

from mcsim.engine.store.files import ZSTD_LEVEL
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.grid import CELL

METHODS = "methods"  # xarray takes .sel(method=...) for an option of its own, and selects nothing
STATUS_MEANINGS = {"flag_values": [0, 1, 2, 3], "flag_meanings": "not_run ok warned failed"}


def metadata_files(manifest: Manifest) -> dict[str, bytes]:
    """By their paths within the store."""
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec

    files: dict[str, Any] = {}
    memory = zarr.storage.MemoryStore(files)
    group = zarr.create_group(memory, attributes=manifest.attributes(), zarr_format=3)
    layout, grid = manifest.layout, manifest.grid
    flat: Any = {"name": "default", "separator": "."}  # folders count against file quotas too
    coordinates = {name: (name, labels) for name, labels in grid.factors.items()}
    if grid.is_listed:
        coordinates = {
            name: (CELL, [each.get(name) for each in grid.cells]) for name in grid.factors
        }
    coordinates |= {k: (k, v) for k, v in ({METHODS: manifest.methods} | layout.labels).items()}
    for name, (dim, labels) in coordinates.items():
        values = coordinate(labels)
        group.create_array(
            name,
            shape=values.shape,
            chunks=(max(len(values), 1),),
            dtype=str if values.dtype.hasobject else values.dtype,
            dimension_names=[dim],
            chunk_key_encoding=flat,
            config={"write_empty_chunks": True},
        )[:] = values
    kinds: dict[str, Any] = dict.fromkeys(layout.dims, ("float64", np.nan))
    kinds |= {"status": ("uint8", 0), "message": (str, "")}
    attributes: Any = {"coordinates": " ".join(grid.factors)} if grid.is_listed else {}
    for name, (dtype, fill) in kinds.items():
        rest = (len(manifest.methods), *layout.sizes.get(name, ()))
        group.create_array(
            name,
            shape=(*grid.sizes.values(), manifest.reps, *rest),
            chunks=(*[1] * len(grid.sizes), manifest.block, *(max(size, 1) for size in rest)),
            dtype=dtype,
            fill_value=fill,
            compressors=[ZstdCodec(level=ZSTD_LEVEL), Crc32cCodec()],
            dimension_names=[*grid.sizes, "replication", METHODS, *layout.dims.get(name, ())],
            chunk_key_encoding=flat,
            attributes=attributes | (STATUS_MEANINGS if name == "status" else {}),
        )
    with warnings.catch_warnings():
        # zarr warns that this is not yet in the standard, but xarray warns of a store without it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(memory)
    return {key: data.to_bytes() for key, data in files.items()}


def coordinate(labels: list[Any]) -> Any:
    """Labels of mixed kinds become text. A missing one is NaN among numbers, and else empty."""
    kinds = {type(each) for each in labels}
    if kinds == {bool} or kinds <= {int, float, type(None)}:
        values = np.array([np.nan if each is None else each for each in labels])
        if not values.dtype.hasobject:
            return values
    return np.array(["" if each is None else str(each) for each in labels], object)
