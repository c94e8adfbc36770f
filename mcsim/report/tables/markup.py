"""Helpers that the writers of text, Markdown and LaTeX tables share.

A row has *stubs* (its labels, at the left) and then *fields* (its numbers). A *span* is a heading
over several columns of fields.
"""

import re
from collections.abc import Callable, Iterator

from mcsim.report.tables.arrange import ColumnSpan, Table


def one_line(text: str) -> str:
    """Replace line breaks and other control characters with a space."""
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def spans_with_columns(spans: list[ColumnSpan]) -> Iterator[tuple[ColumnSpan, slice]]:
    """Yield each span of one line of headings, with the slice of columns that it covers."""
    start = 0
    for span in spans:
        yield span, slice(start, start + span.width)
        start += span.width


def marked_up_rows(
    table: Table, escape: Callable[[str], str], bold: str, italic: str
) -> list[list[str]]:
    """Return each row of a table as a list of strings: its stubs, and then its fields.

    `bold` and `italic` are templates such as "**%s**". A heading's row has a single string.
    """
    rows = []
    for row in table.rows:
        stub_style = {"panel": bold, "section": italic}.get(row.kind, "%s")
        strings = [stub_style % escape(stub) if stub else "" for stub in row.stubs]
        for field in row.fields:
            text = bold % escape(field.text) if field.is_best else escape(field.text)
            strings.append(f"{text} {escape(field.aside)}".strip())
        rows.append(strings)
    return rows
