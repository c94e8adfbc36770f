"""The job scripts that users copy, run with a scheduler's variables and stand-ins for commands."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, script

from mcsim.cli.running import EXIT_STOPPED

PAGE = (ROOT / "docs/other-schedulers.md").read_text("utf-8")
SCRIPTS = {
    name: code for code, name in re.findall(r"(?s)```bash\n(#!/bin/bash\n# (\S+)\. .*?)```", PAGE)
}
RUN = "mcsim run study.toml --out study.zarr"
SUCCESSOR = "qsub -v SHARE=2,SHARES=4 array.pbs"


def run_script(code, variables, mcsim_does="exit 0"):
    """Return the ended script, and its calls of mcsim and qsub."""
    script("bin/mcsim", f'echo mcsim "$@" >>calls\n{mcsim_does}')
    script("bin/qsub", 'echo qsub "$@" >>calls')
    Path("mcsim-env/bin").mkdir(parents=True, exist_ok=True)
    Path("mcsim-env/bin/activate").touch()
    Path("calls").write_text("")
    here = str(Path.cwd())
    environment = {"HOME": here, "PBS_O_WORKDIR": here, "PATH": f"{here}/bin:{os.environ['PATH']}"}
    environment |= dict(variable.split("=") for variable in variables.split())
    ended = subprocess.run(
        ["bash", "-c", code],
        env=environment,
        capture_output=True,
        text=True,
        start_new_session=True,
    )
    return ended, Path("calls").read_text().splitlines()


@pytest.mark.parametrize(
    ("name", "variables", "code_at_limit", "successors"),
    [
        ("array.sge", "SGE_TASK_ID=3 SGE_TASK_LAST=4", 99, []),
        ("job.sge", "", 99, []),
        ("array.pbs", "PBS_ARRAY_INDEX=2 SHARES=4", 0, [SUCCESSOR]),
        ("array.pbs", "SHARE=2 SHARES=4", 0, [SUCCESSOR]),
        ("job.pbs", "", 0, ["qsub job.pbs"]),
        ("array.lsf", "LSB_JOBID=1 LSB_JOBINDEX=3", EXIT_STOPPED, []),
        ("job.lsf", "LSB_JOBID=1", EXIT_STOPPED, []),
    ],
)
def test_a_script_runs_its_share_and_runs_again_only_after_the_time_limit(
    name, variables, code_at_limit, successors
):
    command = f"{RUN} --share 2/4" if name.startswith("array") else RUN
    for code in (0, 1):
        ended, calls = run_script(SCRIPTS[name], variables, f"exit {code}")
        assert (ended.returncode, calls) == (code, [command])

    # Grid Engine signals the job's process group. To `timeout`, SIGALRM means that its time is up.
    limit = "os.killpg(0, SIGUSR1)" if name.endswith("sge") else "os.kill(os.getppid(), SIGALRM)"
    stops_when_told = (
        f'exec {sys.executable} -Sc "import os, time; from signal import *; '
        f'signal(SIGUSR1, lambda *_: os._exit({EXIT_STOPPED})); {limit}; time.sleep(30)"'
    )
    ended, calls = run_script(SCRIPTS[name], variables, stops_when_told)
    assert (ended.returncode, calls) == (code_at_limit, [command, *successors])


def run_slurm_array(ids):
    code = (ROOT / "slurm/array.sbatch").read_text()
    array = {"MIN": min(ids), "MAX": max(ids), "COUNT": len(ids)}
    return [
        run_script(code, " ".join(f"SLURM_ARRAY_TASK_{k}={v}" for k, v in task.items()))
        for task in (array | {"ID": each} for each in ids)
    ]


@pytest.mark.parametrize("ids", [[5], [0, 1, 2], [1, 2], [3, 7], [0, 2, 4, 6, 8]], ids=str)
def test_the_tasks_of_a_slurm_array_take_every_share_once(ids):
    expected = [[f"mcsim run paper-main --share {i}/{len(ids)}"] for i in range(len(ids))]
    assert [calls for _, calls in run_slurm_array(ids)] == expected


def test_a_slurm_array_with_uneven_numbers_says_what_to_submit():
    ended, calls = run_slurm_array([1, 2, 7])[1]
    assert (ended.returncode, calls) == (2, [])
    assert "--array=0-2" in ended.stderr
