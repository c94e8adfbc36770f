"""How far a store has got, seen from any machine that can read it. It reads no values."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.driver.backlog import Backlog, ReadDepth
from mcsim.driver.run.monitor import SLOW_STEPS_SHOWN
from mcsim.driver.tally import Tally
from mcsim.engine.cluster.slurm import Job, queued_jobs, store_tag
from mcsim.engine.store import run_notes
from mcsim.engine.store.files import exists
from mcsim.engine.store.revisions import Revision
from mcsim.engine.store.store import Store, store_exists
from mcsim.engine.study.grid import cell_name
from mcsim.engine.study.results import FAILED, WARNED
from mcsim.errors import InputError, RunError


def jobs_of(path: Path, others: Collection[str] = ()) -> list[Job]:
    """Those that were submitted for this store, and `others` by their numbers."""
    last = run_notes.read_note(path, "job")
    return [
        job
        for job in queued_jobs(last.get("cluster"))
        if job.name.endswith(store_tag(path)) or job.id in others
    ]


def status_of(path: Path, store: Store | None = None) -> dict[str, Any]:
    """What `mcsim status --json` prints. A `store` that has been read knows more of its damage."""
    live, jobs = run_notes.live_runs(path), []
    if exists(run_notes.run_folder(path)):
        with suppress(InputError, RunError):  # no Slurm here
            jobs = jobs_of(path, {run["job"] for run in live})
    rate = sum(run.get("rate", 0.0) for run in live)
    notes = live or [
        run_notes.read_note(path, name)
        for kind in ("run", "slow")
        for name in run_notes.note_names(path, kind)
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
        "left_out": [],
        "kept": [],
    }
    if not store_exists(path):
        if live or jobs or slow:
            return status
        if (logs := run_notes.run_folder(path) / "logs").exists():
            raise RunError(f"{path}: its job ended before making it. See {logs}")
    store = store or Store(path)
    reading = ReadDepth.MARKS_ONLY if live else ReadDepth.MARKS
    backlog = Backlog(store, reading=reading)
    is_complete = not (backlog.left or live) and store.is_compacted
    return status | {
        "state": "complete" if is_complete else status["state"],
        "done": int(backlog.done.sum()),
        "total": int(backlog.total.sum()),
        "reps": store.manifest.reps,
        "failed": backlog.tally.total_of(FAILED),
        "warned": backlog.tally.total_of(WARNED),
        "seconds_left": backlog.left / rate if rate else None,
        "cells": [_cell_status(backlog, cell) for cell in np.flatnonzero(backlog.caps).tolist()],
        "left_out": left_out_of(store.revision),
        "kept": store.manifest.kept,
        "methods": methods_of(backlog.tally),
        "costs": _costs(backlog.tally),
        "untimed": backlog.tally.untimed,
        "slow": [] if is_complete else status["slow"],
        "messages": messages_of(backlog.tally),
        "damaged": list(map(str, dict.fromkeys(store.damaged.values()))),
    }


def left_out_of(revision: Revision) -> list[str]:
    """The cells and methods that are in the store, but not in its latest study."""
    manifest, idle = revision.manifest, set(revision.idle_cells)
    rows = [revision.runs(cell) for cell in range(len(manifest.cells)) if cell not in idle]
    methods = [
        f"method {name}{' in some cells' if any(runs) else ''}"
        for name, runs in zip(manifest.methods, zip(*rows, strict=True), strict=True)
        if not all(runs)
    ]
    return methods + [cell_name(manifest.cells[cell]) for cell in revision.idle_cells]


def _cell_status(backlog: Backlog, cell: int) -> dict[str, Any]:
    counts, costs = backlog.tally.counts[cell].sum(axis=0).tolist(), _costs(backlog.tally, cell)
    status = {"factors": backlog.store.manifest.cells[cell], "done": int(backlog.done[cell])}
    status |= {"total": int(backlog.goal[cell]), "failed": counts[FAILED], "warned": counts[WARNED]}
    status |= {"precise": bool(backlog.is_met[cell])} if backlog.precision else {}
    return status | {"costs": costs}


def methods_of(tally: Tally) -> list[dict[str, Any]]:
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
