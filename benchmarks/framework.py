"""What running costs beyond the study's own work, and how that grows."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.measuring import heading, line, usage, verdict
from benchmarks.release import released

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
    verdict("the workers' time in the kernels", 100 * two["kernels"] / two["wall"], "%", least=85)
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

    heading("The smallest run, of one trivial replication, beside release 1.0.0")
    before, now = smallest_runs()
    line("release 1.0.0, this one", f"{before:.2f} s, {now:.2f} s")
    verdict("this one over that", now / before, "×", most=1.3)


def smallest_runs() -> list[float]:
    """Median times, taking turns."""
    with released() as folder:

        def once(home: str, turn: int) -> float:
            command = [sys.executable, "-P", "-m", "mcsim", "run", TRIVIAL, "--reps", "1"]
            command += ["--out", f"{folder}/{turn}"]
            environment = os.environ | {"PYTHONPATH": home, "PYTHONDONTWRITEBYTECODE": ""}
            started = time.perf_counter()
            subprocess.run(command, env=environment, capture_output=True, check=True)
            return time.perf_counter() - started

        times = [once(home, turn) for turn, home in enumerate([folder, "."] * 8)]
    return [statistics.median(times[2::2]), statistics.median(times[3::2])]
