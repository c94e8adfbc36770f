"""Build the tables that `mcsim forecast` prints, from the metrics that `scores.py` computes.

A *variant* is one method under one criterion for λ, such as "LASSO BIC". A *hit* is an outcome that
falls below its forecast. `frame` is the data frame of metrics, with a row for each metric, variant
and quantile. Its column "value" holds the metric, and "mcse" its standard error.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from mcsim.empirical.backtest.backtest import Backtest, Variant
from mcsim.empirical.backtest.inference import cosine_count
from mcsim.empirical.backtest.scores import MAIN_METRICS
from mcsim.report.summaries.frame import EstimateFrame
from mcsim.report.tables.arrange import Field, Row, Table, arrange_tables, format_number

# The sections of the table of tests that concern the hits, by metric.
_HIT_TEST_TITLES = {
    "level_p": "The hit rate is τ (Kupiec), p-value",
    "independence_p": "Hits are independent (Christoffersen), p-value",
}


def backtest_tables(
    backtest: Backtest, estimates: EstimateFrame, benchmark: Variant
) -> list[Table]:
    """Return the main table, then those of tests, of all quantiles and of selected predictors.

    The third table needs several quantiles, and the fourth a method that selects predictors.
    `benchmark` is recognised by identity, so it must be one of `backtest.variants`, not a copy.
    """
    frame = estimates.frame
    main_estimates = replace(estimates, frame=frame[frame["metric"].isin(MAIN_METRICS)])
    (main_table,) = arrange_tables(main_estimates)
    note = f"{main_table.note} {_note_on_standard_errors(backtest)}"
    main_table = main_table._replace(note=note, identifier=("forecast",))
    tables = [main_table, _tests_table(backtest, frame, benchmark)]
    if len(backtest.windows.taus) > 1:
        tables.append(_overall_table(backtest, frame, benchmark))
    if any(variant.selects for variant in backtest.variants):
        tables.append(_selection_table(backtest))
    return tables


def _note_on_standard_errors(backtest: Backtest) -> str:
    """Return the sentence to append to the main table's note, which counts the forecasts."""
    count = cosine_count(len(backtest.periods), backtest.evaluation.horizon)
    if count < 1:
        return "They are too few for standard errors at this horizon."
    degrees = "1 degree" if count == 1 else f"{count} degrees"
    return f"The errors allow for serial dependence, and have {degrees} of freedom."


def _select(frame: pd.DataFrame, variant: Variant, metric: str) -> pd.DataFrame:
    """Return the rows that hold one metric of one variant."""
    is_selected = (frame["method"] == variant.method) & (frame["metric"] == metric)
    if variant.criterion:
        is_selected &= frame["criterion"] == variant.criterion
    return frame[is_selected]


def _format_p_value(value: float) -> str:
    return "<0.001" if value < 0.0005 else format_number(value, np.nan, 3)[0]


def _diebold_mariano_fields(frame: pd.DataFrame, variant: Variant, metric: str) -> list[Field]:
    """Return each statistic with its p-value in brackets. `metric` is "dm" or "score_dm"."""
    statistics = _select(frame, variant, metric)["value"]
    p_values = _select(frame, variant, f"{metric}_p")["value"]
    fields = []
    for statistic, p_value in zip(statistics, p_values, strict=True):
        in_brackets = "" if np.isnan(p_value) else f"[{_format_p_value(p_value)}]"
        fields.append(Field(format_number(statistic, np.nan, 2)[0], in_brackets))
    return fields


def _tests_table(backtest: Backtest, frame: pd.DataFrame, benchmark: Variant) -> Table:
    rows = []
    compared = [variant for variant in backtest.variants if variant is not benchmark]
    if compared:
        rows.append(Row.section(f"Diebold-Mariano statistic against {benchmark.name}"))
    for variant in compared:
        rows.append(Row.of(variant.name, _diebold_mariano_fields(frame, variant, "dm")))
    for metric, title in _HIT_TEST_TITLES.items():
        rows.append(Row.section(title))
        for variant in backtest.variants:
            p_values = _select(frame, variant, metric)["value"]
            rows.append(Row.of(variant.name, (Field(_format_p_value(p)) for p in p_values)))
    note = "A negative statistic favours the method. Its two-sided p-value is in brackets. "
    horizon = backtest.evaluation.horizon
    if horizon == 1:
        note += "The tests of hits are exact."
    else:
        note += f"Hits are tested {horizon} periods apart, with Bonferroni's bound."
    header = [f"tau = {tau}" for tau in backtest.windows.taus]
    return Table("Tests", header, rows, note, ("forecast", "tests"))


def _overall_table(backtest: Backtest, frame: pd.DataFrame, benchmark: Variant) -> Table:
    all_scores = frame[frame["metric"] == "score"]["value"]
    # Enough decimals to show the median score to four significant digits.
    decimals = int(np.clip(3 - np.floor(np.log10(all_scores.median() or 1)), 0, 12))
    rows = []
    for variant in backtest.variants:
        score = _select(frame, variant, "score")
        is_lowest = score["value"].item() == all_scores.min()
        fields = [_field_with_error(score, decimals)._replace(is_best=is_lowest)]
        if variant is benchmark:
            fields += [Field(), Field()]
        else:
            fields.append(_field_with_error(_select(frame, variant, "score_r2"), 4))
            fields += _diebold_mariano_fields(frame, variant, "score_dm")
        crossing = _select(frame, variant, "crossing")["value"].item()
        fields.append(Field(f"{crossing:.0%}"))
        rows.append(Row.of(variant.name, fields))
    header = ["score", "R²", "Diebold-Mariano", "crossing"]
    note = (
        "The score is the mean FPE over the quantiles. R² and the test are against "
        f"{benchmark.name}. Crossing is the share of periods with quantiles out of order."
    )
    return Table("All quantiles together", header, rows, note, ("forecast", "overall"))


def _field_with_error(one_row: pd.DataFrame, decimals: int) -> Field:
    """Return a table's field for one value, with its standard error in parentheses."""
    value, error = format_number(one_row["value"].item(), one_row["mcse"].item(), decimals)
    return Field(value, f"({error})" if error else "")


def _selection_table(backtest: Backtest) -> Table:
    """Return the table of the predictors whose slopes are not zero in the latest window."""
    names = np.array(backtest.windows.names)
    rows = []
    for variant in backtest.variants:
        if variant.selects and variant.forecasts.coef is not None:
            rows.append(Row.section(variant.name))
            # The axes are (windows, quantiles, criteria, the intercept and then the slopes).
            latest_slopes = variant.forecasts.coef[-1, :, 0, 1:]
            for tau, slopes in zip(backtest.windows.taus, latest_slopes, strict=True):
                selected = ", ".join(names[slopes != 0]) or "none"
                rows.append(Row.of(f"tau = {tau}", [Field("", selected)]))
    note = f"From the window that ends in {backtest.periods[-1]}."
    title = "The predictors behind the next forecast"
    return Table(title, [""], rows, note, ("forecast", "predictors"))


def crossing_message(backtest: Backtest, are_rearranged: bool) -> str:
    """Return a notice that counts the periods whose quantiles cross, or "" if there are none."""
    counts = [
        f"{variant.name} in {variant.crossing.sum()}"
        for variant in backtest.variants
        if variant.crossing.any()
    ]
    if not counts:
        return ""
    remedy = "They are sorted." if are_rearranged else "--rearrange sorts them."
    periods = len(backtest.windows.spans)
    return f"Quantiles cross in some of the {periods} periods: {', '.join(counts)}. {remedy}"
