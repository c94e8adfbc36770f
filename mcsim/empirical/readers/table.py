"""A table of named columns."""

from dataclasses import dataclass, field
from typing import Any

from mcsim.common.spec_files import suggestion
from mcsim.empirical.readers.cells import Column, Unreadable, fold
from mcsim.empirical.readers.numbers import to_number


@dataclass(frozen=True)
class DataTable:
    columns: dict[str, Column]
    other_names: dict[str, list[str]] = field(default_factory=dict)  # by column
    codes: dict[str, Any] = field(default_factory=dict)  # of transformations, likewise
    moved: dict[str, dict[int, int]] = field(default_factory=dict)  # from which row, likewise

    @property
    def rows(self) -> list[int]:
        return list(next(iter(self.columns.values())))

    def row_in_file(self, name: str, row: int) -> int:
        return self.moved.get(name, {}).get(row, row)

    def find_all(self, pieces: list[str]) -> list[str]:
        """Of a list that was split at its commas, though a name may hold some."""
        known, found, start = set(map(fold, self.columns)), [], 0
        while start < len(pieces):
            stops = range(len(pieces), start + 1, -1)
            stop = next((i for i in stops if fold(",".join(pieces[start:i])) in known), start + 1)
            found.append(self.find(",".join(pieces[start:stop])))
            start = stop
        return found

    def find(self, *spellings: str) -> str:
        """The table's own name for a column."""
        for spelling in map(fold, spellings):
            found = [name for name in self.columns if fold(name) == spelling]
            found = found or [k for k, v in self.other_names.items() if spelling in map(fold, v)]
            if len(found) > 1:
                raise Unreadable(
                    f"{len(found)} columns are called {spellings[0]!r}. Name one as "
                    + " or ".join(map(repr, found[:6]))
                )
            if found:
                return found[0]
        advice = suggestion(spellings[0], self.columns)
        raise Unreadable(f"there is no column {spellings[0]!r}. {advice}")


def numbers_rows(cells: Column) -> bool:
    """Whole numbers in order, of which a subset may have left some out."""
    values = whole_numbers(cells)
    return bool(values) and values in (sorted(set(values)), sorted(set(values), reverse=True))


def whole_numbers(cells: Column) -> list[int]:
    """Empty unless they all are."""
    values = []
    for cell in cells.values():
        value = to_number(cell, ".", set())
        if value is None or not value.is_integer():
            return []
        values.append(int(value))
    return values
