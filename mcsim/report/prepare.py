"""The entry point of every report: choosing its summaries, and the layout of its tables and plots.

`prepare_report` merges the caller's choices with the experiment's spec, checks them against the
results, and imports any summaries that are the user's own functions. Reading a store must not run
code, so the experiment's functions are imported only if the caller asks for that.

The results come from a store on disk, or from an xarray dataset, which the user may have narrowed
with `.sel`. That removes results, whereas `--select` only hides estimates (see `selection`). A
*manifest* describes the results: their factors, methods and dimensions, and the experiment's spec.
docs/glossary.md defines experiment, spec, store and summary.
"""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mcsim.common.labelled import Axes
from mcsim.common.spec_files import experiment_path, merge_tables
from mcsim.common.types import Keys, UserFunction
from mcsim.common.validation import InvalidKey, validate, with_location
from mcsim.engine.store.doubts import Doubt
from mcsim.engine.store.extraction import extracted_archive
from mcsim.engine.store.from_dataset import DatasetResults
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.store.store import Store
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.importing import CodeReference
from mcsim.engine.usercode.snapshot import Snapshot
from mcsim.errors import InputError
from mcsim.report.select_flag import read_selection
from mcsim.report.selection import Selection, doubts_within
from mcsim.report.spec import ReportSpec, SummarySpec
from mcsim.report.summaries.frame import EstimateFrame, keep_comparable_summaries, summarise_results

SummaryFunctions = dict[str, UserFunction]  # by the name of the summary

# The keys of `[table]` and `[figure]` that assign factors and dimensions to a plot's x axis, to
# rows, to columns, or to separate tables ("split").
_PLACEMENT_KEYS = {"x", "rows", "columns", "split"}

# Attributes a warning to the user's own line. The frames are: the helper that warns,
# `prepare_report`, contextlib's `__enter__`, a function such as `mcsim.tables`, and its caller.
# So a helper that warns must be called directly by `prepare_report`.
_USER_STACKLEVEL = 5


class PreparedReport(NamedTuple):
    """A store or a dataset, with the checked spec of what to report about it."""

    results: Store | DatasetResults
    spec: ReportSpec
    caller_layout: ReportSpec  # only the keys of `table` and `figure` that the caller has given
    selection: Selection  # what `--select` asks to show

    def summarised(self, against: str | None = None) -> EstimateFrame:
        """Compute the estimates or, if `against` names a method, paired differences from it."""
        results = self.results
        spec = self.spec
        selection = self.selection
        if against is not None:
            spec = keep_comparable_summaries(spec, against, results.manifest.methods)
        doubts = self._doubts(against)
        estimates = replace(summarise_results(results, spec, against, selection), doubts=doubts)
        if isinstance(results, Store) and results.damaged:
            remedy = "They are left out; run the experiment to repair them"
            # The level 3 is the user's call of a function such as `mcsim.tables`.
            warnings.warn(f"{results.damage_report()}. {remedy}", stacklevel=3)
        # This check has to wait for the estimates, because a summary can add dimensions.
        try:
            self.caller_layout.check_layout(estimates.factors + estimates.dims)
        except InvalidKey as problem:
            raise with_location(problem, {}, "") from None
        shown = estimates.narrowed(selection)
        if selection and shown.frame.empty:
            methods = ", ".join(estimates.frame["method"].unique())
            in_cells = f"These cells have estimates of {methods}. " if methods else ""
            raise InputError(
                f"--select: there is no estimate for {selection}. {in_cells}Select more"
            )
        return shown

    def _doubts(self, against: str | None) -> list[Doubt]:
        """Return the doubts about the results that the selected estimates may be computed from."""
        if not isinstance(self.results, Store):
            return self.results.doubts
        manifest = self.results.manifest
        cells = set(self.selection.cells(manifest.grid))
        shown_methods = self.selection.positions("method", manifest.methods)
        methods = {manifest.methods[method] for method in shown_methods}
        for summary in self.spec.summaries.values():
            methods.update(filter(None, [against, summary.against]))
            if summary.null:
                cells.update(manifest.grid.find(summary.null.items()))
        return doubts_within(self.results, cells, methods)


@contextmanager
def prepare_report(
    results: Store | DatasetResults,
    summaries: Keys | None = None,
    layout: Keys | None = None,
    functions: SummaryFunctions | None = None,
    select: Sequence[str] = (),
) -> Iterator[PreparedReport]:
    """Yield a `PreparedReport`. The user's functions can be called until the `with` ends.

    - `summaries`, unless empty, is used instead of the experiment's `[summaries]`.
    - `layout` overrides keys of `[table]` and `[figure]`, as in {"table": {"rows": ["n"]}}.
    - `functions` controls the experiment's summaries that have a function. None leaves them out,
      with a warning. Any dict, even {}, lets them run: users ask for that with `--functions` or
      `functions=True`. The dict holds the functions that were given as Python objects, which a
      store cannot keep.
    - `select` has the values of the flags `--select`.
    """
    manifest = results.manifest
    result_names = list(manifest.layout.result_dims)
    if not result_names:
        where = f"{results.path}: the store" if isinstance(results, Store) else "the dataset"
        raise InputError(f"{where} holds no results yet. See `mcsim status`")
    caller_layout = validate(ReportSpec, layout or {})
    spec = _merged_spec(manifest.spec, summaries, layout or {})

    wanted = spec.summaries_for(result_names)
    if not summaries and isinstance(results, DatasetResults):
        wanted = _summaries_that_fit_selection(wanted, spec.parameters, results)
    _check_request(wanted, spec.parameters, caller_layout, manifest)
    added_dims: Axes = {**_setting_dims(wanted, manifest), "metric": [*wanted]}
    selection = read_selection(select, manifest, added_dims)
    wanted = {str(name): wanted[str(name)] for name in selection.others.get("metric", wanted)}

    with ExitStack() as stack:
        if summaries:  # the caller's own functions may always run, from the working directory
            runnable = wanted
            folder = Path()
        else:
            runnable = _runnable_summaries(wanted, functions is not None, functions or {})
            folder = _folder_with_code(results, runnable, stack)
        imported = _import_functions(runnable, folder, stack)
        spec = spec.model_copy(update={"summaries": imported, "title": spec.title or manifest.name})
        yield PreparedReport(results, spec, caller_layout, selection)


def _setting_dims(summaries: dict[str, SummarySpec], manifest: Manifest) -> Axes:
    """Return the dimensions that summaries add by listing several values of `q` or `level`."""
    dims: Axes = {}
    for summary in summaries.values():
        if dim := summary.setting_dim([*manifest.factors, *manifest.layout.labels]):
            dims[dim] = list(dict.fromkeys([*dims.get(dim, ()), *summary.settings]))
    return dims


def _merged_spec(experiment: Keys, summaries: Keys | None, layout: Keys) -> ReportSpec:
    """Return the report's part of the experiment's spec, with the caller's choices applied."""
    keys = {key: value for key, value in experiment.items() if key in ReportSpec.model_fields}
    if summaries:
        # Discard the experiment's `[figure]`, since it may name the summaries that are replaced.
        keys |= {"summaries": summaries, "figure": {}}
    # Discard `[precision]`, which only tells a run when to stop.
    return validate(ReportSpec, _merge_layout(keys, layout) | {"precision": None})


def _merge_layout(spec: Keys, layout: Keys) -> Keys:
    """Return the spec with the caller's layout merged into its `[table]` and `[figure]`.

    A factor can be placed only once. So a factor that the caller puts in `rows` is removed from the
    spec's `columns`, and likewise for the other `_PLACEMENT_KEYS`.
    """
    spec = dict(spec)
    for section, caller_keys in layout.items():
        placed = [name for key in _PLACEMENT_KEYS for name in _as_list(caller_keys.get(key))]
        spec_keys = dict(spec.get(section, {}))
        for key in spec_keys.keys() & _PLACEMENT_KEYS:
            remaining = [name for name in _as_list(spec_keys.pop(key)) if name not in placed]
            if remaining:  # "x" takes one name, and the other keys take lists
                spec_keys[key] = remaining[0] if key == "x" else remaining
        spec[section] = spec_keys
    return merge_tables(spec, layout)


def _as_list(names: str | list[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _check_request(
    summaries: dict[str, SummarySpec], parameters: Keys, layout: ReportSpec, manifest: Manifest
) -> None:
    """Check the summaries and the caller's layout. `parameters` are constants for expressions.

    The experiment's own layout is not checked. It may name a method or a dimension that is absent
    from a selection, or from the caller's summaries, and tables and plots ignore such names.
    """
    request = layout.model_copy(update={"summaries": summaries, "parameters": parameters})
    _check_spec(request, manifest)


def _check_spec(spec: ReportSpec, manifest: Manifest) -> None:
    """Raise `InputError` if the spec names a method, factor or result that the manifest lacks."""
    try:
        spec.check_names(manifest.factors, manifest.methods)
        spec.check_results(
            [*manifest.factors, *manifest.prepared_names], manifest.layout.result_dims
        )
    except InvalidKey as problem:
        raise with_location(problem, {}, "") from None


def _summaries_that_fit_selection(
    summaries: dict[str, SummarySpec], parameters: Keys, dataset: DatasetResults
) -> dict[str, SummarySpec]:
    """Leave out, with a warning, each summary that cannot be computed from a dataset's selection.

    The selection may lack a method or a result that a summary needs or, for size-adjusted power,
    the factor levels at which the null hypothesis holds. A summary that does not fit even the whole
    run is an error.
    """
    kept = {}
    for name, summary in summaries.items():
        alone = ReportSpec(parameters=parameters, summaries={name: summary})
        try:
            _check_spec(alone, dataset.manifest)
            kept[name] = summary
        except InputError as error:
            # `whole` is the manifest before the selection. A fault there is raised as an error.
            _check_spec(alone, dataset.whole)
            warnings.warn(
                f"{error} So it is left out of this selection", stacklevel=_USER_STACKLEVEL
            )
    return kept


def _runnable_summaries(
    summaries: dict[str, SummarySpec], may_run_code: bool, python_functions: SummaryFunctions
) -> dict[str, SummarySpec]:
    """Leave out, with a warning, each stored summary whose function may not or cannot be run.

    A stored `function` is a string. If it has a colon, it says where to import the function from.
    Otherwise the function was a Python object, and must be among `python_functions`.
    """
    kept = {}
    for name, summary in summaries.items():
        if not summary.function or (":" in summary.function and may_run_code):
            kept[name] = summary
        elif ":" in summary.function:
            warnings.warn(
                f"summaries.{name} is left out, since it would run {summary.function}. If you "
                "trust that code, add --functions (in Python, functions=True)",
                stacklevel=_USER_STACKLEVEL,
            )
        elif name in python_functions:
            kept[name] = summary.model_copy(update={"function": python_functions[name]})
        else:
            warnings.warn(
                f"summaries.{name} is left out, since its function was given in Python. Pass it in "
                "`summaries`, or give functions=True with the dataset that mcsim.run returned",
                stacklevel=_USER_STACKLEVEL,
            )
    return kept


def _function_references(summaries: dict[str, SummarySpec]) -> dict[str, str]:
    """Return the "file.py:name" or "module:name" of each function that is yet to be imported."""
    return {
        name: summary.function
        for name, summary in summaries.items()
        if isinstance(summary.function, str)
    }


def _folder_with_code(
    results: Store | DatasetResults, summaries: dict[str, SummarySpec], stack: ExitStack
) -> Path:
    """Return the folder from which to import the experiment's summary functions.

    That is the experiment's own folder. If a file is missing there, the store's copies of the
    study's files are extracted to a temporary folder instead, which lasts until `stack` closes.
    """
    folder = experiment_path(results.manifest.source).parent
    references = _function_references(summaries).values()
    modules = [reference.rpartition(":")[0] for reference in references]
    has_files = all((folder / module).is_file() for module in modules if module.endswith(".py"))
    if has_files or not isinstance(results, Store):
        return folder
    return Path(stack.enter_context(extracted_archive(results, results.revision)).home)


def _import_functions(
    summaries: dict[str, SummarySpec], folder: Path, stack: ExitStack
) -> dict[str, SummarySpec]:
    """Return the summaries with each "file.py:name" replaced by the function that it names."""
    references = _function_references(summaries)
    if not references:
        return summaries
    folder = folder.resolve()
    context = UserCodeContext(Snapshot(str(folder), os.getcwd()))
    stack.enter_context(context.active())
    imported = dict(summaries)
    for name, reference in references.items():
        try:
            function = context.importer.load(CodeReference.read(reference, folder), folder)
            if not callable(function):
                raise InputError(f"{reference} is not a function. Name a function")
        except InputError as error:
            raise InputError(f"summaries.{name}.function: {error}") from None
        imported[name] = summaries[name].model_copy(update={"function": function})
    return imported
