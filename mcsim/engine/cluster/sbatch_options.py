"""Decide which of the user's options for sbatch each kind of job gets.

A site profile (see `site.py`) has three lists of options: `sbatch` for all jobs, `driver_sbatch`
for a *driver* job, which only hands out the work, and `worker_sbatch` for the jobs that compute. A
job of `--array` or `--nodes` computes, although it has its driver inside.
"""

import os
import re
from typing import NamedTuple

from mcsim.engine.cluster.site import Site
from mcsim.errors import InputError

_LONG_NAMES = {"G": "gpus", "J": "job-name", "M": "clusters", "x": "exclude"}
_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|\S)+""")  # spaces within quotes do not end a word


class SbatchOption(NamedTuple):
    """One option of sbatch, such as "--qos=long", "--qos long" or "-J mine"."""

    written: str
    name: str  # the long name where it matters, without hyphens in front
    value: str  # without quotes; empty if the option has none

    @property
    def is_about_gpus(self) -> bool:
        return "gpu" in (self.value if self.name == "gres" else self.name) or (
            self.name == "gres-flags"
        )


def parse_options(entries: list[str]) -> list[SbatchOption]:
    """Return the options in a list of a site profile. One entry may hold several options."""
    written: list[str] = []
    for word in _WORD.findall(" ".join(entries)):
        if word.startswith("-"):
            written.append(word)
        else:
            written[-1] += f" {word}"
    return list(map(_parse_option, written))


def _parse_option(written: str) -> SbatchOption:
    name, value = re.findall(r"(--[^= ]*|-.?)[= ]?(.*)", written)[0]
    name = name.lstrip("-")
    return SbatchOption(written, _LONG_NAMES.get(name, name), value.strip("\"'"))


def driver_options(site: Site) -> list[SbatchOption]:
    """Return the options of a driver that submits worker jobs. It would hold any GPUs idle."""
    shared = [option for option in parse_options(site.sbatch) if not option.is_about_gpus]
    return shared + parse_options(site.driver_sbatch)


def worker_job_options(site: Site) -> list[SbatchOption]:
    """Return the options of a worker job. Mail about a run comes from its driver alone."""
    shared = [
        option for option in parse_options(site.sbatch) if not option.name.startswith("mail-")
    ]
    return shared + parse_options(site.worker_sbatch)


def self_contained_options(site: Site) -> list[SbatchOption]:
    """Return the options of a job that holds both a driver and its workers."""
    return parse_options(site.sbatch + site.worker_sbatch)


def last_value(options: list[SbatchOption], name: str) -> str | None:
    """Return the value that sbatch would use for an option, or None if it is not given."""
    return next((option.value for option in reversed(options) if option.name == name), None)


def check_options(site: Site) -> None:
    """Raise `InputError` for options that contradict the site's keys, or that mcsim cannot obey."""
    for option in self_contained_options(site):
        if site.memory and option.name in ("mem", "mem-per-gpu"):
            raise InputError(
                f"--memory {site.memory} and the sbatch option {option.written} both set the "
                "memory. Keep one: --memory is for each worker, and --mem for a whole job"
            )
        if site.gpus and re.fullmatch("gpus.*|gres", option.name) and option.is_about_gpus:
            raise InputError(
                f"the site's key gpus and the sbatch option {option.written} both ask for GPUs. "
                "Keep one: gpus is for each worker"
            )

    # Slurm would choose a cluster for each job, and workers cannot reach a driver on another one.
    clusters = {name: os.environ.get(name, "") for name in ("SLURM_CLUSTERS", "SBATCH_CLUSTERS")}
    for option in parse_options(site.sbatch + site.driver_sbatch + site.worker_sbatch):
        if option.name == "clusters":
            clusters[f"the sbatch option {option.written}"] = option.value
    for origin, names in clusters.items():
        if "," in names or names == "all":
            raise InputError(
                f"{origin} names several clusters ({names}), but all jobs of a run must be on the "
                "same one. Name one"
            )
