"""Watching a run through the dashboard and `mcsim status`, and its ports' refusal of strangers."""

import json
import re
from pathlib import Path
from urllib.parse import urljoin

import matplotlib.image
import pytest
from helpers import browser_page, done, screenshot, wait_for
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
    screenshot(urljoin(status["dashboard"], "status"), "page.png", shows="canvas")
    pixels = matplotlib.image.imread("page.png")[100:, :, :3]
    assert (pixels.std(axis=2) > 0.1).mean() > 0.005  # coloured bars, and no blank page


MARKUP = "<img id=injected src=x>"
MORE_PY = f"""
def broken(data):
    raise ValueError("{MARKUP}")
"""
MORE_TOML = f"""
broken = "study.py:broken"

[summaries]
bias = {{ kind = "bias", of = "estimate", truth = 0 }}  # a wrong design: the truth is 1
ends = {{ title = "{MARKUP}" }}
misspelt = {{ of = "estimat" }}

[labels]
bootstrap = "{MARKUP}"
"""


@pytest.mark.slow
def test_the_study_page_in_a_browser(start, study):
    Path("study.py").write_text(Path("study.py").read_text() + MORE_PY)
    Path(study).write_text(Path(study).read_text() + MORE_TOML)
    driver = start("run", study, "--out", "s.zarr", "--reps", 40_000, "--workers", 1, PAUSE=0.01)
    address = wait_for(lambda: re.findall(r"Dashboard: (\S+)\n", driver.log.read_text()))[0]
    with browser_page() as page:
        errors = []
        requested = []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requested.append(request.url))
        page.goto(address)

        page.wait_for_function("() => document.querySelectorAll('#table td.off').length == 4")
        assert page.locator("#plots circle").count() == 4
        assert page.locator("#plots .target").count() == 1
        before = page.inner_text("#table")
        assert re.search(r"mean\s+[01]\.\d+ \(0\.\d+\)", before)
        wait_for(lambda: page.inner_text("#table") != before)

        page.click("#legend button")
        assert page.locator("#plots circle").count() == 2
        assert f"broken\tValueError: {MARKUP}" in page.inner_text("#failures")
        page.click("#tabs button:has(b)")  # the mark of a summary without estimates
        page.wait_for_selector("#notes :text('summaries.misspelt.of')")
        page.click("#tabs button:nth-child(2)")
        page.fill("#search", "n=20")
        page.wait_for_selector("#cells:text-is('1 cell')")
        assert MARKUP in before
        assert MARKUP in page.inner_text("#tabs")
        assert not page.locator("#injected").count()
        assert not errors
        assert all(url.startswith(urljoin(address, "/")) for url in requested)

        page.click("nav :text('Status')")
        page.click(".navbar :text('Study')")
        page.wait_for_selector("#table td")
        page.route("**/study/data*", lambda route: route.abort())
        page.wait_for_selector("#alerts :text('The run has ended')")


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
