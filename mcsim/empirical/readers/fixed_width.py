"""Split the rows of a table whose columns are aligned with spaces.

`text.py` splits such a file at every run of spaces. That is wrong for two kinds of row, which are
split again here by the positions of their tokens:

      date   Lo 30   Hi 30     <- the names contain spaces
    200101    1.25    0.50
    200102            0.75     <- a field is blank

A *token* is a run of characters without a space. A *span* is a start and an end position in a line.
"""

import itertools
import re

from mcsim.empirical.readers.fields import FileRows


def split_by_alignment(lines: list[str]) -> FileRows:
    """Return the fields of the rows that alignment can split, by line number.

    Each run of lines with only numbers is a table. The line with the most tokens shows where the
    columns are, and the line above the run may hold their names.
    """
    rows: FileRows = {}
    runs = itertools.groupby(enumerate(lines, 1), lambda item: _has_only_data(item[1]))
    for is_data, run in runs:
        if not is_data:
            continue
        table_lines = dict(run)
        fullest_line = max(table_lines.values(), key=lambda line: len(line.split()))
        columns = _token_spans(fullest_line)
        header_number = min(table_lines) - 1
        if header_number > 0:  # lines are numbered from 1, and the table may begin the file
            names = _split_names(lines[header_number - 1], [end for _, end in columns])
            if names:
                rows[header_number] = list(names)
        for number, line in table_lines.items():
            if len(line.split()) < len(columns) and (fields := _split_with_blanks(line, columns)):
                rows[number] = list(fields)
    return rows


def _has_only_data(line: str) -> bool:
    """Return whether a line has only the characters of numbers and of dates such as 2001Q1."""
    return bool(re.fullmatch(r"[-+\d.:/QM ]+", line.rstrip()))


def _token_spans(line: str) -> list[tuple[int, int]]:
    return [match.span() for match in re.finditer(r"\S+", line)]


def _split_names(line: str, column_ends: list[int]) -> list[str] | None:
    """Split a line of names that may contain spaces, or return None if its spacing is no help.

    A name such as "Lo 30" is recognised if it ends where the numbers below it end, or if several
    spaces separate it from its neighbours.
    """
    has_letters = re.search(r"[a-zA-Z]{2}", line)
    if not has_letters or len(column_ends) < 2:
        return None
    token_ends = [end for _, end in _token_spans(line)]

    # The first name need not end with its column, but it must not reach beyond it.
    would_cut_a_token = re.match(r"\S\S", line[column_ends[0] - 1 :])
    is_right_aligned = set(column_ends[1:]) <= set(token_ends) and token_ends[-1] == column_ends[-1]
    if is_right_aligned and not would_cut_a_token:
        return [line[start:end].strip() for start, end in itertools.pairwise([0, *column_ends])]

    names = re.split(r"\s{2,}", line.strip())
    has_more_tokens_than_columns = len(token_ends) > len(column_ends)
    unnamed_columns = len(column_ends) - len(names)  # the dates may lack a name
    if has_more_tokens_than_columns and len(names) > 1 and unnamed_columns in (0, 1):
        return names
    return None


def _split_with_blanks(line: str, columns: list[tuple[int, int]]) -> list[str] | None:
    """Put each number of a short line into the column that it overlaps, and "" into the others.

    Return None unless each number overlaps exactly one column, and no two share a column.
    """
    tokens = _token_spans(line)
    fields = []
    for left, right in columns:
        overlapping = [line[start:end] for start, end in tokens if start < right and left < end]
        fields.append(" ".join(overlapping))
    return fields if [field for field in fields if field] == line.split() else None
