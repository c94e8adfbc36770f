"""A bad node costs only time, and the study's own failures are stored. The cluster is simulated."""

import random

import pytest
from fake_cluster import CANNOT_LOAD, DIES, RETIRES, SimulatedRun

from mcsim.errors import RunError

MISSING = "FileNotFoundError: Rscript"


def fails_on(*bad_nodes, methods="ab"):
    return lambda node, rep, method, _: MISSING if node in bad_nodes and method in methods else None


def total_calls(run):
    return run.pool.calls.total()


@pytest.mark.parametrize("methods", ["ab", "b"])
@pytest.mark.parametrize("arrivals", [{}, {"bad": 15}, {"good": 15}, {"good": 100}])
def test_a_node_on_which_a_method_fails_is_named_and_left(methods, arrivals):
    run = SimulatedRun({"good": 1, "bad": 4}, fails_on("bad", methods=methods), arrivals=arrivals)
    assert not run.failed
    assert list(run.bad_nodes) == ["bad"]
    assert run.log[-1].startswith(
        "Node bad is no longer used. Replications fail there, and succeed"
    )
    assert MISSING in run.log[-1]
    assert (
        max(run.pool.calls.values()) == 1
    )  # no success is computed twice, and no node asked twice


def test_two_bad_nodes_do_not_confirm_each_other():
    nodes = {"bad-1": 2, "bad-2": 2, "good": 1}
    for arrivals in ({}, {"good": 20}):
        run = SimulatedRun(nodes, fails_on("bad-1", "bad-2"), arrivals=arrivals)
        assert not run.failed
        assert sorted(run.bad_nodes) == ["bad-1", "bad-2"]


@pytest.mark.parametrize("others", [{"good": 1}, {}])
def test_a_node_that_breaks_during_the_run(others):
    def behave(node, rep, method, _):
        return "OSError: Stale file handle" if node == "bad" and rep > 52 else None

    on_request = [] if others else ["good"]
    run = SimulatedRun({"bad": 1, "good": 1}, behave, on_request=on_request)
    assert not run.failed
    assert list(run.bad_nodes) == ["bad"]


def test_a_node_that_has_only_lost_a_task_is_still_asked_for_its_opinion():
    fates = iter([RETIRES])
    run = SimulatedRun(
        {"a-good": 1, "bad": 1}, lambda node, *_: MISSING if node == "bad" else next(fates, None), 1
    )
    assert not run.failed


def test_a_node_that_breaks_with_the_message_of_the_studys_own_failures():
    def behave(node, rep, method, _):
        return "ValueError" if rep % 7 == 0 or (node == "bad" and rep > 200) else None

    run = SimulatedRun({"bad": 1, "good": 1}, behave, reps=400)
    assert run.failed == {(rep, method) for rep in range(0, 400, 7) for method in "ab"}


def test_a_run_stops_if_a_method_has_worked_only_on_a_node_that_is_set_aside():
    def behave(node, rep, method, _):
        return MISSING if (node, method) in [("n1", "a"), ("n2", "b")] else None

    with pytest.raises(RunError, match=r"fails on n. although it has worked on another node"):
        SimulatedRun({"n1": 1, "n2": 1}, behave, size=1)


def test_a_run_whose_only_node_is_bad_asks_for_another():
    run = SimulatedRun({"bad": 8, "good": 1}, fails_on("bad", methods="b"), on_request=["good"])
    assert not run.failed
    assert run.log[0].startswith("A method is failing on bad.")


def test_a_failure_that_waits_for_another_node_is_shown_meanwhile(monkeypatch):
    monkeypatch.setattr("mcsim.engine.cluster.second_opinion.QUIET_SECONDS", -1)
    run = SimulatedRun({"bad": 1, "good": 1}, fails_on("bad"), arrivals={"good": 100})
    assert (run.requests, run.log[0].endswith(f"a: {MISSING}")) == (0, True)


def test_with_no_other_node_the_failures_count_and_the_node_is_named():
    run = SimulatedRun({"only": 2}, fails_on("only", methods="b"), reps=1000)
    assert run.failed == {(rep, "b") for rep in range(1000)}
    assert (total_calls(run), run.requests) == (2000, 1)
    assert "If only is to blame" in run.log[-1]


@pytest.mark.parametrize("options", [{}, {"finder": None}])
def test_on_one_node_a_method_that_fails_at_times_costs_nothing_extra(options):
    def behave(node, rep, method, _):
        return "LinAlgError: singular" if rep % 3 == 1 and method == "a" else None

    run = SimulatedRun({"only": 2}, behave, **options)
    assert run.failed == {(rep, "a") for rep in range(1, 200, 3)}
    assert (total_calls(run), run.requests, run.log) == (400, 0, [])


def test_a_single_node_is_named_if_a_method_has_only_failed_there_in_one_cell():
    def behave(node, rep, method, _):
        return MISSING if rep // 5 % 2 and method == "a" else None

    run = SimulatedRun({"only": 1}, behave, cells=2)
    assert (len(run.failed), run.requests) == (100, 0)
    assert [line[:39] for line in run.log] == ["On only, a has only failed in some cell"]


@pytest.mark.parametrize("every", [1, 3])
def test_the_studys_own_failures_are_stored_and_few_are_computed_twice(every):
    """The small node would be a bottleneck if it had to confirm each failure of the large one."""

    def behave(node, rep, method, _):
        return f"ValueError: rank {rep}" if rep % every == 0 and method == "b" else None

    run = SimulatedRun({"large": 8, "small": 1, "third": 1}, behave, reps=3000)
    assert run.failed == {(rep, "b") for rep in range(0, 3000, every)}
    assert total_calls(run) < 1.1 * 6000
    assert not run.log


def test_a_study_that_fails_at_random_gets_no_node_set_aside():
    rng = random.Random(0)
    nodes = {f"n{i}": 2 for i in range(20)}
    run = SimulatedRun(nodes, lambda *_: "Timeout" if rng.random() < 0.05 else None, reps=3000)
    assert not list(run.bad_nodes)
    assert "that other nodes then computed" in run.log[0]


@pytest.mark.parametrize("seed", range(9))
def test_exactly_the_studys_own_failures_are_stored_on_any_cluster(seed):
    rng = random.Random(seed)
    nodes = {f"n{i}": rng.choice([1, 2, 16]) for i in range(rng.randint(2, 6))}
    faults = [MISSING, CANNOT_LOAD, "only b"]
    bad = {node: rng.choice(faults) for node in rng.sample(sorted(nodes), len(nodes) // 2)}
    own = {(rep, "b") for rep in range(300) if rng.random() < seed % 3 / 5}

    def behave(node, rep, method, _):
        if node in bad and (bad[node] != "only b" or method == "b"):
            return bad[node]
        if rng.random() < 0.005:
            return RETIRES
        return "ValueError" if (rep, method) in own else None

    arrivals = {node: rng.choice([0, 0, 20]) for node in nodes}
    run = SimulatedRun(nodes, behave, 300, rng.choice([1, 7]), arrivals)
    assert run.failed == own
    assert set(run.bad_nodes) <= bad.keys()


def test_a_node_that_cannot_load_the_study():
    def behave(node, *_):
        return CANNOT_LOAD if node != "good" else None

    run = SimulatedRun({"bad": 4, "good": 1}, behave, on_request=["good"])
    assert run.log == ["Node bad is no longer used. There, no package on bad"]
    for nodes in ({"n1": 1}, {"n1": 2, "n2": 2}):
        with pytest.raises(RunError, match="no package on n"):
            SimulatedRun(nodes, behave)


def test_a_study_that_stops_loading_on_every_node_ends_the_run():
    with pytest.raises(RunError, match="no package on n"):
        SimulatedRun({"n1": 1, "n2": 1}, lambda node, rep, *_: CANNOT_LOAD if rep > 30 else None)


@pytest.mark.parametrize("nodes", [{"n1": 4}, {"n1": 2, "n2": 2}])
def test_only_the_replication_that_takes_its_worker_down_is_blamed(nodes):
    run = SimulatedRun(nodes, lambda node, rep, *_: DIES if rep == 5 else None, reps=40, size=10)
    assert run.failed == {(5, "a"), (5, "b")}
    assert "Ask for more --memory" in run.stored[5, "a"]
    assert not list(run.bad_nodes)


@pytest.mark.parametrize("fate", [DIES, "OutOfMemory: the system killed the process"])
def test_replications_that_fit_into_memory_only_alone_succeed(fate):
    def behave(node, rep, method, company):
        return fate if company and rep % 4 == 0 else None

    run = SimulatedRun({"n1": 4}, behave, reps=24, size=3)
    assert not run.failed
    assert ("more --memory" in "".join(run.log)) == (fate != DIES)


@pytest.mark.parametrize(("reps", "on_request"), [(200, []), (200, ["good"]), (1, ["good"])])
def test_a_node_whose_workers_die_whatever_they_compute(reps, on_request):
    def behave(node, *_):
        return DIES if node == "bad" else None

    run = SimulatedRun({"bad": 2, "good": 1}, behave, reps, on_request=on_request)
    assert not run.failed
    assert ("workers in a row have died there" if reps > 1 else "Node bad failed") in run.log[-1]


def test_a_replication_that_outlasts_its_workers_stops_the_run():
    def behave(node, rep, *_):
        return RETIRES if rep == 3 else None

    with pytest.raises(RunError, match=r"a replication takes .* longer --walltime"):
        SimulatedRun({"n1": 1}, behave, reps=5, size=1, lifetime=110)


def test_workers_that_retire_early_in_a_replication_do_not_count_against_it():
    fates = iter([RETIRES] * 10)
    run = SimulatedRun({"n1": 1}, lambda *_: next(fates, None), reps=1, lifetime=1000)
    assert not run.failed
