"""Count the worker jobs that end without connecting, and tell a bad node from a bad site profile.

If such jobs die on one node, that node is set aside. If they die on node after node, the cause is
rather in the site profile, such as a `setup` line that fails everywhere.
"""

from collections import Counter
from collections.abc import Set
from pathlib import Path

from mcsim.engine.cluster.autoscaler import MAX_FAILED_STARTS
from mcsim.engine.cluster.bad_nodes import BadNodes

MAX_FAILING_NODES = 4  # once jobs have died on this many nodes, the nodes are hardly to blame
LOG_LINES_SHOWN = 4


class FailedStarts:
    """The jobs that have died since one last connected. Their logs are in `logs_folder`."""

    def __init__(self, bad_nodes: BadNodes, logs_folder: Path) -> None:
        self._bad_nodes = bad_nodes
        self._logs_folder = logs_folder
        self._count_by_node: Counter[str] = Counter()  # the key "" stands for an unknown node
        self._last_job = ""

    def __bool__(self) -> bool:
        return bool(self._count_by_node)

    @property
    def are_everywhere(self) -> bool:
        """Whether excluding further nodes is unlikely to help."""
        counts = self._count_by_node
        return len(counts) >= MAX_FAILING_NODES or counts[""] >= MAX_FAILED_STARTS

    def clear(self) -> None:
        """Start counting anew, because a job has connected."""
        self._count_by_node.clear()

    def add(self, job: str, node: str, connected_nodes: Set[str]) -> None:
        """Count a job that has died on `node`, and set the node aside if it is to blame."""
        self._count_by_node[node] += 1
        self._last_job = job
        if not node or node in connected_nodes or self.are_everywhere:
            return
        if connected_nodes or self._count_by_node[node] >= MAX_FAILED_STARTS:
            why = f"Worker jobs end there without connecting. {self.end_of_last_log()}"
            self._bad_nodes.add(node, why)

    def end_of_last_log(self) -> str:
        """Return the last lines of the log of the job that died last, for a message."""
        path = self._logs_folder / f"worker-{self._last_job}.out"
        try:
            last_lines = path.read_text(errors="replace").splitlines()[-LOG_LINES_SHOWN:]
        except OSError:
            return (
                f"Job {self._last_job} left no log. Check that its node can write to {path.parent}"
            )
        return "\n".join([f"{path} ends:", *last_lines])
