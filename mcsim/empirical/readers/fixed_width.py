"""Split the rows of a table whose columns are aligned with spaces.

`text.py` splits such a file at every run of spaces. That is wrong for two kinds of row, which are
split again here by where their words stand:

      date   Lo 30   Hi 30     <- the names contain spaces
    200101    1.25    0.50
    200102            0.75     <- a field is blank

A *word* is any stretch of characters without a space, even a number. A *span* is a start and an end
position within a line.
"""

import itertools
import re

from mcsim.empirical.readers.fields import FileRows


def split_by_alignment(lines: list[str]) -> FileRows:
    """Return the fields of the rows that alignment can split, by line number.

    Each run of lines with only numbers is a table. The line with the most words shows where the
    columns are, and the line above the run may hold their names.
    """
    rows: FileRows = {}
    runs = itertools.groupby(enumerate(lines, 1), lambda item: _has_only_data(item[1]))
    for is_data, run in runs:
        if not is_data:
            continue
        table_lines = dict(run)
        fullest_line = max(table_lines.values(), key=lambda line: len(line.split()))
        columns = _word_spans(fullest_line)
        header_number = min(table_lines) - 1  # lines are numbered from 1, so 0 means no header
        if header_number > 0:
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


def _word_spans(line: str) -> list[tuple[int, int]]:
    return [match.span() for match in re.finditer(r"\S+", line)]


def _split_names(line: str, column_ends: list[int]) -> list[str] | None:
    """Split a line of names that may contain spaces, or return None if its spacing is no help.

    A name such as "Lo 30" is recognised if it ends where the numbers below it end, or if several
    spaces separate it from its neighbours.
    """
    has_letters = re.search(r"[a-zA-Z]{2}", line)
    if not has_letters or len(column_ends) < 2:
        return None
    word_ends = [end for _, end in _word_spans(line)]

    # The first name need not end with its column, but it must not reach beyond it.
    would_cut_a_word = re.match(r"\S\S", line[column_ends[0] - 1 :])
    is_right_aligned = set(column_ends[1:]) <= set(word_ends) and word_ends[-1] == column_ends[-1]
    if is_right_aligned and not would_cut_a_word:
        return [line[start:end].strip() for start, end in itertools.pairwise([0, *column_ends])]

    names = re.split(r"\s{2,}", line.strip())
    has_more_words_than_columns = len(word_ends) > len(column_ends)
    unnamed_columns = len(column_ends) - len(names)  # the dates may lack a name
    if has_more_words_than_columns and len(names) > 1 and unnamed_columns in (0, 1):
        return names
    return None


def _split_with_blanks(line: str, columns: list[tuple[int, int]]) -> list[str] | None:
    """Put each number of a short line into the column that it overlaps, and "" into the others.

    Return None unless each number overlaps exactly one column, and no two share a column.
    """
    words = _word_spans(line)
    fields = []
    for left, right in columns:
        overlapping = [line[start:end] for start, end in words if start < right and left < end]
        fields.append(" ".join(overlapping))
    return fields if [field for field in fields if field] == line.split() else None
