"""The quirks of users' Slurm sites, reproduced on the test bed."""

import itertools
import os
import sys
from collections import Counter
from pathlib import Path

import pytest
from bed import LOCAL_LOCKS, cached
from helpers import contents, done, logs, needs, script, wait_for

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
        ("--nodes 1", [4]),
        ("--array 1", [4]),
        ("--nodes 1 --cores 2 --slurm sbatch=--exclusive", [2]),
        ("--array 1 --cores 2 --slurm sbatch=--exclusive", [2]),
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


def test_jobs_that_squeue_never_shows_are_not_submitted_without_end(bed, undisturbed):
    path = path_with_wrappers(bed, squeue="true")
    bed.shell(f"{SUBMIT} --workers 2 --slurm 'setup=\"sleep 5\"'", PATH=path, PAUSE=0.1)
    wait_for(lambda: not bed.queue())
    assert contents("s.zarr") == undisturbed
    assert count_worker_jobs() == 2


def test_an_sbatch_that_prints_a_banner_with_digits(bed, undisturbed):
    banner = 'echo "Maintenance on 3 May"; /usr/bin/sbatch "$@"; echo 2027; echo "Quota: 80% used"'
    path = path_with_wrappers(bed, sbatch=banner)
    ended = bed.shell(f"{SUBMIT} --workers 2 --wait", PATH=path, PAUSE=0.1)
    assert Path(f"s.zarr.run/logs/driver-{ended.stdout.strip()}.out").exists()
    assert contents("s.zarr") == undisturbed
    assert count_worker_jobs() == 2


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


@pytest.mark.parametrize("goes_through", [False, True])
def test_an_sbatch_that_times_out_every_other_time(bed, undisturbed, goes_through):
    sbatch = f"""
        rm {Path("failed").absolute()} 2>/dev/null && exec /usr/bin/sbatch "$@"
        touch {Path("failed").absolute()}
        {'/usr/bin/sbatch "$@" >/dev/null' if goes_through else ""}
        echo "sbatch: error: Batch job submission failed: Socket timed out on send/recv" >&2; exit 1
    """
    path = path_with_wrappers(bed, sbatch=sbatch)
    bed.shell(f"{SUBMIT} --workers 2 --wait", PATH=path, PAUSE=0.1)
    assert contents("s.zarr") == undisturbed
    assert (len(list(Path("s.zarr.run/logs").glob("driver-*"))), count_worker_jobs()) == (1, 2)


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


def test_workers_keep_their_place_in_the_queue_over_any_number_of_requeues(bed, undisturbed):
    calls_log = Path("asked").absolute()
    path = path_with_wrappers(bed, squeue=f'date +%s.%N >>{calls_log}; exec /usr/bin/squeue "$@"')
    Path("s.zarr.run/logs").mkdir(parents=True)
    bed.shell(f"{SUBMIT} --partition closed --workers 2 --dry-run >job.sh")
    job = bed.shell("sbatch --parsable --partition=debug job.sh", PATH=path).stdout.strip()
    wait_for(lambda: "waiting in the queue" in logs())
    waiting = bed.queue("%i", "--partition=closed")
    assert len(waiting) == 2
    for attempt in (1, 2, 3):
        wait_for(lambda attempt=attempt: logs().count("waiting in the queue") >= attempt)
        calls_log.write_text("")
        if attempt == 1:
            wait_for(lambda: len(calls_log.read_text().split()) >= 3)
            times = map(float, calls_log.read_text().split())
            pauses = [later - earlier for earlier, later in itertools.pairwise(times)]
            assert pauses[-1] >= 4  # the driver calls squeue less and less often
        bed.shell(f"scancel --batch --signal=USR1 {job}")
    wait_for(lambda: logs().count("waiting in the queue") >= 4)
    assert bed.queue("%i", "--partition=closed") == waiting
    bed.as_root("login", f"scontrol update JobId={','.join(waiting)} Partition=debug")
    wait_for(lambda: not bed.queue())
    assert contents("s.zarr") == undisturbed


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
    wait_for(lambda: "connected from only 1 of 2 nodes" in logs())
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
    """The replication kills its Dask worker, as Slurm does when a job exceeds its memory."""
    fatal = run("study.toml", reps=2)["estimate"].sel(n=5, methods="mean")[1].item()
    greedy = f'os.path.exists("short") and data.mean() == {fatal!r} and os.kill(os.getppid(), 9)'
    Path("study.py").write_text(Path("study.py").read_text().replace('note("mean")', greedy))
    Path("short").touch()
    bed.shell(f"{SUBMIT} --reps 2 --nodes 1 --wait")
    assert "lack of memory" in bed.shell("mcsim status s.zarr").stdout
    assert (mcsim.load("s.zarr")["status"] == 3).values.sum(axis=2).tolist() == [[0, 2], [0, 0]]
    os.unlink("short")
    bed.shell(f"{SUBMIT} --reps 2 --array 2 --retry-failed --wait")
    assert (mcsim.load("s.zarr")["status"] == 1).all()
