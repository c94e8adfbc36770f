"""The kinds of summary give the right estimates, and standard errors with the right coverage."""

import itertools

import numpy as np
import pytest
from helpers import frame
from scipy import optimize, stats

import mcsim
from mcsim.report.summaries.kinds import all_kinds
from mcsim.report.summaries.moments import Moments

GAMMA = stats.gamma(4)
SE = "= factor * raw ** power"


def gamma_draws(rng, shift):
    return shift + rng.gamma(4, size=500), rng.normal(size=500), rng.random(500)


def first(data):
    x, _, p = data
    return {"x": x, "p": p, "raw": x, "half": 2, "power": 0.5, "factor": 1.1}


def second(data):
    x, noise, p = data
    return {"x": 2 * x + noise, "p": p / 2, "raw": x, "half": 1, "power": 1, "factor": 1}


def share_within(low, high):
    return GAMMA.cdf(high) - GAMMA.cdf(low)


def power_of_second(level):
    def tail(critical, shift):
        return GAMMA.expect(lambda x: stats.norm.sf(critical - 2 * (x + shift)))

    return tail(optimize.brentq(lambda c: tail(c, 0) - level, 0, 40, xtol=1e-5), 3)


INTERVAL = {"lower": "= raw - half", "upper": "= raw + half"}
NULL = {"null": {"shift": 0}}
# For each kind: the keys of a summary, and its true value for the first method.
SUMMARIES = {
    "mean": ({"of": "x"}, 4),
    "bias": ({"of": "x", "truth": 3}, 1),
    "median_bias": ({"of": "x", "truth": 3}, GAMMA.median() - 3),
    "mse": ({"of": "x", "truth": 3}, 5),
    "rmse": ({"of": "x", "truth": "= 1 + 2"}, 5**0.5),
    "sd": ({"of": "x"}, 2),
    "quantile": ({"of": "x", "q": 0.8}, GAMMA.ppf(0.8)),
    "model_se": ({"se": SE}, 2.2),
    "model_se_error": ({"of": "x", "se": SE}, 10),
    "coverage": (INTERVAL | {"truth": 4}, share_within(2, 6)),
    # So lopsided that the binomial error would be too large.
    "bias_eliminated_coverage": (
        {"of": "x", "lower": "= x - 50", "upper": "x"},
        GAMMA.sf(4),
    ),
    "rejection": ({"of": "p", "level": 0.1}, 0.1),
    "size_adjusted_power": (NULL | {"of": "x", "level": 0.1}, GAMMA.sf(GAMMA.isf(0.1) - 3)),
    "ratio": ({"of": "x", "against": "b"}, 0.5),
    "skill": ({"of": "x", "against": "b"}, 0.5),
    "rmse_ratio": ({"of": "x", "truth": 3, "against": "b"}, (5 / 42) ** 0.5),
    "relative_precision": ({"of": "x", "against": "b"}, 100 * (17 / 4 - 1)),
    "difference": ({"of": "x", "against": "b"}, -4),
    "function": ({"of": "x", "function": lambda x: np.log(x.mean())}, np.log(4)),
}


def assert_covered(rows, truths):
    for metric, truth in truths.items():
        own = rows[rows["metric"] == metric]
        assert len(own) == 500
        assert 0.92 < (np.abs(own["value"] - truth) < 1.96 * own["mcse"]).mean() < 0.98, metric


@pytest.mark.slow
def test_every_kind_of_standard_error_has_the_right_coverage(run):
    """Each of a result's 500 entries is an independent study of 1,000 replications."""
    assert SUMMARIES.keys() == all_kinds().keys()
    methods = {"a": first, "b": second}
    grid = {"shift": [0, 3]}
    both = run(mcsim.Experiment(simulate=gamma_draws, methods=methods, grid=grid))
    summaries = {kind: keys | {"kind": kind} for kind, (keys, _) in SUMMARIES.items()}
    truths = {kind: truth for kind, (_, truth) in SUMMARIES.items()}
    power, function = ({k: summaries.pop(k)} for k in ("size_adjusted_power", "function"))
    results = both.sel(shift=0)
    assert_covered(
        mcsim.summarise(results, summaries).query("method == 'a'"),
        {k: truths[k] for k in summaries},
    )

    function["jackknife"] = {"function": lambda x: np.log(x.mean(axis=0)), "error": "jackknife"}
    function["function"] = function["jackknife"] | {"error": "bootstrap"}
    found = mcsim.summarise(results.sel(methods="a").isel(replication=slice(300)), function)
    assert_covered(found, dict.fromkeys(function, truths["function"]))

    power["paired"] = power["size_adjusted_power"] | {"against": "b"}
    adjusted = truths["size_adjusted_power"]
    found = mcsim.summarise(both, power).query("method == 'a' and shift == 3")
    assert_covered(
        found, {"size_adjusted_power": adjusted, "paired": adjusted - power_of_second(0.1)}
    )

    paired = {"mean": -4, "bias": -4, "mse": 5 - 42, "rmse": 5**0.5 - 42**0.5, "rejection": -0.1}
    paired |= {"coverage": share_within(2, 6) - share_within(3, 5), "model_se": 2.2 - 20**0.5}
    paired |= {"model_se_error": 10 - 100 * ((20 / 17) ** 0.5 - 1)}
    assert_covered(mcsim.summarise(results, {k: summaries[k] for k in paired}, against="b"), paired)
    own = {"sd": summaries["sd"], "quantile": summaries["quantile"] | {"of": SE}}
    found = mcsim.summarise(results, {k: each | {"against": "b"} for k, each in own.items()})
    assert_covered(
        found, {"sd": 2 - 17**0.5, "quantile": 1.1 * GAMMA.ppf(0.8) ** 0.5 - GAMMA.ppf(0.8)}
    )


def mean_study(**keys):
    def analyse(x):
        t = x.mean() / stats.sem(x)
        return {"t": t, "p": stats.norm.sf(t), "signs": (x > 0).sum()}

    keys = {"grid": {"n": [5, 9], "mu": [0, 0.5]}, "reps": 200} | keys
    return mcsim.Experiment(
        simulate=lambda rng, n, mu=0: rng.normal(mu, 1, n), analyse=analyse, **keys
    )


@pytest.mark.slow
def test_size_adjusted_power_takes_its_critical_value_from_the_null_cell(run):
    results = run(mean_study()).squeeze("methods")
    power = {"kind": "size_adjusted_power", "null": {"mu": 0}, "level": [0.05, 0.1]}
    summaries = {"t": power, "p": power | {"tail": "lower"}, "signs": power}
    found = mcsim.summarise(results, summaries).set_index(["metric", "n", "mu", "level"])["value"]
    for n, level in itertools.product([5, 9], [0.05, 0.1]):
        null, other = results["t"].sel(n=n).values
        expected = (other > np.sort(null)[-1 - int(200 * level)]).mean()
        assert found["t", n, 0.5, level] == found["p", n, 0.5, level] == pytest.approx(expected)
        assert found["t", n, 0, level] == level
    null, other = (
        np.bincount(x.astype(int))[::-1].cumsum() / 200 for x in results["signs"].sel(n=5).values
    )
    assert found["signs", 5, 0.5, 0.1] == pytest.approx(np.interp(0.1, null, other))
    with pytest.warns(UserWarning, match='tail = "lower"'):
        mcsim.summarise(results, {"p": power})
    with pytest.raises(mcsim.InputError, match=r"summaries.t.null.mu: there is no level 1"):
        mcsim.summarise(results, {"t": power | {"null": {"mu": 1}}})
    with pytest.raises(mcsim.InputError, match=r"precision.summary"):
        mean_study(summaries={"t": power}, precision={"summary": "t", "mcse": 0.1})


@pytest.mark.slow
def test_a_listed_null_cell_need_not_have_every_factor(run):
    cells = [{"n": 5, "case": "null"}, *({"n": n, "case": "other", "mu": 1} for n in (5, 6))]
    power = {"t": {"kind": "size_adjusted_power", "null": {"case": "null"}}}
    with pytest.warns(UserWarning, match="no null cell n=6"):
        found = mcsim.summarise(run(mean_study(grid={}, cells=cells, summaries=power, reps=20)))
    assert found["n"].tolist() == [5, 5]
    assert found["value"][1] > 0.3


@pytest.mark.slow
def test_lists_of_quantiles_and_levels_become_dimensions(run):
    results = run(mean_study(grid={"n": [5], "q": [1]}, parameters={"mu": "= q - 1"}))
    summaries = {"t": {"kind": "quantile", "q": [0.1, 0.9]}}
    summaries["p"] = {"kind": "rejection", "level": np.array([0.01, 0.2])}
    found = mcsim.summarise(results, summaries)
    rates = [(results["p"] <= level).mean() for level in (0.01, 0.2)]
    np.testing.assert_allclose(found["value"], [*np.quantile(results["t"], [0.1, 0.9]), *rates])
    assert found[["q", "q_", "level"]].fillna(0).values.tolist() == [
        [1, 0.1, 0],
        [1, 0.9, 0],
        [1, 0, 0.01],
        [1, 0, 0.2],
    ]
    assert "level" not in mcsim.summarise(results, {"p": {"kind": "rejection", "level": 0.2}})


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_truth_must_fit_every_cell(run):
    keys = {"simulate": lambda rng, p: rng.normal(size=p), "analyse": lambda x: {"b": x}}
    study = mcsim.Experiment(
        **keys, grid={"p": [2, 3]}, summaries={"b": {"kind": "bias", "truth": [0, 0]}}
    )
    with pytest.raises(mcsim.InputError, match="does not fit"):
        run(study, "s.zarr")
    assert mcsim.load("s.zarr")["status"].all()  # a summary's fault costs no result


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The first")
def test_a_cell_that_always_fails_need_not_fit_its_truth(run):
    keys = {"simulate": lambda p: np.zeros(p), "analyse": lambda x: {"b": x.reshape(2)}}
    bias = {"kind": "bias", "truth": "= [0] * p"}
    study = mcsim.Experiment(**keys, grid={"p": [2, 3]}, summaries={"b": bias})
    for reps in (2, 2, 3):
        status = run(study, "s.zarr", reps=reps)["status"]
        assert status.values.ravel().tolist() == [1] * reps + [3] * reps


@pytest.mark.slow
def test_a_bad_summary_is_not_stored(run, cli, study):
    run(study, "s.zarr")
    with pytest.raises(mcsim.InputError, match="does not fit"):
        run(study, "s.zarr", set={"summaries.ends": {"kind": "bias", "truth": [1, 2, 3]}})
    assert "estimate" in cli("tables", "s.zarr").out


@pytest.mark.slow
def test_batches_give_what_the_whole_array_does(run, study, monkeypatch):
    values = run(study, "s.zarr")["ends"].sel(n=5, methods="mean").values
    monkeypatch.setattr("mcsim.report.summaries.batches.BATCH_BYTES", 350)
    monkeypatch.setattr("mcsim.report.summaries.batches.HELD_BYTES", 1)
    kinds = {"ends": {}, "s": {"kind": "sd", "of": "ends"}}
    kinds["q"] = {"kind": "quantile", "of": "ends", "q": 0.3}
    found = mcsim.summarise("s.zarr", kinds).query("n == 5")
    expected = [values.mean(0), values.std(0, ddof=1), np.quantile(values, 0.3, axis=0)]
    np.testing.assert_allclose(found["value"], np.ravel(expected), rtol=1e-12)
    np.testing.assert_allclose(found["mcse"][:2], stats.sem(values), rtol=1e-12)


def test_a_large_mean_costs_no_precision():
    noise = np.random.default_rng(0).normal(size=(1000, 1))
    moments = Moments(1)
    moments.add(1e9 + noise, noise)
    assert moments.sd().value == pytest.approx(noise.std(ddof=1), rel=1e-6)


def test_against_gives_the_paired_t_test(run, cli, study):
    values = run(study, "s.zarr")["estimate"].sel(n=20).values
    found = frame(cli("tables", "s.zarr", "--against", "mean", "--format", "csv").out).iloc[-1]
    t = stats.ttest_rel(values[:, 1], values[:, 0]).statistic
    assert found["value"] / found["mcse"] == pytest.approx(t)


@pytest.mark.slow
def test_swapped_bounds_and_too_small_a_null_are_pointed_out(run):
    results = run(mean_study(reps=10))
    swapped = {"kind": "coverage", "lower": "= t + 1", "upper": "t", "truth": 0}
    with pytest.warns(UserWarning, match="Swap"):
        mcsim.summarise(results, {"t": swapped})
    with pytest.warns(UserWarning, match="too few replications"):
        mcsim.summarise(results, {"t": {"kind": "size_adjusted_power", "null": {"mu": 0}}})
