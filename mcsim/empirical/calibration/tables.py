"""What a calibration prints."""

from typing import Any

import numpy as np

from mcsim.common.progress import format_count
from mcsim.empirical.calibration.comparison import Compared, DataComparison
from mcsim.empirical.calibration.description import Description
from mcsim.empirical.calibration.johansen import CRITICAL, MOST_TESTED, Johansen
from mcsim.empirical.readers.sample import some_of
from mcsim.processes import DGP, GARCH
from mcsim.processes.shocks import InnovationKeys
from mcsim.report.tables.arrange import Field, Row, Table

MOST_CORRELATED = 30  # series. A larger matrix is of use only as a plot


def _row(stub: str, texts: Any) -> Row:
    return Row.of(stub, map(Field, texts))


def description_tables(data: Description, tests: list[Johansen]) -> list[Table]:
    """`tests` are the whole sample's, then each window's."""
    tables = [_persistence_table(data)]
    if 1 < len(data.correlations) <= MOST_CORRELATED:
        rows = [_row(k, (f"{r:z.2f}" for r in row)) for k, row in data.correlations.iterrows()]
        note = "Of the persistent predictors' differences, and the other series' AR(1) residuals."
        tables.append(Table("Correlations of the innovations", list(data.correlations), rows, note))
    if data.blocks:
        tables.append(_order_table(data))
    if tests:
        is_tested = len(data.blocks["persistent"]) <= MOST_TESTED
        tables.append(_johansen_table(data, tests) if is_tested else _rank_table(data, tests))
    return tables


def _persistence_table(data: Description) -> Table:
    roles = {name: block for block, names in data.blocks.items() for name in names}
    rows = [_row(k, [f"{v:.3f}", roles.get(k, "target")]) for k, v in data.persistence.items()]
    span = f"{data.frame.index[0]} to {data.frame.index[-1]}"
    return Table("Persistence", ["AR(1)", "taken as"], rows, f"By least squares, {span}.")


def _order_table(data: Description) -> Table:
    most, rows = max(map(len, data.bic.values())), []
    for block, bic in data.bic.items():
        fields = [Field(f"{each:.3f}", is_best=each == bic.min()) for each in bic]
        rows.append(Row.of(block, (*fields, *[Field()] * (most - len(bic)))))
    note = f"The process has {' and '.join(f'order {p} ({k})' for k, p in data.orders.items())}."
    return Table("BIC by VAR order", [str(p + 1) for p in range(most)], rows, note)


def _johansen_table(data: Description, tests: list[Johansen]) -> Table:
    k, rows = len(data.blocks["persistent"]), []
    for name, critical in CRITICAL.items():
        rows.append(Row.section(f"{name.capitalize()} statistic"))
        rows.append(_row("5% critical value", [*(f"{c:.2f}" for c in critical[:k][::-1]), ""]))
        for test in tests:
            rank = str(test.rank) if name == "trace" else ""
            rows.append(_row(test.span, [*(f"{s:.2f}" for s in test.statistics[name]), rank]))
    note = f"The whole sample, then rolling windows. The process has rank {data.rank}."
    return Table(
        "Johansen tests", ["r = 0", *(f"r ≤ {r}" for r in range(1, k)), "rank"], rows, note
    )


def _rank_table(data: Description, tests: list[Johansen]) -> Table:
    note = (
        f"By BIC, since Johansen's tests have critical values for {MOST_TESTED} series, and "
        f"{len(data.blocks['persistent'])} are persistent. The process has rank {data.rank}."
    )
    return Table("Cointegration", ["rank"], [_row(t.span, [str(t.rank)]) for t in tests], note)


def parts_in_words(process: DGP, data: Description) -> str:
    response, law = process.response, process.innovations
    own = [format_count(response.lag_count, "own lag")] if response.lag_count else []
    names = [*data.predictors, *["its own past"] * response.lag_count]
    slopes = [*(response.scale_slopes or np.zeros(len(data.predictors))), *response.scale_lags]
    if in_scale := [name for name, slope in zip(names, slopes, strict=False) if slope]:
        own.append(f"a scale that moves with {some_of(list(dict.fromkeys(in_scale)))}")
    own += _shapes(process.error_df, [response])
    others = _shapes(law.df, list(process.blocks.values()))
    sentences = [f"The response has {', '.join(own)}."] if data.target else []
    sentences += [f"The predictors have {', '.join(others)}."] if data.blocks else []
    return " ".join(sentences)


def _shapes(df: float | None, parts: list[InnovationKeys]) -> list[str]:
    words = [f"t({df:.1f}) innovations" if df else "normal innovations"]
    if any(np.any(part.skew) for part in parts):
        words.append("skewness")
    if any(isinstance(part.volatility, GARCH) for part in parts):
        words.append("GARCH")
    return words


def likeness_tables(found: DataComparison) -> list[Table]:
    note = (
        f"In brackets, the central 90% of {found.draws:,} samples of the process. ! marks a "
        "figure of the data that lies outside."
    )
    moments, slopes = found.moments, found.slopes
    tables = [Table("The data beside the process", list(moments.data), _rows(moments), note)]
    if len(slopes.data):
        header = [f"tau = {tau}" for tau in slopes.data]
        tables.append(Table("The data's slopes beside the process's", header, _rows(slopes), note))
    return tables


def _rows(compared: Compared) -> list[Row]:
    def field(i: int, j: int) -> Field:
        value, low, high = compared.data.iat[i, j], compared.low[i, j], compared.high[i, j]
        digits = int(np.clip(1 - np.floor(np.log10(high - low or 1)), 0, 12))
        digits = max(digits, 2) if max(abs(low), abs(high)) < 10 else digits
        mark = "!" if compared.is_outside[i, j] else ""
        return Field(f"{mark}{value:z.{digits}f}", f"[{low:z.{digits}f}, {high:z.{digits}f}]")

    columns = range(compared.data.shape[1])
    return [Row.of(k, (field(i, j) for j in columns)) for i, k in enumerate(compared.data.index)]


def verdict(found: DataComparison) -> str:
    """Where the process is unlike the data."""
    misses, total, count = [], 0, 0
    for compared in (found.moments, found.slopes):
        total, count = total + compared.data.size, count + compared.is_outside.sum()
        for figure, is_outside in zip(compared.data, compared.is_outside.T, strict=True):
            if is_outside.any():
                what = figure if compared is found.moments else f"slope at τ = {figure}"
                misses.append(f"the {what} of {some_of(list(compared.data.index[is_outside]), 3)}")
    if not misses:
        return f"All {total} figures of the data lie within the process's central 90%."
    return (
        f"The data lie outside the process's central 90% in {count} of {total} figures, where "
        f"chance explains up to about {total // 10}: {'; '.join(misses)}."
    )
