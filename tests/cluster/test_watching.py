"""The dashboard, the status, and what is closed."""

import json
from pathlib import Path

import matplotlib.image
import pytest
from helpers import done, screenshot, wait_for
from probes import assert_closed, dashboard_tasks


@pytest.fixture
def running(start, study):
    driver = start("run", study, "--out", "s.zarr", "--reps", 4000, "--workers", 1, PAUSE=0.05)
    wait_for(lambda: done("s.zarr") > 40)
    return driver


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


def test_a_local_run_is_closed(running):
    processes = [running, *running.descendants()]
    assert assert_closed(processes, Path("s.zarr.run")) == ["Scheduler", "Worker"]
