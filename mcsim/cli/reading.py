"""The flags with which `mcsim forecast` and `mcsim calibrate` read a data file.

Both commands take the same twenty or so flags for this. They are declared once, as the arguments
of `_read_data_file`, and the decorator `reads_a_file` adds them to a command.
"""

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

# For each command, the default of --start under --preset. The paper's returns begin in 1952, and
# a forecast also needs the month before. The keys must be the names of the commands' functions.
_PRESET_STARTS = {"forecast": "1951-12", "calibrate": "1952-01"}

# The help lists the arguments of `_read_data_file` from `file` to `returns` first, then the
# command's own, then the rest. This count affects only that order.
_LEADING_ARGUMENTS = 6

# The choices of --preset, --returns, --missing and --repeated.
Preset = StrEnum("Preset", {"welch_goyal": "welch-goyal"})
Returns = StrEnum("Returns", ["paper", "usual"])
Missing = StrEnum("Missing", ["drop", "previous", "exclude"])
Repeated = StrEnum("Repeated", ["first", "last"])


def log(message: str) -> None:
    """Show a message on stderr, since stdout is reserved for the tables."""
    print(message, file=sys.stderr)


def split(listed: str | None) -> list[str]:
    """Return the items of a comma-separated string, without blank ones."""
    return [item.strip() for item in (listed or "").split(",") if item.strip()]


def _read_data_file(
    file: Annotated[Path, Argument(metavar="FILE", help="Text, Excel, Stata or parquet.")],
    target: Annotated[str | None, text("COLUMN", "The series to forecast.")] = None,
    predictors: Annotated[
        str | None, text("A,B", "The predictors. By default all other columns.")
    ] = None,
    exclude: Annotated[str | None, text("A,B", "Columns that are not predictors.")] = None,
    preset: Annotated[Preset | None, Option(help="Build the paper's series from FILE.")] = None,
    returns: Annotated[
        Returns | None, Option(help="How the preset defines the stock return. Default paper.")
    ] = None,
    start: Annotated[str | None, text("PERIOD", "The first row to use, as in 1960-01.")] = None,
    end: Annotated[str | None, text("PERIOD", "The last row to use.")] = None,
    transform: Annotated[
        list[str] | None,
        text(
            "[A,B=]KIND",
            "Transform series. KIND is level, diff, diff2, log, logdiff, logdiff2, growthdiff, "
            "a code from 1 to 7, or the word codes for those in the file. Repeatable.",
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
    header_row: Annotated[int | None, count("The row with the column names.")] = None,
    skip_row: Annotated[list[int] | None, count("Leave this row out. Repeatable.")] = None,
    date: Annotated[str | None, text("COLUMN", "The column of dates, or the word none.")] = None,
    day_first: Annotated[
        bool | None, Option("--day-first/--month-first", help="How to read 01/02/2020.")
    ] = None,
    decimal: Annotated[str | None, text("MARK", "The decimal mark: . or ,")] = None,
    na: Annotated[
        list[str] | None, text("TEXT", "Read this text as a missing value. Repeatable.")
    ] = None,
    missing: Annotated[
        Missing | None,
        Option(
            help="For missing values: drop the pairs that have one, use the previous value, or "
            "exclude the predictors that have one."
        ),
    ] = None,
    repeated: Annotated[
        Repeated | None, Option(help="Which row to keep if a date repeats.")
    ] = None,
    allow_gaps: Annotated[
        bool, flag("--allow-gaps", "Treat the rows as consecutive periods.")
    ] = False,
) -> "ObservedSeries":
    """Return the series that the flags select from the file."""
    from mcsim.empirical.readers.options import ReadOptions
    from mcsim.empirical.readers.series import ColumnChoice, read_series
    from mcsim.empirical.readers.welch_goyal import read_welch_goyal

    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal {decimal}: give a point or a comma")
    if returns and not preset:
        raise InputError("--returns belongs to --preset welch-goyal. Add that, or leave this out")
    read_options = ReadOptions(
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
        return read_welch_goyal(file, read_options, choice, returns == "usual", log)
    return read_series(file, read_options, choice, log)


def reads_a_file(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command, so that it takes the flags for reading a data file.

    The command must have the form `command(file, series, ...)`. It is called with the file's path,
    the series that were read, and then its own flags.
    """
    shared_parameters = list(inspect.signature(_read_data_file).parameters.values())
    # The command's first two parameters, `file` and `series`, are filled in by `read_and_run`.
    own_parameters = list(inspect.signature(command).parameters.values())[2:]

    @functools.wraps(command)
    def read_and_run(**arguments: Any) -> None:
        if arguments["preset"] and not arguments["start"]:
            arguments["start"] = _PRESET_STARTS[command.__name__]
        shared_arguments = {p.name: arguments.pop(p.name) for p in shared_parameters}
        series = _read_data_file(**shared_arguments)
        command(shared_arguments["file"], series, **arguments)

    # Typer finds a command's flags in its signature and annotations, so set both on the wrapper.
    parameters = [
        *shared_parameters[:_LEADING_ARGUMENTS],
        *own_parameters,
        *shared_parameters[_LEADING_ARGUMENTS:],
    ]
    read_and_run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    read_and_run.__annotations__ = {p.name: p.annotation for p in parameters}
    return read_and_run
