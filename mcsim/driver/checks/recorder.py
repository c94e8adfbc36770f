"""Keep track of a store's findings during a run, and save the new ones.

A *finding* is the outcome of one check for one method (see `mcsim.engine.store.findings`).
docs/glossary.md defines store, cell, method and revision.
"""

from dataclasses import replace

from mcsim.engine.store.findings import (
    Check,
    Finding,
    Outcome,
    cells_concerned,
    cells_with_results,
    read_findings,
    save_findings,
    standing_findings,
)
from mcsim.engine.store.revisions import Revision, latest_revision
from mcsim.engine.store.store import Store
from mcsim.engine.study.grid import CellLabels
from mcsim.engine.usercode.identity import is_unverified


class FindingRecorder:
    """The findings that stand in a store at the start of a run, and those that the run adds.

    `store` reads the results under the run's revision, which may not be saved yet.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        earlier = read_findings(store.path)
        self.standing = standing_findings(store, earlier)
        self._serial = 1 + max((finding.serial for finding in earlier), default=0)
        self._unsaved: list[Finding] = []
        self._unreported: list[Finding] = []
        # The last revision that is saved, or None if the store does not exist yet.
        self._saved: Revision | None = None
        if store.arrays:
            self._saved = latest_revision(store.path, store.arrays.manifest)

    def standing_with(self, check: Check, *outcomes: Outcome) -> list[Finding]:
        """Return the standing findings in which a check had one of these outcomes."""
        return [each for each in self.standing if each.check is check and each.outcome in outcomes]

    def concerns_this_run(self, finding: Finding) -> bool:
        """Return whether a finding is about results that the run asks for."""
        method = self._store.manifest.methods.index(finding.method)
        return any(self._store.runs(cell)[method] for cell in cells_concerned(self._store, finding))

    def unchecked(
        self, check: Check, cells_by_method: dict[str, list[int]]
    ) -> dict[str, list[int]]:
        """Narrow each method's cells to those in which no earlier run has made a check."""
        unchecked = {}
        for method, name in enumerate(self._store.manifest.methods):
            made = [
                finding.revision
                for finding in self.standing
                if finding.check is check
                and finding.method == name
                and finding.outcome is not Outcome.SKIPPED
            ]
            cells = [
                cell
                for cell in cells_by_method[name]
                if self._store.revision.valid_from[cell][method] > max(made, default=-1)
            ]
            if cells:
                unchecked[name] = cells
        return unchecked

    def unverified_methods(self) -> list[str]:
        """Return the methods whose stored record of their code is too old to be compared."""
        if self._saved is None:
            return []
        manifest = self._saved.manifest
        return [
            name
            for step, name in enumerate(manifest.methods, 1)
            if any(is_unverified(row[0]) or is_unverified(row[step]) for row in manifest.steps)
        ]

    def add(
        self,
        check: Check,
        method: str,
        outcome: Outcome,
        seen: str = "",
        results: list[str] | None = None,
        where: tuple[CellLabels, int] | None = None,
    ) -> Finding:
        """Make a finding, and queue it for `save` unless the store says the same already.

        `where` is the cell and replication in which the check has failed.
        """
        revision = self._revision_concerned(check, method)
        finding = Finding(check, method, outcome, revision, self._serial, seen, results or [])
        if where:
            finding = replace(finding, cell=where[0], replication=where[1])
        if check is Check.CURRENT and outcome is Outcome.KEPT and self._saved:
            finding = replace(finding, kept_reps=self._saved.manifest.reps)

        same_subject = [f for f in self.standing if f.check is check and f.method == method]
        is_known = any(replace(f, serial=self._serial) == finding for f in same_subject)
        if not is_known:
            self.standing = [*(f for f in self.standing if not finding.replaces(f)), finding]
            self._unsaved.append(finding)
            if not {*finding.results} <= {name for f in same_subject for name in f.results}:
                self._unreported.append(finding)
        return finding

    def _revision_concerned(self, check: Check, name: str) -> int:
        """Return the latest revision from which the results that a check has seen are valid."""
        method = self._store.manifest.methods.index(name)
        valid_from = [row[method] for row in self._store.revision.valid_from]
        if check is not Check.CURRENT:
            return max(valid_from)
        return max(valid_from[cell] for cell in cells_with_results(self._store, method))

    def take_unreported(self, check: Check, outcome: Outcome) -> list[Finding]:
        """Return the findings of this kind that name a result for the first time, each once."""
        taken = [f for f in self._unreported if f.check is check and f.outcome is outcome]
        self._unreported = [finding for finding in self._unreported if finding not in taken]
        return taken

    def failed_elsewhere(self, check: Check) -> list[Finding]:
        """Read the store's findings again, and return those in which a check has failed."""
        standing = standing_findings(self._store)
        return [f for f in standing if f.check is check and f.outcome is Outcome.FAILED]

    @property
    def has_unsaved(self) -> bool:
        """Whether `save` has anything to do."""
        return bool(self._unsaved)

    def save(self, is_revision_saved: bool) -> None:
        """Save the new findings.

        While the run's revision is not saved, its number may yet go to another revision. So
        findings about the results of that revision must wait.
        """
        newest = self._store.revision.number if is_revision_saved else -1
        if self._saved and self._saved.number:
            newest = max(newest, self._saved.number)
        ready = [finding for finding in self._unsaved if finding.revision <= newest]
        if ready:
            # The tasks of an array mostly find the same, and the first one's record is enough.
            saved = [_gist(f) for f in read_findings(self._store.path) if f.serial >= self._serial]
            save_findings(self._store.path, [f for f in ready if _gist(f) not in saved])
        self._unsaved = [finding for finding in self._unsaved if finding.revision > newest]


def _gist(finding: Finding) -> Finding:
    """Return a finding without its serial and its example."""
    return replace(finding, serial=0, seen="", cell=None, replication=None)
