"""Wherever a study draws from, its replications are distinct, and the same in any split."""

import random
import re
from pathlib import Path

import numpy as np
import pytest
from helpers import contents
from scipy import stats

import mcsim
from mcsim import Experiment, InputError
from mcsim.engine.usercode.global_generators import (
    global_generators_restored,
    seed_global_generators,
)

DRAWING = """
import functools, random
import numba, numpy as np, pandas as pd
from scipy import stats
import neighbour

np.random.seed(1)
DESIGN, UNSEEDED_DESIGN = np.random.rand(), np.random.default_rng().random()
rng, legacy, pythons = np.random.default_rng(42), np.random.RandomState(1), random.Random(1)
LAW, BY_SIZE, lazy = stats.uniform(), {}, None

class Sampler:
    def __init__(self):
        self._rng = np.random.Generator(np.random.MT19937(0))
    def __call__(self, data):
        return self._rng.random()

def closure():
    own = np.random.default_rng(0)
    return lambda data: own.random()

@numba.njit
def compiled():
    return np.random.rand(), random.random()

@functools.cache
def cached_design(n):
    return np.random.rand() + rng.random()

def simulate():
    return LAW, np.random.rand()

def made_late(data):
    global lazy
    lazy = lazy or np.random.default_rng(3)
    return lazy.random()

def imported_late(data):
    import late
    return late.rng.random()

def after_a_cache(data):
    cached_design(3)
    return np.random.rand()

simulated = lambda data: data[1]
numpys = lambda data: np.random.rand()
normal = lambda data: stats.norm.cdf(np.random.randn())
scipys = lambda data: stats.uniform.rvs()
law_in_the_data = lambda data: data[0].rvs()
pandas = lambda data: pd.Series(np.arange(10**5) / 10**5).sample().iloc[0]
standard = lambda data: random.random()
hashed = lambda data: (np.random.rand() + hash("ols") % 1000 / 1000) % 1
numba_numpys = lambda data: compiled()[0]
numba_standard = lambda data: compiled()[1]
unseeded = lambda data: np.random.default_rng().random()
module = lambda data: rng.random()
spawned = lambda data: rng.spawn(1)[0].random()
twin = lambda data: neighbour.rng.random()
old_style = lambda data: legacy.rand()
instance = lambda data: pythons.random()
in_a_dict = lambda data: BY_SIZE.setdefault(5, np.random.default_rng(5)).random()
in_an_object, in_a_closure = Sampler(), closure()
fixed = lambda data: {"seeded": DESIGN, "unseeded": UNSEEDED_DESIGN, "cached": cached_design(3)}
"""
SOURCES = """simulated numpys normal scipys law_in_the_data pandas standard numba_numpys
numba_standard unseeded module spawned twin old_style instance in_a_dict in_an_object in_a_closure
made_late imported_late after_a_cache""".split()  # noqa: SIM905


def replayed(start, *arguments):
    """Replay in a separate process, since Dask's threads in this one draw from `random`."""
    return list(map(float, re.findall(r"result = (.*)", start("replay", *arguments).finish())))


@pytest.mark.slow
def test_every_source_gives_distinct_uniform_draws_and_the_same_bits_in_any_split(run, start):
    Path("s.py").write_text(DRAWING)
    for name in ("neighbour", "late"):
        Path(f"{name}.py").write_text("import numpy\nrng = numpy.random.default_rng(42)")
    methods = "".join(f'{name} = "s.py:{name}"\n' for name in [*SOURCES, "fixed", "hashed"])
    Path("s.toml").write_text(f'block = 50\nsimulate = "s.py:simulate"\n[methods]\n{methods}')
    results = run("s.toml", "whole.zarr", reps=100)
    draws = results["result"].sel(methods=SOURCES).values
    assert len(np.unique(draws)) >= draws.size - 1  # pandas draws from a finite set
    assert min(stats.kstest(column, "uniform").pvalue for column in draws.T) > 1e-4
    assert np.abs(np.corrcoef(draws.T) - np.eye(len(SOURCES))).max() < 0.45

    design = results.sel(methods="fixed")
    assert set(design["seeded"].values) == {np.random.RandomState(1).rand()}
    assert [len(set(design[name].values)) for name in ("unseeded", "cached")] == [1, 1]

    run("s.toml", "grown.zarr", reps=37, set={"methods.numpys.when": False})
    run("s.toml", "grown.zarr", reps=100)
    assert contents("grown.zarr") == contents("whole.zarr")
    assert replayed(start, "whole.zarr", "--rep", 41)[: len(SOURCES)] == draws[41].tolist()


@pytest.mark.parametrize(
    ("kept", "use"),
    [
        ("np.random.SeedSequence(1)", "np.random.default_rng(kept.spawn(1)[0]).random()"),
        ("itertools.count()", "np.random.default_rng(next(kept)).random()"),
        ("qmc.Halton(1)", "kept.random(1)[0, 0]"),
        ("0", "np.random.default_rng(kept := kept + 1).random()"),
    ],
)
def test_a_counter_that_cannot_be_seeded_is_refused_by_name(run, kept, use):
    imports = "import itertools, numpy as np\n" + "from scipy.stats import qmc\n" * ("qmc" in kept)
    code = f"kept = {kept}\ndef draw():\n    global kept\n    return {use}\nsame = lambda u: u"
    Path("mine.py").write_text(imports + code)
    with pytest.raises(InputError, match=r"mine\.kept counts on.*`rng`"):
        run(Experiment(simulate="mine.py:draw", analyse="mine.py:same"), "s.zarr", reps=9)
    assert not Path("s.zarr").exists()


@pytest.mark.slow
def test_a_notebooks_generators_are_seeded_and_its_own_draws_go_on(run):
    own = np.random.default_rng(0)
    normal = np.random.normal
    experiment = Experiment(simulate=lambda: own.normal(), analyse=lambda u: [u, normal()])
    np.random.seed(5)
    random.seed(5)
    run(experiment, "s.zarr", reps=10)
    draws = run(experiment, "s.zarr", reps=20)["result"].squeeze().values
    assert len(np.unique(draws)) == 40
    assert mcsim.replay(experiment, 13)[1]["analyse"]["result"] == draws[13].tolist()
    assert np.random.rand() == np.random.RandomState(5).rand()


def test_a_seed_within_a_function_is_pointed_out(cli, client):
    code = "import numpy as np\ndef draw():\n    np.random.seed(1)\n    return np.random.rand()"
    Path("s.py").write_text(code)
    Path("s.toml").write_text('reps = 9\nsimulate = "s.py:draw"\nanalyse = "math:sqrt"')
    stderr = cli("run", "s.toml", "--scheduler", client.scheduler.address).err
    assert "All replications gave the same results" in stderr


def test_the_state_that_is_written_to_memory_is_the_one_that_numpy_reads():
    source = np.random.PCG64(np.random.SeedSequence(3, spawn_key=(0, 7)))
    key = source.random_raw((2, 316))[1].view(np.uint32)[:624]
    with global_generators_restored():
        np.random.randn()  # which leaves a second normal behind
        seed_global_generators(3, 1, (7,))
        _, found, position, has_normal, _ = np.random.get_state()
    assert (found.tolist(), position, has_normal) == (key.tolist(), 624, 0)


@pytest.mark.parametrize(
    "code",
    [
        "def draw():\n    from random import random\n    return random()",
        "import statistics\ndraw = lambda: statistics.NormalDist(9).samples(1)[0]",
        "draw = lambda: __import__('random').random()",
    ],
)
def test_the_random_module_is_seeded_however_a_small_study_imports_it(run, start, code):
    Path("s.py").write_text(f"{code}\nsame = lambda u: u")
    experiment = Experiment(simulate="s.py:draw", analyse="s.py:same")
    stored = run(experiment, "s.zarr", reps=1)["result"].item()
    assert replayed(start, "s.zarr") == [stored]
