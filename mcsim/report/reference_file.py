"""Reading the CSV file of published values that `mcsim compare` compares a study with.

The file has the columns of `mcsim tables --format csv`, of which "metric" and "value" are required.
People type such files or export them from spreadsheets, so case does not matter, and semicolons,
tabs and decimal commas are accepted.

A *key* is a column that identifies an estimate, such as "n", "method" or "metric" (the summary's
name), and its values are *labels*. "Our" labels are the study's, as opposed to the file's.
"""

import csv
import io
import math
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import NamedTuple

from mcsim.common.spec_files import MAX_SPEC_BYTES, decode, read_bytes
from mcsim.common.types import Label
from mcsim.errors import InputError

_ROW_REMEDY = "Correct it, or remove the row"


class PublishedValue(NamedTuple):
    """One row of a reference file."""

    labels: dict[str, Label]  # by key, in the form that `normalise_label` gives
    value: Decimal  # not a float, because the printed digits show how it was rounded
    mcse: Decimal | None  # None if the file gives no standard error


def read_reference(path: Path, our_labels: dict[str, set[Label]]) -> list[PublishedValue]:
    """Return the rows of a reference file.

    `our_labels` has the study's labels by key, each passed through `normalise_label`. Columns that
    are neither such a key nor "value" or "mcse" (the standard error) are ignored.
    """
    keys = list(our_labels)
    text = decode(read_bytes(path, MAX_SPEC_BYTES)).lstrip("\n")
    first_line = text.partition("\n")[0]
    delimiter = max(",;\t", key=first_line.count)  # whichever is the most frequent in the header
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    our_spelling = {name.casefold(): name for name in [*keys, "value", "mcse"]}
    try:
        # Columns that are to be ignored are all named "".
        header = [our_spelling.get(name.strip().casefold(), "") for name in next(reader, [])]
        lines = [(reader.line_num, line) for line in reader if any(map(str.strip, line))]
    except csv.Error as error:
        raise InputError(f"{path}: row {reader.line_num}: {error}. Save it as CSV") from None
    for name in ("metric", "value"):
        if name not in header:
            remedy = f"Use the columns {[*keys, 'value']}"
            raise InputError(f"{path}: row 1 has no column {name!r}. {remedy}")
    rows = []
    for number, line in lines:
        where = f"{path}: row {number}"
        if len(line) < len(header) or any(map(str.strip, line[len(header) :])):
            problem = f"has {len(line)} fields, and the header {len(header)}"
            raise InputError(f"{where} {problem}. Quote text that holds a comma")
        fields = {name: field.strip() for name, field in zip(header, line, strict=False)}
        rows.append(_read_row(fields, our_labels, delimiter, where))
    return rows


def _read_row(
    fields: dict[str, str], our_labels: dict[str, set[Label]], delimiter: str, where: str
) -> PublishedValue:
    value = _read_decimal(fields["value"], delimiter, f"{where}: value")
    mcse = None
    if fields.get("mcse"):
        mcse = _read_decimal(fields["mcse"], delimiter, f"{where}: mcse")
    labels = {}
    for key, field in fields.items():
        if key in our_labels:
            label = normalise_label(field, delimiter)
            labels[key] = _match_label(label, our_labels[key], f"{where}: {key}")
    return PublishedValue(labels, value, mcse)


def _match_label(label: Label, our_labels: set[Label], where: str) -> Label:
    """Return our label that differs from `label` only in case, or else `label` itself.

    Raise `InputError` if all our labels are numbers and `label` is not.
    """
    if label in our_labels or isinstance(label, float):
        return label
    if all(isinstance(ours, float) for ours in our_labels):
        raise InputError(f"{where} {label or ''!r:.40} is not a number. {_ROW_REMEDY}")
    folded = str(label).casefold()
    return next((ours for ours in our_labels if str(ours).casefold() == folded), label)


def _read_decimal(field: str, delimiter: str, where: str) -> Decimal:
    try:
        value = Decimal(_with_decimal_point(field, delimiter).replace("−", "-"))
        if math.isfinite(value):
            return value
    except (InvalidOperation, ValueError):
        pass
    raise InputError(f"{where} {field!r:.40} is not a number. {_ROW_REMEDY}")


def _with_decimal_point(field: str, delimiter: str) -> str:
    """Replace a decimal comma with a point, unless commas separate the file's fields."""
    return field if delimiter == "," else field.replace(",", ".")


def normalise_label(label: Label, delimiter: str = ",") -> Label:
    """Return a label in a form that does not depend on its spelling: 1, 1.0 and "1.0" give 1.0.

    "true" and "false", in any case, give booleans. An empty string gives None.
    """
    string = "" if label is None else str(label)
    try:
        number = float(_with_decimal_point(string, delimiter))
    except ValueError:
        return {"true": True, "false": False, "": None}.get(string.lower(), string)
    return number if math.isfinite(number) else string
