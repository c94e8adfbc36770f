"""How a job goes on after its walltime, or on another node. Slurm is simulated."""

import signal
from pathlib import Path
from types import SimpleNamespace

import pytest

from mcsim.driver.run.slurm_job import SlurmJob, within_job
from mcsim.engine.cluster.slurm import worker_job_name
from mcsim.engine.store import run_notes
from mcsim.engine.store.revisions import RerunRequest
from mcsim.errors import RunError, Stopped

STORE = Path("s.zarr")
FORBIDDEN = "Requested operation is presently disabled for job 7"


@pytest.fixture(autouse=True)
def _in_task_3_of_job_7(slurm, monkeypatch):
    Path("s.zarr.run").mkdir()
    Path("s.zarr.run/job.sbatch").write_text("#SBATCH --job-name=mine\n#SBATCH --array=0-9\n")
    for name, value in {"JOB_ID": "12", "ARRAY_JOB_ID": "7", "ARRAY_TASK_ID": "3"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)


def reach_the_walltime():
    raise Stopped


def run_that(execute, has_advanced=True, queued_seconds=-1):
    progress = SimpleNamespace(log=lambda message: None)
    return SimpleNamespace(**locals())


def commands(slurm, program):
    return [" ".join(words[1:]) for _, words in slurm.calls if words[0] == program]


def test_a_requeue_is_tried_again_while_munge_is_down(slurm):
    slurm.errors["scontrol"] = ["Munge encode failed"] * 4
    with pytest.raises(Stopped, match="7_3 is requeued"):
        SlurmJob(STORE, "7_3", 3, True).finish_or_requeue(run_that(reach_the_walltime))
    assert not slurm.jobs


def test_where_requeueing_is_forbidden_a_successor_goes_on(slurm, monkeypatch):
    slurm.errors["scontrol"] = [FORBIDDEN]
    with pytest.raises(Stopped, match="job 101 goes on"):
        SlurmJob(STORE, "7_3", 3, True).finish_or_requeue(run_that(reach_the_walltime))
    successor = slurm.jobs["101"]
    assert successor.options[-2:] == ["--dependency=afterany:7_3", "--array=3"]
    assert (successor.name, successor.arguments) == ("mine", ["--first-job", "7_3"])

    redo = RerunRequest(redo=["mean"])
    first_request = within_job(redo, "7_3", True)
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "101")
    assert within_job(redo, "7_3", True) == first_request  # so the method is not discarded again
    assert within_job(redo, "101_3", True) != first_request


@pytest.mark.parametrize("is_submitted", [False, True])
def test_a_job_that_cannot_go_on_says_what_to_do_and_cancels_its_workers(slurm, is_submitted):
    slurm.sbatch([f"--job-name={worker_job_name(STORE)}", "worker.sbatch"])
    slurm.errors = {"scontrol": [FORBIDDEN], "sbatch": ["Access/permission denied"]}
    with pytest.raises(RunError, match=r"(?s)cannot be requeued.*is saved, so submit it again"):
        SlurmJob(STORE, "7_3", 3, is_submitted).finish_or_requeue(run_that(reach_the_walltime))
    assert not slurm.alive()


def test_only_walltimes_in_a_row_with_workers_and_no_result_end_the_requeueing(slurm):
    job = SlurmJob(STORE, "7_3", 3, True)
    stalled = run_that(reach_the_walltime, has_advanced=False)
    waiting = run_that(reach_the_walltime, has_advanced=False, queued_seconds=1000)
    for run in [stalled, stalled, run_that(reach_the_walltime), stalled, *[waiting] * 4, stalled]:
        with pytest.raises(Stopped):
            job.finish_or_requeue(run)
    with pytest.raises(RunError, match=r"in 3 walltimes in a row.*longer --walltime"):
        job.finish_or_requeue(stalled)


def test_an_array_task_moves_once_and_avoids_the_nodes_that_others_have_left(slurm):
    slurm.nodes = {"n1", "n2", "n3", "n4"}
    run_notes.write_note(STORE, "nodes-0", {"job": "7_0", "nodes": {}, "excluded": ["n2"]})
    run_notes.write_note(STORE, "nodes-1", {"job": "5_1", "nodes": {}, "excluded": ["n3"]})
    job = SlurmJob(STORE, "7_3", 3, True)
    assert not job.expects_other_node({"n1"}, may_ask=False)
    with pytest.raises(Stopped, match="requeued"):
        job.finish_or_requeue(run_that(lambda: job.expects_other_node({"n1"}, may_ask=True)))
    assert commands(slurm, "scontrol") == ["requeue 7_3", "update JobId=7_3 ExcNodeList=n1,n2"]
    assert list(run_notes.read_note(STORE, "nodes-3")["nodes"]) == ["n1"]

    assert not job.expects_other_node({"n3"}, may_ask=True)


def test_an_array_task_stays_if_its_partition_has_no_other_node(slurm):
    slurm.nodes = {"n1"}
    assert not SlurmJob(STORE, "7_3", 3, True).expects_other_node({"n1"}, may_ask=True)
    assert not commands(slurm, "scontrol")
