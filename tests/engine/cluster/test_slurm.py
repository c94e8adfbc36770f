"""The three ways of submitting (worker jobs, one allocation, an array), on the test bed."""

import json
import re
import shlex
from collections import Counter
from pathlib import Path

import pytest
from bed import ADDRESSES, LOCAL_LOCKS, cached
from helpers import ROOT, contents, done, edit, logs, wait_for

import mcsim

pytestmark = pytest.mark.slow

SUBMIT = "mcsim submit study.toml --out s.zarr"
AWKWARD_STORE = """it's "a" $(touch hacked) %j #1;.zarr"""


def status(bed):
    return json.loads(bed.shell("mcsim status s.zarr --json").stdout)


@pytest.mark.parametrize(
    ("way", "workers"),
    [("--workers 6 --cores 3", 6), ("--nodes 2 --cores 3", 6), ("--array 2 --cores 3", 6)],
)
def test_each_way_uses_every_core_and_computes_nothing_twice(bed, undisturbed, way, workers):
    """No replication ends until all workers hold one, so none may wait for another's result."""
    Path("met").mkdir()
    command = f"mcsim submit study.toml --out {shlex.quote(AWKWARD_STORE)} {way} --wait"
    bed.shell(command, MEET=workers, CALLS="calls")
    assert Counter(path.name[:2] for path in Path("met").iterdir()) == {"n1": 3, "n2": 3}
    assert Counter(Path("calls").read_text().split()) == {"mean": 80, "bootstrap": 80}
    assert contents(AWKWARD_STORE) == undisturbed
    assert "replications done" in logs(AWKWARD_STORE)
    assert not Path("hacked").exists()


def test_the_paper_gives_a_local_runs_bits_in_each_way_and_compiles_once(bed, run):
    """Each job has a new $TMPDIR. The home folder has node-local locks, and caches names."""
    bed.mount(LOCAL_LOCKS + cached(3))
    run("paper-main", "local.zarr", reps=20)
    notices = []
    for i, way in enumerate(["--nodes 2", "--workers 4", "--array 2"]):
        command = f"mcsim submit paper-main --reps 20 --out {i}.zarr {way} --cores 2 --wait"
        bed.shell(f"export TMPDIR=$(mktemp -d); {command}")
        assert contents(f"{i}.zarr") == contents("local.zarr")
        notices.append(logs(f"{i}.zarr").count("Compiling"))
    kept = sorted(path.name.split("-")[0] for path in bed.home.glob(".cache/mcsim-kernels*/*/*"))
    assert kept == ["fit_grid", "tune"]
    assert notices in ([1, 0, 0], [2, 0, 0])  # two workers may each compile one kernel


@pytest.mark.parametrize(
    ("name", "options", "more"),
    [("driver", "", "--workers 1"), ("allocation", "-N2 -n3", ""), ("array", "-a1-2", "")],
)
def test_the_plain_scripts(bed, undisturbed, name, options, more):
    bed.shell(f"sbatch {options} {ROOT}/slurm/{name}.sbatch study.toml --out s.zarr {more}")
    wait_for(lambda: not bed.queue())
    assert contents("s.zarr") == undisturbed


def test_an_array_refuses_to_mix_results_after_an_unseen_change_and_can_recompute_them(bed):
    edit("study.py", "SHIFT = 1.0", 'SHIFT = float(os.environ["SHIFT"])')
    command = f"{SUBMIT} --array 3 --wait"
    bed.shell(command, SHIFT=0)
    refusal = bed.shell(f"{command} --reps 50", code=1, SHIFT=100).stderr
    assert "would now give other results than the store holds" in refusal
    assert (done("s.zarr"), len(status(bed)["doubts"])) == (80, 1)
    bed.shell(f"{command} --reps 50 --recompute", SHIFT=100)
    assert (mcsim.load("s.zarr")["estimate"] > 90).sum() == 200
    assert {check["outcome"] for check in status(bed)["checks"]} <= {"passed", "skipped"}


def listening_servers(bed, host):
    """Check that a host's Dask servers refuse strangers, and return their kinds.

    The check runs on the host itself, since no other can reach its loopback.
    """
    processes = [process.pid for process in bed.pythons("-m", [host])]
    code = (
        "import pathlib, psutil, probes; print(*probes.assert_closed("
        f"map(psutil.Process, {processes}), pathlib.Path('s.zarr.run'), '{ADDRESSES[host]}'))"
    )
    return bed.shell(f'python -c "{code}"', host, PYTHONPATH=ROOT / "tests").stdout.split()


def test_a_driver_with_worker_jobs(bed, undisturbed):
    gate = Path("gate").absolute()
    gate.touch()
    Path("site.toml").write_text('workers = 9\nsetup = ["echo set up $SLURM_JOB_NAME"]')
    job = bed.shell(f"{SUBMIT} --site site.toml --workers 2", GATE=gate).stdout.strip()
    assert "already works on this store" in bed.shell(SUBMIT, code=2).stderr
    wait_for(lambda: status(bed)["workers"] == 2)
    seen = status(bed)
    assert [listed["state"] for listed in seen["jobs"]] == ["RUNNING"] * 3
    node = re.fullmatch(r"ssh -N -L (\d+):127.0.0.1:\1 -J user@login user@(n.)", seen["ssh"])[2]
    panel = f"import probes; print(probes.dashboard_tasks('{seen['dashboard']}'))"
    assert "n=5" in bed.shell(f'python -c "{panel}"', node, PYTHONPATH=ROOT / "tests").stdout
    servers = listening_servers(bed, "n1") + listening_servers(bed, "n2")
    assert sorted(servers) == ["Scheduler", "Worker", "Worker"]
    worker_jobs = [listed["id"] for listed in seen["jobs"] if listed["id"] != job]
    bed.shell(f"scancel {' '.join(worker_jobs)}")
    wait_for(lambda: logs().count("set up mcsim-worker") > 2)  # the lost workers are replaced
    gate.unlink()
    wait_for(lambda: not bed.queue())
    assert contents("s.zarr") == undisturbed
    assert not list(Path().rglob("*.pem"))


def test_scancel_and_resubmission_in_another_way(bed, undisturbed):
    job = bed.shell(f"{SUBMIT} --workers 1", PAUSE=0.3).stdout.strip()
    wait_for(lambda: done("s.zarr") > 4)
    bed.shell(f"scancel {job}")
    wait_for(lambda: not bed.queue(), 60)
    assert done("s.zarr") < 80
    bed.shell(f"{SUBMIT} --nodes 1 --wait")
    assert contents("s.zarr") == undisturbed


def test_slurms_own_walltime_signal_requeues_the_job_and_redoes_a_method_once(
    bed, run, undisturbed
):
    """With a walltime of a minute, the signal comes at Slurm's first check after the start."""
    run("study.toml", "s.zarr")
    gate = Path("gate").absolute()
    calls = Path("calls")
    command = f"{SUBMIT} --array 2 --walltime 1 --redo mean"
    job = bed.shell(command, PAUSE=0.1, GATE=gate, CALLS=calls).stdout.strip()
    wait_for(lambda: calls.exists() or "walltime is ending" in logs())
    gate.touch()
    wait_for(lambda: bed.shell(f"scontrol show job {job}").stdout.count("Restarts=0") == 0)
    assert "walltime is ending" in logs()
    gate.unlink()
    wait_for(lambda: not bed.queue(), 200)
    assert contents("s.zarr") == undisturbed
    assert set(calls.read_text().split()) == {"mean"}
    assert 80 <= len(calls.read_text().split()) <= 82  # a step may be running at the next signal
    assert len(list(Path("s.zarr/__mcsim/revisions").iterdir())) == 2


def test_workers_retire_before_their_walltime_and_are_replaced(bed, undisturbed):
    gate = Path("gate").absolute()
    gate.touch()
    bed.shell(f"{SUBMIT} --workers 1 --walltime 1 --slurm driver_walltime=10", GATE=gate)
    wait_for(lambda: "lifetime-reached" in logs())
    gate.unlink()
    wait_for(lambda: not bed.queue())
    assert len(list(Path("s.zarr.run/logs").glob("worker-*"))) > 1
    assert "TIME LIMIT" not in logs()
    assert contents("s.zarr") == undisturbed


def test_requeues_without_progress_are_capped(bed):
    job = bed.shell(f"{SUBMIT} --array 1", PAUSE=1000).stdout.strip()
    for attempt in (1, 2, 3):
        wait_for(lambda attempt=attempt: logs().count("Dashboard") >= attempt)
        bed.shell(f"scancel --batch --signal=USR1 {job}")
    wait_for(lambda: not bed.queue())
    assert "no replication was finished in 3 walltimes" in logs()


def test_an_array_runs_to_a_precision(bed, run):
    precision = {"reps": 400, "precision.summary": "estimate", "precision.mcse": 0.03}
    expected = run("study.toml", set=precision | {"block": 50})
    settings = " ".join(f"--set {key}={value}" for key, value in precision.items())
    bed.shell(f"{SUBMIT} {settings} --set block=50 --array 3 --wait")
    assert mcsim.load("s.zarr").equals(expected)
    assert len(set(expected["status"].sum(["replication", "methods"]).values)) == 2


def test_workers_that_never_connect_are_diagnosed(bed):
    failure = bed.shell(f"{SUBMIT} --workers 3 --slurm worker_interface=ib9 --wait", code=1).stderr
    assert "never connect" in failure
    assert "ib9" in failure


def test_sbatchs_refusal_is_passed_on(bed):
    assert "nvalid partition" in bed.shell(f"{SUBMIT} --partition nowhere", code=1).stderr


def test_a_queued_job_runs_what_was_submitted_and_keeps_if_told_to(bed, undisturbed):
    held = f"{SUBMIT} --workers 2 --slurm 'sbatch=[\"--begin=now+4\"]'"
    bed.shell(f"{SUBMIT} --reps 8 --array 1 --wait")
    edit("study.py", "SHIFT = 1.0", "SHIFT = 2 / 2")
    bed.shell(f"{held} --keep && sed -i 's,2 / 2,5,' study.py && rm study.toml")
    wait_for(lambda: not bed.queue())
    files = contents("s.zarr")
    assert "SHIFT" in files.pop("zarr.json")["attributes"]["kept"], logs()
    assert files == {name: data for name, data in undisturbed.items() if name != "zarr.json"}


def test_a_rival_in_r_gives_a_local_runs_bits(bed, run):
    run("quantreg-lasso", "local.zarr", reps=6)
    bed.shell("mcsim submit quantreg-lasso --reps 6 --out s.zarr --nodes 2 --wait")
    assert contents("s.zarr") == contents("local.zarr")


@pytest.mark.parametrize("way", ["--workers 2", "--nodes 2", "--array 3"])
def test_each_cell_is_prepared_once_and_on_a_compute_node(bed, way):
    prepare = (
        "def prepare(n):\n    note(f'prepare@{os.uname().nodename[0]}')\n    return {'k': n}\n"
    )
    edit("study.py", "def meet():", f"{prepare}\n\ndef meet():")
    edit("study.toml", "reps = 40", 'reps = 6\nprepare = "study.py:prepare"')
    bed.shell(f"{SUBMIT} {way} --wait", CALLS="calls")
    assert Counter(Path("calls").read_text().split()) == {
        "prepare@n": 2,
        "mean": 12,
        "bootstrap": 12,
    }
    assert len(list(Path("s.zarr.run/logs").glob("worker-*"))) <= 2  # no job queues a second time
