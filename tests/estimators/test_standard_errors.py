"""Standard errors against quantreg, and where there can be none."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import in_r
from numpy.testing import assert_allclose
from oracles import optimum
from scipy import stats

from mcsim.estimators import ALQR, QR, RidgeQR
from mcsim.quantile import InferenceWarning, RedundantColumnsWarning, resampling

RNG = np.random.default_rng(3)
X = RNG.normal(size=(200, 3)) * [1, 10, 0.1]
Y = X @ [1, 0.2, 0] + RNG.exponential(size=200)
WEIGHT = RNG.uniform(5, 20, 200)
METHODS = {
    "nid": lambda model: model.summary(),
    "ker": lambda model: model.summary("ker"),
    "bootstrap": lambda model: model.bootstrap(100),
}


@pytest.mark.slow
def test_covariances_equal_quantregs():
    theirs = in_r(
        """for (se in c("nid", "ker")) for (fit in list(
             quantreg::rq(V4 ~ V1 + V2 + V3, 0.33, d),
             quantreg::rq(V4 ~ V1 + V2 + V3, 0.33, d, weights = V5),
             quantreg::rq(V4 ~ V1 + V2 + V3 - 1, 0.33, d)
           )) show(summary(fit, se = se, covariance = TRUE)$cov)""",
        np.column_stack([X, Y, WEIGHT]),
    )
    models = [
        QR(0.33).fit(X, Y),
        QR(0.33, weight_type="relative").fit(X, Y, WEIGHT),
        QR(0.33, fit_intercept=False).fit(X, Y),
    ]
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        ours = [model.summary(se).covariance for se in ("nid", "ker") for model in models]
    assert_allclose(np.concatenate(ours, axis=None), theirs, rtol=1e-3)


def test_a_slope_of_exactly_zero_keeps_its_row():
    data = sm.datasets.stackloss.load_pandas()
    table = QR(0.75).fit(data.exog, data.endog).summary("ker").table
    assert table.loc["ACIDCONC", "coef"] == 0
    assert_allclose(table["std_err"], [26.98, 0.3712, 1.0096, 0.3564], rtol=2e-4)  # quantreg's


def test_intervals_have_their_level():
    table = QR().fit(X, Y).summary(level=0.9).table
    assert_allclose(
        table[["lower", "upper"]].T, stats.norm(table.coef, table.std_err).interval(0.9)
    )
    table = QR().fit(X, Y).bootstrap(20, clusters=np.arange(200) // 20, level=0.8).table
    assert_allclose(
        table[["lower", "upper"]].T, stats.t(9, table.coef, table.std_err).interval(0.8)
    )


def test_counts_give_the_errors_of_repeated_rows():
    counts = np.resize([1, 3, 0, 2], 200)
    weighted, repeated = QR().fit(X, Y, counts), QR().fit(X.repeat(counts, 0), Y.repeat(counts))
    assert_allclose(weighted.summary().covariance, repeated.summary().covariance)
    errors = [model.bootstrap(400).table["std_err"] for model in (weighted, repeated)]
    assert_allclose(*errors, rtol=0.2)
    with pytest.warns(InferenceWarning, match="do not look like counts"):
        QR().fit(X, Y, WEIGHT / WEIGHT.mean()).summary("ker")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("tau", "y", "reason"),
    [
        (0.01, Y, "about 2 of 200 observations lie beyond"),
        (0.5, np.resize([0, 1, 1, 1, 2], 200), "lie exactly on the fit"),
        (0.5, X.sum(axis=1), "100% of the responses"),
    ],
    ids=["far tail", "counts", "perfect"],
)
def test_without_a_density_the_errors_are_nan_with_a_reason(tau, y, reason, method):
    with pytest.warns(InferenceWarning, match=reason):
        table = METHODS[method](QR(tau).fit(X, y)).table
    assert table["coef"].notna().all()
    assert table.drop(columns="coef").isna().all(axis=None)


@pytest.mark.parametrize("method", METHODS)
def test_a_level_seen_once_loses_its_own_error_alone(method):
    with pytest.warns(InferenceWarning, match="no standard error for 'x3'"):
        table = METHODS[method](QR().fit(np.column_stack([X, np.arange(200) == 0]), Y)).table
    assert np.isnan(table["std_err"].iloc[-1])
    assert_allclose(
        table["std_err"][:-1], METHODS[method](QR().fit(X, Y)).table["std_err"], rtol=0.3
    )


def test_shaky_errors_are_given_with_a_warning():
    with pytest.warns(InferenceWarning, match="only 2.5 observations per coefficient"):
        assert QR(0.05).fit(X, Y).summary().table.notna().all(axis=None)
    with pytest.warns(InferenceWarning, match="'x3' rests on about 3 observations"):
        QR().fit(np.column_stack([X, np.arange(200) < 3]), Y).summary("ker")
    with pytest.warns(InferenceWarning, match="'x3' rests on about 7 observations"):
        QR().fit(np.column_stack([X, np.arange(200) < 6]), Y).summary()


def test_ties_at_zero_are_seen_though_the_whole_fit_is_rounding():
    data = sm.datasets.fair.load_pandas()
    with pytest.warns(InferenceWarning, match="68% of the responses"):
        assert QR(0.25).fit(data.exog, data.endog).summary().table["std_err"].isna().all()


@pytest.mark.parametrize("tau", [0.01, 0.05, 0.25])
def test_pure_noise_is_never_highly_significant_in_silence(tau):
    for seed in range(40):
        data = np.random.default_rng(seed).normal(size=(100, 6))
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = QR(tau).fit(data[:, 1:], data[:, 0]).summary().table
        assert caught or table["p_value"][1:].min() > 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_a_redundant_column_has_no_error(method):
    twice = np.column_stack([X, X[:, 0]])
    with pytest.warns(RedundantColumnsWarning):
        model = QR().fit(twice, Y)
    with pytest.warns(InferenceWarning, match="for 'x3': some columns are combinations"):
        table = METHODS[method](model).table
    assert_allclose(table[:-1], METHODS[method](QR().fit(X, Y)).table, rtol=1e-7)
    with pytest.warns(InferenceWarning, match="for 'x0', 'x3'"):
        METHODS[method](RidgeQR(lam=1).fit(twice, Y))


@pytest.mark.slow
def test_bootstrap_draws_are_linear_programmes_and_agree_with_quantregs():
    groups, shared = np.arange(200) // 5, np.random.default_rng(0).normal(size=(40, 2)).repeat(5, 0)
    x, y = X[:, :1] + 2 * shared[:, :1], Y + 2 * shared[:, 1]
    theirs = in_r(
        """set.seed(1); fit <- quantreg::rq(V2 ~ V1, 0.33, d)
        show(summary(fit, se = "boot", R = 1000)$coefficients[, 2])
        show(summary(fit, se = "boot", R = 1000, cluster = d$V3)$coefficients[, 2])""",
        np.column_stack([x, y, groups]),
    )
    model = QR(0.33).fit(x, y)
    pairs, clusters = model.bootstrap(), model.bootstrap(clusters=[f"firm {g}" for g in groups])
    assert_allclose([*pairs.table["std_err"], *clusters.table["std_err"]], theirs, rtol=0.15)
    assert (clusters.table["std_err"] > 1.2 * pairs.table["std_err"]).all()
    assert_allclose(pairs.covariance, pairs.draws.cov())
    rng = np.random.default_rng(np.random.default_rng(0).integers(2**63))
    rows = np.arange(200).repeat(resampling.clusters(groups)(rng))
    _, intercept, coef = optimum(x[rows], y[rows], 0.33)
    assert_allclose(clusters.draws.iloc[0], [intercept, *coef])


def test_blocks_see_the_dependence_that_pairs_miss():
    # Each row stands five times in a run, so the true variance is five times that of pairs.
    model = QR().fit(X.repeat(5, 0), Y.repeat(5) + RNG.normal(size=1000) / 100)
    blocks, pairs = (model.bootstrap(200, block=length).table["std_err"] for length in (25, None))
    assert_allclose(blocks / pairs, np.sqrt(5), rtol=0.35)


def test_quantiles_share_their_resamples_and_a_seed_repeats_them():
    both = ALQR([0.3, 0.5]).fit(X, Y).bootstrap(10, random_state=4)
    alone = ALQR(0.5).fit(X, Y)
    assert_allclose(both.draws.loc[0.5], alone.bootstrap(10, random_state=4).draws)
    assert not np.allclose(both.draws.loc[0.5], alone.bootstrap(10, random_state=5).draws)
    assert list(both.covariance.loc[0.5]) == ["intercept", "x0", "x1"]


def test_few_clusters_are_reported():
    with pytest.warns(InferenceWarning, match="only 4 clusters"):
        QR().fit(X, Y).bootstrap(10, clusters=np.arange(200) % 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 1}, "draws must be a whole number of 2 or more"),
        ({"block": 101}, "block must be a whole number from 1 to 100"),
        ({"clusters": [1, 2]}, "each of the 200 rows"),
        ({"clusters": [None, *range(199)]}, r"clusters\[0\] is missing"),
        ({"clusters": range(200), "block": 2}, "not both"),
        ({"level": 95}, "between 0 and 1"),
    ],
)
def test_a_bad_bootstrap_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        QR().fit(X, Y).bootstrap(**options)
