"""Submit the scripts that mcsim has written, and keep their jobs off some nodes.

A wrapper around sbatch may add lines to its output, and Slurm may accept a job although sbatch has
timed out. Neither must lead to a job that is lost or submitted twice.
"""

import re
import shlex
import time
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from mcsim.engine.cluster.sbatch_options import last_value, parse_options
from mcsim.engine.cluster.slurm import (
    RETRY_PAUSES,
    SlurmBusy,
    SlurmError,
    cluster_options,
    jobs_named,
    run_slurm_command,
    with_retries,
)
from mcsim.errors import InputError

# The line in which sbatch gives a job's number and perhaps its cluster. It is "12" or "12;name"
# with --parsable, and otherwise "Submitted batch job 12" or "... 12 on cluster name".
_SUBMITTED_LINE = re.compile(r"(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?")


class SubmittedJob(NamedTuple):
    """A job that sbatch has accepted. Keep its fields the same as `run_notes.JobNote`'s."""

    number: str
    cluster: str | None = None


def submit_script(
    script: Path,
    known_numbers: Collection[str] = (),
    excluded: Collection[str] = (),
    options: Sequence[str] = (),
    arguments: Sequence[str] = (),
) -> SubmittedJob:
    """Submit a script that mcsim has written, and return the new job.

    The job avoids the `excluded` nodes. `options` override the script's own, and `arguments` are
    passed to the script.

    A submission that timed out may still have succeeded. So before another attempt, the queue is
    searched for a job of the same name that is not among `known_numbers`. Pass the number of every
    earlier job of that name, or one of them may be mistaken for the new job.
    """
    options = [*_command_line_options(script, excluded), *options]
    name = last_value(parse_options(options), "job-name") or ""
    for pause in RETRY_PAUSES:
        try:
            output = run_slurm_command("sbatch", "--parsable", *options, str(script), *arguments)
        except SlurmBusy as error:
            time.sleep(pause)
            if job := _find_new_job(name, known_numbers):
                return job
            last_error = error
            continue
        if job := _parse_sbatch_output(output) or _find_new_job(name, known_numbers):
            return job
        raise SlurmError(f"sbatch printed no job number. Its output: {output.strip()!r:.300}")
    raise last_error


def _command_line_options(script: Path, excluded: Collection[str]) -> list[str]:
    """Return the options for sbatch's command line: the script's directives, and nodes to avoid.

    The directives are repeated there, since SBATCH_ variables would otherwise override them.
    """
    options = _read_directives(script)
    if excluded:
        own_exclusion = last_value(parse_options(options), "exclude")
        options.append(f"--exclude={','.join(filter(None, [own_exclusion, *sorted(excluded)]))}")
    return options


def would_accept(script: Path, excluded: Collection[str]) -> bool:
    """Return whether Slurm has a node for a task of an array, besides the `excluded` ones."""
    options = [*_command_line_options(script, excluded), "--array=0"]  # one task stands for all
    try:
        with_retries(run_slurm_command, "sbatch", "--test-only", *options, str(script))
    except SlurmError:
        return False
    return True


def exclude_nodes(
    jobs: str, script: Path, nodes: Collection[str], cluster: str | None = None
) -> None:
    """Keep waiting `jobs` off these nodes, as well as off those that their script excludes."""
    node_list = last_value(parse_options(_command_line_options(script, nodes)), "exclude")
    update = ("update", f"JobId={jobs}", f"ExcNodeList={node_list}")
    run_slurm_command("scontrol", *cluster_options(cluster), *update)


def _read_directives(script: Path) -> list[str]:
    """Return the words on the #SBATCH lines that come before the script's first command."""
    words = []
    for line in script.read_text().split("\n"):
        if line and not line.startswith("#"):
            break
        if line.startswith("#SBATCH"):
            try:
                words += shlex.split(line.removeprefix("#SBATCH"), comments=True)
            except ValueError:
                raise InputError(
                    f"{script}: a quote is not closed. Check the site's `sbatch` key"
                ) from None
    return words


def _parse_sbatch_output(output: str) -> SubmittedJob | None:
    """Return the job that sbatch's output names, or None unless it names exactly one.

    A wrapper around sbatch may print further lines that look like job numbers.
    """
    matches = map(_SUBMITTED_LINE.fullmatch, output.splitlines())
    jobs = {SubmittedJob(*match.groups()) for match in matches if match}
    return jobs.pop() if len(jobs) == 1 else None


def _find_new_job(name: str, known_numbers: Collection[str]) -> SubmittedJob | None:
    """Return a waiting or running job with this name that is not among `known_numbers`."""
    for job in with_retries(jobs_named, name):
        # A COMPLETING job is ending, so it is not the new one.
        if job.number not in known_numbers and job.state != "COMPLETING":
            return SubmittedJob(job.number)
    return None
