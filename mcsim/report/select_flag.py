"""Reading the flags `--select NAME=A,B` into a `Selection`.

The text after the equals sign is compared with the labels that the store has. So a label may be
spelt in any usual way, and needs no quotes even if it holds a comma or an equals sign.

docs/glossary.md defines factor, level, label, cell and method.
"""

import math
import re
import tomllib
from collections.abc import Iterable, Sequence
from contextlib import suppress

from mcsim.common.labelled import Axes
from mcsim.common.spec_files import did_you_mean
from mcsim.common.types import Label
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.grid import cell_name, label_of
from mcsim.errors import InputError
from mcsim.report.selection import Selection

MAX_LISTED = 20  # the most labels or cells that an error lists
# A number matches a label within this relative distance, so that 0.3 finds the level 0.1 + 0.2, and
# 0.1 finds a label that was computed in single precision.
_TOLERANCE = 1e-7
# The ways to name the label None, of the cells that lack a factor, if no level has that name.
_NO_LEVEL = ("none", '""', "''")


def read_selection(
    flags: Iterable[str], manifest: Manifest, added_dims: Axes | None = None
) -> Selection:
    """Return the selection that the values of `--select` describe. Flags of one name add up.

    `added_dims` are the dimensions that summaries add to those of the results.
    """
    choices: Axes = {
        **manifest.factors,
        **manifest.layout.labels,
        **(added_dims or {}),
        "method": [*manifest.methods],
    }
    factors: Axes = {}
    others: Axes = {}
    for flag in flags:
        try:
            key, text = _split_flag(flag, list(choices))
            labels = _read_labels(key, text, choices[key])
        except InputError as error:
            raise InputError(f"--select {flag}: {error}") from None
        selected = factors if key in manifest.factors else others
        selected[key] = list(dict.fromkeys([*selected.get(key, ()), *labels]))
    selection = Selection(factors, others)
    if not selection.cells(manifest.grid):
        cells = dict.fromkeys(
            cell_name({factor: cell.get(factor) for factor in factors}) for cell in manifest.cells
        )
        raise InputError(
            f"--select: no cell has {Selection(factors)}. Select levels that occur together: "
            f"{_listing(list(cells), '; ')}"
        )
    return selection


def _split_flag(flag: str, keys: list[str]) -> tuple[str, str]:
    """Return the key that a flag names, and the text after its equals sign."""
    for equals in re.finditer("=", flag):  # a key may itself hold an equals sign
        key = flag[: equals.start()].strip()
        if key in keys:
            return key, flag[equals.end() :]
    name = flag.partition("=")[0].strip()
    names = f"The names are: {_listing(keys)}"
    if "=" not in flag or not name:
        raise InputError(f"write NAME=A,B, with a name and the levels to show. {names}")
    raise InputError(f"there is no factor or dimension {name!r}. {_hint(name, keys)}{names}")


def _read_labels(key: str, text: str, known: Sequence[Label]) -> list[Label]:
    """Return the labels that `text` lists. If a comma may be part of a label, it counts as such."""
    noun = "method" if key == "method" else "level"
    spellings = ["none" if label is None else str(label) for label in known]
    remedy = f"Choose from: {_listing(spellings, '; ' if ',' in ''.join(spellings) else ', ')}"
    most_parts = 1 + max((spelling.count(",") for spelling in spellings), default=0)
    parts = text.split(",")
    labels: list[Label] = []
    while parts:
        for count in range(min(len(parts), most_parts), 0, -1):
            written = ",".join(parts[:count]).strip()
            if matches := _matching_labels(written, known):
                labels.append(matches[0])
                break
        if not matches and written:
            if not labels and (in_brackets := re.fullmatch(r"\s*\[(.*)]\s*", text)):
                with suppress(InputError):  # the whole list is in brackets, as `--set` allows
                    return _read_labels(key, in_brackets[1], known)
            unknown = _first_item(",".join(parts))
            hint = _hint(unknown, [label for label in known if isinstance(label, str)])
            if "=" in unknown:
                hint = "Give each name a --select of its own. "
            raise InputError(f"there is no {noun} {unknown!r}. {hint}{remedy}")
        del parts[:count]
    if not labels:
        raise InputError(f"name at least one {noun} after the equals sign. {remedy}")
    return labels


def _matching_labels(written: str, known: Sequence[Label]) -> list[Label]:
    """Return the labels that a text may stand for, with the best match first."""
    if not written:
        return []
    readings: list[Label] = [written]
    with suppress(tomllib.TOMLDecodeError, TypeError):  # `label_of` refuses a date
        readings.append(label_of(tomllib.loads(f"value = {written}")["value"]))
    present = [label for label in known if label is not None]
    matches: list[Label] = [
        label for reading in readings for label in present if str(label) == str(reading)
    ]
    if (number := _as_number(written)) is not None:
        numbers = {label: _as_number(str(label)) for label in present}
        distances = {
            label: abs(other - number)
            for label, other in numbers.items()
            if other is not None and _is_same_number(number, other)
        }
        matches += sorted(distances, key=distances.__getitem__)
    else:
        matches += [label for label in present if _simplified(label) == _simplified(written)]
    if None in known and written.lower() in _NO_LEVEL:
        matches.append(None)
    return matches


def _as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _is_same_number(first: float, second: float) -> bool:
    """Return whether two numbers are equal but for rounding. Whole numbers must be equal."""
    if first.is_integer() and second.is_integer():
        return first == second
    return math.isclose(first, second, rel_tol=_TOLERANCE, abs_tol=0 if first else 1e-15)


def _simplified(label: Label) -> str:
    """Return a label's text without what differs between spellings of booleans, lists and tables.

    That includes quotes, which a shell removes from a list such as ["a", "b"].
    """
    text = re.sub("True|TRUE", "true", re.sub("False|FALSE", "false", str(label)))
    if text.startswith(("[", "{", "(")):
        return re.sub(r"[\s\"']", "", text)
    return text if text in ("true", "false") else str(label)


def _first_item(text: str) -> str:
    """Return the text up to the first comma that is outside brackets, for a message."""
    depth = 0
    for position, character in enumerate(text):
        depth += (character in "([{") - (character in ")]}")
        if character == "," and depth <= 0:
            return text[:position].strip()
    return text.strip()


def _hint(name: str, known: list[str]) -> str:
    """Return `did_you_mean`, followed by a space unless it is empty."""
    question = did_you_mean(name, known)
    return f"{question} " if question else ""


def _listing(names: list[str], separator: str = ", ") -> str:
    more = f" and {len(names) - MAX_LISTED:,} more" if len(names) > MAX_LISTED else ""
    return f"{separator.join(names[:MAX_LISTED])}{more}"
