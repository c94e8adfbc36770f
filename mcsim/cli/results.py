"""The commands that show a store's results: `mcsim tables`, `compare`, `report` and `export`.

A store is the folder of results that `mcsim run` writes. docs/glossary.md defines summary,
estimate, factor and spec.

Typer turns a command's arguments into flags, and shows its docstring as its help. `text(METAVAR,
HELP)` declares a flag that takes a value. `mcsim forecast` and `calibrate` also use `print_tables`
and `save_plots`.
"""

import re
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from mcsim.cli import options
from mcsim.cli.options import Format, Image, text
from mcsim.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from mcsim.engine.store.store import Store
    from mcsim.report.prepare import PreparedReport, SummaryFunctions
    from mcsim.report.summaries.frame import EstimateFrame
    from mcsim.report.tables.arrange import Table

MAX_STEM_LENGTH = 80  # a plot's file name takes at most this many characters from the plot's name


def tables(
    store: options.StorePath,
    table_format: options.TableFormat = Format.text,
    against: Annotated[
        str | None, text("METHOD", "Show paired differences from this method's estimates.")
    ] = None,
    columns: Annotated[
        str | None,
        text(
            "A,B",
            "What forms the columns: factors (such as n), dimensions of the results (such as tau), "
            "the word method, or the word metric for the summaries.",
        ),
    ] = None,
    rows: Annotated[
        str | None, text("A,B", "What forms the rows, with the same choices as --columns.")
    ] = None,
    select: options.Select = None,
    functions: options.Functions = False,
) -> None:
    """Print a store's summaries, with Monte Carlo standard errors."""
    from mcsim.engine.store.store import Store
    from mcsim.report.prepare import prepare_report
    from mcsim.report.tables.arrange import arrange_tables

    table_layout = {}
    for key, names in [("columns", columns), ("rows", rows)]:
        if names:
            table_layout[key] = [name.strip() for name in names.split(",")]
    with prepare_report(
        Store(store),
        layout={"table": table_layout},
        functions=_summary_functions(functions),
        select=select or (),
    ) as prepared:
        estimates = prepared.summarised(against)
    if table_format == "csv":
        estimates.warn_of_doubts()
    arranged = [] if table_format == "csv" else arrange_tables(estimates)
    print_tables(estimates.frame, arranged, table_format)


def compare(
    store: options.StorePath,
    table_format: options.TableFormat = Format.text,
    reference: Annotated[
        Path | None, text("CSV", "The published values. By default the experiment's reference.")
    ] = None,
    functions: options.Functions = False,
) -> None:
    """Compare a store's summaries with published values."""
    from mcsim.driver.design_mismatch import design_mismatch_warning
    from mcsim.engine.store.store import Store
    from mcsim.report.comparison import compare_store, comparison_tables
    from mcsim.report.prepare import prepare_report

    opened_store = Store(store)
    with prepare_report(opened_store, functions=_summary_functions(functions)) as prepared:
        estimates = prepared.summarised()
    estimates.warn_of_doubts()
    # The experiment's own reference values may not apply if the run changed keys with --set.
    if reference is None and (mismatch := design_mismatch_warning(opened_store)):
        warnings.warn(mismatch, stacklevel=1)
    comparison = compare_store(opened_store, estimates, reference)
    print_tables(comparison, comparison_tables(estimates, comparison), table_format)


def report(
    store: options.StorePath,
    out: Annotated[
        Path | None, text("FILE", "The page to write. By default NAME.html, beside the store.")
    ] = None,
    plots_folder: options.PlotsFolder = None,
    plot_format: options.PlotFormat = Image.png,
    select: options.Select = None,
    functions: options.Functions = False,
) -> None:
    """Write one HTML page of tables, plots and provenance."""
    from mcsim.driver.status.collect import status_of
    from mcsim.driver.status.selected import selected_status
    from mcsim.engine.store.store import Store
    from mcsim.report.page import render_page
    from mcsim.report.plots.selection import plots_of
    from mcsim.report.prepare import prepare_report

    opened_store = Store(store)
    with prepare_report(
        opened_store, functions=_summary_functions(functions), select=select or ()
    ) as prepared:
        estimates = prepared.summarised()
        plots = plots_of(opened_store, estimates)
        verdict_tables = _verdict_tables(opened_store, prepared, estimates)

    status = status_of(store, opened_store)
    if estimates.selection:
        status = selected_status(status, opened_store, estimates.selection)
        status["doubts"] = [doubt["text"] for doubt in estimates.doubts]
    page_path = out or store.absolute().with_suffix(".html")
    html = render_page(opened_store, estimates, plots, status, verdict_tables)
    page_path.write_text(html, "utf-8")
    if plots_folder:
        save_plots(plots, plots_folder, plot_format)
    print(page_path)


def _verdict_tables(
    store: "Store", prepared: "PreparedReport", estimates: "EstimateFrame"
) -> "list[Table]":
    """Return the first table of `mcsim compare`, or none if the spec names no published values.

    That table counts the estimates that agree with the published values.
    """
    from mcsim.driver.design_mismatch import design_mismatch_warning
    from mcsim.report.comparison import compare_store, comparison_tables
    from mcsim.report.selection import EVERYTHING

    if not estimates.spec.reference:
        return []
    selection = estimates.selection
    # A rule may compare a selected published value with an estimate that is not selected.
    whole = prepared._replace(selection=EVERYTHING).summarised() if selection else estimates
    try:
        comparison = compare_store(store, whole, None)
    except InputError as error:
        warnings.warn(f"the comparison is left out. {error}", stacklevel=1)
        return []
    shown = comparison.iloc[selection.pick(comparison.to_dict("records"), ["metric", "method"])]
    if shown.empty:
        warnings.warn("the comparison is left out. No published value is selected", stacklevel=1)
        return []
    counts = comparison_tables(estimates, shown)[0]
    if mismatch := design_mismatch_warning(store):
        counts = counts._replace(note=f"{counts.note} {mismatch}.")
    return [counts]


def export(
    store: options.StorePath,
    file: Annotated[
        Path, Argument(metavar="FILE", help="The file to write: .csv, .parquet or .dta (Stata).")
    ],
    select: options.Select = None,
) -> None:
    """Write a row for each cell, replication and method to a file."""
    from mcsim.common.progress import format_count
    from mcsim.engine.store.store import Store
    from mcsim.report.export.files import check_destination, write_file
    from mcsim.report.export.table import ExportTable
    from mcsim.report.select_flag import read_selection

    check_destination(file)
    opened_store = Store(store)
    table = ExportTable(opened_store, read_selection(select or (), opened_store.manifest))
    write_file(table, file)
    table.warn_of_problems()
    size = f"{format_count(table.row_count, 'row')} and {len(table.columns):,} columns"
    print(f"Wrote {size} to {file}", file=sys.stderr)


def _summary_functions(is_allowed: bool) -> "SummaryFunctions | None":
    """Translate --functions into the argument `functions` of `prepare_report`.

    A summary may be the user's own function. Given None, `prepare_report` skips such summaries.
    Given a dict, it imports and runs them. The dict is for Python objects, so here it is empty.
    """
    return {} if is_allowed else None


def print_tables(frame: "pd.DataFrame", arranged: "list[Table]", table_format: Format) -> None:
    """Print the raw `frame` if the format is CSV, and otherwise the `arranged` tables."""
    from mcsim.report.tables.formats import as_csv, write_tables

    output = (
        as_csv(frame)
        if table_format == "csv"
        else write_tables(arranged, table_format, sys.stdout.isatty())
    )
    print(output, end="")


def save_plots(plots: "Mapping[str, Figure]", folder: Path, plot_format: Image) -> None:
    """Save each plot in `folder`, under a distinct file name that is made from the plot's name."""
    from mcsim.report.plots.drawing import save

    folder.mkdir(parents=True, exist_ok=True)
    used_stems: set[str] = set()
    for name, plot in plots.items():
        stem = _file_stem(name)
        while stem in used_stems:
            stem += "_"
        used_stems.add(stem)
        path = folder / f"{stem}.{plot_format}"
        save(plot, str(path), plot_format.value)
        print(f"Wrote {path}", file=sys.stderr)


def _file_stem(plot_name: str) -> str:
    """Return the end of a plot's name, with "_" for each character that is unsafe in a path."""
    stem = re.sub(r"[^\w-]", "_", plot_name[-MAX_STEM_LENGTH:])
    if plot_name.endswith("-distribution"):
        # `plots_of` names a distribution's plot after what it shows, which may be an expression:
        # "b / se-distribution". Collapse the runs of "_" that its operators and spaces leave.
        stem = re.sub(r"_+", "_", stem).replace("_-", "-")
    return stem
