"""What the checks on the results tell the user: what was seen, its likely causes, and what to do.

A *finding* is the outcome of one check for one method (see `mcsim.engine.store.findings`).
"""

import shlex
from pathlib import Path

from mcsim.engine.store.doubts import name_methods
from mcsim.engine.store.findings import Finding

MAX_FINDINGS_SHOWN = 5

FIXED_SEED = (
    "All replications gave the same results. If a function sets a seed of its own, remove that, "
    "and draw from its argument `rng`."
)


# What a skipped check would have shown.
SAME_AGAIN = "whether a replication gives the same results again"
IN_ANOTHER_PROCESS = "whether a replication gives the same results in another process too"
STILL_CURRENT = "whether today's code gives the stored results"


def _evidence(findings: list[Finding]) -> str:
    """Return an indented line for each method, on what the check has seen."""
    lines = list(dict.fromkeys(f"  {finding.method}: {finding.seen}" for finding in findings))
    if len(lines) > MAX_FINDINGS_SHOWN:
        lines[MAX_FINDINGS_SHOWN:] = [f"  and {len(lines) - MAX_FINDINGS_SHOWN} more"]
    return "\n".join(lines)


def _methods_of(findings: list[Finding]) -> str:
    return name_methods(list(dict.fromkeys(finding.method for finding in findings)))


def replications_repeat(path: Path, findings: list[Finding]) -> str:
    """Return the error for replications that repeat each other."""
    return (
        f"{path}: replications of {_methods_of(findings)} repeat each other, so their standard "
        f"errors would be too small.\n{_evidence(findings)}\n"
        "Most likely a generator that mcsim cannot seed, such as that of JAX, of compiled code or "
        "of another program, starts from the same seed in every worker, or from a counter or the "
        "clock. Seed it in each replication from the argument `rng`, as with "
        "seed=rng.integers(2**63). Workers that share one scratch file have the same effect: give "
        "each replication its own. Then run again with --recompute. If the repeats are intended, "
        "add --keep (in Python, recompute=True or keep=True)."
    )


def not_reproducible(findings: list[Finding]) -> str:
    """Return the warning for results that differ between two computations of a replication."""
    return (
        f"{_methods_of(findings)} gave other results when a replication was computed again, and so "
        f"cannot be reproduced.\n{_evidence(findings)}\n"
        "Unless that result is a timing or describes the machine, the likely causes are:\n"
        "- the simulation or the method draws from a generator that mcsim cannot seed, as in "
        "another process (n_jobs) or program. Give it a seed from the argument `rng`.\n"
        "- replications depend on each other, through a global object that they change or a file "
        "that they share. Standard errors are then wrong too. Give each replication its own copy.\n"
        "After the repair, run with --recompute, or with --redo METHOD if no file of the study has "
        "changed."
    )


def stored_results_differ(path: Path, findings: list[Finding], version_changes: list[str]) -> str:
    """Return the error for stored results that today's code does not reproduce."""
    versions = (
        f" These versions have changed: {', '.join(version_changes)}." if version_changes else ""
    )
    return (
        f"{path}: {_methods_of(findings)} would now give other results than the store holds.\n"
        f"{_evidence(findings)}\n"
        "Something has changed that comparing the study's files does not show: an installed "
        "package, an environment variable, a file that another program reads, or a value in "
        f"memory. A method that magnifies rounding errors can also differ between CPUs.{versions} "
        "Undo the change, or add --recompute to compute the affected results again, or --keep if "
        "they still hold (in Python, recompute=True or keep=True)."
    )


def kept_differing(findings: list[Finding]) -> str:
    """Return the notice that `--keep` has kept results which today's code does not reproduce."""
    return (
        f"The stored results of {_methods_of(findings)} are kept, although the study now gives "
        f"others. The store's tables will say so.\n{_evidence(findings)}"
    )


def skipped(path: Path, what: str, methods: list[str]) -> str:
    """Return the notice that a check did not fit into the budget."""
    return (
        f"Not checked, to save time: {what} ({name_methods(methods)}). To check it: "
        f"mcsim verify {shlex.quote(str(path))}"
    )


def recomputing(findings: list[Finding]) -> str:
    """Return the notice that `--recompute` replaces results which today's code does not give."""
    return (
        f"The stored results of {_methods_of(findings)} are computed again, because the study now "
        f"gives others.\n{_evidence(findings)}"
    )
