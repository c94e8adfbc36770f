"""Describe what needs the user's attention: failures, warnings, slow steps and left-out results.

`mcsim run`, `mcsim status` and `mcsim submit --wait` share this module, so they use the same words.

A method or a cell is *left out* if the store holds it, but the last run did not ask for it.
docs/glossary.md defines store, cell, step and revision.
"""

import shlex

from mcsim.common.progress import format_count, format_duration, format_short_duration
from mcsim.driver.status.records import MessageStatus, MethodStatus
from mcsim.driver.tally import Tally
from mcsim.engine.store.doubts import outdated_doubt
from mcsim.engine.store.revisions import Revision
from mcsim.engine.store.run_notes import SlowStep
from mcsim.engine.study.grid import cell_name
from mcsim.engine.study.results import FAILED, WARNED

MAX_SLOW_STEPS = 5  # how many a run records, and how many `status` shows
MAX_LEFT_OUT_SHOWN = 5  # how many left-out methods and cells are named


def count_by_method(tally: Tally) -> list[MethodStatus]:
    """Return how often each method has failed or warned."""
    by_method = zip(tally.manifest.methods, tally.counts.sum(axis=0).tolist(), strict=True)
    return [
        {"method": method, "failed": counts[FAILED], "warned": counts[WARNED]}
        for method, counts in by_method
    ]


def list_messages(tally: Tally) -> list[MessageStatus]:
    """List the distinct messages: failures before warnings, and the most frequent first."""
    messages: list[MessageStatus] = []
    for key, count in tally.message_counts.most_common():
        method, status, message = key
        cell, replication = tally.first_occurrences[key]
        messages.append(
            {
                "method": tally.manifest.methods[method],
                "kind": "failed" if status == FAILED else "warned",
                "message": message,
                "count": count,
                "factors": tally.manifest.cells[cell],
                "replication": replication,
            }
        )
    return sorted(messages, key=lambda message: message["kind"] != "failed")


def message_lines(
    store_path: str, messages: list[MessageStatus], methods: list[MethodStatus], max_shown: int
) -> list[str]:
    """Describe the first `max_shown` messages, and give a command that reproduces the first."""
    lines = []
    for message in messages[:max_shown]:
        count = format_count(message["count"], "replication")
        on_one_line = " ".join(message["message"].split())
        lines.append(f"{message['method']} {message['kind']} in {count}: {on_one_line}")
    if len(messages) > max_shown:
        failed = [f"{m['method']} failed in {m['failed']:,}" for m in methods if m["failed"]]
        warned = [f"{m['method']} warned in {m['warned']:,}" for m in methods if m["warned"]]
        totals = ", ".join(failed + warned)
        lines.append(f"In all, {totals}. The other messages are in the store's `message` array.")
    if messages:
        lines.append(f"To see one: {_replay_command(store_path, messages[0])}")
    return lines


def _replay_command(store_path: str, message: MessageStatus) -> str:
    words = ["mcsim", "replay", store_path, "--rep", str(message["replication"])]
    for factor, label in message["factors"].items():
        words += ["--cell", f"{factor}={label}"]
    return shlex.join([*words, "--method", message["method"]])


def list_left_out(revision: Revision) -> list[str]:
    """Name the methods and cells that are left out of `revision`, a version of a store's study."""
    manifest = revision.manifest
    idle_cells = set(revision.idle_cells)  # the cells that are left out altogether
    runs_by_cell = [
        revision.runs(cell) for cell in range(len(manifest.cells)) if cell not in idle_cells
    ]
    names = []
    for method, name in enumerate(manifest.methods):
        is_run = [runs[method] for runs in runs_by_cell]
        if not all(is_run):
            names.append(f"method {name} in some cells" if any(is_run) else f"method {name}")
    return names + [cell_name(manifest.cells[cell]) for cell in revision.idle_cells]


def left_out_lines(left_out: list[str]) -> list[str]:
    """Return one line with the names from `list_left_out`, or no line if there are none."""
    if not left_out:
        return []
    names = left_out[:MAX_LEFT_OUT_SHOWN]
    if len(left_out) > len(names):
        names.append(f"and {len(left_out) - len(names)} more")
    return [f"Left out of the last run, and still in the store: {'; '.join(names)}."]


def outdated_lines(revision: Revision) -> list[str]:
    """Return a line on the left-out results that a change affects, if there are any."""
    if not revision.outdated:
        return []
    return [
        f"{outdated_doubt(revision)['text']} To keep them, run them with --keep. To replace them, "
        "run them with --recompute."
    ]


def describe_slow_step(step: SlowStep) -> str:
    """Say which step is slow, how long it has run, and how long it usually takes."""
    name = step["method"] or "the simulation"
    where = f"replication {step['replication']}"
    if step["factors"]:
        where += f" of {cell_name(step['factors'])}"
    if step["usual_seconds"] is None:
        usual = "none has finished yet"
    else:
        usual = f"usually {format_short_duration(step['usual_seconds'])}"
    return f"{name} has run for {format_duration(step['seconds'])} in {where} ({usual})"
