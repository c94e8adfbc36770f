"""Tables as text, Markdown, LaTeX, HTML and CSV. In each, the user's text stays text."""

import html
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import pandas as pd

from .tables import Field, Table

LATEX_PAGE_ROWS = 48


def as_text(table: Table, styled: bool = False) -> str:
    """The best entry has a star, and is bold too if `styled`."""
    lines = [row for row in table.rows if row.kind == "figures"]
    stub = max((len(_one_line(row.stub)) for row in lines), default=0) + 2
    columns = [[row.fields[j] for row in lines] for j in range(len(table.header))]
    left = [max((len(each.text) for each in column), default=0) for column in columns]
    right = [max((len(each.aside) for each in column), default=0) + 1 for column in columns]
    widths = [max(a + b, len(name)) for a, b, name in zip(left, right, table.header, strict=True)]

    def cell(j: int, field: Field) -> str:
        text = field.text.rjust(widths[j] - right[j])
        text = f"\033[1m{text}\033[0m" if styled and field.is_best else text
        return text + f"{'*' if field.is_best else ' '}{field.aside}".ljust(right[j])

    rule = "-" * (stub + sum(widths) + 2 * len(widths))
    names = (
        _one_line(name).center(width) for name, width in zip(table.header, widths, strict=True)
    )
    out = [_one_line(table.title), rule]
    out += ["  ".join([" " * stub, *names]), rule] if any(table.header) else []
    for row in table.rows:
        if row.kind == "figures":
            cells = (cell(j, field) for j, field in enumerate(row.fields))
            out.append("  ".join([f"  {_one_line(row.stub)}".ljust(stub), *cells]))
        else:
            out.append(f" {row.stub} ".center(len(rule), "=") if row.kind == "panel" else row.stub)
    starred = any(field.is_best for row in lines for field in row.fields)
    return "\n".join(map(str.rstrip, [*out, rule, table.note + " * marks the best." * starred]))


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def _cells(table: Table, escape: Callable[[str], str], bold: str, italic: str) -> list[list[str]]:
    """The rows as marked-up text. Headings have a single cell."""
    rows = []
    for row in table.rows:
        stub = {"panel": bold, "section": italic}.get(row.kind, "%s") % escape(row.stub)
        texts = [(bold if each.is_best else "%s") % escape(each.text) for each in row.fields]
        asides = [escape(each.aside) for each in row.fields]
        rows.append([stub, *(f"{a} {b}".strip() for a, b in zip(texts, asides, strict=True))])
    return rows


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*|<>&~$#]|\](?=\()|\b_|_\b)", r"\\\1", _one_line(text))


def as_markdown(table: Table) -> str:
    width = 1 + len(table.header)
    rows = [["", *map(_markdown, table.header)], [":--", *["--:"] * len(table.header)]]
    rows += [row + [""] * (width - len(row)) for row in _cells(table, _markdown, "**%s**", "*%s*")]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([f"### {_markdown(table.title)}", "", *lines, "", _markdown(table.note)])


_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {c: f"{{{c}}}" for c in "[]*"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": "$<$", ">": "$>$", "|": "$|$", "²": "$^2$", "−": "$-$", "–": "--", "—": "---"}
_LATEX |= {
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "×": r"$\times$",
    "·": r"$\cdot$",
    "’": "'",
    "∞": r"$\infty$",
}
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_LATEX |= {c: f"$\\{name}$" for c, name in zip("αβγδεζηθικλμνξ", _GREEK.split(), strict=True)}
_GREEK = "pi rho sigma tau phi chi psi omega Gamma Delta Lambda Sigma Phi Omega"
_LATEX |= {c: f"$\\{name}$" for c, name in zip("πρστφχψωΓΔΛΣΦΩ", _GREEK.split(), strict=True)}


def _latex(text: str) -> str:
    """What pdfLaTeX has no glyph for is written as its code point."""

    def escape(c: str) -> str:
        accented = "LATIN" in unicodedata.name(c, "") and c < "Ā" and c not in "ÐÞðþ"
        return _LATEX.get(c, c if c.isascii() or accented else f"U+{ord(c):04X}")

    escaped = re.sub(r"(?<![\w-])-(?=\d)", "$-$", "".join(map(escape, _one_line(text))))
    return re.sub(r"^(tau|rho) = ", r"$\\\1$ = ", escaped)


def as_latex(table: Table) -> str:
    """Needs the booktabs package. A long table goes on in further floats."""
    width = 1 + len(table.header)
    lines: list[str] = []
    cells = _cells(table, _latex, r"\textbf{%s}", r"\emph{%s}")
    for row, (stub, *rest) in zip(table.rows, cells, strict=True):
        heading = rf"\multicolumn{{{width}}}{{{'c' if row.kind == 'panel' else 'l'}}}{{{stub}}}"
        line = " & ".join([rf"\quad {stub}", *rest]) if rest else heading
        lines.append((r"\addlinespace " if not rest and lines else "") + line + r" \\")
    floats = []
    for start in range(0, max(len(lines), 1), LATEX_PAGE_ROWS):
        floats += [
            r"\begin{table}[htbp]",
            r"\centering\scriptsize\setlength{\tabcolsep}{3pt}",
            rf"\caption{{{_latex(table.title)}{' (continued)' * bool(start)}}}",
            r"\makebox[\linewidth]{%",  # a wide table reaches into both margins alike
            rf"\begin{{tabular}}{{l{'r' * len(table.header)}}}",
            r"\toprule",
            " & ".join(["", *map(_latex, table.header)]) + r" \\",
            r"\midrule",
            *lines[start : start + LATEX_PAGE_ROWS],
            r"\bottomrule",
            r"\end{tabular}}",
            rf"\par\smallskip {_latex(table.note)}",
            r"\end{table}",
        ]
    return "\n".join(floats)


def as_html(table: Table) -> str:
    names = "".join(f'<th scope="col">{html.escape(name)}</th>' for name in table.header)
    out = [f"<table><caption>{html.escape(table.title)}</caption><tr><td></td>{names}</tr>"]
    for row in table.rows:
        span = "" if row.fields else f' colspan="{1 + len(table.header)}"'
        out.append(f'<tr class="{row.kind}"><th{span}>{html.escape(row.stub)}</th>')
        for text, aside, is_best in row.fields:
            shown = f"<b>{html.escape(text)}</b>" if is_best else html.escape(text)
            out.append(f"<td>{shown} <small>{html.escape(aside)}</small></td>")
        out.append("</tr>")
    return "".join(out) + f'</table><p class="note">{html.escape(table.note)}</p>'


def as_csv(frame: pd.DataFrame) -> str:
    safe = frame.copy()
    for name in (name for name in frame if frame[name].dtype.kind == "O"):
        safe[name] = pd.Series(map(_no_formula, frame[name]), frame.index, object)
    return safe.rename(columns=_no_formula).to_csv(index=False, lineterminator="\n")


def _no_formula(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(value, str) and re.match(r"\s*[=+@-]|[\t\r]", value)
    return f"'{value}" if risky and not re.fullmatch(r"[+-][\d.]+(e[+-]?\d+)?", value) else value


def write_tables(tables: list[Table], form: str, styled: bool = False) -> str:
    writers = {"markdown": as_markdown, "latex": as_latex}
    each = [writers[form](table) if form in writers else as_text(table, styled) for table in tables]
    return "\n\n".join(each) + "\n"
