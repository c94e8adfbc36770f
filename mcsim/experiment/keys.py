"""An experiment's keys, read and put together. No code of the user's runs for that."""

import os
from pathlib import Path
from typing import Any

from mcsim.common import spec_files
from mcsim.engine.usercode.identity import as_json
from mcsim.errors import InputError
from mcsim.experiment.spec import ExperimentSpec
from mcsim.forecast.windows import Evaluation

_PATH_KEYS = ("simulate", "analyse", "forecaster", "regressor", "use", "dgp", "file")


def locate_experiment(name: str | Path) -> Path:
    if (Path(name) / "zarr.json").exists():
        raise InputError(f"{name}: this is a store. Name an experiment, and the store as --out")
    if Path(name).suffix == ".py":
        raise InputError(f"{name}: name the study's TOML file. `mcsim new demo` writes an example")
    is_process = str(name) in spec_files.bundled_files("dgps") and not Path(f"{name}.toml").exists()
    return spec_files.locate(name, "dgps" if is_process else "experiments")


def read_table(path: Path) -> dict[str, Any]:
    """A process alone is run as the paper's are."""
    table = spec_files.read_toml(path)
    if "blocks" not in table and "response" not in table:
        return table
    paper = spec_files.read_toml(spec_files.bundled_files("experiments")["paper-main"])
    kept = {key: paper[key] for key in ("parameters", "forecast", "methods", "summaries")}
    return spec_files.with_origins(kept | {"dgp": path.name}, path)


def resolve_keys(
    table: dict[str, Any], path: Path | None, settings: dict[str, Any]
) -> spec_files.TomlTable:
    """Over the file that it uses, and under the settings."""
    table = spec_files.resolve_use(table, "experiments", (path.resolve(),) if path else ())
    if isinstance(table.get("dgp"), str):  # short for a table that only uses it
        table["dgp"] = _spelled_out(table, "dgp", "use")
    settings, methods = _full_keys(table, settings), table.get("methods")
    if isinstance(methods, dict):
        table["methods"] = methods = spec_files.keep_origins(methods, methods.items())
        for name, method in methods.items():
            is_set = any(key.startswith(f"methods.{name}.") for key in settings)
            if is_set and not isinstance(method, dict):
                kind = "regressor" if hasattr(method, "get_params") else "analyse"
                methods[name] = _spelled_out(methods, name, kind)
    if "reps" in settings and isinstance(table.get("cells"), list):
        table["cells"] = list(map(_without_reps, table["cells"]))
    return spec_files.apply_settings(table, settings)


def _spelled_out(table: dict[str, Any], key: str, inner: str) -> spec_files.TomlTable:
    result = spec_files.TomlTable({inner: table[key]})
    if origin := getattr(table, "origins", {}).get(key):
        result.origins = {inner: origin}
    return result


def _without_reps(cell: object) -> Any:
    if not isinstance(cell, dict):
        return cell
    return spec_files.keep_origins(cell, (item for item in cell.items() if item[0] != "reps"))


def _full_keys(table: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """A name alone stands for its dotted key: a factor's or parameter's, or else a known one."""
    short = {name: f"forecast.{name}" for name in Evaluation.model_fields}
    short |= {"n": "dgp.n"} if isinstance(table.get("dgp"), dict) else {}
    sections = [key for key in ("grid", "parameters") if isinstance(table.get(key), dict)]
    own = {name: f"{key}.{name}" for key in sections for name in table[key]}
    short = {k: v for k, v in (short | own).items() if k not in ExperimentSpec.model_fields}
    short |= {name: own[name] for name in ("cells", "when") if name in own and name not in table}
    return {short.get(key, key): value for key, value in settings.items()}


def spec_record(table: dict[str, Any], path: Path | None) -> dict[str, Any]:
    """As JSON, with its paths relative to the experiment's own file."""
    return as_json(_with_paths_from(table, path.parent if path else Path()))


def _with_paths_from(table: dict[str, Any], home: Path, at: tuple[str, ...] = ()) -> dict[str, Any]:
    result = dict(table)
    path_keys = ("function",) if at[:1] == ("summaries",) else _PATH_KEYS
    for key, value in table.items():
        if isinstance(value, dict) and key != "parameters":
            result[key] = _with_paths_from(value, home, (*at, key))
        elif isinstance(value, str) and (at[-1:] == ("methods",) or key in path_keys):
            folder = spec_files.folder_of(table, key)
            is_file = os.path.isfile(folder / (value.rpartition(":")[0] or value))
            if is_file and folder.resolve() != home.resolve():
                result[key] = str(folder.resolve() / value)
    return result


def texts_in(value: object) -> list[str]:
    """Any of which may name a file."""
    if isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return [text for each in parts for text in texts_in(each)]
    return [value] if isinstance(value, str) else []
