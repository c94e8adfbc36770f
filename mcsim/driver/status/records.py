"""The types of a store's status: the dict that `mcsim status --json` prints, and its parts.

Users' scripts read this JSON and the report's page shows it, so do not rename a key.
docs/glossary.md defines store, cell, step, replication and result.
"""

from typing import Literal, NotRequired, TypedDict

from mcsim.engine.store.manifest import KeptChange
from mcsim.engine.store.run_notes import SlowStep
from mcsim.engine.study.grid import CellLabels

StoreState = Literal["complete", "running", "queued", "incomplete"]


class JobStatus(TypedDict):
    """A Slurm job that works on the store, or waits to."""

    id: str
    state: str
    where: str  # its nodes, or the reason why it waits
    name: str
    remedy: str | None  # what to change, if it waits for a reason that cannot pass


class StepCost(TypedDict):
    """The computing time that one step, the simulation or a method, has taken."""

    method: str | None  # None for the simulation
    mean_seconds: float  # for one replication
    seconds: float  # for all replications together


class Resources(TypedDict):
    """What the study has needed so far, and what to ask Slurm for. None stands for unknown."""

    peak_bytes: int | None  # the most memory that a worker has held, with its child processes
    peak_may_be_less: bool  # whether that may have been for code that is now changed or left out
    unmeasured_cells: int  # cells with a method that `peak_bytes` does not cover
    out_of_memory: int  # results that have failed for lack of memory. If any, `memory` is None
    mean_seconds: float | None  # for one replication, with all its methods
    slowest_seconds: float | None  # it may be that of a replication that has not finished
    memory: str | None  # a value for --memory
    walltime: str | None  # a value for --walltime


class CellStatus(TypedDict):
    """The progress of one cell, which is one combination of the factors' levels."""

    factors: CellLabels  # those levels, such as {"n": 100}
    done: int  # replications
    total: int
    failed: int  # results: each method of a replication counts separately
    warned: int
    precise: NotRequired[bool]  # whether it meets the experiment's `precision`, if there is one
    costs: list[StepCost]


class MethodStatus(TypedDict):
    """In how many replications one method has failed or warned, over all cells."""

    method: str
    failed: int
    warned: int


class MessageStatus(TypedDict):
    """One distinct exception or warning of one method."""

    method: str
    kind: Literal["failed", "warned"]
    message: str
    count: int  # the replications in which it occurred
    factors: CellLabels  # the cell of its first occurrence
    replication: int  # the replication of its first occurrence


class CheckStatus(TypedDict):
    """The outcome of one check on the results of one method (see docs/studies.md)."""

    check: str  # "distinct", "reproducible" or "current"
    method: str
    outcome: str  # "passed", "failed", "skipped", or "kept" if it failed and `--keep` was given
    seen: str  # what the check saw, or what was skipped. It may be empty


class StoreStatus(TypedDict):
    """A store's progress, and the runs and jobs that are working on it."""

    store: str  # the path
    state: StoreState
    done: int  # replications, over all cells
    total: int | None  # None while the store does not exist
    reps: int | None  # the most replications of any cell. None while the store does not exist
    failed: int  # results: each method of a replication counts separately
    warned: int
    rate: float  # replications per second, summed over the live runs
    seconds_left: float | None
    workers: int
    dashboard: str | None  # the dashboard's address
    ssh: str | None  # the command that makes the dashboard reachable from another computer
    jobs: list[JobStatus]
    job_failure: str | None  # why the last job has left the store incomplete, if that is known
    nodes: dict[str, str]  # for each node that a run has found faulty, a sentence that says why
    cells: list[CellStatus]
    methods: list[MethodStatus]
    costs: list[StepCost]
    untimed: int  # results with no time on record
    resources: Resources | None  # None while the store does not exist
    slow: list[SlowStep]  # steps that have run for unusually long, the longest first
    messages: list[MessageStatus]
    damaged: list[str]  # the paths of damaged or missing files
    left_out: list[str]  # methods and cells that the store holds, but its last run left out
    kept: list[KeptChange]  # changes of code whose earlier results were kept with `--keep`
    checks: list[CheckStatus]
    doubts: list[str]  # the reasons not to trust some of the results, each as a sentence
