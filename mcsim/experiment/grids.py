"""Work out which cells an experiment has, and how many replications each cell has.

A *cell* is one combination of the factors' levels, such as n=100, rho=0.5. Each entry of the
experiment's key `cells` is paired with every combination from `[grid]`. The condition `when` then
leaves some cells out, and `reps` is evaluated for the rest.

docs/glossary.md defines experiment, spec, factor, level and label.
"""

from mcsim.common.expressions import cell_variables, evaluate, is_expression
from mcsim.common.spec_files import keep_origins, key_location
from mcsim.common.types import Keys
from mcsim.engine.study.grid import (
    CellKey,
    CellLevels,
    Grid,
    cell_key,
    cell_name,
    combinations,
    label_of,
)
from mcsim.errors import InputError
from mcsim.experiment.spec import MAX_REPS, ExperimentSpec, is_count_of_reps


def build_grid(spec: ExperimentSpec, table: Keys, source: str, used_names: set[str]) -> Grid:
    """Return the experiment's grid, and add the words of its expressions to `used_names`.

    `table` is the dict of keys that `spec` was made from. Error messages name the file `source`.
    """
    cells: list[CellLevels] = []
    reps: list[int] = []
    seen: set[CellKey] = set()
    for number, listed_cell in enumerate(spec.cells or [{}]):  # [{}] gives the grid alone
        listed_levels = {name: level for name, level in listed_cell.items() if name != "reps"}
        labels = {name: label_of(level) for name, level in listed_levels.items()}
        if cell_key(labels) in seen:
            where = key_location(table, ["cells", number], source)
            raise InputError(f"{where}: the cell {cell_name(labels)} is repeated. List each once")
        seen.add(cell_key(labels))

        for grid_levels in combinations(spec.grid):
            levels = listed_levels | grid_levels
            evaluated = _evaluate_when_and_reps(table, levels, source, used_names)
            if _is_wanted(evaluated, source):
                cells.append(levels)
                table_with_reps = listed_cell if "reps" in listed_cell else evaluated
                reps.append(_checked_reps(table_with_reps, spec.reps, source))
    if not cells:
        where = key_location(table, ["when"], source)
        raise InputError(f"{where}: leaves no cell. Correct the condition")
    return Grid.of(cells, reps, spec.grid)


def _evaluate_when_and_reps(
    table: Keys, levels: CellLevels, source: str, used_names: set[str]
) -> Keys:
    """Return one cell's value of `when`, and of `reps` too if that is an expression."""
    condition = keep_origins(table, [("when", table.get("when", True))])
    # Try the condition on the levels alone first, because evaluating a parameter or `reps` may
    # fail in a cell that the condition leaves out.
    try:
        if not evaluate(condition, levels, source, used_names)["when"]:
            return {"when": False}
    except InputError:  # the condition may name a parameter
        pass
    variables = cell_variables(table.get("parameters", {}), levels, used_names)
    evaluated = evaluate(condition, variables, source, used_names)
    if evaluated["when"] and is_expression(table.get("reps")):
        reps = keep_origins(table, [("reps", table["reps"])])
        evaluated.update(evaluate(reps, variables, source, used_names))
    return evaluated


def _is_wanted(evaluated: Keys, source: str) -> bool:
    """Return whether a cell's `when` is true. Refuse a plain string, which would pass as true."""
    if isinstance(evaluated["when"], str):
        where = key_location(evaluated, ["when"], source)
        raise InputError(f'{where}: start the condition with "=", as in "= p < n"')
    return bool(evaluated["when"])


def _checked_reps(table: Keys, default: int, source: str) -> int:
    """Return the `reps` in `table`, or else `default`. Raises `InputError` for a bad count."""
    reps = table.get("reps", default)
    if not is_count_of_reps(reps):
        where = key_location(table, ["reps"], source)
        raise InputError(
            f"{where}: gives {reps!r:.60} in a cell. Give a whole number from 1 to {MAX_REPS:,}, "
            "with round() if need be"
        )
    return int(reps)
