"""A new type of block needs only its class and one line in the registry."""

import subprocess
import sys
from pathlib import Path
from typing import Literal

import numpy as np
import pytest
from helpers import add_as_contributing_says
from numpy.testing import assert_allclose, assert_array_equal

from mcsim import InputError
from mcsim.common.validation import InvalidKey, PositiveInt, validate
from mcsim.processes import DGP, VAR, Response
from mcsim.processes.blocks import Block
from mcsim.processes.keys import PerSeries, per_series
from mcsim.processes.registry import BLOCK_TYPES


class Trend(Block):
    """A block of k predictors that are a linear trend plus noise: x(t) = slope·t + v(t)."""

    type: Literal["trend"] = "trend"
    slope: PerSeries = 1.0
    size: PositiveInt = 1

    @property
    def width(self) -> int:
        return self.size

    def check(self) -> None:
        if per_series(self.slope, self.size, "slope").min() < 0:
            raise InvalidKey("slope", "must be at least 0")

    def generate(self, innovations: np.ndarray, n: int) -> np.ndarray:
        periods = np.arange(n + 1)[:, None]
        return periods * np.array(self.slope) + innovations[-n - 1 :]


@pytest.fixture(autouse=True)
def _register_trend(monkeypatch):
    monkeypatch.setitem(BLOCK_TYPES, "trend", f"{__name__}:Trend")


def draw(block, **response):
    process = DGP(n=50, blocks={"x": block}, response=Response(beta=[1, 0], **response))
    return process(np.random.default_rng(0))


@pytest.mark.parametrize("lags", [[], [0.5]])
def test_the_draws_are_the_trend_plus_innovations_that_follow_the_inherited_keys(lags):
    inherited = {"scale": [1, 3], "ar": 0.5, "correlation": 0.3, "error_correlation": -0.4}
    trend = draw(Trend(slope=[0.5, 2], size=2, **inherited), lags=lags)
    noise = draw(VAR(lags=[0], size=2, **inherited), lags=lags)
    assert_allclose(trend.x[:, :2], np.outer(np.arange(50), [0.5, 2]) + noise.x[:, :2])
    assert trend.names[:2] == ["x_1", "x_2"]


def test_an_instance_a_dict_and_a_toml_file_draw_the_same_sample():
    Path("process.toml").write_text(
        'n = 50\nblocks.x = { type = "trend", slope = 0.5, size = 2 }\nresponse.beta = [1, 0]'
    )
    from_instance = draw(Trend(slope=0.5, size=2))
    from_dict = draw({"type": "trend", "slope": 0.5, "size": 2})
    from_toml = DGP.load("process.toml")(np.random.default_rng(0))
    for sample in (from_dict, from_toml):
        assert_array_equal(sample.x, from_instance.x)
        assert_array_equal(sample.y, from_instance.y)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"type": "trend", "slope": -1}, "blocks.x.slope: must be at least 0"),
        ({"type": "trend", "scale": 0}, "blocks.x.scale: must be above 0"),
        ({"type": "trent"}, "blocks.x.type: .*Did you mean 'trend'"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        validate(DGP, {"n": 50, "blocks": {"x": keys}, "response": {"beta": [1]}})


def test_a_block_that_lacks_a_method_cannot_be_made():
    class Unfinished(Block):
        pass

    with pytest.raises(TypeError, match=r"abstract.*generate.*width"):
        Unfinished()


def write_experiment(block_type):
    Path("study.toml").write_text(
        f"""
        seed = 1
        reps = 2
        dgp = {{ n = 50, blocks.x.type = "{block_type}", response.beta = [1] }}
        methods.QUANT.estimator = "quant"
        """
    )
    return "study.toml"


@pytest.mark.slow
def test_a_store_resumes_but_not_with_another_type_that_has_the_same_keys(run):
    first = run(write_experiment("trend"), "study.zarr")["fpe"].load()
    resumed = run("study.toml", "study.zarr", reps=4)["fpe"].load()
    assert resumed.isel(replication=slice(2)).equals(first)
    assert resumed.notnull().all()
    assert resumed.sizes["replication"] == 4
    with pytest.raises(InputError, match="trend"):
        run(write_experiment("local_to_unity"), "study.zarr", reps=4)


def test_the_block_in_contributing_needs_one_file_and_one_line():
    environment = add_as_contributing_says(
        "mcsim/processes/trend.py", "mcsim/processes/registry.py"
    )
    script = """
import numpy as np
from mcsim.processes import DGP
process = DGP(n=50, blocks={"x": {"type": "trend", "slope": 0.5}}, response={"beta": [1]})
np.save("x.npy", process(np.random.default_rng(0)).x)
"""
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    noise = DGP(n=50, blocks={"x": VAR(lags=[0])}, response=Response(beta=[1]))
    assert_allclose(np.load("x.npy") - noise(np.random.default_rng(0)).x, 0.5 * np.c_[:50])
