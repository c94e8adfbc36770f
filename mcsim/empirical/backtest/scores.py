"""A backtest's scores and tests, as the rows of its CSV."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcsim.empirical.backtest import inference
from mcsim.empirical.backtest.backtest import Backtest, Variant
from mcsim.engine.study.grid import Grid
from mcsim.forecast.scores import each_forecast
from mcsim.report.spec import ReportSpec, SummarySpec
from mcsim.report.summaries.frame import EstimateFrame
from mcsim.report.summaries.series import LabelledEstimate

SCORES = ["fpe", "r2", "hit_rate", "selected", "lambda", "forecast"]
TESTS = ["dm", "dm_p", "level_p", "independence_p"]
OVERALL = ["score", "score_r2", "score_dm", "score_dm_p", "crossing"]

BacktestScores = dict[str, tuple[Any, Any]]  # values and standard errors, by quantile or for all


def score_backtest(test: Backtest, benchmark: Variant) -> EstimateFrame:
    """With the latest coefficients too, as the metrics coef:NAME."""
    order = [*SCORES, *_coefficient_names(test), *TESTS, *OVERALL]
    places = {metric: place for place, metric in enumerate(order)}
    entries = (entry for variant in test.variants for entry in _entries(test, variant, benchmark))
    title = f"{test.subject}, {test.periods[0]} to {test.periods[-1]}"
    shown = ReportSpec(title=title, summaries=_summaries(test, benchmark))
    grid = Grid.of([{}], [len(test.periods)], {})
    in_order = sorted(entries, key=lambda entry: places[entry.metric])
    return EstimateFrame.of(grid, [in_order], shown, ["criterion", "tau"], "forecasts")


def _summaries(test: Backtest, benchmark: Variant) -> dict[str, SummarySpec]:
    ahead = "for the next period"
    if test.evaluation.horizon > 1:
        ahead = f"from {test.series.frame.index[-1]}"
    return {
        "fpe": SummarySpec(title="Final prediction error (FPE)", best="lowest"),
        "r2": SummarySpec(
            title=f"Out-of-sample R² against {benchmark.name}", best="highest", digits=4
        ),
        "hit_rate": SummarySpec(title="Hit rate (outcomes below the forecast)", digits=3),
        "selected": SummarySpec(title="Predictors selected", digits=2),
        "lambda": SummarySpec(title="Tuning parameter λ"),
        "forecast": SummarySpec(title=f"Forecast {ahead}"),
    }


def _coefficient_names(test: Backtest) -> list[str]:
    return [f"coef:{name}" for name in ("intercept", *test.windows.names)]


def _entries(test: Backtest, variant: Variant, benchmark: Variant) -> Iterator[LabelledEstimate]:
    scores = _scores(test, variant)
    rival = None if variant is benchmark else _scores(test, benchmark)["fpe"]
    count = len(test.periods)
    for metric, figures in _by_quantile(test, variant, scores, rival).items():
        for tau, value, error in zip(
            test.windows.taus, *np.broadcast_arrays(*figures), strict=True
        ):
            labels = {"criterion": variant.criterion, "tau": tau}
            yield LabelledEstimate(
                metric, variant.method, labels, float(value), float(error), count
            )
    for metric, (value, error) in _overall(test, variant, scores["fpe"], rival).items():
        labels = {"criterion": variant.criterion}
        yield LabelledEstimate(metric, variant.method, labels, float(value), float(error), count)


def _scores(test: Backtest, variant: Variant) -> dict[str, np.ndarray]:
    return {k: v[..., 0] for k, v in each_forecast(variant.forecasts, test.windows).items()}


def _by_quantile(
    test: Backtest, variant: Variant, scores: dict[str, np.ndarray], rival: np.ndarray | None
) -> BacktestScores:
    horizon = test.evaluation.horizon
    figures = {key: _mean(scores[key], horizon) for key in ("fpe", "hit_rate")}
    figures |= _against(scores["fpe"], rival, horizon)
    plain = _hit_tests(scores["hit_rate"], test.windows.taus, horizon)
    plain["forecast"] = variant.values[-1]
    # Windows overlap almost wholly, so these have no simple standard error.
    if "lambda" in scores:
        plain["lambda"] = scores["lambda"].mean(axis=0)
    if variant.selects:
        plain["selected"] = scores["selected"].mean(axis=0)
    if variant.forecasts.coef is not None:
        plain |= zip(_coefficient_names(test), variant.forecasts.coef[-1, :, 0].T, strict=True)
    return figures | {metric: (values, np.nan) for metric, values in plain.items()}


def _overall(
    test: Backtest, variant: Variant, loss: np.ndarray, rival: np.ndarray | None
) -> BacktestScores:
    horizon, score = test.evaluation.horizon, loss.mean(axis=1)
    against = _against(score, None if rival is None else rival.mean(axis=1), horizon)
    figures = {"score": _mean(score, horizon)} | {f"score_{k}": v for k, v in against.items()}
    return figures | {"crossing": (variant.crossing[: len(loss)].mean(), np.nan)}


def _mean(values: np.ndarray, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    return values.mean(axis=0), inference.standard_error(values, horizon)


def _against(loss: np.ndarray, rival: np.ndarray | None, horizon: int) -> BacktestScores:
    if rival is None:
        return {}
    statistic, p_value = inference.diebold_mariano(loss, rival, horizon)
    r2 = inference.skill(loss, rival, horizon)
    return {"r2": r2, "dm": (statistic, np.nan), "dm_p": (p_value, np.nan)}


def _hit_tests(hits: np.ndarray, taus: list[float], horizon: int) -> dict[str, np.ndarray]:
    level, independence = [], []
    for tau, own in zip(taus, hits.T, strict=True):
        at_tau = functools.partial(inference.level_test, tau=tau)
        level.append(inference.without_overlap(at_tau, own, horizon))
        independence.append(inference.without_overlap(inference.independence_test, own, horizon))
    return {"level_p": np.array(level), "independence_p": np.array(independence)}
