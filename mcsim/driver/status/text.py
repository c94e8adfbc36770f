"""A store's status and a run's outcome, in words."""

import shlex
from typing import Any

from mcsim.common.progress import format_count, format_duration, format_short_duration
from mcsim.driver.backlog import Backlog
from mcsim.driver.run.monitor import slow_step_text
from mcsim.driver.status.collect import left_out_of, messages_of, methods_of
from mcsim.engine.study.grid import cell_name


def _message_lines(
    store: str, messages: list[dict[str, Any]], methods: list[dict[str, Any]], most: int
) -> list[str]:
    lines = [
        f"{each['method']} {each['kind']} in {format_count(each['count'], 'replication')}: "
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
    messages, methods = messages_of(backlog.tally), methods_of(backlog.tally)
    lines = _message_lines(str(backlog.store.path), messages, methods, 3)
    if backlog.precision and backlog.share[1] == 1:
        caps = backlog.caps[backlog.caps > 0]
        cap = f"the cap of {caps[0]:,}" if caps.min() == caps.max() else "their caps"
        lines.append(
            f"{format_count(backlog.is_met.sum(), 'cell')} reached a standard error of "
            f"{backlog.precision.mcse:g}, and {len(caps) - backlog.is_met.sum()} stopped at {cap}."
        )
    return lines + _left_out_lines(left_out_of(backlog.store.revision))


def _left_out_lines(left_out: list[str]) -> list[str]:
    if not left_out:
        return []
    more = f"; and {len(left_out) - 5} more" if len(left_out) > 5 else ""
    return [f"Left out of the last run, and still in the store: {'; '.join(left_out[:5])}{more}."]


def _cost_lines(costs: list[dict[str, Any]], untimed: int) -> list[str]:
    if not costs:
        return []
    names = [each["method"] or "(simulation)" for each in costs]
    total = f"Computing time: {format_short_duration(sum(each['seconds'] for each in costs))}"
    total += f", and {format_count(untimed, 'result')} with no time on record" if untimed else ""
    return [total] + [
        f"  {name:<{max(map(len, names))}} {format_short_duration(each['seconds']):>9}, "
        f"{format_short_duration(each['mean_seconds'])} each"
        for name, each in zip(names, costs, strict=True)
    ]


def status_lines(status: dict[str, Any]) -> list[str]:
    head = f"{status['store']}: {status['state']}"
    if status["total"] is not None:
        head += f", {status['done']:,} of {status['total']:,} replications"
    if status["state"] == "running":
        head += f", {format_count(status['workers'], 'worker')}"
    if status["seconds_left"]:
        head += f", {status['rate']:,.1f}/s, about {format_duration(status['seconds_left'])} left"
    lines, names = [head], [cell_name(cell["factors"]) for cell in status["cells"]]
    for name, cell in zip(names, status["cells"], strict=True):
        notes = [f"{cell[key]:,} {key}" for key in ("failed", "warned") if cell[key]]
        notes += ["precise enough"] if cell.get("precise") else []
        if cell["costs"]:
            notes.insert(
                0,
                f"{format_short_duration(sum(each['mean_seconds'] for each in cell['costs']))} each",
            )
        count = f"{cell['done']:,}/{cell['total']:,}"
        lines.append(f"  {name:<{max(map(len, names))}} {count:>17}  {', '.join(notes)}".rstrip())
    lines += _left_out_lines(status["left_out"])
    lines += [
        f"With --keep, results of {', '.join(each['methods'])} date from before a change in "
        + "; ".join(each["changes"])
        for each in status["kept"]
    ]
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
        is_even = all(
            cell["total"] == status["reps"] or "precise" in cell for cell in status["cells"]
        )
        how = f"with --reps {status['reps']}" if status["reps"] and is_even else "again"
        lines.append(f"No run is active. To finish, run or submit it {how}.")
    return lines
