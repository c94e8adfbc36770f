"""Writing a table as Markdown."""

import re

from mcsim.report.tables.arrange import Table
from mcsim.report.tables.markup import marked_up_rows, one_line

# What Markdown would read as markup: some characters anywhere, the "]" of a link, and an underscore
# at either end of a word.
_MARKUP = re.compile(r"([\\`*|<>&~$#]|\](?=\()|\b_|_\b)")


def as_markdown(table: Table) -> str:
    """Return a table as Markdown, between its title and its note.

    Markdown has only one line of headings, so any lower lines become the first rows of the body.
    """
    stub_count = len(table.stub_names)  # the columns of labels, at the left
    column_count = stub_count + len(table.header)
    headings = []
    for spans in table.spans:
        line = [""] * stub_count
        for span in spans:  # a heading over several columns is written in the first column
            line += [span.text] + [""] * (span.width - 1)
        headings.append(line)
    headings.append([*table.stub_names, *table.header])
    rows = [list(map(_escape, line)) for line in headings]
    # The second line aligns the columns: labels to the left, and numbers to the right.
    rows.insert(1, [":--"] * stub_count + ["--:"] * len(table.header))
    for row in marked_up_rows(table, _escape, "**%s**", "*%s*"):
        rows.append(row + [""] * (column_count - len(row)))
    lines = [f"| {' | '.join(row)} |" for row in rows]
    note = _escape(table.note + table.bold_note)
    return "\n".join([f"### {_escape(table.title)}", "", *lines, "", note])


def _escape(text: str) -> str:
    return _MARKUP.sub(r"\\\1", one_line(text))
