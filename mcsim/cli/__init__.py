"""The command line. Each command imports what it needs, so that the others start quickly."""

import atexit
import gc
import os
import sys
import warnings
from typing import Annotated

import typer

from mcsim import __version__
from mcsim.cli import data, results, running, studies
from mcsim.errors import InputError, RunError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command("list")(studies.list_bundled)
for _command in (
    *(studies.new, running.run, running.submit, running.status),
    *(results.tables, results.compare, results.report, studies.replay),
    *(data.forecast, data.calibrate),
):
    app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"mcsim {__version__}")
        raise typer.Exit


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
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    """Exits with 2 for bad input, and with 1 for a run that could not finish."""
    atexit.register(gc.freeze)  # to collect the libraries' objects then would take half a second
    warnings.showwarning = _show_warning
    encoding = "utf-8" if sys.platform == "win32" else None  # or a redirected table would lose λ
    sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="mcsim")
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        if error.errno is None:
            raise
        where = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        print(f"Error: {where}{error.strerror}", file=sys.stderr)
        bad_path = FileNotFoundError | NotADirectoryError | IsADirectoryError | PermissionError
        sys.exit(2 if isinstance(error, bad_path) else 1)
