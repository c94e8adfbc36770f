"""How far a store has got, seen from any machine that can read it. It reads no values."""

import shlex
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..cluster.slurm import Job, queued_jobs, store_tag
from ..errors import InputError, RunError
from ..progress import cost, counted, duration
from ..store import runs
from ..store.files import exists
from ..store.store import Store, is_there
from ..study.design import cell_name
from ..study.results import FAILED, WARNED
from .backlog import Backlog, Reading
from .reporting import SLOW_STEPS_SHOWN, slow_step_text
from .tally import Tally


def jobs_of(path: Path, others: Collection[str] = ()) -> list[Job]:
    """Those that were submitted for this store, and `others` by their numbers."""
    last = runs.read_note(path, "job")
    return [
        job
        for job in queued_jobs(last.get("cluster"))
        if job.name.endswith(store_tag(path)) or job.id in others
    ]


def status_of(path: Path, store: Store | None = None) -> dict[str, Any]:
    """What `mcsim status --json` prints. A `store` that has been read knows more of its damage."""
    live, jobs = runs.live_runs(path), []
    if exists(runs.run_folder(path)):
        with suppress(InputError, RunError):  # no Slurm here
            jobs = jobs_of(path, {run["job"] for run in live})
    rate = sum(run.get("rate", 0.0) for run in live)
    notes = live or [
        runs.read_note(path, name)
        for kind in ("run", "slow")
        for name in runs.note_names(path, kind)
    ]
    slow = sorted((s for note in notes for s in note.get("slow", ())), key=lambda s: -s["seconds"])
    status = {
        "store": str(path),
        "state": "running" if live else "queued" if jobs else "incomplete",
        "done": 0,
        "total": None,
        "reps": None,
        "failed": 0,
        "warned": 0,
        "rate": rate,
        "seconds_left": None,
        "workers": sum(run.get("workers", 0) for run in live),
        **{
            key: next((run[key] for run in live if key in run), None)
            for key in ("dashboard", "ssh")
        },
        "jobs": [job._asdict() for job in jobs],
        "cells": [],
        "methods": [],
        "costs": [],
        "untimed": 0,
        "slow": slow[:SLOW_STEPS_SHOWN],
        "messages": [],
        "damaged": [],
    }
    if not is_there(path):
        if live or jobs or slow:
            return status
        if (logs := runs.run_folder(path) / "logs").exists():
            raise RunError(f"{path}: its job ended before making it. See {logs}")
    store = store or Store(path)
    reading = Reading.MARKS_ONLY if live else Reading.MARKS
    backlog = Backlog(store, store.manifest.reps, reading=reading)
    is_complete = not (backlog.left or live) and store.is_folded
    return status | {
        "state": "complete" if is_complete else status["state"],
        "done": int(backlog.done.sum()),
        "total": int(backlog.total.sum()),
        "reps": store.manifest.reps,
        "failed": backlog.tally.total_of(FAILED),
        "warned": backlog.tally.total_of(WARNED),
        "seconds_left": backlog.left / rate if rate else None,
        "cells": [_cell_status(backlog, cell) for cell in range(len(store.manifest.cells))],
        "methods": _methods(backlog.tally),
        "costs": _costs(backlog.tally),
        "untimed": backlog.tally.untimed,
        "slow": [] if is_complete else status["slow"],
        "messages": messages_of(backlog.tally),
        "damaged": list(map(str, dict.fromkeys(store.damaged.values()))),
    }


def _cell_status(backlog: Backlog, cell: int) -> dict[str, Any]:
    counts, costs = backlog.tally.counts[cell].sum(axis=0).tolist(), _costs(backlog.tally, cell)
    status = {"factors": backlog.store.manifest.cells[cell], "done": int(backlog.done[cell])}
    status |= {"total": int(backlog.goal[cell]), "failed": counts[FAILED], "warned": counts[WARNED]}
    status |= {"precise": bool(backlog.is_met[cell])} if backlog.precision else {}
    return status | {"costs": costs}


def _methods(tally: Tally) -> list[dict[str, Any]]:
    by_method = zip(tally.manifest.methods, tally.counts.sum(axis=0).tolist(), strict=True)
    return [{"method": m, "failed": n[FAILED], "warned": n[WARNED]} for m, n in by_method]


def _costs(tally: Tally, cell: int | slice = slice(None)) -> list[dict[str, Any]]:
    """Of each step that has been timed. The simulation's has no method."""
    methods = tally.manifest.methods
    means, totals = tally.mean_seconds(cell), tally.total_seconds(cell)
    return [
        {"method": method, "mean_seconds": float(mean), "seconds": float(total)}
        for method, mean, total in zip([None, *methods], means, totals, strict=True)
        if not np.isnan(mean)
    ]


def messages_of(tally: Tally) -> list[dict[str, Any]]:
    """Failures first, and the most frequent first, each with the first place where it occurs."""
    manifest = tally.manifest
    ranked = sorted(tally.messages.most_common(), key=lambda item: -item[0][1])
    return [
        {
            "method": manifest.methods[key[0]],
            "kind": "failed" if key[1] == FAILED else "warned",
            "message": key[2],
            "count": count,
            "factors": manifest.cells[tally.examples[key][0]],
            "replication": tally.examples[key][1],
        }
        for key, count in ranked
    ]


def _message_lines(
    store: str, messages: list[dict[str, Any]], methods: list[dict[str, Any]], most: int
) -> list[str]:
    lines = [
        f"{each['method']} {each['kind']} in {counted(each['count'], 'replication')}: "
        + " ".join(each["message"].split())
        for each in messages[:most]
    ]
    if len(messages) > most:
        totals = ", ".join(
            f"{each['method']} {kind} in {each[kind]:,}"
            for kind in ("failed", "warned")
            for each in methods
            if each[kind]
        )
        lines.append(f"In all, {totals}. The other messages are in the store's `message` array.")
    for first in messages[:1]:
        cell = [word for k, v in first["factors"].items() for word in ("--cell", f"{k}={v}")]
        command = ["mcsim", "replay", store, "--rep", str(first["replication"]), *cell]
        lines.append(f"To see one: {shlex.join([*command, '--method', first['method']])}")
    return lines


def outcome_lines(backlog: Backlog) -> list[str]:
    messages, methods = messages_of(backlog.tally), _methods(backlog.tally)
    lines = _message_lines(str(backlog.store.path), messages, methods, 3)
    if backlog.precision and backlog.share[1] == 1:
        capped = int((~backlog.is_met).sum())
        lines.append(
            f"{counted(len(backlog.goal) - capped, 'cell')} reached a standard error of "
            f"{backlog.precision.mcse:g}, and {capped} stopped at the cap of {backlog.cap:,}."
        )
    return lines


def _cost_lines(costs: list[dict[str, Any]], untimed: int) -> list[str]:
    if not costs:
        return []
    names = [each["method"] or "(simulation)" for each in costs]
    total = f"Computing time: {cost(sum(each['seconds'] for each in costs))}"
    total += f", and {counted(untimed, 'result')} with no time on record" if untimed else ""
    return [total] + [
        f"  {name:<{max(map(len, names))}} {cost(each['seconds']):>9}, "
        f"{cost(each['mean_seconds'])} each"
        for name, each in zip(names, costs, strict=True)
    ]


def status_lines(status: dict[str, Any]) -> list[str]:
    head = f"{status['store']}: {status['state']}"
    if status["total"] is not None:
        head += f", {status['done']:,} of {status['total']:,} replications"
    if status["state"] == "running":
        head += f", {counted(status['workers'], 'worker')}"
    if status["seconds_left"]:
        head += f", {status['rate']:,.1f}/s, about {duration(status['seconds_left'])} left"
    lines, names = [head], [cell_name(cell["factors"]) for cell in status["cells"]]
    for name, cell in zip(names, status["cells"], strict=True):
        notes = [f"{cell[key]:,} {key}" for key in ("failed", "warned") if cell[key]]
        notes += ["precise enough"] if cell.get("precise") else []
        if cell["costs"]:
            notes.insert(0, f"{cost(sum(each['mean_seconds'] for each in cell['costs']))} each")
        count = f"{cell['done']:,}/{cell['total']:,}"
        lines.append(f"  {name:<{max(map(len, names))}} {count:>17}  {', '.join(notes)}".rstrip())
    lines += _cost_lines(status["costs"], status["untimed"])
    when = "Slow" if status["state"] == "running" else "Slow when the last run ended"
    lines += [f"{when}: {slow_step_text(step)}" for step in status["slow"]]
    if status["slow"]:
        lines.append("To give up on such a step, set `timeout` in the experiment.")
    lines += _message_lines(status["store"], status["messages"], status["methods"], 10)
    lines += [f"Damaged or missing: {path}" for path in status["damaged"]]
    lines += ["Slurm job {id} ({name}): {state} {where}".format(**job) for job in status["jobs"]]
    if status["dashboard"]:
        lines.append(f"Dashboard: {status['dashboard']}")
    if status["ssh"]:
        lines.append(f"From another computer, first: {status['ssh']}")
    if status["state"] == "incomplete":
        how = f"with --reps {status['reps']}" if status["reps"] else "again"
        lines.append(f"No run is active. To finish, run or submit it {how}.")
    return lines
