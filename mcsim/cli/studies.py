"""The commands that find, start, debug and verify a study: `list`, `new`, `replay` and `verify`.

Typer turns a command's arguments into flags, and shows its docstring as its help. `text`, `count`
and `flag` declare flags. docs/glossary.md defines study, experiment, store, cell and process.
"""

import sys
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Annotated, TypeVar, TypeVarTuple

import typer

from mcsim.cli import options
from mcsim.cli.options import count, flag, text
from mcsim.errors import InputError

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


def list_bundled() -> None:
    """List the bundled experiments, processes and site profiles."""
    from mcsim.common.spec_files import bundled_files

    headings = {"experiments": "Experiments", "dgps": "Processes", "slurm/sites": "Site profiles"}
    for folder, heading in headings.items():
        print(f"{heading}:")
        for name, path in bundled_files(folder).items():
            first_line = path.read_text("utf-8").partition("\n")[0]  # a comment that describes it
            print(f"  {name:<24} {first_line.removeprefix('# ')}")


def new(name: Annotated[Path, typer.Argument(metavar="NAME", help="Such as demo.")]) -> None:
    """Write NAME.toml and NAME.py, a small study that runs."""
    import json
    import shlex

    stem = name.name.removesuffix(".toml").removesuffix(".py")
    # The name is written to the TOML file, where a string that starts with "=" is an expression.
    if not stem.strip(".") or stem.startswith("=") or not stem.isprintable():
        raise InputError(f"{str(name)!r} cannot name a study. Choose a name such as demo")
    spec_path = name.with_name(f"{stem}.toml")
    code_path = name.with_name(f"{stem}.py")
    for path in (spec_path, code_path):
        if path.exists():
            raise InputError(f"{path} exists, and is left as it is. Choose another name")

    # The template refers to "study.py:function" in TOML strings, which use JSON's escapes.
    escaped_name = json.dumps(code_path.name, ensure_ascii=False)[1:-1]
    name.parent.mkdir(parents=True, exist_ok=True)
    for path in (spec_path, code_path):
        template = files(__package__).joinpath("template", f"study{path.suffix}").read_text("utf-8")
        path.write_text(template.replace("study.py:", f"{escaped_name}:"), "utf-8")
        print(path)
    run_command = f"mcsim run {shlex.quote(str(spec_path))}"
    tables_command = f"mcsim tables {shlex.quote(f'{stem}.zarr')}"
    print(f"Next: {run_command} && {tables_command}", file=sys.stderr)


def replay(
    source: Annotated[str, typer.Argument(metavar="STORE", help="A store, or an experiment.")],
    rep: Annotated[int, count("The replication, from 0.", "--rep", "--replication", least=0)] = 0,
    cell: Annotated[
        list[str] | None, text("FACTOR=VALUE", "Choose the cell. Give one for each factor.")
    ] = None,
    method: Annotated[str | None, text("NAME", "Run only this method.")] = None,
    save: Annotated[Path | None, text("FILE", "Save the data as .csv, .npz or .pkl.")] = None,
    debug: Annotated[
        bool, flag("--pdb", "Open the debugger where an exception is raised.")
    ] = False,
    seed: options.Seed = None,
    settings: options.Settings = None,
) -> None:
    """Rerun one replication in the foreground, ready for a debugger."""
    from mcsim.driver.replay.replay import replaying
    from mcsim.driver.replay.save_data import save_data
    from mcsim.engine.study.returned import arrays_of

    overrides = options.overrides(settings, seed=seed)
    cell_levels = options.overrides(cell)  # the same KEY=VALUE syntax, giving {"n": 100}
    with replaying(source, overrides, rep, cell_levels, method) as replication:
        data = _call_user_code(debug, replication.data)
        if save:
            save_data(data, save)
            print(f"Wrote {save}", file=sys.stderr)
        for method_name in replication.methods:
            print(method_name, flush=True)
            results = _call_user_code(debug, replication.results, method_name)
            for result_name, value in results.items():
                # `arrays_of` raises for a value that a store cannot hold. It is a generator, so
                # the error arises only when `list` consumes it, inside `_call_user_code`.
                arrays = _call_user_code(debug, list, arrays_of(result_name, value))
                for name, (values, axes) in arrays:
                    by_axes = f" by {axes}" if axes else ""
                    print(f"  {name}{by_axes} = {values.tolist()}")


def verify(
    store: options.StorePath,
    reps: Annotated[
        int | None,
        count("Replications to compute in each cell. By default as many as take 30 s."),
    ] = None,
) -> None:
    """Check a store's files, and compute some replications again.

    The exit code is 0 if they agree with the stored ones, and 1 if not. Nothing is written. This
    runs the study's code, so verify only stores that you trust.
    """
    from mcsim.common.progress import Progress
    from mcsim.driver.verify.text import verification_lines
    from mcsim.driver.verify.verification import verify_store

    verification = verify_store(store, reps, Progress().log)
    print("\n".join(verification_lines(verification)))
    if not verification.is_verified:
        raise typer.Exit(1)


def _call_user_code(debug: bool, function: Callable[[*Ts], T], *arguments: *Ts) -> T:
    """Call `function`. If it raises, print the user's part of the traceback, and exit with 1.

    With `debug`, open the debugger before exiting.
    """
    from mcsim.engine.usercode.importing import user_traceback

    try:
        return function(*arguments)
    except InputError:
        raise
    except Exception as error:
        print(user_traceback(error), file=sys.stderr)
        if debug:
            import pdb

            pdb.post_mortem(error.__traceback__)
        raise typer.Exit(1) from None
