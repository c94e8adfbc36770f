"""The summaries of one cell of a store."""

from contextlib import suppress

import numpy as np

from mcsim.engine.store.manifest import Manifest
from mcsim.errors import InputError
from mcsim.report.spec import ReportSpec, SummarySpec
from mcsim.report.summaries.batches import Results, slabs
from mcsim.report.summaries.formula import Absent
from mcsim.report.summaries.functions import function_series
from mcsim.report.summaries.operands import CellContext
from mcsim.report.summaries.series import LabelledEstimate, PowerSeries, SummarySeries


def series_of(
    manifest: Manifest, cell: int, summaries: dict[str, SummarySpec], minus: str | None = None
) -> list[SummarySeries]:
    """With `minus`, each is a paired difference from that method's figure."""
    place, every = CellContext(manifest, cell), []
    other = None if minus is None else manifest.methods.index(minus)
    for name, summary in summaries.items():
        make = (
            function_series if summary.function else PowerSeries if summary.null else SummarySeries
        )
        for method, own in enumerate(manifest.methods):
            try:
                every.append(make(place, name, summary, method, other))
            except Absent:
                continue
            except InputError:
                read = [manifest.methods.index(m) for m in (own, summary.against, minus) if m]
                if not any(manifest.layout.is_guess(cell, each) for each in read):
                    raise  # otherwise there is no result that the summary could be held to
    return every


def summarise_cell(
    results: Results,
    cell: int,
    summaries: dict[str, SummarySpec],
    reps: int,
    minus: str | None = None,
) -> list[LabelledEstimate]:
    """Over the first `reps` replications, leaving out those that failed, are NaN or are not run."""
    every = series_of(results.manifest, cell, summaries, minus)
    streamed = [series for series in every if series.moments]
    reps, entries = min(reps, results.manifest.grid.reps[cell]), []
    with np.errstate(all="ignore"):
        if streamed:
            for block in slabs(results, cell, reps):
                for series in streamed:
                    series.add(block)
        for series in every:
            with suppress(Absent):
                entries += list(series.entries(results, reps))
    return entries


def is_precise(results: Results, cell: int, reps: int) -> bool:
    """Whether the first `reps` replications meet the experiment's target in every entry."""
    shown = ReportSpec.within(results.manifest.spec)
    assert shown.precision
    name, target = shown.precision.summary, shown.precision.mcse
    summary = shown.summaries.get(name, SummarySpec())
    try:
        entries = summarise_cell(results, cell, {name: summary}, reps)
    except InputError:  # the run reports that once it has saved its results
        return True
    for entry in entries:
        # A rate that is still 0 or 1 has an estimated error of 0. One exception would make it 1/n.
        unseen = entry.reps and entry.mcse == 0 and entry.value in (0, 1)
        if entry.reps and not (1 / entry.reps if unseen else entry.mcse) <= target:
            return False
    return True
