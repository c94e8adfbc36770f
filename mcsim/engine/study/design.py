"""What a study computes: in each cell of a grid, one step to simulate and one for each method.

A *factor* is a setting that varies, such as `n`, and a *cell* gives each factor one value.
`mcsim.experiment` builds a `Study` from a spec, and `mcsim.engine.runner` executes it.

A store may hold a pickled `Study`. Do not reorder the fields of `Step` and `Cell`, or rename those
of `Study`: such a pickle would no longer load correctly.

docs/glossary.md defines study, step, replication, spec and store.
"""

import hashlib
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

from mcsim.common.types import Json, UserFunction, UserValue
from mcsim.engine.study.grid import CellLabels

Arguments = dict[str, UserValue]  # keyword arguments for a function of the user's


class NamedCode(TypedDict, total=False):
    """What a store records of code that a spec names in a string.

    Code in one of the user's files has `file` and `name`. Code in a library has `library`.
    """

    file: str  # the path from the study's folder, such as "study.py"
    name: str  # the object's name in that file
    library: str  # the whole reference, such as "sklearn.linear_model:Ridge"
    r_files: list[str]  # only of a function in R: `file`, and the files that loading it reads
    options: Json  # only of a regressor: the options that the spec sets on it


class Step(NamedTuple):
    """A function, and the arguments that it receives in one cell besides the data and `rng`."""

    function: UserFunction
    arguments: Arguments
    takes_rng: bool
    is_bundled: bool = False  # it is mcsim's own code, which draws from `rng` alone
    named: NamedCode | None = None  # None unless the spec names the step's code in a string
    takes_replication: bool = False  # whether it also receives the replication's number


class Cell(NamedTuple):
    """One combination of the factors' values, with the steps that each of its replications runs."""

    factors: CellLabels
    simulate: Step
    methods: list[Step | None]  # in the order of `Study.methods`. None if one does not apply here


@dataclass(frozen=True)
class Study:
    """Everything that a runner needs to compute any replication of any cell."""

    methods: list[str]
    cells: dict[int, Cell]  # by cell number. The store may also hold cells that are not here
    seed: int
    common_random_numbers: bool  # whether all cells draw the same random numbers
    timeouts: list[float]  # in seconds: the simulation's, then each method's
    # Whether the user's code may use the `random` module. If not, that module is not seeded,
    # because seeding it would double the time of a cheap step.
    may_use_random: bool = True

    def stream(self, cell: Cell) -> tuple[int, ...]:
        """Return the `cell_stream` of one of this study's cells."""
        return cell_stream(cell.factors, self.common_random_numbers)


def cell_stream(labels: CellLabels, common_random_numbers: bool) -> tuple[int, ...]:
    """Return the part of the seed that sets a cell's random numbers apart from other cells'.

    That part depends on the cell's labels and not on its position, so a grid can grow without
    changing any result.
    """
    return () if common_random_numbers else (name_key(labels_as_text(labels)),)


def labels_as_text(labels: CellLabels) -> str:
    """Return a string that identifies a cell. Numbers become floats, so 100 and 100.0 agree.

    Never change this string: the random numbers of existing studies depend on its hash.
    """
    normalised = {
        factor: float(label) if isinstance(label, int | float) else label
        for factor, label in sorted(labels.items())
    }
    return repr(normalised)


def name_key(name: str) -> int:
    """Hash a name to 64 bits for use in a seed. The result is the same in every process.

    Never change this hash: the random numbers of existing studies depend on it.
    """
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])
