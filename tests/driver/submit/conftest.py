"""Fake commands of Slurm, which keep their queue in a file."""

import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import script

from mcsim.engine.cluster.slurm import store_tag

# A line of the queue is "uid|user|id|state|reason|name".
SQUEUE = """
[ -e fail ] && { echo "squeue: error: Munge decode failed" >&2; exit 1; }
lines=$(cat queue)
for option; do case $option in
    --user=*) lines=$(grep "^${option#*=}|" <<<"$lines") ;;
    --jobs=*) lines=$(grep -E "^[^|]*.[^|]*.($(tr , '|' <<<"${option#*=}"))[_|]" <<<"$lines") ;;
esac; done
[[ $* = *--states=all* ]] || lines=$(grep -E 'PENDING|RUNNING|COMPLETING' <<<"$lines")
[[ $* = *%U* ]] && echo "$lines" || cut -d'|' -f3- <<<"$lines"
"""
SBATCH = """
[ -e refusal ] && { cat refusal >&2; exit 1; }
echo 7
"""
SCANCEL = """
echo "$@" >>cancelled
[ -e refusal ] && { cat refusal >&2; exit 1; }
for id; do sed -i -E "/^[^|]*.[^|]*.$id[_|]/s/PENDING|RUNNING/CANCELLED/" queue; done
"""


class FakeSlurm:
    """The queue, and `steps`: functions, of which one is called at each pause between polls."""

    def __init__(self):
        self.steps = []
        self.now = 0.0
        commands = {"squeue": SQUEUE, "sbatch": SBATCH, "scancel": SCANCEL}
        for name, text in (commands | {"scontrol": "cat config"}).items():
            script(f"bin/{name}", text)
        self.queue()

    def job(self, id, state, reason="n1", name="mcsim-study", store="s.zarr", user=None):
        owner = f"{os.getuid() + 1}|{user}" if user else f"{os.getuid()}|me"
        tag = f"-{store_tag(Path(store))}" if store else ""
        return f"{owner}|{id}|{state}|{reason}|{name}{tag}\n"

    def queue(self, *jobs):
        Path("queue").write_text("".join(jobs))

    def cancelled(self):
        return Path("cancelled").read_text().splitlines() if Path("cancelled").exists() else []

    def sleep(self, seconds):
        self.now += seconds
        assert self.now < 1000, "it waits for ever"
        if self.steps:
            self.steps.pop(0)()

    def run_job(self, store="s.zarr"):
        """Run the submitted script, as the only task of an array."""
        environment = os.environ | {"SLURM_ARRAY_TASK_ID": "0", "SLURM_CPUS_PER_TASK": "1"}
        command = ["bash", f"{store}.run/job.sbatch"]
        ended = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert ended.returncode == 0, ended.stderr


@pytest.fixture
def slurm(monkeypatch):
    """Fake Slurm. Pauses between polls take no time, and sbatch answers with job 7."""
    fake = FakeSlurm()
    monkeypatch.setenv("PATH", str(Path("bin").absolute()), prepend=":")
    clock = SimpleNamespace(sleep=fake.sleep, monotonic=lambda: fake.now)
    for module in ("following", "cancelling"):
        monkeypatch.setattr(f"mcsim.driver.submit.{module}.time", clock)
    return fake
