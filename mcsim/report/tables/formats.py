"""Tables as text, Markdown, LaTeX, HTML and CSV. In each, the user's text stays text."""

import html
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd

from mcsim.report.tables.arrange import Field, Row, Span, Table

LATEX_PAGE_ROWS = 48


def as_text(table: Table, styled: bool = False) -> str:
    """The best entry has a star, and is bold too if `styled`."""
    lines = [row for row in table.rows if row.kind in ("figures", "errors")]
    sides = zip(table.stub_names, *(row.stubs for row in lines), strict=True)
    stubs = [max(len(_one_line(text)) for text in side) for side in sides]
    columns = [[row.fields[j] for row in lines] for j in range(len(table.header))]
    left = [max((len(each.text) for each in column), default=0) for column in columns]
    right = [max((len(each.aside) for each in column), default=0) + 1 for column in columns]
    widths = [max(a + b, len(name)) for a, b, name in zip(left, right, table.header, strict=True)]
    for spans in reversed(table.spans):
        for span, covered in _covering(spans):
            widths[covered.start] += max(len(span.text) - _total(widths[covered]), 0)

    def line(labels: Iterable[str], texts: Iterable[str]) -> str:
        side = (_one_line(text).ljust(width) for text, width in zip(labels, stubs, strict=True))
        return "  ".join(["", *side, *texts])

    def cell(j: int, field: Field) -> str:
        text = field.text.rjust(widths[j] - right[j])
        text = f"\033[1m{text}\033[0m" if styled and field.is_best else text
        return text + f"{'*' if field.is_best else ' '}{field.aside}".ljust(right[j])

    rule, blank = "-" * (2 + _total(stubs + widths)), [""] * len(stubs)
    out = [_one_line(table.title), rule]
    for spans in table.spans:
        over = [(_one_line(span.text), _total(widths[own])) for span, own in _covering(spans)]
        out.append(line(blank, (text.center(width) for text, width in over)))
        out.append(line(blank, (("-" if text else " ") * width for text, width in over)))
    if any([*table.stub_names, *table.header]):
        names = zip(table.header, widths, strict=True)
        out += [line(table.stub_names, (_one_line(a).center(b) for a, b in names)), rule]
    for row in table.rows:
        if row.kind == "panel":
            out.append(f" {_one_line(row.stubs[0])} ".center(len(rule), "="))
        elif row.kind == "section":
            out.append(_one_line(row.stubs[0]))
        else:
            out.append(line(row.stubs, (cell(j, field) for j, field in enumerate(row.fields))))
    is_starred = any(field.is_best for row in lines for field in row.fields)
    note = f"{table.note} * marks the best." if is_starred else table.note
    return "\n".join(map(str.rstrip, [*out, rule, _one_line(note)]))


def _total(widths: list[int]) -> int:
    """With the gaps between them."""
    return sum(widths) + 2 * (len(widths) - 1)


def _covering(spans: list[Span]) -> Iterator[tuple[Span, slice]]:
    """Each with its columns."""
    for span, end in zip(spans, itertools.accumulate(each.width for each in spans), strict=True):
        yield span, slice(end - span.width, end)


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def _cells(table: Table, escape: Callable[[str], str], bold: str, italic: str) -> list[list[str]]:
    """The rows as marked-up text. Headings have a single cell."""
    rows = []
    for row in table.rows:
        style = {"panel": bold, "section": italic}.get(row.kind, "%s")
        stubs = [style % escape(stub) if stub else "" for stub in row.stubs]
        texts = [(bold if each.is_best else "%s") % escape(each.text) for each in row.fields]
        asides = [escape(each.aside) for each in row.fields]
        rows.append([*stubs, *(f"{a} {b}".strip() for a, b in zip(texts, asides, strict=True))])
    return rows


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*|<>&~$#]|\](?=\()|\b_|_\b)", r"\\\1", _one_line(text))


def as_markdown(table: Table) -> str:
    """Markdown has one row of headings, so lower ones follow it as the first rows."""
    stubs, width = len(table.stub_names), len(table.stub_names) + len(table.header)
    rows = [
        [""] * stubs + [x for span in spans for x in [span.text] + [""] * (span.width - 1)]
        for spans in table.spans
    ]
    rows = [list(map(_markdown, row)) for row in (*rows, [*table.stub_names, *table.header])]
    rows.insert(1, [":--"] * stubs + ["--:"] * len(table.header))
    rows += [row + [""] * (width - len(row)) for row in _cells(table, _markdown, "**%s**", "*%s*")]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join(
        [f"### {_markdown(table.title)}", "", *lines, "", _markdown(table.note + table.on_bold)]
    )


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
    floats = []
    for number, rows in enumerate(_pages(table.rows)):
        floats += [r"\addtocounter{table}{-1}"] if number else []
        floats += [
            r"\begin{table}[htbp]",
            r"\centering\scriptsize\setlength{\tabcolsep}{3pt}",
            rf"\caption{{{_latex(table.title)}{' (continued)' if number else ''}}}",
            r"\makebox[\linewidth]{%",  # a wide table reaches into both margins alike
            rf"\begin{{tabular}}{{{'l' * len(table.stub_names)}{'r' * len(table.header)}}}",
            r"\toprule",
            *_latex_headings(table),
            r"\midrule",
            *_latex_lines(table._replace(rows=rows)),
            r"\bottomrule",
            r"\end{tabular}}",
            rf"\par\smallskip {_latex(table.note + table.on_bold)}",
            r"\end{table}",
        ]
    return "\n".join(floats)


def _pages(rows: list[Row]) -> list[list[Row]]:
    """Each starts with the headings and labels that hold there."""
    pages: list[list[Row]] = [[]]
    headings: dict[str, Row] = {}
    stubs: tuple[str, ...] = ()
    for row in rows:
        if row.kind == "figures":
            shared = next((i for i, text in enumerate(row.stubs) if text), 0)
            stubs = stubs[:shared] + row.stubs[shared:] if stubs else row.stubs
        elif row.kind != "errors":
            headings = {row.kind: row} if row.kind == "panel" else headings | {row.kind: row}
            stubs = ()
        if row.kind == "figures" and len(pages[-1]) >= LATEX_PAGE_ROWS:
            while not pages[-1][-1].fields:
                pages[-1].pop()
            pages.append([*headings.values(), row._replace(stubs=stubs)])
        else:
            pages[-1].append(row)
    return pages


def _latex_lines(table: Table) -> Iterator[str]:
    stubs, width = len(table.stub_names), len(table.stub_names) + len(table.header)
    indent = r"\quad " if stubs == 1 or any(row.kind == "section" for row in table.rows) else ""
    marked = _cells(table, _latex, r"\textbf{%s}", r"\emph{%s}")
    for number, (row, cells) in enumerate(zip(table.rows, marked, strict=True)):
        line = indent + " & ".join(cells)
        if not row.fields:
            line = (
                rf"\multicolumn{{{width}}}{{{'c' if row.kind == 'panel' else 'l'}}}{{{cells[0]}}}"
            )
        starts_group = not row.fields or (
            stubs > 1 and row.stubs[0] and table.rows[number - 1].fields
        )
        yield (r"\addlinespace " if starts_group and number else "") + line + r" \\"


def _latex_headings(table: Table) -> Iterator[str]:
    stubs = len(table.stub_names)
    for spans in table.spans:
        cells = [rf"\multicolumn{{{each.width}}}{{c}}{{{_latex(each.text)}}}" for each in spans]
        yield " & ".join([""] * stubs + cells) + r" \\"
        ruled = [own for span, own in _covering(spans) if span.text]
        yield " ".join(
            rf"\cmidrule(lr){{{stubs + own.start + 1}-{stubs + own.stop}}}" for own in ruled
        )
    names = [rf"$\{name}$" if name in ("tau", "rho") else _latex(name) for name in table.stub_names]
    yield " & ".join([*names, *map(_latex, table.header)]) + r" \\"


def as_html(table: Table) -> str:
    stubs, text = len(table.stub_names), html.escape
    out = [f"<table><caption>{text(table.title)}</caption>"]
    for spans in table.spans:
        out.append(f'<tr class="spans"><td colspan="{stubs}"></td>')
        out += [f'<th scope="colgroup" colspan="{s.width}">{text(s.text)}</th>' for s in spans]
        out.append("</tr>")
    out.append('<tr class="header">')
    out += [f'<th scope="col" class="stub">{text(name)}</th>' for name in table.stub_names]
    out += [*(f'<th scope="col">{text(name)}</th>' for name in table.header), "</tr>"]
    for row in table.rows:
        span = "" if row.fields else f' colspan="{stubs + len(table.header)}"'
        out.append(f'<tr class="{row.kind}">')
        out += [f'<th class="stub"{span}>{text(stub)}</th>' for stub in row.stubs]
        for field in row.fields:
            shown = f"<b>{text(field.text)}</b>" if field.is_best else text(field.text)
            out.append(f"<td>{shown} <small>{text(field.aside)}</small></td>")
        out.append("</tr>")
    note = text(table.note + table.on_bold)
    return f'<div class="mcsim">{"".join(out)}</table><p class="note">{note}</p></div>'


def table_style() -> str:
    """The CSS for `as_html`."""
    return files(__package__).joinpath("tables.css").read_text("utf-8")


def as_csv(frame: pd.DataFrame) -> str:
    safe = frame.copy()
    for name in (name for name in frame if frame[name].dtype.kind == "O"):
        safe[name] = pd.Series(map(_no_formula, frame[name]), frame.index, object)
    return safe.rename(columns=_no_formula).to_csv(index=False, lineterminator="\n")


def _no_formula(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    risky = isinstance(value, str) and re.match(r"\s*[=+@-]|[\t\r]", value)
    return f"'{value}" if risky and not re.fullmatch(r"[+-][\d.]+(e[+-]?\d+)?", value) else value


class Tables:
    """A study's tables, as `mcsim.tables` returns them.

    Print them, let a notebook show them, or export them with `to_latex` and `to_markdown`.
    """

    def __init__(self, tables: list[Table]) -> None:
        self._tables = tables

    def __repr__(self) -> str:
        return write_tables(self._tables, "text").rstrip("\n")

    def _repr_html_(self) -> str:
        return f"<style>{table_style()}</style>{''.join(map(as_html, self._tables))}"

    def to_latex(self, path: str | Path | None = None) -> str:
        r"""The tables as LaTeX floats, which need the booktabs package.

        A long table goes on in further floats.

        Parameters
        ----------
        path : str or Path, optional
            A file to write them to as well, in UTF-8. An existing one is replaced.

        Returns
        -------
        str
            The text of all tables.

        Examples
        --------
        >>> import mcsim
        >>> die = mcsim.Experiment(simulate=lambda rng: rng.integers(1, 7), methods={"die": float})
        >>> tables = mcsim.tables(mcsim.run(die, reps=10), rows="metric", columns="method")
        >>> print(*tables.to_latex("die.tex").splitlines()[5:10], sep="\n")
        \toprule
         & die \\
        \midrule
        \quad result & 3.90 (0.53) \\
        \bottomrule
        """
        return self._written("latex", path)

    def to_markdown(self, path: str | Path | None = None) -> str:
        r"""The tables as Markdown, each with its title and its note.

        Parameters
        ----------
        path : str or Path, optional
            A file to write them to as well, in UTF-8. An existing one is replaced.

        Returns
        -------
        str
            The text of all tables.

        Examples
        --------
        >>> import mcsim
        >>> die = mcsim.Experiment(simulate=lambda rng: rng.integers(1, 7), methods={"die": float})
        >>> tables = mcsim.tables(mcsim.run(die, reps=10), rows="metric", columns="method")
        >>> print(*tables.to_markdown("die.md").splitlines()[2:5], sep="\n")
        |  | die |
        | :-- | --: |
        | result | 3.90 (0.53) |
        """
        return self._written("markdown", path)

    def _written(self, form: str, path: str | Path | None) -> str:
        text = write_tables(self._tables, form)
        if path is not None:
            Path(path).expanduser().write_text(text, "utf-8")
        return text


def write_tables(tables: list[Table], form: str, styled: bool = False) -> str:
    writers = {"markdown": as_markdown, "latex": as_latex}
    each = [writers[form](table) if form in writers else as_text(table, styled) for table in tables]
    return "\n\n".join(each) + "\n"
