"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from mcsim.empirical.readers.cells import Unclear

MISSING = {"", ".", "..", "...", "…", "-", "–", ":", "nan", "null", "none"}
MISSING |= {"na", "n/a", "n.a.", "#n/a", "#na", "#nv", "nd"}

_DRESS = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("$€£¥"))
_SPACED_GROUP = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
_SHAPE = re.compile(r"[+-]?(?=[.,]?\d)([\d.,]+)(?:[eE][+-]?\d+)?%?")
_PLAIN = re.compile(r"-?\d{1,15}\.\d+")
_NINES = re.compile(r"-?9{2,}(\.9+)?")


def _bare(text: str) -> str:
    text = _SPACED_GROUP.sub("", text.translate(_DRESS)).strip()
    text = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", text)  # as accountants write a loss
    return re.sub(r"(?<=^-)\s+|\s+(?=%$)", "", text)


def looks_numeric(cell: object) -> bool:
    return not isinstance(cell, str) or bool(_SHAPE.fullmatch(_bare(cell)))


def decimal_mark(cells: Iterable[tuple[int, Any]], delimiter: str) -> str:
    """What the file's own numbers prove. 1.234 and 1,234 alone prove nothing."""
    doubtful = None
    for row, cell in cells:
        shape = _SHAPE.fullmatch(_bare(cell)) if isinstance(cell, str) else None
        marks = re.findall(r"[.,]", shape[1]) if shape else []
        if shape and marks:
            if len(marks) > 1 and len(set(marks)) == 1:
                return "," if marks[0] == "." else "."
            if not re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", shape[0].lstrip("+-")):
                return marks[-1]
            if doubtful is None and (marks[0] == "," or delimiter == ";"):
                doubtful = row, cell
    if doubtful:
        raise Unclear(
            doubtful[0],
            f"{doubtful[1]!r} may have decimals or thousands. Give --decimal . or --decimal ,",
        )
    return "."


def to_number(cell: object, mark: str, missing: set[str]) -> float | None:
    """NaN for a missing value, and None for anything else that is not a finite number."""
    if isinstance(cell, int | float):
        return math.nan if f"{cell:g}" in missing else float(cell)
    if not isinstance(cell, str):
        return None
    if cell.casefold() in missing:
        return math.nan
    if mark == "." and _PLAIN.fullmatch(cell):  # as nearly all are
        return float(cell)
    text, group = _bare(cell), "," if mark == "." else "."
    if not _SHAPE.fullmatch(text):
        return None
    if group in text:
        if not re.match(rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{mark}\d*)?%?$", text):
            return None
        text = text.replace(group, "")
    try:
        value = float(text.replace(mark, ".").replace("%", "e-2"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def sentinels(values: np.ndarray) -> list[float]:
    """Codes for "no value", such as -99.99 and 9999: all nines, and far from the other values."""
    distinct = np.unique(values[np.isfinite(values)])
    ends = {*distinct[:3].tolist(), *distinct[-3:].tolist()}
    nines = [value for value in ends if _NINES.fullmatch(_digits(value))]
    others = np.setdiff1d(distinct, nines)
    if len(others) < 2:
        return [value for value in nines if value < 0]
    low, high = others[0], others[-1]

    def is_code(value: float) -> bool:
        if abs(value) > 2 * max(-low, high):
            return True
        # A return in per cent may come near -99.99, but not reach it.
        is_odd = low >= 0 or low - value > (high - low) / 2 or not value.is_integer()
        return value < min(low, 0) and is_odd

    return sorted(filter(is_code, nines))


def _digits(value: float) -> str:
    """A fraction has no more digits than Stata's single precision keeps."""
    return str(int(value)) if value.is_integer() else f"{value:.7g}"
