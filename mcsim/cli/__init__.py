"""The command line: it parses arguments, calls the other packages, and prints their results.

Each command is a function. Typer turns its arguments into flags, and shows its docstring as its
help. A command imports what it needs inside its body, so that `--help` and the other commands
start quickly. Renaming a command's function or argument renames the command or flag for users.

This module registers the commands, and turns errors into exit codes. The other modules are:

options
    The arguments and flags that several commands share.
studies
    mcsim list, new, replay and verify.
running
    mcsim run and status.
submitting
    mcsim submit and cancel.
results
    mcsim tables, compare, report and export.
forecast, calibrate
    The commands of those names.
reading
    The flags with which `forecast` and `calibrate` read a data file.
"""

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated

import typer

from mcsim import __version__
from mcsim.cli import calibrate, forecast, results, running, studies, submitting
from mcsim.errors import InputError, RunError

EXIT_RUN_FAILED = 1
EXIT_BAD_INPUT = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

# The help lists the commands in this order.
app.command("list")(studies.list_bundled)
app.command()(studies.new)
app.command()(running.run)
app.command()(submitting.submit)
app.command()(running.status)
app.command()(submitting.cancel)
app.command()(results.tables)
app.command()(results.compare)
app.command()(results.report)
app.command()(results.export)
app.command()(studies.replay)
app.command()(studies.verify)
app.command()(forecast.forecast)
app.command()(calibrate.calibrate)


def _show_version(is_requested: bool) -> None:
    if is_requested:
        print(f"mcsim {__version__}")
        raise typer.Exit


# This declares the flag --version. Its docstring opens the output of `mcsim --help`.
@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Monte Carlo simulation on one machine or a Slurm cluster.

    Try: mcsim run paper-main --reps 20 && mcsim tables paper-main.zarr
    """


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning without the file name and source line that Python would add."""
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    """Run the command line. Exit with 2 for bad input, and 1 for a run that could not finish."""
    # Python's last garbage collection would spend half a second on the libraries' objects.
    # `gc.freeze` excludes those objects from the collection.
    atexit.register(gc.freeze)
    gc.set_threshold(20_000)  # at Python's 700, a tenth of the imports' time goes to collections
    warnings.showwarning = _show_warning
    # On Windows, a table that is redirected to a file would otherwise lose characters such as λ.
    encoding = "utf-8" if sys.platform == "win32" else None
    sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="mcsim")
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(EXIT_BAD_INPUT if isinstance(error, InputError) else EXIT_RUN_FAILED)
    except OSError as error:
        if error.errno is None:  # not from a system call, so there is no short message to show
            raise
        prefix = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        print(f"Error: {prefix}{error.strerror}", file=sys.stderr)
        bad_path = FileNotFoundError | NotADirectoryError | IsADirectoryError | PermissionError
        sys.exit(EXIT_BAD_INPUT if isinstance(error, bad_path) else EXIT_RUN_FAILED)
