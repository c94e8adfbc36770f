"""Watching a run through the dashboard and `mcsim status`, and its ports' refusal of strangers."""

import json
from pathlib import Path

import matplotlib.image
import pytest
from helpers import done, screenshot, wait_for
from probes import assert_closed, dashboard_tasks

from mcsim.engine.cluster.scheduler import start_scheduler


@pytest.fixture
def running(start, study):
    """The driver of a long run that has saved some results, and believes it is under ssh."""
    flags = ["--out", "s.zarr", "--reps", 4000, "--workers", 1]
    driver = start("run", study, *flags, PAUSE=0.05, SSH_CONNECTION="a 1 b 22")
    wait_for(lambda: done("s.zarr") > 40)
    return driver


@pytest.mark.slow
def test_status_and_the_dashboard_during_a_run(running, cli):
    status = json.loads(cli("status", "s.zarr", "--json").out)
    assert (status["state"], status["total"], status["workers"]) == ("running", 8000, 1)
    assert status["seconds_left"] == pytest.approx((8000 - status["done"]) / status["rate"])
    assert [cell["factors"] for cell in status["cells"]] == [{"n": 5}, {"n": 20}]
    for text in (running.log.read_text(), cli("status", "s.zarr").out):
        assert status["dashboard"] in text
        assert status["ssh"] in text
    wait_for(lambda: dashboard_tasks(status["dashboard"]).get("n=20", [0])[0] > 12)
    wait_for(lambda: dashboard_tasks(status["dashboard"])["n=5"][1] == pytest.approx(4000, abs=5))
    screenshot(status["dashboard"], "page.png", shows="canvas")
    pixels = matplotlib.image.imread("page.png")[100:, :, :3]
    assert (pixels.std(axis=2) > 0.1).mean() > 0.005  # coloured bars, and no blank page


def test_a_cell_with_no_task_in_flight_has_its_bar(tmp_path):
    with start_scheduler("127.0.0.1", tmp_path) as scheduler, scheduler.local_worker(1):
        address = f"http://127.0.0.1:{scheduler.dashboard_port}/status"
        scheduler.client.submit(abs, -1, key="n=5-0").result()
        wait_for(lambda: not scheduler.client.who_has())
        scheduler.show_progress({"n=5": (3, 7), "n=20": (10, 0)})
        assert dashboard_tasks(address) == {"n=5": (3, 10), "n=20": (10, 10)}


@pytest.mark.slow
def test_a_local_run_is_closed_to_strangers(running):
    processes = [running, *running.descendants()]
    assert assert_closed(processes, Path("s.zarr.run")) == ["Scheduler", "Worker"]
