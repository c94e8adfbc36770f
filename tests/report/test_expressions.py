"""Expressions of results in summaries: their values, and the errors for bad ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mcsim

pytestmark = pytest.mark.filterwarnings("ignore:The first")
BETA = [1, -1]
LEVEL = 0.3


def analyse(z):
    if z[0] > 1.3:
        raise ValueError("did not converge")
    return {
        "t": z[0],
        "b": pd.Series(z[1:3], ["const", "x"]),
        "se": np.abs(z[3:5]),
        "irf": pd.Series(z[:3], pd.Index([1, 4, 8], name="h")),
        "ragged": z[: 1 + (z[1] > 0)],
        "maybe": z[2] if z[1] > 0 else None,
        "model": "long" if z[2] > 0 else "short",
        "lambda": abs(z[3]),
        "std err": abs(z[4]),
        "level": z[4],
    }


@pytest.fixture(scope="module")
def results(client):
    keys = {"grid": {"n": [7]}, "parameters": {"beta": BETA, "level": LEVEL}, "reps": 40}
    study = mcsim.Experiment(simulate=lambda rng, **_: rng.normal(size=5), analyse=analyse, **keys)
    return mcsim.run(study, client=client, progress=False)


@pytest.fixture(scope="module")
def draws():
    """Return what the method returns in each replication that does not fail."""
    seeds = (np.random.SeedSequence(0, spawn_key=(r,)) for r in range(40))
    every = [np.random.default_rng(seed).normal(size=5) for seed in seeds]
    return [analyse(z) for z in every if z[0] <= 1.3]


@pytest.mark.parametrize(
    ("expression", "one"),
    [
        ("t > 0.2", lambda r: r["t"] > 0.2),
        ("not -1 < t <= 0.5", lambda r: not -1 < r["t"] <= 0.5),
        ("b - 1.96 * se", lambda r: r["b"] - 1.96 * r["se"]),
        ("sqrt(n) * abs(b - beta) / se", lambda r: 7**0.5 * abs(r["b"] - BETA) / r["se"]),
        (
            "b['x'] / se[1] + b[0] - se[-2]",
            lambda r: r["b"]["x"] / r["se"][1] + r["b"]["const"] - r["se"][0],
        ),
        ("b[1:] - beta[1:]", lambda r: [r["b"]["x"] + 1]),
        ("sum(abs(irf[1:] - irf[:-1]))", lambda r: np.abs(np.diff(r["irf"])).sum()),
        ("b - {'x': 1, 'const': 2}", lambda r: r["b"] - [2, 1]),
        ("irf[4] ** 2", lambda r: r["irf"][4] ** 2),
        ("irf * 0.5 ** h", lambda r: r["irf"] * 0.5 ** np.array([1, 4, 8])),
        ("sum((b - beta) ** 2)", lambda r: sum((r["b"] - BETA) ** 2)),
        ("max(abs(b)) + min(t, 0, -n)", lambda r: max(abs(r["b"])) - 7),
        ("all(b > 0) + 2 * any(b > 0)", lambda r: all(r["b"] > 0) + 2 * any(r["b"] > 0)),
        ("len(ragged) + mean(ragged)", lambda r: len(r["ragged"]) + r["ragged"].mean()),
        (
            "t > 0 and b[0] > 0 or t < -1",
            lambda r: (r["t"] > 0 and r["b"]["const"] > 0) or r["t"] < -1,
        ),
        ("(t > 0) & ~(t > 1) | (t < -1)", lambda r: 0 < r["t"] <= 1 or r["t"] < -1),
        ("maybe > 0", lambda r: np.nan if r["maybe"] is None else r["maybe"] > 0),
        ("isnan(maybe)", lambda r: r["maybe"] is None),
        ("b[0] > 0 and maybe > 0", lambda r: r["b"]["const"] > 0 and r["maybe"] > 0),
        ("t if model == 'long' else nan", lambda r: r["t"] if r["model"] == "long" else np.nan),
        ("model not in ['short']", lambda r: r["model"] != "short"),
        ("log(lambda) - `std err`", lambda r: np.log(r["lambda"]) - r["std err"]),
        ("level > 0", lambda r: r["level"] > 0),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_an_expression_is_what_python_gives_in_each_replication(results, draws, expression, one):
    expected = np.array([one(each) for each in draws], float).reshape(len(draws), -1)
    found = mcsim.summarise(results, {"x": {"of": f"= {expression}"}})
    np.testing.assert_allclose(found["value"], np.nanmean(expected, axis=0))
    assert found["reps"].tolist() == (~np.isnan(expected)).sum(axis=0).tolist()
    assert len(draws) < 40


def test_every_operand_takes_an_expression(results, draws):
    t, se = (np.array([r[name] for r in draws]) for name in ("t", "std err"))
    bounds = {"lower": "= t - `std err`", "upper": "= t + `std err`"}
    summaries = {
        "coverage": bounds | {"kind": "coverage", "truth": "= level"},  # the parameter, as a truth
        "bias": {"kind": "bias", "of": "t", "truth": "= 2 * t"},
        "ratio": {"kind": "ratio", "of": "= abs(t)", "over": "= t * t"},
        "model_se": {"kind": "model_se", "se": "= 2 * `std err`"},
    }
    expected = [(abs(t - LEVEL) <= se).mean(), -t.mean(), abs(t).mean() / (t * t).mean()]
    expected.append(2 * np.mean(se**2) ** 0.5)
    np.testing.assert_allclose(mcsim.summarise(results, summaries)["value"], expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("= tt > 1", r"'tt' is not a result.* The results are: t, b, se"),
        ("t > 1", 'equals sign: "= t > 1"'),
        ("= t >", "is not an expression"),
        ("= n > 1", "uses no result"),
        ("= t > 0 & t < 1", "bind more tightly"),
        ("= t ^ 2", r"as \*\*"),
        ("= t - mean(t)", "within one replication"),
        ("= b['y']", r"no entry 'y'. Choose from \['const', 'x'\]"),
        ("= irf[0]", "no entry 0"),
        ("= b - [1, 2, 3]", "does not fit"),
        ("= t == 'b'", "drop the quotes"),
        ("= np.abs(t)", r"as in abs\(t\)"),
        ("= t.tofile('made')", "cannot be applied"),
        ("= t.__class__", "cannot be applied"),
        ("= [x for x in t]", "cannot be applied"),
        ("= t + open('made', 'w')", "Function 'open' not defined"),
        ("= t + __import__('os').mkdir('made')", "not defined"),
        ("= t + ().__class__.__base__", "not available"),
        ("= t + 9 ** 9 ** 9", "NumberTooHigh"),
        ("= " + "-" * 5000 + "t", "summaries"),
    ],
    ids=lambda each: each[:30],
)
def test_a_bad_expression_names_its_key_and_runs_nothing(results, given, message):
    with pytest.raises(mcsim.InputError, match=message) as error:
        mcsim.summarise(results, {"size": {"of": given}})
    assert "summaries.size.of: " in str(error.value)
    assert not Path("made").exists()


@pytest.mark.slow
def test_a_bad_expression_in_a_file_costs_no_result(run, study):
    Path(study).write_text(Path(study).read_text() + '[summaries]\nx = { of = "= ends[2]" }')
    with pytest.raises(mcsim.InputError, match=r"study.toml: summaries.x.of: .* no entry 2"):
        run(study, "s.zarr")
    assert mcsim.load("s.zarr")["status"].all()


@pytest.mark.slow
def test_a_run_to_a_precision_can_judge_an_expression(run, study):
    def settings(of):
        precision = {"summary": "x", "mcse": 0.1, "min_reps": 8}
        return {"summaries.x.of": of, "precision": precision, "n": [5], "reps": 400}

    rows = mcsim.summarise(run(study, set=settings("= estimate > 1")))
    assert rows["mcse"].max() <= 0.1
    assert 8 < rows["reps"].max() < 400
    with pytest.raises(mcsim.InputError, match=r"(?s)Did you mean 'estimate'.*results are saved"):
        run(study, set=settings("= estimat > 1"))
