"""`mcsim.submit` and `mcsim cancel` on the test bed."""

from pathlib import Path

import pytest
from helpers import contents, done, wait_for

SCRIPT = """
import os, sys, time
import mcsim

def simulate(rng, replication):
    while replication > 3 and os.path.exists("gate"):
        time.sleep(0.1)
    return rng.normal()

study = mcsim.Experiment(simulate=simulate, analyse=lambda x: {"b": x}, reps=12, block=1)
if sys.argv[1] == "start":
    mcsim.submit(study, "s.zarr", workers=1)
else:
    submitted = mcsim.submit(study, "s.zarr", nodes=1, wait=True)
    assert submitted.equals(mcsim.run(study, "local.zarr", workers=1))
"""


@pytest.mark.slow
def test_a_python_study_is_submitted_cancelled_and_finished(bed):
    Path("script.py").write_text(SCRIPT)
    Path("gate").touch()
    other = bed.shell("mcsim submit study.toml --slurm sbatch=--hold").stdout.strip()
    bed.shell("python script.py start")
    wait_for(lambda: done("s.zarr"))
    assert "1 worker job" in bed.shell("mcsim cancel s.zarr").stdout
    wait_for(lambda: bed.queue() == [other])
    assert 0 < done("s.zarr") < 12
    Path("gate").unlink()
    bed.shell("python script.py finish")
    assert contents("s.zarr") == contents("local.zarr")
