"""An experiment with its files read, its keys checked and its cells built."""

import os
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..forecast.windows import Evaluation
from ..specs import files
from ..specs.model import validate
from ..study.design import PackedStudy, Study, grid_cells
from ..study.identity import Identities, as_json
from ..study.packing import pack
from .cells import CellBuilder
from .spec import ExperimentSpec

_PATH_KEYS = ("simulate", "analyse", "forecaster", "regressor", "use", "dgp", "file")


class CheckedExperiment:
    def __init__(
        self,
        table: dict[str, Any],
        path: Path | None = None,
        settings: dict[str, Any] | None = None,
    ) -> None:
        table = files.with_used(table, "experiments", (path.resolve(),) if path else ())
        if isinstance(table.get("dgp"), str):  # short for a table that only uses it
            table["dgp"] = files.Table({"use": table["dgp"]})
            table["dgp"].origins = {"use": table.origins["dgp"]} if "dgp" in table.origins else {}
        self.table = files.with_settings(table, _full_keys(table, settings or {}))
        self.path, self.file = path, str(path or "")
        self.name = path.stem if path else "experiment"
        self.spec = spec = validate(ExperimentSpec, self.table, self.file)
        builder = CellBuilder(self.table, self.file)
        cells = [builder.cell(factors) for factors in grid_cells(spec.grid)]
        methods, self._used = builder.method_names, builder.used
        self.study = Study(
            spec.grid, methods, cells, spec.seed, spec.common_random_numbers, spec.timeouts
        )

    @property
    def source(self) -> str:
        """What finds the file again, on another machine too if it is a bundled one."""
        if self.path is None:
            return ""
        is_bundled = files.bundled("experiments").get(self.name) == self.path.resolve()
        return self.name if is_bundled else str(self.path.resolve())

    @cached_property
    def _identified(self) -> tuple[list[list[dict[str, Any]]], set[str]]:
        identities = Identities()
        cells = [[cell.simulate, *cell.methods] for cell in self.study.cells]
        return [list(map(identities.of, steps)) for steps in cells], identities.modules

    @property
    def steps(self) -> list[list[dict[str, Any]]]:
        return self._identified[0]

    def packed(self) -> PackedStudy:
        return pack(self.study, self._identified[1])

    def record(self) -> dict[str, Any]:
        """The spec for the store, with its paths relative to the experiment's own file."""
        table = _with_paths_from(self.table, self.path.parent if self.path else Path())
        return as_json(table | {"reps": self.spec.reps, "seed": self.spec.seed})

    def warn_of_unused_names(self) -> None:
        for section in ("grid", "parameters"):
            for name in self.table.get(section, ()):
                if name not in self._used:
                    where = files.place(self.table, [section, name], self.file)
                    message = f"{where}: no function or expression uses it. Check its spelling"
                    warnings.warn(message, stacklevel=2)


def read_experiment(name: str | Path, settings: dict[str, Any]) -> CheckedExperiment:
    if (Path(name) / "zarr.json").exists():
        raise InputError(f"{name}: this is a store. Name an experiment, and the store as --out")
    if Path(name).suffix == ".py":
        raise InputError(f"{name}: name the study's TOML file. `mcsim new demo` writes an example")
    is_process = str(name) in files.bundled("dgps") and not Path(f"{name}.toml").exists()
    path = files.locate(name, "dgps" if is_process else "experiments")
    table: dict[str, Any] = files.read_toml(path)
    if "blocks" in table or "response" in table:
        table = _around_process(path)
    return CheckedExperiment(table, path, settings)


def _around_process(path: Path) -> dict[str, Any]:
    """A process alone is run as the paper's are."""
    paper = files.read_toml(files.bundled("experiments")["paper-main"])
    kept = {key: paper[key] for key in ("parameters", "forecast", "methods", "summaries")}
    return files.with_origins(kept | {"dgp": path.name}, path)


def _full_keys(table: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """A name alone stands for its dotted key: a factor's or parameter's, or else a known one."""
    short = {name: f"forecast.{name}" for name in Evaluation.model_fields}
    short |= {"n": "dgp.n"} if isinstance(table.get("dgp"), dict) else {}
    sections = [key for key in ("grid", "parameters") if isinstance(table.get(key), dict)]
    short |= {name: f"{key}.{name}" for key in sections for name in table[key]}
    short = {name: key for name, key in short.items() if name not in ExperimentSpec.model_fields}
    return {short.get(key, key): value for key, value in settings.items()}


def _with_paths_from(table: dict[str, Any], home: Path, all_paths: bool = False) -> dict[str, Any]:
    result = dict(table)
    for key, value in table.items():
        if isinstance(value, dict) and key != "parameters":
            result[key] = _with_paths_from(value, home, key == "methods")
        elif isinstance(value, str) and (all_paths or key in _PATH_KEYS):
            folder = files.folder_of(table, key)
            is_file = os.path.isfile(folder / (value.rpartition(":")[0] or value))
            if is_file and folder.resolve() != home.resolve():
                result[key] = str(folder.resolve() / value)
    return result
