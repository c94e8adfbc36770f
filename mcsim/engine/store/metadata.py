"""The files that describe a store's arrays to zarr and xarray: all but the chunks of results.

These are each array's zarr.json, the root's zarr.json, and the coordinates. zarr creates them in
memory. `compaction.py` then writes them to disk, and `dataset.py` hands them to xarray.

Stored format: do not change any name, dtype, fill value or codec here, or the order of the
dimensions. Existing stores have them, and `array_names.py`, `arrays.py` and `files.py` rely on them
to name and encode the chunks without zarr.

docs/glossary.md defines store, result, cell, factor and label.
"""

import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numcodecs import VLenUTF8, Zstd

from mcsim.common.shared_files import read_uncached
from mcsim.common.types import Json, Label
from mcsim.engine.store.files import ZSTD_LEVEL
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.grid import CELL

if TYPE_CHECKING:
    import zarr
    from zarr.abc.buffer import Buffer
    from zarr.core.chunk_key_encodings import ChunkKeyEncodingParams

# The dimension is not called "method", because xarray treats `.sel(method=...)` as an option of
# its own, and then selects nothing.
METHODS_DIM = "methods"

# The attributes of the array `status`, which say what its codes mean. They must agree with the
# constants in `mcsim.engine.study.results`.
_STATUS_MEANINGS: dict[str, Json] = {
    "flag_values": [0, 1, 2, 3],
    "flag_meanings": "not_run ok warned failed",
}

# Chunks are named "c.1.2" and not "c/1/2", because folders count against file quotas too.
_FLAT_CHUNK_NAMES: "ChunkKeyEncodingParams" = {"name": "default", "separator": "."}
# These are named "1.2". `array_names.py` says which arrays need that.
_UNPREFIXED_CHUNK_NAMES: "ChunkKeyEncodingParams" = {"name": "v2", "separator": "."}


class _ArrayType(NamedTuple):
    """The type of an array's values, and the value that is read where nothing is written."""

    dtype: str | type[str]
    fill_value: float | str


def metadata_files(manifest: Manifest, unprefixed: Collection[str]) -> dict[str, bytes]:
    """Return the content of each metadata file, by its path within the store.

    `unprefixed` names the arrays whose chunks' names do not start with "c.".
    """
    import zarr

    files: dict[str, Buffer] = {}
    memory = zarr.storage.MemoryStore(files)
    group = zarr.create_group(memory, attributes=dict(manifest.attributes()), zarr_format=3)
    _create_coordinates(group, manifest, unprefixed)
    array_types = dict.fromkeys(manifest.layout.result_dims, _ArrayType("float64", np.nan))
    array_types["status"] = _ArrayType("uint8", 0)
    array_types["message"] = _ArrayType(str, "")
    for name, array_type in array_types.items():
        _create_empty_array(group, manifest, name, array_type, unprefixed)
    with warnings.catch_warnings():
        # zarr warns that consolidated metadata is not standard yet, but xarray warns without it.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(memory)
    return {key: data.to_bytes() for key, data in files.items()}


def coordinate_labels(manifest: Manifest) -> dict[str, tuple[str, Sequence[Label]]]:
    """Return the dimension and the labels of each factor, the methods, and each result's axis."""
    grid = manifest.grid
    coordinates: dict[str, tuple[str, Sequence[Label]]] = {}
    for factor, levels in grid.factors.items():
        if grid.is_listed:  # one dimension lists the cells, in place of one for each factor
            coordinates[factor] = CELL, [cell.get(factor) for cell in grid.cells]
        else:
            coordinates[factor] = factor, levels
    coordinates[METHODS_DIM] = METHODS_DIM, manifest.methods
    coordinates.update({dim: (dim, labels) for dim, labels in manifest.layout.labels.items()})
    return coordinates


def _create_coordinates(
    group: "zarr.Group", manifest: Manifest, unprefixed: Collection[str]
) -> None:
    """Create an array for each coordinate, with its labels."""
    from zarr.codecs import ZstdCodec

    for name, (dim, labels) in coordinate_labels(manifest).items():
        values = coordinate_values(labels)
        array = group.create_array(
            name,
            shape=values.shape,
            chunks=(max(len(values), 1),),
            dtype=str if values.dtype.hasobject else values.dtype,
            compressors=[ZstdCodec()],
            dimension_names=[dim],
            chunk_key_encoding=_UNPREFIXED_CHUNK_NAMES if name in unprefixed else _FLAT_CHUNK_NAMES,
            config={"write_empty_chunks": True},  # even if every label equals the fill value
        )
        array[:] = values


def _create_empty_array(
    group: "zarr.Group",
    manifest: Manifest,
    name: str,
    array_type: _ArrayType,
    unprefixed: Collection[str],
) -> None:
    """Create the array of a result, the status or the messages.

    Each chunk holds `manifest.block` replications of one cell (one combination of the settings).
    """
    from zarr.codecs import Crc32cCodec, ZstdCodec

    grid = manifest.grid
    layout = manifest.layout
    attributes: dict[str, Json] = {}
    if grid.is_listed:
        attributes["coordinates"] = " ".join(grid.factors)  # xarray then reads them as coordinates
    if name == "status":
        attributes.update(_STATUS_MEANINGS)
    one_cell = [1] * len(grid.sizes)
    one_replication = (len(manifest.methods), *layout.sizes.get(name, ()))
    group.create_array(
        name,
        shape=(*grid.sizes.values(), manifest.reps, *one_replication),
        chunks=(*one_cell, manifest.block, *(max(size, 1) for size in one_replication)),
        dtype=array_type.dtype,
        fill_value=array_type.fill_value,
        compressors=[ZstdCodec(level=ZSTD_LEVEL), Crc32cCodec()],
        dimension_names=[
            *grid.sizes,
            "replication",
            METHODS_DIM,
            *layout.result_dims.get(name, ()),
        ],
        chunk_key_encoding=_UNPREFIXED_CHUNK_NAMES if name in unprefixed else _FLAT_CHUNK_NAMES,
        attributes=dict(attributes),
    )


def holds_labels(chunk: Path, data_type: str, labels: Sequence[Label]) -> bool:
    """Return whether a coordinate's chunk exists and has these labels, without importing zarr.

    Such a chunk has no checksum. `data_type` is the one that the coordinate's zarr.json declares.
    """
    expected = coordinate_values(labels)
    try:
        data = Zstd().decode(read_uncached(chunk))
        if data_type == "string":
            return bool(np.array_equal(VLenUTF8().decode(data), expected))
        found = np.frombuffer(data, np.dtype(data_type).newbyteorder("<"))
        return np.array_equal(found, expected, equal_nan=True)
    except (FileNotFoundError, RuntimeError, ValueError, TypeError, MemoryError):
        return False  # a spoilt chunk can also claim to have any size


def coordinate_values(labels: Sequence[Label]) -> np.ndarray:
    """Return labels as the array that is saved for them.

    Labels of mixed types all become strings. None becomes NaN among numbers, and "" among strings.
    Do not change these rules: `from_dataset.py` applies them to recognise labels in old stores too.
    """
    types = {type(label) for label in labels}
    if types == {bool} or types <= {int, float, type(None)}:
        values = np.array([np.nan if label is None else label for label in labels])
        if not values.dtype.hasobject:  # an integer too large for numpy makes an object array
            return values
    return np.array(["" if label is None else str(label) for label in labels], object)
