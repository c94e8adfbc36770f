"""mcsim tables, compare and report."""

import re
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from mcsim.cli import options
from mcsim.cli.options import Format, Image, text
from mcsim.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from mcsim.report.tables.arrange import Table


def print_tables(frame: "pd.DataFrame", tables: "list[Table]", form: Format) -> None:
    from mcsim.report.tables.formats import as_csv, write_tables

    written = as_csv(frame) if form == "csv" else write_tables(tables, form, sys.stdout.isatty())
    print(written, end="")


def save_plots(plots: dict[str, Any], folder: Path, form: Image) -> None:
    from mcsim.report.plots.drawing import save

    folder.mkdir(parents=True, exist_ok=True)
    stems: list[str] = []
    for name, plot in plots.items():
        stem = re.sub(r"[^\w-]", "_", name[-80:])
        if name.endswith("-distribution"):  # which may be of an expression
            stem = re.sub(r"_+", "_", stem).replace("_-", "-")
        while stem in stems:
            stem += "_"
        stems.append(stem)
        path = folder / f"{stem}.{form}"
        save(plot, str(path), form.value)
        print(f"Wrote {path}", file=sys.stderr)


def tables(
    store: options.StorePath,
    form: options.TableFormat = Format.text,
    against: Annotated[
        str | None, text("METHOD", "Show paired differences from this method's figures.")
    ] = None,
    columns: Annotated[
        str | None, text("A,B", "What runs across: factors, dimensions, method or metric.")
    ] = None,
    rows: Annotated[str | None, text("A,B", "What goes down the side.")] = None,
    functions: options.Functions = False,
) -> None:
    """Print a store's summaries, with Monte Carlo standard errors."""
    from mcsim.engine.store.store import Store
    from mcsim.report.prepare import prepare_report
    from mcsim.report.tables.arrange import arrange_tables

    given = {"columns": columns, "rows": rows}
    layout = {key: [x.strip() for x in names.split(",")] for key, names in given.items() if names}
    with prepare_report(Store(store), None, {"table": layout}, {} if functions else None) as view:
        figures = view.summarised(against)
    print_tables(figures.frame, [] if form == "csv" else arrange_tables(figures), form)


def compare(
    store: options.StorePath,
    form: options.TableFormat = Format.text,
    reference: Annotated[Path | None, text("CSV", "Use these figures, not the spec's.")] = None,
    functions: options.Functions = False,
) -> None:
    """Compare a store's summaries with published figures."""
    from mcsim.driver.replay.restore import design_mismatch_warning
    from mcsim.engine.store.store import Store
    from mcsim.report.comparison import compare_store, comparison_tables
    from mcsim.report.prepare import prepare_report

    opened = Store(store)
    with prepare_report(opened, functions={} if functions else None) as view:
        figures = view.summarised()
    if reference is None and (caution := design_mismatch_warning(opened)):
        warnings.warn(caution, stacklevel=1)
    compared = compare_store(opened, figures, reference)
    print_tables(compared, comparison_tables(figures, compared), form)


def report(
    store: options.StorePath,
    out: Annotated[Path | None, text("FILE", "The page. By default STORE's name.html.")] = None,
    plots_folder: options.Plots = None,
    plot_format: options.PlotFormat = Image.png,
    functions: options.Functions = False,
) -> None:
    """Write one HTML page of tables, plots and provenance."""
    from mcsim.driver.replay.restore import design_mismatch_warning
    from mcsim.driver.status.collect import status_of
    from mcsim.engine.store.store import Store
    from mcsim.report.comparison import compare_store, comparison_tables
    from mcsim.report.page import render_page
    from mcsim.report.plots.selection import plots_of
    from mcsim.report.prepare import prepare_report

    opened, verdicts = Store(store), []
    with prepare_report(opened, functions={} if functions else None) as view:
        figures = view.summarised()
        plots = plots_of(opened, figures)
    if figures.shown.reference:
        try:
            counts = comparison_tables(figures, compare_store(opened, figures, None))[0]
            caution = design_mismatch_warning(opened)
            verdicts = [counts._replace(note=f"{counts.note} {caution}.") if caution else counts]
        except InputError as error:
            warnings.warn(f"the comparison is left out. {error}", stacklevel=1)
    page = out or Path(store.absolute()).with_suffix(".html")
    page.write_text(
        render_page(opened, figures, plots, status_of(store, opened), verdicts), "utf-8"
    )
    if plots_folder:
        save_plots(plots, plots_folder, plot_format)
    print(page)
