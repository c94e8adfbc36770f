"""Score and test the forecasts of a backtest.

The result has the same form as the estimates of a simulation study, so the same code can print it
as tables or as CSV. Each row is one *metric* of one *variant*, which is a method under one
criterion for λ. docs/data.md lists the metrics. Do not rename them: users' CSV files name them.

The loss is the check loss, and its mean is the metric "fpe" (final prediction error). A *hit* is an
outcome that falls below its forecast. The metric "score" is the mean loss over all quantiles.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcsim.empirical.backtest import inference
from mcsim.empirical.backtest.backtest import Backtest, Variant
from mcsim.engine.study.grid import Grid
from mcsim.forecast.scores import score_each_forecast
from mcsim.report.spec import ReportSpec, SummarySpec
from mcsim.report.summaries.frame import EstimateFrame
from mcsim.report.summaries.summariser import LabelledEstimate

# The metrics, in the order of the output. The first two groups have a value for each quantile, and
# the last has one value for all the quantiles together.
MAIN_METRICS = ["fpe", "r2", "hit_rate", "selected", "lambda", "forecast"]
TEST_METRICS = ["dm", "dm_p", "level_p", "independence_p"]
OVERALL_METRICS = ["score", "score_r2", "score_dm", "score_dm_p", "crossing"]


class _MetricValue(NamedTuple):
    """A metric's value and its standard error, for each quantile or for all together."""

    value: np.ndarray | float
    error: np.ndarray | float = np.nan  # NaN if the metric has no standard error


def score_backtest(backtest: Backtest, benchmark: Variant) -> EstimateFrame:
    """Return all the metrics of every variant. R² and the loss tests are against `benchmark`.

    The coefficients of the latest window are included, as the metrics coef:NAME. `benchmark` is
    recognised by identity, so it must be one of `backtest.variants`, not a copy.
    """
    metrics = [*MAIN_METRICS, *_coefficient_metrics(backtest), *TEST_METRICS, *OVERALL_METRICS]
    position = {metric: i for i, metric in enumerate(metrics)}
    estimates: list[LabelledEstimate] = []
    for variant in backtest.variants:
        estimates.extend(_estimates_of(backtest, variant, benchmark))
    estimates.sort(key=lambda estimate: position[estimate.metric])
    title = f"{backtest.subject}, {backtest.periods[0]} to {backtest.periods[-1]}"
    report = ReportSpec(title=title, summaries=_summary_specs(backtest, benchmark))
    # To the report, a backtest is a simulation study with a single combination of settings, and
    # each forecast counts as one replication.
    grid = Grid.of([{}], [len(backtest.periods)], {})
    return EstimateFrame.of(grid, [estimates], report, ["criterion", "tau"], "forecasts")


def _summary_specs(backtest: Backtest, benchmark: Variant) -> dict[str, SummarySpec]:
    """Return the title and the format of each metric in the main table."""
    forecast_title = "Forecast for the next period"
    if backtest.evaluation.horizon > 1:
        forecast_title = f"Forecast from {backtest.series.frame.index[-1]}"
    return {
        "fpe": SummarySpec(title="Final prediction error (FPE)", best="lowest"),
        "r2": SummarySpec(
            title=f"Out-of-sample R² against {benchmark.name}", best="highest", digits=4
        ),
        "hit_rate": SummarySpec(title="Hit rate (outcomes below the forecast)", digits=3),
        "selected": SummarySpec(title="Predictors selected", digits=2),
        "lambda": SummarySpec(title="Tuning parameter λ"),
        "forecast": SummarySpec(title=forecast_title),
    }


def _coefficient_metrics(backtest: Backtest) -> list[str]:
    return [f"coef:{name}" for name in ("intercept", *backtest.windows.names)]


def _estimates_of(
    backtest: Backtest, variant: Variant, benchmark: Variant
) -> Iterator[LabelledEstimate]:
    """Yield one variant's rows of the output."""
    scores = _scores_by_period(backtest, variant)
    benchmark_loss = None if variant is benchmark else _scores_by_period(backtest, benchmark)["fpe"]
    count = len(backtest.periods)
    for metric, result in _metrics_by_quantile(backtest, variant, scores, benchmark_loss).items():
        values, errors = np.broadcast_arrays(result.value, result.error)
        for tau, value, error in zip(backtest.windows.taus, values, errors, strict=True):
            yield LabelledEstimate(
                metric,
                variant.method,
                {"criterion": variant.criterion, "tau": tau},
                float(value),
                float(error),
                count,
            )
    overall = _overall_metrics(backtest, variant, scores["fpe"], benchmark_loss)
    for metric, result in overall.items():
        yield LabelledEstimate(
            metric,
            variant.method,
            {"criterion": variant.criterion},
            float(result.value),
            float(result.error),
            count,
        )


def _scores_by_period(backtest: Backtest, variant: Variant) -> dict[str, np.ndarray]:
    """Return each forecast's loss ("fpe"), hit and so on, with the shape (periods, quantiles)."""
    scores = score_each_forecast(variant.forecasts, backtest.windows)
    return {name: values[..., 0] for name, values in scores.items()}  # a variant has one criterion


def _metrics_by_quantile(
    backtest: Backtest,
    variant: Variant,
    scores: dict[str, np.ndarray],
    benchmark_loss: np.ndarray | None,
) -> dict[str, _MetricValue]:
    """Return the metrics of each quantile. `benchmark_loss` is None for the benchmark itself."""
    horizon = backtest.evaluation.horizon
    metrics = {name: _mean_with_error(scores[name], horizon) for name in ("fpe", "hit_rate")}
    if benchmark_loss is not None:
        metrics.update(_compare_losses(scores["fpe"], benchmark_loss, horizon))
    metrics.update(_test_hits(scores["hit_rate"], backtest.windows.taus, horizon))
    metrics["forecast"] = _MetricValue(variant.values[-1])  # the latest, which aims at the future
    # The windows overlap almost entirely, so means over them have no simple standard error.
    if "lambda" in scores:
        metrics["lambda"] = _MetricValue(scores["lambda"].mean(axis=0))
    if variant.selects:
        metrics["selected"] = _MetricValue(scores["selected"].mean(axis=0))
    if variant.forecasts.coef is not None:
        # The axes of `coef` are (windows, quantiles, criteria, coefficients).
        latest = variant.forecasts.coef[-1, :, 0].T
        for metric, values in zip(_coefficient_metrics(backtest), latest, strict=True):
            metrics[metric] = _MetricValue(values)
    return metrics


def _overall_metrics(
    backtest: Backtest, variant: Variant, loss: np.ndarray, benchmark_loss: np.ndarray | None
) -> dict[str, _MetricValue]:
    """Return the metrics of all quantiles together. A period's score is its mean loss."""
    horizon = backtest.evaluation.horizon
    score = loss.mean(axis=1)
    metrics = {"score": _mean_with_error(score, horizon)}
    if benchmark_loss is not None:
        for name, result in _compare_losses(score, benchmark_loss.mean(axis=1), horizon).items():
            metrics[f"score_{name}"] = result
    # The slice leaves out the periods whose outcomes are not known yet.
    metrics["crossing"] = _MetricValue(variant.crossing[: len(loss)].mean())
    return metrics


def _mean_with_error(values: np.ndarray, horizon: int) -> _MetricValue:
    return _MetricValue(values.mean(axis=0), inference.standard_error(values, horizon))


def _compare_losses(
    loss: np.ndarray, benchmark_loss: np.ndarray, horizon: int
) -> dict[str, _MetricValue]:
    """Return the out-of-sample R², and the Diebold-Mariano statistic with its p-value."""
    statistic, p_value = inference.diebold_mariano(loss, benchmark_loss, horizon)
    return {
        "r2": _MetricValue(*inference.out_of_sample_r2(loss, benchmark_loss, horizon)),
        "dm": _MetricValue(statistic),
        "dm_p": _MetricValue(p_value),
    }


def _test_hits(hits: np.ndarray, taus: list[float], horizon: int) -> dict[str, _MetricValue]:
    """Return the p-values of Kupiec's and of Christoffersen's test, for each quantile."""
    level_p = []
    independence_p = []
    for tau, hits_at_tau in zip(taus, hits.T, strict=True):
        coverage_test = functools.partial(inference.coverage_test, tau=tau)
        level_p.append(inference.p_value_without_overlap(coverage_test, hits_at_tau, horizon))
        independence_p.append(
            inference.p_value_without_overlap(inference.independence_test, hits_at_tau, horizon)
        )
    return {
        "level_p": _MetricValue(np.array(level_p)),
        "independence_p": _MetricValue(np.array(independence_p)),
    }
