"""The rows of a table between spaces that splitting at each space would get wrong."""

import itertools
import re

from mcsim.empirical.readers.cells import Rows


def _has_only_data(line: str) -> bool:
    return bool(re.fullmatch(r"[-+\d.:/QM ]+", line.rstrip()))


def _spans(line: str) -> list[tuple[int, int]]:
    return [match.span() for match in re.finditer(r"\S+", line)]


def aligned_rows(lines: list[str]) -> Rows:
    """By number. Each block of numbers has the columns of its fullest row."""
    found = {}
    for has_data, run in itertools.groupby(enumerate(lines, 1), lambda x: _has_only_data(x[1])):
        if not has_data:
            continue
        block = dict(run)
        columns = _spans(max(block.values(), key=lambda line: len(line.split())))
        above = min(block) - 1
        if above and (names := _whole_names(lines[above - 1], [end for _, end in columns])):
            found[above] = names
        for number, line in block.items():
            if len(line.split()) < len(columns) and (cells := _with_blanks(line, columns)):
                found[number] = cells
    return found


def _whole_names(line: str, ends: list[int]) -> list[str] | None:
    """A name such as "Lo 30" ends where its numbers do, or is set apart by several spaces."""
    if not re.search(r"[a-zA-Z]{2}", line) or len(ends) < 2:
        return None
    own = [end for _, end in _spans(line)]
    cuts_a_word = re.match(r"\S\S", line[ends[0] - 1 :])
    if set(ends[1:]) <= set(own) and own[-1] == ends[-1] and not cuts_a_word:
        return [line[a:b].strip() for a, b in itertools.pairwise([0, *ends])]
    apart = re.split(r"\s{2,}", line.strip())
    fits = len(own) > len(ends) and len(apart) > 1 and len(ends) - len(apart) in (0, 1)
    return apart if fits else None


def _with_blanks(line: str, columns: list[tuple[int, int]]) -> list[str] | None:
    """Each number of a short row belongs to the column that it stands in."""
    spans = _spans(line)
    cells = [
        " ".join(line[a:b] for a, b in spans if a < stop and start < b) for start, stop in columns
    ]
    return cells if [cell for cell in cells if cell] == line.split() else None
