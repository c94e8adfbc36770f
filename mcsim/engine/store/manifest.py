"""What a store says of itself, in the attributes of its root group."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mcsim.common.labelled import Axes
from mcsim.engine.store.files import exists, read_uncached
from mcsim.engine.study.grid import CellLevels, Grid
from mcsim.engine.study.layout import ResultLayout
from mcsim.errors import InputError

FORMAT = 2
MAX_STORE_BYTES = 10**12
FEW_BLOCKS = 250
MAX_BLOCK_BYTES = 16_000_000
TIMING_BYTES = 8  # for each method in each replication


@dataclass(frozen=True)
class Manifest:
    name: str
    source: str  # the experiment's file or bundled name; empty if it was built in Python
    spec: dict[str, Any]
    seed: int
    common_random_numbers: bool
    grid: Grid
    methods: list[str]
    block: int  # 0 while there are no arrays
    steps: list[list[dict[str, Any]]]  # by cell: the simulation's identity, then each method's
    layout: ResultLayout
    versions: list[dict[str, str]]  # each set of versions that has written to the store
    kept: list[dict[str, Any]] = field(default_factory=list)  # changes across which results count

    @property
    def factors(self) -> Axes:
        return self.grid.factors

    @property
    def cells(self) -> list[CellLevels]:
        return self.grid.cells

    @property
    def reps(self) -> int:
        """The most of any cell."""
        return self.grid.most_reps

    @property
    def blocks_per_cell(self) -> int:
        return math.ceil(self.reps / self.block)

    def block_reps(self, number: int) -> range:
        return range(number * self.block, (number + 1) * self.block)

    def blocks_over(self, reps: range) -> range:
        return range(reps.start // self.block, math.ceil(min(reps.stop, self.reps) / self.block))

    @property
    def best_block(self) -> int:
        """The spec's, or else large enough for few files and small enough for any memory."""
        if self.spec.get("block"):
            return min(int(self.spec["block"]), self.reps)
        total = sum(self.grid.reps)
        few_files = math.ceil(max(math.sqrt(total), total / FEW_BLOCKS))
        row_bytes = self.layout.replication_bytes + TIMING_BYTES * len(self.methods)
        return max(1, min(few_files, self.reps, MAX_BLOCK_BYTES // row_bytes))

    @property
    def nbytes(self) -> int:
        """Of all results, before compression."""
        return sum(self.grid.reps) * self.layout.replication_bytes

    @property
    def blocks(self) -> int:
        return sum(math.ceil(reps / self.block) for reps in self.grid.reps)

    @property
    def files(self) -> int:
        """When complete and free of messages."""
        results, coordinates = (
            len(self.layout.dims),
            len(self.factors) + len(self.layout.labels) + 1,
        )
        chunks = self.blocks * (results + 2)  # with status and seconds
        return chunks + 2 * coordinates + results + 5

    def check_size(self) -> None:
        if self.nbytes > MAX_STORE_BYTES:
            raise InputError(
                f"the store would take {self.nbytes / 1e12:,.1f} TB, and the limit is "
                f"{MAX_STORE_BYTES / 1e12:.0f} TB. Lower reps, or return fewer numbers"
            )

    def attributes(self) -> dict[str, Any]:
        """Nested values are JSON text, so that a dataset can be saved in other formats too."""
        design = {"common_random_numbers": self.common_random_numbers, **self.grid.to_json()}
        design |= {"methods": self.methods}
        design |= {
            "steps": _tabulate(self.steps),
            "sightings": _tabulate(self.layout.observed_shapes),
        }
        plain = {key: getattr(self, key) for key in ("name", "source", "seed", "reps", "block")}
        nested = {"spec": self.spec, "design": design, "versions": self.versions}
        nested |= {"kept": self.kept} if self.kept else {}
        return {"mcsim_format": FORMAT} | plain | {k: json.dumps(v) for k, v in nested.items()}

    @classmethod
    def of(cls, attributes: dict[str, Any], file: Path) -> "Manifest":
        try:
            design = json.loads(attributes["design"])
            if attributes["mcsim_format"] == 1:  # all replications had the shapes of the first
                observed_shapes = [
                    [[(0, each)] for each in row] for row in _expand(design["shapes"])
                ]
            else:
                observed_shapes = _expand(design["sightings"])
            return cls(
                **{key: attributes[key] for key in ("name", "source", "seed", "block")},
                **{key: json.loads(attributes[key]) for key in ("spec", "versions")},
                **{key: design[key] for key in ("common_random_numbers", "methods")},
                grid=Grid.from_json(design, attributes["reps"]),
                kept=json.loads(attributes.get("kept", "[]")),
                steps=_expand(design["steps"]),
                layout=ResultLayout(observed_shapes),
            )
        except (KeyError, TypeError, IndexError, json.JSONDecodeError):
            raise damaged_description(file) from None


def root_attributes(path: Path) -> dict[str, Any]:
    try:
        found = json.loads(read_uncached(path / "zarr.json"))["attributes"]
        is_newer = found.get("mcsim_format", 0) > FORMAT
    except (FileNotFoundError, NotADirectoryError):
        found, is_newer = {}, False
    except (ValueError, KeyError, TypeError, AttributeError):
        raise damaged_description(path / "zarr.json") from None
    if is_newer:
        raise InputError(
            f"{path}: the store has format version {found['mcsim_format']}, and this mcsim "
            f"reads up to version {FORMAT}. Upgrade mcsim"
        )
    if "mcsim_format" in found:
        return found
    if exists(path):
        raise InputError(f"{path}: this is not an mcsim store. Name a store, or a new folder")
    if Path(f"{path}.zarr").exists():
        raise InputError(f"{path}: there is no such store. Did you mean {path}.zarr?")
    raise InputError(f"{path}: there is no such store. Check the path, or make it with `mcsim run`")


def merge_versions(every: Iterable[dict[str, str]]) -> list[dict[str, str]]:
    """Sets that agree become one, since each process imports only what it needs."""
    merged: list[dict[str, str]] = []
    for versions in every:
        place = next(
            (i for i, each in enumerate(merged) if not version_conflicts(each, versions)), None
        )
        if place is None:
            merged.append(versions)
        else:
            merged[place] = merged[place] | versions
    return [dict(sorted(each.items(), key=lambda item: _rank(item[0]))) for each in merged]


def version_conflicts(first: dict[str, str], second: dict[str, str]) -> list[str]:
    return [name for name, version in second.items() if first.get(name, version) != version]


def _rank(name: str) -> tuple[int, str]:
    first = ("mcsim", "python", "machine", "cpu")
    return first.index(name) if name in first else len(first), name


def group_file(attributes: dict[str, Any]) -> bytes:
    """The zarr.json of a group without arrays."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(group, indent=2).encode()


def damaged_description(file: Path) -> InputError:
    return InputError(
        f"{file}: the store's description is damaged. Restore that file from a copy "
        "or from a new run of the same experiment, or run into another --out"
    )


def _tabulate(rows: list[list[Any]]) -> dict[str, Any]:
    """Most cells have the same entries, so each distinct one is kept once."""
    numbers: dict[str, int] = {}
    cells = [[numbers.setdefault(json.dumps(each), len(numbers)) for each in row] for row in rows]
    return {"distinct": list(map(json.loads, numbers)), "cells": cells}


def _expand(table: dict[str, Any]) -> list[list[Any]]:
    return [[table["distinct"][number] for number in row] for row in table["cells"]]
