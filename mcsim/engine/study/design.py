"""What a study computes: in each cell of a grid, one step to simulate and one for each method.

A *factor* is a setting that varies, such as `n`, and a *cell* gives each factor one value.
`mcsim.experiment` builds a `Study` from a spec, and `mcsim.engine.runner` executes it.

A store may hold a pickled `Study`. Do not reorder the fields of `Step` and `Cell`, or rename those
of `Study`: such a pickle would no longer load correctly.

docs/glossary.md defines study, step, replication, spec and store.
"""

import hashlib
import inspect
from dataclasses import dataclass
from typing import NamedTuple, TypedDict

from mcsim.common.spec_files import suggestion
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
    options: Json  # only of a regressor: the options that the spec sets on it


class Step(NamedTuple):
    """A function, and the arguments that it receives in one cell besides the data and `rng`."""

    function: UserFunction
    arguments: Arguments
    takes_rng: bool
    is_bundled: bool = False  # it is mcsim's own code, which draws from `rng` alone
    named: NamedCode | None = None  # None unless the spec names the step's code in a string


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
        """Return the part of the seed that sets a cell's random numbers apart from other cells'.

        That part depends on the cell's labels and not on its position, so a grid can grow without
        changing any result. The `repr` below is hashed, so any change to it changes the random
        numbers of existing studies. Numbers become floats, so that 100 and 100.0 agree.
        """
        if self.common_random_numbers:
            return ()
        labels = {
            factor: float(label) if isinstance(label, int | float) else label
            for factor, label in sorted(cell.factors.items())
        }
        return (name_key(repr(labels)),)


def name_key(name: str) -> int:
    """Hash a name to 64 bits for use in a seed. The result is the same in every process.

    Never change this hash: the random numbers of existing studies depend on it.
    """
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])


def bind_arguments(
    function: object, available: Arguments, required: Arguments, leading: int
) -> Step:
    """Make a step of a function, by matching the names in its signature with values.

    The function receives those `available` values (factors and parameters) that it names, and it
    must accept all `required` ones (its method's own options). Its first `leading` arguments are
    left for the data. An argument called `params` receives all the values as a dict.
    Raises TypeError if an argument has no value, or a required value has no argument.
    """
    if not callable(function):
        raise TypeError(f'must be a function, or "file.py:name" of one, not {function!r:.60}')
    values = available | required
    name = getattr(function, "__name__", type(function).__name__)
    try:
        signature = list(inspect.signature(function).parameters.values())
    except ValueError:  # built-in functions have no signature
        return Step(function, required, takes_rng=False)
    has_star_args = any(argument.kind is argument.VAR_POSITIONAL for argument in signature)
    if len(signature) < leading and not has_star_args:
        raise TypeError(f"{name}() has too few arguments. Give it {leading} first, for the data")

    arguments: Arguments = {}
    takes_rng = takes_params = False
    for argument in signature[leading:]:
        if argument.name == "rng":
            takes_rng = True
        elif argument.kind is argument.VAR_KEYWORD:
            arguments |= values
        elif argument.name in values:
            arguments[argument.name] = values[argument.name]
        elif argument.name == "params":
            arguments["params"] = values
            takes_params = True
        elif argument.default is argument.empty and argument.kind is not argument.VAR_POSITIONAL:
            raise TypeError(
                f"{name}() needs {argument.name!r}. Add it to [grid] or [parameters], or rename "
                f"the argument. {suggestion(argument.name, [*values, 'rng'])}"
            )
    for key in required:
        if key not in arguments and not takes_params:
            names = [argument.name for argument in signature[leading:]]
            raise TypeError(f"{name}() has no argument {key!r}. {suggestion(key, names)}")
    return Step(function, arguments, takes_rng)
