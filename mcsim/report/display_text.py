"""Strings that LaTeX tables write differently from all other outputs.

A user may give a display name as text and also as LaTeX, such as "slope" and a formula. Both forms
travel together in a `DisplayText` until a table is written. It is a `str`, so only the writer of
LaTeX needs to know of it. But `+`, `str` and f-strings give a plain string without the LaTeX, so
build headings and notes with `join_text`.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self


class TextPart(NamedTuple):
    """A stretch of a `DisplayText`."""

    text: str
    latex: str | None = None  # written without escaping. If it is None, `text` is escaped instead


class DisplayText(str):
    """A string, some of whose parts have a form of their own in LaTeX."""

    parts: tuple[TextPart, ...]

    @classmethod
    def of(cls, *parts: TextPart) -> Self:
        """Return the string that consists of these parts."""
        whole = cls("".join(part.text for part in parts))
        whole.parts = parts
        return whole


def parts_of(text: str) -> tuple[TextPart, ...]:
    """Return the parts of any string. A plain string has one."""
    return text.parts if isinstance(text, DisplayText) else (TextPart(text),)


def join_text(texts: Iterable[str], separator: str = "") -> DisplayText:
    """Join strings as `str.join` does, but keep their LaTeX forms."""
    parts: list[TextPart] = []
    for number, text in enumerate(texts):
        for part in (TextPart(separator if number else ""), *parts_of(text)):
            # Plain neighbours become one part, since the escape of a character depends on the next.
            if parts and parts[-1].latex is None and part.latex is None:
                parts[-1] = TextPart(parts[-1].text + part.text)
            else:
                parts.append(part)
    return DisplayText.of(*parts)
