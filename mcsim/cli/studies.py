"""mcsim list, new and replay."""

import sys
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

import typer

from mcsim.cli import options
from mcsim.cli.options import count, flag, text
from mcsim.errors import InputError


def list_bundled() -> None:
    """List the bundled experiments, processes and site profiles."""
    from mcsim.common.spec_files import bundled_files

    kinds = {"experiments": "Experiments", "dgps": "Processes", "slurm/sites": "Site profiles"}
    for kind, heading in kinds.items():
        print(f"{heading}:")
        for name, path in bundled_files(kind).items():
            first_line = path.read_text("utf-8").partition("\n")[0]
            print(f"  {name:<24} {first_line.removeprefix('# ')}")


def new(name: Annotated[Path, typer.Argument(metavar="NAME", help="Such as demo.")]) -> None:
    """Write NAME.toml and NAME.py, a small study that runs."""
    import json
    import shlex

    stem = name.name.removesuffix(".toml").removesuffix(".py")
    if not stem.strip(".") or stem.startswith("=") or not stem.isprintable():
        raise InputError(f"{str(name)!r} cannot name a study. Choose a name such as demo")
    paths = [name.with_name(f"{stem}.{kind}") for kind in ("toml", "py")]
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]} exists, and is left as it is. Choose another name")
    name.parent.mkdir(parents=True, exist_ok=True)
    for path in paths:
        template = files(__package__).joinpath("template", f"study{path.suffix}").read_text("utf-8")
        quoted = json.dumps(f"{stem}.py", ensure_ascii=False)[1:-1]
        path.write_text(template.replace("study.py:", f"{quoted}:"), "utf-8")
        print(path)
    spec, store = shlex.quote(str(paths[0])), shlex.quote(f"{stem}.zarr")
    print(f"Next: mcsim run {spec} && mcsim tables {store}", file=sys.stderr)


def replay(
    source: Annotated[str, typer.Argument(metavar="STORE", help="A store, or an experiment.")],
    rep: Annotated[int, count("The replication, from 0.", "--rep", "--replication", least=0)] = 0,
    cell: Annotated[list[str] | None, text("FACTOR=VALUE", "The cell. One per factor.")] = None,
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
    with replaying(source, overrides, rep, options.overrides(cell), method) as again:
        data = _as_the_user(debug, again.data)
        if save:
            save_data(data, save)
            print(f"Wrote {save}", file=sys.stderr)
        for name in again.methods:
            print(name, flush=True)
            for item in _as_the_user(debug, again.results, name).items():
                for key, (values, axes) in _as_the_user(debug, list, arrays_of(*item)):
                    print(f"  {key}{f' by {axes}' if axes else ''} = {values.tolist()}")


def _as_the_user(debug: bool, function: Any, *arguments: Any) -> Any:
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
