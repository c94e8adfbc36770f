"""Findings: a store's records of what the three checks on its results have found.

`mcsim.driver.checks` makes the checks. A finding is about one method, and about the results that
the method had at the time. It *stands* while the store still has some of those results, and no
later finding has taken its place. So discarding a method's results also ends the findings on them.

A run saves its findings in a new small file, and no file is ever changed. The tasks of a Slurm
array thus cannot overwrite each other's findings.

Stored format: do not change the folder's name, the fields of `Finding`, or the values of `Check`
and `Outcome`. docs/glossary.md defines store, cell, method, result and revision.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from pathlib import Path

from mcsim.common.shared_files import exists, list_folder, read_uncached, write_durably
from mcsim.engine.store.files import INTERNAL_FOLDER
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import CellLabels
from mcsim.engine.usercode.snapshot import digest


class Check(StrEnum):
    """The three checks, each named after what it should find."""

    DISTINCT = "distinct"  # different replications do not repeat each other
    REPRODUCIBLE = "reproducible"  # a replication gives the same results when computed again
    CURRENT = "current"  # today's code gives the results that an earlier run has stored


class Outcome(StrEnum):
    """How a check has ended."""

    PASSED = "passed"
    FAILED = "failed"
    KEPT = "kept"  # it has failed, and the user has kept the results with `--keep`
    SKIPPED = "skipped"  # it would have taken too long


@dataclass(frozen=True)
class Finding:
    """The outcome of one check for one method."""

    check: Check
    method: str
    outcome: Outcome
    # The finding is about the cells in which the method's `valid_from` is at most this revision.
    revision: int
    # One more than the highest serial in the store when the run began. So of two findings, the one
    # with the higher serial comes from a run that knew of the other.
    serial: int
    seen: str = ""  # what the check saw, in words
    results: list[str] = field(default_factory=list)  # the results that differed
    cell: CellLabels | None = None  # the cell and replication in which they differed
    replication: int | None = None
    # If differing results were kept: the replications below this number may be from other code.
    kept_reps: int = 0

    def replaces(self, earlier: "Finding") -> bool:
        """Return whether this finding takes the place of another one."""
        is_same_subject = self.check == earlier.check and self.method == earlier.method
        if not is_same_subject or self.serial <= earlier.serial:
            return False
        if earlier.outcome in (Outcome.PASSED, Outcome.SKIPPED) or self.outcome is Outcome.KEPT:
            return True
        # Undoing a change makes the stored results current again. No other failure can be undone.
        was_undone = earlier.outcome is Outcome.FAILED and self.outcome is Outcome.PASSED
        return self.check is Check.CURRENT and was_undone


def _findings_folder(path: Path) -> Path:
    return path / INTERNAL_FOLDER / "checks"


def save_findings(path: Path, findings: list[Finding]) -> None:
    """Add findings to the store at `path`, unless it has no internal folder yet.

    That folder is created together with the store's first revision, and must not exist before.
    """
    if findings and exists(path / INTERNAL_FOLDER):
        content = json.dumps(list(map(asdict, findings))).encode()
        folder = _findings_folder(path)
        folder.mkdir(exist_ok=True)
        # The file is named by its content, so array tasks that found the same share one file.
        write_durably(folder / f"{digest(content)[:16]}.json", [content])


def read_findings(path: Path) -> list[Finding]:
    """Return all findings of the store at `path`, the oldest first.

    A damaged file is skipped. Its checks then count as not made, so a later run makes them again.
    """
    findings = []
    folder = _findings_folder(path)
    for name in sorted(list_folder(folder)):
        if name.endswith(".json"):
            with suppress(OSError, ValueError, KeyError, TypeError):
                for saved in json.loads(read_uncached(folder / name)):
                    parsed = {"check": Check(saved["check"]), "outcome": Outcome(saved["outcome"])}
                    findings.append(Finding(**saved | parsed))
    return sorted(findings, key=lambda finding: finding.serial)


def standing_findings(store: Store, findings: Iterable[Finding] | None = None) -> list[Finding]:
    """Return those of the `findings` that still stand. By default they are read from the store."""
    findings = list(read_findings(store.path) if findings is None else findings)
    return [
        finding
        for finding in findings
        if not any(other.replaces(finding) for other in findings)
        and cells_concerned(store, finding)
    ]


def cells_concerned(store: Store, finding: Finding) -> list[int]:
    """Return the cells that still hold results which a finding is about."""
    if finding.method not in store.manifest.methods:
        return []
    method = store.manifest.methods.index(finding.method)
    return [
        cell
        for cell in cells_with_results(store, method)
        if store.revision.valid_from[cell][method] <= finding.revision
    ]


def cells_with_results(store: Store, method: int) -> list[int]:
    """Return the cells in which the method with this index has returned at least one result."""
    return [
        cell
        for cell, by_method in enumerate(store.manifest.layout.observed_shapes)
        if any(shapes for _, shapes in by_method[method])
    ]
