"""Count a run's failures for the study's page, by method and message, with their cells and nodes.

docs/glossary.md defines store, cell, method and replication.
"""

import threading
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice
from typing import TypedDict

from mcsim.driver.tally import MAX_DISTINCT_MESSAGES, Tally
from mcsim.engine.runner.tasks import TaskResult
from mcsim.engine.study.grid import cell_name
from mcsim.engine.study.results import FAILED

MAX_ROWS = 20  # the page lists this many messages, the most frequent first
MAX_NAMES = 3  # and with each, this many cells and nodes
MAX_MESSAGE_LENGTH = 1000


class FailureRow(TypedDict):
    """The failures of one method that have the same message, as the browser takes them."""

    count: int
    method: str
    message: str
    replication: int  # the first that failed, which belongs to the first of `cells`
    cells: list[str]
    more_cells: int
    nodes: list[tuple[str, int]]  # each with its count
    more_nodes: int
    earlier: int  # how many were in the store before this run. Their nodes are not known


@dataclass
class _Failures:
    replication: int
    count: int = 0
    earlier: int = 0
    cells: dict[int, None] = field(default_factory=dict)  # a set that keeps its order
    nodes: Counter[str] = field(default_factory=Counter)


class FailureLog:
    """The failures that `tally` has counted so far, and those that are added. It is thread-safe."""

    def __init__(self, tally: Tally) -> None:
        self.total = tally.count_with_status(FAILED)
        self._manifest = tally.manifest
        self._by_message: dict[tuple[str, str], _Failures] = {}  # the key starts with the method
        self._lock = threading.Lock()
        for key, count in tally.message_counts.items():
            method, status, message = key
            if status == FAILED:
                cell, replication = tally.first_occurrences[key]
                failures = _Failures(replication, count, earlier=count, cells={cell: None})
                self._by_message[self._manifest.methods[method], message] = failures

    def add(self, cell: int, task_result: TaskResult) -> None:
        """Count the failures among a task's results."""
        for results in task_result.method_results:
            if results.messages:
                with self._lock:
                    for replication in results.reps[results.status == FAILED].tolist():
                        key = results.method, results.messages[replication]
                        self._count(key, cell, replication, task_result.node)

    def _count(self, key: tuple[str, str], cell: int, replication: int, node: str) -> None:
        self.total += 1
        if key not in self._by_message:
            if len(self._by_message) >= MAX_DISTINCT_MESSAGES:
                key = key[0], "(other messages)"
            self._by_message.setdefault(key, _Failures(replication))
        failures = self._by_message[key]
        failures.count += 1
        failures.cells[cell] = None
        if node:
            failures.nodes[node] += 1

    def rows(self) -> list[FailureRow]:
        """Return the most frequent failures."""
        with self._lock:
            ranked = sorted(self._by_message.items(), key=lambda item: -item[1].count)
            return [self._row(*key, failures) for key, failures in ranked[:MAX_ROWS]]

    def _row(self, method: str, message: str, failures: _Failures) -> FailureRow:
        cells = list(islice(failures.cells, MAX_NAMES))
        nodes = failures.nodes.most_common(MAX_NAMES)
        return {
            "count": failures.count,
            "method": method,
            "message": message[:MAX_MESSAGE_LENGTH],
            "replication": failures.replication,
            "cells": [cell_name(self._manifest.cells[cell]) for cell in cells],
            "more_cells": len(failures.cells) - len(cells),
            "nodes": nodes,
            "more_nodes": len(failures.nodes) - len(nodes),
            "earlier": failures.earlier,
        }
