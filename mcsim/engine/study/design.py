"""What a study computes: in each cell of a grid, one step to simulate and one per method."""

import hashlib
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from mcsim.common.spec_files import suggestion


class Step(NamedTuple):
    """A function, and the arguments that it gets in one cell besides the data and `rng`."""

    function: Callable[..., Any]
    arguments: dict[str, Any]
    takes_rng: bool
    is_bundled: bool = False  # then it draws from `rng` alone
    named: dict[str, Any] | None = None  # what the spec names as its code, for the store


class Cell(NamedTuple):
    factors: dict[str, Any]  # by their labels
    simulate: Step
    methods: list[Step | None]  # None where a method does not apply to this cell


@dataclass(frozen=True)
class Study:
    methods: list[str]
    cells: dict[int, Cell]  # by their numbers in the store, which may hold more
    seed: int
    common_random_numbers: bool
    timeouts: list[float]  # in seconds: the simulation's, then each method's
    may_use_random: bool = True  # the module. Seeding it costs as much as a cheap step

    def stream(self, cell: Cell) -> tuple[int, ...]:
        """What sets a cell's random numbers apart: its own values, never its place in the grid."""
        if self.common_random_numbers:
            return ()
        values = {k: v if isinstance(v, str) else float(v) for k, v in sorted(cell.factors.items())}
        return (name_key(repr(values)),)


def name_key(name: str) -> int:
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])


def bind_arguments(
    function: object, known: dict[str, Any], own: dict[str, Any], leading: int
) -> Step:
    """Give a function those of the `known` values that it names, and all of its `own`.

    Its `leading` arguments are for the data, and one called `params` gets all values as a dict.
    Raises TypeError if an argument finds no value.
    """
    if not callable(function):
        raise TypeError(f'must be a function, or "file.py:name" of one, not {function!r:.60}')
    known, name = known | own, getattr(function, "__name__", type(function).__name__)
    try:
        wanted = list(inspect.signature(function).parameters.values())
    except ValueError:  # built-in functions have no signature
        return Step(function, own, False)
    if len(wanted) < leading and all(each.kind is not each.VAR_POSITIONAL for each in wanted):
        raise TypeError(f"{name}() has too few arguments. Give it {leading} first, for the data")
    arguments: dict[str, Any] = {}
    takes_rng = takes_all = False
    for argument in wanted[leading:]:
        if argument.name == "rng":
            takes_rng = True
        elif argument.kind is argument.VAR_KEYWORD:
            arguments |= known
        elif argument.name in known:
            arguments[argument.name] = known[argument.name]
        elif argument.name == "params":
            arguments["params"], takes_all = known, True
        elif argument.default is argument.empty and argument.kind is not argument.VAR_POSITIONAL:
            raise TypeError(
                f"{name}() needs {argument.name!r}. Add it to [grid] or [parameters], or rename "
                f"the argument. {suggestion(argument.name, [*known, 'rng'])}"
            )
    for key in own:
        if key not in arguments and not takes_all:
            names = [argument.name for argument in wanted[leading:]]
            raise TypeError(f"{name}() has no argument {key!r}. {suggestion(key, names)}")
    return Step(function, arguments, takes_rng)
