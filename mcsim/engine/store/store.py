"""Reading a store: its results are those in its arrays and those in its pieces, taken together."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path

from mcsim.common.shared_files import exists, list_folder
from mcsim.engine.store.arrays import Arrays
from mcsim.engine.store.files import DamagedFile, ResultsMoved
from mcsim.engine.store.manifest import Manifest, merge_versions
from mcsim.engine.store.pieces import (
    WHOLE_RUN,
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


def store_exists(path: Path) -> bool:
    """An empty folder is as good as none."""
    return exists(path) and not (path.is_dir() and not list_folder(path))


class Store:
    """The results that count, laid out for one revision: by default the latest.

    With a `revision`, the store need not exist yet. With a `share`, the pieces of an array's other
    tasks are passed over. If another process moves results, a store that `follows` finds them
    again, and any other raises `ResultsMoved`.
    """

    def __init__(
        self,
        path: Path,
        revision: Revision | None = None,
        share: Share = WHOLE_RUN,
        follows: bool = True,
    ) -> None:
        self.path, self._given, self._share, self._follows = path, revision, share, follows
        self.arrays: Arrays | None = None
        self.pieces: dict[Path, Piece] = {}
        self.damaged: dict[object, Path] = {}  # by block or part, as far as was read
        self.refresh()

    def refresh(self) -> None:
        """Take in what has been saved since."""
        self._look()
        self.revision: Revision = self._given or self.latest
        self.manifest = self._describe()

    def _look(self) -> None:
        """Results are in their new place before they leave the old, and this follows their way."""
        while self._given is None or store_exists(self.path):
            try:
                arrays = Arrays(self.path)
                self._read_indexes(list(filter(self._may_hold_ours, list_pieces(self.path))))
                arrays.list_blocks()
                arrays.check_unmoved()
            except ResultsMoved:
                continue
            self.arrays, self.latest = arrays, latest_revision(self.path, arrays.manifest)
            break
        if self._given and (self.arrays is None or self._given.number > self.latest.number):
            self.latest = self._given
        self.parts: dict[CellKey, list[StoredPart]] = {}
        for piece in self.pieces.values():
            for part in piece.parts:
                self.parts.setdefault(part.cell, []).append(part)

    def _may_hold_ours(self, name: PieceName) -> bool:
        is_of_this_array = self._given and name.revision == self._given.number
        return not (
            is_of_this_array and name.share[1] == self._share[1] and name.share != self._share
        )

    def _read_indexes(self, names: list[PieceName]) -> None:
        for name in names:
            if name.path not in self.pieces:
                try:
                    self.pieces[name.path] = read_index(name)
                except DamagedFile:
                    self.pieces[name.path] = Piece(name.path, [], [])
                    self.damaged[name.path] = name.path
        self.pieces = {name.path: self.pieces[name.path] for name in names}

    def _describe(self) -> Manifest:
        study, folded = self.revision.manifest, self.arrays and self.arrays.manifest
        observed_shapes = [self._sightings(cell_key(factors)) for factors in study.cells]
        versions = folded.versions if folded else []
        if unfolded := [each for piece in self.pieces.values() for each in piece.versions]:
            versions = merge_versions(versions + unfolded)
        manifest = replace(study, layout=ResultLayout(observed_shapes), versions=versions)
        if folded and folded.block and _frame(folded) == _frame(manifest):
            return replace(manifest, block=folded.block)
        return replace(manifest, block=manifest.best_block)

    def _sightings(self, cell: CellKey) -> list[list[ObservedShape]]:
        seen = self.compacted_shapes(cell)
        for part in self.parts.get(cell, ()):
            for method, observed_shapes in part.observed_shapes.items():
                if self.latest.counts(part.revision, cell, method):
                    seen.setdefault(method, []).extend(observed_shapes)
        return [
            first_observed_shapes(seen.get(name, ())) for name in self.revision.manifest.methods
        ]

    def compacted_shapes(self, cell: CellKey) -> dict[str, list[ObservedShape]]:
        if self.arrays is None or cell not in self.arrays.manifest.grid.numbers:
            return {}
        folded = self.arrays.manifest
        by_method = folded.layout.observed_shapes[folded.grid.numbers[cell]]
        return {
            method: observed_shapes[:]
            for method, observed_shapes in zip(folded.methods, by_method, strict=True)
            if self.latest.counts(self.arrays.revision, cell, method)
        }

    @property
    def arrays_fit(self) -> bool:
        """Whether the arrays have a place for every result, and hold none that has lapsed."""
        return bool(
            self.arrays
            and self.arrays.manifest.block
            and _frame(self.arrays.manifest) == _frame(self.manifest)
            and self.latest.keeps_all_of(self.arrays.revision)
        )

    @property
    def is_compacted(self) -> bool:
        """Whether plain xarray sees all that there is."""
        if self.pieces or not (self.arrays and self.arrays_fit):
            return False
        return self.arrays.manifest.attributes() == self.manifest.attributes()

    def runs(self, cell: int) -> list[bool]:
        """By method, whether the last run asked for it there."""
        return self.revision.runs(cell)

    def holds_any(self, cell: int, reps: range) -> bool:
        """False only if there is certainly nothing. It reads no file."""
        key = cell_key(self.manifest.cells[cell])
        return bool(self._parts_over(key, reps) or self._blocks_over(key, reps))

    def read(self, cell: int, reps: range, results: Collection[str] | None = None) -> ResultBlock:
        """With the values of `results`, by default all. What is damaged reads as not run."""
        manifest, key = self.manifest, cell_key(self.manifest.cells[cell])
        sizes = {n: s for n, s in manifest.layout.sizes.items() if results is None or n in results}
        while True:
            block = ResultBlock.empty(reps, len(manifest.methods), sizes)
            try:
                for source in (self.in_arrays, self.in_pieces):
                    for method_results in source(key, reps, sizes):
                        if method_results.method in manifest.methods:
                            method = manifest.methods.index(method_results.method)
                            block.add(method_results, method, manifest.layout)
                return block
            except ResultsMoved:
                if not self._follows:
                    raise
                self._look()

    def in_arrays(
        self, cell: CellKey, reps: range, results: Collection[str]
    ) -> Iterator[MethodResults]:
        """Of all blocks that reach into `reps`."""
        for arrays, place, number in self._blocks_over(cell, reps):
            if (cell, number) in self.damaged:
                continue
            try:
                block, folded = arrays.read_block(place, number, results), arrays.manifest
            except DamagedFile as damage:
                self.damaged[cell, number] = damage.args[0]
                continue
            for method, name in enumerate(folded.methods):
                shapes = folded.layout.shapes[place][method]
                method_results = block.method_results(method, name, shapes, folded.layout)
                yield from self._if_valid(method_results, arrays.revision, cell)

    def in_pieces(
        self, cell: CellKey, reps: range, results: Collection[str]
    ) -> Iterator[MethodResults]:
        """Of all parts that reach into `reps`."""
        for part in self._parts_over(cell, reps):
            try:
                for method_results in part.read(with_values=bool(results)):
                    yield from self._if_valid(method_results, part.revision, cell)
            except DamagedFile:
                self.damaged[part.path, part.bounds] = part.path

    def _if_valid(
        self, method_results: MethodResults, revision: int, cell: CellKey
    ) -> Iterator[MethodResults]:
        if revision < self.latest.failures_from:
            method_results = method_results.where(method_results.status != FAILED)
        if len(method_results.reps) and self.latest.counts(revision, cell, method_results.method):
            yield method_results

    def _parts_over(self, cell: CellKey, reps: range) -> list[StoredPart]:
        return [
            part
            for part in self.parts.get(cell, ())
            if part.reps.start < reps.stop
            and reps.start < part.reps.stop
            and (part.path, part.bounds) not in self.damaged
        ]

    def _blocks_over(self, cell: CellKey, reps: range) -> list[tuple[Arrays, int, int]]:
        arrays = self.arrays
        if not (arrays and arrays.written and cell in arrays.manifest.grid.numbers):
            return []
        place, numbers = arrays.manifest.grid.numbers[cell], arrays.manifest.blocks_over(reps)
        return [(arrays, place, number) for number in numbers if arrays.has(place, number)]

    def damage_report(self) -> str:
        files = list(dict.fromkeys(self.damaged.values()))
        more = f" and {len(files) - 3} more" if len(files) > 3 else ""
        return f"damaged or missing files: {', '.join(map(str, files[:3]))}{more}"


def _frame(manifest: Manifest) -> list[object]:
    """All that decides where a value lies in the arrays, in its order."""
    grid, layout = [*manifest.factors.items(), manifest.cells], manifest.layout
    results = list(layout.dims.items()), list(layout.labels.items())
    return [grid, manifest.methods, manifest.reps, manifest.spec.get("block"), *results]
