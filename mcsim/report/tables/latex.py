"""Writing a table as LaTeX that pdfLaTeX compiles, with only the booktabs package.

A row has *stubs* (its labels, at the left) and then *fields* (its numbers). A row without fields is
the heading of a panel or a section. A diagram in tables/__init__.py shows these parts.
"""

import re
import unicodedata
from collections.abc import Iterator

from mcsim.report.display_text import join_text, parts_of
from mcsim.report.tables.arrange import Row, Table
from mcsim.report.tables.markup import marked_up_rows, one_line, spans_with_columns

LATEX_PAGE_ROWS = 48  # after this many rows, a table continues in another float

# The letters and their names must be in the same order.
_GREEK_LETTERS = "αβγδεζηθικλμνξπρστφχψωΓΔΛΣΦΩ"
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi "
    "chi psi omega Gamma Delta Lambda Sigma Phi Omega"
)
# How to write each character that LaTeX would read as markup, or cannot read.
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # At the start of a row, "[" or "*" would be read as an option of the \\ before it.
    **{character: "{" + character + "}" for character in "[]*"},
    **{
        letter: f"$\\{name}$"
        for letter, name in zip(_GREEK_LETTERS, _GREEK_NAMES.split(), strict=True)
    },
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "²": "$^2$",
    "−": "$-$",
    "–": "--",
    "—": "---",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "×": r"$\times$",
    "·": r"$\cdot$",
    "’": "'",
    "∞": r"$\infty$",
}


def as_latex(tables: list[Table]) -> list[str]:
    """Return each table as a LaTeX float, with a key for references that no other of them has."""
    written = {}  # by key
    for table in tables:
        key = stem = ":".join(["tab", *map(_safe_in_key, table.identifier)])
        repeats = 1
        while key in written:
            repeats += 1
            key = f"{stem}:{repeats}"
        written[key] = _floats(table, key)
    return list(written.values())


def _safe_in_key(name: str) -> str:
    """Return a name in ASCII letters, digits, dots and hyphens, which any package allows in a key.

    Spaces and underscores become hyphens, and other characters their code points, as in "u3b1".
    """
    hyphenated = re.sub(r"[\s_]", "-", name)
    return re.sub(r"[^A-Za-z0-9.-]", lambda match: f"u{ord(match[0]):x}", hyphenated)


def _floats(table: Table, key: str) -> str:
    """Return a table as a float. A long table continues in further floats."""
    alignment = "l" * len(table.stub_names) + "r" * len(table.header)
    lines = []
    for number, rows in enumerate(_split_into_pages(table.rows)):
        title = _escape(table.title)
        if number:
            lines.append(r"\addtocounter{table}{-1}")  # so that the table keeps its number
            caption = rf"\caption{{{title} (continued)}}"
        else:  # \label must follow \caption, which sets the number
            caption = rf"\caption{{{title}}}\label{{{key}}}"
        lines += [
            r"\begin{table}[htbp]",
            r"\centering\scriptsize\setlength{\tabcolsep}{3pt}",
            caption,
            r"\makebox[\linewidth]{%",  # a wide table then extends equally into both margins
            rf"\begin{{tabular}}{{{alignment}}}",
            r"\toprule",
            *_heading_lines(table),
            r"\midrule",
            *_body_lines(table._replace(rows=rows)),
            r"\bottomrule",
            r"\end{tabular}}",
            rf"\par\smallskip {_escape(join_text([table.note, table.bold_note]))}",
            r"\end{table}",
        ]
    return "\n".join(lines)


def _split_into_pages(rows: list[Row]) -> list[list[Row]]:
    """Split the rows into pages. Each page repeats the current panel, section and stubs."""
    pages: list[list[Row]] = [[]]
    headings: dict[str, Row] = {}  # of the current panel and section
    # A row leaves its leading stubs blank if they repeat the row above, but the first row of a page
    # must show them. These are the current row's stubs, with those blanks filled in.
    full_stubs: tuple[str, ...] = ()
    for row in rows:
        if row.kind == "panel":
            headings = {}
        if row.kind in ("panel", "section"):
            headings[row.kind] = row
            full_stubs = ()
        elif row.kind == "figures":
            blanks = next((i for i, stub in enumerate(row.stubs) if stub), 0)
            full_stubs = full_stubs[:blanks] + row.stubs[blanks:] if full_stubs else row.stubs
        if row.kind == "figures" and len(pages[-1]) >= LATEX_PAGE_ROWS:
            while not pages[-1][-1].fields:  # a page must not end with a heading
                pages[-1].pop()
            pages.append([*headings.values(), row._replace(stubs=full_stubs)])
        else:
            pages[-1].append(row)
    return pages


def _heading_lines(table: Table) -> Iterator[str]:
    stub_count = len(table.stub_names)
    for spans in table.spans:
        headings = [_multicolumn(span.width, "c", _escape(span.text)) for span in spans]
        yield " & ".join([""] * stub_count + headings) + r" \\"
        # Underline each span that has a heading. LaTeX counts columns from 1, stubs included.
        yield " ".join(
            rf"\cmidrule(lr){{{stub_count + columns.start + 1}-{stub_count + columns.stop}}}"
            for span, columns in spans_with_columns(spans)
            if span.text
        )
    escaped_names = map(_escape, table.stub_names)
    names = [rf"$\{name}$" if name in ("tau", "rho") else name for name in escaped_names]
    yield " & ".join([*names, *map(_escape, table.header)]) + r" \\"


def _body_lines(table: Table) -> Iterator[str]:
    stub_count = len(table.stub_names)
    column_count = stub_count + len(table.header)
    has_sections = any(row.kind == "section" for row in table.rows)
    indent = r"\quad " if stub_count == 1 or has_sections else ""
    marked_up = marked_up_rows(table, _escape, r"\textbf{%s}", r"\emph{%s}")
    for number, (row, strings) in enumerate(zip(table.rows, marked_up, strict=True)):
        if row.fields:
            line = indent + " & ".join(strings)
            follows_heading = not table.rows[number - 1].fields
            # A group of rows starts where the outermost stub changes, and so is not blank.
            starts_group = stub_count > 1 and row.stubs[0] != "" and not follows_heading
        else:
            line = _multicolumn(column_count, "c" if row.kind == "panel" else "l", strings[0])
            starts_group = True
        space = r"\addlinespace " if starts_group and number else ""
        yield space + line + r" \\"


def _multicolumn(width: int, alignment: str, content: str) -> str:
    return rf"\multicolumn{{{width}}}{{{alignment}}}{{{content}}}"


def _escape(text: str) -> str:
    """Return text as LaTeX, with true minus signs and a leading "tau =" or "rho =" in Greek.

    Where the user has given a display name in LaTeX, that is written as it is.
    """
    written = "".join(part.latex or _escape_plain(part.text) for part in parts_of(text))
    if written.startswith(("[", "*")):  # it would be read as an option of a \\ before it
        written = "{}" + written
    return re.sub(r"^(tau|rho) = ", r"$\\\1$ = ", written)


def _escape_plain(text: str) -> str:
    escaped = "".join(map(_escape_character, one_line(text)))
    # A hyphen is a minus sign if a digit follows it, and no word or other hyphen precedes it.
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", escaped)


def _escape_character(character: str) -> str:
    """Return a character as LaTeX, or as its code point if pdfLaTeX has no glyph for it."""
    if character in _ESCAPES:
        return _ESCAPES[character]
    is_latin_1_letter = "LATIN" in unicodedata.name(character, "") and ord(character) < 256
    # LaTeX's default font encoding lacks eth and thorn.
    if character.isascii() or (is_latin_1_letter and character not in "ÐÞðþ"):
        return character
    return f"U+{ord(character):04X}"
