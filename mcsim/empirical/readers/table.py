"""The table that was found in a data file, and the look-up of its columns by name.

A *field* is one value in the file. A column is a dict of fields, keyed by the file's row numbers.
"""

import dataclasses

from mcsim.common.spec_files import suggestion
from mcsim.empirical.readers.fields import FieldValue, FileColumn, UnreadableFile, normalise
from mcsim.empirical.readers.numbers import to_number


@dataclasses.dataclass(frozen=True)
class DataTable:
    """Named columns of fields, not yet parsed. All the columns have the same row numbers.

    Each of the four dicts is keyed by the column's name.
    """

    columns: dict[str, FileColumn]
    # Other names by which the user may ask for a column, such as "column 3".
    aliases: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    # The column's code for a difference or logarithm (see transforms.py). The dict is empty unless
    # the file has a row of such codes.
    transform_codes: dict[str, FieldValue] = dataclasses.field(default_factory=dict)
    # Maps each row of this table to the row of the file that the column's field came from. It is
    # empty unless `stacked.pivot_series` merged several of the file's rows into each row.
    source_rows: dict[str, dict[int, int]] = dataclasses.field(default_factory=dict)

    @property
    def rows(self) -> list[int]:
        """The row numbers, in the order of the file."""
        return list(next(iter(self.columns.values())))

    def row_in_file(self, name: str, row: int) -> int:
        """Return the row of the file that a field came from, which messages should name."""
        return self.source_rows.get(name, {}).get(row, row)

    def find(self, *spellings: str) -> str:
        """Return the table's name for a column, given one or more ways to write that name.

        The `spellings` are tried in turn. Spaces and letter case do not matter. Aliases count only
        if no name matches. An unknown or ambiguous name is an error.
        """
        for spelling in map(normalise, spellings):
            matches = [name for name in self.columns if normalise(name) == spelling]
            if not matches:
                matches = [
                    name
                    for name, aliases in self.aliases.items()
                    if spelling in map(normalise, aliases)
                ]
            if len(matches) > 1:
                raise UnreadableFile(
                    f"{len(matches)} columns are called {spellings[0]!r}. Name one as "
                    + " or ".join(map(repr, matches[:6]))
                )
            if matches:
                return matches[0]
        advice = suggestion(spellings[0], self.columns)
        raise UnreadableFile(f"there is no column {spellings[0]!r}. {advice}")

    def find_all(self, parts: list[str]) -> list[str]:
        """Return the table's names for a list of columns that was split at its commas.

        A name may itself contain commas. So neighbouring parts are joined again, as many as
        possible, if that gives a column's name: ["x", "in %"] finds the column "x, in %".
        """
        known = set(map(normalise, self.columns))
        names = []
        start = 0
        while start < len(parts):
            stop = len(parts)
            while stop > start + 1 and normalise(",".join(parts[start:stop])) not in known:
                stop -= 1
            names.append(self.find(",".join(parts[start:stop])))
            start = stop
        return names


def could_be_row_numbers(column: FileColumn) -> bool:
    """Return whether a column holds whole numbers that only rise or only fall.

    They may skip some, as the row numbers of a subset do: 1, 2, 5, 9.
    """
    numbers = whole_numbers(column)
    rising = sorted(set(numbers))
    return bool(numbers) and numbers in (rising, rising[::-1])


def whole_numbers(column: FileColumn) -> list[int]:
    """Return a column's values if all are whole numbers, and otherwise an empty list."""
    numbers = []
    for field in column.values():
        value = to_number(field, ".", set())
        if value is None or not value.is_integer():
            return []
        numbers.append(int(value))
    return numbers
