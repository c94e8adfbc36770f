"""R and torch are seeded for each step, however and whenever a study loads them.

R can start only once in a process, so each test runs its checks in a script of its own.
"""

import importlib.util
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import give_up, needs
from scipy import stats

import mcsim

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _needs_r_and_torch():
    needs("Rscript")
    for library in ("rpy2", "torch"):
        if not importlib.util.find_spec(library):
            give_up(f"{library} is not installed")


def write_study(name, code, methods):
    Path(f"{name}.py").write_text(code)
    lines = "".join(f'{method} = "{name}.py:{method}"\n' for method in methods)
    Path(f"{name}.toml").write_text(
        f'block = 50\nsimulate = "{name}.py:simulate"\n[methods]\n{lines}'
    )


def check(script):
    Path("check.py").write_text(script)
    ended = subprocess.run([sys.executable, "check.py"], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr


AT_THE_TOP = """
import functools
import rpy2.robjects as ro
import torch

def runif():
    return ro.r("runif(1)")[0]

def rand(generator=None):
    return torch.rand(1, dtype=torch.float64, generator=generator).item()

UNSEEDED = runif() + rand()
ro.r('RNGkind("L\\'Ecuyer-CMRG", "Box-Muller"); set.seed(1)')
torch.manual_seed(0)
OWN = torch.Generator().manual_seed(5)
DESIGN = runif() + rand() + rand(OWN)

@functools.cache
def cached():
    return runif() + rand() + rand(OWN)

def simulate():
    return runif(), rand()

def after_a_cache(data):
    cached()
    return (runif() + rand() + rand(OWN)) % 1

def another_kind(data):
    ro.r('RNGkind("Wichmann-Hill")')
    return runif()

def seeds_itself(data):
    ro.r("set.seed(1)")
    torch.manual_seed(0)
    return runif() + rand() + rand(OWN.manual_seed(5))

r_data = lambda data: data[0]
torch_data = lambda data: data[1]
r_normal = lambda data: ro.r("pnorm(rnorm(1))")[0]
torch_normal = lambda data: torch.special.ndtr(torch.randn(1, dtype=torch.float64)).item()
own = lambda data: rand(OWN)
fixed = lambda data: {"design": DESIGN, "unseeded": UNSEEDED, "cached": cached()}
"""
SOURCES = ["r_data", "torch_data", "r_normal", "torch_normal", "own", "after_a_cache"]
SOURCES += ["another_kind"]

RUN_AND_REPLAY = """
import threading
import mcsim, torch
import rpy2.rinterface_lib.sexp as sexp
import rpy2.robjects as ro

def states():
    return list(ro.r(".Random.seed")), torch.get_rng_state().tolist()

if __name__ == "__main__":
    ro.r('RNGkind("Knuth-TAOCP"); set.seed(9)')
    before = states()
    stored = mcsim.run("s.toml", "s.zarr", reps=100, workers=1, progress=False)
    mcsim.Experiment(simulate="s.py:simulate", analyse="s.py:own")
    for replication in (77, 1, 0):
        for method, results in mcsim.replay("s.zarr", replication)[1].items():
            for name, value in results.items():
                assert value == stored[name].sel(methods=method)[replication], (method, name)
    assert states() == before

    import s  # as a plain script, without mcsim
    assert set(stored["design"].sel(methods="fixed").values) == {s.DESIGN}
    assert set(stored["result"].sel(methods="seeds_itself").values) == {s.DESIGN}

    sexp.SexpEnvironment.__getitem__ = sexp.SexpEnvironment.__setitem__ = None  # R is off limits
    replayed = []
    study = mcsim.Experiment
    thread = threading.Thread(
        target=lambda: replayed.append(mcsim.replay(study(simulate=lambda: -1, analyse=abs), 0))
    )
    thread.start()
    thread.join()
    assert replayed
"""


def test_replications_are_distinct_and_replay_and_the_users_seeds_and_state_hold():
    write_study("s", AT_THE_TOP, [*SOURCES, "seeds_itself", "fixed"])
    check(RUN_AND_REPLAY)
    results = mcsim.load("s.zarr")
    draws = results["result"].sel(methods=SOURCES).values
    assert len(np.unique(draws)) == draws.size
    assert min(stats.kstest(column, "uniform").pvalue for column in draws.T) > 1e-4
    assert np.abs(np.corrcoef(draws.T) - np.eye(len(SOURCES))).max() < 0.45
    fixed = results.sel(methods="fixed")
    assert [len(set(fixed[name].values)) for name in ("unseeded", "cached")] == [1, 1]


LATE = """
import functools

@functools.cache
def design():
    import torch
    return torch.rand(1).item()

def simulate():
    import rpy2.rinterface as ri
    if not ri.embedded.isready():
        ri.initr()
    first = ri.evalr("runif(1)")[0]
    ri.initr()  # R is running by now, so this must not seed it again
    fixed = design()
    import torch
    return first, ri.evalr("runif(1)")[0], torch.rand(1).item(), torch.initial_seed(), fixed

same = lambda data: 0
"""

KIND = """
import rpy2.rinterface as ri

def simulate():
    import selects_a_kind
    return ri.evalr("RNGkind()")[0], ri.evalr("runif(1000)").memoryview().tolist()

same = lambda data: 0
"""

REPLAY_LATE = """
import pathlib, sys
import numpy as np
from scipy import stats
import mcsim
from mcsim.driver.replay.replay import replaying

def data(study, replication):
    with replaying(study, {}, replication, {}, None) as replay:
        return replay.data()

data(mcsim.Experiment(simulate=lambda: np.random.rand(), analyse=abs), 0)
assert not {"rpy2", "torch"} & sys.modules.keys()

while_loading = data("late.toml", 3)
other = data("late.toml", 4)
assert data("late.toml", 3) == while_loading
assert len({*while_loading, *other}) == 9 and other[-1] == while_loading[-1]

kinds = ["Wichmann-Hill", "Marsaglia-Multicarry", "Super-Duper", "Mersenne-Twister"]
for kind in [*kinds, "Knuth-TAOCP", "Knuth-TAOCP-2002", "L'Ecuyer-CMRG"]:
    code = f'RNGkind("{kind}")'
    pathlib.Path("selects_a_kind.py").write_text(f"import rpy2.rinterface as r; r.evalr({code!r})")
    first, again, other = (data("kind.toml", replication) for replication in (0, 0, 1))
    assert first == again != other and first[0] == kind, kind
    assert stats.kstest(first[1] + other[1], "uniform").pvalue > 1e-4, kind

# Seeds that agree in their first 248 bits still give different numbers.
import rpy2.rinterface as ri, torch
from mcsim.engine.usercode.r_generator import RGenerator
from mcsim.engine.usercode.torch_generator import TorchGenerator

assert ri.evalr("RNGkind()")[0] == "Mersenne-Twister"
draws = set()
for last in (b"0", b"1"):
    RGenerator().seed(bytes(31) + last)
    TorchGenerator(torch.default_generator).seed(bytes(31) + last)
    draws |= {ri.evalr("runif(1)")[0], torch.rand(1).item()}
assert len(draws) == 4
"""


def test_a_step_that_loads_a_library_draws_the_same_numbers_as_when_it_was_loaded():
    write_study("late", LATE, ["same"])
    write_study("kind", KIND, ["same"])
    check(REPLAY_LATE)
