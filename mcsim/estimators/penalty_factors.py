"""Penalty factors: a list with one for each predictor, or a table by name."""

import math
import re
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator

from mcsim.common.spec_files import suggestion
from mcsim.common.validation import InvalidKey, to_lists


def _checked(given: object) -> Any:
    given = to_lists(given)
    if given is None:
        return None
    if not isinstance(given, list | dict):
        raise ValueError("give a list with a number for each predictor, or a table by name")
    for value in given.values() if isinstance(given, dict) else given:
        if not (isinstance(value, int | float) and 0 <= value < math.inf):
            raise ValueError(f"each must be a finite number, zero or more, not {value!r}")
    return given


Given = list[float] | dict[str, float] | None
PenaltyFactors = Annotated[Given, BeforeValidator(_checked)]


def check_factors(given: Given, predictors: Sequence[str], lags: Sequence[str] = ()) -> None:
    if isinstance(given, list) and len(given) != len(predictors):
        problem = f"there are {len(given)} factors and {len(predictors)} predictors"
        raise InvalidKey("penalty_factor", f"{problem}. Give one for each, or a table by name")
    known = list(dict.fromkeys([*predictors, *lags]))
    if isinstance(given, dict) and (unknown := [name for name in given if name not in known]):
        problem = f"there is no predictor {unknown[0]!r}"
        raise InvalidKey("penalty_factor", f"{problem}. {suggestion(unknown[0], known)}")


def factors_of(given: Given, names: Sequence[str]) -> tuple[float, ...] | float:
    """Added lags come last. One that is not named has its predictor's factor, and the rest 1."""
    if given is None:
        return 1.0
    if isinstance(given, list) and len(given) == len(names):
        return tuple(given)
    by_name = given if isinstance(given, dict) else dict(zip(names, given, strict=False))
    return tuple(by_name.get(name, by_name.get(_unlagged(name), 1.0)) for name in names)


def _unlagged(name: str) -> str:
    return re.sub(r"\[-\d+\]$", "", name)
