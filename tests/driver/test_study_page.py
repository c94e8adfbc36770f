"""What the study's page of the dashboard shows, and how much it computes for that."""

import json
import math
import shutil
from contextlib import closing
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

import numpy as np
import pytest
from helpers import frame

import mcsim
from mcsim.common.progress import Progress
from mcsim.driver.backlog import Backlog
from mcsim.driver.dashboard import estimates
from mcsim.driver.dashboard.page import StudyPage, View
from mcsim.driver.run.monitor import RunMonitor
from mcsim.engine.cluster.scheduler import start_scheduler
from mcsim.engine.cluster.worker_source import Cluster
from mcsim.engine.runner.tasks import TaskResult
from mcsim.engine.store.journal import Journal
from mcsim.engine.store.pieces import WHOLE_RUN
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import cell_key
from mcsim.engine.study.results import FAILED, OK, MethodResults

STUDY_PY = """
def simulate(rng, n, shift):
    return shift + rng.normal(size=n)

def mean(data):
    error = data.std() / len(data) ** 0.5
    return {"b": data.mean(), "t": data.mean() / error, "ends": [data.min(), data.max()]}

def first(data, replication):
    if replication < 2:
        raise ValueError("too early")
    return {"b": data[0], "t": data[0]}

def own(b):
    open("has-run", "w").close()
    return b.mean()
"""
STUDY_TOML = """
reps = 50
simulate = "study.py:simulate"
grid = { n = [5, 20], shift = [0, 0.5] }
methods = { mean = "study.py:mean", first = "study.py:first" }

[summaries]
bias = { kind = "bias", of = "b", truth = "= shift" }
ends = { kind = "quantile", q = [0.1, 0.9] }
coverage = { kind = "coverage", lower = "= b - 1", upper = "= b + 1", truth = "= shift" }
ratio = { kind = "rmse_ratio", of = "b", truth = "= shift", against = "mean" }
power = { kind = "size_adjusted_power", of = "t", null = { shift = 0 } }
"""


@pytest.fixture(scope="module")
def finished(client, tmp_path_factory):
    """The folder of a study whose store is complete."""
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.py").write_text(STUDY_PY)
    (folder / "study.toml").write_text(STUDY_TOML)
    mcsim.run(folder / "study.toml", out=folder / "s.zarr", client=client, progress=False)
    return folder


@pytest.fixture
def store(finished):
    shutil.copytree(finished, ".", dirs_exist_ok=True)
    return Store(Path("s.zarr"))


@pytest.fixture
def unlimited(monkeypatch):
    monkeypatch.setattr(estimates.CpuBudget, "allows", lambda *_, **__: True)


def page_of(store, **spec):
    """The page of a run that resumes the store, with these keys of its spec replaced."""
    store.manifest.spec.update(spec)
    page = StudyPage({})
    page.update(Backlog(Store(store.path, store.revision)), rate=10, workers=1)
    return page


def look(page, /, **view):
    """Ask as a browser does, wait for the update which that starts, and return the next answer."""
    for _ in range(2):
        data = page.data(View(**view))
        page._study.estimates._thread.join()
    return json.loads(json.dumps(data, allow_nan=False))


def shown(page, **view):
    return [each for cell in look(page, **view)["results"]["cells"] for each in cell["estimates"]]


def results_of(method, reps, status=OK, message="", **values):
    reps = np.array(reps)
    return MethodResults(
        method,
        {name: {} for name in values},
        reps,
        np.full(len(reps), status, np.uint8),
        np.zeros((len(reps), 2), np.float32),
        dict.fromkeys(reps.tolist(), message) if message else {},
        {name: np.full(len(reps), value) for name, value in values.items()},
    )


def test_the_stored_results_are_summarised_as_by_mcsim_tables(store, cli, unlimited):
    table = frame(cli("tables", "s.zarr", "--format", "csv").out)
    page = page_of(store)
    for name, rows in table.groupby("metric"):
        numbers = [
            [each[key] for key in ("value", "mcse", "reps")] for each in shown(page, summary=name)
        ]
        np.testing.assert_allclose(np.array(numbers, float), rows[["value", "mcse", "reps"]])
    assert table["metric"].nunique() == 5
    assert {each["target"] for each in shown(page, summary="coverage")} == {0.95}


def test_new_results_and_new_names_appear(store, unlimited):
    page = page_of(store, summaries={})
    assert [each["reps"] for each in shown(page, summary="b")[:2]] == [50, 48]
    journal = Journal(store.path, store.revision, WHOLE_RUN)
    journal.open()
    journal.add(cell_key(store.manifest.cells[0]), [results_of("first", [0], b=1, new=math.inf)])
    journal.close()
    assert [each["reps"] for each in shown(page, summary="b")[:2]] == [50, 49]
    assert [each["value"] for each in shown(page, summary="new")] == ["Infinity"]


@pytest.mark.parametrize(
    ("summary", "note"),
    [
        ({"of": "bb"}, "summaries.odd.of"),
        ({"kind": "bias", "of": "ends", "truth": [1, 2, 3]}, "summaries.odd.truth"),
        ({"function": "study.py:own"}, "the dashboard does not run"),
        ({"kind": "rejection", "of": "t"}, "does not look like a p-value"),
    ],
)
def test_a_faulty_summary_gets_a_note_and_spoils_no_other(store, unlimited, summary, note):
    page = page_of(store, summaries={"odd": summary, "b": {}})
    (seen,) = look(page, summary="odd")["results"]["notes"]
    assert note in seen
    assert len(shown(page, summary="b")) == 8
    assert not Path("has-run").exists()


def test_a_store_that_cannot_be_read_is_reported(store, unlimited):
    page = page_of(store)
    Path("s.zarr/zarr.json").write_text("{")
    assert "zarr.json" in look(page)["error"]


def test_only_the_cells_in_view_are_computed(store, unlimited, monkeypatch):
    monkeypatch.setattr("mcsim.driver.dashboard.page.CELLS_PER_PAGE", 3)
    page = page_of(store)
    assert not page._study.estimates.cells
    assert look(page, page=7)["paging"] == {"page": 1, "pages": 2, "first": 3, "found": 4}
    assert list(page._study.estimates.cells) == [3]


@pytest.mark.parametrize(
    ("search", "found"),
    [("n=5", 2), ("n = 20, shift=.5", 1), ("n=2", 0), ("0.5", 2), ("size=5", 0)],
)
def test_a_search_chooses_cells(store, search, found):
    assert look(page_of(store), search=search)["paging"]["found"] == found


def test_estimates_that_the_browser_has_are_not_sent_again(store, unlimited):
    page = page_of(store)
    assert "results" not in look(page, stamp=look(page)["stamp"])


def test_a_large_cell_is_read_in_growing_parts_up_to_a_limit(store, unlimited, monkeypatch):
    monkeypatch.setattr(estimates, "FIRST_CELL_BYTES", 1)
    monkeypatch.setattr(estimates, "FIRST_REPS", 4)
    monkeypatch.setattr(estimates, "MAX_CELL_REPS", 45)
    monkeypatch.setattr("mcsim.driver.dashboard.cell_summaries.MAX_ENTRIES", 3)
    page = page_of(store)
    early, late = (look(page, summary="ends")["results"] for _ in range(2))
    assert [each["reps"] for each in early["cells"][0]["estimates"]] == [4] * 3
    assert [each["reps"] for each in late["cells"][0]["estimates"]] == [45] * 3
    assert "still being read" in early["notes"][1]
    assert "first 3 entries" in late["notes"][0]
    assert "first 45 replications" in late["notes"][1]


def test_work_waits_for_the_budget_but_a_first_look_may_overdraw_it(store, monkeypatch):
    monkeypatch.setattr(estimates, "SHARE_OF_TIME", 0)
    monkeypatch.setattr(estimates, "MAX_DEBT_SECONDS", 100)
    monkeypatch.setattr(estimates, "FIRST_CELL_BYTES", 1)
    page = page_of(store)
    left = page.budget.spend(101)
    assert not shown(page)
    assert page.budget.spend(0) < left
    page.budget.spend(-90)
    assert [shown(page)[0]["reps"] for _ in range(2)] == [30, 30]
    page.budget.spend(-100)
    assert shown(page)[0]["reps"] == 50


def test_a_step_waits_until_the_budget_covers_it(monkeypatch):
    monkeypatch.setattr(estimates, "SHARE_OF_TIME", 0)
    budget = estimates.CpuBudget()
    assert [budget.allows(False, seconds) for seconds in (0.1, 1)] == [True, False]
    budget.spend(-100)
    budget.spend(0.001)  # a request
    assert budget.allows(False, 1000)  # a full budget allows any step, or that would never be made


def test_failures_have_their_count_message_method_cell_and_node(store):
    page = page_of(store)
    for cell, node, reps in [(2, "n1", [7, 8]), (3, "n2", [9]), (3, "", [10])]:
        failed = results_of("mean", reps, FAILED, "no Rscript")
        page.observe(cell, TaskResult([failed, results_of("first", reps)], {}, node=node))
    data = look(page)
    stored, new = data["failures"]
    assert data["failed"] == 12
    assert (stored["count"], stored["earlier"], stored["method"]) == (8, 8, "first")
    assert "too early" in stored["message"]
    assert (new["count"], new["method"], new["message"]) == (4, "mean", "no Rscript")
    assert (new["cells"], new["replication"]) == (["n=20, shift=0", "n=20, shift=0.5"], 7)
    assert new["nodes"] == [["n1", 2], ["n2", 1]]


def test_endless_distinct_messages_are_counted_together(store):
    page = page_of(store)
    for number in range(300):
        page.observe(0, TaskResult([results_of("mean", [0], FAILED, f"at {number}")], {}))
    rows = look(page)["failures"]
    assert (len(rows), rows[0]["message"], rows[0]["count"]) == (20, "(other messages)", 101)


def test_the_latest_report_on_each_node_is_shown_even_without_a_backlog(tmp_path, capsys):
    monitor = RunMonitor(tmp_path / "s.zarr", None, Progress())
    with start_scheduler("127.0.0.1", tmp_path) as scheduler, closing(monitor):
        home = f"http://127.0.0.1:{scheduler.dashboard_port}"
        monitor.report_node("n1", "n1 may be faulty.")
        monitor.announce_dashboard(Cluster(None, None, {"dashboard": f"{home}/status"}, scheduler))
        monitor.report_node("n1", "n1 is set aside.")
        assert json.load(urlopen(f"{home}/study/data")) == {"nodes": {"n1": "n1 is set aside."}}
        assert urlopen(home).url == f"{home}/study"
        with pytest.raises(HTTPError, match="page must be a whole number"):
            urlopen(f"{home}/study/data?page=x")
    logged = capsys.readouterr().err
    assert f"Dashboard: {home}/study" in logged
    assert "n1 may be faulty." in logged
