"""Studies that are given in Python, each built several times as if by separate sessions."""

import linecache
import shutil
import sys
import threading
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

import mcsim
from mcsim import Experiment, InputError
from mcsim.engine.usercode.fingerprint import CodeFingerprinter, is_same_fingerprint

CELLS = {
    "cached_property": """
from functools import cached_property
class Model:
    _k = ONE
    @cached_property
    def k(self): return self._k
def f(data): return Model().k""",
    "globals()[name]": """
def ols(): return ONE
def f(data, name="ols"): return globals()[name]()""",
    "a formula": """
import numpy as np, pandas as pd, statsmodels.formula.api as smf
def scaled(x): return x / ONE
TABLE = pd.DataFrame({"x": [1.0], "y": [1.0]})
def f(data): return smf.ols("y ~ scaled(np.abs(x)) - 1", TABLE).fit().params.sum()""",
    "numba": """
import numba
K = ONE
@numba.njit
def inner(): return K
@numba.njit
def outer(): return inner()
def f(data): return outer()""",
    "decorators": """
import contextlib, functools
@functools.singledispatch
def size(x): return 0
@size.register(int)
def _(x): return ONE
@contextlib.contextmanager
def sized(): yield size(1)
@functools.lru_cache
def cached():
    with sized() as k: return k
def f(data): return cached()""",
    "a dataclass, an enum and a named tuple": """
import dataclasses, enum, typing
class Kind(enum.Enum): LOW = ONE
class Pair(typing.NamedTuple): kind: Kind
@dataclasses.dataclass
class Settings:
    pair: Pair
    more: list = dataclasses.field(default_factory=list)
SETTINGS = Settings(Pair(Kind.LOW))
def f(data): return SETTINGS.pair.kind.value""",
    "scipy's distributions": """
from scipy.stats import norm
DISTRIBUTION = norm(ONE)
DISTRIBUTION.rvs()
def f(data): return DISTRIBUTION.mean() * 2 * norm.cdf(0)""",
    "a fitted model and a table": """
import pandas as pd
from sklearn.linear_model import LinearRegression
TABLE = pd.DataFrame({"x": [0, 1], "name": ["a", "b"]})
MODEL = LinearRegression().fit([[0], [1]], [ONE, ONE])
def f(data): return MODEL.predict(TABLE[["x"]].values)[0]""",
    "a fit by statsmodels": """
import numpy as np, statsmodels.api as sm
FIT = sm.tsa.ARIMA(ONE + np.sin(np.arange(60.0) ** 2), order=(1, 0, 0)).fit()
def f(data): return round(FIT.params[0])""",
    "getattr of a module": """
import types
tools = types.ModuleType("tools")
exec("def ols(): return ONE", vars(tools))
def f(data): return getattr(tools, "ols")()""",
    "a file beside it": """
from pathlib import Path
FILE = Path.cwd() / "k.txt"
FILE.write_text("ONE")
def f(data): return float(FILE.read_text())""",
}


def session(cell, number, monkeypatch):
    """Run a cell as IPython does, in __main__ and with its source in the line cache."""
    text = cell.replace("ONE", f"{number}.0")
    main = ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)
    monkeypatch.setitem(linecache.cache, "<cell>", (0, None, text.splitlines(True), "<cell>"))
    exec(compile(text, "<cell>", "exec"), vars(main))
    # A notebook holds much that the study does not use, also under the names of its attributes.
    main.out = threading.Lock()
    main.x = np.random.rand(3)
    main.params = np.random.rand()
    return Experiment(simulate=lambda rng: rng.random(), methods={"f": main.f, "other": abs})


@pytest.mark.slow
@pytest.mark.parametrize("name", CELLS)
def test_a_notebook_study_runs_and_resumes_and_an_edit_is_noticed(run, monkeypatch, tmp_path, name):
    Path("first").mkdir()
    monkeypatch.chdir("first")
    results = run(session(CELLS[name], 1, monkeypatch), "s.zarr", reps=1)
    assert results["result"].values[0, 0] == pytest.approx(1), results["message"].values
    shutil.move(tmp_path / "first", tmp_path / "moved")
    monkeypatch.chdir(tmp_path / "moved")
    run(session(CELLS[name], 1, monkeypatch), "s.zarr", reps=1)
    with pytest.raises(InputError, match=r"method f.* changed"):
        run(session(CELLS[name], 2, monkeypatch), "s.zarr", reps=1)


def test_the_last_bits_of_a_computed_number_are_no_change_and_the_eighth_digit_is():
    root = np.linalg.cholesky(0.5 ** np.abs(np.subtract.outer(range(200), range(200))))
    noise = np.random.default_rng(0).integers(-4, 5, root.shape) * 2.0**-52
    edited = root.copy()
    edited[7, 5] *= 1 + 1e-7
    original, *others = (
        CodeFingerprinter().fingerprint([m])
        for m in (root, root * (1 + noise), edited, root.T, -root)
    )
    assert [is_same_fingerprint(original, each) for each in others] == [True, False, False, False]


def test_what_cannot_be_sent_is_named(run):
    class Log:
        def __init__(self):
            self.lock = threading.Lock()

    log = Log()
    with pytest.raises(InputError, match="because of analyse → log → lock: cannot pickle"):
        run(Experiment(simulate=lambda: 1, analyse=lambda data: bool(log)), reps=1)


def test_a_store_replays_a_study_that_was_built_in_python(run, cli):
    experiment = Experiment(
        simulate=lambda rng, k: k * rng.random(), analyse=abs, grid={"k": [1, 2]}
    )
    stored = run(experiment, "s.zarr", reps=3)["result"].values[1, 2, 0]
    assert f"result = {stored}" in cli("replay", "s.zarr", "--rep", 2, "--cell", "k=2").out
    with pytest.raises(InputError, match="takes no settings"):
        mcsim.replay("s.zarr", 0, {"k": 1}, seed=4)
