"""How the driver divides a run into tasks and shares, what it reads, and when it gives up."""

import heapq
import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import contents, edit

import mcsim
from mcsim.driver.backlog import Backlog
from mcsim.driver.run.planner import TaskPlanner
from mcsim.driver.store_plan import plan_store
from mcsim.engine.cluster.dispatcher import FinishedTask
from mcsim.engine.runner.tasks import TaskResult, group_records
from mcsim.engine.store import arrays, pieces
from mcsim.engine.store.revisions import RerunRequest
from mcsim.experiment.checked import CheckedExperiment


def backlog_of(costs, reps, share=(0, 1)):
    keys = {"simulate": lambda cell: 0, "analyse": float, "grid": {"cell": range(len(costs))}}
    store = plan_store(
        CheckedExperiment(keys | {"reps": reps}), Path("s.zarr"), RerunRequest(), share
    )
    return Backlog(store, reps, share)


@pytest.mark.parametrize(
    ("costs", "reps", "workers"),
    [
        ([0.01, 0.01, 0.01, 10], 200, 16),
        ([100, 0.1, 1, 0.1], 100, 8),
        ([0.5] * 300 + [500], 10, 4),
        ([0.001, 1], 20_000, 200),
    ],
)
def test_cells_of_very_different_cost_end_together(monkeypatch, costs, reps, workers):
    """On a simulated clock, the run ends within 5% of the bound that no schedule can beat."""
    now = 0.0
    running = []
    planner = TaskPlanner(backlog_of(costs, reps))
    monkeypatch.setattr("mcsim.driver.run.planner.time", SimpleNamespace(monotonic=lambda: now))
    while planner.backlog.remaining:
        while len(running) < workers and (task := planner.next_task(workers)):
            heapq.heappush(running, (now + len(task.reps) * costs[task.cell], id(task), task))
        now, _, task = heapq.heappop(running)
        records = [(rep, 0, (), 1, "", 0.0, costs[task.cell], b"") for rep in task.reps]
        result = TaskResult(group_records(records, ["analyse"]), {})
        planner.record_result(FinishedTask(task, result))
    assert now < 1.05 * sum(costs) * reps / workers


@pytest.mark.slow
@pytest.mark.parametrize(("cells", "reps", "tasks"), [(3, 1000, 7), (50, 2, 20), (1, 5, 8)])
def test_the_shares_of_an_array_are_even_and_cover_all(cells, reps, tasks):
    taken = np.zeros((cells, reps), int)
    totals = []
    for share in range(tasks):
        backlog = backlog_of(range(cells), reps, (share, tasks))
        totals.append(backlog.total.copy())
        for cell in np.flatnonzero(backlog.waiting):
            taken[cell, backlog.take(cell, reps).reps] += 1
    assert (taken == 1).all()
    assert np.ptp(totals, axis=0).max() <= 1
    assert np.ptp(np.sum(totals, axis=1)) <= 2


@pytest.fixture
def share(cli, client):
    """Return a function that runs one share of the study, such as "0/4", as an array task would."""
    command = ["run", "study.toml", "--out", "s.zarr", "--scheduler", client.scheduler.address]
    return lambda part, *flags, **options: cli(*command, "--share", part, *flags, **options)


@pytest.mark.slow
def test_a_few_added_replications_are_shared_by_all_array_tasks(run, study, share, calls):
    run(study, "s.zarr")
    for task in range(4):
        calls()
        share(f"{task}/4", "--reps", 44)
        assert calls() == {"mean": 2, "bootstrap": 2}
    run(study, "fresh.zarr", reps=44)
    assert contents("s.zarr") == contents("fresh.zarr")


@pytest.fixture
def opened(monkeypatch):
    """Collect the paths of the chunks and pieces that are read."""
    paths = []
    read_part = pieces.open_uncached
    decompress = arrays.decompress
    monkeypatch.setattr(pieces, "open_uncached", lambda path: paths.append(path) or read_part(path))
    monkeypatch.setattr(
        arrays, "decompress", lambda data, path: paths.append(path) or decompress(data, path)
    )
    return paths


@pytest.mark.slow
def test_an_array_task_reads_only_its_share_and_status_reads_no_values(
    run, cli, study, share, opened, monkeypatch
):
    share("0/5")
    share("1/5")
    opened.clear()
    share("3/5")
    shares_read = {path.name.split("-")[1] for path in opened if "pieces" in path.parts}
    assert shares_read == {"0of5", "3of5"}  # its own, and one with which to compare its code
    run(study, "s.zarr")
    opened.clear()
    monkeypatch.setattr("mcsim.driver.checks.sample.MAX_REPS", 8)  # one block of each cell
    share("3/5")
    assert len({path.name for path in opened if path.parent.name == "estimate"}) == 20 // 5 + 2
    opened.clear()
    assert "complete" in cli("status", "s.zarr").out
    assert {path.parent.name for path in opened} == {"status"}


def test_a_share_whose_few_replications_fail_is_no_broken_study(run, study, share):
    edit("study.py", "    meet()\n", "    assert rng.bit_generator.seed_seq.spawn_key != (0,)\n")
    for task in range(4):
        share(f"{task}/4", "--reps", 4, "--set", "n=5")
    assert mcsim.load("s.zarr")["status"].values[0, :, 0].tolist() == [3, 1, 1, 1]


@pytest.mark.slow
def test_an_array_that_fails_everywhere_says_why_and_leaves_room_for_the_repaired_study(
    study, share
):
    edit("study.py", "SHIFT + rng", "1 / 0 + rng")
    assert "in simulate" in share("0/2", code=1).err
    assert not Path("s.zarr").exists()
    share("0/2", "--reps", 4)
    assert "in simulate" in share("1/2", "--reps", 4, code=1).err
    edit("study.py", "1 / 0 + rng", "SHIFT + rng")
    for task in range(2):
        share(f"{task}/2", "--reps", 4)
    assert (mcsim.load("s.zarr")["status"] == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize(("give_up_seconds", "most"), [(60, 1500), (0, 300)])
def test_a_study_that_fails_everywhere_stops_early(
    run, study, calls, monkeypatch, give_up_seconds, most
):
    monkeypatch.setattr("mcsim.driver.result_checker.GIVE_UP_SECONDS", give_up_seconds)
    edit("study.py", "    meet()\n", "    note('simulate'), 1 / 0\n")
    with pytest.raises(mcsim.RunError, match="ZeroDivisionError"):
        run(study, reps=100_000, set={"n": list(range(1, 41))})
    assert 40 + 19 <= calls()["simulate"] < most


@pytest.mark.slow
def test_a_summary_of_no_result_is_pointed_out_early_and_costs_nothing(cli, study, monkeypatch):
    monkeypatch.setattr("mcsim.driver.run.loop.EARLY_CHECK_SECONDS", 0)
    messages = cli("run", study, "--workers", 1, "--set", "summaries.b.of=estimat", code=2).err
    assert messages.index("Did you mean 'estimate'") < messages.index("100%")
    assert "already" in cli("run", study, "--set", "summaries.b.of=estimate").err


@pytest.mark.slow
def test_each_methods_time_is_kept_and_shown(run, cli, study):
    edit("study.py", 'note("bootstrap")', "time.sleep(len(data) / 200)")
    run(study, "s.zarr", reps=2)
    run(study, "s.zarr", reps=4)  # the times are copied into the larger arrays
    status = json.loads(cli("status", "s.zarr", "--json").out)
    assert [cost["method"] for cost in status["costs"]] == [None, "mean", "bootstrap"]
    assert status["costs"][2]["seconds"] >= 4 * (0.025 + 0.1) > status["costs"][1]["seconds"]
    assert status["costs"][2]["mean_seconds"] == pytest.approx(status["costs"][2]["seconds"] / 8)
    assert status["cells"][1]["costs"][2]["mean_seconds"] >= 0.1
    assert re.search(r"bootstrap +[\d.]+ m?s, \d+ ms each", cli("status", "s.zarr").out)
    cli("report", "s.zarr")
    assert re.search(r"(?s)>Cost</h2>.*n = 20.*\d ms", Path("s.html").read_text())
    assert json.loads(mcsim.load("s.zarr").attrs["versions"])[0]["cpu"]
