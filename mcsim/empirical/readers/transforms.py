"""Differences and logarithms, by name or by the codes of McCracken and Ng's FRED-MD."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mcsim.common.spec_files import suggestion
from mcsim.empirical.readers.cells import Unreadable, as_text
from mcsim.empirical.readers.table import DataTable


class Transform(NamedTuple):
    code: int
    first: str  # "level", "log" or "growth"
    differences: int

    def of(self, values: pd.Series, follows_on: pd.Series) -> pd.Series:
        """NaN where a logarithm does not exist, or an earlier period is lacking."""
        if self.first == "log":
            values = np.log(values.where(values > 0))
        elif self.first == "growth":
            values = values / values.shift().where(follows_on) - 1
        for _ in range(self.differences):
            values = values.diff().where(follows_on)
        return values


TRANSFORMS = {
    "level": Transform(1, "level", 0),
    "diff": Transform(2, "level", 1),
    "diff2": Transform(3, "level", 2),
    "log": Transform(4, "log", 0),
    "logdiff": Transform(5, "log", 1),
    "logdiff2": Transform(6, "log", 2),
    "growthdiff": Transform(7, "growth", 1),
}
_BY_CODE = {str(each.code): name for name, each in TRANSFORMS.items()}


def chosen_transforms(table: DataTable, asked: list[str], names: list[str]) -> dict[str, str]:
    """The kind for each of `names`. What is asked for one column beats what is asked for all."""
    chosen = dict.fromkeys(names, "level")
    for text in sorted(asked, key=lambda text: "=" in text):
        spellings, _, kind = text.rpartition("=")
        kind = _BY_CODE.get(kind.strip(), kind.strip().lower())
        if kind not in (known := [*TRANSFORMS, "codes"]):
            raise Unreadable(f"--transform {text}: {kind!r} is unknown. {suggestion(kind, known)}")
        columns = table.find_all(spellings.split(",")) if spellings else names
        chosen |= {name: kind for name in columns if name in chosen}
    return {k: _coded(table, k) if kind == "codes" else kind for k, kind in chosen.items()}


def _coded(table: DataTable, name: str) -> str:
    if not table.codes:
        raise Unreadable(
            "--transform codes: no row under the names begins with 'transform' or 'tcode'. Add "
            "one, or give each column's kind, as in --transform GDP=logdiff"
        )
    code = as_text(table.codes[name]).removesuffix(".0").removesuffix(",0")
    if code not in _BY_CODE:
        raise Unreadable(
            f"the code of {name!r} is {code!r}, not one of 1 to 7. Correct it, or add "
            f"--transform '{name}=KIND'"
        )
    return _BY_CODE[code]
