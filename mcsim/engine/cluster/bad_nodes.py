"""The nodes that a run has set aside, because replications or jobs fail there and not elsewhere.

The driver's loop and the thread that talks to Slurm share one `BadNodes`. Either may add a node.
The loop then sends no tasks there, and the thread ends its workers and keeps new jobs off it.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping


class BadNodes:
    """A set of nodes' names, and the sentences that tell the user about these and other nodes.

    `report` shows a node's sentence at once. `save` is called with all lasting sentences and the
    set, whenever they change. The last two arguments are what an earlier driver has saved.
    """

    def __init__(
        self,
        report: Callable[[str, str], None],
        save: Callable[[dict[str, str], list[str]], None] = lambda sentences, nodes: None,
        sentences: Mapping[str, str] | None = None,
        nodes: Iterable[str] = (),
    ) -> None:
        self.report = report
        self._save = save
        # Both are replaced and never changed, since the other thread may be iterating over them.
        self._sentences = dict(sentences or {})
        self._nodes = list(nodes)

    def __contains__(self, node: object) -> bool:
        return node in self._nodes

    def __iter__(self) -> Iterator[str]:
        return iter(self._nodes)

    def add(self, node: str, why: str) -> None:
        """Set a node aside, unless it is already. `why` is a sentence."""
        if node not in self._nodes:
            self._nodes = [*self._nodes, node]
            self.remark(node, f"Node {node} is no longer used. {why}")

    def remark(self, node: str, sentence: str) -> None:
        """Report a sentence about a node, and keep it for `mcsim status` in place of any other."""
        self._sentences = self._sentences | {node: sentence}
        self._save(self._sentences, self._nodes)
        self.report(node, sentence)

    def clear(self) -> None:
        """Give all nodes another chance."""
        self._nodes = []
        self._sentences = {}
        self._save({}, [])
