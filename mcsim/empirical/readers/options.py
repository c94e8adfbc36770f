"""The user's options for reading a data file."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class ReadOptions:
    """The flags that resolve a file's ambiguities. docs/files.md describes each of them.

    An option that is None or empty was not given.
    """

    sheet: str | None = None
    encoding: str | None = None
    header_row: int | None = None  # rows are numbered as in an editor, from 1
    skip_rows: list[int] = field(default_factory=list)
    where: list[str] = field(default_factory=list)  # conditions on rows, each COLUMN=VALUE
    series_in: str | None = None  # in a long-format file, the column that names each row's series
    date: str | None = None  # the column of dates, or "none" to read the file without dates
    day_first: bool | None = None  # whether 01/02/2020 is in February
    decimal: str | None = None  # the decimal mark, "." or ","
    # More spellings of a missing value. With "none", numbers like -99.99 are kept as real values.
    na: list[str] = field(default_factory=list)
    transforms: list[str] = field(default_factory=list)  # each is KIND or COLUMN=KIND
    start: str | None = None  # the first period to use, such as "1990-01"
    end: str | None = None  # the last period to use
    # A missing value inside the sample is an error, unless this is "drop" (keep it as NaN, to be
    # skipped later), "previous" (fill it forward) or "exclude" (leave out incomplete predictors).
    missing: str | None = None
    repeated: str | None = None  # which row of a repeated date to keep: "first" or "last"
    allow_gaps: bool = False  # whether rows count as consecutive despite gaps in their dates
