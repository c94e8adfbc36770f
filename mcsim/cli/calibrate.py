"""The command `mcsim calibrate`, which fits a data-generating process to the user's series.

`mcsim.empirical.calibration` does the work. This module declares the flags, and prints the results.
The decorator `reads_a_file` adds the flags for reading the data file, and supplies `series`.
"""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from mcsim.cli import options
from mcsim.cli.options import Format, Image, count, flag, text
from mcsim.cli.reading import log, reads_a_file
from mcsim.cli.results import print_tables, save_plots
from mcsim.errors import InputError

if TYPE_CHECKING:
    from mcsim.empirical.readers.series import ObservedSeries


class TextFormat(StrEnum):
    """The formats of this command's tables, which have no CSV form."""

    text = "text"
    markdown = "markdown"
    latex = "latex"


@reads_a_file
def calibrate(
    file: Path,
    series: "ObservedSeries",
    out: Annotated[
        Path | None, text("TOML", "The file to write. By default NAME-dgp.toml.")
    ] = None,
    overwrite: Annotated[
        bool, flag("--overwrite", "Replace --out if it exists and differs.")
    ] = False,
    persistent: Annotated[
        float,
        Option(metavar="NUMBER", help="A predictor is persistent from this AR(1) coefficient up."),
    ] = 0.9,
    lags: Annotated[int | None, count("The VAR order. By default BIC chooses it.")] = None,
    rank: Annotated[
        int | None, count("The cointegration rank. By default the trace test chooses it.", least=0)
    ] = None,
    windows: Annotated[
        int, count("Rolling windows for the cointegration tests. Default 12.", least=0)
    ] = 12,
    own_lags: Annotated[
        int | None, count("The target's own lags. By default BIC chooses how many.", least=0)
    ] = None,
    simple: Annotated[
        bool, flag("--simple", "Normal innovations of constant scale, and no own lags.")
    ] = False,
    draws: Annotated[
        int, count("Simulated samples to compare with the data. Default 400.", least=0)
    ] = 400,
    workers: options.LocalWorkerCount = None,
    table_format: Annotated[
        TextFormat, Option("--format", help="The tables' format.")
    ] = TextFormat.text,
    plots_folder: options.PlotsFolder = None,
    plot_format: options.PlotFormat = Image.png,
) -> None:
    """Describe your series, and write a data-generating process that resembles them."""
    import tomllib

    from mcsim.common.validation import validate
    from mcsim.empirical.calibration import tables
    from mcsim.empirical.calibration.comparison import compare_with_data
    from mcsim.empirical.calibration.description import Description
    from mcsim.empirical.calibration.process import faithful_process, simple_process
    from mcsim.empirical.calibration.writing import process_text
    from mcsim.processes import DGP

    if simple and (own_lags or series.target in series.predictors):
        raise InputError("--simple has no lags of the target. Give other predictors, or drop it")
    out = out or Path(f"{file.stem}-dgp.toml")
    local_workers = options.local_workers(workers)
    if out.resolve() == file.resolve():
        raise InputError(f"--out {out}: that is the data file. Choose another name")

    # Describe the data. `print_tables` needs its first argument only for CSV.
    description = Description(series, persistent, lags, rank, log)
    tests = description.johansen_tests(windows)
    print_tables(None, tables.description_tables(description, tests), Format(table_format))
    if plots_folder:
        from mcsim.empirical.calibration.plots import calibration_plots

        save_plots(calibration_plots(description, tests), plots_folder, plot_format)

    # Fit the process. Then read it back from its TOML text, so that the file itself is checked.
    process_keys = (
        simple_process(description, log)
        if simple
        else faithful_process(description, own_lags, local_workers, log)
    )
    toml_text = process_text(process_keys, file.name)
    try:
        process = validate(DGP, tomllib.loads(toml_text))
    except InputError as error:
        raise InputError(
            f"{file}: the fitted process cannot be simulated ({error}). Give --transform log for "
            "series that grow, or try another --rank, --lags or --persistent"
        ) from None
    if out.exists() and not overwrite and out.read_bytes() != toml_text.encode():
        raise InputError(f"{out} exists and differs. Choose another --out, or give --overwrite")

    comparison = compare_with_data(description, process, draws, local_workers) if draws else None
    out.write_text(toml_text, "utf-8")
    if comparison:
        print()
        print_tables(None, tables.likeness_tables(comparison), Format(table_format))
    log(tables.parts_in_words(process, description))
    if comparison:
        log(tables.verdict(comparison))
    if series.target is None:
        log("Without --target, the response is noise: its slopes are 0.")
    log(f"Wrote {out}. Next: mcsim run {shlex.quote(str(out))}")
