"""Count how each method has fared on each node, to tell a faulty node from a faulty study.

A failure is *overturned* if the same replication then succeeds on another node, and *confirmed* if
it fails there too. A method *works* on a node if it has succeeded there, and is not on a long run
of failures. `second_opinion.py` uses these counts to decide where a failure is tried again.

docs/glossary.md defines study, cell, method and replication.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mcsim.engine.study.results import FAILED, MethodResults

MAX_STREAK = 20  # failures in a row, after which a method no longer counts as working on a node
# Failures with one message are taken for the study's own once this many tasks have confirmed them.
ENOUGH_CONFIRMATIONS = 3
MAX_TRUSTED_STREAK = 2  # unless more than this many have occurred in a row
# A node is faulty if chance would explain its overturned failures with less than this probability.
FAULTY_NODE_P_VALUE = 1e-5


@dataclass
class _Counts:
    """The results of one method on one node."""

    successes: int = 0
    streak: int = 0  # failures since the last success, in cells where the method can succeed
    overturned: int = 0


class NodeHistory:
    """What a run has learnt from its results about its nodes."""

    def __init__(self) -> None:
        self._counts: defaultdict[str, dict[str, _Counts]] = defaultdict(dict)  # by method and node
        self._feasible: set[tuple[int, str]] = set()  # each cell and method that has had a success
        self._confirmations: Counter[tuple[str, str]] = Counter()  # by method and kind of failure
        self._ever_overturned: set[tuple[str, str]] = set()

    def add(self, node: str, cell: int, results: MethodResults, is_retry: bool) -> None:
        """Count one method's results of one task."""
        counts = self._counts[results.method].setdefault(node, _Counts())
        successful_rows = np.flatnonzero(results.status != FAILED)
        trailing_failures = len(results.status)
        if len(successful_rows):
            self._feasible.add((cell, results.method))
            counts.successes += len(successful_rows)
            counts.streak = 0
            trailing_failures -= int(successful_rows[-1]) + 1
        # A retry consists of replications that are likely to fail, so it would make false streaks.
        if not is_retry and (cell, results.method) in self._feasible:
            counts.streak += trailing_failures

    def works(self, node: str, method: str) -> bool:
        counts = self._counts[method].get(node)
        return bool(counts and counts.successes and counts.streak < MAX_STREAK)

    def has_succeeded_in(self, cell: int, method: str) -> bool:
        return (cell, method) in self._feasible

    def works_only_elsewhere(self, node: str, method: str) -> bool:
        """Return whether the method keeps failing here, in cells where it works on another node."""
        by_node = self._counts[method]
        keeps_failing = by_node[node].streak >= MAX_STREAK
        return keeps_failing and any(self.works(other, method) for other in by_node)

    def has_just_succeeded(self, node: str, method: str) -> bool:
        """Return whether the method works on the node, and its latest result is a success."""
        return self.works(node, method) and not self._counts[method][node].streak

    def promise(self, node: str, method: str) -> int:
        """Rank a node as a place to retry a method: 2 if it works, 1 if it is untried, else 0."""
        return 2 if self.works(node, method) else int(node not in self._counts[method])

    def add_confirmed(self, failures: MethodResults) -> None:
        self._confirmations.update(_kinds(failures))

    def add_overturned(self, nodes: Iterable[str], failures: MethodResults) -> None:
        """Record that these failures, on each of `nodes`, have succeeded elsewhere."""
        self._ever_overturned |= _kinds(failures)
        for node in nodes:
            counts = self._counts[failures.method].setdefault(node, _Counts())
            counts.overturned += len(failures.reps)

    def are_known_as_the_studys(self, node: str, failures: MethodResults) -> bool:
        """Return whether such failures have always been confirmed, so that a retry is a waste."""
        method = failures.method
        is_familiar = all(
            self._confirmations[kind] >= ENOUGH_CONFIRMATIONS and kind not in self._ever_overturned
            for kind in _kinds(failures)
        )
        by_node = self._counts[method]
        # A node that has just broken may give a familiar message, but gives it every time.
        looks_healthy = self.works(node, method) and by_node[node].streak <= MAX_TRUSTED_STREAK
        return is_familiar and (
            looks_healthy or not any(self.works(each, method) for each in by_node)
        )

    def overturned_by_node(self) -> Counter[str]:
        total: Counter[str] = Counter()
        for by_node in self._counts.values():
            total.update({node: counts.overturned for node, counts in by_node.items()})
        return +total

    def is_faulty(self, node: str, method: str) -> bool:
        """Return whether the node has far more overturned failures than the others.

        A study that fails at random, as near a timeout, has such failures on all nodes alike. So
        this makes a binomial test of the node's rate against the rate on all other nodes.
        """
        from scipy.special import bdtrc

        here = self._counts[method][node]
        others = [counts for name, counts in self._counts[method].items() if name != node]
        overturned = sum(counts.overturned for counts in others)
        trials = overturned + sum(counts.successes for counts in others)
        usual_rate = (overturned + 1) / (trials + 2)  # it must not be 0 after a few trials
        p_value = bdtrc(here.overturned - 1, here.overturned + here.successes, usual_rate)
        return bool(p_value < FAULTY_NODE_P_VALUE)


def _kinds(failures: MethodResults) -> set[tuple[str, str]]:
    """Return the method with each distinct message, ignoring the numbers in the messages."""
    messages = set(failures.messages.values())
    return {(failures.method, re.sub(r"[-+\d.]+", "", message)) for message in messages}
