"""Find the factors and parameters that nothing reads, since their names may be misspelt.

A *table* is a dict of an experiment's keys, as in TOML. docs/glossary.md defines experiment, spec,
factor, parameter and summary.
"""

import re

from mcsim.common.expressions import is_expression
from mcsim.common.spec_files import key_location
from mcsim.common.types import Keys
from mcsim.engine.usercode.identity import as_json
from mcsim.experiment.keys import strings_in
from mcsim.experiment.spec import ExperimentSpec


def unused_names(
    spec: ExperimentSpec, table: Keys, file: str, used_by_steps: set[str]
) -> dict[str, str]:
    """Return the factors and parameters that no step or summary uses, each with its location."""
    if any(summary.function for summary in spec.summaries.values()):
        return {}  # a summary's function may take any factor or parameter as an argument
    used_names = used_by_steps | _names_in_report(spec, table)
    return {
        str(keys[-1]): key_location(table, keys, file)
        for keys in _variable_locations(spec, table)
        if keys[-1] not in used_names
    }


def _names_in_report(spec: ExperimentSpec, table: Keys) -> set[str]:
    """Return the words that `summaries` and `figure` use in expressions or in a `null` key."""
    strings = strings_in(as_json([table.get(key) for key in ("summaries", "figure")]))
    names = set(re.findall(r"\w+", " ".join(filter(is_expression, strings))))
    for summary in spec.summaries.values():
        names.update(summary.null or ())
    return names


def _variable_locations(spec: ExperimentSpec, table: Keys) -> list[list[str | int]]:
    """List the keys that lead to each factor and parameter, such as ["grid", "n"]."""
    locations: list[list[str | int]] = []
    for section in ("grid", "parameters"):
        locations += [[section, name] for name in table.get(section, ())]
    listed_cells = enumerate(spec.cells or ())
    last_cell_with = {name: number for number, cell in listed_cells for name in cell}
    for name, number in last_cell_with.items():
        if name != "reps":
            locations.append(["cells", number, name])
    return locations
