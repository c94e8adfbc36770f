"""The kinds of summary: their keys, what a replication adds to each, and the figure made of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcsim.report.summaries import statistics
from mcsim.report.summaries.formula import compared
from mcsim.report.summaries.moments import Estimate, Moments

# By key, as (replications, entries). "base" and "base_truth" are those of what is divided by.
Operands = dict[str, Any]
Terms = tuple[np.ndarray, ...]


class Kind(NamedTuple):
    """It has a `streamed` figure, a figure of the `whole` sample, or both.

    With both, the second serves for paired differences.
    """

    needs: set[str]
    takes: set[str]
    terms: Callable[[Operands], Terms]
    streamed: Callable[[Moments], Estimate] | None = None
    whole: Callable[..., statistics.Statistic] | None = None
    target: float | None = None
    divides: bool = False  # by the method that `against` names, which is otherwise subtracted


def _value(x: Operands) -> Terms:
    return (x["of"],)


def _error(x: Operands) -> Terms:
    return (x["of"] - x["truth"],)


def _squared_error(x: Operands) -> Terms:
    return ((x["of"] - x["truth"]) ** 2,)


def _squared_errors(x: Operands) -> Terms:
    return (x["of"] - x["truth"]) ** 2, (x["base"] - x["base_truth"]) ** 2


def _squared_se(x: Operands) -> Terms:
    return (x["se" if "se" in x else "of"] ** 2,)


def _value_and_se(x: Operands) -> Terms:
    return x["of"], x["se"]


def _value_and_base(x: Operands) -> Terms:
    return x["of"], x["base"]


def _value_and_interval(x: Operands) -> Terms:
    return x["of"], x["lower"], x["upper"]


def _covers(x: Operands) -> Terms:
    is_above = compared(np.less_equal, x["lower"], x["truth"])
    return (is_above * compared(np.less_equal, x["truth"], x["upper"]),)


def _rejects(x: Operands) -> Terms:
    return (compared(np.less_equal, x["of"], x["level"]),)


_MEAN, _ROOT = Moments.mean, Moments.difference_of_roots

KINDS = {
    "mean": Kind(set(), {"of", "against"}, _value, _MEAN),
    "difference": Kind({"against"}, {"of"}, _value, _MEAN),
    "bias": Kind({"truth"}, {"of", "against"}, _error, _MEAN, target=0),
    "median_bias": Kind({"truth"}, {"of", "against"}, _error, whole=statistics.median, target=0),
    "mse": Kind({"truth"}, {"of", "against"}, _squared_error, _MEAN),
    "rmse": Kind({"truth"}, {"of", "against"}, _squared_error, _ROOT),
    "sd": Kind(set(), {"of", "against"}, _value, Moments.sd, statistics.sd),
    "quantile": Kind({"q"}, {"of", "against"}, _value, whole=statistics.quantile),
    "model_se": Kind(set(), {"of", "se", "against"}, _squared_se, _ROOT),
    "model_se_error": Kind(
        {"se"}, {"of", "against"}, _value_and_se, whole=statistics.model_se_error, target=0
    ),
    "coverage": Kind({"lower", "upper", "truth"}, {"against"}, _covers, _MEAN, target=0.95),
    "bias_eliminated_coverage": Kind(
        {"lower", "upper"},
        {"of", "against"},
        _value_and_interval,
        whole=statistics.bias_eliminated_coverage,
        target=0.95,
    ),
    "rejection": Kind(set(), {"of", "level", "against"}, _rejects, _MEAN),
    "size_adjusted_power": Kind(
        {"null"}, {"of", "level", "tail", "against"}, _value, whole=statistics.size_adjusted_power
    ),
    "ratio": Kind(
        set(),
        {"of", "against", "over"},
        _value_and_base,
        Moments.ratio,
        statistics.ratio,
        target=1,
        divides=True,
    ),
    "skill": Kind(
        {"against"},
        {"of"},
        _value_and_base,
        Moments.skill,
        statistics.skill,
        target=0,
        divides=True,
    ),
    "rmse_ratio": Kind(
        {"truth", "against"},
        {"of"},
        _squared_errors,
        whole=statistics.root_of_ratio,
        target=1,
        divides=True,
    ),
    "relative_precision": Kind(
        {"against"},
        {"of"},
        _value_and_base,
        whole=statistics.relative_precision,
        target=0,
        divides=True,
    ),
    "function": Kind({"function"}, {"of", "error", "against"}, _value),
}
