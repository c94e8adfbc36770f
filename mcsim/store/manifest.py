"""What a store says of itself, in the attributes of its root group."""

import json
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..labelled import Axes
from ..study.design import grid_cells
from ..study.results import Layout

FORMAT = 1
MAX_STORE_BYTES = 10**12
FEW_BLOCKS = 250
FEW_WORKERS = 16  # up to this many, even the files are the same
MAX_BLOCK_BYTES = 16_000_000
MAX_BLOCK_SECONDS = 120


@dataclass(frozen=True)
class Manifest:
    name: str
    source: str  # the experiment's file or bundled name; empty if it was built in Python
    spec: dict[str, Any]
    seed: int
    common_random_numbers: bool
    factors: Axes
    methods: list[str]
    reps: int
    block: int
    steps: list[list[dict[str, Any]]]  # by cell: the simulation's identity, then each method's
    layout: Layout
    versions: list[dict[str, str]]  # each set of versions that has written to the store

    @cached_property
    def cells(self) -> list[dict[str, Any]]:
        return grid_cells(self.factors)

    @property
    def blocks_per_cell(self) -> int:
        return math.ceil(self.reps / self.block)

    @property
    def size(self) -> tuple[int, int, int]:
        """Blocks, files and bytes before compression, when complete and free of messages."""
        blocks, results = len(self.cells) * self.blocks_per_cell, len(self.layout.dims)
        coordinates = len(self.factors) + len(self.layout.labels) + 1
        files = blocks * (results + 1) + 2 * coordinates + results + 3
        return blocks, files, len(self.cells) * self.reps * self.layout.replication_bytes

    def check_size(self) -> None:
        if self.size[2] > MAX_STORE_BYTES:
            raise InputError(
                f"the store would take {self.size[2] / 1e12:,.1f} TB, and the limit is "
                f"{MAX_STORE_BYTES / 1e12:.0f} TB. Lower reps, or return fewer numbers"
            )

    def attributes(self) -> dict[str, Any]:
        """Nested values are JSON text, so that a dataset can be saved in other formats too."""
        design = {
            key: getattr(self, key) for key in ("common_random_numbers", "factors", "methods")
        }
        design |= {"steps": _tabulate(self.steps), "shapes": _tabulate(self.layout.shapes)}
        plain = {key: getattr(self, key) for key in ("name", "source", "seed", "reps", "block")}
        nested = {"spec": self.spec, "design": design, "versions": self.versions}
        return {"mcsim_format": FORMAT} | plain | {k: json.dumps(v) for k, v in nested.items()}

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        found = _root_attributes(path)
        try:
            if found["mcsim_format"] > FORMAT:
                raise InputError(
                    f"{path}: the store has format version {found['mcsim_format']}, and this mcsim "
                    f"reads up to version {FORMAT}. Upgrade mcsim"
                )
            design = json.loads(found["design"])
            return cls(
                **{key: found[key] for key in ("name", "source", "seed", "reps", "block")},
                **{key: json.loads(found[key]) for key in ("spec", "versions")},
                **{key: design[key] for key in ("common_random_numbers", "factors", "methods")},
                steps=_expand(design["steps"]),
                layout=Layout(_expand(design["shapes"])),
            )
        except (KeyError, TypeError, IndexError, json.JSONDecodeError):
            raise _damaged(path) from None


def _root_attributes(path: Path) -> dict[str, Any]:
    try:
        found = json.loads((path / "zarr.json").read_bytes())["attributes"]
    except (FileNotFoundError, NotADirectoryError):
        found = {}
    except (ValueError, KeyError, TypeError):
        raise _damaged(path) from None
    if "mcsim_format" in found:
        return found
    if path.exists():
        raise InputError(f"{path}: this is not an mcsim store. Name a store, or a new folder")
    if Path(f"{path}.zarr").exists():
        raise InputError(f"{path}: there is no such store. Did you mean {path}.zarr?")
    raise InputError(f"{path}: there is no such store. Check the path, or make it with `mcsim run`")


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path / 'zarr.json'}: the store's description is damaged. Restore that file from a copy "
        "or from a new run of the same experiment, or run into another --out"
    )


def _tabulate(rows: list[list[Any]]) -> dict[str, Any]:
    """Most cells have the same entries, so each distinct one is kept once."""
    numbers: dict[str, int] = {}
    cells = [[numbers.setdefault(json.dumps(each), len(numbers)) for each in row] for row in rows]
    return {"distinct": list(map(json.loads, numbers)), "cells": cells}


def _expand(table: dict[str, Any]) -> list[list[Any]]:
    return [[table["distinct"][number] for number in row] for row in table["cells"]]


def block_size(reps: int, layout: Layout, workers: int, seconds: float) -> int:
    """Large enough for few files, and small enough to lose little and keep all workers busy.

    `seconds` is what one replication takes. No result depends on the size.
    """
    total = reps * len(layout.shapes)
    size = min(math.ceil(max(math.sqrt(total), total / FEW_BLOCKS)), reps)
    if workers > FEW_WORKERS:
        size = min(size, math.ceil(total / (4 * workers)))
    short = 2 ** math.floor(math.log2(max(MAX_BLOCK_SECONDS / max(seconds, 1e-9), 1)))
    return max(1, min(size, short, MAX_BLOCK_BYTES // layout.replication_bytes))
