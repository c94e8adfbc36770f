"""Writing a table as HTML, for notebooks and for the page of `mcsim report`."""

from html import escape
from importlib.resources import files

from mcsim.report.tables.arrange import Table


def as_html(table: Table) -> str:
    """Return a table and its note as a <div>. The names of its classes must match tables.css."""
    stub_count = len(table.stub_names)  # the columns of labels, at the left
    parts = [f"<table><caption>{escape(table.title)}</caption>"]
    for spans in table.spans:
        parts.append(f'<tr class="spans"><td colspan="{stub_count}"></td>')
        for span in spans:
            parts.append(f'<th scope="colgroup" colspan="{span.width}">{escape(span.text)}</th>')
        parts.append("</tr>")
    parts.append('<tr class="header">')
    parts += [f'<th scope="col" class="stub">{escape(name)}</th>' for name in table.stub_names]
    parts += [f'<th scope="col">{escape(heading)}</th>' for heading in table.header]
    parts.append("</tr>")
    for row in table.rows:
        # A row without fields (numbers) is a heading, which spans the whole table.
        colspan = "" if row.fields else f' colspan="{stub_count + len(table.header)}"'
        parts.append(f'<tr class="{row.kind}">')
        parts += [f'<th class="stub"{colspan}>{escape(stub)}</th>' for stub in row.stubs]
        for field in row.fields:
            text = f"<b>{escape(field.text)}</b>" if field.is_best else escape(field.text)
            parts.append(f"<td>{text} <small>{escape(field.aside)}</small></td>")
        parts.append("</tr>")
    note = escape(table.note + table.bold_note)
    return f'<div class="mcsim">{"".join(parts)}</table><p class="note">{note}</p></div>'


def table_style() -> str:
    """Return the CSS for the tables of `as_html`."""
    return files(__package__).joinpath("tables.css").read_text("utf-8")
