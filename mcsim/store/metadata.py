"""The files that make a store's arrays known to zarr and xarray: all but the blocks' chunks."""

import warnings
from typing import Any

import numpy as np

from .files import ZSTD_LEVEL
from .manifest import Manifest

METHODS = "methods"  # xarray takes .sel(method=...) for an option of its own, and selects nothing
STATUS_MEANINGS = {"flag_values": [0, 1, 2, 3], "flag_meanings": "not_run ok warned failed"}


def metadata_files(manifest: Manifest) -> dict[str, bytes]:
    """By their paths within the store."""
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec

    files: dict[str, Any] = {}
    memory = zarr.storage.MemoryStore(files)
    group = zarr.create_group(memory, attributes=manifest.attributes(), zarr_format=3)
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
        zarr.consolidate_metadata(memory)
    return {key: data.to_bytes() for key, data in files.items()}
