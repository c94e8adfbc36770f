"""Parse numbers as people write them, such as "1.234,5", "$ 12", "(0.3)" or "4.5 %".

A *field* is one value in a data file, and a *mark* is a point or a comma within a number. A
*sentinel* is a number that a publisher writes in place of a missing value, such as -99.99.
"""

import math
import re
from collections.abc import Iterable

import numpy as np

from mcsim.empirical.readers.fields import FieldValue, UnreadableRow

# The strings that mean "no value", in lower case.
MISSING_STRINGS = {"", ".", "..", "...", "…", "-", "–", ":", "nan", "null", "none"}
MISSING_STRINGS |= {"na", "n/a", "n.a.", "#n/a", "#na", "#nv", "nd"}

# Replaces typographic minus signs with "-", and deletes currency signs.
_SIGNS = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("$€£¥"))
# A space of any width, or an apostrophe, that separates thousands: "1 234" or "1'234".
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'’](?=\d{3}(?!\d))")
# A number with points and commas anywhere: "-1,234.5", ",5", "1e-3" or "4%".
# Group 1 has the digits and marks, without the sign, the exponent and the per cent sign.
_NUMBER = re.compile(r"[+-]?(?=[.,]?\d)([\d.,]+)(?:[eE][+-]?\d+)?%?")
# A number whose one mark could separate either decimals or thousands: "1.234" or "12,500".
_AMBIGUOUS_NUMBER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
# A number that `float` can parse unchanged: "-12.5".
_PLAIN_NUMBER = re.compile(r"-?\d{1,15}\.\d+")
# A number made of nines: "99", "-999" or "-99.99".
_ALL_NINES = re.compile(r"-?9{2,}(\.9+)?")


def _simplify(string: str) -> str:
    """Remove a number's currency sign and spaces, and write its minus sign as a leading "-"."""
    string = _THOUSANDS_SPACE.sub("", string.translate(_SIGNS)).strip()
    # Accountants write a loss of 1.5 as "(1.5)" or "1.5-".
    string = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", string)
    # Remove the spaces in "- 1.5" and "1.5 %".
    return re.sub(r"(?<=^-)\s+|\s+(?=%$)", "", string)


def looks_numeric(field: FieldValue) -> bool:
    """Return whether a field could be a number. Every non-string counts, even a date."""
    return not isinstance(field, str) or bool(_NUMBER.fullmatch(_simplify(field)))


def find_decimal_mark(rows_and_fields: Iterable[tuple[int, FieldValue]], delimiter: str) -> str:
    """Return the file's decimal mark, "." or ",", from the first number that proves which it is.

    Each field comes with its row number, for the error message. "1,5" and "1.234.567" both prove a
    decimal comma, but "1.234" and "1,234" prove nothing.

    If no number gives proof, the mark is a point. But in two doubtful cases an error asks the user
    to choose: the file has a number like "1,234", or it has one like "1.234" and its delimiter is
    the semicolon, which is common in files with decimal commas.
    """
    first_doubtful = None
    for row, field in rows_and_fields:
        number = _NUMBER.fullmatch(_simplify(field)) if isinstance(field, str) else None
        if not number:
            continue
        marks = re.findall(r"[.,]", number[1])
        if not marks:
            continue
        if len(marks) > 1 and len(set(marks)) == 1:  # a repeated mark separates thousands
            return "," if marks[0] == "." else "."
        if not _AMBIGUOUS_NUMBER.fullmatch(number[0].lstrip("+-")):
            return marks[-1]
        if first_doubtful is None and (marks[0] == "," or delimiter == ";"):
            first_doubtful = row, field
    if first_doubtful:
        row, field = first_doubtful
        raise UnreadableRow(
            row, f"{field!r} may have decimals or thousands. Give --decimal . or --decimal ,"
        )
    return "."


def to_number(field: FieldValue, decimal_mark: str, missing: set[str]) -> float | None:
    """Return a field's number, NaN if the field is one of `missing`, or None if it is neither.

    A per cent sign divides the number by 100. A string that overflows a float gives None.
    """
    if isinstance(field, int | float):
        return math.nan if f"{field:g}" in missing else float(field)
    if not isinstance(field, str):
        return None
    if field.casefold() in missing:
        return math.nan
    if decimal_mark == "." and _PLAIN_NUMBER.fullmatch(field):  # a fast path for most fields
        return float(field)
    string = _simplify(field)
    if not _NUMBER.fullmatch(string):
        return None
    thousands_mark = "," if decimal_mark == "." else "."
    if thousands_mark in string:
        # The mark must separate groups of three digits, as in "1,234,567.8" but not in "1,23".
        grouped = rf"[+-]?[1-9]\d{{0,2}}(\{thousands_mark}\d{{3}})+(\{decimal_mark}\d*)?%?$"
        if not re.match(grouped, string):
            return None
        string = string.replace(thousands_mark, "")
    try:
        value = float(string.replace(decimal_mark, ".").replace("%", "e-2"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def find_sentinels(values: np.ndarray) -> list[float]:
    """Return the values of a column that mean "no value", such as -99.99 and 9999.

    A sentinel consists of nines and is far from the column's other values. So 99.9 is a sentinel
    among interest rates, but a real value in an index that is near 100. The limits for "far" are
    rules of thumb. The caller tells the user what was found, and --na none overrides it.
    """
    distinct = np.unique(values[np.isfinite(values)])
    # A column may have several sentinels, such as -999 and -99.99, so three at each end are tried.
    extremes = {*distinct[:3].tolist(), *distinct[-3:].tolist()}
    candidates = [value for value in extremes if _ALL_NINES.fullmatch(_digits(value))]
    others = np.setdiff1d(distinct, candidates)
    if len(others) < 2:  # there is no range to compare with, so only the sign decides
        return [value for value in candidates if value < 0]
    low, high = others[0], others[-1]

    def is_sentinel(value: float) -> bool:
        if abs(value) > 2 * max(-low, high):  # more than twice the size of any other value
            return True
        if value >= min(low, 0):
            return False
        # The value is negative and below all the others. It is a sentinel if no other value is
        # negative, or if it is far below them. If it has decimals, it is a sentinel at any
        # distance: a return in per cent may come near -99.99, but does not reach it.
        is_far_below = low - value > (high - low) / 2  # by more than half of their range
        return low >= 0 or is_far_below or not value.is_integer()

    return sorted(filter(is_sentinel, candidates))


def _digits(value: float) -> str:
    """Format a number for `_ALL_NINES`, rounded to seven significant digits unless it is whole.

    Stata's single precision keeps only that many, so its -99.99 arrives as -99.98999786….
    """
    return str(int(value)) if value.is_integer() else f"{value:.7g}"
