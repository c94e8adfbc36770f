"""Choose the Dask worker for each task that the driver is about to send.

A *slot* is a free thread of a Dask worker, which can run one task. A `Slots` object serves for one
round of sending. A *placement* lists the addresses of the workers that may run a task, and is empty
if any may.
"""

from collections import Counter
from collections.abc import Mapping, Set
from typing import NamedTuple, Protocol

Placement = tuple[str, ...]


class WorkerInfo(NamedTuple):
    """Where a Dask worker runs, and how many tasks it can run at once."""

    node: str
    threads: int


class Slots(Protocol):
    """The room for further tasks. Each `take` method returns None if there is none for now."""

    @property
    def room(self) -> int:
        """The number of tasks that can still be placed."""

    def take(self, nodes: Set[str]) -> Placement | None:
        """Place a task on one of these nodes."""

    def take_alone(self, nodes: Set[str]) -> Placement | None:
        """Place a task on one of these nodes, where no other task shares its Dask worker."""


class OwnSlots:
    """The slots of a cluster that mcsim has started. No task ever waits behind another.

    `busy` counts each worker's tasks. A worker in `occupied` runs a task that must stay alone.
    """

    def __init__(
        self, workers: Mapping[str, WorkerInfo], busy: Counter[str], occupied: Set[str]
    ) -> None:
        self._workers = workers
        self._free = {  # by address. A full worker stays listed, since it can be reserved
            address: worker.threads - busy[address]
            for address, worker in workers.items()
            if address not in occupied
        }
        self._with_room = [address for address, free in self._free.items() if free > 0]

    @property
    def room(self) -> int:
        return sum(self._free[address] for address in self._with_room)

    def take(self, nodes: Set[str]) -> Placement | None:
        for address in self._with_room:
            if self._workers[address].node in nodes:
                self._free[address] -= 1
                if not self._free[address]:
                    self._with_room.remove(address)
                return (address,)
        return None

    def take_alone(self, nodes: Set[str]) -> Placement | None:
        """Take an idle worker. If none is, give the least busy no more tasks, to make it so."""
        busy = {
            address: self._workers[address].threads - free
            for address, free in self._free.items()
            if self._workers[address].node in nodes
        }
        if not busy:
            return None
        address = min(busy, key=busy.__getitem__)
        if self._free.pop(address) > 0:
            self._with_room.remove(address)
        return None if busy[address] else (address,)


class SharedSlots:
    """The slots of the user's own cluster, where Dask chooses the worker.

    Such a cluster is sent twice as many tasks as it has threads, since it may be shared, or may
    grow when tasks are waiting. No task can be kept alone there. `all_nodes` includes those that
    are set aside, and `workers` does not.
    """

    def __init__(
        self, workers: Mapping[str, WorkerInfo], all_nodes: Set[str], in_flight: int
    ) -> None:
        self._workers = workers
        self._all_nodes = all_nodes
        threads = sum(worker.threads for worker in workers.values())
        self.room = max(2 * max(threads, 1) - in_flight, 0)

    def take(self, nodes: Set[str]) -> Placement | None:
        addresses = tuple(address for address, (node, _) in self._workers.items() if node in nodes)
        is_unrestricted = self._all_nodes <= nodes
        if not (self.room and (addresses or is_unrestricted)):
            return None
        self.room -= 1
        return () if is_unrestricted else addresses

    def take_alone(self, nodes: Set[str]) -> Placement | None:
        return self.take(nodes)
