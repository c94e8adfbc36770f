"""Check an experiment's summaries, tables and figures against the results that its methods return.

A summary is a statistic over the replications, such as a bias, and it names the results that it
needs. The results' names and dimensions are known only once the methods have run, so the check
cannot be made when the experiment is read. It takes them from the store's description, `manifest`.
"""

from contextlib import suppress

from mcsim.common.validation import InvalidKey, with_location
from mcsim.engine.store.manifest import Manifest
from mcsim.errors import InputError
from mcsim.experiment.checked import CheckedExperiment
from mcsim.report.summaries.cell import build_summarisers


def check_summaries(experiment: CheckedExperiment, manifest: Manifest) -> None:
    """Raise `InputError` if a summary, `table` or `figure` does not suit the results so far."""
    spec = experiment.spec
    if not manifest.layout.result_dims:
        raise InputError('the methods return no results. Return named ones: {"estimate": 0.5}')
    try:
        spec.check_results(
            [*manifest.factors, *manifest.prepared_names], manifest.layout.result_dims
        )
        spec.check_places(list(manifest.factors), manifest.layout.result_dims)
    except InvalidKey as problem:
        raise with_location(problem, experiment.table, experiment.file) from None

    # An expression or a constant may have the wrong shape for the results of some cell.
    # `build_summarisers` is called only to raise that error, and its return value is discarded.
    shape_dependent = {
        name: summary for name, summary in spec.summaries.items() if summary.may_misfit
    }
    if not shape_dependent:
        return
    try:
        for cell in range(len(manifest.cells)):
            build_summarisers(manifest, cell, shape_dependent)
    except InputError as error:
        # An experiment that was built in Python has "" as its file, so drop the empty prefix.
        raise InputError(f"{experiment.file}: {error}".removeprefix(": ")) from None


def describe_unsummarised(experiment: CheckedExperiment, manifest: Manifest) -> list[str]:
    """Return a line for each method that has results, but that no summary applies to.

    Such a method is missing from every table, as when a rival gives its results other names.
    """
    summaries = experiment.spec.summaries
    if not summaries or any(summary.function for summary in summaries.values()):
        return []
    shown = {summary.against for summary in summaries.values()}
    names_by_method: dict[str, list[str]] = {}
    for cell, by_method in enumerate(manifest.layout.observed_shapes):
        unseen = {
            name: list(observed[0][1])
            for name, observed in zip(manifest.methods, by_method, strict=True)
            if observed and observed[0][1] and name in experiment.methods and name not in shown
        }
        if unseen:
            with suppress(InputError):  # `check_summaries` reports the faults that matter
                names_by_method = unseen | names_by_method
                summarisers = build_summarisers(manifest, cell, summaries)
                shown.update(manifest.methods[each.method] for each in summarisers)
    return [
        f"Method {name} is in no table, since no summary applies to its results: "
        f"{', '.join(results):.200}."
        for name, results in names_by_method.items()
        if name not in shown
    ]
