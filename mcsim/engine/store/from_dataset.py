"""An `xarray.Dataset` of results, read as a store is. Its user may have selected or added some."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mcsim.common.labelled import Axes, Shapes
from mcsim.engine.store.manifest import FORMAT, Manifest
from mcsim.engine.store.metadata import METHODS, coordinate
from mcsim.engine.study.grid import CELL, Grid
from mcsim.engine.study.layout import ResultLayout
from mcsim.engine.study.results import OK, ResultBlock
from mcsim.engine.usercode.identity import ABSENT
from mcsim.errors import InputError

if TYPE_CHECKING:
    import xarray

Places = dict[Any, int]  # by a store's label, where a dataset has it


class DatasetResults:
    """`whole` describes the store that it came of, and `manifest` what it holds."""

    def __init__(self, dataset: "xarray.Dataset") -> None:
        if not 1 <= dataset.attrs.get("mcsim_format", 0) <= FORMAT:
            raise InputError(
                "the dataset has no attributes that this mcsim has written. Give what mcsim.run "
                "or mcsim.load returned. After arithmetic, copy its `attrs` back"
            )
        self.whole = whole = Manifest.of(dataset.attrs, Path("the dataset"))
        self._dataset = dataset
        if "replication" not in dataset.dims:
            raise InputError("the dataset has no dimension `replication`. Give it before averaging")
        self._methods = self._places(METHODS, whole.methods)
        self._labels = {
            dim: self._places(dim, labels)
            for dim, labels in whole.layout.labels.items()
            if dim in dataset.coords
        }
        self._cells = self._find_cells()
        if not (self._cells and self._methods and dataset.sizes["replication"]):
            raise InputError("the dataset holds no cell, method or replication. Select more of it")
        self.manifest = self._describe()

    def _places(self, dim: str, labels: list[Any]) -> Places:
        if dim not in self._dataset.coords:
            raise InputError(
                f"the dataset has no coordinate {dim!r}. Keep its name, and avoid drop=True"
            )
        here = {str(each): i for i, each in enumerate(self._dataset[dim].values.ravel().tolist())}
        written = zip(labels, map(str, coordinate(labels).tolist()), strict=True)
        found = {label: here[text] for label, text in written if text in here}
        if len(found) < len(here):
            raise InputError(
                f"the dataset's {dim!r} has other labels than its run's. Keep {labels!r:.150}"
            )
        return dict(sorted(found.items(), key=lambda item: item[1]))

    def _find_cells(self) -> list[tuple[int, dict[str, int]]]:
        """Each cell's number in the store, and its place along the dataset's dimensions."""
        grid, dataset = self.whole.grid, self._dataset
        if grid.is_listed:
            columns = [coordinate([cell.get(k) for cell in grid.cells]) for k in grid.factors]
            numbers = {str(row): n for n, row in enumerate(zip(*map(list, columns), strict=True))}
            here = [
                np.ravel(dataset[k]).astype(c.dtype)
                for k, c in zip(grid.factors, columns, strict=True)
            ]
            rows = enumerate(zip(*map(list, here), strict=True))
            return [(numbers[str(row)], {CELL: i}) for i, row in rows if str(row) in numbers]
        places = {name: self._places(name, labels) for name, labels in grid.factors.items()}
        return [
            (number, {name: places[name][cell.get(name)] for name in places})
            for number, cell in enumerate(grid.cells)
            if all(cell.get(name) in places[name] for name in places)
        ]

    def _describe(self) -> Manifest:
        whole, dataset = self.whole, self._dataset
        numbers = [number for number, _ in self._cells]
        methods = list(map(whole.methods.index, self._methods))
        reps = [self._reps(number, place) for number, place in self._cells]
        grid = Grid.of(list(map(whole.grid.values, numbers)), reps, whole.factors)
        self._results = [
            str(name)
            for name, each in dataset.data_vars.items()
            if "replication" in each.dims and each.dtype.kind in "biuf" and name != "status"
        ]
        observed_shapes: list[list[Any]] = [
            [
                []
                if whole.layout.is_guess(n, m)
                else [(0, self._shapes(whole.layout.shapes[n][m]))]
                for m in methods
            ]
            for n in numbers
        ]
        steps = [[whole.steps[n][0], *(whole.steps[n][1 + m] for m in methods)] for n in numbers]
        labels = whole.layout.labels.items()
        selected = {
            dim: every for dim, every in labels if list(self._labels.get(dim, every)) != every
        }
        keys: dict[str, Any] = {"methods": list(self._methods), "steps": steps}
        return replace(whole, grid=grid, layout=ResultLayout(observed_shapes, selected), **keys)

    def _reps(self, number: int, place: dict[str, int]) -> int:
        planned = min(self.whole.grid.reps[number], self._dataset.sizes["replication"])
        if "status" not in self._dataset:
            return planned
        ran = np.flatnonzero(self._values("status", place, []).any(axis=1))
        return max(planned, int(ran.max(initial=-1)) + 1)

    def _shapes(self, stored: Shapes) -> Shapes:
        """What is left of one method's results, and those that the user has added."""
        own = {dim: labels for axes in stored.values() for dim, labels in axes.items()}
        shapes: Shapes = {}
        added = [name for name in self._results if name not in self.whole.layout.dims]
        for name in [*stored, *added]:
            if name in self._results:
                axes = self._axes(name, stored.get(name, {}), own)
                shapes |= {name: axes} if all(axes.values()) else {}
        return shapes

    def _axes(self, name: str, stored: Axes, own: Axes) -> Axes:
        dims = [str(dim) for dim in self._dataset[name].dims]
        frame = (*self.whole.grid.sizes, "replication", METHODS)
        added = [dim for dim in dims if dim not in (*frame, *self.whole.layout.dims.get(name, ()))]
        axes = {k: v for k, v in stored.items() if k in self._labels and self._has(name, k)}
        axes |= {dim: own[dim] for dim in added if dim in own and dim in self._labels}
        for dim in (each for each in added if each not in self.whole.layout.labels):
            labels = self._dataset[dim].values.tolist()
            self._labels[dim] = {label: i for i, label in enumerate(labels)}
            axes[dim] = labels
        return {dim: self._kept(dim, labels) for dim, labels in axes.items()}

    def _kept(self, dim: str, labels: list[Any]) -> list[Any]:
        """In their method's order, unless the user has chosen another."""
        here = self._labels[dim]
        is_reordered = list(here) != [
            x for x in self.whole.layout.labels.get(dim, here) if x in here
        ]
        return (
            [x for x in here if x in labels] if is_reordered else [x for x in labels if x in here]
        )

    def _has(self, name: str, dim: str) -> bool:
        """Selecting one label leaves a coordinate, while a sum over the dimension leaves none."""
        return dim in self._dataset[name].dims or not self._dataset[dim].ndim

    def _values(
        self, name: str, place: dict[str, int], dims: list[str], reps: slice = slice(None)
    ) -> np.ndarray:
        """As (replications, methods, *dims)."""
        variable = self._dataset.variables[name]
        wanted = place | {"replication": reps}
        variable = variable.isel({dim: at for dim, at in wanted.items() if dim in variable.dims})
        order = ["replication", METHODS, *dims]
        if repeats := [dim for dim in variable.dims if dim not in order]:  # as `where` makes
            variable = variable.max(repeats)
        values = variable.set_dims(order).values
        if METHODS not in variable.dims:
            return np.repeat(values, len(self._methods), axis=1)
        return values

    def read(self, cell: int, reps: range, results: Collection[str] | None = None) -> ResultBlock:
        layout, place = self.manifest.layout, self._cells[cell][1]
        rows = slice(reps.start, reps.stop)
        block = ResultBlock.empty(reps, len(self._methods), {})
        block.status[:] = OK
        if "status" in self._dataset:
            status = self._values("status", place, [], rows)
            block.status[:] = np.nan_to_num(status)
        for name in layout.dims if results is None else results:
            values = self._values(name, place, layout.dims[name], rows).astype(float)
            for axis, dim in enumerate(layout.dims[name], 2):
                values = values.take([self._labels[dim][x] for x in layout.labels[dim]], axis)
            values[block.is_missing] = np.nan  # `b > 0` is false there
            block.values[name] = values
        return block

    def runs(self, cell: int) -> list[bool]:
        return [step != ABSENT for step in self.manifest.steps[cell][1:]]
