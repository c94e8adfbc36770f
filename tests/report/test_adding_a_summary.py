"""A new kind of summary takes one module, and one line that registers the module.

This file is such a module: its `KINDS` defines the mean absolute error.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import add_as_contributing_says, frame
from scipy import stats

import mcsim
from mcsim.report.summaries import kinds
from mcsim.report.summaries.kinds import Kind, OperandValues, Terms
from mcsim.report.summaries.moments import Moments


def _absolute_error(operands: OperandValues) -> Terms:
    return (np.abs(operands["of"] - operands["truth"]),)


KINDS = {
    "mae": Kind(
        required_keys={"truth"},
        terms=_absolute_error,
        from_moments=Moments.mean,
        is_spread=True,
    ),
}


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr(kinds, "KIND_MODULES", [*kinds.KIND_MODULES, __name__])


def absolute_errors(results):
    """Return the study's absolute errors, as (cells, methods, replications)."""
    return np.abs(results["estimate"].transpose("n", "methods", "replication").values - 1)


def assert_are_means_of(rows, terms):
    np.testing.assert_allclose(rows["value"], terms.mean(axis=-1).ravel())
    np.testing.assert_allclose(rows["mcse"], stats.sem(terms, axis=-1).ravel())


@pytest.mark.slow
@pytest.mark.usefixtures("registered")
def test_a_new_kind_works_in_python(run, study):
    results = run(study)
    errors = absolute_errors(results)
    summaries = {"error": {"kind": "mae", "of": "estimate", "truth": 1}}
    assert_are_means_of(mcsim.summarise(results, summaries), errors)
    paired = mcsim.summarise(results, summaries, against="mean")
    assert_are_means_of(paired, errors[:, 1] - errors[:, 0])
    assert {"error", "estimate-distribution"} <= mcsim.plots(results, summaries).keys()
    with pytest.raises(mcsim.InputError, match=r"truth: a summary of kind 'mae' needs this key"):
        mcsim.summarise(results, {"estimate": {"kind": "mae"}})


@pytest.mark.slow
@pytest.mark.usefixtures("registered")
def test_a_new_kind_works_in_a_spec_and_its_tables(run, cli, study):
    summaries = '[summaries]\nestimate = { kind = "mae", truth = 1, digits = 4 }'
    Path(study).write_text(Path(study).read_text() + summaries)
    errors = absolute_errors(run(study, "s.zarr"))
    assert_are_means_of(frame(cli("tables", "s.zarr", "--format", "csv").out), errors)
    assert f"{errors[0, 0].mean():.4f}" in cli("tables", "s.zarr").out


def test_a_kind_is_unknown_until_its_module_is_registered():
    with pytest.raises(mcsim.InputError, match="there is no kind 'mae'"):
        mcsim.Experiment(simulate=float, analyse=float, summaries={"x": {"kind": "mae"}})


@pytest.mark.parametrize("from_moments", [None, Moments.sd])
def test_a_kind_that_cannot_give_paired_differences_is_refused(from_moments):
    with pytest.raises(TypeError, match="from_sample"):
        Kind(terms=_absolute_error, from_moments=from_moments)


@pytest.mark.slow
def test_the_summary_in_contributing_needs_one_file_and_one_line(run, study):
    environment = add_as_contributing_says(
        "mcsim/report/summaries/absolute_error.py", "mcsim/report/summaries/kinds.py"
    )
    errors = absolute_errors(run(study, "s.zarr"))
    script = """
import mcsim
print(mcsim.summarise("s.zarr", {"estimate": {"kind": "mae", "truth": 1}}).to_csv())
"""
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert_are_means_of(frame(printed), errors)
