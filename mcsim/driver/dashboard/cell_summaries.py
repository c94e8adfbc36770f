"""Compute one cell's summaries for the study's page, with the code that `mcsim tables` uses.

docs/glossary.md defines cell, method, summary and estimate.
"""

import math
from collections import Counter
from typing import TypedDict

from mcsim.common.validation import InvalidKey, with_location
from mcsim.engine.store.manifest import Manifest
from mcsim.errors import InputError
from mcsim.report.labels import DisplayNames
from mcsim.report.spec import ReportSpec, SummarySpec
from mcsim.report.summaries.batches import ResultSource
from mcsim.report.summaries.cell import summarise_cell
from mcsim.report.summaries.summariser import LabelledEstimate
from mcsim.report.summaries.warning import collected_warnings

MAX_ENTRIES = 100  # the page shows this many estimates of one summary, method and cell

JsonNumber = float | str  # JSON has no NaN or infinity, so those are written as strings


class ShownEstimate(TypedDict):
    """An estimate as the browser takes it, with display names in place of names and labels."""

    method: str
    labels: dict[str, str]  # by dimension
    value: JsonNumber
    mcse: JsonNumber
    reps: int
    target: JsonNumber


class ShownSummary(TypedDict):
    """One summary in one cell."""

    estimates: list[ShownEstimate]
    notes: list[str]  # errors, warnings, and what is left out


def summarise_for_page(
    results: ResultSource, cell: int, spec: ReportSpec, reps: int
) -> dict[str, ShownSummary]:
    """Return each summary of a cell's first `reps` replications. A faulty one gets a note."""
    manifest = results.manifest
    constants = [*manifest.factors, *manifest.prepared_names]
    names = DisplayNames(spec.labels)
    shown: dict[str, ShownSummary] = {}
    for name, summary in spec.summaries_for(list(manifest.layout.result_dims)).items():
        with collected_warnings() as notes:
            try:
                _check(name, summary, spec, manifest, constants)
                estimates = summarise_cell(results, cell, {name: summary}, reps)
            except Exception as error:  # whatever it is, the other summaries are still shown
                notes.append(describe_error(error))
                estimates = []
        shown[name] = {"estimates": _first_entries(estimates, names, notes), "notes": notes}
    return shown


def describe_error(error: Exception) -> str:
    """Return an error's message, with its type unless the message was written for the user."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _check(
    name: str, summary: SummarySpec, spec: ReportSpec, manifest: Manifest, constants: list[str]
) -> None:
    """Raise `InputError` if the page may not compute a summary, or it names a missing result."""
    if summary.function:
        raise InputError(
            f"summaries.{name} is a function of your own, which the dashboard does not run. "
            "`mcsim tables --functions` shows it, also during the run"
        )
    alone = ReportSpec(parameters=spec.parameters, summaries={name: summary})
    try:
        alone.check_results(constants, manifest.layout.result_dims)
    except InvalidKey as problem:
        raise with_location(problem, {}, "") from None


def _first_entries(
    estimates: list[LabelledEstimate], names: DisplayNames, notes: list[str]
) -> list[ShownEstimate]:
    """Return up to `MAX_ENTRIES` estimates of each method, and add a note if there are more."""
    counts: Counter[str] = Counter()
    shown: list[ShownEstimate] = []
    for estimate in estimates:
        if estimate.reps:
            counts[estimate.method] += 1
            if counts[estimate.method] <= MAX_ENTRIES:
                shown.append(_as_shown(estimate, names))
    if len(shown) < counts.total():
        notes.append(f"Only the first {MAX_ENTRIES} entries of each method's result are shown.")
    return shown


def _as_shown(estimate: LabelledEstimate, names: DisplayNames) -> ShownEstimate:
    return {
        "method": names.of_name(estimate.method),
        "labels": {dim: names.of_label(dim, label) for dim, label in estimate.labels.items()},
        "value": _as_json(estimate.value),
        "mcse": _as_json(estimate.mcse),
        "reps": estimate.reps,
        "target": _as_json(estimate.target),
    }


def _as_json(number: float) -> JsonNumber:
    if math.isfinite(number):
        return number
    return "NaN" if math.isnan(number) else "Infinity" if number > 0 else "-Infinity"
