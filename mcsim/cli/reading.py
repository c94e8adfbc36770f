"""The arguments by which mcsim forecast and calibrate read a file."""

import functools
import inspect
import sys
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from mcsim.cli.options import count, flag, text
from mcsim.errors import InputError

if TYPE_CHECKING:
    from mcsim.empirical.readers.series import ObservedSeries

# The paper's returns begin in 1952, and a forecast needs the month before.
_PRESET_STARTS = {"forecast": "1951-12", "calibrate": "1952-01"}

Preset = StrEnum("Preset", {"welch_goyal": "welch-goyal"})
Returns = StrEnum("Returns", ["paper", "usual"])
Missing = StrEnum("Missing", ["drop", "previous", "exclude"])
Repeated = StrEnum("Repeated", ["first", "last"])


def log(message: str) -> None:
    print(message, file=sys.stderr)


def split(listed: str | None) -> list[str]:
    return [each.strip() for each in (listed or "").split(",") if each.strip()]


def _read(
    file: Annotated[Path, Argument(metavar="FILE", help="Text, Excel, Stata or parquet.")],
    target: Annotated[str | None, text("COLUMN", "The series to forecast.")] = None,
    predictors: Annotated[str | None, text("A,B", "By default all other columns.")] = None,
    exclude: Annotated[str | None, text("A,B", "Columns that are no predictors.")] = None,
    preset: Annotated[Preset | None, Option(help="Build the paper's series from FILE.")] = None,
    returns: Annotated[Returns | None, Option(help="The preset's return. Default paper.")] = None,
    start: Annotated[str | None, text("PERIOD", "The first row to use, as in 1960-01.")] = None,
    end: Annotated[str | None, text("PERIOD", "The last row to use.")] = None,
    transform: Annotated[
        list[str] | None,
        text(
            "[A,B=]KIND",
            "level, diff, diff2, log, logdiff, logdiff2, growthdiff, 1 to 7, or codes for "
            "the file's own. Repeatable.",
        ),
    ] = None,
    where: Annotated[
        list[str] | None, text("COLUMN=VALUE", "Read only these rows. Repeatable.")
    ] = None,
    series_in: Annotated[
        str | None, text("COLUMN", "In a long file, the column that names the series.")
    ] = None,
    sheet: Annotated[str | None, text("NAME", "The workbook's sheet.")] = None,
    encoding: Annotated[str | None, text("NAME", "The code page, as in cp1250.")] = None,
    header_row: Annotated[int | None, count("The row with the names.")] = None,
    skip_row: Annotated[list[int] | None, count("Leave this row out. Repeatable.")] = None,
    date: Annotated[str | None, text("COLUMN", "The dates' column, or none.")] = None,
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="How to read 01/02/2020.")
    ] = None,
    decimal: Annotated[str | None, text("MARK", "The decimal mark: . or ,")] = None,
    na: Annotated[list[str] | None, text("TEXT", "This means missing. Repeatable.")] = None,
    missing: Annotated[
        Missing | None,
        Option(help="For missing values: drop their pairs, carry on, or exclude their predictors."),
    ] = None,
    repeated: Annotated[Repeated | None, Option(help="Which row of a date to keep.")] = None,
    allow_gaps: Annotated[bool, flag("--allow-gaps", "Take the rows as consecutive.")] = False,
) -> "ObservedSeries":
    from mcsim.empirical.readers.options import ReadOptions
    from mcsim.empirical.readers.series import ColumnChoice, read_series
    from mcsim.empirical.readers.welch_goyal import read_welch_goyal

    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal {decimal}: give a point or a comma")
    if returns and not preset:
        raise InputError("--returns belongs to --preset welch-goyal. Add that, or leave this out")
    reading = ReadOptions(
        sheet=sheet,
        encoding=encoding,
        header_row=header_row,
        skip_rows=skip_row or [],
        where=where or [],
        series_in=series_in,
        date=date,
        day_first=day_first,
        decimal=decimal,
        na=na or [],
        transforms=transform or [],
        start=start,
        end=end,
        missing=missing,
        repeated=repeated,
        allow_gaps=allow_gaps,
    )
    choice = ColumnChoice(target, split(predictors), split(exclude))
    if preset:
        return read_welch_goyal(file, reading, choice, returns == "usual", log)
    return read_series(file, reading, choice, log)


def reads_a_file(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the arguments of `_read`. In their place it gets the path and the series."""
    reading = inspect.signature(_read).parameters
    own = list(inspect.signature(command).parameters.values())[2:]

    @functools.wraps(command)
    def with_series(**given: Any) -> None:
        if given["preset"] and not given["start"]:
            given["start"] = _PRESET_STARTS[command.__name__]
        command(given["file"], _read(**{name: given.pop(name) for name in reading}), **given)

    every = [*list(reading.values())[:6], *own, *list(reading.values())[6:]]
    with_series.__signature__ = inspect.Signature(every)  # type: ignore[attr-defined]
    with_series.__annotations__ = {each.name: each.annotation for each in every}
    return with_series
