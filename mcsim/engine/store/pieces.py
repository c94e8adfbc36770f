"""Pieces: files of results that describe themselves, and so fit any layout. None is ever changed.

A piece is the marks and the values of each of its parts, an index, and the index's length.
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

Share = tuple[int, int]  # task i of an array of n
WHOLE_RUN: Share = (0, 1)

_NAME = re.compile(r"(\d+)-(\d+)of(\d+)-[0-9a-f]+")
_LENGTH_BYTES = 8


class PiecePart(NamedTuple):
    """Results of one cell."""

    cell: CellKey
    method_results: list[MethodResults]
    observed_shapes: dict[str, list[ObservedShape]]  # by method

    @classmethod
    def of(cls, cell: CellKey, method_results: list[MethodResults]) -> "PiecePart":
        seen: dict[str, list[ObservedShape]] = {}
        for each in method_results:
            if len(each.successes):
                seen.setdefault(each.method, []).append((int(each.successes.min()), each.shapes))
        return cls(
            cell, method_results, {name: first_observed_shapes(each) for name, each in seen.items()}
        )


class StoredPart(NamedTuple):
    """A part's entry in its piece's index."""

    path: Path
    revision: int
    cell: CellKey
    reps: range  # from its first replication to its last
    bounds: tuple[int, int, int]  # where its marks start, its values start, and they end
    observed_shapes: dict[str, list[ObservedShape]]

    def read(self, with_values: bool = True) -> list[MethodResults]:
        return _read_part(self.path, self.bounds, with_values)


class Piece(NamedTuple):
    path: Path
    parts: list[StoredPart]
    versions: list[dict[str, str]]

    @property
    def nbytes(self) -> int:
        return self.parts[-1].bounds[-1] if self.parts else 0


class PieceName(NamedTuple):
    path: Path
    revision: int
    share: Share


def pieces_folder(store: Path) -> Path:
    return store / INTERNAL_FOLDER / "pieces"


def list_pieces(store: Path) -> list[PieceName]:
    folder = pieces_folder(store)
    found = filter(None, map(_NAME.fullmatch, list_folder(folder)))
    return sorted(PieceName(folder / m[0], int(m[1]), (int(m[2]), int(m[3]))) for m in found)


def new_piece_name(store: Path, revision: int, share: Share) -> PieceName:
    name = f"{revision}-{share[0]}of{share[1]}-{unique_name()}"
    return PieceName(pieces_folder(store) / name, revision, share)


def write_piece(
    name: PieceName,
    parts: Iterable[PiecePart],
    versions: list[dict[str, str]],
    drafts: Path | None = None,
) -> None:
    name.path.parent.mkdir(exist_ok=True)
    write_durably(name.path, _encode(parts, versions), drafts)


def read_back(name: PieceName) -> Piece:
    """Raises `DamagedFile` unless all of the piece passes its checksums."""
    piece = read_index(name)
    for part in piece.parts:
        _segments(part.path, part.bounds)
    return piece


def _encode(parts: Iterable[PiecePart], versions: list[dict[str, str]]) -> Iterator[bytes]:
    entries, offset = [], 0
    numbers: dict[str, int] = {}  # most parts have the same shapes, so each is kept once
    for part in parts:
        marks = compress(_marks(part.method_results))
        arrays = [each.values[name] for each in part.method_results for name in each.shapes]
        values = compress(b"".join(_bytes(array, "<f8") for array in arrays))
        yield from (marks, values)
        reps = np.concatenate([each.reps for each in part.method_results])
        observed_shapes = {
            method: [(r, numbers.setdefault(json.dumps(s), len(numbers))) for r, s in seen]
            for method, seen in part.observed_shapes.items()
        }
        bounds = offset, offset + len(marks), offset + len(marks) + len(values)
        entries.append(
            [dict(part.cell), int(reps.min()), int(reps.max()) + 1, bounds, observed_shapes]
        )
        offset = bounds[-1]
    index = {"parts": entries, "shapes": list(map(json.loads, numbers)), "versions": versions}
    stored = compress(json.dumps(index).encode())
    yield stored + len(stored).to_bytes(_LENGTH_BYTES, "little")


def _marks(method_results: list[MethodResults]) -> bytes:
    """All but the values, which a watcher has no use for: a line of JSON, and then arrays."""
    about = [[o.method, o.shapes, len(o.reps), list(o.messages.items())] for o in method_results]
    arrays = [
        _bytes(each.reps, "<i8") + _bytes(each.status, "u1") + _bytes(each.seconds, "<f4")
        for each in method_results
    ]
    return b"".join([json.dumps(about).encode(), b"\n", *arrays])


def _bytes(array: np.ndarray, dtype: str) -> bytes:
    return array.astype(dtype, copy=False).tobytes()


def read_index(name: PieceName) -> Piece:
    with _opened(name.path) as file:
        end = file.seek(0, os.SEEK_END) - _LENGTH_BYTES
        file.seek(max(end, 0))
        length = int.from_bytes(file.read(), "little")
        if length > end:
            raise DamagedFile(name.path)
        file.seek(end - length)
        index = json.loads(decompress(file.read(length), name.path))
    parts = []
    for factors, start, stop, bounds, numbered in index["parts"]:
        observed_shapes = {
            m: [(r, index["shapes"][n]) for r, n in seen] for m, seen in numbered.items()
        }
        cell, reps = cell_key(factors), range(start, stop)
        parts.append(
            StoredPart(name.path, name.revision, cell, reps, tuple(bounds), observed_shapes)
        )
    return Piece(name.path, parts, index["versions"])


def _opened(path: Path) -> IO[bytes]:
    try:
        return open_uncached(path)
    except FileNotFoundError:
        raise ResultsMoved from None


def _segments(path: Path, bounds: Sequence[int]) -> list[bytes]:
    with _opened(path) as file:
        file.seek(bounds[0])
        return [
            decompress(file.read(end - start), path) for start, end in itertools.pairwise(bounds)
        ]


@functools.lru_cache(maxsize=4)  # a part may span many blocks
def _read_part(path: Path, bounds: tuple[int, int, int], with_values: bool) -> list[MethodResults]:
    segments = _segments(path, bounds if with_values else bounds[:2])
    marks, values = io.BytesIO(segments[0]), io.BytesIO(segments[-1])
    method_results = []
    for method, shapes, count, messages in json.loads(marks.readline()):
        reps, status = _array(marks, "<i8", count), _array(marks, "u1", count)
        seconds = _array(marks, "<f4", count, 2)
        results = {
            name: _array(values, "<f8", count, *map(len, axes.values()))
            for name, axes in shapes.items()
            if with_values
        }
        method_results.append(
            MethodResults(method, shapes, reps, status, seconds, dict(messages), results)
        )
    return method_results


def _array(stream: io.BytesIO, dtype: str, *shape: int) -> np.ndarray:
    data = stream.read(np.dtype(dtype).itemsize * math.prod(shape))
    return np.frombuffer(data, dtype).reshape(shape)
