"""Reading an experiment's `[labels]`, and looking up the display names that it gives.

A *display name* is what tables and plots show in place of a name or a label. A *name* is that of a
method, result, summary, factor or dimension. A *label* is a level of a factor, or a position along
a dimension. A *key* is a factor, a dimension, or "method", whose labels are the methods' names.

TOML reads the dots in `std.error` and `rho.0.5` as nested tables. So the nesting is given no
meaning here: each entry is known by its *path*, which is all its TOML keys joined with dots. A path
is either a name, or a key followed by a dot and one of that key's labels.
"""

import math
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from mcsim.common.types import Keys, Label
from mcsim.common.validation import InvalidKey
from mcsim.engine.study.grid import label_of
from mcsim.report.display_text import DisplayText, TextPart, parts_of

FORMS = ("text", "latex")  # the TOML keys of a display name that is given as a table
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f]+")


class LabelsEntry(NamedTuple):
    """One display name of `[labels]`. At least one of its two forms is given."""

    toml_keys: tuple[str, ...]  # those that lead to it from `[labels]`
    text: str | None
    latex: str | None

    @property
    def path(self) -> str:
        """The TOML keys joined with dots, without the quotes that `--set` leaves in them."""
        return re.sub(r'(^|\.)"([^"]*)"(?=\.|$)', r"\1\2", ".".join(self.toml_keys))

    def label_under(self, key: str) -> str | None:
        """Return the rest of the path after `key` and a dot, or None if it starts otherwise."""
        path = self.path
        return path.removeprefix(f"{key}.") if path.startswith(f"{key}.") else None

    def shown_for(self, default: str) -> DisplayText:
        """Return the display name. `default` is its text if only LaTeX is given."""
        return DisplayText.of(TextPart(self.text or default, self.latex))

    def error(self, problem: str) -> InvalidKey:
        """Return an error that points to this entry."""
        return _invalid(self.toml_keys, problem)


class DisplayNames:
    """The display names of a `[labels]` table. Raises `InvalidKey` if the table is malformed.

    An entry for something that does not exist is never looked up, and is no error here: a report
    may show only a part of the study. `label_checks` finds such entries when the study is run.
    """

    def __init__(self, table: Keys) -> None:
        self.entries = [
            entry for key, value in table.items() for entry in _read_entries((str(key),), value)
        ]
        # Of two spellings of one path the later holds, so that `--set` overrides a file.
        self._by_path = {entry.path: entry for entry in self.entries}
        self._by_key_and_label: dict[str, dict[Label, LabelsEntry]] = {}

    def has_name(self, name: str) -> bool:
        """Return whether a method, result, summary, factor or dimension has a display name."""
        return name in self._by_path

    def of_name(self, name: str, default: str | None = None) -> str:
        """Return the display name for a name. Without one, return `default` or else the name."""
        entry = self._by_path.get(name)
        return entry.shown_for(default or name) if entry else default or name

    def has_text(self, key: str, label: Label) -> bool:
        """Return whether a key's label is shown as another text, and not only in LaTeX."""
        entry = self._entry_of(key, label)
        return bool(entry and entry.text)

    def of_label(self, key: str, label: Label) -> str:
        """Return the display name of a key's label or, without one, the label as a string."""
        plain = label if isinstance(label, str) else str(label)
        entry = self._entry_of(key, label)
        return entry.shown_for(plain) if entry else plain

    def _entry_of(self, key: str, label: Label) -> LabelsEntry | None:
        if key == "method":
            return self._by_path.get(str(label))
        if key not in self._by_key_and_label:
            self._by_key_and_label[key] = {
                meaning: entry
                for entry in self.entries
                if (typed := entry.label_under(key)) is not None
                for meaning in meanings_of(typed)
            }
        return self._by_key_and_label[key].get(comparable(label))

    def check_distinct(self, labels_by_key: Mapping[str, Iterable[Label]]) -> None:
        """Raise `InvalidKey` if two labels of one key would look the same, as text or as LaTeX."""
        for key, labels in labels_by_key.items() if self.entries else ():
            owners: dict[tuple[str, str], Label] = {}  # by the form and what it shows
            for label in dict.fromkeys(labels):
                if label is None:  # the key does not apply
                    continue
                (part,) = parts_of(self.of_label(key, label))
                for form, shown in zip(FORMS, (part.text, part.latex or part.text), strict=True):
                    other = owners.setdefault((form, " ".join(shown.split())), label)
                    entry = self._entry_of(key, label) or self._entry_of(key, other)
                    if other != label and entry:
                        both = "the methods" if key == "method" else f"{key}'s labels"
                        raise entry.error(
                            f"{both} {other!r} and {label!r} would both be shown as '{shown}'. "
                            "Give each a display name of its own"
                        )


def meanings_of(typed: str) -> list[Label]:
    """Return the labels that a user may mean by a string, each in the form of `comparable`.

    The first is the string itself. A second is its value as a number, a boolean, a list or a table.
    """
    if typed.lower() in ("true", "false"):
        return [typed, typed.lower() == "true"]
    for number_type in (int, float):
        with suppress(ValueError):
            return [typed, comparable(number_type(typed))]
    if typed.startswith(("[", "{")):
        with suppress(tomllib.TOMLDecodeError, TypeError):  # TypeError is for a date in the list
            return [typed, label_of(tomllib.loads(f"level = {typed}")["level"])]
    return [typed]


def comparable(label: Label) -> Label:
    """Return a label without rounding error, so that a computed 0.1 + 0.2 equals a typed 0.3."""
    is_fraction = isinstance(label, float) and math.isfinite(label) and not label.is_integer()
    return float(f"{label:.12g}") if is_fraction else label


def _read_entries(toml_keys: tuple[str, ...], value: object) -> Iterator[LabelsEntry]:
    """Yield the entry at these TOML keys, if there is one, and then those that are nested in it."""
    if not isinstance(value, dict):
        yield LabelsEntry(toml_keys, _read_form(toml_keys, "text", value), None)
        return
    # A table under "text" or "latex" is no form: it belongs to a label that has that name.
    forms = {
        form: _read_form((*toml_keys, form), form, value[form])
        for form in FORMS
        if form in value and not isinstance(value[form], dict)
    }
    if forms:
        yield LabelsEntry(toml_keys, forms.get("text"), forms.get("latex"))
    for key, inner in value.items():
        if key not in forms:
            yield from _read_entries((*toml_keys, str(key)), inner)


def _read_form(toml_keys: tuple[str, ...], form: str, value: object) -> str:
    """Return the text or the LaTeX of a display name, on one line."""
    if not isinstance(value, str):
        raise _invalid(
            toml_keys,
            f"give a text in quotes, or {{ text = \"…\", latex = '…' }}, not {value!r:.60}. Each "
            'level has a line of its own, as in law.exp = "Exponential"',
        )
    # In double quotes, the first two characters of "\beta" or "\tau" become a control character.
    if form == "latex" and _CONTROL_CHARACTERS.search(value):
        raise _invalid(
            toml_keys,
            "a backslash was read as an escape, or the line is broken. Write LaTeX on one line in "
            r"single quotes, as in '$\beta$', or in Python as r'$\beta$'",
        )
    one_line = _CONTROL_CHARACTERS.sub(" ", value)
    if not one_line.strip():
        raise _invalid(toml_keys, "is empty. Give a display name, or remove this key")
    return one_line


def _invalid(toml_keys: tuple[str, ...], problem: str) -> InvalidKey:
    error = InvalidKey("labels", problem)
    error.keys += toml_keys  # not as one dotted string, since a TOML key may itself hold a dot
    return error
