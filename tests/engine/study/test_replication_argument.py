"""A function may ask for the number of its replication."""

import numpy as np
import pytest

import mcsim


def number_seen(analyse, **keys):
    study = mcsim.Experiment(simulate=lambda: 0, analyse=analyse, **keys)
    return mcsim.replay(study, 7)[1]["analyse"]["result"]


def test_a_study_that_has_its_own_value_of_that_name_keeps_it():
    assert number_seen(lambda data, replication: replication) == 7
    assert number_seen(lambda data, replication: replication, parameters={"replication": 3}) == 3
    assert number_seen(lambda data, replication=2: replication) == 2
    assert number_seen(lambda data, **keywords: len(keywords)) == 0


@pytest.mark.slow
def test_every_kind_of_function_gets_the_number_in_a_run(run):
    study = mcsim.Experiment(
        simulate=lambda replication: (np.arange(30.0), np.full(30, 10.0 * replication)),
        methods={
            "plain": lambda data, replication: {"sum": data[1][0] + replication},
            "forecast": {"forecaster": lambda x, y, x_new, taus, replication: [replication]},
        },
        forecast={"taus": [0.5]},
    )
    run(study, "s.zarr", reps=2)
    results = run(study, "s.zarr", reps=4)
    assert results["sum"].sel(methods="plain").values.tolist() == [0, 11, 22, 33]
    assert results["fpe"].sel(methods="forecast").values.ravel().tolist() == [0, 4.5, 9, 13.5]


@pytest.mark.slow
def test_a_run_points_out_a_default_that_hides_the_number(client, capsys):
    study = mcsim.Experiment(simulate=lambda replication=0: replication, analyse=float)
    mcsim.run(study, reps=2, client=client)
    assert "default for its argument `replication`" in capsys.readouterr().err
