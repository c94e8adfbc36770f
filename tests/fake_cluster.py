"""A simulated Dask cluster and a simulated Slurm, on which faults take no real time."""

import heapq
import itertools
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from mcsim.engine.cluster.bad_nodes import BadNodes
from mcsim.engine.cluster.dispatcher import Dispatcher
from mcsim.engine.cluster.pool import Outcome
from mcsim.engine.cluster.sbatch_options import last_value, parse_options
from mcsim.engine.cluster.scheduler import ConnectedWorker
from mcsim.engine.cluster.slots import OwnSlots, WorkerInfo
from mcsim.engine.runner.tasks import Task, TaskResult, group_records
from mcsim.engine.study.results import FAILED, OK

METHODS = ["a", "b"]
DIES = "the worker dies"
RETIRES = "the worker retires"
CANNOT_LOAD = "the study cannot be loaded"


class FakePool:
    """Stands in for `TaskPool`. Each node has one Dask worker, which is replaced if it ends.

    `behave(node, replication, method, company)` returns None for a success, which takes a second.
    It returns a message for a failure, which takes a millisecond, or one of the constants above.
    `arrivals` gives the time at which a node connects, if that is not at once.
    """

    def __init__(self, threads_by_node, behave, bad_nodes, arrivals):
        self.now = 0.0
        self.calls = Counter()  # by node, replication and method
        self.arrivals = dict.fromkeys(threads_by_node, 0) | arrivals
        self._threads = threads_by_node
        self._behave = behave
        self._bad_nodes = bad_nodes
        self._generations = Counter()
        self._running = []  # a heap of (end, number, attempt, start, what happens)
        self._numbers = itertools.count()

    @property
    def nodes(self):
        connected = {node for node, time in self.arrivals.items() if time <= self.now}
        return connected - set(self._bad_nodes)

    @property
    def in_flight(self):
        return len(self._running)

    def slots(self):
        workers = {node: WorkerInfo(node, self._threads[node]) for node in sorted(self.nodes)}
        attempts = [entry[2] for entry in self._running]
        busy = Counter(attempt.placement[0] for attempt in attempts)
        return OwnSlots(workers, busy, {each.placement[0] for each in attempts if each.is_alone})

    def submit(self, attempts, labels):
        for attempt in attempts:
            seconds, event = self._compute(attempt)
            entry = (self.now + seconds, next(self._numbers), attempt, self.now, event)
            heapq.heappush(self._running, entry)
        for node, count in Counter(entry[2].placement[0] for entry in self._running).items():
            is_alone = any(e[2].is_alone and e[2].placement == (node,) for e in self._running)
            assert count <= (1 if is_alone else self._threads[node])

    def _has_company(self, attempt):
        return self._threads[attempt.placement[0]] > 1 and not attempt.is_alone

    def _compute(self, attempt):
        (node,) = attempt.placement
        records = []
        seconds = 0.0
        for replication, row in zip(map(int, attempt.task.reps), attempt.task.todo, strict=True):
            for method in np.flatnonzero(row).tolist():
                self.calls[node, replication, METHODS[method]] += 1
                what = self._behave(node, replication, METHODS[method], self._has_company(attempt))
                if what == CANNOT_LOAD:
                    return 0.1, TaskResult([], {}, start_error=f"no package on {node}")
                if what in (DIES, RETIRES):
                    return seconds + (100 if what == RETIRES else 0.5), what
                seconds += 0.001 if what else 1
                status = FAILED if what else OK
                records.append((replication, method, (), status, what or "", 0.0, 0.0, b""))
        return seconds, TaskResult(group_records(records, METHODS), {}, node=node)

    def answers(self):
        if not self._running:
            self.now += 0.25
            return
        self.now, _, attempt, started, event = entry = heapq.heappop(self._running)
        (node,) = attempt.placement
        worker = f"{node}-{self._generations[node]}"
        if isinstance(event, TaskResult):
            company = self._has_company(attempt)
            yield Outcome(attempt.task, event, node, worker, had_company=company)
            return
        self._generations[node] += 1
        lost = [entry, *(each for each in self._running if each[2].placement == (node,))]
        self._running = sorted(each for each in self._running if each[2].placement != (node,))
        for _, _, attempt, started, _ in lost:
            yield Outcome(attempt.task, None, node, worker, self.now - started, event == DIES)


class SimulatedRun:
    """Sends `reps` replications through a real `Dispatcher` to a `FakePool`, as the driver does.

    The nodes in `on_request` connect only once the dispatcher asks for another node. The
    tasks, of `size` replications each, belong to the `cells` in turn.
    """

    def __init__(
        self, nodes, behave, reps=200, size=5, arrivals=None, on_request=(), cells=1, **options
    ):
        self.log = []
        self.requests = 0
        self.bad_nodes = BadNodes(lambda node, sentence: self.log.append(sentence))
        arrivals = dict.fromkeys(on_request, np.inf) | (arrivals or {})
        self.pool = FakePool(nodes, behave, self.bad_nodes, arrivals)
        options = {"finder": self} | options
        dispatcher = Dispatcher(self.pool, METHODS, self.bad_nodes, self.log.append, **options)
        everything = Task(0, np.arange(reps), np.ones((reps, len(METHODS)), bool))
        tasks = [everything.part(slice(start, start + size)) for start in range(0, reps, size)]
        tasks = [task._replace(cell=number % cells) for number, task in enumerate(tasks)]
        self.stored = {}  # by replication and method, the message of a failure or else None
        while len(self.stored) < reps * len(METHODS):
            assert self.pool.now < 1e5, "the run does not end"
            dispatcher.send(lambda: tasks.pop(0) if tasks else None, ["all"])
            for task, result, retried in dispatcher.answers():
                for results in result.method_results:
                    for replication in results.reps.tolist():
                        assert (replication, results.method) not in self.stored
                        self.stored[replication, results.method] = results.messages.get(replication)
                left = task.without(result.method_results, METHODS)
                assert left.reps.tolist() == list(retried)
        dispatcher.report_doubts()

    def expects_other_node(self, nodes, may_ask):
        arrivals = self.pool.arrivals
        if may_ask:
            self.requests += 1
            arrivals |= {node: self.pool.now + 30 for node in arrivals if arrivals[node] == np.inf}
        others = arrivals.keys() - nodes - set(self.bad_nodes)
        return any(arrivals[node] < np.inf for node in others)

    @property
    def failed(self):
        return {key for key, message in self.stored.items() if message}


@dataclass
class FakeJob:
    name: str
    options: list
    arguments: list = field(default_factory=list)
    state: str = "PENDING"
    where: str = "(Priority)"
    excluded: str = ""
    is_connected: bool = False


class FakeSlurm:
    """Answers Slurm's commands in place of `subprocess.run`, and plays the Dask scheduler too.

    A test moves jobs on with `start`, `connect` and `end`. `errors` holds, by command, the messages
    with which its next calls fail. `wrappers` holds, by command, a function of its usual output.
    """

    address = "tls://10.0.0.1:1"

    def __init__(self, nodes=("n1", "n2")):
        self.now = 1000.0
        self.nodes = set(nodes)
        self.jobs = {}
        self.calls = []  # the time and the words of each
        self.errors = {}
        self.wrappers = {}

    def sleep(self, seconds):
        self.now += seconds

    def monotonic(self):
        return self.now

    def run(self, command, **_):
        self.calls.append((self.now, command))
        program, *words = command
        try:
            if self.errors.get(program):
                raise OSError(self.errors[program].pop(0))
            output = self.wrappers.get(program, str)(getattr(self, program)(words))
        except OSError as error:
            return _Completed(1, "", str(error))
        return _Completed(0, output, "")

    def sbatch(self, words):
        script = next(i for i, word in enumerate(words) if word.endswith(".sbatch"))
        options = parse_options(words[:script])
        excluded = last_value(options, "exclude") or ""
        if self.nodes <= set(excluded.split(",")):
            raise OSError(
                "Batch job submission failed: Requested node configuration is not available"
            )
        if "--test-only" in words:
            return ""
        number = str(len(self.jobs) + 101)
        name = last_value(options, "job-name")
        self.jobs[number] = FakeJob(name, words[:script], words[script + 1 :], excluded=excluded)
        return f"{number}\n"

    def squeue(self, words):
        options = parse_options(words)
        numbers = last_value(options, "jobs")
        name = last_value(options, "name")
        listed = numbers.split(",") if numbers else self.alive()
        if last_value(options, "format").startswith("field="):
            return {"%C": "field=1", "%N": "field="}[last_value(options, "format")[6:]]
        jobs = {number: self.jobs[number] for number in listed}
        return "".join(
            f"{number}|{job.state}|{job.where}|{job.name}\n"
            for number, job in jobs.items()
            if name in (None, job.name)
        )

    def scancel(self, words):
        name = last_value(parse_options(words[: len(words) * words[0].startswith("-")]), "name")
        for number in self.alive():
            if number in words or self.jobs[number].name == name:
                self.end(number, "CANCELLED")
        return ""

    def scontrol(self, words):
        settings = dict(word.split("=") for word in words if "=" in word)
        for number in settings.get("JobId", "").split(","):
            if number in self.jobs:
                self.jobs[number].excluded = settings["ExcNodeList"]
        return ""

    def alive(self, *states):
        states = states or ("PENDING", "RUNNING")
        return [number for number, job in self.jobs.items() if job.state in states]

    def start(self, number, node):
        self.jobs[number].state = "RUNNING"
        self.jobs[number].where = node

    def connect(self, number, node):
        self.start(number, node)
        self.jobs[number].is_connected = True

    def end(self, number, state):
        self.jobs[number].state = state
        self.jobs[number].is_connected = False

    def workers(self):
        return {
            number: ConnectedWorker(f"{number}-{job.where}-1", 1, True)
            for number, job in self.jobs.items()
            if job.is_connected
        }


@dataclass
class _Completed:
    returncode: int
    stdout: str
    stderr: str
