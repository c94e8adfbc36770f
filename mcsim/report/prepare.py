"""From a store or dataset to what is shown of it. The user's functions run only if asked for."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from mcsim.common.spec_files import experiment_path, merge_tables
from mcsim.common.validation import InvalidKey, validate, with_location
from mcsim.engine.store.extraction import extracted_archive
from mcsim.engine.store.from_dataset import DatasetResults
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.store.store import Store
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.importing import CodeReference
from mcsim.engine.usercode.snapshot import Snapshot
from mcsim.errors import InputError
from mcsim.report.spec import ReportSpec, SummarySpec
from mcsim.report.summaries.frame import EstimateFrame, comparable, summarise_results

SummaryFunctions = dict[str, Callable[..., Any]]  # by summary
_PLACES = {"x", "rows", "columns", "split"}


class PreparedReport(NamedTuple):
    results: Store | DatasetResults
    shown: ReportSpec
    layout: ReportSpec  # only what the caller has asked for

    def summarised(self, against: str | None = None) -> EstimateFrame:
        results, shown = self.results, self.shown
        if against is not None:
            shown = comparable(shown, against, results.manifest.methods)
        found = summarise_results(results, shown, against)
        if isinstance(results, Store) and results.damaged:
            remedy = "They are left out; run the experiment to mend them"
            warnings.warn(f"{results.damage_report()}. {remedy}", stacklevel=3)
        try:
            self.layout.check_layout(found.factors + found.dims)
        except InvalidKey as problem:
            raise with_location(problem, {}, "") from None
        return found


@contextmanager
def prepare_report(
    results: Store | DatasetResults,
    summaries: dict[str, Any] | None = None,
    layout: dict[str, Any] | None = None,
    functions: SummaryFunctions | None = None,
) -> Iterator[PreparedReport]:
    """`summaries` replace the experiment's, and `layout` overrides its `table` and `figure`.

    The experiment's own functions run only with `functions`, which has those given in Python.
    """
    manifest = results.manifest
    if not manifest.layout.dims:
        where = f"{results.path}: the store" if isinstance(results, Store) else "the dataset"
        raise InputError(f"{where} holds no results yet. See `mcsim status`")
    spec = {key: each for key, each in manifest.spec.items() if key in ReportSpec.model_fields}
    if summaries:
        spec |= {"summaries": summaries, "figure": {}}
    asked = validate(ReportSpec, layout or {})
    shown = validate(ReportSpec, _under(spec, layout or {}) | {"precision": None})
    chosen = shown.summaries_for(list(manifest.layout.dims))
    if not summaries and isinstance(results, DatasetResults):
        chosen = _those_that_fit(shown, chosen, manifest, results.whole)
    _check(asked.model_copy(update={"summaries": chosen, "parameters": shown.parameters}), manifest)
    with ExitStack() as stack:
        if summaries:
            chosen = _imported(chosen, Path(), stack)
        else:
            chosen = _with_functions(chosen, functions, results, stack)
        update = {"summaries": chosen, "title": shown.title or manifest.name}
        yield PreparedReport(results, shown.model_copy(update=update), asked)


def _under(spec: dict[str, Any], layout: dict[str, Any]) -> dict[str, Any]:
    """What is given a place leaves the one that the spec has for it."""
    spec = dict(spec)
    for section, keys in layout.items():
        placed = [name for key in _PLACES for name in _names(keys.get(key))]
        own = spec[section] = dict(spec.get(section, {}))
        for key in own.keys() & _PLACES:
            left = [name for name in _names(own.pop(key)) if name not in placed]
            own |= {key: left[0] if key == "x" else left} if left else {}
    return merge_tables(spec, layout)


def _names(given: Any) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())


def _check(shown: ReportSpec, manifest: Manifest) -> None:
    try:
        shown.check_names(manifest.factors, manifest.methods)
        shown.check_results(list(manifest.factors), manifest.layout.dims)
    except InvalidKey as problem:
        raise with_location(problem, {}, "") from None


def _those_that_fit(
    shown: ReportSpec, summaries: dict[str, SummarySpec], part: Manifest, whole: Manifest
) -> dict[str, SummarySpec]:
    """A selection may lack the method, result or null cell that a summary needs."""
    kept = {}
    for name, summary in summaries.items():
        alone = ReportSpec(parameters=shown.parameters, summaries={name: summary})
        try:
            _check(alone, part)
            kept[name] = summary
        except InputError as error:
            _check(alone, whole)
            warnings.warn(f"{error} So it is left out of this selection", stacklevel=5)
    return kept


def _with_functions(
    summaries: dict[str, SummarySpec],
    given: SummaryFunctions | None,
    results: Store | DatasetResults,
    stack: ExitStack,
) -> dict[str, SummarySpec]:
    kept = {}
    for name, summary in summaries.items():
        if not summary.function:
            kept[name] = summary
        elif given is None and ":" in summary.function:
            warnings.warn(
                f"summaries.{name} is left out, since it would run {summary.function}. If you "
                "trust that code, add --functions (in Python, functions=True)",
                stacklevel=5,
            )
        elif ":" in summary.function:
            kept[name] = summary
        elif given and name in given:
            kept[name] = summary.model_copy(update={"function": given[name]})
        else:
            warnings.warn(
                f"summaries.{name} is left out, since its function was given in Python. Pass it in "
                "`summaries`, or give functions=True with the dataset that mcsim.run returned",
                stacklevel=5,
            )
    return _imported(kept, _folder(results, kept, stack), stack)


def _folder(
    results: Store | DatasetResults, summaries: dict[str, SummarySpec], stack: ExitStack
) -> Path:
    """The study's own or, if a file is not there, one with the store's copies."""
    folder = experiment_path(results.manifest.source).parent
    named = [
        s.function.rpartition(":")[0] for s in summaries.values() if isinstance(s.function, str)
    ]
    is_here = all((folder / each).is_file() for each in named if each.endswith(".py"))
    if is_here or not isinstance(results, Store):
        return folder
    return Path(stack.enter_context(extracted_archive(results, results.revision)).home)


def _imported(
    summaries: dict[str, SummarySpec], folder: Path, stack: ExitStack
) -> dict[str, SummarySpec]:
    """With the functions in place of their names."""
    named = {name: s.function for name, s in summaries.items() if isinstance(s.function, str)}
    if not named:
        return summaries
    folder, summaries = folder.resolve(), dict(summaries)
    context = UserCodeContext(Snapshot(str(folder), os.getcwd()))
    stack.enter_context(context.active())
    for name, reference in named.items():
        try:
            function = context.importer.load(CodeReference.read(reference, folder), folder)
            if not callable(function):
                raise InputError(f"{reference} is no function. Name one")
        except InputError as error:
            raise InputError(f"summaries.{name}.function: {error}") from None
        summaries[name] = summaries[name].model_copy(update={"function": function})
    return summaries
