"""Expressions in specs: their values, the names that they use, and their errors."""

from pathlib import Path

import pytest

from mcsim.common.expressions import cell_variables, evaluate
from mcsim.common.spec_files import with_origins
from mcsim.errors import InputError


def test_expressions_are_replaced_at_any_depth_in_a_copy():
    table = {"plain": "n", "nested": {"sizes": [1, "=ceil(sqrt(n))"]}}
    used = set()
    assert evaluate(table, {"n": 10}, used=used) == {"plain": "n", "nested": {"sizes": [1, 4]}}
    assert table["nested"]["sizes"][1] == "=ceil(sqrt(n))"
    assert "n" in used


def test_a_parameter_uses_earlier_ones_and_a_factor_overrides_it():
    parameters = {"n": 1, "half": "=n // 2", "rest": "=n - half"}
    assert cell_variables(parameters, {"n": 9}) == {"n": 9, "half": 4, "rest": 5}


def test_a_parameter_cannot_use_a_later_one():
    with pytest.raises(InputError, match="'later' is not a factor or parameter"):
        cell_variables({"first": "=later", "later": 1}, {})


@pytest.mark.parametrize(
    ("expression", "problem"),
    [("=rh", "Did you mean 'rho'"), ("=1 / 0", "ZeroDivisionError"), ("=sin(rho)", "sin")],
)
def test_an_error_names_the_file_the_key_and_the_problem(expression, problem):
    table = with_origins({"dgp": {"lags": [expression]}}, Path("study.toml"))
    with pytest.raises(InputError, match=rf"study\.toml: dgp\.lags\.0: in .*{problem}"):
        evaluate(table, {"rho": 0.5})
