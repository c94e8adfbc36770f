"""python -m benchmarks [PART]... runs those of `PARTS` that are named, by default all."""

import platform
import re
import sys
from pathlib import Path

from benchmarks import checks, dashboard, export, framework, large, r_steps, slurm, solver, thousand

PARTS = {
    "solver": solver.main,
    "large": large.main,
    "framework": framework.main,
    "checks": checks.main,
    "dashboard": dashboard.main,
    "export": export.main,
    "r": r_steps.main,
    "slurm": slurm.main,
    "thousand": thousand.main,
}

if unknown := set(sys.argv[1:]) - PARTS.keys():
    sys.exit(f"no such part: {', '.join(unknown)}. Choose from {', '.join(PARTS)}")
about = Path("/proc/cpuinfo")
models = re.findall(r"model name\s*: (.*)", about.read_text()) if about.exists() else []
print(f"{len(models)} × {models[0]}" if models else platform.machine(), end=", ")
print(f"Python {platform.python_version()}")
for part in sys.argv[1:] or PARTS:
    PARTS[part]()
