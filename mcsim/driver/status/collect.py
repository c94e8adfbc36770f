"""Gather a store's status: its progress, its failures, and the runs and jobs that work on it.

This works from any machine that can read the store, since a run is seen only through its *notes*,
the small files that it writes beside the store. The results' values are not read, except to check
the experiment's `precision` when no run is under way.

`records.py` explains each key of the status. docs/glossary.md defines store, cell, step and job.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np

from mcsim.common.shared_files import exists
from mcsim.driver import problems
from mcsim.driver.backlog import Backlog, ReadDepth
from mcsim.driver.status.job_end import diagnose_last_job
from mcsim.driver.status.records import CellStatus, CheckStatus, JobStatus, StepCost, StoreStatus
from mcsim.driver.status.resources import resources_of
from mcsim.driver.status.store_jobs import jobs_for_store
from mcsim.driver.tally import ALL_CELLS, Tally
from mcsim.engine.cluster.pending import remedy_if_stuck
from mcsim.engine.cluster.slurm import Job
from mcsim.engine.store import run_notes
from mcsim.engine.store.damage import repairable_files
from mcsim.engine.store.doubts import doubts_about
from mcsim.engine.store.findings import standing_findings
from mcsim.engine.store.run_notes import Heartbeat, SlowStep
from mcsim.engine.store.store import Store, store_exists
from mcsim.engine.study.results import FAILED, WARNED
from mcsim.errors import InputError, RunError


def status_of(path: Path, store: Store | None = None) -> StoreStatus:
    """Return the status that `mcsim status --json` prints. The store need not exist yet.

    A caller that has read the results' values should pass the `Store` that it used. That object
    has recorded any damaged files, which only reading the values reveals.
    """
    live_runs = run_notes.live_runs(path)
    status = _status_of_runs_and_jobs(path, live_runs)
    # A killed job's heartbeat looks alive for a while, so only a run outside Slurm counts here.
    has_job_ended = not status["jobs"] and all(run.get("job") for run in live_runs)
    diagnosis = diagnose_last_job(path) if has_job_ended else None
    if diagnosis and live_runs:
        live_runs = []
        status = _status_of_runs_and_jobs(path, live_runs)
    if not store_exists(path):
        if diagnosis:
            raise RunError(f"{path}: its job ended before making it. {diagnosis}")
        if live_runs or status["jobs"] or status["slow"]:
            return status
        logs = run_notes.run_folder(path) / "logs"
        if logs.exists():
            raise RunError(f"{path}: its job ended before making it. See {logs}")

    store = store or Store(path)  # this raises if there is still no store
    backlog = Backlog(store, depth=ReadDepth.STATUS_ONLY if live_runs else ReadDepth.STATUS)
    tally = backlog.tally
    damaged = repairable_files(store)
    if not (backlog.remaining or live_runs or damaged) and store.is_compacted:
        status["state"] = "complete"
        status["slow"] = []
    else:
        status["job_failure"] = diagnosis
    status["done"] = int(backlog.done.sum())
    status["total"] = int(backlog.total.sum())
    status["reps"] = store.manifest.reps
    status["failed"] = tally.count_with_status(FAILED)
    status["warned"] = tally.count_with_status(WARNED)
    status["seconds_left"] = backlog.remaining / status["rate"] if status["rate"] else None
    # A cell that the last run did not ask for has a cap of 0 replications, and is not listed.
    status["cells"] = [
        _cell_status(backlog, cell) for cell in np.flatnonzero(backlog.caps).tolist()
    ]
    status["methods"] = problems.count_by_method(tally)
    status["costs"] = step_costs(tally, ALL_CELLS)
    status["untimed"] = tally.untimed_count
    status["resources"] = resources = resources_of(store, tally, status["slow"])
    if "--mem" in (status["job_failure"] or ""):  # the job was killed before it showed its peak
        resources["memory"] = None
    status["messages"] = problems.list_messages(tally)
    status["damaged"] = list(map(str, damaged))
    status["left_out"] = problems.list_left_out(store.revision)
    status["kept"] = store.manifest.kept
    status["checks"] = _check_statuses(store)
    status["doubts"] = [doubt["text"] for doubt in doubts_about(store)]
    return status


def _status_of_runs_and_jobs(path: Path, live_runs: list[Heartbeat]) -> StoreStatus:
    """Return a status with every key. The values that come from the store are still empty."""
    jobs = []
    if exists(run_notes.run_folder(path)):
        with suppress(InputError, RunError):  # this machine may have no Slurm
            jobs = jobs_for_store(path, {run["job"] for run in live_runs})
    return {
        "store": str(path),
        "state": "running" if live_runs else "queued" if jobs else "incomplete",
        "done": 0,
        "total": None,
        "reps": None,
        "failed": 0,
        "warned": 0,
        "rate": sum(run.get("rate", 0.0) for run in live_runs),
        "seconds_left": None,
        "workers": sum(run.get("workers", 0) for run in live_runs),
        "dashboard": next((run["dashboard"] for run in live_runs if "dashboard" in run), None),
        "ssh": next((run["ssh"] for run in live_runs if "ssh" in run), None),
        "jobs": list(map(_job_status, jobs)),
        "job_failure": None,
        "nodes": _faulty_nodes(path),
        "cells": [],
        "methods": [],
        "costs": [],
        "untimed": 0,
        "resources": None,
        "slow": _slowest_steps(path, live_runs),
        "messages": [],
        "damaged": [],
        "left_out": [],
        "kept": [],
        "checks": [],
        "doubts": [],
    }


def _job_status(job: Job) -> JobStatus:
    remedy = remedy_if_stuck(job)
    return {
        "id": job.id,
        "state": job.state,
        "where": job.where,
        "name": job.name,
        "remedy": remedy,
    }


def _faulty_nodes(path: Path) -> dict[str, str]:
    """Return a sentence for each node that any of the store's runs has noted as faulty."""
    nodes: dict[str, str] = {}
    for name in run_notes.note_names(path, "nodes"):
        nodes |= run_notes.read_note(path, name).get("nodes", {})
    return dict(sorted(nodes.items()))


def _slowest_steps(path: Path, live_runs: list[Heartbeat]) -> list[SlowStep]:
    """Return the live runs' slow steps or, if no run is live, those that earlier runs recorded."""
    notes = live_runs
    if not notes:
        names = run_notes.note_names(path, "run") + run_notes.note_names(path, "slow")
        notes = [run_notes.read_note(path, name) for name in names]
    steps = [step for note in notes for step in note.get("slow", [])]
    return sorted(steps, key=lambda step: -step["seconds"])[: problems.MAX_SLOW_STEPS]


def _check_statuses(store: Store) -> list[CheckStatus]:
    """Return the latest finding of each check, method and outcome, in the order of the methods."""
    latest = {(each.check, each.method, each.outcome): each for each in standing_findings(store)}
    ordered = sorted(latest.values(), key=lambda each: store.manifest.methods.index(each.method))
    return [
        {"check": each.check, "method": each.method, "outcome": each.outcome, "seen": each.seen}
        for each in ordered
    ]


def _cell_status(backlog: Backlog, cell: int) -> CellStatus:
    counts = backlog.tally.counts[cell].sum(axis=0).tolist()  # by status
    status: CellStatus = {
        "factors": backlog.store.manifest.cells[cell],
        "done": int(backlog.done[cell]),
        "total": int(backlog.goals[cell]),
        "failed": counts[FAILED],
        "warned": counts[WARNED],
        "precise": bool(backlog.has_precision[cell]),
        "costs": step_costs(backlog.tally, cell),
    }
    if not backlog.precision:
        del status["precise"]
    return status


def step_costs(tally: Tally, cell: int | slice) -> list[StepCost]:
    """Return the computing time of each step (the simulation or a method) that has been timed."""
    methods = [None, *tally.manifest.methods]  # None stands for the simulation
    by_step = zip(methods, tally.mean_seconds(cell), tally.total_seconds(cell), strict=True)
    return [
        {"method": method, "mean_seconds": float(mean), "seconds": float(total)}
        for method, mean, total in by_step
        if not np.isnan(mean)
    ]
