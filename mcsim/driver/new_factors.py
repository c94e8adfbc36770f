"""Find the level of a new factor at which a store's results were computed.

When the parameter `sd = 1` becomes the factor `sd = [1, 2]`, each stored cell gains the level
`sd = 1`, and keeps its results. If the store's spec has a parameter of the factor's name, that
gives the level. Otherwise the level is the one at which the steps get the arguments that they had.
That covers a function's default, and a number in the spec that has become an expression.

docs/glossary.md defines experiment, spec, store, factor, level, cell and step.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from mcsim.common.expressions import cell_variables
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.store.revisions import is_registered, latest_revision
from mcsim.engine.store.step_differences import argument_differences
from mcsim.engine.store.store import Store
from mcsim.engine.store.study_comparison import format_list, step_name
from mcsim.engine.study.grid import CellKey, CellLevels, Grid, cell_key, cell_name, label_of
from mcsim.engine.usercode.identity import is_plain, may_have_results
from mcsim.errors import InputError
from mcsim.experiment.checked import CheckedExperiment


def new_factors(stored: Manifest, grid: Grid) -> list[str]:
    """Return the factors that every cell of `grid` has, and no stored cell."""
    return [
        name
        for name, labels in grid.factors.items()
        if name not in stored.factors and None not in labels
    ]


def describe_new_factors(planned: Store) -> str:
    """Say at which levels the stored results count, if a planned revision adds factors to them."""
    revision = planned.revision
    if not revision.former_cells or is_registered(planned.path, revision):
        return ""
    before = latest_revision(planned.path, planned.manifest).manifest.grid
    gained = [dict(sorted(revision.present_key(key) - key)) for key in before.numbers]
    names = dict.fromkeys(cell_name(labels) for labels in gained if labels)
    return f"The stored results count as those of {'; '.join(names)}." if names else ""


def levels_of_stored_cells(
    experiment: CheckedExperiment,
    path: Path,
    stored: Manifest,
    may_guess: bool,
    load_prepared: Callable[[Grid], None],
) -> list[CellLevels]:
    """Return the levels of each stored cell, with those of the `new_factors`.

    If no level fits a cell's results, this raises `InputError`, or with `may_guess` takes the
    first. `load_prepared` must give the experiment any stored values of `prepare` in a grid.
    """
    names = new_factors(stored, experiment.grid)
    for name, location in experiment.unused_names().items():
        if name in names:
            raise InputError(
                f"{location}: no function or expression uses this new factor, and {path} could "
                "never lose it again. Check its spelling"
            )
    if not stored.common_random_numbers:
        raise InputError(
            f"{path}: {names[0]} cannot become a factor of this store. With common_random_numbers "
            "= false, a cell's random numbers depend on its factors, so the stored results are "
            "not those of any new cell. Choose another --out. Or leave the stored cells without "
            f"the factor, and list the new ones, as in cells = [{{}}, {{{names[0]} = 2}}]"
        )
    candidates = _candidates(experiment, stored, names)
    all_levels = [levels for of_cell in candidates for levels in of_cell]
    grid = Grid.of(all_levels, [1] * len(all_levels), {})
    load_prepared(grid)
    differences = _DifferenceFinder(experiment, stored, grid)

    chosen = []
    for cell, of_cell in enumerate(candidates):
        compared = [
            (levels, lines)
            for levels in of_cell
            if (lines := differences.lines(cell, levels)) is not None
        ] or [(of_cell[0], [])]
        # A difference that shows at all levels is some other edit, and is reported later.
        unrelated = set.intersection(*(set(lines) for _, lines in compared))
        fitting = [levels for levels, lines in compared if unrelated.issuperset(lines)]
        if not (fitting or may_guess):
            related = [line for _, lines in compared for line in lines if line not in unrelated]
            raise _no_level_error(path, names, stored.grid.values(cell), related)
        chosen.append((fitting or of_cell)[0])
    return chosen


def _candidates(
    experiment: CheckedExperiment, stored: Manifest, names: list[str]
) -> list[list[CellLevels]]:
    """Return, for each stored cell, the levels that it may have in all factors, old and new."""
    # The levels of the new factors: in all of the experiment's cells, and by the other factors'.
    in_any_cell: dict[CellKey, CellLevels] = {}
    by_old_cell: dict[CellKey, list[CellLevels]] = {}
    for number, labels in enumerate(experiment.grid.cells):
        levels = experiment.grid.values(number)
        added = {name: levels[name] for name in names}
        in_any_cell[_key_of(added)] = added
        old_key = cell_key({name: label for name, label in labels.items() if name not in names})
        by_old_cell.setdefault(old_key, []).append(added)
    defaults = {name: value for name, value in experiment.defaults().items() if name in names}

    candidates = []
    for cell, labels in enumerate(stored.cells):
        old = stored.grid.values(cell)
        known = _former_parameters(stored, old, names)
        options = [*by_old_cell.get(cell_key(labels), in_any_cell.values())]
        options += [added | defaults for added in options]
        distinct = {_key_of(added | known): old | added | known for added in options}
        candidates.append(list(distinct.values()))
    return candidates


def _key_of(levels: CellLevels) -> CellKey:
    return cell_key({name: label_of(level) for name, level in levels.items()})


def _former_parameters(stored: Manifest, levels: CellLevels, names: list[str]) -> CellLevels:
    """Return the values that parameters with these names had in a stored cell."""
    with suppress(InputError):
        variables = cell_variables(stored.spec.get("parameters", {}), levels)
        return {
            name: variables[name]
            for name in names
            if name in variables and is_plain(variables[name])
        }
    return {}


class _DifferenceFinder:
    """Compares the arguments of stored cells with those that the cells of `grid` would have."""

    def __init__(self, experiment: CheckedExperiment, stored: Manifest, grid: Grid) -> None:
        self._experiment = experiment
        self._stored = stored
        self._grid = grid
        self._identities = experiment.identities(experiment.study_over(grid, stored.methods))

    def lines(self, stored_cell: int, levels: CellLevels) -> list[str] | None:
        """Describe each differing argument. Returns None if no cell can be built at `levels`."""
        key = _key_of(levels)
        identities = self._identities.get(self._grid.numbers[key])
        if identities is None:
            return None
        methods = self._stored.methods
        lines = []
        for step, before in enumerate(self._stored.steps[stored_cell]):
            if may_have_results(before) and may_have_results(identities[step]):
                defaults = self._experiment.defaults_in(key, [None, *methods][step])
                differences = argument_differences(before, identities[step], defaults)
                lines += [difference.line(step_name(methods, step)) for difference in differences]
        return lines


def _no_level_error(
    path: Path, names: list[str], levels: CellLevels, differences: list[str]
) -> InputError:
    where = f" at {cell_name(levels)}" if levels else ""
    return InputError(
        f"{path}: the store is left as it is, since no level of {', '.join(names)} is known to "
        f"give the stored results{where}:{format_list(differences)}\nList the value with which "
        "they were computed among the levels. If it stood in your code, also make it the "
        "argument's default. Or choose another --out"
    )
