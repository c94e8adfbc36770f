"""A site profile: what one cluster's Slurm wants to be told."""

import re
import shlex
import sys
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator

from mcsim.common.spec_files import apply_settings, locate, read_toml, resolve_use
from mcsim.common.validation import OneOrMany, PositiveInt, Spec, validate

SITES = "slurm/sites"


def walltime_seconds(text: str) -> int:
    """Slurm's forms: minutes, m:s, h:m:s, d-h, d-h:m and d-h:m:s. It rounds up to minutes."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text)
    parts = list(map(int, match[2].split(":"))) if match else [0]
    days = int(match[1]) if match and match[1] else None
    units = (60, 1) if days is None and len(parts) < 3 else (3600, 60, 1)
    seconds = 86400 * (days or 0) + sum(map(int.__mul__, parts, units))
    if not seconds:
        raise ValueError(f'{text!r} is no walltime. Write it as "04:00:00" or "2-00:00:00"')
    return -(-seconds // 60) * 60


def _one_line(text: str) -> str:
    if re.search(r"[\x00-\x1f]", text):
        raise ValueError("must be one line of text. Remove the line break")
    return text


def _walltime(text: str) -> str:
    walltime_seconds(text)
    return text


def _memory(text: str) -> str:
    match = re.fullmatch(r"(\d+) ?([KMGT])(?:I?B)?", text.upper())
    if not match:
        raise ValueError(f'{text!r} is no amount of memory. Write it as "500M" or "2G"')
    return match[1] + match[2]


def _option(text: str) -> str:
    if not text.startswith("-"):
        raise ValueError(f'{text!r} is no option of sbatch. Write it as "--qos=long"')
    return text


def _as_text(value: object) -> Any:
    """An account may be a number, and TOML reads 04:00:00 without quotes as a time."""
    return value if isinstance(value, list | dict | bool) else str(value)


Line = Annotated[str, BeforeValidator(_as_text), AfterValidator(_one_line)]
Walltime = Annotated[Line, AfterValidator(_walltime)]


class Site(Spec):
    account: Line | None = None
    partition: Line | None = None
    walltime: Walltime = "01:00:00"
    driver_walltime: Walltime | None = None
    memory: Annotated[Line, AfterValidator(_memory)] | None = None  # for each core
    cores: PositiveInt = 1  # in each job, array task or node
    workers: PositiveInt = 16  # at most, over all worker jobs
    nodes: PositiveInt | None = None
    scheduler_interface: Line | None = None
    worker_interface: Line | None = None
    login: Line | None = None
    python: Line | None = None  # the shell command that starts Python in a job
    setup: Annotated[list[str], OneOrMany] = []
    sbatch: Annotated[list[Annotated[Line, AfterValidator(_option)]], OneOrMany] = []

    @property
    def python_command(self) -> str:
        return self.python or shlex.quote(sys.executable)

    @property
    def exact_cores(self) -> int | None:
        """A job uses all CPUs that it gets, unless it asks for a whole node and fewer cores."""
        is_exclusive = any(option.startswith("--exclusive") for option in self.sbatch)
        return self.cores if is_exclusive and "cores" in self.model_fields_set else None


def read_site(name: str | None, settings: dict[str, Any]) -> Site:
    path = locate(name, SITES) if name else None
    table = resolve_use(read_toml(path), SITES, (path.resolve(),)) if path else {}
    given = {key: value for key, value in settings.items() if value not in (None, [])}
    return validate(Site, apply_settings(table, given))
