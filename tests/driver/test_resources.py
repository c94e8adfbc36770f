"""What `mcsim status` says about memory, time, faulty nodes and jobs that cannot start."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import edit

from mcsim.driver.status import collect
from mcsim.driver.status.resources import memory_to_ask_for, walltime_to_ask_for
from mcsim.engine.cluster.site import Site, walltime_seconds
from mcsim.engine.cluster.slurm import Job
from mcsim.engine.store import run_notes
from mcsim.engine.store.peak_memory import MemoryPeak, StudyMemory, save_peak, study_memory
from mcsim.engine.store.store import Store

MIB = 2**20
STORE = Path("s.zarr")
STUDY = """
import time

def simulate(replication):
    time.sleep(0.3 if replication == 1 else 0)
    return 1.0

def hungry(data):
    return {"x": len(b"x" * (200 * 2**20))}

def modest(data):
    return {"x": data}
"""

pytestmark = pytest.mark.usefixtures("without_rechecks")


@pytest.fixture
def spec():
    Path("s.py").write_text(STUDY)
    methods = 'hungry = "s.py:hungry"\nmodest = "s.py:modest"'
    Path("s.toml").write_text(f'reps = 3\nsimulate = "s.py:simulate"\n[methods]\n{methods}')
    return "s.toml"


def resources():
    return collect.status_of(STORE)["resources"]


@pytest.mark.slow
def test_the_advice_follows_a_method_of_known_size_through_edits(run, cli, spec):
    run(spec, STORE)
    first = json.loads(cli("status", STORE, "--json").out)["resources"]
    assert first["slowest_seconds"] >= 0.3
    assert first["slowest_seconds"] > first["mean_seconds"] >= 0.1
    assert int(first["memory"].removesuffix("M")) * MIB > first["peak_bytes"] + 200 * MIB
    text = cli("status", STORE).out
    assert f"Peak memory of a worker: {first['peak_bytes'] / MIB:.0f} MiB\n" in text
    assert f"--memory {first['memory']} --walltime {first['walltime']}\n" in text

    # The peak cannot be divided among the methods, so it stays while one of them is unmeasured.
    edit("s.py", "200 * 2**20", "1")
    run(spec, STORE, recompute=True)
    assert resources()["peak_bytes"] == first["peak_bytes"]
    assert "To measure again" in cli("status", STORE).out
    run(spec, STORE, reps=4)
    assert first["peak_bytes"] - resources()["peak_bytes"] == pytest.approx(200 * MIB, rel=0.05)
    assert not resources()["peak_may_be_less"]


@pytest.mark.slow
def test_a_recompute_drops_the_figures_and_a_lack_of_memory_withholds_the_advice(run, cli, spec):
    run(spec, STORE)
    edit("s.py", "0.3 if replication == 1 else 0", "0")
    edit("s.py", "200 * 2**20", "2**60")
    with pytest.warns(UserWarning, match="MemoryError"):
        run(spec, STORE, recompute=True)
    found = resources()
    assert found["peak_bytes"] < 200 * MIB
    assert (found["out_of_memory"], found["memory"]) == (3, None)
    assert "3 results failed, probably for lack of memory" in cli("status", STORE).out


def test_the_peak_includes_children_and_not_the_parent():
    program = """
import subprocess, sys
from mcsim.common.process_memory import family_peak_bytes
hold = [sys.executable, "-Sc", "held = b'x' * 2**26; print(flush=True); input()"]
print(family_peak_bytes())
children = [subprocess.Popen(hold, stdin=-1, stdout=-1) for _ in range(2)]
[child.stdout.readline() for child in children]
print(family_peak_bytes())
[child.communicate(b"\\n") for child in children]
print(family_peak_bytes())
"""
    printed = subprocess.check_output([sys.executable, "-c", program]).split()
    alone, with_two_alive, with_ended = (int(number) / MIB for number in printed)
    assert alone < 40  # the process of this test is far larger
    assert 128 < with_two_alive - alone < 160
    assert 64 < with_ended - alone < 80


def test_concurrent_tasks_lose_no_peak_and_leave_one_file(run, cli, study):
    run(study, STORE, reps=1, set={"n": list(range(2, 18))})
    folder = STORE / "__mcsim/memory"
    for file in folder.iterdir():
        file.write_text('[{"revision": "spoilt')
    assert (resources()["peak_bytes"], resources()["memory"]) == (None, None)
    assert "ask for at least: --walltime" in cli("status", STORE).out

    def save(cell):
        return save_peak(
            STORE, MemoryPeak(1, 100 - cell, cell, {"mean": {cell}, "bootstrap": {cell}})
        )

    with ThreadPoolExecutor(15) as tasks:
        assert all(tasks.map(save, range(15)))
    assert study_memory(STORE, Store(STORE).revision) == (100, 14, 1, False)
    assert "That lacks 1 of 16 cells" in cli("status", STORE).out
    save(15)
    assert study_memory(STORE, Store(STORE).revision) == (100, 15, 0, False)
    assert len(list(folder.iterdir())) == 1

    step = {"factors": {}, "replication": 0, "method": None, "seconds": 7200, "usual_seconds": None}
    run_notes.heartbeat(STORE, 0, {"job": None, "slow": [step]})
    assert resources()["walltime"] == "09:00:00"


@pytest.mark.parametrize("slowest", [0, 1, 75, 76, 1000, 1651, 40_000])
def test_the_walltime_leaves_a_worker_time_for_four_of_the_slowest(slowest):
    seconds = walltime_seconds(walltime_to_ask_for(slowest))
    usable = seconds - min(seconds / 4, 300) - 75 - 120  # retirement, its stagger, and the start
    assert 4 * slowest <= usable < 5 * slowest + 3600


@pytest.mark.parametrize(
    ("worker", "driver", "advice"),
    [(50, 120, "600M"), (850, 170, "1700M"), (8000, 7000, "17G"), (50, 30_000, "800M")],
)
def test_the_memory_covers_the_driver_but_not_a_notebooks_data(worker, driver, advice):
    assert memory_to_ask_for(StudyMemory(worker * MIB, driver * MIB, 0, False)) == advice
    assert Site(memory=advice).memory == advice


def test_faulty_nodes_and_jobs_that_cannot_start_are_named(cli, monkeypatch):
    for task, node in enumerate(["n1", "n2"]):
        note = {"job": "7", "nodes": {node: f"Node {node} lacks a program."}}
        run_notes.write_note(STORE, f"nodes-{task}", note)
    jobs = [
        Job("7", "PENDING", "(PartitionTimeLimit)", "a"),
        Job("8", "PENDING", "(Priority)", "b"),
    ]
    monkeypatch.setattr(collect, "jobs_for_store", lambda *_: jobs)
    text = cli("status", STORE).out
    assert "Node n1 lacks a program.\nNode n2 lacks a program.\n" in text
    assert "(PartitionTimeLimit). It cannot start. Ask for a shorter --walltime" in text
    assert "PENDING (Priority)\n" in text
    status = json.loads(cli("status", STORE, "--json").out)
    assert list(status["nodes"]) == ["n1", "n2"]
    assert [bool(job["remedy"]) for job in status["jobs"]] == [True, False]
