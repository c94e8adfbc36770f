"""How far a store has got, seen from any machine that can read it."""

import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..cluster.slurm import queued_jobs, store_tag
from ..errors import InputError, RunError
from ..progress import counted, duration
from ..store import runs
from ..store.store import Store
from ..study.design import cell_name
from ..study.results import FAILED, WARNED
from .plan import Plan


def status_of(path: Path) -> dict[str, Any]:
    """What `mcsim status --json` prints."""
    live, jobs = runs.live_runs(path), []
    if runs.run_folder(path).exists():
        with suppress(InputError, RunError):  # no Slurm here
            ours = {run["job"] for run in live}
            jobs = [j for j in queued_jobs() if j.id in ours or j.name.endswith(store_tag(path))]
    rate = sum(run.get("rate", 0.0) for run in live)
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
        "messages": [],
        "damaged": [],
    }
    if not (path / "zarr.json").exists() and (live or jobs):
        return status
    if not path.exists() and (runs.run_folder(path) / "logs").exists():
        raise RunError(f"{path}: its job ended before making it. See {runs.run_folder(path)}/logs")
    store = Store(path)
    plan = Plan(store, store.manifest.reps)
    return status | {
        "state": status["state"] if plan.blocks_left else "complete",
        "done": plan.done,
        "total": plan.total,
        "reps": store.manifest.reps,
        "failed": plan.total_of(FAILED),
        "warned": plan.total_of(WARNED),
        "seconds_left": (plan.total - plan.done) / rate if rate else None,
        "cells": [_cell_status(plan, cell) for cell in range(len(store.manifest.cells))],
        "messages": messages_of(plan),
        "damaged": list(map(str, store.damaged.values())),
    }


def _cell_status(plan: Plan, cell: int) -> dict[str, Any]:
    counts = plan.counts[cell].sum(axis=0).tolist()
    status = {"factors": plan.store.manifest.cells[cell], "done": plan.done_in(cell)}
    status |= {"total": int(plan.goal[cell]), "failed": counts[FAILED], "warned": counts[WARNED]}
    return status | ({"precise": bool(plan.is_met[cell])} if plan.precision else {})


def messages_of(plan: Plan) -> list[dict[str, Any]]:
    """Failures first, and the most frequent first, each with the first place where it occurs."""
    manifest = plan.store.manifest
    ranked = sorted(plan.messages.most_common(), key=lambda item: -item[0][1])
    return [
        {
            "method": manifest.methods[key[0]],
            "kind": "failed" if key[1] == FAILED else "warned",
            "message": key[2],
            "count": count,
            "factors": manifest.cells[plan.examples[key][0]],
            "replication": plan.examples[key][1],
        }
        for key, count in ranked
    ]


def _message_lines(store: str, messages: list[dict[str, Any]], most: int) -> list[str]:
    lines = [
        f"{each['method']} {each['kind']} in {counted(each['count'], 'replication')}: "
        + " ".join(each["message"].split())
        for each in messages[:most]
    ]
    if len(messages) > most:
        lines.append("There are other messages too, in the store's `message` array.")
    for first in messages[:1]:
        cell = [word for k, v in first["factors"].items() for word in ("--cell", f"{k}={v}")]
        command = ["mcsim", "replay", store, "--rep", str(first["replication"]), *cell]
        lines.append(f"To see the first: {shlex.join([*command, '--method', first['method']])}")
    return lines


def outcome_lines(plan: Plan) -> list[str]:
    lines = _message_lines(str(plan.store.path), messages_of(plan), 3)
    if plan.precision and plan.share[1] == 1:
        capped = int((~plan.is_met).sum())
        lines.append(
            f"{counted(len(plan.goal) - capped, 'cell')} reached a standard error of "
            f"{plan.precision.mcse:g}, and {capped} stopped at the cap of {plan.cap:,}."
        )
    return lines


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
        count = f"{cell['done']:,}/{cell['total']:,}"
        lines.append(f"  {name:<{max(map(len, names))}} {count:>17}  {', '.join(notes)}".rstrip())
    lines += _message_lines(status["store"], status["messages"], 10)
    lines += [f"Damaged or missing: {path}" for path in status["damaged"]]
    lines += ["Slurm job {id} ({name}): {state} {where}".format(**job) for job in status["jobs"]]
    if status["dashboard"]:
        lines.append(f"Dashboard: {status['dashboard']}")
    if status["ssh"]:
        lines.append(f"From another computer, first: {status['ssh']}")
    if status["state"] == "incomplete":
        lines.append(f"No run is active. To finish, run or submit it with --reps {status['reps']}.")
    return lines
