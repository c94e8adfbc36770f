"""Which of Slurm's faults a driver waits out, and on which it stops. Slurm is simulated."""

import itertools
from pathlib import Path

import pytest

from mcsim.engine.cluster.bad_nodes import BadNodes
from mcsim.engine.cluster.jobs import JobWorkers
from mcsim.engine.cluster.site import Site
from mcsim.errors import RunError

AT_THE_LIMIT = (
    "sbatch: error: QOSMaxSubmitJobPerUserLimit\nsbatch: error: Batch job submission failed: Job "
    "violates accounting/QOS policy (job submit limit, user's size and/or time limits)"
)


class Driver:
    """A `JobWorkers` that is polled as the autoscaler's thread does, on Slurm's simulated clock."""

    def __init__(self, slurm, workers=2, **site):
        self.slurm = slurm
        self.log = []
        self.bad_nodes = BadNodes(lambda node, sentence: self.log.append(sentence))
        folder = Path("s.zarr.run").absolute()
        folder.mkdir(exist_ok=True)
        arguments = (Site(**site), 1, workers, Path("s.zarr"), folder, self.bad_nodes)
        self.jobs = JobWorkers(slurm, *arguments, self.log.append)
        self.wanted = 100

    def wait(self, seconds, meanwhile=lambda: None):
        end = self.slurm.now + seconds
        while self.slurm.now < end:
            self.jobs.poll(self.wanted)
            meanwhile()
            self.slurm.sleep(0.5)
        return self


def start_jobs(slurm, broken_nodes):
    """Start the waiting jobs on broken nodes by preference, since those are always idle."""
    for number in slurm.alive("PENDING"):
        allowed = slurm.nodes - set(slurm.jobs[number].excluded.split(","))
        node = min(allowed, key=lambda node: (node not in broken_nodes, node))
        slurm.connect(number, node)
        if node in broken_nodes:
            Path(f"s.zarr.run/logs/worker-{number}.out").write_text("module: not found")
            slurm.end(number, "FAILED")


@pytest.mark.parametrize(
    "message",
    ["slurm_load_jobs error: Unexpected message received", "Munge encode failed", "never seen yet"],
)
def test_any_error_of_squeue_is_waited_out_with_a_growing_pause(slurm, message):
    driver = Driver(slurm).wait(1, lambda: start_jobs(slurm, [])).wait(5)
    slurm.calls.clear()
    slurm.errors["squeue"] = [message] * 40
    driver.wait(3600)
    pauses = [later - earlier for (earlier, _), (later, _) in itertools.pairwise(slurm.calls)]
    assert pauses == sorted(pauses)
    assert (pauses[0] < 10, pauses[-1]) == (True, 60)
    assert slurm.alive() == ["101", "102"]
    assert sum(message in line for line in driver.log) == 1


def test_a_submit_limit_is_waited_out_for_as_long_as_other_jobs_fill_it(slurm):
    for _ in range(2):  # the driver's own job, and one more
        slurm.sbatch(["--job-name=other", "other.sbatch"])
    slurm.errors["sbatch"] = [AT_THE_LIMIT] * 100
    driver = Driver(slurm).wait(3000)
    assert (len(slurm.alive()), driver.jobs.is_queued) == (2, True)
    driver.wait(4000)
    assert len(slurm.alive()) == 4


@pytest.mark.parametrize(
    ("message", "seconds"),
    [(AT_THE_LIMIT, 600), ("the site's filter says no", 600), ("Invalid partition name", 0)],
)
def test_a_refusal_that_lasts_stops_a_run_without_workers(slurm, message, seconds):
    slurm.errors["sbatch"] = [message] * 100
    began = slurm.now
    with pytest.raises(RunError, match=r"(?s)no worker job could be submitted.*--nodes or --array"):
        Driver(slurm).wait(1000)
    assert seconds <= slurm.now - began < seconds + 70


def test_no_refusal_stops_a_run_that_has_workers(slurm):
    driver = Driver(slurm).wait(1, lambda: start_jobs(slurm, []))
    slurm.errors["sbatch"] = ["Invalid partition name"] * 100
    slurm.end("102", "COMPLETED")
    driver.wait(2000)
    assert slurm.alive() == ["101"]


@pytest.mark.parametrize("goes_through", [False, True])
@pytest.mark.parametrize("message", ["Socket timed out on send/recv", "never seen yet"])
def test_a_failed_sbatch_neither_loses_nor_doubles_a_job(slurm, message, goes_through):
    failures = iter([True, False, True])

    def fail_at_times(output):
        if next(failures, False):
            if not goes_through:
                del slurm.jobs[output.strip()]
            raise OSError(message)
        return output

    slurm.wrappers["sbatch"] = fail_at_times
    Driver(slurm).wait(100)
    assert list(slurm.jobs) == slurm.alive() == ["101", "102"]


def test_an_sbatch_that_prints_a_banner_with_digits(slurm):
    slurm.wrappers["sbatch"] = "Maintenance on 3 May\n{}2027\nQuota: 80% used\n".format
    Driver(slurm).wait(1000)
    assert list(slurm.jobs) == ["101", "102"]


def test_jobs_that_squeue_never_shows_are_not_submitted_without_end(slurm):
    slurm.wrappers["squeue"] = lambda output: ""
    Driver(slurm).wait(100).wait(2000, lambda: start_jobs(slurm, []))
    assert list(slurm.jobs) == ["101", "102"]


@pytest.mark.parametrize(
    ("reason", "setting"),
    [
        ("PartitionTimeLimit", "--walltime"),
        ("QOSMaxWallDurationPerJobLimit", "--walltime"),
        ("AssocMaxMemPerJob", "--memory"),
        ("QOSMaxCpuPerJobLimit", "--cores"),
        ("InvalidAccount", "--account"),
        ("Priority", None),
        ("QOSMaxCpuPerUserLimit", None),
        ("ReqNodeNotAvail, Reserved for maintenance", None),
    ],
)
def test_a_run_stops_only_if_its_jobs_can_never_start(slurm, reason, setting):
    driver = Driver(slurm).wait(1)
    for job in slurm.jobs.values():
        job.where = f"({reason})"
    if setting:
        with pytest.raises(RunError, match=f"can never start.*{reason}.*{setting}"):
            driver.wait(60)
    else:
        assert reason in driver.wait(5000).log[-1]


def test_a_node_whose_jobs_die_is_excluded_beside_those_that_the_user_excludes(slurm):
    driver = Driver(slurm, workers=4, sbatch=["-x n9"]).wait(1)
    slurm.start("101", "n1")  # it is healthy, and slow to connect
    driver.wait(30, lambda: start_jobs(slurm, ["n2"]))
    assert [slurm.jobs[number].where for number in slurm.alive()] == ["n1"] * 4
    assert slurm.jobs[slurm.alive()[-1]].excluded == "n9,n2"
    (notice,) = [line for line in driver.log if "no longer used" in line]
    assert notice.startswith("Node n2")
    assert notice.endswith("module: not found")


@pytest.mark.parametrize("node_count", [1, 2, 500])
def test_jobs_that_die_on_every_node_stop_the_run(slurm, node_count):
    slurm.nodes = {f"n{i}" for i in range(node_count)}
    with pytest.raises(RunError, match=r"(?s)never connect.*module: not found"):
        Driver(slurm).wait(600, lambda: start_jobs(slurm, slurm.nodes))
    assert len(slurm.jobs) <= 16


def test_the_jobs_on_a_bad_node_are_replaced_and_waiting_ones_keep_their_place(slurm):
    driver = Driver(slurm, workers=3).wait(1)
    slurm.connect("101", "n1")
    slurm.connect("102", "n2")
    driver.bad_nodes.add("n2", "Replications fail there.")
    driver.wait(10)
    assert slurm.alive() == ["101", "103", "104"]
    assert [slurm.jobs[number].excluded for number in ("103", "104")] == ["n2", "n2"]


@pytest.mark.parametrize("fate", ["connects", "waits", "is refused"])
def test_one_more_job_is_submitted_to_try_another_node(slurm, fate):
    slurm.nodes = {"n1"} if fate == "is refused" else {"n1", "n2"}
    driver = Driver(slurm).wait(10, lambda: start_jobs(slurm, []))
    assert not driver.jobs.expects_other_node({"n1"}, may_ask=False)
    assert driver.jobs.expects_other_node({"n1"}, may_ask=True)
    driver.wait(100)
    assert driver.jobs.expects_other_node({"n1"}, may_ask=True) == (fate != "is refused")
    assert [job.excluded for job in slurm.jobs.values()][2:] == ["n1"] * (fate != "is refused")
    driver.wait(600, lambda: fate == "connects" and start_jobs(slurm, []))
    assert driver.jobs.expects_other_node({"n1"}, may_ask=True) == (fate == "connects")


@pytest.mark.parametrize("is_requeued", [False, True])
def test_a_job_that_waits_for_another_node_does_not_stand_in_for_a_regular_one(slurm, is_requeued):
    driver = Driver(slurm, workers=1).wait(10, lambda: start_jobs(slurm, []))
    driver.jobs.expects_other_node({"n1"}, may_ask=True)
    driver.wait(10)
    slurm.end("101", "COMPLETED")
    if is_requeued:
        driver.jobs.close(keeps_jobs=True)
        driver = Driver(slurm, workers=1)
    driver.wait(100)
    assert slurm.alive() == (["103"] if is_requeued else ["102", "103"])
    driver.wait(600)
    assert slurm.alive() == ["103"]


def test_the_next_driver_adopts_the_jobs_unless_their_script_has_changed(slurm):
    first = Driver(slurm).wait(1)
    slurm.start("101", "n1")
    first.jobs.close(keeps_jobs=True)
    slurm.errors["squeue"] = ["Unexpected message received"]
    Driver(slurm).wait(100)
    assert slurm.alive() == ["101", "102"]
    Driver(slurm, memory="2G").wait(100)
    assert slurm.alive() == ["103", "104"]


def test_the_jobs_follow_the_work_that_is_left(slurm):
    driver = Driver(slurm, workers=40).wait(10)
    assert len(slurm.alive()) == 40
    driver.wanted = 3
    driver.wait(100)
    assert slurm.alive() == ["101", "102", "103"]
