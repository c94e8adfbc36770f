"""Writing a table as plain text with aligned columns, for a terminal.

A row has *stubs* (its labels, at the left) and then *fields* (its numbers). A field's *aside*, such
as a standard error, follows its text. A *span* is a heading over several columns.
"""

from collections.abc import Iterable

from mcsim.report.tables.arrange import Field, Table
from mcsim.report.tables.markup import one_line, spans_with_columns

_GAP = "  "  # between two columns, and before the first


def as_text(table: Table, styled: bool = False) -> str:
    """Return a table as text. The best fields are starred and, if `styled`, in ANSI bold."""
    widths = _ColumnWidths(table)
    rule = "-" * (len(_GAP) + _joined_width(widths.stubs + widths.fields))
    no_stubs = [""] * len(widths.stubs)
    lines = [one_line(table.title), rule]
    for spans in table.spans:
        headings = []
        underlines = []
        for span, columns in spans_with_columns(spans):
            width = _joined_width(widths.fields[columns])
            headings.append(one_line(span.text).center(width))
            underlines.append(("-" if span.text else " ") * width)
        lines += [widths.line(no_stubs, headings), widths.line(no_stubs, underlines)]
    if any([*table.stub_names, *table.header]):
        pairs = zip(table.header, widths.fields, strict=True)
        headings = [one_line(heading).center(width) for heading, width in pairs]
        lines += [widths.line(table.stub_names, headings), rule]
    for row in table.rows:
        if row.kind == "panel":
            lines.append(f" {one_line(row.stubs[0])} ".center(len(rule), "="))
        elif row.kind == "section":
            lines.append(one_line(row.stubs[0]))
        else:
            fields = [widths.pad(field, column, styled) for column, field in enumerate(row.fields)]
            lines.append(widths.line(row.stubs, fields))
    has_star = any(field.is_best for row in table.rows for field in row.fields)
    note = f"{table.note} * marks the best." if has_star else table.note
    lines += [rule, one_line(note)]
    return "\n".join(line.rstrip() for line in lines)


class _ColumnWidths:
    """The widths of a table's columns in characters, and the padding of strings to them."""

    def __init__(self, table: Table) -> None:
        rows = [row for row in table.rows if row.kind in ("figures", "errors")]
        stub_columns = zip(table.stub_names, *(row.stubs for row in rows), strict=True)
        self.stubs = [max(len(one_line(stub)) for stub in column) for column in stub_columns]
        self.fields: list[int] = []  # the width of each column of fields, including its asides
        self.asides: list[int] = []  # the width of each column's asides, plus 1 for the star
        for column, heading in enumerate(table.header):
            fields = [row.fields[column] for row in rows]
            text_width = max((len(field.text) for field in fields), default=0)
            aside_width = max((len(field.aside) for field in fields), default=0) + 1
            self.asides.append(aside_width)
            self.fields.append(max(text_width + aside_width, len(heading)))
        # A span that is wider than its columns widens the first column. The lowest line of spans
        # is handled first, so that the spans above it can use the added width.
        for spans in reversed(table.spans):
            for span, columns in spans_with_columns(spans):
                excess = len(span.text) - _joined_width(self.fields[columns])
                self.fields[columns.start] += max(excess, 0)

    def pad(self, field: Field, column: int, styled: bool) -> str:
        """Return a field with its text aligned to the right, and its aside to the left."""
        text = field.text.rjust(self.fields[column] - self.asides[column])
        if styled and field.is_best:
            text = f"\033[1m{text}\033[0m"
        star = "*" if field.is_best else " "
        return text + f"{star}{field.aside}".ljust(self.asides[column])

    def line(self, stubs: Iterable[str], padded_fields: Iterable[str]) -> str:
        """Pad the stubs, and join them and the fields into one line."""
        pairs = zip(stubs, self.stubs, strict=True)
        padded_stubs = [one_line(stub).ljust(width) for stub, width in pairs]
        return _GAP.join(["", *padded_stubs, *padded_fields])


def _joined_width(widths: list[int]) -> int:
    """Return the width of neighbouring columns, with the gaps between them."""
    return sum(widths) + len(_GAP) * (len(widths) - 1)
