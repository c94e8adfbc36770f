"""The setting `penalty_factor`, which multiplies each predictor's penalty by a number of its own.

The user gives a list with one number for each predictor, or a table by the predictors' names. A
factor of 0 leaves a predictor unpenalised.
"""

import math
import re
from collections.abc import Sequence
from typing import Annotated

from pydantic import BeforeValidator

from mcsim.common.spec_files import suggestion
from mcsim.common.types import UserValue
from mcsim.common.validation import InvalidKey, to_lists

_ListOrTable = list[float] | dict[str, float] | None


def _checked(value: UserValue) -> _ListOrTable:
    factors = to_lists(value)
    if factors is None:
        return None
    if not isinstance(factors, list | dict):
        raise ValueError("give a list with a number for each predictor, or a table by name")
    for factor in factors.values() if isinstance(factors, dict) else factors:
        if not (isinstance(factor, int | float) and 0 <= factor < math.inf):
            raise ValueError(f"each must be a finite number, zero or more, not {factor!r}")
    return factors


PenaltyFactors = Annotated[_ListOrTable, BeforeValidator(_checked)]


def check_factors(
    factors: PenaltyFactors, predictors: Sequence[str], lags: Sequence[str] = ()
) -> None:
    """Raise `InvalidKey` if a list has the wrong length, or a table names an unknown column.

    `lags` names the lagged columns that a forecast adds. A table may name these too.
    """
    if isinstance(factors, list) and len(factors) != len(predictors):
        problem = f"there are {len(factors)} factors and {len(predictors)} predictors"
        raise InvalidKey("penalty_factor", f"{problem}. Give one for each, or a table by name")
    if isinstance(factors, dict):
        known = list(dict.fromkeys([*predictors, *lags]))
        for name in factors:
            if name not in known:
                problem = f"there is no predictor {name!r}"
                raise InvalidKey("penalty_factor", f"{problem}. {suggestion(name, known)}")


def factor_per_column(factors: PenaltyFactors, names: Sequence[str]) -> tuple[float, ...] | float:
    """Return the factor of each column in `names`, or the single factor 1 if none was given.

    `names` lists the predictors, and then any lags of them, such as "x[-1]". A lag that has no
    factor of its own takes its predictor's. Any other column without a factor gets 1.
    """
    if factors is None:
        return 1.0
    if isinstance(factors, list) and len(factors) == len(names):
        return tuple(factors)
    by_name = factors if isinstance(factors, dict) else dict(zip(names, factors, strict=False))
    return tuple(by_name.get(name, by_name.get(_without_lag(name), 1.0)) for name in names)


def _without_lag(name: str) -> str:
    return re.sub(r"\[-\d+\]$", "", name)
