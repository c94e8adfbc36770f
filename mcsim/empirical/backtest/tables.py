"""What a backtest prints."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mcsim.empirical.backtest.backtest import Backtest, Variant
from mcsim.empirical.backtest.inference import cosine_count
from mcsim.empirical.backtest.scores import SCORES
from mcsim.report.summaries.frame import EstimateFrame
from mcsim.report.tables.arrange import Field, Row, Table, arrange_tables, format_number


def backtest_tables(test: Backtest, figures: EstimateFrame, benchmark: Variant) -> list[Table]:
    frame = figures.frame
    (scores,) = arrange_tables(replace(figures, frame=frame[frame["metric"].isin(SCORES)]))
    tables = [scores._replace(note=f"{scores.note} {_on_errors(test)}")]
    tables.append(_tests_table(test, frame, benchmark))
    if len(test.windows.taus) > 1:
        tables.append(_overall_table(test, frame, benchmark))
    if any(variant.selects for variant in test.variants):
        tables.append(_selection_table(test))
    return tables


def _on_errors(test: Backtest) -> str:
    count = cosine_count(len(test.periods), test.evaluation.horizon)
    if count < 1:
        return "They are too few for standard errors at this horizon."
    degrees = "1 degree" if count == 1 else f"{count} degrees"
    return f"The errors allow for serial dependence, and have {degrees} of freedom."


def _own(frame: pd.DataFrame, variant: Variant, metric: str) -> pd.DataFrame:
    is_own = (frame["method"] == variant.method) & (frame["metric"] == metric)
    return frame[is_own & (frame["criterion"] == variant.criterion if variant.criterion else True)]


def _p_value(value: float) -> str:
    return "<0.001" if value < 0.0005 else format_number(value, np.nan, 3)[0]


def _dm_fields(frame: pd.DataFrame, variant: Variant, metric: str) -> list[Field]:
    statistics, p_values = (_own(frame, variant, key)["value"] for key in (metric, f"{metric}_p"))
    return [
        Field(format_number(statistic, np.nan, 2)[0], "" if np.isnan(p) else f"[{_p_value(p)}]")
        for statistic, p in zip(statistics, p_values, strict=True)
    ]


def _tests_table(test: Backtest, frame: pd.DataFrame, benchmark: Variant) -> Table:
    rivals = [variant for variant in test.variants if variant is not benchmark]
    rows = [Row.section(f"Diebold-Mariano statistic against {benchmark.name}")] if rivals else []
    rows += [Row.of(variant.name, _dm_fields(frame, variant, "dm")) for variant in rivals]
    for metric, title in (
        ("level_p", "The hit rate is τ (Kupiec), p-value"),
        ("independence_p", "Hits are independent (Christoffersen), p-value"),
    ):
        rows.append(Row.section(title))
        for variant in test.variants:
            p_values = _own(frame, variant, metric)["value"]
            rows.append(Row.of(variant.name, (Field(_p_value(p)) for p in p_values)))
    note = "A negative statistic favours the method. Its two-sided p-value is in brackets. "
    if (horizon := test.evaluation.horizon) == 1:
        note += "The tests of hits are exact."
    else:
        note += f"Hits are tested {horizon} periods apart, with Bonferroni's bound."
    return Table("Tests", [f"tau = {tau}" for tau in test.windows.taus], rows, note)


def _overall_table(test: Backtest, frame: pd.DataFrame, benchmark: Variant) -> Table:
    scores = frame[frame["metric"] == "score"]["value"]
    digits = int(np.clip(3 - np.floor(np.log10(scores.median() or 1)), 0, 12))
    rows = []
    for variant in test.variants:
        score, r2, crossing = (_own(frame, variant, k) for k in ("score", "score_r2", "crossing"))
        fields = [_field(score, digits)._replace(is_best=score["value"].item() == scores.min())]
        if variant is benchmark:
            fields += [Field(), Field()]
        else:
            fields += [_field(r2, 4), *_dm_fields(frame, variant, "score_dm")]
        rows.append(Row.of(variant.name, [*fields, Field(f"{crossing['value'].item():.0%}")]))
    note = (
        "The score is the mean FPE over the quantiles. R² and the test are against "
        f"{benchmark.name}. Crossing is the share of periods with quantiles out of order."
    )
    return Table(
        "All quantiles together", ["score", "R²", "Diebold-Mariano", "crossing"], rows, note
    )


def _field(row: Any, digits: int) -> Field:
    text, error = format_number(row["value"].item(), row["mcse"].item(), digits)
    return Field(text, f"({error})" if error else "")


def _selection_table(test: Backtest) -> Table:
    rows, names = [], np.array(test.windows.names)
    for variant in test.variants:
        if variant.selects and variant.forecasts.coef is not None:
            rows.append(Row.section(variant.name))
            for tau, coef in zip(test.windows.taus, variant.forecasts.coef[-1, :, 0], strict=True):
                chosen = ", ".join(names[coef[1:] != 0]) or "none"
                rows.append(Row.of(f"tau = {tau}", (Field(aside=chosen),)))
    note = f"From the window that ends in {test.periods[-1]}."
    return Table("The predictors behind the next forecast", [""], rows, note)


def crossing_message(test: Backtest, are_rearranged: bool) -> str:
    """Empty if none cross."""
    counts = [f"{v.name} in {v.crossing.sum()}" for v in test.variants if v.crossing.any()]
    if not counts:
        return ""
    remedy = "They are sorted." if are_rearranged else "--rearrange sorts them."
    periods = len(test.windows.spans)
    return f"Quantiles cross in some of the {periods} periods: {', '.join(counts)}. {remedy}"
