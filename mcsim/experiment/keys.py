"""Read an experiment's keys, and merge them with `use` and with the user's settings.

- A *table* is a dict of keys, as in TOML.
- The key `use` names a file whose keys serve as defaults.
- A *setting* overrides one key, which it names with dots, as in "forecast.taus". It comes from
  `--set`, or from the argument `set` in Python.

Nothing here validates a key or runs the user's code. Copy a table with `spec_files.keep_origins`:
a plain dict forgets which file each key came from, and relative paths and error messages need that.
"""

import os
from contextlib import suppress
from pathlib import Path

from mcsim.common import spec_files
from mcsim.common.expressions import cell_variables
from mcsim.common.labelled import is_series, to_labelled
from mcsim.common.spec_files import TomlTable
from mcsim.common.types import Json, Keys, UserValue
from mcsim.engine.usercode.identity import MAX_ARRAY_SIZE, as_json
from mcsim.errors import InputError
from mcsim.experiment.spec import ExperimentSpec
from mcsim.forecast.windows import Evaluation

# The keys whose value may be a path, or "file.py:name".
_PATH_KEYS = ("prepare", "simulate", "analyse", "forecaster", "regressor", "use", "dgp", "file")

_IN_PYTHON = (
    "If the study is defined in Python, call mcsim.run(study, out) there, or "
    "mcsim.submit(study, out) to send it to Slurm"
)


def locate_experiment(name: str | Path) -> Path:
    """Return the TOML file for a path, or for the name of a bundled experiment or process."""
    if (Path(name) / "zarr.json").exists():
        raise InputError(
            f"{name}: this is a store. Name an experiment, and the store as --out. {_IN_PYTHON}"
        )
    if Path(name).suffix in (".py", ".ipynb"):
        raise InputError(
            f"{name}: name the study's TOML file. `mcsim new demo` writes an example. {_IN_PYTHON}"
        )
    is_process = str(name) in spec_files.bundled_files("dgps") and not Path(f"{name}.toml").exists()
    return spec_files.locate(name, "dgps" if is_process else "experiments")


def read_table(path: Path) -> Keys:
    """Read an experiment's file.

    A file that holds only a data-generating process becomes an experiment that runs the methods of
    the bundled experiment `paper-main` on that process.
    """
    table = spec_files.read_toml(path)
    is_process = "blocks" in table or "response" in table  # no experiment has these keys
    if not is_process:
        return table
    paper = spec_files.read_toml(spec_files.bundled_files("experiments")["paper-main"])
    borrowed = {key: paper[key] for key in ("parameters", "forecast", "methods", "summaries")}
    return spec_files.with_origins(borrowed | {"dgp": path.name}, path)


def resolve_keys(table: Keys, path: Path | None, settings: Keys) -> TomlTable:
    """Merge three layers of keys: the file that `use` names, then `table`, then `settings`.

    Each layer overrides those before it. `path` is the file that `table` came from, if any.
    """
    table = spec_files.resolve_use(table, "experiments", (path.resolve(),) if path else ())
    if isinstance(table.get("dgp"), str):  # `dgp = "name"` is short for `dgp.use = "name"`
        table["dgp"] = _wrap_in_table(table, "dgp", "use")
    settings = _expand_short_names(table, settings)

    # A method that is only a function or a regressor must become a table to take a setting.
    if isinstance(table.get("methods"), dict):
        methods = spec_files.keep_origins(table["methods"], table["methods"].items())
        table["methods"] = methods  # a copy, so that the caller's table does not change
        for name, method in methods.items():
            has_setting = any(key.startswith(f"methods.{name}.") for key in settings)
            if has_setting and not isinstance(method, dict):
                kind = "regressor" if hasattr(method, "get_params") else "analyse"
                methods[name] = _wrap_in_table(methods, name, kind)

    # A setting such as "grid.sd" turns the parameter of that name into a factor.
    if isinstance(parameters := table.get("parameters"), dict):
        kept = (
            (name, value) for name, value in parameters.items() if f"grid.{name}" not in settings
        )
        table["parameters"] = spec_files.keep_origins(parameters, kept)

    # A setting of `reps` applies to all cells, even for those that list their own.
    if "reps" in settings and isinstance(table.get("cells"), list):
        table["cells"] = [
            _without_reps(cell) if isinstance(cell, dict) else cell for cell in table["cells"]
        ]
    return spec_files.apply_settings(table, settings)


def _wrap_in_table(table: Keys, key: str, inner_key: str) -> TomlTable:
    """Return `{inner_key: table[key]}`, with a record of the file that the value came from."""
    wrapped = TomlTable({inner_key: table[key]})
    if origin := getattr(table, "origins", {}).get(key):
        wrapped.origins = {inner_key: origin}
    return wrapped


def _without_reps(cell: Keys) -> TomlTable:
    items = ((name, level) for name, level in cell.items() if name != "reps")
    return spec_files.keep_origins(cell, items)


def _expand_short_names(table: Keys, settings: Keys) -> Keys:
    """Give each setting its full dotted key, so that "rho" becomes "grid.rho".

    A short name means the factor or parameter of that name, or else a key of `[forecast]`, or else
    `dgp.n`.
    """
    variables = {}  # the dotted keys of the factors and parameters
    for section in ("grid", "parameters"):
        if isinstance(table.get(section), dict):
            variables.update({name: f"{section}.{name}" for name in table[section]})

    dotted_keys = {name: f"forecast.{name}" for name in Evaluation.model_fields}
    if isinstance(table.get("dgp"), dict):
        dotted_keys["n"] = "dgp.n"
    dotted_keys.update(variables)

    # The name of a top-level key means that key. The exceptions are the keys that came after the
    # first release, which may mean a factor or parameter if the experiment has no such key.
    for name in ExperimentSpec.model_fields:
        dotted_keys.pop(name, None)
    for name in ("cells", "when", "watch", "prepare", "labels"):
        if name in variables and name not in table:
            dotted_keys[name] = variables[name]
    return {dotted_keys.get(key, key): value for key, value in settings.items()}


def spec_to_json(table: Keys, path: Path | None) -> dict[str, Json]:
    """Convert the keys to the JSON that a store records.

    Every relative path in the JSON starts from the folder of the experiment's file, `path`.
    """
    rebased = _rebase_paths(table, path.parent if path else Path())
    return {str(key): as_json(value) for key, value in rebased.items()}


def _rebase_paths(table: Keys, home: Path, parent_keys: tuple[str, ...] = ()) -> Keys:
    """Return a copy of `table` in which each path is either relative to `home`, or absolute.

    A path is written relative to the file that holds it. Through `use`, that file may be outside
    `home`, and the path is then made absolute. `parent_keys` lead from the top level to `table`.
    """
    is_in_summaries = parent_keys[:1] == ("summaries",)
    is_methods_table = parent_keys[-1:] == ("methods",)  # where any string names a function
    path_keys = ("function",) if is_in_summaries else _PATH_KEYS
    rebased = dict(table)
    for key, value in table.items():
        if isinstance(value, dict) and key != "parameters":
            rebased[key] = _rebase_paths(value, home, (*parent_keys, key))
        elif isinstance(value, str) and (is_methods_table or key in path_keys):
            folder = spec_files.folder_of(table, key)
            file_name = value.rpartition(":")[0] or value  # "file.py" of "file.py:name"
            if os.path.isfile(folder / file_name) and folder.resolve() != home.resolve():
                rebased[key] = str(folder.resolve() / value)
    return rebased


def write_out_series(stored: Keys, table: Keys, levels: Keys) -> None:
    """Give each pandas Series that a summary may read to `stored`, as a table by label.

    `stored` is what `spec_to_json` has made of `table`, and has a placeholder for each Series.
    `levels` are those of any one cell.
    """
    for name, summary in table.get("summaries", {}).items():
        for key in ("truth", "target"):
            if isinstance(summary, dict) and (by_label := series_as_table(summary.get(key))):
                stored["summaries"][name][key] = by_label
    for name, value in table.get("parameters", {}).items():
        if by_label := series_as_table(value):
            parameters = stored["parameters"] | {name: by_label}
            # A report evaluates all parameters. If another one, such as "= 2 * beta", cannot be
            # computed from a table, the placeholder stays.
            with suppress(InputError):
                cell_variables(parameters, levels)
                stored["parameters"] = parameters


def series_as_table(value: UserValue) -> Json:
    """Return a pandas Series of numbers as a dict by label, and None for any other value."""
    if is_series(value) and value.dtype.kind in "biuf" and len(value) <= MAX_ARRAY_SIZE:
        with suppress(ValueError):  # a table cannot hold a repeated label
            values, axes = to_labelled("", value)
            (labels,) = axes.values()
            return as_json(dict(zip(labels, values.tolist(), strict=True)))
    return None


def strings_in(value: object) -> list[str]:
    """List the strings in nested lists and tables, leaving out the tables' keys."""
    if isinstance(value, dict | list | tuple):
        parts = value.values() if isinstance(value, dict) else value
        return [string for part in parts for string in strings_in(part)]
    return [value] if isinstance(value, str) else []
