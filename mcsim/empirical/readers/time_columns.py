"""Which columns say when a row is from."""

import re

from mcsim.common.types import LogFunction
from mcsim.empirical.readers.cells import Column, as_text, fold
from mcsim.empirical.readers.dates import DATE_NAMES, length_of, looks_like_dates
from mcsim.empirical.readers.table import DataTable

_YEAR_NAMES = ("year", "yr", "yyyy")
_MONTH_NAMES, _QUARTER_NAMES = ("month", "mon", "mo", "mm"), ("quarter", "qtr", "qrt")


def find_time(table: DataTable, date: str | None, log: LogFunction) -> list[str]:
    """The column of dates, or those of years and of their parts."""
    if date is not None:
        return [] if date.lower() == "none" else [table.find(date)]
    known = {fold(name): name for name in table.columns}
    alike = [name for name, cells in table.columns.items() if looks_like_dates(cells)]
    alike.sort(key=lambda name: bool(re.search("realtime|release|vintage|update", fold(name))))
    if parts := _year_and_parts(table, known):
        is_coarse = "date" in known and _count(table, [known["date"]]) > _count(table, parts)
        return [known["date"]] if is_coarse and known["date"] in alike else parts
    named = [name for key, name in known.items() if key in DATE_NAMES]
    found = sorted(named, key=lambda name: name not in alike)[:1] or alike[:1]
    if found and _are_repeated_years(table.columns[found[0]]):
        return [name for name in alike if not _are_repeated_years(table.columns[name])][:1] or found
    if len(alike) > 1 and not named:
        log(f"Several columns hold dates, and those of {found[0]!r} are taken (see --date).")
    return found


def _count(table: DataTable, names: list[str]) -> int:
    return len(set(time_cells(table, names).values()))


def _are_repeated_years(cells: Column) -> bool:
    distinct = set(cells.values())
    return len(distinct) < len(cells) and all(length_of(cell) == "year" for cell in distinct)


def _year_and_parts(table: DataTable, known: dict[str, str]) -> list[str]:
    year = next((known[key] for key in _YEAR_NAMES if key in known), None)
    if year is None:
        return []
    parts = [known[key] for key in ("month", "quarter") if key in known]
    if _are_repeated_years(_carried_on(table.columns[year])):
        parts += [known[key] for key in (*_MONTH_NAMES, *_QUARTER_NAMES) if key in known]
        parts += [name for name, cells in table.columns.items() if _are_marked_parts(cells)]
    return [year, parts[0], *([known["day"]] if "day" in known else [])] if parts else []


def _are_marked_parts(cells: Column) -> bool:
    return all(re.fullmatch(r"[mq]\d\d?", fold(cell)) for cell in cells.values())


def time_cells(table: DataTable, names: list[str]) -> Column:
    years, *parts = (table.columns[name] for name in names)
    if not parts:
        return years
    is_quarter = fold(names[1]) in _QUARTER_NAMES or fold(parts[0][table.rows[0]])[:1] == "q"
    joint = "q" if is_quarter else "-"
    return {
        row: joint.join(_bare(cell) for cell in (year, *(part[row] for part in parts)))
        for row, year in _carried_on(years).items()
    }


def _carried_on(years: Column) -> Column:
    """A year that is written once holds for the rows below it."""
    filled, above = {}, ""
    for row, cell in years.items():
        filled[row] = above = above if cell == "" else cell
    return filled


def _bare(cell: object) -> str:
    return re.sub(r"^[qQmM]0?(?=\d)|[.,]0+$", "", as_text(cell))
