"""`Store`, which reads a store's results from its arrays and its pieces together.

A run first saves results in files called *pieces*, and a *compaction* later moves them into the
zarr arrays. A *manifest* describes the study and the arrays. docs/glossary.md defines store, study,
cell, block (of replications) and revision.

Runs, `mcsim status`, tables and `mcsim.load` all read results through `Store`. A `Store`
takes no lock, and it works while other processes save or compact results. It leaves out results
that are no longer *valid*, because a later revision has discarded them (see `revisions.py`).
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

from mcsim.common.shared_files import exists, list_folder
from mcsim.engine.store.arrays import StoredArrays
from mcsim.engine.store.files import DamagedFile, ResultsMoved
from mcsim.engine.store.inventory import inventory_path, revision_path
from mcsim.engine.store.manifest import Manifest, merge_versions
from mcsim.engine.store.pieces import (
    WHOLE_RUN,
    PartOffsets,
    Piece,
    PieceName,
    Share,
    StoredPart,
    list_pieces,
    read_index,
)
from mcsim.engine.store.revisions import Revision, latest_revision
from mcsim.engine.study.grid import CellKey, cell_key
from mcsim.engine.study.layout import ObservedShape, ResultLayout, first_observed_shapes
from mcsim.engine.study.results import FAILED, MethodResults, ResultBlock
from mcsim.errors import InputError

# What can be damaged: a whole file, one part of a piece, or a block given by its cell and number.
_DamagedUnit = Path | tuple[Path, PartOffsets] | tuple[CellKey, int]


def store_exists(path: Path) -> bool:
    """Return whether there is anything at `path` other than an empty folder."""
    if not exists(path):
        return False
    is_empty_folder = path.is_dir() and not list_folder(path)
    return not is_empty_folder


class Store:
    """A reader of a store's valid results.

    The results are arranged by the cells and methods of `revision`, by default the store's latest.
    If a revision is given, neither it nor the store needs to be on disk yet. A task of a Slurm
    array passes its `share`, so that the pieces of the other array tasks are skipped.

    A `cell` that is an `int` is a number in `manifest`. A `CellKey` names a cell in any revision,
    even in one from before the cell gained a factor.

    A compaction by another process may move results while they are read. With `follows_moves` the
    reader then finds them again, and without it the reader raises `ResultsMoved`.
    """

    revision: Revision  # the revision by which the results are arranged
    latest: Revision  # the newest revision known, which decides which results are valid
    manifest: Manifest  # the manifest of `revision`, with the shapes and versions of the results
    parts: dict[CellKey, list[StoredPart]]  # by cell: the sections of `pieces` with its results

    def __init__(
        self,
        path: Path,
        revision: Revision | None = None,
        share: Share = WHOLE_RUN,
        follows_moves: bool = True,
    ) -> None:
        self.path = path
        self._chosen_revision = revision
        self._share = share
        self._follows_moves = follows_moves
        self.arrays: StoredArrays | None = None  # None while the store does not exist
        self.pieces: dict[Path, Piece] = {}
        self.damaged: dict[_DamagedUnit, Path] = {}  # the faulty files that reading has met so far
        self.refresh()

    def refresh(self) -> None:
        """List the store again, to include newly saved results. This may change `manifest`."""
        self._list_results()
        self.revision = self._chosen_revision or self.latest
        self.manifest = self._current_manifest()

    def _list_results(self) -> None:
        """List the pieces first, and the arrays' blocks second.

        Compaction writes a block before it removes a piece, so this order cannot miss a result.
        If results move from the arrays to pieces meanwhile, the listing starts again.
        """
        chosen = self._chosen_revision
        # A missing store is allowed only with a chosen revision. Otherwise `StoredArrays` raises.
        while chosen is None or store_exists(self.path):
            try:
                arrays = StoredArrays(self.path)
                names = list_pieces(self.path)
                self._read_indexes([name for name in names if not self._is_of_other_share(name)])
                arrays.list_blocks(has_pieces=bool(names))
                arrays.check_unmoved()
            except ResultsMoved:
                continue
            self.latest = latest_revision(self.path, arrays.manifest)
            self._check_has_revisions(arrays, names)
            self.arrays = arrays
            if arrays.is_mismatched:
                for file in (self.path / "zarr.json", inventory_path(self.path)):
                    self.damaged[file] = file
            break
        if chosen and (self.arrays is None or chosen.number > self.latest.number):
            self.latest = chosen
        self.parts = {}
        for piece in self.pieces.values():
            for part in piece.parts:
                self.parts.setdefault(self.latest.present_key(part.cell), []).append(part)
        in_arrays = self._usable_arrays.manifest.grid.numbers if self._usable_arrays else {}
        self._numbers_in_arrays = {
            self.latest.present_key(key): number for key, number in in_arrays.items()
        }

    def _check_has_revisions(self, arrays: StoredArrays, pieces: list[PieceName]) -> None:
        """Raise `InputError` if results come from a later revision than the store has.

        Going on would be wrong: the next revision would take that number, and accept the results.
        """
        needed = max(
            [arrays.revision]
            + [state.revision for state in arrays.inventory.states]
            + [piece.revision for piece in pieces]
        )
        if needed > self.latest.number:
            raise InputError(
                f"{revision_path(self.path, needed)}: this file is missing, and the store has "
                "results that it describes. If the store is a copy, finish copying it. Otherwise "
                "restore the file from a copy, or run into another --out"
            )

    def _is_of_other_share(self, name: PieceName) -> bool:
        """Return whether a piece was written by another task of this reader's Slurm array."""
        if self._chosen_revision is None or name.revision != self._chosen_revision.number:
            return False
        array_task, array_size = self._share
        piece_array_task, piece_array_size = name.share
        return piece_array_size == array_size and piece_array_task != array_task

    def _read_indexes(self, names: list[PieceName]) -> None:
        """Set `pieces` to exactly the named pieces, and read the indexes of the new ones."""
        for name in names:
            if name.path not in self.pieces:
                try:
                    self.pieces[name.path] = read_index(name)
                except DamagedFile:
                    # It stays listed, without parts, so that a compaction removes it.
                    self.pieces[name.path] = Piece(name.path, [], [])
                    self.damaged[name.path] = name.path
        self.pieces = {name.path: self.pieces[name.path] for name in names}

    def _current_manifest(self) -> Manifest:
        """Return the manifest that the arrays would have after a compaction."""
        study = self.revision.manifest
        compacted = self.arrays.manifest if self.arrays else None
        observed_shapes = [self._observed_shapes(cell_key(levels)) for levels in study.cells]
        versions = compacted.versions if compacted else []
        piece_versions = [used for piece in self.pieces.values() for used in piece.versions]
        if piece_versions:
            versions = merge_versions(versions + piece_versions)
        manifest = replace(study, layout=ResultLayout(observed_shapes), versions=versions)
        if compacted and self._usable_arrays and _have_same_arrays(compacted, manifest):
            return replace(manifest, block=compacted.block)  # arrays that fit keep their block size
        return replace(manifest, block=manifest.best_block)

    @property
    def _usable_arrays(self) -> StoredArrays | None:
        return self.arrays if self.arrays and self.arrays.is_usable else None

    def _observed_shapes(self, cell: CellKey) -> list[list[ObservedShape]]:
        """Return the shapes of a cell's valid results, in arrays and pieces, by method."""
        by_method = self.shapes_in_arrays(cell)
        for part in self._parts_of(cell):
            for method, observed_shapes in part.observed_shapes.items():
                if self.latest.accepts(part.revision, cell, method):
                    by_method.setdefault(method, []).extend(observed_shapes)
        methods = self.revision.manifest.methods
        return [first_observed_shapes(by_method.get(method, ())) for method in methods]

    def shapes_in_arrays(self, cell: CellKey) -> dict[str, list[ObservedShape]]:
        """Return the observed shapes of a cell's valid results in the arrays, by method."""
        arrays = self._usable_arrays
        number = self._number_in_arrays(cell)
        if arrays is None or number is None:
            return {}
        compacted = arrays.manifest
        by_method = compacted.layout.observed_shapes[number]
        return {
            method: observed_shapes[:]
            for method, observed_shapes in zip(compacted.methods, by_method, strict=True)
            if self.latest.accepts(arrays.revision, cell, method)
        }

    @property
    def arrays_fit(self) -> bool:
        """Whether the arrays exist, have room for every result, and hold only valid results."""
        return bool(
            self.arrays
            and self.arrays.is_usable
            and _have_same_arrays(self.arrays.manifest, self.manifest)
            and self.latest.accepts_all(self.arrays.revision)
        )

    @property
    def is_compacted(self) -> bool:
        """Whether all results are in the arrays, whose description is up to date."""
        if self.pieces or not (self.arrays and self.arrays_fit):
            return False
        return self.arrays.manifest.attributes() == self.manifest.attributes()

    def runs(self, cell: int) -> list[bool]:
        """Return, for each method, whether the revision's run asked for it in this cell."""
        return self.revision.runs(cell)

    def holds_any(self, cell: int, reps: range) -> bool:
        """Return whether the store may have results for these replications, without reading a file.

        False is certain, but True is not.
        """
        key = cell_key(self.manifest.cells[cell])
        return bool(self._overlapping_parts(key, reps) or self._overlapping_blocks(key, reps))

    def read(self, cell: int, reps: range, results: Collection[str] | None = None) -> ResultBlock:
        """Read some replications of a cell, with the values of `results`, by default of all.

        `reps` need not be one of the arrays' blocks. Replications in a damaged file read as not
        run, and the file is added to `damaged`.
        """
        manifest = self.manifest
        key = cell_key(manifest.cells[cell])
        sizes = {
            name: size
            for name, size in manifest.layout.sizes.items()
            if results is None or name in results
        }
        while True:
            block = ResultBlock.empty(reps, len(manifest.methods), sizes)
            try:
                # If a replication is saved twice, the first is used, but a success beats a failure.
                for read_source in (self.results_in_arrays, self.results_in_pieces):
                    for method_results in read_source(key, reps, sizes):
                        if method_results.method in manifest.methods:
                            method = manifest.methods.index(method_results.method)
                            block.add(method_results, method, manifest.layout)
                return block
            except ResultsMoved:
                if not self._follows_moves:
                    raise
                self._list_results()  # not `refresh`, which could change the caller's `manifest`

    def results_in_arrays(
        self, cell: CellKey, reps: range, results: Collection[str]
    ) -> Iterator[MethodResults]:
        """Yield all valid results of the blocks that overlap `reps`, even those outside `reps`."""
        for arrays, cell_number, block_number in self._overlapping_blocks(cell, reps):
            if (cell, block_number) in self.damaged:
                continue
            try:
                block = arrays.read_block(cell_number, block_number, results)
            except DamagedFile as damage:
                self.damaged[cell, block_number] = damage.args[0]
                continue
            layout = arrays.manifest.layout
            for method, name in enumerate(arrays.manifest.methods):
                shapes = layout.shapes[cell_number][method]
                method_results = block.method_results(method, name, shapes, layout)
                yield from self._only_valid(method_results, arrays.revision, cell)

    def results_in_pieces(
        self, cell: CellKey, reps: range, results: Collection[str]
    ) -> Iterator[MethodResults]:
        """Yield all valid results of the parts that overlap `reps`, even those outside `reps`."""
        for part in self._overlapping_parts(cell, reps):
            try:
                for method_results in part.read(with_values=bool(results)):
                    yield from self._only_valid(method_results, part.revision, cell)
            except DamagedFile:
                self.damaged[part.path, part.offsets] = part.path

    def _only_valid(
        self, results: MethodResults, computed_in: int, cell: CellKey
    ) -> Iterator[MethodResults]:
        """Yield what is still valid, if anything, of results from the revision `computed_in`."""
        if not self.latest.accepts_failures(computed_in, cell, results.method):
            results = results.where(results.status != FAILED)
        if len(results.reps) and self.latest.accepts(computed_in, cell, results.method):
            yield results

    def _parts_of(self, cell: CellKey) -> list[StoredPart]:
        return self.parts.get(self.latest.present_key(cell), [])

    def _number_in_arrays(self, cell: CellKey) -> int | None:
        return self._numbers_in_arrays.get(self.latest.present_key(cell))

    def _overlapping_parts(self, cell: CellKey, reps: range) -> list[StoredPart]:
        return [
            part
            for part in self._parts_of(cell)
            if part.reps.start < reps.stop
            and reps.start < part.reps.stop
            and (part.path, part.offsets) not in self.damaged
        ]

    def _overlapping_blocks(
        self, cell: CellKey, reps: range
    ) -> list[tuple[StoredArrays, int, int]]:
        """Return (arrays, cell's number in them, block's number) for each written block."""
        arrays = self._usable_arrays
        cell_number = self._number_in_arrays(cell)
        if arrays is None or cell_number is None:
            return []
        return [
            (arrays, cell_number, block_number)
            for block_number in arrays.manifest.blocks_over(reps)
            if arrays.has_block(cell_number, block_number)
        ]

    def damage_report(self) -> str:
        """Return a phrase that names the first few damaged files that reading has met."""
        return describe_damage(list(dict.fromkeys(self.damaged.values())))


def describe_damage(files: list[Path]) -> str:
    """Return a phrase that names the first few of some damaged files."""
    more = f" and {len(files) - 3} more" if len(files) > 3 else ""
    return f"damaged or missing files: {', '.join(map(str, files[:3]))}{more}"


def _have_same_arrays(first: Manifest, second: Manifest) -> bool:
    """Return whether two manifests put every value in the same place of the same arrays."""
    # The dicts are compared as lists of items, because their order matters too.
    return (
        list(first.factors.items()) == list(second.factors.items())
        and first.cells == second.cells
        and first.methods == second.methods
        and first.reps == second.reps
        and first.spec.get("block") == second.spec.get("block")
        and list(first.layout.result_dims.items()) == list(second.layout.result_dims.items())
        and list(first.layout.labels.items()) == list(second.layout.labels.items())
    )
