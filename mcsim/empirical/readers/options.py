"""The flags that settle what a file leaves open."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class ReadOptions:
    sheet: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    skip_rows: list[int] = field(default_factory=list)
    where: list[str] = field(default_factory=list)  # each is COLUMN=VALUE
    series_in: str | None = None
    date: str | None = None
    day_first: bool | None = None
    decimal: str | None = None
    na: list[str] = field(default_factory=list)
    transforms: list[str] = field(default_factory=list)  # each is KIND or COLUMN=KIND
    start: str | None = None
    end: str | None = None
    missing: str | None = None  # "drop", "previous" or "exclude"
    repeated: str | None = None  # "first" or "last"
    allow_gaps: bool = False
