"""Writing tables in the format that the user asks for, and a frame as CSV.

Titles and labels come from the user, so every format escapes them. They are never read as markup
or, in a spreadsheet, as a formula. The one exception is a display name that is given as LaTeX.
"""

import re
from pathlib import Path

import pandas as pd

from mcsim.common.types import Label
from mcsim.report.tables.arrange import Table
from mcsim.report.tables.html import as_html, table_style
from mcsim.report.tables.latex import as_latex
from mcsim.report.tables.markdown import as_markdown
from mcsim.report.tables.text import as_text


def write_tables(tables: list[Table], form: str, styled: bool = False) -> str:
    """Return the tables as "markdown", "latex" or else text. `styled` allows ANSI bold in text."""
    if form == "markdown":
        written = [as_markdown(table) for table in tables]
    elif form == "latex":
        written = as_latex(tables)
    else:
        written = [as_text(table, styled) for table in tables]
    return "\n\n".join(written) + "\n"


def as_csv(frame: pd.DataFrame) -> str:
    """Return a frame as CSV that is safe to open in a spreadsheet."""
    safe = frame.copy()
    for name in frame:
        if frame[name].dtype.kind == "O":  # a column of Python objects, which may be strings
            safe[name] = pd.Series(map(escape_formula, frame[name]), frame.index, object)
    return safe.rename(columns=escape_formula).to_csv(index=False, lineterminator="\n")


def escape_formula(value: Label) -> Label:
    """Put an apostrophe before a string that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return value
    starts_like_formula = re.match(r"\s*[=+@-]|[\t\r]", value)
    is_signed_number = re.fullmatch(r"[+-][\d.]+(e[+-]?\d+)?", value)
    return f"'{value}" if starts_like_formula and not is_signed_number else value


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
        r"""Return the tables as LaTeX floats, which need the booktabs package.

        Each has a ``\label``, such as ``tab:experiment``. A long table continues in further floats.

        Parameters
        ----------
        path : str or Path, optional
            A file to write the tables to as well, in UTF-8. An existing file is replaced.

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
        return self._export("latex", path)

    def to_markdown(self, path: str | Path | None = None) -> str:
        r"""Return the tables as Markdown, each with its title and its note.

        Parameters
        ----------
        path : str or Path, optional
            A file to write the tables to as well, in UTF-8. An existing file is replaced.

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
        return self._export("markdown", path)

    def _export(self, form: str, path: str | Path | None) -> str:
        """Return the tables in a format, and also write them to `path` if there is one."""
        text = write_tables(self._tables, form)
        if path is not None:
            Path(path).expanduser().write_text(text, "utf-8")
        return text
