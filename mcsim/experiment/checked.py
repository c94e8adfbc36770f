"""An experiment that is ready to run: its keys validated, its code imported, its cells built.

Every command that runs the user's code starts from a `CheckedExperiment`. The driver asks it for
the study to send to the runners (the processes that run that code), and for what the store must
record about that study.

A *table* is a dict of the experiment's keys, as in TOML. docs/glossary.md defines spec, study,
driver, store, cell, step and snapshot.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from mcsim.common import old_names, spec_files
from mcsim.common.expressions import is_expression
from mcsim.common.types import Json, Keys
from mcsim.common.validation import validate
from mcsim.engine.study.design import Cell, Step, Study
from mcsim.engine.study.grid import CellKey, Grid, cell_key
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.dependencies import needs_numpy_alone
from mcsim.engine.usercode.fingerprint import CodeFingerprinter
from mcsim.engine.usercode.identity import (
    StepIdentity,
    has_fingerprint,
    identity_of,
    is_in_library,
)
from mcsim.engine.usercode.importing import CodeReference
from mcsim.engine.usercode.nearby_files import add_candidates, add_unseen_files
from mcsim.engine.usercode.ownership import is_user_module, module_path
from mcsim.engine.usercode.packing import PackedStudy, pack
from mcsim.engine.usercode.snapshot import FileRole, Snapshot
from mcsim.errors import InputError
from mcsim.experiment.cells import CellBuilder, default_arguments
from mcsim.experiment.grids import build_grid
from mcsim.experiment.keys import (
    locate_experiment,
    read_table,
    resolve_keys,
    spec_to_json,
    strings_in,
    write_out_series,
)
from mcsim.experiment.prepare import PrepareCall, PrepareFunction, prepared_to_json
from mcsim.experiment.spec import ExperimentSpec
from mcsim.experiment.unused_names import unused_names
from mcsim.experiment.watch import add_watched_files, patterns_from_home


class CheckedExperiment:
    """An experiment whose keys are valid and whose code is imported.

    Making one from a `table` of keys raises `InputError` for any mistake that can be found without
    running a replication. `path` is the table's file, or None for an experiment built in Python.
    `settings` override keys, as `--set` does.

    Attributes
    ----------
    table : the keys, merged with `use` and the settings.
    table_before_settings : the keys, merged with `use` alone.
    spec : the top-level keys, validated.
    grid, methods : the cells, and the names of the methods.
    prepare : the key `prepare`, if any. Each cell is then built only by `add_prepared`.
    prepared : by cell, the values that `add_prepared` was given, in the form that summaries read.
    context : the user-code context, which holds the user's imported modules.
    snapshot : the study's files, among them the sources of those modules.
    file : `path` as a string for messages. It is empty if there is no file.
    """

    def __init__(
        self,
        table: Keys,
        path: Path | None = None,
        settings: Keys | None = None,
        context: UserCodeContext | None = None,
        fingerprinter: CodeFingerprinter | None = None,
    ) -> None:
        self.path = path
        self.settings = settings or {}
        self.file = str(path or "")
        self.name = path.stem if path else "experiment"
        self.context = context or UserCodeContext(Snapshot(_home_folder(path), os.getcwd()))
        self.snapshot = self.context.snapshot
        self.fingerprinter = fingerprinter or CodeFingerprinter()
        self.prepare: PrepareFunction | None = None
        self.watch_patterns: list[str] = []  # the key `watch`, from the study's folder
        self._calls: list[PrepareCall] = []
        # A cell's number differs between grids. Its `cell_key`, made of its labels, does not.
        self._cells: dict[CellKey, Cell] = {}
        self.prepared: dict[CellKey, dict[str, Json]] = {}
        # While the context is active, every file that is read or imported is added to the snapshot.
        with self.context.active():
            self.table = resolve_keys(table, path, self.settings)
            self.table_before_settings = resolve_keys(table, path, {})
            self.spec = _validate_top_level(self.table, self.file)
            self.context.seeder.seed = self.spec.seed
            self._table_json = spec_to_json(self.table, path)
            self._builder = CellBuilder(self.table, self.file, self.context.importer)
            self.grid = build_grid(self.spec, self.table, self.file, self._builder.used)
            self.methods = self._builder.method_names
            if self.spec.prepare is None:
                self._cells = {
                    cell_key(labels): self._builder.cell(labels, self.grid.values(number), {})
                    for number, labels in enumerate(self.grid.cells)
                }
            else:
                self._builder.import_named_code()
                self.prepare = PrepareFunction(self.spec, self._builder, self._identity_of)
                self._calls = [
                    self.prepare.call(labels, self.grid.values(number))
                    for number, labels in enumerate(self.grid.cells)
                ]
        write_out_series(self._table_json, self.table, self.grid.values(0))
        self._complete_snapshot()

    def _complete_snapshot(self) -> None:
        """Add the files that belong to the study, but that importing its code did not open."""
        self.snapshot.digest_outputs()
        add_unseen_files(self.snapshot, self._spec_strings())
        if self.spec.reference:
            folder = spec_files.folder_of(self.table["reference"], "file")
            self.add_for_the_record(os.path.abspath(folder / self.spec.reference.file))
        for path in self._summary_function_files():
            self.add_for_the_record(path)
        if self.spec.watch:
            self._add_watched_files()

    def _add_watched_files(self) -> None:
        # This adds the modules of functions that were given in Python, which must not become data.
        self.identities(self.study_over(self.grid, self.methods))
        patterns = patterns_from_home(self.spec.watch, self.table, self.snapshot)
        self.watch_patterns = patterns
        self._table_json["watch"] = [*patterns]
        location = spec_files.key_location(self.table, ["watch"], self.file)
        script = self._module_path("__main__")
        add_watched_files(self.snapshot, patterns, self._spec_strings(), script, location)

    def _spec_strings(self) -> list[str]:
        """Return the strings in which to look for names of files. `watch` has rules of its own."""
        skipped = ("watch", "labels")  # a display name such as "model.stan" names no file
        return strings_in([value for key, value in self._table_json.items() if key not in skipped])

    def _summary_function_files(self) -> Iterator[str]:
        """Yield the files in which the summaries' functions are defined.

        These files are not imported here, so editing one does not invalidate any result.
        """
        for name, summary in self.spec.summaries.items():
            # A stored spec has "<function>" in place of a function that was given in Python.
            if not isinstance(summary.function, str) or summary.function.startswith("<"):
                continue
            folder = spec_files.folder_of(self.table["summaries"][name], "function")
            try:
                file_or_module = CodeReference.read(summary.function, folder).where
                if not file_or_module.endswith(".py"):
                    continue
                if not (os.path.isfile(file_or_module) or self.snapshot.find(file_or_module)):
                    raise InputError(f"there is no file {file_or_module}. Check the path")
            except InputError as error:
                keys = ["summaries", name, "function"]
                location = spec_files.key_location(self.table, keys, self.file)
                raise InputError(f"{location}: {error}") from None
            yield file_or_module

    def add_for_the_record(self, path: str) -> None:
        """Have the store keep a copy of a file, without treating it as an input of the results."""
        if path not in self.snapshot.files:
            self.snapshot.add_file(path, FileRole.RECORD, is_late=False)

    def _module_path(self, module: str) -> str:
        """Return the file of a module in the user's process, or "" if the module has none."""
        return module_path(sys.modules.get(module))

    @property
    def source(self) -> str:
        """The name under which the experiment's file can be found again. Empty if it has none.

        For a bundled experiment this is its name, which works on another machine too. For any other
        it is the file's absolute path.
        """
        if self.path is None:
            return ""
        is_bundled = spec_files.bundled_files("experiments").get(self.name) == self.path.resolve()
        return self.name if is_bundled else str(self.path.resolve())

    def stored_spec(self) -> dict[str, Json]:
        """Return the spec as a store records it, in which `reps` and `seed` are always given."""
        written_reps = self._table_json.get("reps")
        reps = written_reps if is_expression(written_reps) else self.spec.reps
        return self._table_json | {"reps": reps, "seed": self.spec.seed}

    def reps_in(self, grid: Grid) -> list[int]:
        """Return how many replications the experiment asks for in each cell of a store's grid.

        The number is 0 for a cell that the experiment does not have.
        """
        return [self.grid.reps_of(cell_key(labels)) for labels in grid.cells]

    @property
    def unprepared(self) -> list[PrepareCall]:
        """The call of `prepare` in each of the experiment's cells that still lacks its values."""
        return [call for call in self._calls if cell_key(call.labels) not in self._cells]

    def add_prepared(self, call: PrepareCall, pickled: bytes) -> bool:
        """Build a cell with the values that `prepare` has returned, unless it is built already.

        Returns False if the pickle cannot be loaded, as may happen after a library's upgrade.
        """
        assert self.prepare
        key = cell_key(call.labels)
        if key in self._cells:
            return True
        with self.context.active():
            try:
                values = old_names.loads(pickled)
            except Exception:
                return False
            self.prepare.check_names(call, values)
            self._cells[key] = self._builder.cell(call.labels, call.levels, values)
        self.prepared[key] = prepared_to_json(values)
        return True

    def defaults_in(self, key: CellKey, method: str | None) -> dict[str, Json]:
        """Return the defaults of a method's function in a cell. None stands for the simulation."""
        cell = self._cells[key]
        step = cell.simulate if method is None else cell.methods[self.methods.index(method)]
        return default_arguments(step) if step else {}

    def defaults(self) -> dict[str, Json]:
        """Return each argument's default, from the first of the functions that gives it one."""
        steps = [call.step for call in self._calls[:1]]
        steps += [
            step for cell in self._cells.values() for step in (cell.simulate, *cell.methods) if step
        ]
        defaults: dict[str, Json] = {}
        for step in {
            id(step.arguments.get("function", step.function)): step for step in steps
        }.values():
            for key, value in default_arguments(step).items():
                defaults.setdefault(key.removeprefix("options."), value)
        return defaults

    def study_over(self, grid: Grid, methods: list[str]) -> Study:
        """Return the study, with cells and methods numbered as in a store's `grid` and `methods`.

        A cell that only the store has is included if the spec's keys can be evaluated for its
        levels. A cell that has yet to be prepared is left out. The step of a method that only the
        store has is None.
        """
        self._build_further_cells(grid)
        cells = {}
        for key, number in grid.numbers.items():
            if cell := self._cells.get(key):
                step_by_method = dict(zip(self.methods, cell.methods, strict=True))
                method_steps = [step_by_method.get(name) for name in methods]
                cells[number] = Cell(grid.cells[number], cell.simulate, method_steps)
        spec = self.spec
        return Study(methods, cells, spec.seed, spec.common_random_numbers, spec.timeouts(methods))

    def _build_further_cells(self, grid: Grid) -> None:
        """Build the cells of `grid` that the experiment lacks. Skip any whose keys are invalid.

        That includes a cell whose steps need values from `prepare`, if it has none.
        """
        known = self._cells.keys() | self.grid.numbers.keys()
        unbuilt = {key: number for key, number in grid.numbers.items() if key not in known}
        if not unbuilt:
            return
        with self.context.active():
            for key, number in unbuilt.items():
                with suppress(InputError):
                    self._cells[key] = self._builder.cell(dict(key), grid.values(number), {})

    def identities(self, study: Study) -> dict[int, list[StepIdentity]]:
        """Return, by cell, the identity of the simulation and then of each method.

        An identity is what a store records of a step, to tell later whether it has changed. As a
        side effect, the user's modules that the steps refer to are added to the snapshot.
        """
        identities = {}
        for number, cell in study.cells.items():
            identities[number] = list(map(self._identity_of, (cell.simulate, *cell.methods)))
        for module in sorted(self.fingerprinter.modules):
            if path := self._module_path(module):
                self.add_for_the_record(path)
        return identities

    def _identity_of(self, step: Step | None) -> StepIdentity:
        return identity_of(step, self._builder.recipes, self.fingerprinter)

    def pickle_study(self, study: Study) -> bytes:
        """Pickle a study that `study_over` returned, so that another process can run it."""
        identities = self.identities(study)  # this also fills `fingerprinter.modules`
        # Seeding the `random` module takes time, so runners skip it if the code cannot use it.
        study = replace(study, may_use_random=not self._needs_numpy_alone(identities))
        return pack(study, self._builder.named, self._builder.recipes, self.fingerprinter.modules)

    def _needs_numpy_alone(self, identities: dict[int, list[StepIdentity]]) -> bool:
        """Return whether the sources show that the study's code cannot use the `random` module."""
        codes = [step["code"] for steps in identities.values() for step in steps]
        if any(has_fingerprint(code) or is_in_library(code) for code in codes):
            return False  # the snapshot does not have the source of such code
        modules = [file for file in self.snapshot.files.values() if file.role is FileRole.CODE]
        return all(needs_numpy_alone(file.content or b"") for file in modules)

    @cached_property
    def with_candidates(self) -> Snapshot:
        """The snapshot, plus its *candidates*: copies of files that the study may open as it runs.

        Reading this property adds those copies to `self.snapshot` itself.
        """
        add_candidates(self.snapshot, self._spec_strings())
        return self.snapshot

    def packed(self, grid: Grid | None = None, methods: list[str] | None = None) -> PackedStudy:
        """Return all that a runner needs: the pickled study, and a copy of the snapshot.

        Give a store's `grid` and `methods` to number the cells and methods as that store does.
        """
        return self.pack(self.study_over(grid or self.grid, methods or self.methods))

    def pack(self, study: Study) -> PackedStudy:
        """Return `packed` for any study that is made of this experiment's steps."""
        pickled = self.pickle_study(study)  # this may add to the snapshot, so it must come first
        snapshot = self.with_candidates
        snapshot = replace(snapshot, folders=snapshot.search_path(), files=dict(snapshot.files))
        return PackedStudy(
            pickled, snapshot, study.seed, study.methods, study.timeouts, self.spec.threads
        )

    def unused_names(self) -> dict[str, str]:
        """Return the factors and parameters that nothing reads, each with its key for a message."""
        if self.unprepared:
            return {}  # some cells' steps are not known yet
        return unused_names(self.spec, self.table, self.file, self._builder.used)


def read_experiment(
    name: str | Path, settings: Keys, submitted: Snapshot | None = None
) -> CheckedExperiment:
    """Read and check an experiment, given its file or its bundled name.

    A Slurm job passes `submitted`, the copies of the study's files that `mcsim submit` made. The
    job thus reads the files as they were at that time.
    """
    context = UserCodeContext(submitted or Snapshot(os.getcwd(), os.getcwd()))
    with context.active():
        path = locate_experiment(name)
        context.snapshot.home = _home_folder(path)
        table = read_table(path)
    return CheckedExperiment(table, path, settings, context)


def _validate_top_level(table: Keys, file: str) -> ExperimentSpec:
    """Validate the keys, except a `reps` that is an expression: `build_grid` checks that one."""
    items = [
        (key, value) for key, value in table.items() if not (key == "reps" and is_expression(value))
    ]
    return validate(ExperimentSpec, spec_files.keep_origins(table, items), file)


def _home_folder(spec_path: Path | None) -> str:
    """Return the folder to which the recorded names of the study's files are relative.

    It is the folder of the spec's file, or else of the user's script, or else the working folder.
    """
    if spec_path:
        return str(spec_path.parent.resolve())
    main = module_path(sys.modules.get("__main__")) if is_user_module("__main__") else ""
    if main and main.endswith(".py") and not main.endswith(f"{os.sep}__main__.py"):
        return str(Path(main).parent.resolve())
    return os.getcwd()
