"""What each kind of job asks Slurm for, and how its workers divide what it is granted."""

import os
import re
from pathlib import Path

import pytest
from helpers import MCSIM

import mcsim
from mcsim.driver.run.granted import resource_notices
from mcsim.engine.cluster.resources import gpu_environment
from mcsim.engine.cluster.script import sbatch_script, worker_script
from mcsim.engine.cluster.site import read_site
from mcsim.engine.cluster.slurm import store_tag
from mcsim.engine.cluster.worker_source import WorkerSource

STORE = Path("s.zarr")


def directives(threads=1, **keys):
    """Return the options of each kind of job."""
    site = read_site(None, keys)
    in_one_allocation = read_site(None, keys | {"nodes": 2})
    scripts = {
        "driver": sbatch_script("s", [], STORE, Path("logs"), site, None, threads),
        "worker": worker_script(site, threads, STORE, Path("run")),
        "array": sbatch_script("s", [], STORE, Path("logs"), site, 2, threads),
        "nodes": sbatch_script("s", [], STORE, Path("logs"), in_one_allocation, None, threads),
    }
    return {kind: re.findall("#SBATCH (.*)", script) for kind, script in scripts.items()}


def jobs_with(option, **keys):
    return [kind for kind, options in directives(**keys).items() if option in options]


COMPUTING = ["worker", "array", "nodes"]


@pytest.mark.parametrize(
    ("keys", "option", "kinds"),
    [
        ({"threads": 4}, "--cpus-per-task=4", COMPUTING),
        ({"threads": 4, "cores": 10}, "--cpus-per-task=8", COMPUTING),
        ({"memory": "4G"}, "--mem-per-cpu=4G", COMPUTING),
        ({"memory": "4G", "threads": 3}, "--mem-per-cpu=1366M", COMPUTING),
        ({"gpus": 1, "cores": 2}, "--gres=gpu:2", COMPUTING),
        ({"gpus": "a100:2", "cores": 8, "threads": 4}, "--gres=gpu:a100:4", COMPUTING),
        ({"gpus": 1, "sbatch": "--gres=disk:9"}, "--gpus-per-node=1", COMPUTING),
        ({"gpus": 0}, "--gres=gpu:0", []),
        ({"driver_sbatch": "--qos=long"}, "--qos=long", ["driver"]),
        ({"worker_sbatch": "--qos=long"}, "--qos=long", COMPUTING),
        ({"sbatch": "--qos=long"}, "--qos=long", ["driver", *COMPUTING]),
        ({"sbatch": "--gres=gpu:2"}, "--gres=gpu:2", COMPUTING),
        ({"sbatch": "--qos long -G 1"}, "-G 1", COMPUTING),
        ({"sbatch": "--gres=disk:9"}, "--gres=disk:9", ["driver", *COMPUTING]),
        (
            {"sbatch": "--mail-type=END --comment='a -G'"},
            "--mail-type=END",
            ["driver", "array", "nodes"],
        ),
        ({"sbatch": "--comment='a -G'"}, "--comment='a -G'", ["driver", *COMPUTING]),
    ],
)
def test_each_option_reaches_the_jobs_that_need_it(keys, option, kinds):
    assert jobs_with(option, **keys) == kinds


@pytest.mark.parametrize("option", ["--job-name=mine", "-J mine", "-Jmine", "--job-name 'mine'"])
def test_a_job_name_of_ones_own_keeps_the_stores_tag(option):
    for kind, options in directives(sbatch=option).items():
        name = "mcsim-worker" if kind == "worker" else "mine"
        assert [each for each in options if name in each or "mine" in each] == [
            f"--job-name={name}-{store_tag(STORE)}"
        ]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"memory": "1G", "sbatch": "--mem=2G"}, "--memory 1G and the sbatch option --mem=2G"),
        ({"gpus": 1, "worker_sbatch": "--gres=gpu:1"}, "both ask for GPUs"),
        ({"gpus": "many"}, "gpus: 'many' is not a number of GPUs"),
        ({"driver_sbatch": "qos=long"}, "is not an option of sbatch"),
        ({"sbatch": "--clusters=a,b"}, "several clusters"),
        ({"sbatch": "-M all"}, "several clusters"),
    ],
)
def test_options_that_cannot_be_obeyed_are_refused(keys, words):
    with pytest.raises(mcsim.InputError, match=words):
        directives(**keys)


def test_a_list_of_clusters_in_the_environment_is_refused(monkeypatch):
    monkeypatch.setenv("SLURM_CLUSTERS", "a,b")
    with pytest.raises(mcsim.InputError, match="SLURM_CLUSTERS names several clusters"):
        directives()


@pytest.fixture
def in_job(monkeypatch):
    def set_variables(**variables):
        for name, value in {"JOB_ID": 1, **variables}.items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    return set_variables


@pytest.mark.parametrize(
    ("cpus", "megabytes_per_cpu", "keys", "threads", "workers"),
    [
        (4, 1024, {"memory": "4G"}, 1, 1),  # MaxMemPerCPU
        (6, 834, {"memory": "2500M", "cores": 2}, 1, 2),
        (4, 625, {"memory": "2500M"}, 2, 1),
        (48, 1024, {"memory": "1G"}, 1, 48),  # a whole node
        (48, 500, {}, 4, 12),
        (48, 500, {"gpus": 1}, 1, 1),
        (4, 500, {"cores": 2}, 1, 2),  # hyperthreads
    ],
)
def test_further_cpus_get_workers_only_as_far_as_the_user_allows(
    in_job, cpus, megabytes_per_cpu, keys, threads, workers
):
    in_job(CPUS_ON_NODE=cpus, MEM_PER_CPU=megabytes_per_cpu)
    source = WorkerSource(site=read_site(None, keys))
    assert source.count_local_workers(threads) == workers
    (notice,) = resource_notices(source, threads, is_submitted=True)
    assert re.search(f"{cpus} CPUs, not the . that it asked for. It runs {workers} worker", notice)


@pytest.mark.parametrize(
    ("keys", "workers"),
    [
        ({}, 7),
        ({"memory": "1G"}, 2),
        ({"memory": "8G"}, 0),
        ({"gpus": 1}, 0),
        ({"driver_sbatch": "-c 8"}, 0),
    ],
)
def test_a_driver_with_a_whole_node_starts_only_workers_that_it_can_provide_for(
    in_job, keys, workers
):
    in_job(CPUS_ON_NODE=8, MEM_PER_CPU=500)
    assert WorkerSource("jobs", site=read_site(None, keys)).count_local_workers(1) == workers


def test_a_run_says_what_it_leaves_unused_or_overbooks(in_job, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    in_job(CPUS_ON_NODE=2)
    assert not list(resource_notices(WorkerSource(), 2, False))
    assert "would need 4 CPUs" in next(resource_notices(WorkerSource(), 4, False))
    in_job(JOB_NUM_NODES=2, JOB_NODELIST="n[1-2]")
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    threads_notice, nodes_notice = resource_notices(WorkerSource(), 1, False)
    assert "add --threads 2" in threads_notice
    assert re.search(r"n\[1-2\].*--launch srun", nodes_notice)


@pytest.mark.parametrize(
    ("devices", "shares"),
    [("0,1", ["0", "1"]), ("4,5,6,7", ["4,5", "6,7"]), ("0,1", ["0", "1", "0"]), ("3", ["3"])],
)
def test_a_jobs_gpus_are_divided_among_its_workers(in_job, monkeypatch, devices, shares):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", devices)
    assert gpu_environment(0, len(shares)) == {}  # outside a job, the user has chosen them
    in_job(JOB_GPUS=devices)
    seen = [gpu_environment(worker, len(shares)) for worker in range(len(shares))]
    assert seen == [{"CUDA_VISIBLE_DEVICES": share} for share in shares]


THREADS_PY = """
import os, numba, scipy.linalg, threadpoolctl
def simulate():
    blas = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
    return [int(os.environ["OMP_NUM_THREADS"]), numba.get_num_threads(), *blas]
def analyse(data):
    return data
"""


@pytest.mark.slow
@pytest.mark.skipif((os.cpu_count() or 1) < 2, reason="BLAS uses no more threads than CPUs")
def test_threads_reach_blas_openmp_and_numba(cli, run, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    Path("s.py").write_text(THREADS_PY)
    Path("s.toml").write_text('reps = 1\nsimulate = "s.py:simulate"\nanalyse = "s.py:analyse"')
    assert run("s.toml")["result"].values.ravel().tolist() == [1, 1, 1]
    assert run("s.toml", threads=2)["result"].values.ravel().tolist() == [2, 2, 2]
    cli("run", "s.toml", "--threads", 2)
    assert mcsim.load("s.zarr")["result"].values.ravel().tolist() == [2, 2, 2]
    cli("verify", "s.zarr")


LEAK_PY = """
import numpy as np
LEAKED = []
def simulate(rng):
    return rng.normal()
def analyse(data, replication):
    LEAKED.append(np.empty(2**60 if replication in (3, 4) else 50_000_000, np.uint8))
    return data
"""


@pytest.mark.slow
def test_a_runner_that_has_leaked_all_its_memory_is_replaced(start):
    Path("s.py").write_text(LEAK_PY)
    Path("s.toml").write_text('reps = 150\nsimulate = "s.py:simulate"\nanalyse = "s.py:analyse"')
    limited = ["bash", "-c", 'ulimit -v 3000000; exec "$@"', "bash", *MCSIM]
    log = start("run", "s.toml", "--workers", 1, command=limited, MALLOC_ARENA_MAX=1).finish()
    assert "analyse failed in 2 replications: MemoryError: Unable to allocate 1.00 EiB" in log
    assert (mcsim.load("s.zarr")["status"] == 3).sum() == 2
