"""Turning the names of columns into the names and labels of Stata variables.

A name has at most 32 letters, digits and underscores. It cannot start with a digit, or be a word
that Stata reserves.
"""

import re
from collections.abc import Sequence

MAX_NAME_LENGTH = 32  # in characters, as is the next
MAX_LABEL_LENGTH = 80

# The names that Stata reserves.
_RESERVED = re.compile(
    "_all|_b|_coef|_cons|_n|_N|_pi|_pred|_rc|_se|_skip|_r_(b|ci|cri|crlb|crub|df|lb|p|se|ub|z|z_abs)"
    r"|byte|double|float|if|in|int|long|str\d+|strL|using|with"
)


def variable_names(names: Sequence[str]) -> list[str]:
    """Return a distinct legal name for each of some distinct names. A legal name is kept."""
    legal_names = list(map(_legal_name, names))
    taken = {name for name, legal in zip(names, legal_names, strict=True) if name == legal}
    last_numbers: dict[str, int] = {}  # by legal name, the number that was last appended to it
    variables = []
    for name, legal in zip(names, legal_names, strict=True):
        variable = legal
        while name != legal and variable in taken:
            last_numbers[legal] = last_numbers.get(legal, 1) + 1
            suffix = f"_{last_numbers[legal]}"
            variable = legal[: MAX_NAME_LENGTH - len(suffix)] + suffix
        taken.add(variable)
        variables.append(variable)
    return variables


def _legal_name(name: str) -> str:
    """Return a name that Stata accepts: "b[x,-1]" becomes "b_x_m1"."""
    name = re.sub(r"(?<=[\[,])-(?=\d)", "m", name.removesuffix("]"))  # keeps -1 apart from 1
    name = "".join(c if c.isalpha() or c in "0123456789" else "_" for c in name)
    if not name or name[0].isdigit():
        name = f"_{name}"
    name = _shortened(name, MAX_NAME_LENGTH, "_")
    return f"{name}_" if _RESERVED.fullmatch(name) else name


def variable_label(name: str) -> str:
    """Return a column's name as a label, which may hold any characters."""
    return _shortened(name, MAX_LABEL_LENGTH, "…")


def _shortened(text: str, length: int, gap: str) -> str:
    """Replace the middle of a long text with `gap`. The end is kept, since it names the entry."""
    if len(text) <= length:
        return text
    tail = length // 2
    return text[: length - tail - len(gap)] + gap + text[-tail:]
