"""The quirks of users' Slurm sites, reproduced on the test bed."""

import os
import sys
from collections import Counter
from pathlib import Path

import pytest
from bed import LOCAL_LOCKS, cached
from helpers import contents, done, edit, logs, needs, script, wait_for

import mcsim

pytestmark = pytest.mark.slow

SUBMIT = "mcsim submit study.toml --out s.zarr"


def count_worker_jobs():
    return len(list(Path("s.zarr.run/logs").glob("worker-*")))


def path_with_wrappers(bed, **programs):
    """Write these scripts, and return a PATH on which they hide Slurm's commands of their names."""
    for name, text in programs.items():
        script(f"bin/{name}", text)
    return f"{Path('bin').absolute()}:{bed.environment['PATH']}"


@pytest.mark.parametrize(
    ("way", "by_node"),
    [
        ("--workers 7", [3, 4]),  # the driver's node works too
        ("--nodes 1 --threads 2", [2]),
        ("--array 1 --cores 2", [2]),
    ],
)
def test_a_partition_of_whole_nodes(bed, way, by_node):
    Path("met").mkdir()
    bed.shell(f"{SUBMIT} --partition whole {way} --wait", MEET=sum(by_node))
    hosts = Counter(path.name.partition("-")[0] for path in Path("met").iterdir())
    assert sorted(hosts.values()) == by_node


def test_a_hidden_partition(bed, undisturbed):
    bed.shell(f"{SUBMIT} --partition secret --workers 2 --wait", PAUSE=0.1)
    assert contents("s.zarr") == undisturbed
    assert count_worker_jobs() == 2


def test_each_worker_gets_its_memory_and_its_gpu_and_the_driver_neither(bed):
    """The partition caps the memory for each CPU, so Slurm grants twice the CPUs."""
    seen = "os.environ['CUDA_VISIBLE_DEVICES']"
    edit("study.py", 'note("mean")', f"note(f'{{os.getpid()}}:' + {seen})")
    edit("study.py", 'note("bootstrap")', "pass")
    Path("met").mkdir()
    Path("site.toml").write_text(
        'gpus = 1\nmemory = "2G"\ncores = 2\npartition = "capped"\ndriver_sbatch = ["-w n2"]'
    )
    bed.shell(f"{SUBMIT} --site site.toml --workers 2 --wait", MEET=2, CALLS="calls", PAUSE=0.05)
    runners = set(Path("calls").read_text().split())
    assert sorted(runner.partition(":")[2] for runner in runners) == ["0", "1"]
    assert "4 CPUs, not the 2 that it asked for. It runs 2 workers with at least 2G" in logs()


@pytest.mark.parametrize("way", ["--nodes 2", "--workers 1", "--array 1"])
def test_a_node_that_lacks_a_program_costs_only_time(bed, run, way):
    """Slurm fills n1 first, so the last two ways have no other node until they ask for one."""
    edit("study.py", 'note("mean")', 'assert os.uname().nodename != "n1", "no Rscript"')
    run("study.toml", "expected.zarr")
    assert "ode n1" in bed.shell(f"{SUBMIT} {way} --wait; mcsim status s.zarr").stdout
    assert contents("s.zarr") == contents("expected.zarr")
    assert "mean: AssertionError: no Rscript" in logs()


def test_the_name_of_a_jobs_cluster_is_kept(bed):
    """The test bed has only one cluster, so wrappers pretend that jobs go to another."""
    calls_log = Path("asked").absolute()
    elsewhere = f'echo "$@" >>{calls_log}; exec /usr/bin/${{0##*/}} "${{@/--clusters=far/--quiet}}"'
    squeue = elsewhere.replace("--quiet", "--all")
    path = path_with_wrappers(
        bed, sbatch='echo "$(/usr/bin/sbatch "$@");far"', squeue=squeue, scancel=elsewhere
    )
    job = bed.shell(f"{SUBMIT} --workers 1 --wait", PATH=path, PAUSE=0.1).stdout.strip()
    by_number = [line for line in calls_log.read_text().splitlines() if "--jobs=" in line]
    assert {line.rpartition("=")[2] for line in by_number} == {job, str(int(job) + 1)}
    assert all("--clusters=far" in line for line in by_number)
    assert "--clusters=far --me" in calls_log.read_text()


def test_explicit_options_beat_the_environment(bed):
    variables = {"SBATCH_PARTITION": "closed", "SBATCH_ACCOUNT": "old", "SQUEUE_STATES": "all"}
    flags = "--partition all --account new --workers 1 --wait"
    flags += " --slurm 'setup=\"echo in $SLURM_JOB_PARTITION for $SLURM_JOB_ACCOUNT\"'"
    bed.shell(f"{SUBMIT} {flags}", **variables)
    assert logs().count("in all for new") == 2
    bed.shell(f"{SUBMIT} {flags} --reps 44", **variables)  # the job that ended is not in the way
    assert done("s.zarr") == 88


@pytest.mark.parametrize("way", ["--nodes 2", "--workers 1"])
def test_submitting_from_a_job_that_has_its_own_memory(bed, undisturbed, way):
    outer = "sbatch --wait --mem=1G --array=5 --cpus-per-task=2 --output=outer.out"
    bed.shell(f"{outer} --wrap '{SUBMIT} {way} --memory 600M --wait' || ! cat outer.out")
    assert contents("s.zarr") == undisturbed


def test_waiting_and_running_workers_outlast_their_driver(bed, undisturbed):
    """One worker job runs while the other waits. The driver is requeued twice, and then killed."""
    gate = Path("gate").absolute()
    gate.touch()
    flags = "--workers 2 --slurm worker_sbatch=--partition=closed"
    job = bed.shell(f"{SUBMIT} {flags}", GATE=gate).stdout.strip()
    wait_for(lambda: "waiting in the queue" in logs())
    running, waiting = sorted(bed.queue("%i", "--partition=closed"))
    bed.as_root("login", f"scontrol update JobId={running} Partition=debug")

    def wait_until_served(drivers):
        wait_for(lambda: logs().count("Registered to") == drivers)
        assert sorted(bed.queue()) == sorted([job, running, waiting])

    wait_until_served(1)
    bed.shell(f"scancel --batch --signal=USR1 {job}")  # as at the end of its walltime
    wait_until_served(2)
    bed.shell(f"scontrol requeue {job}")  # as when it is preempted
    wait_until_served(3)
    (driver,) = bed.pythons("--launch")
    driver.kill()
    wait_for(lambda: job not in bed.queue())
    gate.unlink()
    bed.shell(f"{SUBMIT} {flags} --wait")
    assert contents("s.zarr") == undisturbed
    assert count_worker_jobs() == 1
    wait_for(lambda: not bed.queue(), 30)


def test_a_hostname_that_stands_for_loopback(bed):
    """The driver shares the controller's node, so only the route to the other node helps."""
    bed.write_hosts_files(own_address="127.0.1.1")
    Path("met").mkdir()
    bed.shell(f"{SUBMIT} --nodes 2 --partition all --slurm sbatch=--exclude=n2 --wait", MEET=2)
    assert {path.name.partition("-")[0] for path in Path("met").iterdir()} == {"login", "n1"}


def test_a_command_that_starts_python_and_a_node_that_lacks_it(bed, undisturbed):
    """The script `container` stands in for `apptainer exec`."""
    script("container", '[ $(hostname) = n1 ] || exit 1\necho "$*" >>started\nexec "$@"')
    gate = Path("gate").absolute()
    gate.touch()
    bed.shell(f"{SUBMIT} --nodes 2 --slurm 'python=./container {sys.executable}'", GATE=gate)
    wait_for(lambda: "Node n2 is no longer used" in logs())
    gate.unlink()
    wait_for(lambda: not bed.queue())
    assert contents("s.zarr") == undisturbed
    modules = [line.split()[3] for line in Path("started").read_text().splitlines()]
    assert modules == ["mcsim", "mcsim.engine.cluster.worker"]


def test_growing_by_an_array_with_cached_look_ups_and_node_local_locks(bed, run):
    run("study.toml", "expected.zarr", set={"n": [5, 9, 20], "reps": 50})
    bed.mount(LOCAL_LOCKS + cached(8))
    bed.shell(f"{SUBMIT} --array 2 --cores 3 --wait")
    bed.shell(f"{SUBMIT} --array 2 --cores 3 --reps 50 --set n=5,9,20 --wait")
    assert "s.zarr: complete, 150 of 150" in bed.shell("mcsim status s.zarr").stdout
    assert contents("s.zarr") == contents("expected.zarr")


def test_a_node_whose_clock_is_an_hour_behind(bed, undisturbed):
    needs("faketime")
    gate = Path("gate").absolute()
    gate.touch()
    behind = "env NO_FAKE_STAT=1 faketime -f -1h"
    script("python", f'[ $(hostname) = n2 ] && exec {behind} python "$@"\nexec python "$@"')
    bed.shell(f"{SUBMIT} --nodes 2 --slurm python=./python", GATE=gate)
    for clock in (behind, behind.replace("-1h", "+1h")):
        status = f"{clock} mcsim status s.zarr"
        wait_for(lambda status=status: "running, 2 workers" in bed.shell(status).stdout)
    gate.unlink()
    wait_for(lambda: not bed.queue())
    assert contents("s.zarr") == undisturbed


def test_a_replication_that_takes_its_whole_job_down_is_named_and_can_be_retried(bed, run):
    """The replication kills its Dask worker, as Slurm does when a job exceeds its memory.

    The replications that run beside it are lost with it, and must not be blamed.
    """
    fatal = run("study.toml", reps=2)["estimate"].sel(n=5, methods="mean")[1].item()
    greedy = f'os.path.exists("short") and data.mean() == {fatal!r} and os.kill(os.getppid(), 9)'
    Path("study.py").write_text(Path("study.py").read_text().replace('note("mean")', greedy))
    Path("short").touch()
    bed.shell(f"{SUBMIT} --reps 2 --nodes 1 --cores 2 --wait", PAUSE=0.5)
    assert "lack of memory" in bed.shell("mcsim status s.zarr").stdout
    assert (mcsim.load("s.zarr")["status"] == 3).values.sum(axis=2).tolist() == [[0, 2], [0, 0]]
    os.unlink("short")
    bed.shell(f"{SUBMIT} --reps 2 --array 2 --retry-failed --wait")
    assert (mcsim.load("s.zarr")["status"] == 1).all()
