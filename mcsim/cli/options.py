"""Arguments that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


class Format(StrEnum):
    text = "text"
    markdown = "markdown"
    latex = "latex"
    csv = "csv"


class Image(StrEnum):
    png = "png"
    pdf = "pdf"


def text(metavar: str, help: str, *names: str) -> Any:
    return Option(*names, metavar=metavar, help=help, show_default=False)


def count(help: str, *names: str, least: int = 1) -> Any:
    return Option(*names, metavar="N", min=least, help=help, show_default=False)


def flag(name: str, help: str) -> Any:
    return Option(name, help=help)


ExperimentName = Annotated[str, Argument(metavar="EXPERIMENT", help="A bundled name or a file.")]
StorePath = Annotated[Path, Argument(metavar="STORE", help="The folder that `mcsim run` wrote.")]
Out = Annotated[Path | None, text("STORE", "Where results go. By default NAME.zarr, here.")]
Reps = Annotated[int | None, count("Replications in each cell.")]
Seed = Annotated[int | None, count("The seed.", least=0)]
Settings = Annotated[
    list[str] | None,
    text("KEY=VALUE", "Override a key, as in grid.rho=[0.5]. Repeatable.", "--set"),
]
Recompute = Annotated[bool, flag("--recompute", "Replace the results of code that has changed.")]
Keep = Annotated[
    bool, flag("--keep", "Keep the results of code that has changed, and record that.")
]
RetryFailed = Annotated[bool, flag("--retry-failed", "Run the replications that failed again.")]
Redo = Annotated[list[str] | None, text("METHOD", "Compute this method again. Repeatable.")]
SiteName = Annotated[str | None, text("PROFILE", "A site profile: a bundled name or a file.")]
SiteSettings = Annotated[
    list[str] | None, text("KEY=VALUE", "Override any key of the site profile. Repeatable.")
]
TableFormat = Annotated[Format, Option("--format", help="LaTeX needs the booktabs package.")]
Functions = Annotated[
    bool, flag("--functions", "Run the summaries that are functions in the study's code.")
]
Plots = Annotated[Path | None, text("FOLDER", "Save the plots here.", "--figures")]
PlotFormat = Annotated[Image, Option("--figure-format", help="The plots' file type.")]


def overrides(settings: list[str] | None, **flags: object) -> dict[str, Any]:
    from mcsim.common.spec_files import parse_settings

    return parse_settings(settings or []) | {k: v for k, v in flags.items() if v is not None}
