"""The kinds of summary that come with mcsim. `kinds.Kind` explains the fields of each.

The functions here compute *terms*: what each replication contributes to an estimate. They take the
*operands*, which are the arrays that the summary's keys (`of`, `truth` and so on) read. In a ratio,
"base" and "base_truth" are the operands of the denominator.
"""

import numpy as np

from mcsim.report.summaries import statistics
from mcsim.report.summaries.kinds import Kind, OperandValues, Terms
from mcsim.report.summaries.moments import Moments
from mcsim.report.summaries.nan_logic import compare_or_nan


def _value(operands: OperandValues) -> Terms:
    return (operands["of"],)


def _error(operands: OperandValues) -> Terms:
    return (operands["of"] - operands["truth"],)


def _squared_error(operands: OperandValues) -> Terms:
    return ((operands["of"] - operands["truth"]) ** 2,)


def _squared_errors_of_both(operands: OperandValues) -> Terms:
    error = operands["of"] - operands["truth"]
    base_error = operands["base"] - operands["base_truth"]
    return error**2, base_error**2


def _squared_se(operands: OperandValues) -> Terms:
    se = operands["se"] if "se" in operands else operands["of"]
    return (se**2,)


def _value_and_se(operands: OperandValues) -> Terms:
    return operands["of"], operands["se"]


def _value_and_base(operands: OperandValues) -> Terms:
    return operands["of"], operands["base"]


def _value_and_interval(operands: OperandValues) -> Terms:
    return operands["of"], operands["lower"], operands["upper"]


def _covers(operands: OperandValues) -> Terms:
    is_above_lower = compare_or_nan(np.less_equal, operands["lower"], operands["truth"])
    is_below_upper = compare_or_nan(np.less_equal, operands["truth"], operands["upper"])
    return (is_above_lower * is_below_upper,)  # a logical "and" that keeps NaN


def _rejects(operands: OperandValues) -> Terms:
    """Return 1 where the p-value `of` is at most the significance level, and 0 where above."""
    return (compare_or_nan(np.less_equal, operands["of"], operands["level"]),)


# Do not rename a kind: existing experiments and stores refer to it by this name, and would break.
KINDS = {
    "mean": Kind(terms=_value, from_moments=Moments.mean),
    "difference": Kind(
        required_keys={"against"},
        optional_keys={"of"},
        terms=_value,
        from_moments=Moments.mean,
    ),
    "bias": Kind(
        required_keys={"truth"},
        terms=_error,
        from_moments=Moments.mean,
        target=0,
    ),
    "median_bias": Kind(
        required_keys={"truth"},
        terms=_error,
        from_sample=statistics.median,
        target=0,
    ),
    "mse": Kind(
        required_keys={"truth"},
        terms=_squared_error,
        from_moments=Moments.mean,
        is_spread=True,
    ),
    "rmse": Kind(
        required_keys={"truth"},
        terms=_squared_error,
        from_moments=Moments.difference_of_roots,  # with a single term, the root of its mean
        is_spread=True,
    ),
    "sd": Kind(
        terms=_value,
        from_moments=Moments.sd,
        from_sample=statistics.sd,
        is_spread=True,
        describes_distribution=True,
    ),
    "quantile": Kind(
        required_keys={"q"},
        terms=_value,
        from_sample=statistics.quantile,
        describes_distribution=True,
    ),
    "model_se": Kind(
        optional_keys={"of", "se", "against"},
        terms=_squared_se,
        from_moments=Moments.difference_of_roots,
        is_spread=True,
    ),
    "model_se_error": Kind(
        required_keys={"se"},
        terms=_value_and_se,
        from_sample=statistics.model_se_error,
        target=0,
    ),
    "coverage": Kind(
        required_keys={"lower", "upper", "truth"},
        optional_keys={"against"},
        terms=_covers,
        from_moments=Moments.mean,
        target=0.95,
    ),
    "bias_eliminated_coverage": Kind(
        required_keys={"lower", "upper"},
        terms=_value_and_interval,
        from_sample=statistics.bias_eliminated_coverage,
        target=0.95,
    ),
    "rejection": Kind(
        optional_keys={"of", "level", "against"},
        terms=_rejects,
        from_moments=Moments.mean,
    ),
    # This kind also reads results from under the null hypothesis, which the module `power` finds.
    "size_adjusted_power": Kind(
        required_keys={"null"},
        optional_keys={"of", "level", "tail", "against"},
        terms=_value,
        from_sample=statistics.size_adjusted_power,
    ),
    "ratio": Kind(
        optional_keys={"of", "against", "over"},
        terms=_value_and_base,
        from_moments=Moments.ratio,
        from_sample=statistics.ratio,
        target=1,
        divides=True,
    ),
    "skill": Kind(
        required_keys={"against"},
        optional_keys={"of"},
        terms=_value_and_base,
        from_moments=Moments.skill,
        from_sample=statistics.skill,
        target=0,
        divides=True,
    ),
    "rmse_ratio": Kind(
        required_keys={"truth", "against"},
        optional_keys={"of"},
        terms=_squared_errors_of_both,
        from_sample=statistics.root_of_ratio,
        target=1,
        divides=True,
    ),
    "relative_precision": Kind(
        required_keys={"against"},
        optional_keys={"of"},
        terms=_value_and_base,
        from_sample=statistics.relative_precision,
        target=0,
        divides=True,
    ),
    # The user's function computes the estimate, and the module `functions` calls it.
    "function": Kind(
        required_keys={"function"},
        optional_keys={"of", "error", "against"},
        terms=_value,
    ),
}
