import numpy as np
import pandas as pd
import pytest
from helpers import frame
from scipy import stats

import mcsim
from mcsim.report.moments import Moments

GAMMA = stats.gamma(4)


def gamma_draws(rng):
    return rng.gamma(4, size=500), rng.normal(size=500), rng.random(500)


def first(data):
    x, _, p = data
    return {"x": x, "p": p, "low": x - 2, "high": x + 2}


def second(data):
    x, noise, p = data
    return {"x": 2 * x + noise, "p": p / 2, "low": x - 1, "high": x + 1}


SUMMARIES = {
    "mean": ({"of": "x"}, 4),
    "bias": ({"of": "x", "truth": 3}, 1),
    "rmse": ({"of": "x", "truth": "= 1 + 2"}, 5**0.5),
    "sd": ({"of": "x"}, 2),
    "quantile": ({"of": "x", "q": 0.8}, GAMMA.ppf(0.8)),
    "coverage": ({"lower": "low", "upper": "high", "truth": 4}, GAMMA.cdf(6) - GAMMA.cdf(2)),
    "rejection": ({"of": "p", "level": 0.1}, 0.1),
    "ratio": ({"of": "x", "against": "b"}, 0.5),
    "skill": ({"of": "x", "against": "b"}, 0.5),
    "difference": ({"of": "x", "against": "b"}, -4),
}


def test_every_kind_of_standard_error_has_the_right_coverage(run):
    """Each of a result's 500 entries is an independent study of 1,000 replications."""
    summaries = {kind: keys | {"kind": kind} for kind, (keys, _) in SUMMARIES.items()}

    def labelled(method):
        entries = pd.RangeIndex(500, name="study")
        return lambda data: {name: pd.Series(each, entries) for name, each in method(data).items()}

    methods = {"a": labelled(first), "b": labelled(second)}
    run(mcsim.Experiment(simulate=gamma_draws, methods=methods, summaries=summaries), "s.zarr")
    found = mcsim.summarise("s.zarr").query("method == 'a'")
    for kind, (_, truth) in SUMMARIES.items():
        rows = found[found["metric"] == kind]
        covered = np.abs(rows["value"] - truth) < 1.96 * rows["mcse"]
        assert len(rows) == 500
        assert 0.92 < covered.mean() < 0.98, kind
    found = mcsim.summarise("s.zarr", against="b")
    narrower = SUMMARIES["coverage"][1] - GAMMA.cdf(5) + GAMMA.cdf(3)
    paired = {"mean": -4, "bias": -4, "rmse": 5**0.5 - 42**0.5, "rejection": -0.1}
    for kind, truth in (paired | {"coverage": narrower}).items():
        rows = found[found["metric"] == kind]
        assert 0.92 < (np.abs(rows["value"] - truth) < 1.96 * rows["mcse"]).mean() < 0.98, kind


def test_a_truth_goes_by_label_where_methods_differ_in_order(run):
    methods = {"a": lambda _: {"b": {"u": 0, "v": 1}}, "b": lambda _: {"b": {"v": 1, "u": 0}}}
    run(mcsim.Experiment(simulate=lambda: 0, methods=methods, reps=2), "s.zarr")
    bias = {"kind": "bias", "truth": {"v": 1, "u": 0}}
    assert mcsim.summarise("s.zarr", {"b": bias})["value"].tolist() == [0] * 4
    with pytest.raises(mcsim.InputError, match="by label"):
        mcsim.summarise("s.zarr", {"b": bias | {"truth": [0, 1]}})


@pytest.mark.parametrize("result", [lambda z: z, lambda z: z > 0], ids=["statistic", "decision"])
def test_a_rejection_rate_of_what_is_no_p_value_is_pointed_out(run, result):
    keys = {"simulate": lambda rng: rng.normal(), "analyse": lambda z: {"p": result(z)}}
    run(mcsim.Experiment(**keys, reps=20), "s.zarr")
    with pytest.warns(UserWarning, match="does not look like a p-value"):
        mcsim.summarise("s.zarr", {"p": {"kind": "rejection"}})


def test_a_truth_must_fit_every_cell(run):
    keys = {"simulate": lambda rng, p: rng.normal(size=p), "analyse": lambda x: {"b": x}}
    study = mcsim.Experiment(
        **keys, grid={"p": [2, 3]}, summaries={"b": {"kind": "bias", "truth": [0, 0]}}
    )
    with pytest.raises(mcsim.InputError, match="does not fit"):
        run(study, "s.zarr")
    assert mcsim.load("s.zarr")["status"].all()  # a summary's fault costs no result


@pytest.mark.filterwarnings("ignore:The first")
def test_a_cell_that_always_fails_is_not_held_to_its_truth(run):
    keys = {"simulate": lambda p: np.zeros(p), "analyse": lambda x: {"b": x.reshape(2)}}
    bias = {"kind": "bias", "truth": "= [0] * p"}
    study = mcsim.Experiment(**keys, grid={"p": [2, 3]}, summaries={"b": bias})
    for reps in (2, 2, 3):
        status = run(study, "s.zarr", reps=reps)["status"]
        assert status.values.ravel().tolist() == [1] * reps + [3] * reps


def test_a_bad_summary_is_not_stored(run, cli, study):
    run(study, "s.zarr")
    with pytest.raises(mcsim.InputError, match="does not fit"):
        run(study, "s.zarr", set={"summaries.ends": {"kind": "bias", "truth": [1, 2, 3]}})
    assert "estimate" in cli("tables", "s.zarr").out


def test_slabs_give_what_the_whole_array_does(run, study, monkeypatch):
    values = run(study, "s.zarr")["ends"].sel(n=5, methods="mean").values
    monkeypatch.setattr("mcsim.report.summaries.SLAB_BYTES", 350)
    monkeypatch.setattr("mcsim.report.summaries.QUANTILE_BYTES", 1)
    kinds = {"ends": {}, "s": {"kind": "sd", "of": "ends"}}
    kinds["q"] = {"kind": "quantile", "of": "ends", "q": 0.3}
    found = mcsim.summarise("s.zarr", kinds).query("n == 5")
    expected = [values.mean(0), values.std(0, ddof=1), np.quantile(values, 0.3, axis=0)]
    np.testing.assert_allclose(found["value"], np.ravel(expected), rtol=1e-12)
    np.testing.assert_allclose(found["mcse"][:2], stats.sem(values), rtol=1e-12)


def test_a_large_mean_costs_no_precision():
    noise, moments = np.random.default_rng(0).normal(size=(1000, 1)), Moments(1)
    moments.add(1e9 + noise, noise)
    assert moments.sd().value == pytest.approx(noise.std(ddof=1), rel=1e-6)


def test_against_gives_the_paired_t_test(run, cli, study):
    values = run(study, "s.zarr")["estimate"].sel(n=20).values
    found = frame(cli("tables", "s.zarr", "--against", "mean", "--format", "csv").out).iloc[-1]
    t = stats.ttest_rel(values[:, 1], values[:, 0]).statistic
    assert found["value"] / found["mcse"] == pytest.approx(t)
