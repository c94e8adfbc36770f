"""mcsim forecast and calibrate."""

import functools
import inspect
import shlex
import sys
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..errors import InputError
from . import options
from .options import Format, Image, count, flag, text
from .results import print_tables, save_plots

if TYPE_CHECKING:
    from ..data.series import Series

# The paper's returns begin in 1952, and a forecast needs the month before.
_PRESET_STARTS = {"forecast": "1951-12", "calibrate": "1952-01"}

Preset = StrEnum("Preset", {"welch_goyal": "welch-goyal"})
Returns = StrEnum("Returns", ["paper", "usual"])
Missing = StrEnum("Missing", ["drop", "previous"])
Repeated = StrEnum("Repeated", ["first", "last"])
Prose = StrEnum("Prose", ["text", "markdown", "latex"])


def _say(message: str) -> None:
    print(message, file=sys.stderr)


def _split(listed: str | None) -> list[str]:
    return [each.strip() for each in (listed or "").split(",") if each.strip()]


def _read(
    file: Annotated[Path, Argument(metavar="FILE", help="CSV or .xlsx, with a row per period.")],
    target: Annotated[str | None, text("COLUMN", "The series to forecast.")] = None,
    predictors: Annotated[str | None, text("A,B", "By default all other columns.")] = None,
    exclude: Annotated[str | None, text("A,B", "Columns that are no predictors.")] = None,
    preset: Annotated[Preset | None, Option(help="Build the paper's series from FILE.")] = None,
    returns: Annotated[Returns | None, Option(help="The preset's return. Default paper.")] = None,
    start: Annotated[str | None, text("PERIOD", "The first row to use, as in 1960-01.")] = None,
    end: Annotated[str | None, text("PERIOD", "The last row to use.")] = None,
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
    missing: Annotated[Missing | None, Option(help="Missing values inside the sample.")] = None,
    repeated: Annotated[Repeated | None, Option(help="Which row of a date to keep.")] = None,
    allow_gaps: Annotated[bool, flag("--allow-gaps", "Take the rows as consecutive.")] = False,
) -> "Series":
    from ..data.reader import Reading
    from ..data.series import Choice, read_series, read_welch_goyal

    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal {decimal}: give a point or a comma")
    if returns and not preset:
        raise InputError("--returns belongs to --preset welch-goyal. Add that, or leave this out")
    reading = Reading(
        *(sheet, encoding, header_row, skip_row or [], date, day_first, decimal, na or []),
        *(start, end, missing, repeated, allow_gaps),
    )
    choice = Choice(target, _split(predictors), _split(exclude))
    if preset:
        return read_welch_goyal(file, reading, choice, returns == "usual", _say)
    return read_series(file, reading, choice, _say)


def _reads_a_file(command: Callable[..., None]) -> Callable[..., None]:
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


@_reads_a_file
def forecast(
    file: Path,
    series: "Series",
    forecasts: Annotated[int, count("How many of the last periods to forecast. Default 12.")] = 12,
    window: Annotated[int | None, count("The window's length. By default all before.")] = None,
    expanding: Annotated[bool, flag("--expanding", "Let the window grow, not roll.")] = False,
    taus: Annotated[str, Option(metavar="A,B", help="Quantiles.")] = "0.05,0.1,0.5,0.9,0.95",
    methods: Annotated[
        str, Option(metavar="A,B", help="Any of these and RIDGE.")
    ] = "QR,LASSO,ALQR,QUANT",
    criteria: Annotated[str, Option(metavar="A,B", help="Any of these, AIC and CV.")] = "BIC,GIC",
    lam: Annotated[float | None, text("NUMBER", "A fixed λ, not a criterion.", "--lambda")] = None,
    gamma: Annotated[float, Option(metavar="NUMBER", help="ALQR's exponent.")] = 1.0,
    pilot: Annotated[str, Option(metavar="NAME", help="ALQR's pilot: qr, lasso or ridge.")] = "qr",
    standardize: Annotated[bool, flag("--standardize", "Penalise standardised slopes.")] = False,
    rearrange: Annotated[bool, flag("--rearrange", "Sort forecasts that cross.")] = False,
    form: options.TableFormat = Format.text,
    save: Annotated[Path | None, text("CSV", "Save every forecast and outcome.")] = None,
    plots_folder: options.Plots = None,
    plot_format: options.PlotFormat = Image.png,
) -> None:
    """Evaluate quantile forecasts of a series in your own file."""
    from ..data.backtest import Backtest
    from ..forecast.methods import Estimator
    from ..forecast.windows import Evaluation
    from ..report.formats import as_csv
    from ..specs.model import validate

    if series.target is None:
        raise InputError(f"{file}: give --target, one of {', '.join(series.predictors)}")
    if save and save.resolve() == file.resolve():
        raise InputError(f"--save {save}: that is the data file. Choose another name")
    scheme = "expanding" if expanding else "rolling"
    asked = {"taus": _split(taus), "forecasts": forecasts, "window": window, "scheme": scheme}
    tuning: dict[str, Any] = {"criteria": _split(criteria.upper())} if lam is None else {"lam": lam}
    tuning["standardize"] = standardize
    keys = {"qr": {}, "quant": {}, "alqr": tuning | {"gamma": gamma, "pilot": pilot.lower()}}
    chosen = {
        name.upper(): validate(Estimator, {"estimator": name} | keys.get(name, tuning))
        for name in _split(methods.lower())
    }
    test = Backtest(series, validate(Evaluation, asked), chosen, rearrange)
    print_tables(test.figures().frame, test.tables(), form)
    if save:
        save.write_text(as_csv(test.history()), "utf-8")
    if plots_folder:
        from ..data.showing import backtest_plots

        save_plots(backtest_plots(test), plots_folder, plot_format)


@_reads_a_file
def calibrate(
    file: Path,
    series: "Series",
    out: Annotated[Path | None, text("TOML", "The process. By default NAME-dgp.toml.")] = None,
    overwrite: Annotated[bool, flag("--overwrite", "Replace that file if it differs.")] = False,
    persistent: Annotated[
        float, Option(metavar="NUMBER", help="The least AR(1) coefficient of a persistent series.")
    ] = 0.9,
    lags: Annotated[int | None, count("The VAR order. By default by BIC.")] = None,
    rank: Annotated[
        int | None, count("The cointegration rank. By default by the trace test.", least=0)
    ] = None,
    windows: Annotated[int, count("Rolling windows for the tests. Default 12.", least=0)] = 12,
    form: Annotated[Prose, Option("--format", help="The tables' format.")] = Prose["text"],
    plots_folder: options.Plots = None,
    plot_format: options.PlotFormat = Image.png,
) -> None:
    """Describe your series, and write a process shaped like them."""
    import tomllib

    from ..data import showing
    from ..data.calibration import Calibration
    from ..processes import DGP
    from ..specs.model import validate

    fit, tests = Calibration(series, persistent, lags, rank), []
    if "persistent" in fit.blocks:
        tests = [fit.johansen(slice(None)), *fit.rolling_johansen(windows)]
    print_tables(None, showing.calibration_tables(fit, tests), Format(form))
    if plots_folder:
        save_plots(showing.calibration_plots(fit, tests), plots_folder, plot_format)
    written, out = (
        showing.process_text(fit.process(), file.name),
        out or Path(f"{file.stem}-dgp.toml"),
    )
    try:
        validate(DGP, tomllib.loads(written))
    except InputError as error:
        raise InputError(
            f"{file}: the fitted process cannot be simulated ({error}). Take logs of series that "
            "grow, or try another --rank, --lags or --persistent"
        ) from None
    if out.exists() and not overwrite and out.read_bytes() != written.encode():
        raise InputError(f"{out} exists and differs. Choose another --out, or give --overwrite")
    out.write_text(written, "utf-8")
    if series.target is None:
        _say("Without --target, the response is noise: its slopes are 0.")
    _say(f"Wrote {out}. Next: mcsim run {shlex.quote(str(out))}")
