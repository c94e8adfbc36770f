"""Computing all summaries of one cell (one combination of the study's settings).

Reports use this module for every cell. A run uses it to check that the summaries fit the results,
and to decide whether a cell has reached the precision that the experiment asks for.
docs/glossary.md defines experiment, method, replication, summary and estimate.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mcsim.engine.store.manifest import Manifest
from mcsim.errors import InputError
from mcsim.report.spec import ReportSpec, SummarySpec
from mcsim.report.summaries.batches import ResultSource, read_batches
from mcsim.report.summaries.formula import NotApplicable
from mcsim.report.summaries.functions import make_function_summariser
from mcsim.report.summaries.operands import CellContext
from mcsim.report.summaries.power import PowerSummariser
from mcsim.report.summaries.summariser import LabelledEstimate, Summariser


def build_summarisers(
    manifest: Manifest, cell: int, summaries: dict[str, SummarySpec], minus: str | None = None
) -> list[Summariser]:
    """Return a `Summariser` for each summary and each method that it applies to.

    No results are read, but a summary that does not fit their shapes raises `InputError`. If
    `minus` names a method, its estimate will be subtracted from that of each other method, using
    the same replications for both (a paired difference).
    """
    context = CellContext(manifest, cell)
    minus_number = None if minus is None else manifest.methods.index(minus)
    summarisers = []
    for name, summary in summaries.items():
        make_summariser = _constructor_for(summary)
        for method, method_name in enumerate(manifest.methods):
            try:
                summarisers.append(make_summariser(context, name, summary, method, minus_number))
            except NotApplicable:  # for example, this method does not return the result
                continue
            except InputError:
                # Until a method has succeeded in this cell, the shapes of its results are only a
                # guess. A summary need not fit a guess.
                involved = filter(None, (method_name, summary.against, minus))
                numbers = map(manifest.methods.index, involved)
                if not any(manifest.layout.is_guess(cell, number) for number in numbers):
                    raise
    return summarisers


def _constructor_for(summary: SummarySpec) -> Callable[..., Summariser]:
    if summary.function:
        return make_function_summariser
    # Only size-adjusted power has the key `null`.
    return PowerSummariser if summary.null else Summariser


def summarise_cell(
    results: ResultSource,
    cell: int,
    summaries: dict[str, SummarySpec],
    reps: int,
    minus: str | None = None,
) -> list[LabelledEstimate]:
    """Return a cell's estimates from its first `reps` replications.

    Replications that have failed, are NaN or have not run are left out.
    """
    summarisers = build_summarisers(results.manifest, cell, summaries, minus)
    with_running_sums = [summariser for summariser in summarisers if summariser.moments]
    reps = min(reps, results.manifest.grid.reps[cell])
    estimates = []
    with np.errstate(all="ignore"):  # too few replications give 0 / 0, and NaN is then the answer
        if with_running_sums:
            for batch in read_batches(results, cell, reps):
                for summariser in with_running_sums:
                    summariser.add(batch)
        for summariser in summarisers:
            with suppress(NotApplicable):
                estimates += list(summariser.labelled_estimates(results, reps))
    return estimates


def is_precise(results: ResultSource, cell: int, reps: int) -> bool:
    """Return whether a cell's first `reps` replications meet the experiment's `precision`.

    Every estimate of the summary that `precision` names must have a small enough standard error. A
    faulty summary counts as precise, so that the cell stops.
    """
    spec = ReportSpec.within(results.manifest.spec)
    assert spec.precision
    name = spec.precision.summary
    summary = spec.summaries.get(name, SummarySpec())  # by default, the mean of the result `name`
    try:
        estimates = summarise_cell(results, cell, {name: summary}, reps)
    except InputError:  # the run reports a faulty summary later, once it has saved its results
        return True
    return all(
        _cautious_mcse(estimate) <= spec.precision.mcse for estimate in estimates if estimate.reps
    )


def _cautious_mcse(estimate: LabelledEstimate) -> float:
    """Return the standard error, but 1/n for a rate that is still exactly 0 or 1.

    Such a rate has an estimated error of 0, which one different replication would raise to 1/n.
    """
    if estimate.mcse == 0 and estimate.value in (0, 1):
        return 1 / estimate.reps
    return estimate.mcse
