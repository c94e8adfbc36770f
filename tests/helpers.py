"""A small study with switches for faults, and ways to watch a run."""

import io
import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from playwright.sync_api import sync_playwright

from mcsim.driver.backlog import Backlog
from mcsim.engine.store.store import Store

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests/fixtures"
MCSIM = [sys.executable, "-m", "mcsim"]
WORKBOOK = Path(os.environ.get("WORKBOOK") or ROOT.parent / "shared/data/PredictorData2019.xlsx")
GROWTH, FRED_MD = (WORKBOOK.with_name(name) for name in ("DataVulnerability.xls", "fred-md.csv"))

needs_data = pytest.mark.skipif(
    not (WORKBOOK.exists() and GROWTH.exists() and FRED_MD.exists()),
    reason="set WORKBOOK to PredictorData2019.xlsx, with the other files of docs/data.md beside it",
)

STUDY_PY = """
import os
import sys
import time

import numpy as np

SHIFT = 1.0


def simulate(rng, n):
    meet()
    time.sleep(float(os.environ.get("PAUSE", 0)))
    while os.path.exists(os.environ.get("GATE", "")):
        time.sleep(0.05)
    return SHIFT + rng.normal(size=n)


def meet():
    # Sign in, and wait until so many processes have.
    if "MEET" in os.environ:
        open(f"met/{os.uname().nodename}-{os.getpid()}", "w").close()
        while len(os.listdir("met")) < int(os.environ["MEET"]):
            time.sleep(0.2)


def is_recheck():
    frame = sys._getframe()
    while frame and "task" not in frame.f_locals:
        frame = frame.f_back
    return frame and getattr(frame.f_locals["task"], "is_recheck", False)


def note(name):
    # The checks on the results compute some replications again, and those calls do not count.
    if "CALLS" in os.environ and not is_recheck():
        with open(os.environ["CALLS"], "a") as calls:
            print(name, file=calls)


def mean(data):
    note("mean")
    return {"estimate": data.mean(), "ends": [data.min(), data.max()]}


def bootstrap(data, rng):
    note("bootstrap")
    return {"estimate": np.median(rng.choice(data, len(data)))}
"""

STUDY_TOML = """
reps = 40
seed = 7
block = 4
simulate = "study.py:simulate"

[grid]
n = [5, 20]

[methods]
mean = "study.py:mean"
bootstrap = "study.py:bootstrap"
"""


def give_up(reason):
    """CI provides everything, so there it is a failure."""
    (pytest.fail if os.environ.get("MCSIM_TEST_EVERYTHING") else pytest.skip)(reason)


def needs(program):
    if not shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin"):
        give_up(f"{program} is not installed")


def in_r(script, data):
    """The numbers that the script shows. It sees the data as `d`, with columns V1, V2 and so on."""
    needs("Rscript")
    np.savetxt("data.txt", data)
    start = "d <- read.table('data.txt'); show <- function(v) cat(format(v, digits = 15), '')"
    Path("script.R").write_text(f"{start}\n{script}\n")
    printed = subprocess.run(["Rscript", "script.R"], capture_output=True, text=True, check=True)
    return np.array(printed.stdout.split(), float)


def unpack(archive):
    """Unpack a file of tests/fixtures here. Python's tarfile differs between 3.11.2 and 3.12."""
    subprocess.run(["tar", "xf", FIXTURES / archive], check=True)


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


def contributing_example(path):
    """Return the code in CONTRIBUTING.md whose block starts with a comment that names `path`."""
    text = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    return text.split(f"```python\n# {path}\n")[1].split("```")[0]


def add_as_contributing_says(file, registry):
    """Add an example of CONTRIBUTING.md to a copy of mcsim, and return an environment that uses it.

    The example's one line goes at the top of the table in the file `registry`.
    """
    shutil.copytree(ROOT / "mcsim", "copy/mcsim")
    Path("copy", file).write_text(contributing_example(file), "utf-8")
    opening, line, _comment, _closing = contributing_example(registry).splitlines()
    edit(f"copy/{registry}", f"{opening}\n", f"{opening}\n{line}\n")
    return os.environ | {"PYTHONPATH": str(Path("copy").resolve())}


def frame(text):
    return pd.read_csv(io.StringIO(text))


def contents(store):
    """The bytes of all but times and history. JSON is compared as such, since its order varies."""
    files = {
        str(path.relative_to(store)): path.read_bytes()
        for path in Path(store).rglob("*")
        if path.is_file() and "__mcsim" not in path.parts
    }
    assert len(files) > 5
    return {k: json.loads(v) if k.endswith(".json") else v for k, v in files.items()}


def done(store):
    """How many replications are saved."""
    if not Path(store, "zarr.json").exists():
        return 0
    opened = Store(Path(store))
    return int(Backlog(opened, opened.manifest.reps).done.sum())


def logs(store="s.zarr"):
    return "".join(path.read_text() for path in Path(f"{store}.run/logs").glob("*"))


def script(path, text):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(f"#!/bin/bash\n{text}\n")
    Path(path).chmod(0o755)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


class Background(psutil.Popen):
    def __init__(self, arguments, number, command=MCSIM, **environment):
        self.log, self.family = Path(f"log-{number}.txt").absolute(), set()
        with self.log.open("w") as log:
            super().__init__(
                [*command, *map(str, arguments)],
                env=os.environ | {key: str(value) for key, value in environment.items()},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def descendants(self):
        with suppress(psutil.NoSuchProcess):
            self.family |= set(self.children(recursive=True))
        return [each for each in self.family if is_alive(each)]

    def runners(self):
        return [
            each for each in self.descendants() if "mcsim.engine.runner" in " ".join(each.cmdline())
        ]

    def finish(self, code=0):
        assert self.wait(240) == code, self.log.read_text()
        return self.log.read_text()

    def end(self):
        for each in [*self.descendants(), self]:
            with suppress(psutil.NoSuchProcess):
                each.kill()


@contextmanager
def browser_page():
    """A page of Chromium."""
    needs("chromium")
    flags = ["--disable-gpu", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page = browser.new_page(viewport={"width": 1400, "height": 800})
        page.set_default_timeout(90_000)
        yield page


def screenshot(address, path, shows="body"):
    """Once the element `shows` is there. Returns the page's DOM."""
    with browser_page() as page:
        page.goto(address)
        page.wait_for_selector(shows)
        page.wait_for_timeout(2000)
        page.screenshot(path=path)
        return page.content()
