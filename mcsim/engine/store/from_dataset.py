"""Reading an `xarray.Dataset` of results in the same way as a `Store`.

This lets `mcsim.summarise` and the other reports take the dataset that `mcsim.run` or `mcsim.load`
returned. The user may have changed it since: selected or reordered cells, methods, replications or
labels, and dropped or added results. The dataset's attributes still describe the store that it came
from, so this module works out which part of that description (the *manifest*) still applies.

A result's *axes* are its dimensions with their labels, and *shapes* are the axes of each result.
docs/glossary.md defines store, cell, factor, method, replication, result and label.
"""

import json
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from mcsim.common.labelled import Axes, Shapes
from mcsim.common.types import Label
from mcsim.engine.store.doubts import Doubt
from mcsim.engine.store.manifest import FORMAT, Manifest
from mcsim.engine.store.metadata import METHODS_DIM, coordinate_values
from mcsim.engine.study.grid import CELL, Grid
from mcsim.engine.study.layout import ObservedShape, ResultLayout
from mcsim.engine.study.results import OK, WARNED, ResultBlock
from mcsim.engine.usercode.identity import ABSENT
from mcsim.errors import InputError

if TYPE_CHECKING:
    import xarray

LabelT = TypeVar("LabelT", bound=Label)


class _DatasetCell(NamedTuple):
    """A cell of the store that the dataset still has."""

    number: int  # its number in the store
    position: dict[str, int]  # its index along each of the dataset's dimensions for cells


class DatasetResults:
    """A dataset of results, with the part of `Store`'s interface that the reports use.

    `whole` describes the store that the dataset came from, and `manifest` describes what the
    dataset holds now. `read` and `runs` number the cells and methods as `manifest` does.
    """

    def __init__(self, dataset: "xarray.Dataset") -> None:
        if not 1 <= dataset.attrs.get("mcsim_format", 0) <= FORMAT:
            raise InputError(
                "the dataset has no attributes that this mcsim has written. Pass what mcsim.run "
                "or mcsim.load returned. After arithmetic, copy its `attrs` back"
            )
        self.whole = Manifest.of(dataset.attrs, Path("the dataset"))
        self.doubts: list[Doubt] = json.loads(dataset.attrs.get("doubts", "[]"))
        self._dataset = dataset
        if "replication" not in dataset.dims:
            raise InputError("the dataset has no dimension `replication`. Pass it before averaging")
        self._methods = list(self._find_labels(METHODS_DIM, self.whole.methods))
        # For each dimension of the results, the index in the dataset of each label that it has.
        self._label_indexes = {
            dim: self._find_labels(dim, labels)
            for dim, labels in self.whole.layout.labels.items()
            if dim in dataset.coords
        }
        self._cells = self._find_listed_cells() if self.whole.grid.is_listed else self._find_cells()
        if not (self._cells and self._methods and dataset.sizes["replication"]):
            raise InputError("the dataset holds no cell, method or replication. Select more of it")
        # A result is any variable of booleans or numbers that has replications, except `status`.
        self._result_names = [
            str(name)
            for name, array in dataset.data_vars.items()
            if "replication" in array.dims and array.dtype.kind in "biuf" and name != "status"
        ]
        self.manifest = self._build_manifest()

    def read(self, cell: int, reps: range, results: Collection[str] | None = None) -> ResultBlock:
        """Read some replications of a cell, with the values of `results`, by default of all."""
        layout = self.manifest.layout
        position = self._cells[cell].position
        rows = slice(reps.start, reps.stop)
        block = ResultBlock.empty(reps, len(self._methods), {})
        if "status" in self._dataset:
            # `Dataset.where` leaves NaN, which becomes 0: "not run".
            block.status[:] = np.nan_to_num(self._read_variable("status", position, [], rows))
        else:
            block.status[:] = OK
        if "message" in self._dataset and (block.status >= WARNED).any():
            block.messages.update(self._read_messages(position, rows, block.status))
        for name in layout.result_dims if results is None else results:
            dims = layout.result_dims[name]
            values = self._read_variable(name, position, dims, rows).astype(float)
            # Put the labels in the layout's order. Axes 0 and 1 are replications and methods.
            for axis, dim in enumerate(dims, 2):
                indexes = [self._label_indexes[dim][label] for label in layout.labels[dim]]
                values = values.take(indexes, axis)
            values[block.is_missing] = np.nan  # else a user's `b > 0` would read as 0 there
            block.values[name] = values
        return block

    def runs(self, cell: int) -> list[bool]:
        """Return, for each method, whether the store has ever included it in this cell."""
        # A cell's steps are the simulation, which is skipped here, and then each method.
        return [step != ABSENT for step in self.manifest.steps[cell][1:]]

    def replication_numbers(self) -> np.ndarray:
        """Return the number of each replication: its position, unless the user has labelled it."""
        numbers = self._dataset["replication"].values
        return numbers if numbers.dtype.kind in "iu" else np.arange(len(numbers))

    def _read_messages(
        self, position: dict[str, int], reps: slice, status: np.ndarray
    ) -> dict[tuple[int, int], str]:
        """Return the messages of one cell's replications, by row of `status` and by method."""
        # `Dataset.where` can add dimensions, and leaves NaN at only some positions along them.
        added_dims = [
            str(dim)
            for dim in self._dataset["message"].dims
            if dim not in (*position, "replication", METHODS_DIM)
        ]
        values = self._read_variable("message", position, added_dims, reps)
        copies = values.reshape(*status.shape, -1)
        return {
            (row, method): next((text for text in copies[row, method] if isinstance(text, str)), "")
            for row, method in np.argwhere(status >= WARNED).tolist()
        }

    def _read_variable(
        self, name: str, position: dict[str, int], dims: list[str], reps: slice = slice(None)
    ) -> np.ndarray:
        """Return one cell's values of a variable, with the shape (replications, methods, *dims)."""
        variable = self._dataset.variables[name]
        selection = position | {"replication": reps}
        variable = variable.isel({dim: at for dim, at in selection.items() if dim in variable.dims})
        order = ["replication", METHODS_DIM, *dims]
        # `Dataset.where` can add dimensions, along which the values are only repeated.
        if repeated_dims := [dim for dim in variable.dims if dim not in order]:
            variable = variable.max(repeated_dims)
        values = variable.set_dims(order).values
        if METHODS_DIM not in variable.dims:
            return np.repeat(values, len(self._methods), axis=1)
        return values

    def _find_labels(self, dim: str, stored_labels: Sequence[LabelT]) -> dict[LabelT, int]:
        """Map each stored label that the dataset still has to its index along `dim`, in order."""
        if dim not in self._dataset.coords:
            raise InputError(
                f"the dataset has no coordinate {dim!r}. Keep its name, and avoid drop=True"
            )
        # Saving can change a label's type, so labels are compared as the strings of saved values.
        present = self._dataset[dim].values.ravel().tolist()
        index_of_string = {str(value): index for index, value in enumerate(present)}
        saved_strings = map(str, coordinate_values(stored_labels).tolist())
        indexes = {
            label: index_of_string[string]
            for label, string in zip(stored_labels, saved_strings, strict=True)
            if string in index_of_string
        }
        if len(indexes) < len(index_of_string):
            raise InputError(
                f"the dataset's {dim!r} has other labels than its run's. "
                f"Keep {stored_labels!r:.150}"
            )
        return dict(sorted(indexes.items(), key=lambda item: item[1]))

    def _find_cells(self) -> list[_DatasetCell]:
        """Find the cells in a dataset that has one dimension for each factor."""
        grid = self.whole.grid
        indexes = {name: self._find_labels(name, labels) for name, labels in grid.factors.items()}
        return [
            _DatasetCell(number, {name: indexes[name][cell.get(name)] for name in indexes})
            for number, cell in enumerate(grid.cells)
            if all(cell.get(name) in indexes[name] for name in indexes)
        ]

    def _find_listed_cells(self) -> list[_DatasetCell]:
        """Find the cells, by their levels, in a dataset that has a single dimension for cells."""
        grid = self.whole.grid
        stored_columns = []
        dataset_columns = []
        for name in grid.factors:
            stored = coordinate_values([cell.get(name) for cell in grid.cells])
            stored_columns.append(list(stored))
            dataset_columns.append(list(np.ravel(self._dataset[name]).astype(stored.dtype)))
        # Rows are compared as strings, since a level that a cell lacks can be NaN, and NaN != NaN.
        stored_rows = map(str, zip(*stored_columns, strict=True))
        dataset_rows = map(str, zip(*dataset_columns, strict=True))
        number_of_row = {row: number for number, row in enumerate(stored_rows)}
        return [
            _DatasetCell(number_of_row[row], {CELL: index})
            for index, row in enumerate(dataset_rows)
            if row in number_of_row
        ]

    def _build_manifest(self) -> Manifest:
        """Return the store's manifest, cut down or extended to what the dataset holds."""
        whole = self.whole
        cells = [cell.number for cell in self._cells]
        methods = list(map(whole.methods.index, self._methods))
        reps = list(map(self._count_reps, self._cells))
        grid = Grid.of(list(map(whole.grid.values, cells)), reps, whole.factors)
        observed_shapes = [
            [self._observed_shapes(cell, method) for method in methods] for cell in cells
        ]
        kept_steps = [0, *(1 + method for method in methods)]  # step 0 is the simulation
        steps = [[whole.steps[cell][step] for step in kept_steps] for cell in cells]
        # For each dimension whose labels the user has selected or reordered: all its stored labels.
        selected_from = {
            dim: labels
            for dim, labels in whole.layout.labels.items()
            if list(self._label_indexes.get(dim, labels)) != labels
        }
        in_run = whole.layout.observed_shapes
        as_run = ResultLayout([[in_run[cell][method] for method in methods] for cell in cells])
        layout = ResultLayout(observed_shapes, selected_from, as_run)
        return replace(whole, grid=grid, methods=list(self._methods), steps=steps, layout=layout)

    def _count_reps(self, cell: _DatasetCell) -> int:
        """Return a cell's planned number of replications, or more if later ones have been run."""
        planned = min(self.whole.grid.reps[cell.number], self._dataset.sizes["replication"])
        if "status" not in self._dataset:
            return planned
        run_rows = np.flatnonzero(self._read_variable("status", cell.position, []).any(axis=1))
        return max(planned, int(run_rows.max(initial=-1)) + 1)

    def _observed_shapes(self, cell: int, method: int) -> list[ObservedShape]:
        """Return the shapes of a method's remaining results, and of those the user has added.

        `cell` and `method` are numbers in the store.
        """
        layout = self.whole.layout
        if layout.is_guess(cell, method):  # the method has never succeeded in this cell
            return []
        stored = layout.shapes[cell][method]
        method_axes = {dim: labels for axes in stored.values() for dim, labels in axes.items()}
        added = [name for name in self._result_names if name not in layout.result_dims]
        shapes: Shapes = {}
        for name in [*stored, *added]:
            if name in self._result_names:
                axes = self._result_axes(name, stored.get(name, {}), method_axes)
                if all(axes.values()):  # skip a result whose labels the user has all dropped
                    shapes[name] = axes
        return [(0, shapes)]  # as if replication 0 had shown all of these shapes

    def _result_axes(self, name: str, stored_axes: Axes, method_axes: Axes) -> Axes:
        """Return the axes that one method's result has in the dataset.

        `stored_axes` are the result's axes in the store, and `method_axes` those of all the
        method's results together. This also adds the user's new dimensions to `_label_indexes`.
        """
        layout = self.whole.layout
        old_dims = (
            *self.whole.grid.sizes,
            "replication",
            METHODS_DIM,
            *layout.result_dims.get(name, ()),
        )
        added_dims = [str(dim) for dim in self._dataset[name].dims if str(dim) not in old_dims]
        axes = {
            dim: labels
            for dim, labels in stored_axes.items()
            if dim in self._label_indexes and self._still_has_dim(name, dim)
        }
        for dim in added_dims:  # first, dimensions taken from the method's other results
            if dim in method_axes and dim in self._label_indexes:
                axes[dim] = method_axes[dim]
        for dim in added_dims:  # then dimensions that the user has created
            if dim not in layout.labels:
                axes[dim] = self._dataset[dim].values.tolist()
                self._label_indexes[dim] = {label: index for index, label in enumerate(axes[dim])}
        return {dim: self._remaining_labels(dim, labels) for dim, labels in axes.items()}

    def _still_has_dim(self, name: str, dim: str) -> bool:
        """Return whether a result still has a dimension, or one label that was selected from it.

        Selecting one label leaves a scalar coordinate, and summing over the dimension does not.
        """
        return dim in self._dataset[name].dims or not self._dataset[dim].ndim

    def _remaining_labels(self, dim: str, method_labels: list[Label]) -> list[Label]:
        """Return those of a method's labels that the dataset has.

        They keep the method's order, unless the user has reordered the dimension.
        """
        present = self._label_indexes[dim]
        stored_labels = self.whole.layout.labels.get(dim, present)
        is_reordered = list(present) != [label for label in stored_labels if label in present]
        if is_reordered:
            return [label for label in present if label in method_labels]
        return [label for label in method_labels if label in present]
