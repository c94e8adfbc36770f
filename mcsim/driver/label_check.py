"""Check that each entry of an experiment's `[labels]` names something that the study has.

An entry gives a display name to a method, result, summary, factor, dimension, or one of their
labels. A misspelt entry should be an error, but a right one must never stop a run. So an entry is
an error only if what it names cannot exist, and otherwise at most a warning. What exists is taken
from the store's description, `manifest`, which also has the methods and levels of earlier runs.
"""

import re

from mcsim.common import spec_files
from mcsim.common.labelled import Axes
from mcsim.common.types import Keys
from mcsim.common.validation import InvalidKey, to_lists, with_location
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.grid import label_of
from mcsim.engine.usercode.identity import ABSENT, NOT_APPLICABLE, as_json
from mcsim.errors import InputError
from mcsim.experiment.checked import CheckedExperiment
from mcsim.experiment.keys import resolve_keys
from mcsim.report.label_checks import Missing, StudyNames, find_mismatch
from mcsim.report.labels import DisplayNames, LabelsEntry

# The keys of an experiment that decide which results, dimensions and labels its methods return.
_DESIGN_KEYS = (
    "grid",
    "cells",
    "when",
    "parameters",
    "prepare",
    "simulate",
    "dgp",
    "analyse",
    "methods",
    "forecast",
)


def check_labels(experiment: CheckedExperiment, manifest: Manifest, *, has_run: bool) -> list[str]:
    """Raise `InputError` for an entry that is surely wrong, or for two equal display names.

    Return a warning for each entry that matches nothing so far, but that may yet be right.
    Unless the study `has_run`, no name of a result is refused: the replications that are still to
    come may be the first to return it.
    """
    display_names = DisplayNames(experiment.spec.labels)
    if not display_names.entries:
        return []
    study = _names_in(experiment, manifest)
    has_all_names = has_run and _has_all_result_names(experiment, manifest)

    def located(problem: InvalidKey) -> InputError:
        return with_location(problem, experiment.table, experiment.file)

    try:
        display_names.check_distinct({"method": study.methods, **study.factors, **study.dims})
    except InvalidKey as problem:
        raise located(problem) from None

    warnings = []
    for entry in display_names.entries:
        if find_mismatch(entry, study) is None or _is_for_function(entry, experiment):
            continue
        # `--set`, or a file that uses the entry's file, may have removed what the entry names.
        try:
            written = _keys_as_written(entry, experiment)
        except InputError:  # the file is gone or half edited, as it may be when a job starts
            continue
        mismatch = find_mismatch(
            entry, study._replace(factors=_with_levels(study.factors, written))
        )
        if mismatch is None:
            continue
        is_same_design = all(
            as_json(written.get(key)) == as_json(experiment.table.get(key)) for key in _DESIGN_KEYS
        )
        error = located(entry.error(mismatch.problem))
        is_surely_no_name = mismatch.missing is Missing.NAME and has_all_names and is_same_design
        if mismatch.missing is Missing.DECLARED or is_surely_no_name:
            raise error
        if mismatch.missing is Missing.NAME or is_same_design:
            warnings.append(str(error))
    return warnings


def _names_in(experiment: CheckedExperiment, manifest: Manifest) -> StudyNames:
    """Return what the store has, with the summaries and the dimensions that they add."""
    summaries = experiment.spec.summaries
    stored_dims = manifest.layout.labels
    dims = dict(stored_dims)
    for summary in summaries.values():
        if dim := summary.setting_dim([*manifest.factors, *stored_dims]):
            dims[dim] = [*dims.get(dim, ()), *summary.settings]
    results = list(manifest.layout.result_dims)
    return StudyNames(manifest.methods, list(summaries), manifest.factors, results, dims)


def _has_all_result_names(experiment: CheckedExperiment, manifest: Manifest) -> bool:
    """Return whether every method has shown its results, in each cell where it applies."""
    if any(summary.function for summary in experiment.spec.summaries.values()):
        return False  # a function may add dimensions, which are not known until it runs
    observed = manifest.layout.observed_shapes  # by cell, and then by method
    for cell, by_method in enumerate(observed):
        method_steps = manifest.steps[cell][1:]  # the first step is the simulation
        for step, shapes in zip(method_steps, by_method, strict=True):
            if not shapes and step not in (ABSENT, NOT_APPLICABLE):
                return False
    return all(any(by_cell) for by_cell in zip(*observed, strict=True))


def _is_for_function(entry: LabelsEntry, experiment: CheckedExperiment) -> bool:
    """Return whether an entry is for a dimension such as `iqr_0`, of a summary with a function."""
    summaries = experiment.spec.summaries.items()
    names = [re.escape(name) for name, summary in summaries if summary.function]
    return any(re.match(rf"{name}_\d(\.|$)", entry.path) for name in names)


def _keys_as_written(entry: LabelsEntry, experiment: CheckedExperiment) -> Keys:
    """Return the keys of the experiment that an entry was written for, without any settings."""
    table = experiment.table["labels"]
    for key in entry.toml_keys[:-1]:
        table = table.get(key, {})  # a key that was a number in Python is a string in the entry
    file, _ = getattr(table, "origins", {}).get(entry.toml_keys[-1], (None, ""))
    if file is None or file == experiment.path:
        return experiment.table_before_settings
    return resolve_keys(spec_files.read_toml(file), file, {})


def _with_levels(factors: Axes, keys: Keys) -> Axes:
    """Return the factors' labels together with those in an experiment's `grid` and `cells`.

    The keys may be of any form, since only those that override them have been validated.
    """
    grid = to_lists(keys.get("grid"))
    cells = to_lists(keys.get("cells"))
    pairs = []
    for name, levels in grid.items() if isinstance(grid, dict) else ():
        pairs += [(name, level) for level in (levels if isinstance(levels, list) else [levels])]
    if hasattr(cells, "columns"):  # a DataFrame
        cells = cells.to_dict("records")
    for cell in cells if isinstance(cells, list) else ():
        pairs += cell.items() if isinstance(cell, dict) else ()
    extended = {name: list(labels) for name, labels in factors.items()}
    for name, level in pairs:
        extended.setdefault(name, []).append(label_of(as_json(level)))
    return extended
