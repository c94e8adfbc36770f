"""True values reach the entries that they belong to, or the summary is refused."""

import numpy as np
import pandas as pd
import pytest

import mcsim
from mcsim import Experiment, InputError

BETA = {"const": 5, "x1": 1, "x2": 2}
TABLE = r"by label, as in \{ const = …, x1 = …, x2 = … \}"


def analyse(u, flip):
    def entries(*labels):
        return {label: BETA[label] for label in labels}

    is_early = u > 0.9  # true in replication 0, and false in most others
    selected = entries("const", "x2") if is_early else entries("const", "x1", "x2")
    return {
        "fixed": BETA,
        "selected": selected,
        "unlabelled": list(selected.values()),
        "beta_as_array": [5, 1, 2],
        "growing": entries("const") if is_early else BETA,
        "positions": {2: 2} if is_early else {0: 5, 1: 1, 2: 2},
        "flipped": entries("x2", "x1", "const") if flip else BETA,
        "shifted": entries("x1", "x2") if flip else entries("const", "x1"),
        "matrix": pd.DataFrame({"low": selected, "high": selected}) + np.array([0, 10]),
        "model": "long" if is_early else "short",
    }


@pytest.fixture(scope="module")
def sources(client, tmp_path_factory):
    """One study's results, as a store and as a dataset."""
    store = tmp_path_factory.mktemp("true-values") / "s.zarr"
    parameters = {
        "beta": [5, 1, 2],
        "table": BETA,
        "series": pd.Series(BETA).iloc[::-1],
        "count": "= len(series)",
        "scaled": pd.Series([1.0]),
        "doubled": "= 2 * scaled",
        "own": "= [1, 2] if flip else [5, 1]",
    }
    experiment = Experiment(
        simulate=lambda rng, params: rng.random(),
        analyse=analyse,
        grid={"flip": [False, True]},
        parameters=parameters,
        summaries={"selected": {"kind": "bias", "truth": pd.Series(BETA)}},
    )
    return store, mcsim.run(experiment, store, reps=8, client=client, progress=False)


def bias(of, truth):
    return {"kind": "bias", "of": of, "truth": truth}


@pytest.mark.parametrize(
    "summary",
    [
        None,
        bias("selected", BETA),
        bias("selected", "= table"),
        bias("selected", "= series"),
        bias("selected", pd.Series(BETA)),
        bias("selected", "fixed"),
        bias("flipped", "= series"),
        bias("= selected - table", [0, 0, 0]),
        bias("= selected[0]", "= beta[0]"),
        bias("fixed", "= beta"),
        bias("fixed", "beta_as_array"),
        bias("fixed", pd.Series([5, 1, 2])),
        bias("growing", "= beta"),
        bias("positions", "= beta"),
        bias("shifted", "= own"),
        bias("matrix", {label: [value, value + 10] for label, value in BETA.items()}),
    ],
    ids=str,
)
def test_a_truth_that_is_not_in_doubt_gives_no_bias(sources, summary):
    for source in sources:
        found = mcsim.summarise(source, summary and {"s": summary})
        assert set(found["value"]) == {0}


@pytest.mark.parametrize(
    ("summary", "message"),
    [
        (bias("selected", [5, 1, 2]), rf"s.truth: 'selected' has .*'x2'.* in another.*{TABLE}"),
        (bias("selected", "= beta"), TABLE),
        (bias("selected", "= (5, 1, 2)"), TABLE),
        (bias("selected", np.array([5, 1, 2])), TABLE),
        (bias("selected", "beta_as_array"), TABLE),
        (bias("flipped", "= beta"), f"in the cell flip=.*{TABLE}"),
        (bias("shifted", [5, 1]), TABLE),
        (bias("matrix", [[5, 15], [1, 11], [2, 12]]), TABLE),
        ({"of": "= sum((selected - beta) ** 2)"}, TABLE),
        ({"of": "= unlabelled / selected"}, "Return both results with labels"),
        ({"of": "= selected[1:] / unlabelled[1:]"}, "Return both results with labels"),
        ({"of": "= selected[1]"}, "Pick entries by label"),
        ({"of": "= sum(selected[:2])"}, "Pick entries by label"),
        ({"of": "selected", "target": [5, 1, 2]}, f"s.target: .*{TABLE}"),
        ({"of": "model", "target": [0.1, 0.9]}, r"\{ long = …, short = … \}"),
    ],
    ids=str,
)
def test_a_position_that_is_in_doubt_is_refused(sources, summary, message):
    for source in sources:
        with pytest.raises(InputError, match=message):
            mcsim.summarise(source, {"s": summary})


def test_a_changed_dataset_keeps_the_doubt(sources):
    _, results = sources
    results = results.assign(copy=results["selected"])
    for dataset in (results, results.sel(selected_0=["const", "x2"])):
        with pytest.raises(InputError, match=TABLE):
            mcsim.summarise(dataset, {"s": bias("copy", "= beta")})
    narrowed = results.sel(positions_0=[1, 2])
    assert set(mcsim.summarise(narrowed, {"s": bias("positions", "= beta")})["value"]) == {0}
