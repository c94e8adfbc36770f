"""The limits and quirks of users' machines that can be tested without Slurm."""

import itertools
import socket
import sysconfig
import threading
import time
import venv
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import dask.system
import numpy as np
import pytest
from helpers import MCSIM, ROOT, edit, wait_for
from sortedcontainers import SortedDict

import mcsim
from mcsim.engine.cluster import node, pool
from mcsim.engine.cluster.node import usable_cpus
from mcsim.engine.cluster.scheduler import Scheduler
from mcsim.engine.runner.supervisor import RunnerSupervisor
from mcsim.engine.runner.tasks import Task
from mcsim.experiment.checked import read_experiment

RUN = ["run", "study.toml", "--out", "s.zarr"]


def mcsim_under_ulimit(option):
    return ["bash", "-c", f'ulimit {option}; exec "$@"', "bash", *MCSIM]


@pytest.mark.slow
def test_a_soft_limit_on_open_files_is_raised(start, study):
    Path("met").mkdir()
    start(*RUN, "--workers", 6, command=mcsim_under_ulimit("-Sn 30"), MEET=6).finish()


@pytest.mark.slow
def test_a_hard_limit_on_open_files_is_reported_and_respected(start, study):
    log = start(*RUN, "--workers", 60, command=mcsim_under_ulimit("-n 112")).finish()
    assert "112 open files (ulimit -Hn) allows 3 workers, not 60" in log


def test_every_thread_of_a_users_cluster_works(run, study, monkeypatch):
    Path("met").mkdir()
    monkeypatch.setenv("MEET", "2")
    assert (run(study, set={"timeout": 100})["status"] == 1).all()


@pytest.mark.slow
def test_a_temporary_folder_without_locks(start):
    """Locks fail in every process, including the runner that loads the solver."""
    Path("sitecustomize.py").write_text(
        "import fcntl\ndef refuse(*_):\n    raise OSError(38, 'no locks')\nfcntl.flock = refuse"
    )
    mcsim.replay("paper-main", 0, {"scenario": 1})  # compiles, if nothing has
    start("run", "paper-main", "--reps", 1, "--workers", 1, PYTHONPATH=Path.cwd()).finish()
    assert (mcsim.load("paper-main.zarr")["status"] == 1).all()


@pytest.mark.slow
def test_packages_from_a_module_on_the_pythonpath(start, cli):
    """The interpreter has no packages of its own."""
    venv.create("bare")
    cli("new", "demo")
    packages = f"{sysconfig.get_path('purelib')}:{ROOT}"
    for _ in range(2):
        command = ["bare/bin/python", "-m", "mcsim"]
        log = start("run", "demo.toml", "--reps", 3, command=command, PYTHONPATH=packages).finish()
    assert "done already" in log


@pytest.mark.slow
def test_results_wait_on_their_workers_while_the_driver_is_behind(client, study):
    experiment = read_experiment(study, {})
    with closing(pool.TaskPool(client, experiment.packed())) as task_pool:
        tasks = [Task(0, range(rep, rep + 1), np.ones((1, 2), bool)) for rep in range(30)]
        task_pool.submit(list(map(pool.Attempt, tasks)), ["all"])
        wait_for(lambda: all(sent.future.done() for sent in task_pool._sent.values()))
        wait_for(lambda: task_pool._fetched.qsize() >= pool.MIN_FETCH_LIMIT)
        time.sleep(1)
        assert task_pool._fetched.qsize() == pool.MIN_FETCH_LIMIT
        answers = []
        wait_for(lambda: answers.extend(task_pool.answers()) or len(answers) == 30)


def test_workers_can_be_listed_while_they_come_and_go():
    listed = SortedDict()
    dask_scheduler = SimpleNamespace(workers=listed)
    is_over = threading.Event()

    def churn():
        for i in itertools.takewhile(lambda _: not is_over.is_set(), itertools.count()):
            listed[i] = SimpleNamespace(address=i, name=i, nthreads=1, processing=())
            listed.pop(i - 1000, None)

    threading.Thread(target=churn, daemon=True).start()
    try:
        wait_for(lambda: len(listed) >= 1000)
        for _ in range(300):
            assert len(Scheduler.workers(SimpleNamespace(_dask_scheduler=dask_scheduler))) >= 1000
    finally:
        is_over.set()


def test_a_task_with_large_results_ends_at_its_byte_limit(study):
    edit("study.py", "[data.min(), data.max()]", "np.zeros(1000)")
    task = Task(0, range(40), np.ones((40, 2), bool), nbytes=20_000)
    packed = read_experiment(study, {}).packed()
    with closing(RunnerSupervisor(packed, threading.Event())) as supervisor:
        method_results = supervisor.run(task).method_results
    assert [results.reps.tolist() for results in method_results] == [[0, 1, 2]] * 2


@pytest.mark.parametrize(
    ("variables", "cpus"),
    [
        ({"CPUS_PER_TASK": 1}, 1),
        ({"CPUS_PER_TASK": 1, "CPUS_ON_NODE": 48}, 48),
        ({"CPUS_PER_TASK": 3, "CPUS_ON_NODE": 48, "STEP_NUM_TASKS": 16, "STEP_NUM_NODES": 1}, 3),
    ],
)
def test_cpus_are_counted_from_slurms_variables(monkeypatch, variables, cpus):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert usable_cpus() == cpus


@pytest.mark.parametrize(
    ("variables", "hosts", "cpus"),
    [
        ("JOB_ID=1,NSLOTS=1", "", 1),
        ("JOB_ID=1,NSLOTS=9,PE_HOSTFILE=hosts", "n2 4 a@n2 X\nn1.org 2 a@n1 X\nn1 3 b@n1 X\n", 5),
        ("JOB_ID=1,NSLOTS=9,PE_HOSTFILE=hosts", "n1-ib 4 a@n1 X\n\nn2-ib 5 a@n2 X\n", 4),
        ("JOB_ID=1,NSLOTS=9,PE_HOSTFILE=missing", "", 9),
        ("PBS_JOBID=1.pbs,NCPUS=6,PBS_NODEFILE=hosts", "n1\nn2\n", 6),
        ("PBS_JOBID=1.pbs,NCPUS=1,PBS_NODEFILE=hosts", "n1\nn1\nn1\nn10\n", 3),
        ("PBS_JOBID=1.torque,PBS_NUM_PPN=7", "", 7),
        ("LSB_JOBID=1,LSB_DJOB_NUMPROC=8,LSB_MCPU_HOSTS=n2 5 n1 3 ", "", 3),
        ("LSB_JOBID=1,LSB_DJOB_NUMPROC=8", "", 8),
        ("NSLOTS=1,NCPUS=1,PBS_NUM_PPN=1,LSB_DJOB_NUMPROC=1", "", 64),  # outside a job
        ("JOB_ID=of-a-build-server,NSLOTS=²", "", 64),
        ("SLURM_CPUS_ON_NODE=12,PBS_JOBID=1,NCPUS=1", "", 12),  # Slurm's imitation of PBS
    ],
)
def test_cpus_are_counted_from_other_schedulers_variables(monkeypatch, variables, hosts, cpus):
    monkeypatch.setattr(socket, "gethostname", lambda: "n1.cluster.org")
    monkeypatch.setattr(dask.system, "cpu_count", lambda: 64)
    Path("hosts").write_text(hosts)
    for variable in variables.split(","):
        monkeypatch.setenv(*variable.split("="))
    assert usable_cpus() == cpus


def test_the_tunnel_from_another_schedulers_job_passes_the_submitting_host(monkeypatch):
    monkeypatch.delenv("SSH_CONNECTION", raising=False)
    assert not node.is_remote()
    for name, value in {"JOB_ID": "1", "NSLOTS": "1", "SGE_O_HOST": "login2"}.items():
        monkeypatch.setenv(name, value)
    assert node.is_remote()
    assert "@login2 " in node.ssh_tunnel_command(8787, None)
