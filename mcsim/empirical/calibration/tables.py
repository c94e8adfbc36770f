"""Build the tables and the messages that `mcsim calibrate` prints.

The first tables describe the data. After the data-generating process is fitted, a message lists its
features, and more tables and a last message compare it with the data.

A *block* is the group of stationary predictors, or that of persistent ones. The *response* is the
equation of the series to forecast. A `Description` holds the observed series and their blocks.
"""

from collections.abc import Iterable

import numpy as np

from mcsim.common.progress import format_count
from mcsim.empirical.calibration.comparison import ComparedStatistics, DataComparison
from mcsim.empirical.calibration.description import Description
from mcsim.empirical.calibration.johansen import MAX_TESTED_SERIES, JohansenTest, critical_values
from mcsim.empirical.readers.wording import format_names
from mcsim.processes import DGP, GARCH
from mcsim.processes.shocks import InnovationKeys
from mcsim.report.tables.arrange import Field, Row, Table

# The most series whose correlations are printed. A larger matrix is readable only as a plot.
MAX_CORRELATED_SERIES = 30


def _plain_row(label: str, strings: Iterable[str]) -> Row:
    return Row.of(label, map(Field, strings))


def description_tables(data: Description, tests: list[JohansenTest]) -> list[Table]:
    """Return the tables that describe the data.

    The first of `tests` covers the whole sample, and each of the others a rolling window. There are
    no tests if no predictor is persistent.
    """
    tables = [_persistence_table(data)]
    if 1 < len(data.correlations) <= MAX_CORRELATED_SERIES:
        tables.append(_correlation_table(data))
    if data.blocks:
        tables.append(_order_table(data))
    if tests:
        has_critical_values = len(data.blocks["persistent"]) <= MAX_TESTED_SERIES
        build_table = _johansen_table if has_critical_values else _rank_by_bic_table
        tables.append(build_table(data, tests))
    return tables


def _persistence_table(data: Description) -> Table:
    block_of = {name: block for block, names in data.blocks.items() for name in names}
    rows = [
        _plain_row(name, [f"{ar1:.3f}", block_of.get(name, "target")])
        for name, ar1 in data.persistence.items()
    ]
    span = f"{data.frame.index[0]} to {data.frame.index[-1]}"
    note = f"By least squares, {span}."
    return Table("Persistence", ["AR(1)", "taken as"], rows, note, ("calibrate", "persistence"))


def _correlation_table(data: Description) -> Table:
    rows = [
        _plain_row(name, (f"{r:z.2f}" for r in correlations))
        for name, correlations in data.correlations.iterrows()
    ]
    note = "Of the persistent predictors' differences, and the other series' AR(1) residuals."
    title = "Correlations of the innovations"
    return Table(title, list(data.correlations), rows, note, ("calibrate", "correlations"))


def _order_table(data: Description) -> Table:
    max_order = max(map(len, data.bic.values()))
    rows = []
    for block, bics in data.bic.items():
        fields = [Field(f"{bic:.3f}", is_best=bic == bics.min()) for bic in bics]
        padding = [Field()] * (max_order - len(bics))
        rows.append(Row.of(block, fields + padding))
    header = [str(order) for order in range(1, max_order + 1)]
    chosen = " and ".join(f"order {order} ({block})" for block, order in data.orders.items())
    note = f"The process has {chosen}."
    return Table("BIC by VAR order", header, rows, note, ("calibrate", "order"))


def _johansen_table(data: Description, tests: list[JohansenTest]) -> Table:
    series_count = len(data.blocks["persistent"])
    rows = []
    for name in tests[0].statistics:
        rows.append(Row.section(f"{name.capitalize()} statistic"))
        thresholds = [f"{value:.2f}" for value in critical_values(name, series_count)]
        rows.append(_plain_row("5% critical value", [*thresholds, ""]))
        for test in tests:
            statistics = [f"{value:.2f}" for value in test.statistics[name]]
            rank = str(test.rank) if name == "trace" else ""
            rows.append(_plain_row(test.span, [*statistics, rank]))
    header = ["r = 0", *(f"r ≤ {r}" for r in range(1, series_count)), "rank"]
    note = f"The whole sample, then rolling windows. The process has rank {data.rank}."
    return Table("Johansen tests", header, rows, note, ("calibrate", "cointegration"))


def _rank_by_bic_table(data: Description, tests: list[JohansenTest]) -> Table:
    rows = [_plain_row(test.span, [str(test.rank)]) for test in tests]
    note = (
        f"By BIC, since Johansen's tests have critical values for {MAX_TESTED_SERIES} series, and "
        f"{len(data.blocks['persistent'])} are persistent. The process has rank {data.rank}."
    )
    return Table("Cointegration", ["rank"], rows, note, ("calibrate", "cointegration"))


def parts_in_words(process: DGP, data: Description) -> str:
    """Return a message that lists the features of the response, and those of the predictors."""
    sentences = []
    if data.target:
        sentences.append(f"The response has {', '.join(_response_features(process, data))}.")
    if data.blocks:
        features = _innovation_features(process.innovations.df, list(process.blocks.values()))
        sentences.append(f"The predictors have {', '.join(features)}.")
    return " ".join(sentences)


def _response_features(process: DGP, data: Description) -> list[str]:
    response = process.response
    features = []
    if response.lag_count:
        features.append(format_count(response.lag_count, "own lag"))
    names = [*data.predictors, *["its own past"] * response.lag_count]
    slopes = [*(response.scale_slopes or np.zeros(len(data.predictors))), *response.scale_lags]
    # `scale_lags` may be empty, and then `slopes` is shorter than `names`.
    in_scale = [name for name, slope in zip(names, slopes, strict=False) if slope]
    if in_scale:
        features.append(f"a scale that moves with {format_names(list(dict.fromkeys(in_scale)))}")
    return features + _innovation_features(process.error_df, [response])


def _innovation_features(df: float | None, equations: list[InnovationKeys]) -> list[str]:
    features = [f"t({df:.1f}) innovations" if df else "normal innovations"]
    if any(np.any(equation.skew) for equation in equations):
        features.append("skewness")
    if any(isinstance(equation.volatility, GARCH) for equation in equations):
        features.append("GARCH")
    return features


def likeness_tables(comparison: DataComparison) -> list[Table]:
    """Return the tables that show each statistic of the data beside its interval in the samples."""
    note = (
        f"In brackets, the central 90% of {comparison.draws:,} samples of the process. ! marks a "
        "statistic of the data that lies outside."
    )
    header = list(comparison.moments.observed)
    rows = _comparison_rows(comparison.moments)
    tables = [Table("The data beside the process", header, rows, note, ("calibrate", "moments"))]
    if len(comparison.slopes.observed):
        header = [f"tau = {tau}" for tau in comparison.slopes.observed]
        rows = _comparison_rows(comparison.slopes)
        title = "The data's slopes beside the process's"
        tables.append(Table(title, header, rows, note, ("calibrate", "slopes")))
    return tables


def _comparison_rows(compared: ComparedStatistics) -> list[Row]:
    def field_at(i: int, j: int) -> Field:
        value = compared.observed.iat[i, j]
        low, high = compared.low[i, j], compared.high[i, j]
        # Enough decimals to show the interval's width to two significant digits.
        decimals = int(np.clip(1 - np.floor(np.log10(high - low or 1)), 0, 12))
        if max(abs(low), abs(high)) < 10:
            decimals = max(decimals, 2)
        form = f"z.{decimals}f"  # "z" prints -0.00 as 0.00
        mark = "!" if compared.is_outside[i, j] else ""
        return Field(f"{mark}{value:{form}}", f"[{low:{form}}, {high:{form}}]")

    columns = range(compared.observed.shape[1])
    return [
        Row.of(name, [field_at(i, j) for j in columns])
        for i, name in enumerate(compared.observed.index)
    ]


def verdict(comparison: DataComparison) -> str:
    """Return a message that names the statistics in which the process is unlike the data."""
    total = 0
    outside_count = 0
    misses = []
    for compared in (comparison.moments, comparison.slopes):
        total += compared.observed.size
        outside_count += compared.is_outside.sum()
        for column, is_outside in zip(compared.observed, compared.is_outside.T, strict=True):
            if is_outside.any():
                statistic = column if compared is comparison.moments else f"slope at τ = {column}"
                names = format_names(list(compared.observed.index[is_outside]), 3)
                misses.append(f"the {statistic} of {names}")
    if not misses:
        return f"All {total} statistics of the data lie within the process's central 90%."
    return (
        f"The data lie outside the process's central 90% in {outside_count} of {total} statistics, "
        f"where chance explains up to about {total // 10}: {'; '.join(misses)}."
    )
