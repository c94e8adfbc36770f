"""The nodes that a run has set aside, because replications or jobs fail there and not elsewhere.

The driver's loop and the thread that talks to Slurm share one `BadNodes`. Either may add a node.
The loop then sends no tasks there, and the thread ends its workers and keeps new jobs off it.
"""

from collections.abc import Callable, Iterator, Mapping


class BadNodes:
    """A set of nodes' names, each with the sentence that tells the user why.

    `report` is called with a node and its sentence. `save` is called with all sentences so far.
    """

    def __init__(
        self,
        report: Callable[[str, str], None],
        save: Callable[[dict[str, str]], None] = lambda sentences: None,
        earlier: Mapping[str, str] | None = None,
    ) -> None:
        self.report = report
        self._save = save
        self._sentences = dict(earlier or {})

    def __contains__(self, node: object) -> bool:
        return node in self._sentences

    def __iter__(self) -> Iterator[str]:
        return iter(self._sentences)

    def add(self, node: str, why: str) -> None:
        """Set a node aside, unless it is already. `why` is a sentence."""
        if node in self._sentences:
            return
        sentence = f"Node {node} is no longer used. {why}"
        # Replace the dict, and do not change it, since the other thread may be iterating over it.
        self._sentences = self._sentences | {node: sentence}
        self._save(self._sentences)
        self.report(node, sentence)

    def clear(self) -> None:
        """Give all nodes another chance."""
        self._sentences = {}
        self._save(self._sentences)
