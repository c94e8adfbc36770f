"""The manifest: a store's description of the study that it holds, and of its results' shapes.

The manifest is saved as the attributes of the store's root zarr group, and again in each revision
(each saved version of the study). docs/store.md lists the attributes.

Stored format: do not change the keys of `RootAttributes`, `KeptChange` and `_Deduplicated`, the
keys of `design` in `Manifest.attributes`, or the order of the cells, methods and steps. Existing
stores would be misread.

docs/glossary.md defines store, study, spec, cell, step and block (of replications).
"""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, NotRequired, TypedDict, TypeVar

from mcsim.common.labelled import Axes
from mcsim.common.shared_files import exists, read_uncached
from mcsim.common.types import Json, Keys, Versions
from mcsim.engine.store.files import INTERNAL_FOLDER
from mcsim.engine.store.location import url_error
from mcsim.engine.study.grid import CellKey, CellLabels, Grid
from mcsim.engine.study.layout import ResultLayout
from mcsim.engine.usercode.identity import StepIdentity
from mcsim.errors import InputError

T = TypeVar("T")

# The format version that this release writes. It reads all earlier ones too, and refuses later
# ones. Raise it for any change of the stored format that an earlier release would misread.
FORMAT = 3
MAX_STORE_BYTES = 10**12  # a study whose results would take more is refused
# The next three choose the block size of new arrays. Existing stores record their own.
TARGET_BLOCK_COUNT = 250  # by default, a store has at most about this many blocks
MAX_BLOCK_BYTES = 16_000_000  # but it has more if a block would otherwise exceed this size
TIMING_BYTES = 8  # the size of the times that are saved for one method in one replication

# The keys that come first in a `Versions` dict. Library names come next, in alphabetical order.
_LEADING_VERSIONS = ("mcsim", "python", "machine", "cpu")


class KeptChange(TypedDict):
    """A change of code or data after which the user kept the earlier results, with `--keep`."""

    revision: int  # the revision that made the change
    methods: list[str]  # the affected methods that still have results from before the change
    changes: list[str]  # what changed, in words


class RootAttributes(TypedDict):
    """A manifest as it is saved: the attributes of the root group, and so of a loaded dataset.

    Nested values are JSON strings, so that a dataset can also be saved in formats that allow only
    flat attributes.
    """

    mcsim_format: int
    name: str
    source: str
    seed: int
    reps: int
    block: int
    spec: str
    design: str  # the grid, the methods, the steps and the observed shapes
    versions: str
    kept: NotRequired[str]


@dataclass(frozen=True)
class Manifest:
    """The description of a study and of the arrays that hold its results."""

    name: str
    source: str  # the experiment's file or bundled name; empty if it was built in Python
    spec: Keys  # the experiment's settings as a dict, after `use` and `--set` have been applied
    seed: int
    common_random_numbers: bool
    grid: Grid
    methods: list[str]
    block: int  # the number of replications in a block; 0 while there are no arrays
    # By cell: the code and arguments of the simulation at index 0, and of method m at m + 1.
    steps: list[list[StepIdentity]]
    layout: ResultLayout  # the dimensions and labels of each result's array
    versions: list[Versions]  # each set of library versions that has written to the store
    kept: list[KeptChange] = field(default_factory=list)
    # By cell: the further parameters that the study's `prepare` has returned, for the summaries.
    prepared: dict[CellKey, dict[str, Json]] = field(default_factory=dict)

    @property
    def factors(self) -> Axes:
        """The labels of each factor's levels."""
        return self.grid.factors

    @property
    def cells(self) -> list[CellLabels]:
        """The labels of each cell's levels."""
        return self.grid.cells

    @property
    def reps(self) -> int:
        """The largest number of replications of any cell."""
        return self.grid.most_reps

    @property
    def prepared_names(self) -> list[str]:
        """The names of the parameters that `prepare` has returned in any cell."""
        return list(dict.fromkeys(name for values in self.prepared.values() for name in values))

    @property
    def blocks_per_cell(self) -> int:
        return math.ceil(self.reps / self.block)

    def block_reps(self, number: int) -> range:
        """Return the replications of a block. A cell's last block may reach beyond `reps`."""
        return range(number * self.block, (number + 1) * self.block)

    def blocks_over(self, reps: range) -> range:
        """Return the numbers of the blocks that overlap the replications `reps`."""
        stop = min(reps.stop, self.reps)
        return range(reps.start // self.block, math.ceil(stop / self.block))

    @property
    def best_block(self) -> int:
        """The block size for new arrays.

        Unless the spec sets `block`, the size is large enough that the store has few files, and
        small enough that a block fits in any machine's memory.
        """
        if self.spec.get("block"):
            return min(int(self.spec["block"]), self.reps)
        total_reps = sum(self.grid.reps)
        # A rule of thumb: about sqrt(total_reps) blocks, but at most about TARGET_BLOCK_COUNT.
        for_few_files = math.ceil(max(math.sqrt(total_reps), total_reps / TARGET_BLOCK_COUNT))
        replication_bytes = self.layout.replication_bytes + TIMING_BYTES * len(self.methods)
        return max(1, min(for_few_files, self.reps, MAX_BLOCK_BYTES // replication_bytes))

    @property
    def nbytes(self) -> int:
        """The size of all results of the complete study, before compression."""
        return sum(self.grid.reps) * self.layout.replication_bytes

    @property
    def blocks(self) -> int:
        """The number of blocks in all cells together."""
        return sum(math.ceil(reps / self.block) for reps in self.grid.reps)

    @property
    def files(self) -> int:
        """The number of files in the complete store, apart from messages and a few findings."""
        results = len(self.layout.result_dims)
        coordinates = len(self.factors) + len(self.layout.labels) + 1  # the 1 is for the methods
        chunks = self.blocks * (results + 2)  # the other two are the status and the record
        # A coordinate has a chunk and a zarr.json, and a result has a zarr.json. The 5 are one
        # revision.json, and the zarr.json of the root, status, message and the internal folder.
        return chunks + 2 * coordinates + results + 5

    def check_size(self) -> None:
        """Raise `InputError` if the complete store would be too large."""
        if self.nbytes > MAX_STORE_BYTES:
            raise InputError(
                f"the store would take {self.nbytes / 1e12:,.1f} TB, and the limit is "
                f"{MAX_STORE_BYTES / 1e12:.0f} TB. Lower reps, or return fewer numbers"
            )

    def attributes(self) -> RootAttributes:
        """Return the manifest in the form in which it is saved."""
        design = {
            "common_random_numbers": self.common_random_numbers,
            **self.grid.to_json(),
            "methods": self.methods,
            "steps": _deduplicate(self.steps),
            "sightings": _deduplicate(self.layout.observed_shapes),  # keep this stored key
        }
        if self.prepared:
            design["prepared"] = _deduplicate(
                [[self.prepared.get(key)] for key in self.grid.numbers]
            )
        attributes = RootAttributes(
            mcsim_format=FORMAT,
            name=self.name,
            source=self.source,
            seed=self.seed,
            reps=self.reps,
            block=self.block,
            spec=json.dumps(self.spec),
            design=json.dumps(design),
            versions=json.dumps(self.versions),
        )
        if self.kept:
            attributes["kept"] = json.dumps(self.kept)
        return attributes

    @classmethod
    def of(cls, attributes: Mapping[str, Any], file: Path) -> "Manifest":
        """Parse saved attributes. If they are damaged, the error names `file` as their source."""
        try:
            design = json.loads(attributes["design"])
            if attributes["mcsim_format"] == 1:  # format 1 has only replication 0's shapes
                observed_shapes = [
                    [[(0, shapes)] for shapes in row] for row in _expand(design["shapes"])
                ]
            else:
                observed_shapes = _expand(design["sightings"])
            grid = Grid.from_json(design, attributes["reps"])
            prepared_rows = _expand(design["prepared"]) if "prepared" in design else []
            prepared = zip(grid.numbers, prepared_rows, strict=False)
            return cls(
                name=attributes["name"],
                source=attributes["source"],
                spec=json.loads(attributes["spec"]),
                seed=attributes["seed"],
                common_random_numbers=design["common_random_numbers"],
                grid=grid,
                methods=design["methods"],
                block=attributes["block"],
                steps=_expand(design["steps"]),
                layout=ResultLayout(observed_shapes),
                versions=json.loads(attributes["versions"]),
                kept=json.loads(attributes.get("kept", "[]")),
                prepared={key: values for key, (values,) in prepared if values is not None},
            )
        except (KeyError, TypeError, IndexError, json.JSONDecodeError):
            raise damaged_description_error(file) from None


def root_attributes(path: Path) -> RootAttributes:
    """Read the attributes of the store at `path`.

    Raises `InputError` if there is no store there, or if its format is too new to read.
    """
    try:
        attributes = json.loads(read_uncached(path / "zarr.json"))["attributes"]
        is_newer = attributes.get("mcsim_format", 0) > FORMAT
    except (FileNotFoundError, NotADirectoryError):
        raise _no_store_error(path) from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise damaged_description_error(path / "zarr.json") from None
    if is_newer:
        raise InputError(
            f"{path}: the store has format version {attributes['mcsim_format']}, and this mcsim "
            f"reads up to version {FORMAT}. Upgrade mcsim"
        )
    if "mcsim_format" not in attributes:
        raise _no_store_error(path)
    return attributes


def _no_store_error(path: Path) -> InputError:
    if error := url_error(path):
        return error
    if exists(path / INTERNAL_FOLDER) and not exists(path / "zarr.json"):
        return damaged_description_error(path / "zarr.json")
    if exists(path):
        return InputError(f"{path}: this is not an mcsim store. Name a store, or a new folder")
    if Path(f"{path}.zarr").exists():
        return InputError(f"{path}: there is no such store. Did you mean {path}.zarr?")
    return InputError(
        f"{path}: there is no such store. Check the path, or make it with `mcsim run`"
    )


def damaged_description_error(file: Path) -> InputError:
    """Return the error for a manifest or revision that is missing or cannot be parsed."""
    return InputError(
        f"{file}: the store's description is damaged or missing. Restore that file from a copy "
        "or from a new run of the same experiment, or run into another --out"
    )


def group_file(attributes: Mapping[str, object]) -> bytes:
    """Return the content of the zarr.json of a group that has these attributes and no arrays."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(group, indent=2).encode()


def merge_versions(version_sets: Iterable[Versions]) -> list[Versions]:
    """Combine the sets of library versions that do not contradict each other.

    A process reports only the libraries that it has imported, so one installation can give
    several sets.
    """
    merged: list[Versions] = []
    for versions in version_sets:
        for index, earlier in enumerate(merged):
            if not version_conflicts(earlier, versions):
                merged[index] = earlier | versions
                break
        else:
            merged.append(versions)
    return [
        {name: versions[name] for name in sorted(versions, key=_version_order)}
        for versions in merged
    ]


def version_conflicts(first: Versions, second: Versions) -> list[str]:
    """Return the libraries that are in both sets, with different versions."""
    return [name for name, version in second.items() if first.get(name, version) != version]


def version_changes(stored_sets: list[Versions], now: Versions) -> list[str]:
    """List how `now` differs from the last of the stored sets, as in "numpy 2.0.1 to 2.1.0".

    The list is empty if `now` agrees with any of the sets.
    """
    if not stored_sets or not all(version_conflicts(stored, now) for stored in stored_sets):
        return []
    last = stored_sets[-1]
    return [f"{name} {last[name]} to {now[name]}" for name in version_conflicts(last, now)]


def _version_order(name: str) -> tuple[int, str]:
    if name in _LEADING_VERSIONS:
        return _LEADING_VERSIONS.index(name), name
    return len(_LEADING_VERSIONS), name


class _Deduplicated(TypedDict, Generic[T]):
    """A table with a row for each cell, saved compactly: most cells have the same entries."""

    distinct: list[T]  # each different entry, once
    cells: list[list[int]]  # the table, with each entry replaced by its index in `distinct`


def _deduplicate(rows: list[list[T]]) -> _Deduplicated[T]:
    indexes: dict[str, int] = {}  # by an entry's JSON
    # A new entry takes the next index. Do not sort the JSON keys: their order is that of the axes.
    cells = [[indexes.setdefault(json.dumps(entry), len(indexes)) for entry in row] for row in rows]
    return {"distinct": list(map(json.loads, indexes)), "cells": cells}


def _expand(table: _Deduplicated[T]) -> list[list[T]]:
    return [[table["distinct"][index] for index in row] for row in table["cells"]]
