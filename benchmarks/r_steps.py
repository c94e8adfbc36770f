"""What a call of a step in R costs, beside the work that R does in it."""

import os
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.measuring import heading, line
from mcsim.engine.usercode.context import UserCodeContext
from mcsim.engine.usercode.r.functions import RFunction
from mcsim.engine.usercode.snapshot import Snapshot
from mcsim.processes import Sample

CALLS = 300
CODE = """
library(quantreg)
nothing <- function(data) list(estimate = 1)
lasso <- function(data) list(b = rq.fit.lasso(cbind(1, data$x), data$y, lambda = 20)$coefficients)
"""


def median_seconds(function: RFunction, data: object) -> float:
    times = []
    for _ in range(CALLS):
        started = time.perf_counter()
        function(data).as_results()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def main() -> None:
    heading("A call of a function in R, with seeding and both conversions")
    rng = np.random.default_rng(0)
    sample = Sample(rng.normal(size=(500, 12)), rng.normal(size=500))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "steps.R")
        path.write_text(CODE)
        with UserCodeContext(Snapshot(folder, os.getcwd())).active():
            started = time.perf_counter()
            nothing = RFunction.load(str(path), "nothing")
            line("starting R, and loading quantreg", f"{time.perf_counter() - started:.2f} s")
            lasso = RFunction.load(str(path), "lasso")
            bare = median_seconds(nothing, 1.0)
            with_sample = median_seconds(nothing, sample)
            fit = median_seconds(lasso, sample)
    line("no work, on one number", f"{bare * 1e3:.2f} ms")
    line("no work, on 500 × 12", f"{with_sample * 1e3:.2f} ms")
    line("quantreg's lasso, on 500 × 12", f"{fit * 1e3:.2f} ms")
    line("no work over the lasso", f"{with_sample / fit:.2f}")
