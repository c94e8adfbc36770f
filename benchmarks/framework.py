"""What running costs beyond the study's own work, and how that grows."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from .measuring import heading, line, usage, verdict

TRIVIAL = str(Path(__file__).with_name("trivial.toml"))


def driven(experiment: str, workers: int, *settings: str) -> dict[str, Any]:
    # Beside the project, since /tmp may be in memory, where saving costs nothing.
    with tempfile.TemporaryDirectory(dir=".", suffix=".zarr") as folder:
        store = Path(folder, "store")
        command = ["-m", "benchmarks.driven", experiment, str(store), str(workers), *settings]
        used = usage([sys.executable, *command])
        return json.loads(used.output) | used._asdict() | {"files": len([*store.rglob("*")])}


def main() -> None:
    heading("paper-main at full size, start-up aside")
    one, two = driven("paper-main", 1), driven("paper-main", 2)
    line("one worker, two workers", f"{one['wall']:.1f} s, {two['wall']:.1f} s")
    verdict("two workers against one", one["wall"] / two["wall"], "×", least=1.8)
    verdict("the workers' time in the kernels", 50 * two["kernels"] / two["wall"], "%", least=85)
    verdict("the largest process", two["largest_megabytes"], " MB", most=500)

    heading("A trivial study on one worker: 100,000 and 1,000,000 replications")
    small, large = (driven(TRIVIAL, 1, f"reps={reps}") for reps in (10**5, 10**6))
    line("time", f"{small['seconds']:.1f} s, {large['seconds']:.1f} s")
    line("the driver's memory", f"{small['own_megabytes']:.0f} MB, {large['own_megabytes']:.0f} MB")
    verdict("time, larger over smaller", large["seconds"] / small["seconds"], "×", most=11)
    verdict(
        "memory, larger over smaller",
        large["own_megabytes"] / small["own_megabytes"],
        "×",
        most=1.2,
    )
    verdict("files and folders", large["files"], "", most=4999)
    verdict("a replication, start-up included", large["seconds"], " µs", most=50)

    heading("The driver with its scheduler, which share a process")
    tiny = driven(TRIVIAL, 1, "reps=2000", "block=1")
    line("a block of one result, back to back", f"{1000 * tiny['wall'] / tiny['blocks']:.1f} ms")
    busy = driven(TRIVIAL, 1, "reps=1000", "block=1", "parameters.results=6")
    cost = max(busy["wall"], busy["driver"]) / busy["blocks"]
    line("a block of six, as paper-main has", f"{1000 * cost:.1f} ms")
    for seconds in (two["workers"] / two["blocks"], 15, 60):
        line(f"projected saturation, blocks of {seconds:.2g} s", f"{seconds / cost:,.0f} workers")
