"""Turn a store's status into the lines that `mcsim status` prints.

`records.py` explains each key of the status. docs/glossary.md defines store, cell and step.
"""

from mcsim.common.progress import format_count, format_duration, format_short_duration
from mcsim.driver import problems
from mcsim.driver.status.records import (
    CellStatus,
    CheckStatus,
    JobStatus,
    Resources,
    StepCost,
    StoreStatus,
)
from mcsim.engine.store.findings import Check, Outcome
from mcsim.engine.study.grid import cell_name

MESSAGES_SHOWN = 10  # distinct failures and warnings

_CLAIMS = {
    Check.DISTINCT: "no sequence of replications repeats",
    Check.REPRODUCIBLE: "a sample could be reproduced",
    Check.CURRENT: "a later run gave a stored sample",
}
_OUTCOMES: dict[str, str] = {
    Outcome.PASSED: "yes",
    Outcome.FAILED: "NO",
    Outcome.KEPT: "NO, but kept",
    Outcome.SKIPPED: "not checked",
}


def status_lines(status: StoreStatus) -> list[str]:
    """Return the lines that describe a status."""
    lines = [_headline(status), *_cell_lines(status["cells"])]
    lines += problems.left_out_lines(status["left_out"])
    for kept in status["kept"]:
        methods = ", ".join(kept["methods"])
        changes = "; ".join(kept["changes"])
        lines.append(f"With --keep, results of {methods} date from before a change in {changes}")
    lines += _check_lines(status)
    lines += [f"Caution: {doubt}" for doubt in status["doubts"]]
    lines += _cost_lines(status["costs"], status["untimed"])
    if resources := status["resources"]:
        lines += _resource_lines(resources, len(status["cells"]))
    lines += _slow_step_lines(status)
    lines += problems.message_lines(
        status["store"], status["messages"], status["methods"], MESSAGES_SHOWN
    )
    lines += [f"Damaged or missing: {path}" for path in status["damaged"]]
    lines += _node_lines(list(status["nodes"].values()))
    lines += map(_job_line, status["jobs"])
    if status["job_failure"]:
        lines.append(status["job_failure"])
    if status["dashboard"]:
        lines.append(f"Dashboard: {status['dashboard']}")
    if status["ssh"]:
        lines.append(f"From another computer, first: {status['ssh']}")
    if status["state"] == "incomplete":
        lines.append(_how_to_finish(status))
    return lines


def _headline(status: StoreStatus) -> str:
    line = f"{status['store']}: {status['state']}"
    if status["total"] is not None:
        line += f", {status['done']:,} of {status['total']:,} replications"
    if status["state"] == "running":
        line += f", {format_count(status['workers'], 'worker')}"
    if status["seconds_left"]:
        line += f", {status['rate']:,.1f}/s, about {format_duration(status['seconds_left'])} left"
    return line


def _cell_lines(cells: list[CellStatus]) -> list[str]:
    names = [cell_name(cell["factors"]) for cell in cells]
    width = max(map(len, names), default=0)
    lines = []
    for name, cell in zip(names, cells, strict=True):
        remarks = []
        if cell["costs"]:
            seconds = sum(cost["mean_seconds"] for cost in cell["costs"])
            remarks.append(f"{format_short_duration(seconds)} each")
        if cell["failed"]:
            remarks.append(f"{cell['failed']:,} failed")
        if cell["warned"]:
            remarks.append(f"{cell['warned']:,} warned")
        if cell.get("precise"):
            remarks.append("precise enough")
        count = f"{cell['done']:,}/{cell['total']:,}"
        lines.append(f"  {name:<{width}} {count:>17}  {', '.join(remarks)}".rstrip())
    return lines


def _check_lines(status: StoreStatus) -> list[str]:
    """Return a line for each check on the results, and below it what the check has seen."""
    if not status["checks"]:
        return []
    lines = ["Checks on the results"]
    width = max(map(len, _CLAIMS.values()))
    for check, claim in _CLAIMS.items():
        found = [each for each in status["checks"] if each["check"] == check]
        if not found:
            continue
        methods_by_outcome: dict[str, dict[str, None]] = {}
        for each in found:
            methods_by_outcome.setdefault(each["outcome"], {})[each["method"]] = None
        outcomes = [
            f"{_OUTCOMES[outcome]} ({', '.join(methods)})"
            for outcome, methods in methods_by_outcome.items()
        ]
        lines.append(f"  {claim:<{width}}  {'; '.join(outcomes)}")
        lines += dict.fromkeys(f"    {_remark(each)}" for each in found if each["seen"])
    return lines


def _remark(check: CheckStatus) -> str:
    if check["outcome"] == Outcome.SKIPPED:
        return f"`mcsim verify` checks {check['seen']}"
    if check["outcome"] == Outcome.PASSED:
        return check["seen"]
    return f"{check['method']}: {check['seen']}"


def _cost_lines(costs: list[StepCost], untimed_count: int) -> list[str]:
    if not costs:
        return []
    heading = f"Computing time: {format_short_duration(sum(cost['seconds'] for cost in costs))}"
    if untimed_count:
        heading += f", and {format_count(untimed_count, 'result')} with no time on record"
    lines = [heading]
    names = [cost["method"] or "(simulation)" for cost in costs]
    width = max(map(len, names))
    for name, cost in zip(names, costs, strict=True):
        total = format_short_duration(cost["seconds"])
        mean = format_short_duration(cost["mean_seconds"])
        lines.append(f"  {name:<{width}} {total:>9}, {mean} each")
    return lines


def _resource_lines(resources: Resources, cell_count: int) -> list[str]:
    """Return the time of a replication, the memory of a worker, and what to ask Slurm for."""
    lines = []
    mean_seconds = resources["mean_seconds"]
    slowest_seconds = resources["slowest_seconds"]
    if mean_seconds is not None and slowest_seconds is not None:
        mean = format_short_duration(mean_seconds)
        slowest = format_short_duration(slowest_seconds)
        lines.append(f"Time for a replication: {mean} on average, {slowest} for the slowest")
    if peak_bytes := resources["peak_bytes"]:
        lines.append(f"Peak memory of a worker: {peak_bytes / 2**20:,.0f} MiB")
        if resources["peak_may_be_less"]:
            lines.append(
                "  That includes code which has since been changed or left out. To measure again, "
                "add a few --reps."
            )
        if unmeasured := resources["unmeasured_cells"]:
            lines.append(
                f"  That lacks {unmeasured:,} of {format_count(cell_count, 'cell')}, or some of "
                "their methods. They may need more memory and time."
            )
    values = {"--memory": resources["memory"], "--walltime": resources["walltime"]}
    if flags := [f"{flag} {value}" for flag, value in values.items() if value]:
        lines.append(f"On a cluster, ask for at least: {' '.join(flags)}")
    if failed := resources["out_of_memory"]:
        lines.append(
            f"{format_count(failed, 'result')} failed, probably for lack of memory, so the need is "
            "not known. Ask for twice the --memory that the run had, and add --retry-failed."
        )
    return lines


def _node_lines(sentences: list[str]) -> list[str]:
    lines = sentences[:MESSAGES_SHOWN]
    if further := len(sentences) - len(lines):
        lines.append(f"--json has remarks on {format_count(further, 'further node')}.")
    return lines


def _job_line(job: JobStatus) -> str:
    line = "Slurm job {id} ({name}): {state} {where}".format(**job)
    return f"{line}. It cannot start. {job['remedy']}." if job["remedy"] else line


def _slow_step_lines(status: StoreStatus) -> list[str]:
    if not status["slow"]:
        return []
    prefix = "Slow" if status["state"] == "running" else "Slow when the last run ended"
    lines = [f"{prefix}: {problems.describe_slow_step(step)}" for step in status["slow"]]
    return [*lines, "To give up on such a step, set `timeout` in the experiment."]


def _how_to_finish(status: StoreStatus) -> str:
    # `--reps` applies to all cells, so suggest it only if they all have the same number of
    # replications, or if the experiment has a `precision`, which the key "precise" indicates.
    do_reps_suit_all = all(
        cell["total"] == status["reps"] or "precise" in cell for cell in status["cells"]
    )
    how = f"with --reps {status['reps']}" if status["reps"] and do_reps_suit_all else "again"
    return f"No run is active. To finish, run or submit it {how}."
