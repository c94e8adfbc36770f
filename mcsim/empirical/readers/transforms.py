"""The differences and logarithms that --transform offers.

The user picks a *kind* of transformation by its name, or by its code in FRED-MD, McCracken and
Ng's database. The special kind "codes" takes each column's code from a row below the file's header.
"""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from mcsim.common.spec_files import suggestion
from mcsim.empirical.readers.fields import UnreadableFile, as_string
from mcsim.empirical.readers.table import DataTable


class Transform(NamedTuple):
    """A transformation: take a series' level, logarithm or growth rate, and then difference it."""

    code: int  # fixed by FRED-MD, whose files contain it
    base: Literal["level", "log", "growth"]
    differences: int  # how many times the base is differenced

    def apply(self, values: pd.Series, is_consecutive: pd.Series) -> pd.Series:
        """Return the transformed series. `is_consecutive` is false after a gap in the dates.

        The result is NaN where a logarithm does not exist, or an earlier period is absent.
        """
        if self.base == "log":
            values = np.log(values.where(values > 0))
        elif self.base == "growth":
            values = values / values.shift().where(is_consecutive) - 1
        for _ in range(self.differences):
            values = values.diff().where(is_consecutive)
        return values


# The transformations by kind.
TRANSFORMS = {
    "level": Transform(1, "level", 0),
    "diff": Transform(2, "level", 1),
    "diff2": Transform(3, "level", 2),
    "log": Transform(4, "log", 0),
    "logdiff": Transform(5, "log", 1),
    "logdiff2": Transform(6, "log", 2),
    "growthdiff": Transform(7, "growth", 1),
}
_KIND_BY_CODE = {str(transform.code): kind for kind, transform in TRANSFORMS.items()}


def choose_transforms(table: DataTable, requests: list[str], names: list[str]) -> dict[str, str]:
    """Return the kind of transformation for each of the columns in `names`.

    Each request is one --transform flag. It is KIND, which applies to all the columns, or
    COLUMNS=KIND, which takes precedence. A bad request raises `UnreadableFile`, so that
    `reader.errors_with_path` prefixes the message with the file's path.
    """
    known_kinds = [*TRANSFORMS, "codes"]
    kinds = dict.fromkeys(names, "level")
    # A later request overwrites an earlier one, so those that name columns are sorted to the end.
    for request in sorted(requests, key=lambda request: "=" in request):
        column_list, _, kind = request.rpartition("=")  # the list is "" for a plain KIND
        kind = _KIND_BY_CODE.get(kind.strip(), kind.strip().lower())
        if kind not in known_kinds:
            advice = suggestion(kind, known_kinds)
            raise UnreadableFile(f"--transform {request}: {kind!r} is unknown. {advice}")
        for name in table.find_all(column_list.split(",")) if column_list else names:
            if name in kinds:  # a request may also name columns that are not being read
                kinds[name] = kind
    return {
        name: _kind_from_file(table, name) if kind == "codes" else kind
        for name, kind in kinds.items()
    }


def _kind_from_file(table: DataTable, name: str) -> str:
    """Return the kind that the file's row of codes gives for a column."""
    if not table.transform_codes:
        raise UnreadableFile(
            "--transform codes: no row under the names begins with 'transform' or 'tcode'. Add "
            "one, or give each column's kind, as in --transform GDP=logdiff"
        )
    # A text file may write the code 5 as "5.0", or with a decimal comma as "5,0".
    code = as_string(table.transform_codes[name]).removesuffix(".0").removesuffix(",0")
    if code not in _KIND_BY_CODE:
        raise UnreadableFile(
            f"the code of {name!r} is {code!r}, not one of 1 to 7. Correct it, or add "
            f"--transform '{name}=KIND'"
        )
    return _KIND_BY_CODE[code]
