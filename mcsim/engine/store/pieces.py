"""Pieces: the files in which results are first saved, before compaction moves them to the arrays.

A piece names the cells, methods and labels of its results, so it does not depend on the arrays'
layout. A piece is never changed. It consists of *parts*, each with results of one cell, and an
index:

    for each part:
        status segment   a line of JSON with each method's name, shapes, count and messages, and
                         then each method's replication numbers, statuses and times
        values segment   each method's values
    index                JSON: each part's cell, replications, offsets and observed shapes
    the index's length   8 bytes

Each segment, and the index, has its own compression and checksum. The values are kept apart so that
`mcsim status`, which has no use for them, need not read them. A method's *observed shapes* are the
names, dimensions and labels of its results, each with the replication that first had them.

Stored format: do not change this structure, the names of the folder and its files, the index's
keys, the dtypes, or the order within any JSON list or segment. A piece records no format version,
so an older one would be misread. docs/glossary.md defines cell, method, compaction and revision.
"""

import functools
import io
import itertools
import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from mcsim.common.shared_files import list_folder, open_uncached, unique_name, write_durably
from mcsim.common.types import Versions
from mcsim.engine.store.files import (
    INTERNAL_FOLDER,
    DamagedFile,
    ResultsMoved,
    compress,
    decompress,
)
from mcsim.engine.study.grid import CellKey, cell_key
from mcsim.engine.study.layout import ObservedShape, first_observed_shapes
from mcsim.engine.study.results import MethodResults

# Which of a study's replications a run computes: (i, n) for array task i of a Slurm array of n.
Share = tuple[int, int]
WHOLE_RUN: Share = (0, 1)  # the share of a run that is not part of a Slurm array

# Where in its piece a part's status segment starts, its values segment starts, and the part ends.
PartOffsets = tuple[int, int, int]

# This must match the names from `new_piece_name`. Only a piece's name records which revision
# computed its results, so never rename a piece.
_PIECE_NAME = re.compile(r"(?P<revision>\d+)-(?P<array_task>\d+)of(?P<array_size>\d+)-[0-9a-f]+")
_LENGTH_BYTES = 8  # the size of the number that ends a piece


class PiecePart(NamedTuple):
    """Results of one cell, to be written to a piece. It needs at least one replication."""

    cell: CellKey
    method_results: list[MethodResults]
    observed_shapes: dict[str, list[ObservedShape]]  # by method

    @classmethod
    def of(cls, cell: CellKey, method_results: list[MethodResults]) -> "PiecePart":
        """Make a part whose observed shapes are those of its successful replications."""
        by_method: dict[str, list[ObservedShape]] = {}
        for results in method_results:
            if len(results.successes):
                observed = int(results.successes.min()), results.shapes
                by_method.setdefault(results.method, []).append(observed)
        first = {method: first_observed_shapes(shapes) for method, shapes in by_method.items()}
        return cls(cell, method_results, first)


class StoredPart(NamedTuple):
    """A part of a saved piece, as the piece's index describes it."""

    path: Path  # the piece's file
    revision: int  # the revision that computed the results
    cell: CellKey
    reps: range  # from its first replication to its last. It may lack some in between
    offsets: PartOffsets
    observed_shapes: dict[str, list[ObservedShape]]  # by method

    def read(self, with_values: bool = True) -> list[MethodResults]:
        """Read the part's results. They are cached, so the caller must not change them.

        Raises `DamagedFile`, or `ResultsMoved` if the piece is gone.
        """
        return _read_part(self.path, self.offsets, with_values)

    def verify(self) -> None:
        """Read the part from the disk. Raises `DamagedFile`, or `ResultsMoved` if it is gone."""
        _read_segments(self.path, self.offsets)


class Piece(NamedTuple):
    """A saved piece, as its index describes it."""

    path: Path
    parts: list[StoredPart]
    versions: list[Versions]  # the library versions that computed the results

    @property
    def nbytes(self) -> int:
        """The size of the file without its index."""
        return self.parts[-1].offsets[-1] if self.parts else 0


class PieceName(NamedTuple):
    """A piece's path, and what its file name says about the run that wrote it."""

    path: Path
    revision: int
    share: Share


def pieces_folder(store: Path) -> Path:
    """Return the folder that holds a store's pieces."""
    return store / INTERNAL_FOLDER / "pieces"


def list_pieces(store: Path) -> list[PieceName]:
    """Return the names of a store's pieces, sorted, without opening any."""
    folder = pieces_folder(store)
    names = []
    for file in list_folder(folder):
        if match := _PIECE_NAME.fullmatch(file):
            share = int(match["array_task"]), int(match["array_size"])
            names.append(PieceName(folder / file, int(match["revision"]), share))
    return sorted(names)


def new_piece_name(store: Path, revision: int, share: Share) -> PieceName:
    """Return a name that no other piece has."""
    array_task, array_size = share
    file = f"{revision}-{array_task}of{array_size}-{unique_name()}"
    return PieceName(pieces_folder(store) / file, revision, share)


def write_piece(
    name: PieceName,
    parts: Iterable[PiecePart],
    versions: list[Versions],
    draft_folder: Path | None = None,
) -> None:
    """Write a piece, whole or not at all. Only one part at a time needs to be in memory."""
    name.path.parent.mkdir(exist_ok=True)
    write_durably(name.path, _encode_piece(parts, versions), draft_folder)


def verify_piece(name: PieceName) -> Piece:
    """Read all of a piece, and return its index. Raises `DamagedFile` if any checksum fails."""
    piece = read_index(name)
    for part in piece.parts:
        part.verify()
    return piece


def _encode_piece(parts: Iterable[PiecePart], versions: list[Versions]) -> Iterator[bytes]:
    # Most parts have the same shapes. So the index lists each once, and parts refer to its number.
    shape_numbers: dict[str, int] = {}  # by the shapes' JSON
    entries = []
    start = 0
    for part in parts:
        status_segment = compress(_encode_status(part.method_results))
        values_segment = compress(_encode_values(part.method_results))
        yield status_segment
        yield values_segment
        values_start = start + len(status_segment)
        end = values_start + len(values_segment)
        offsets = start, values_start, end
        reps = np.concatenate([results.reps for results in part.method_results])
        numbered_shapes = {
            method: [
                (replication, shape_numbers.setdefault(json.dumps(shapes), len(shape_numbers)))
                for replication, shapes in observed
            ]
            for method, observed in part.observed_shapes.items()
        }
        # Keep this order: `read_index` unpacks the list by position.
        entries.append(
            [dict(part.cell), int(reps.min()), int(reps.max()) + 1, offsets, numbered_shapes]
        )
        start = end
    index = {"parts": entries, "shapes": list(map(json.loads, shape_numbers)), "versions": versions}
    stored_index = compress(json.dumps(index).encode())
    yield stored_index + len(stored_index).to_bytes(_LENGTH_BYTES, "little")


def _encode_status(method_results: list[MethodResults]) -> bytes:
    # Keep the order of the header's entries and of the arrays: `_read_part` relies on it.
    # Messages are saved as pairs, since JSON would turn a dict's integer keys into strings.
    header = [
        [results.method, results.shapes, len(results.reps), list(results.messages.items())]
        for results in method_results
    ]
    encoded = [json.dumps(header).encode(), b"\n"]
    for results in method_results:
        encoded.append(_to_bytes(results.reps, "<i8"))
        encoded.append(_to_bytes(results.status, "u1"))
        encoded.append(_to_bytes(results.seconds, "<f4"))
    return b"".join(encoded)


def _encode_values(method_results: list[MethodResults]) -> bytes:
    # The values are saved without names, so they must be in the order of `shapes`.
    arrays = [results.values[name] for results in method_results for name in results.shapes]
    return b"".join(_to_bytes(array, "<f8") for array in arrays)


def _to_bytes(array: np.ndarray, dtype: str) -> bytes:
    return array.astype(dtype, copy=False).tobytes()


def read_index(name: PieceName) -> Piece:
    """Read a piece's index. Raises `DamagedFile`, or `ResultsMoved` if the piece is gone."""
    with _open_piece(name.path) as file:
        index_end = file.seek(0, os.SEEK_END) - _LENGTH_BYTES
        file.seek(max(index_end, 0))
        length = int.from_bytes(file.read(), "little")
        if length > index_end:  # the length has no checksum of its own
            raise DamagedFile(name.path)
        file.seek(index_end - length)
        index = json.loads(decompress(file.read(length), name.path))
    parts = []
    for levels, start, stop, offsets, numbered_shapes in index["parts"]:
        observed_shapes = {
            method: [(replication, index["shapes"][number]) for replication, number in observed]
            for method, observed in numbered_shapes.items()
        }
        reps = range(start, stop)
        cell = cell_key(levels)
        parts.append(
            StoredPart(name.path, name.revision, cell, reps, tuple(offsets), observed_shapes)
        )
    return Piece(name.path, parts, index["versions"])


def _open_piece(path: Path) -> IO[bytes]:
    try:
        return open_uncached(path)
    except FileNotFoundError:  # it has been compacted, or merged into a larger piece
        raise ResultsMoved from None


def _read_segments(path: Path, offsets: Sequence[int]) -> list[bytes]:
    """Read, check and decompress the segments between consecutive offsets."""
    with _open_piece(path) as file:
        file.seek(offsets[0])
        sizes = [end - start for start, end in itertools.pairwise(offsets)]
        return [decompress(file.read(size), path) for size in sizes]


@functools.lru_cache(maxsize=4)  # a part may span many blocks, which are read one after the other
def _read_part(path: Path, offsets: PartOffsets, with_values: bool) -> list[MethodResults]:
    status_offsets = offsets[:2]  # the start and the end of the status segment
    segments = _read_segments(path, offsets if with_values else status_offsets)
    status_segment = io.BytesIO(segments[0])
    values_segment = io.BytesIO(segments[1] if with_values else b"")
    method_results = []
    for method, shapes, count, messages in json.loads(status_segment.readline()):
        reps = _read_array(status_segment, "<i8", count)
        status = _read_array(status_segment, "u1", count)
        seconds = _read_array(status_segment, "<f4", count, 2)  # simulation, then method
        values = {}
        if with_values:
            for name, axes in shapes.items():
                values[name] = _read_array(values_segment, "<f8", count, *map(len, axes.values()))
        method_results.append(
            MethodResults(method, shapes, reps, status, seconds, dict(messages), values)
        )
    return method_results


def _read_array(stream: io.BytesIO, dtype: str, *shape: int) -> np.ndarray:
    data = stream.read(np.dtype(dtype).itemsize * math.prod(shape))
    return np.frombuffer(data, dtype).reshape(shape)
