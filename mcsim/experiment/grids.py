"""From an experiment's `cells`, `[grid]`, `when` and `reps` to the cells that it runs."""

from typing import Any

from mcsim.common.expressions import cell_names, evaluate, is_expression
from mcsim.common.spec_files import keep_origins, key_location
from mcsim.engine.study.grid import Grid, cell_key, cell_name, combinations, label_of
from mcsim.errors import InputError
from mcsim.experiment.spec import MAX_REPS, ExperimentSpec, is_count_of_reps


def grid_of(spec: ExperimentSpec, table: dict[str, Any], source: str, used: set[str]) -> Grid:
    """The words of its expressions go into `used`."""
    cells, reps, seen = [], [], set()
    for number, listed in enumerate(spec.cells or [{}]):
        own = {name: level for name, level in listed.items() if name != "reps"}
        labels = {name: label_of(level) for name, level in own.items()}
        if cell_key(labels) in seen:
            where = key_location(table, ["cells", number], source)
            raise InputError(f"{where}: the cell {cell_name(labels)} is repeated. List each once")
        seen.add(cell_key(labels))
        for crossed in combinations(spec.grid):
            values = _for_cell(table, own | crossed, source, used)
            if _is_wanted(values, source):
                cells.append(own | crossed)
                reps.append(_reps(listed if "reps" in listed else values, spec.reps, source))
    if not cells:
        raise InputError(
            f"{key_location(table, ['when'], source)}: leaves no cell. Correct the condition"
        )
    return Grid.of(cells, reps, spec.grid)


def _for_cell(
    table: dict[str, Any], factors: dict[str, Any], source: str, used: set[str]
) -> dict[str, Any]:
    """A cell that is left out may be one for which a parameter or `reps` has no value."""
    condition = keep_origins(table, [("when", table.get("when", True))])
    try:
        if not evaluate(condition, factors, source, used)["when"]:
            return {"when": False}
    except InputError:  # it may name a parameter
        pass
    names = cell_names(table.get("parameters", {}), factors, used)
    values = evaluate(condition, names, source, used)
    if values["when"] and is_expression(table.get("reps")):
        values.update(evaluate(keep_origins(table, [("reps", table["reps"])]), names, source, used))
    return values


def _is_wanted(values: dict[str, Any], source: str) -> bool:
    if isinstance(values["when"], str):
        where = key_location(values, ["when"], source)
        raise InputError(f'{where}: start the condition with "=", as in "= p < n"')
    return bool(values["when"])


def _reps(values: dict[str, Any], default: int, source: str) -> int:
    reps = values.get("reps", default)
    if not is_count_of_reps(reps):
        raise InputError(
            f"{key_location(values, ['reps'], source)}: gives {reps!r:.60} in a cell. Give a whole number "
            f"from 1 to {MAX_REPS:,}, with round() if need be"
        )
    return int(reps)
