"""Decide whether a failure is tried again on another node, on which one, and what follows.

- A replication that fails is tried on a second node. If it succeeds there, that result counts, and
  a node where this keeps happening is set aside.
- If it fails on a second node where its method otherwise works, the failure is the study's own.
- With a single node, a failure counts once the method has succeeded there again. If it never does,
  the run asks for another node. Where none can be had, the failure counts.

`dispatcher.py` carries out these decisions. docs/glossary.md defines study, method and replication.
"""

import time
from collections.abc import Set
from typing import Protocol

from mcsim.common.progress import format_count
from mcsim.engine.cluster.bad_nodes import BadNodes
from mcsim.engine.cluster.node_history import NodeHistory
from mcsim.engine.cluster.retries import Retry, failures_in, first_message
from mcsim.engine.runner.tasks import TaskResult
from mcsim.engine.study.results import MethodResults
from mcsim.errors import RunError

QUIET_SECONDS = 10  # the user is told of a failure that has been withheld for this long


class NodeFinder(Protocol):
    """Knows whether the run can get a worker on a further node."""

    def expects_other_node(self, nodes: Set[str], may_ask: bool) -> bool:
        """Return whether a worker on a node outside `nodes` is connected, or soon may be.

        If `may_ask`, try to obtain such a worker.
        """


class SecondOpinions:
    """The rules for failures that a node may have caused.

    `finder` is None if the run cannot get further nodes. In all methods, `nodes` are those that
    have workers now.
    """

    def __init__(self, bad_nodes: BadNodes, finder: NodeFinder | None) -> None:
        self._bad_nodes = bad_nodes
        self._finder = finder
        self._history = NodeHistory()
        # By cell and method, a node whose failures there no other node has tried.
        self._unchecked: dict[tuple[int, str], str] = {}
        self._announced_methods: set[str] = set()  # the user knows that their failures wait
        self._unverifiable_methods: set[str] = set()  # no other node could be had for them

    def learn(self, retry: Retry, result: TaskResult) -> None:
        """Count the result of an attempt. Set aside a node if its failures have been overturned."""
        for results in result.method_results:
            self._history.add(result.node, retry.task.cell, results, retry.failures is not None)
        if not retry.doubted_methods:
            return
        for overturned in retry.overturned_by(result):
            self._history.add_overturned(retry.failed_on, overturned)
            for node in retry.failed_on:
                if self._history.is_faulty(node, overturned.method):
                    why = f"Replications fail there, and succeed on {result.node}."
                    self._bad_nodes.add(node, f"{why} {first_message(overturned)}")

    def is_needed(self, failures: MethodResults, node: str, retry: Retry, nodes: Set[str]) -> bool:
        """Return whether `node` may be to blame for one method's failures in an attempt."""
        if self._finder is None and nodes <= {node}:
            return False
        is_second_node = bool(retry.doubted_methods and retry.failed_on - {node})
        if is_second_node and self._history.works(node, failures.method):
            self._history.add_confirmed(failures)
            return False
        return not self._history.are_known_as_the_studys(node, failures)

    def candidates(self, retry: Retry, nodes: Set[str]) -> Set[str]:
        """Return the nodes on which a further attempt could tell the most."""
        untried = nodes - retry.failed_on
        promise = {
            node: sum(self._history.promise(node, method) for method in retry.doubted_methods)
            for node in untried
        }
        # A second node is always asked. A third is asked only if a method may work there.
        best = max([*promise.values(), 0 if len(retry.failed_on) == 1 else 1])
        return {node for node in untried if promise[node] == best}

    def is_settled(self, retry: Retry, nodes: Set[str], is_idle: bool) -> bool:
        """Return whether a failure is to count, since no node can be expected to overturn it.

        `is_idle` says that the run has nothing else to compute.
        """
        assert retry.failures
        if self.candidates(retry, nodes):
            return False
        node = retry.failures.node
        failures = failures_in(retry.failures)
        doubted = [each for each in failures if each.method not in self._unverifiable_methods]
        broken = [each for each in doubted if not self._history.works(node, each.method)]
        if time.monotonic() - retry.first_failed_at > QUIET_SECONDS:
            self._announce(node, broken)
        if self._finder and doubted:
            if self._finder.expects_other_node(retry.failed_on | nodes, may_ask=False):
                return False
            if len(retry.failed_on) == 1 and is_idle:
                return not (broken and self._ask_for_node(self._finder, node, broken))
            if len(retry.failed_on) == 1:
                return all(self._history.has_just_succeeded(node, each.method) for each in doubted)
        return True

    def _announce(self, node: str, broken: list[MethodResults]) -> None:
        """Show the user a failure that is being withheld, once for each method."""
        for failures in broken:
            if failures.method not in self._announced_methods:
                self._announced_methods.add(failures.method)
                sentence = (
                    f"A method is failing on {node}. Unless it succeeds there soon, another node "
                    f"is tried before its failures are stored. {first_message(failures)}"
                )
                self._bad_nodes.report(node, sentence)

    def _ask_for_node(self, finder: NodeFinder, node: str, broken: list[MethodResults]) -> bool:
        """Try to get another node for the `broken` methods. Return whether one may still come."""
        self._announce(node, broken)
        if finder.expects_other_node({node}, may_ask=True):
            return True
        for failures in broken:
            if self._history.works_only_elsewhere(node, failures.method):
                raise RunError(
                    f"a method fails on {node} although it has worked on another node, and no "
                    f"other node is left. {first_message(failures)}\n"
                    f"Submit again, and exclude {node}"
                )
        self._unverifiable_methods.update(failures.method for failures in broken)
        sentence = (
            f"A method has kept failing on {node}, and no further node is available, so the "
            f"failures count. If {node} is to blame, run again elsewhere with --retry-failed."
        )
        self._bad_nodes.remark(node, sentence)
        return False

    def add_settled(self, retry: Retry) -> None:
        """Take note of failures that count because `is_settled` has said so."""
        assert retry.failures
        for failures in failures_in(retry.failures):
            if len(retry.failed_on) > 1:
                self._history.add_confirmed(failures)
            elif failures.method not in self._unverifiable_methods:  # the user knows of those
                self._unchecked[retry.task.cell, failures.method] = retry.failures.node

    def report_doubts(self) -> None:
        """Name the nodes that may be faulty, but have not been set aside."""
        sentences = {
            node: f"Node {node} failed to give {format_count(count, 'result')} that other nodes "
            "then computed."
            for node, count in self._history.overturned_by_node().items()
        }
        for (cell, method), node in self._unchecked.items():
            if not self._history.has_succeeded_in(cell, method):
                sentences[node] = (
                    f"On {node}, {method} has only failed in some cell, and no other node has "
                    f"tried it. If {node} is to blame, run again elsewhere with --retry-failed."
                )
        for node, sentence in sentences.items():
            if node not in self._bad_nodes:
                self._bad_nodes.remark(node, sentence)
