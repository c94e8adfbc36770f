"""The arguments and flags that several commands share, and shorthands for declaring flags.

A command declares a shared flag by using its alias as a type, as in `reps: options.Reps = None`.
Unless the declaration names the flag, Typer names it after the argument: here --reps.

The help texts use the terms of docs/glossary.md. A *key* is an entry of an experiment's TOML file.
"""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option
from typer.models import OptionInfo

from mcsim.common.types import Keys

if TYPE_CHECKING:
    from mcsim.common.parallel import LocalWorkers


class Format(StrEnum):
    """The formats in which a command can print tables."""

    text = "text"
    markdown = "markdown"
    latex = "latex"
    csv = "csv"


class Image(StrEnum):
    """The file types in which a command can save plots."""

    png = "png"
    pdf = "pdf"


def text(metavar: str, help: str, *names: str) -> OptionInfo:
    """Declare a flag that takes a value. The help shows `metavar` in place of the value."""
    return Option(*names, metavar=metavar, help=help, show_default=False)


def count(help: str, *names: str, least: int = 1) -> OptionInfo:
    """Declare a flag that takes an integer, which must be `least` or more."""
    return Option(*names, metavar="N", min=least, help=help, show_default=False)


def flag(name: str, help: str) -> OptionInfo:
    """Declare a flag that takes no value."""
    return Option(name, help=help)


# Which experiment to run, and into which store.
ExperimentName = Annotated[str, Argument(metavar="EXPERIMENT", help="A bundled name or a file.")]
StorePath = Annotated[Path, Argument(metavar="STORE", help="The folder that `mcsim run` wrote.")]
Out = Annotated[Path | None, text("STORE", "The folder for the results. By default ./NAME.zarr.")]
Reps = Annotated[int | None, count("Replications in each cell.")]
Seed = Annotated[int | None, count("The seed of the random numbers.", least=0)]
Threads = Annotated[
    int | None, count("CPUs for each worker, and threads for BLAS, OpenMP and numba. Default 1.")
]
Settings = Annotated[
    list[str] | None,
    text("KEY=VALUE", "Override a key, as in grid.rho=[0.5]. Repeatable.", "--set"),
]

# What to do with results that the store already holds.
Recompute = Annotated[bool, flag("--recompute", "Replace the results of code that has changed.")]
Keep = Annotated[
    bool, flag("--keep", "Keep the results of code that has changed, and note the change.")
]
RetryFailed = Annotated[bool, flag("--retry-failed", "Run the failed replications again.")]
Redo = Annotated[list[str] | None, text("METHOD", "Compute this method again. Repeatable.")]

# The settings for Slurm.
SiteName = Annotated[str | None, text("PROFILE", "A site profile: a bundled name or a file.")]
SiteSettings = Annotated[
    list[str] | None, text("KEY=VALUE", "Override any key of the site profile. Repeatable.")
]

# How results are shown.
TableFormat = Annotated[
    Format, Option("--format", help="The tables' format. LaTeX needs the booktabs package.")
]
Functions = Annotated[
    bool, flag("--functions", "Also compute the summaries that run the study's own code.")
]
Select = Annotated[
    list[str] | None,
    text(
        "NAME=A,B",
        "Show only these levels, in this order. NAME is a factor, a dimension of the results "
        "(such as tau), the word method or, except in an export, metric for the summaries. "
        "Repeatable.",
    ),
]
PlotsFolder = Annotated[Path | None, text("FOLDER", "Save the plots here.", "--figures")]
PlotFormat = Annotated[Image, Option("--figure-format", help="The plots' file type.")]

# How many processes `forecast` and `calibrate` may start.
LocalWorkerCount = Annotated[
    int | None, count("Processes to use if the work is slow. By default one for each CPU.")
]


def local_workers(count: int | None) -> "LocalWorkers":
    """Return `count` workers on this machine, or by default one for each CPU."""
    from mcsim.common.parallel import LocalWorkers
    from mcsim.engine.cluster.node import usable_cpus

    return LocalWorkers(count or usable_cpus(), shows_progress=True)


def overrides(settings: list[str] | None, **flags: int | str | None) -> Keys:
    """Parse KEY=VALUE strings into a dict. Any of `flags` that is not None overrides them."""
    from mcsim.common.spec_files import parse_settings

    given_flags = {key: value for key, value in flags.items() if value is not None}
    return parse_settings(settings or []) | given_flags
