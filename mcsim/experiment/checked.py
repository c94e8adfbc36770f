"""An experiment with its files read, its keys checked, its code imported and its cells built."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from mcsim.common import spec_files
from mcsim.common.expressions import is_expression
from mcsim.common.validation import validate
from mcsim.engine.study.design import Cell, Study
from mcsim.engine.study.grid import Grid, cell_key
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.dependencies import needs_numpy_alone
from mcsim.engine.usercode.fingerprint import CodeFingerprinter
from mcsim.engine.usercode.identity import StepIdentity, identity_of
from mcsim.engine.usercode.importing import CodeReference
from mcsim.engine.usercode.nearby_files import add_candidates, add_unseen_files
from mcsim.engine.usercode.ownership import is_user_module, module_path
from mcsim.engine.usercode.packing import PackedStudy, pack
from mcsim.engine.usercode.snapshot import FileRole, Snapshot
from mcsim.errors import InputError
from mcsim.experiment.cells import CellBuilder
from mcsim.experiment.grids import grid_of
from mcsim.experiment.keys import locate_experiment, read_table, resolve_keys, spec_record, texts_in
from mcsim.experiment.spec import ExperimentSpec


class CheckedExperiment:
    """Its `host` holds the user's modules, and its `snapshot` the files behind them."""

    def __init__(
        self,
        table: dict[str, Any],
        path: Path | None = None,
        settings: dict[str, Any] | None = None,
        context: UserCodeContext | None = None,
    ) -> None:
        self.path, self.file = path, str(path or "")
        self.name = path.stem if path else "experiment"
        self.context = context or UserCodeContext(Snapshot(_home(path), os.getcwd()))
        self.snapshot, self._live = self.context.snapshot, CodeFingerprinter()
        with self.context.active():
            self.table = table = resolve_keys(table, path, settings or {})
            fixed = (
                item for item in table.items() if item[0] != "reps" or not is_expression(item[1])
            )
            self.spec = validate(ExperimentSpec, spec_files.keep_origins(table, fixed), self.file)
            self.context.seeder.seed, self._record = self.spec.seed, spec_record(table, path)
            self._builder = CellBuilder(table, self.file, self.context.importer)
            self.grid = grid_of(self.spec, table, self.file, self._builder.used)
            self.methods = self._builder.method_names
            self._cells = {
                cell_key(labels): self._builder.cell(labels, self.grid.values(number))
                for number, labels in enumerate(self.grid.cells)
            }
        self._complete_snapshot()

    def _complete_snapshot(self) -> None:
        self.snapshot.digest_outputs()
        add_unseen_files(self.snapshot, texts_in(self._record))
        if self.spec.reference:
            folder = spec_files.folder_of(self.table["reference"], "file")
            self._carry(os.path.abspath(folder / self.spec.reference.file))
        for path in self._function_files():
            self._carry(path)

    def _function_files(self) -> Iterator[str]:
        """Those of the summaries. They are not imported, so an edit touches no result."""
        for name, summary in self.spec.summaries.items():
            if not isinstance(summary.function, str) or summary.function.startswith("<"):
                continue
            table = self.table["summaries"][name]
            try:
                where = CodeReference.read(
                    summary.function, spec_files.folder_of(table, "function")
                ).where
                if where.endswith(".py") and not (
                    os.path.isfile(where) or self.snapshot.find(where)
                ):
                    raise InputError(f"there is no file {where}. Check the path")
            except InputError as error:
                key = spec_files.key_location(
                    self.table, ["summaries", name, "function"], self.file
                )
                raise InputError(f"{key}: {error}") from None
            if where.endswith(".py"):
                yield where

    def _carry(self, path: str) -> None:
        if path not in self.snapshot.files:
            self.snapshot.take(path, FileRole.RECORD, is_late=False)

    @property
    def source(self) -> str:
        """What finds the file again, on another machine too if it is a bundled one."""
        if self.path is None:
            return ""
        is_bundled = spec_files.bundled_files("experiments").get(self.name) == self.path.resolve()
        return self.name if is_bundled else str(self.path.resolve())

    def record(self) -> dict[str, Any]:
        """The spec for the store."""
        reps = self._record["reps"] if is_expression(self._record.get("reps")) else self.spec.reps
        return self._record | {"reps": reps, "seed": self.spec.seed}

    def reps_in(self, grid: Grid) -> list[int]:
        """What it asks for in each cell of a store's grid."""
        return [self.grid.reps_of(cell_key(labels)) for labels in grid.cells]

    def study_over(self, grid: Grid, methods: list[str]) -> Study:
        """In a store's order, and with those of its other cells that the spec can describe."""
        if others := grid.numbers.keys() - self._cells.keys():
            with self.context.active():
                for key, number in ((k, n) for k, n in grid.numbers.items() if k in others):
                    with suppress(InputError):
                        self._cells[key] = self._builder.cell(dict(key), grid.values(number))
        cells = {}
        for key, number in grid.numbers.items():
            if own := self._cells.get(key):
                steps = dict(zip(self.methods, own.methods, strict=True))
                cells[number] = Cell(
                    grid.cells[number], own.simulate, list(map(steps.get, methods))
                )
        spec = self.spec
        return Study(methods, cells, spec.seed, spec.common_random_numbers, spec.timeouts(methods))

    def identities(self, study: Study) -> dict[int, list[StepIdentity]]:
        """By cell: the simulation's, then each method's."""
        recipes = self._builder.recipes
        found = {
            number: [
                identity_of(step, recipes, self._live) for step in (cell.simulate, *cell.methods)
            ]
            for number, cell in study.cells.items()
        }
        for module in sorted(self._live.modules):
            if place := module_path(sys.modules.get(module)):
                self._carry(place)
        return found

    def pickled(self, study: Study) -> bytes:
        identities = self.identities(study)  # which also finds the modules that must travel
        study = replace(study, may_use_random=not self._needs_numpy_alone(identities))
        return pack(study, self._builder.named, self._builder.recipes, self._live.modules)

    @cached_property
    def with_candidates(self) -> Snapshot:
        add_candidates(self.snapshot, texts_in(self._record))
        return self.snapshot

    def packed(self, grid: Grid | None = None, methods: list[str] | None = None) -> PackedStudy:
        study = self.study_over(grid or self.grid, methods or self.methods)
        pickled, snapshot = self.pickled(study), self.with_candidates
        snapshot = replace(snapshot, folders=snapshot.search_path(), files=dict(snapshot.files))
        return PackedStudy(pickled, snapshot, study.seed, study.methods, study.timeouts)

    def _needs_numpy_alone(self, identities: dict[int, list[StepIdentity]]) -> bool:
        codes = [step["code"] for steps in identities.values() for step in steps]
        if any("source" in code or "library" in code for code in codes):
            return False
        modules = [file for file in self.snapshot.files.values() if file.role is FileRole.CODE]
        return all(needs_numpy_alone(file.content or b"") for file in modules)

    def warn_of_unused_names(self) -> None:
        if any(summary.function for summary in self.spec.summaries.values()):
            return  # which may take any of them
        shown = texts_in([self._record.get(key) for key in ("summaries", "figure")])
        words = re.findall(r"\w+", " ".join(filter(is_expression, shown)))
        nulls = (each.null or () for each in self.spec.summaries.values())
        used = self._builder.used.union(words, *nulls)
        keys: list[list[Any]] = [
            [s, name] for s in ("grid", "parameters") for name in self.table.get(s, ())
        ]
        listed = {name: i for i, cell in enumerate(self.spec.cells or ()) for name in cell}
        keys += [["cells", i, name] for name, i in listed.items() if name != "reps"]
        for key in keys:
            if key[-1] not in used:
                where = spec_files.key_location(self.table, key, self.file)
                message = f"{where}: no function or expression uses it. Check its spelling"
                warnings.warn(message, stacklevel=2)


def _home(path: Path | None) -> str:
    """The folder from which the study's files are named: its spec's, its script's, or this one."""
    script = module_path(sys.modules.get("__main__")) if is_user_module("__main__") else ""
    is_script = script and not script.endswith(f"{os.sep}__main__.py") and script.endswith(".py")
    file = path or (Path(script) if is_script else None)
    return str(file.parent.resolve()) if file else os.getcwd()


def read_experiment(
    name: str | Path, settings: dict[str, Any], submitted: Snapshot | None = None
) -> CheckedExperiment:
    """With the files as they were `submitted`, or else as they are."""
    context = UserCodeContext(submitted or Snapshot(os.getcwd(), os.getcwd()))
    with context.active():
        path = locate_experiment(name)
        context.snapshot.home = _home(path)
        table = read_table(path)
    return CheckedExperiment(table, path, settings, context)
