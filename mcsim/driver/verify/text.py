"""Turn the outcome of `mcsim verify` into the lines that it prints.

docs/glossary.md defines store, cell, method and result.
"""

import math
import shlex

from mcsim.common.progress import format_count
from mcsim.driver.verify.verification import MethodVerdict, Verification
from mcsim.engine.store.doubts import FAILURE
from mcsim.engine.store.manifest import Manifest, version_conflicts

MAX_FILES_SHOWN = 10


def verification_lines(verification: Verification) -> list[str]:
    """Return the lines that describe a verification. The last gives the verdict."""
    manifest = verification.store.manifest
    lines = _file_lines(verification)
    if verification.origins:
        lines.append(f"Computed again with {' and '.join(verification.origins)}:")
    width = max(map(len, verification.verdicts), default=0)
    for verdict in verification.verdicts.values():
        first, *rest = _method_lines(verdict, manifest)
        lines.append(f"  {verdict.method:<{width}}  {first}")
        lines += [f"  {'':<{width}}  {line}" for line in rest]
    lines += _version_lines(verification)
    lines += [f"Caution: {doubt}" for doubt in verification.doubts]
    if differing := [
        verdict.method for verdict in verification.verdicts.values() if verdict.differing
    ]:
        flags = shlex.join(word for method in differing for word in ("--redo", method))
        lines.append(f"Undo whatever has changed or, to replace those results, run with {flags}.")
    outcome = "verified" if verification.is_verified else "NOT verified"
    return [*lines, f"{verification.store.path}: {outcome}."]


def _file_lines(verification: Verification) -> list[str]:
    damaged = verification.damaged
    lines = [f"Damaged or missing: {path}" for path in damaged[:MAX_FILES_SHOWN]]
    if len(damaged) > MAX_FILES_SHOWN:
        lines.append(f"Damaged or missing: {len(damaged) - MAX_FILES_SHOWN} more files")
    lines.append(
        "To repair them, run the experiment again." if damaged else "All files are intact."
    )
    if verification.missing_reps:
        count = format_count(verification.missing_reps, "replication")
        lines.append(f"The store is incomplete: it lacks {count}.")
    return lines


def _method_lines(verdict: MethodVerdict, manifest: Manifest) -> list[str]:
    """Say whether a method agrees, in how many replications, and by how much it differs."""
    comparisons = verdict.comparisons
    if not comparisons:
        return ["NOT compared: no replication could be read and computed again"]
    count = format_count(sum(comparison.count for comparison in comparisons), "replication")
    scope = f"{count} of {format_count(len(comparisons), 'cell')}"
    unstable = ", ".join(
        "whether it fails" if name == FAILURE else name for name in verdict.unstable
    )
    if verdict.differing:
        cells = format_count(len(verdict.differing), "cell")
        lines = [f"DIFFERS in {cells}, among {scope}", *_largest_difference(verdict)]
        lines.append(verdict.differing[0].describe(manifest.cells, "in the store", "now"))
    elif not verdict.is_reproducible:
        lines = [f"CANNOT be reproduced: each computation gives other values of {unstable}"]
    elif largest := _largest_difference(verdict):
        lines = [f"agrees apart from rounding, in {scope}", *largest]
        if excused := dict.fromkeys(name for each in comparisons for name in each.excused):
            lines.append(
                f"beyond the tolerance, in ways that rounding can explain: {', '.join(excused)}"
            )
    else:
        lines = [f"agrees exactly, in {scope}"]
    if unstable and verdict.is_reproducible:
        lines.append(f"not compared, since each computation gives other values: {unstable}")
    if verdict.repeats:
        lines.append(f"its replications REPEAT each other: {verdict.repeats}")
    return lines


def _largest_difference(verdict: MethodVerdict) -> list[str]:
    """Return a line on the largest difference in each result, or no line if all are equal."""
    largest: dict[str, float] = {}
    for comparison in verdict.comparisons:
        for name, size in comparison.largest.items():
            if size > largest.get(name, 0):
                largest[name] = size
    sizes = [
        f"{size:.2g} in {name}" if math.isfinite(size) else f"a missing or infinite value in {name}"
        for name, size in largest.items()
    ]
    return [f"largest difference: {', '.join(sizes)}"] if sizes else []


def _version_lines(verification: Verification) -> list[str]:
    """Name each library whose version differs from one that has written to the store."""
    now = verification.versions
    stored_sets = verification.store.manifest.versions
    changed = dict.fromkeys(name for each in stored_sets for name in version_conflicts(each, now))
    if not changed:
        return ["No library version has changed."]
    lines = ["Versions that have changed:"]
    for name in changed:
        before = dict.fromkeys(each[name] for each in stored_sets if name in each)
        lines.append(f"  {name}: {' and '.join(before)} in the store, and {now[name]} now")
    return lines
