"""Tables with one row for each term, as statsmodels and broom give them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import mcsim
from mcsim.engine.study.returned import arrays_of, named_results

TERMS = {"term": ["x", "z"]}


def stored(returned):
    arrays = (each for item in named_results(returned).items() for each in arrays_of(*item))
    return {name: (np.where(v == v, v, None).tolist(), axes) for name, (v, axes) in arrays}


def table(**columns):
    return pd.DataFrame(TERMS | {"b": [1.0, 2.0]} | columns)


@pytest.mark.parametrize(
    ("returned", "expected"),
    [
        (table(), {"b": ([1, 2], TERMS)}),
        ({"ols": table()}, {"ols_b": ([1, 2], TERMS)}),
        (table().convert_dtypes(), {"b": ([1, 2], TERMS)}),
        (table().astype(object), {"b": ([1, 2], TERMS)}),
        (table().astype({"term": "category"}), {"b": ([1, 2], TERMS)}),
        (table().set_index("term", drop=False), {"b": ([1, 2], TERMS)}),
        (table(b=[True, None]), {"b": ([1, None], TERMS)}),
        (table().query("b > 1"), {"b": ([2], {"term": ["z"]})}),
        (table().query("b > 9"), {"b": ([], {"term": []})}),
        (table(term=["x", None]), {"b": ([1, 2], {"term": ["x", "NA"]})}),
        (table().rename(columns={"b": "status"}), {"status_": ([1, 2], TERMS)}),
        (
            table(method=["ols", "iv"]),
            {"b": ([[1, None], [None, 2]], TERMS | {"method_": ["ols", "iv"]})},
        ),
        (
            table(term="x", tau=pd.Categorical([0.1, 0.5])),
            {"b": ([[1, 2]], {"term": ["x"], "tau": [0.1, 0.5]})},
        ),
        (
            table(term="x", tau=[0.1, 0.5]).set_index("tau"),
            {"b": ([[1], [2]], {"tau": [0.1, 0.5], "term": ["x"]})},
        ),
        # A table without a text column is one matrix, as in earlier releases.
        (table().set_index("term"), {"result": ([[1], [2]], TERMS | {"result_1": ["b"]})}),
    ],
)
def test_text_columns_become_labels_and_the_others_results(returned, expected):
    assert stored(returned) == expected


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (table(term="x", tau=[0.1, 0.5]), "2 rows with term = 'x'.*categorical"),
        (table(term=["x", 1]), "'term' of the returned table mixes text"),
        (table(ci=[[0, 1], [1, 2]]), "'ci' of the returned table holds lists"),
        (pd.concat([table(), table()[["b"]]], axis=1), "the label 'b' twice"),
    ],
)
def test_a_table_that_cannot_be_stored_is_explained(returned, message):
    with pytest.raises((TypeError, ValueError), match=message):
        stored(returned)


def regress(data):
    fit = smf.ols("y ~ x", data).fit()
    columns = {"estimate": fit.params, "std.error": fit.bse, "p.value": fit.pvalues}
    return pd.DataFrame(columns).reset_index(names="term").sample(frac=1)  # in any order


@pytest.mark.slow
def test_summaries_take_names_with_dots(run):
    def simulate(rng):
        x = rng.normal(size=30)
        return pd.DataFrame({"x": x, "y": x + rng.normal(size=30)})

    summaries = {
        "t": {"of": "= (estimate - law.slope) / std.error"},
        "se": {"kind": "model_se", "se": "std.error"},
        "rejects": {"of": "= p.value['x'] < 0.05"},
    }
    study = mcsim.Experiment(
        simulate=simulate, analyse=regress, parameters={"law": {"slope": 1}}, summaries=summaries
    )
    results = run(study, reps=8).sel(term="x")
    found = mcsim.summarise(run(study, reps=8)).query("term != 'Intercept'")
    assert dict(zip(found["metric"], found["value"], strict=True)) == pytest.approx(
        {
            "t": ((results["estimate"] - 1) / results["std.error"]).mean().item(),
            "se": np.sqrt((results["std.error"] ** 2).mean()).item(),
            "rejects": (results["p.value"] < 0.05).mean().item(),
        }
    )
    with pytest.raises(
        mcsim.InputError, match=r"'std.eror' is not a result.*Did you mean 'std.error'"
    ):
        mcsim.summarise(results, {"t": {"of": "= estimate / std.eror"}})


@pytest.mark.slow
def test_results_that_no_summary_can_find_are_pointed_out(client, capsys):
    methods = {"matrix": lambda data: table().set_index("term")}
    keys = {"simulate": lambda: 0, "summaries": {"b": {}}, "reps": 2}
    with pytest.raises(mcsim.InputError, match=r"only one named 'result'.*reset_index"):
        mcsim.run(mcsim.Experiment(**keys, methods=methods), client=client)
    methods["tidy"] = lambda data: table()
    mcsim.run(mcsim.Experiment(**keys, methods=methods), client=client)
    printed = capsys.readouterr().err
    assert (
        "Method matrix is in no table, since no summary applies to its results: result" in printed
    )
    assert "Method tidy" not in printed
