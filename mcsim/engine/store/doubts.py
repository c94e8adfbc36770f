"""Doubts: the reasons not to trust some of a store's results, each as a sentence for the user.

A doubt comes from a check that has failed (see `findings.py`), or from results that are *outdated*:
a change of code affects them, but the run that made the change left them out. `mcsim status` lists
a store's doubts, and a table notes those that concern its figures.

docs/glossary.md defines store, cell, method and result.
"""

from typing import TypedDict

from mcsim.engine.store.findings import (
    Check,
    Finding,
    Outcome,
    cells_concerned,
    standing_findings,
)
from mcsim.engine.store.revisions import Revision
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import cell_name

MAX_CELLS_NAMED = 5

# The name under which a failure is listed among the results that differ. No result can have it.
FAILURE = "status"


class Doubt(TypedDict):
    """One reason not to trust some results. Datasets hold these as JSON, so keep the keys."""

    methods: list[str]
    results: list[str]  # empty if the doubt concerns all results of the methods
    text: str


_SENTENCES = {
    (Check.DISTINCT, Outcome.FAILED): (
        "Replications of {methods} repeat each other, so the standard errors are too small."
    ),
    (Check.CURRENT, Outcome.FAILED): (
        "When they were last checked, the stored results of {methods} were not those that the "
        "study's code gave."
    ),
    (Check.CURRENT, Outcome.KEPT): (
        "Some results of {methods} are not those that the study's code now gives, and were kept "
        "with --keep."
    ),
}
_SENTENCES[Check.DISTINCT, Outcome.KEPT] = _SENTENCES[Check.DISTINCT, Outcome.FAILED]


def doubts_about(store: Store) -> list[Doubt]:
    """Return the doubts about a store's results."""
    methods_by_sentence: dict[str, dict[str, None]] = {}
    unstable: dict[str, dict[str, None]] = {}  # by method, the results that are not reproducible
    for finding in standing_findings(store):
        sentence = _SENTENCES.get((finding.check, finding.outcome))
        if sentence and not _is_only_about_outdated(store, finding):
            methods_by_sentence.setdefault(sentence, {})[finding.method] = None
        if finding.check is Check.REPRODUCIBLE and finding.outcome is Outcome.FAILED:
            unstable.setdefault(finding.method, {}).update(dict.fromkeys(finding.results))

    doubts = [
        Doubt(
            methods=[*methods], results=[], text=sentence.format(methods=name_methods([*methods]))
        )
        for sentence, methods in methods_by_sentence.items()
    ]
    doubts += [_unstable_doubt(method, list(results)) for method, results in unstable.items()]
    if store.revision.outdated:
        doubts.append(outdated_doubt(store.revision))
    return doubts


def _is_only_about_outdated(store: Store, finding: Finding) -> bool:
    """Return whether the doubt about outdated results already says what a finding would say."""
    if finding.check is not Check.CURRENT:
        return False
    method = store.manifest.methods.index(finding.method)
    outdated = {cell for cell, other in store.revision.outdated if other == method}
    return outdated.issuperset(cells_concerned(store, finding))


def _unstable_doubt(method: str, results: list[str]) -> Doubt:
    if FAILURE in results:
        text = f"Method {method} may fail in a replication in which it has succeeded before."
        return Doubt(methods=[method], results=[], text=text)
    text = (
        f"Method {method} gave other values of {', '.join(map(repr, results))} when a replication "
        "was computed again. They cannot be reproduced, and may depend on other replications."
    )
    return Doubt(methods=[method], results=results, text=text)


def outdated_doubt(revision: Revision) -> Doubt:
    """Return the doubt about a revision's outdated results. It must have some."""
    manifest = revision.manifest
    methods = list(dict.fromkeys(manifest.methods[method] for _, method in revision.outdated))
    cells = dict.fromkeys(cell for cell, _ in revision.outdated)
    names = [cell_name(manifest.cells[cell]) for cell in cells]
    if len(names) > MAX_CELLS_NAMED:
        names[MAX_CELLS_NAMED:] = [f"and {len(names) - MAX_CELLS_NAMED} more"]
    where = f" at {'; '.join(names)}" if manifest.factors else ""
    text = (
        f"The results of {name_methods(methods)}{where} date from before a change "
        f"({'; '.join(revision.outdated_by)})."
    )
    return Doubt(methods=methods, results=[], text=text)


def name_methods(methods: list[str]) -> str:
    """Name methods for a message, as in "method ols" or "methods ols, iv"."""
    return f"{'method' if len(methods) == 1 else 'methods'} {', '.join(methods)}"
