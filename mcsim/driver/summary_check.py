"""Check an experiment's summaries and layouts against the results that its methods return.

This cannot be done when the spec is read, since the results' names and dimensions are known only
once the methods have run.
"""

from mcsim.common.validation import InvalidKey, with_location
from mcsim.engine.store.manifest import Manifest
from mcsim.errors import InputError
from mcsim.experiment.checked import CheckedExperiment
from mcsim.report.summaries.cell import series_of


def check_summaries(experiment: CheckedExperiment, manifest: Manifest) -> None:
    """Raise `InputError` unless the summaries and layouts fit the results seen so far."""
    spec = experiment.spec
    if not manifest.layout.result_dims:
        raise InputError('the methods return no results. Return named ones: {"estimate": 0.5}')
    try:
        spec.check_results(list(manifest.factors), manifest.layout.result_dims)
        spec.check_places(list(manifest.factors), manifest.layout.result_dims)
    except InvalidKey as problem:
        raise with_location(problem, experiment.table, experiment.file) from None

    # For some summaries the names are not enough. Setting them up in every cell shows any misfit.
    doubtful = {name: summary for name, summary in spec.summaries.items() if summary.may_misfit}
    if not doubtful:
        return
    try:
        for cell in range(len(manifest.cells)):
            series_of(manifest, cell, doubtful)
    except InputError as error:
        raise InputError(f"{experiment.file}: {error}".removeprefix(": ")) from None
