"""What a run does with `[labels]`: edits cost nothing, mistakes are named, right ones pass."""

from pathlib import Path

import pytest
from helpers import done, edit

import mcsim

pytestmark = pytest.mark.usefixtures("without_rechecks")

CODE = """
def simulate(rng, n, law):
    return rng.normal(size=n)

def fit(data):
    large = {"skew": data.max(), "v": {"x": 1, "rare": 2}} if len(data) > 5 else {"v": {"x": 1}}
    return {"b": data.mean(), "n.obs": len(data), **large}
"""
SPEC = """
reps = 2
simulate = "s.py:simulate"
grid = { n = [5, 20], law = ["normal", "exp"] }
[methods]
ols = "s.py:fit"
iv = "s.py:fit"
[labels]
"""


def write(labels):
    Path("s.py").write_text(CODE)
    Path("s.toml").write_text(SPEC + labels, "utf-8")
    return "s.toml"


def shown(store="s.zarr"):
    return repr(mcsim.tables(store))


def test_an_edit_of_labels_computes_nothing_and_shows_at_once(run, study, calls):
    Path("model.stan").write_text("one")
    with open(study, "a") as file:
        file.write('[labels]\nmean = "model.stan"\n')
    run(study, "s.zarr", reps=3)
    assert calls()
    assert "model.stan" in shown()
    Path("model.stan").write_text("two")  # a display name does not make this a file of the study
    run(study, "s.zarr", reps=3)
    edit(study, "model.stan", "= n + 1")
    run(study, "s.zarr", reps=3, set={"labels.n.20": "large"})
    assert not calls()
    assert "= n + 1" in shown()
    assert "n = large" in shown()
    assert "Caution" not in shown()


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (
            'law.expo = "E"',
            r"labels.law.expo: the factor law has no level 'expo'. Did you mean 'exp'",
        ),
        ('n.7 = "E"', "labels.n.7: .* Choose from: 5, 20"),
        ('law.name = "E"', 'For the factor itself, write law.text = "…"'),
        ('[labels.methods]\niv = "E"', r'Write iv = "…" under \[labels\]'),
        ('method.iv = "E"', r'Write iv = "…" under \[labels\]'),
        ('"law=exp" = "E"', 'Write law.exp = "…"'),
        ('law = ["N", "E"]', "labels.law: give a text in quotes"),
        ('ols = " "', "labels.ols: is empty"),
        (r'b.latex = "$\beta$"', "labels.b.latex: a backslash .* single quotes"),
        ('ols = "E"\niv = "E "', "labels.iv: the methods 'ols' and 'iv' would both be shown as"),
        ('ols = "iv"', "labels.ols: the methods 'ols' and 'iv'"),
        ("n.5.latex = '$n$'\nn.20.latex = '$n$'", "n's labels 5 and 20"),
    ],
)
def test_a_mistake_that_needs_no_results_is_refused_before_computing(run, labels, message):
    with pytest.raises(mcsim.InputError, match=f"^s.toml: .*{message}"):
        run(write(labels), "s.zarr")
    assert not done("s.zarr")


def test_a_mistake_about_results_is_refused_once_they_are_saved(run):
    with pytest.raises(mcsim.InputError, match=r"s.toml: labels.skw: .* 'skew'\?\nThe results are"):
        run(write('skw = "S"'), "s.zarr")
    assert done("s.zarr") == 8
    for labels, remedy in [
        ('olss = "S"', "Did you mean 'ols'"),
        ('results.b = "S"', 'Write b = "…" directly'),
        ('levels.law.exp = "S"', 'Write law.exp = "…" directly'),
        ('exp = "S"', 'Write law.exp = "…"'),
        ('v.x = "S"', 'Write v_0.x = "…"'),
        ('b = { tex = "S" }', "only the keys text and latex"),
        ('lav.t = "S"', "Did you mean 'law'"),
    ]:
        with pytest.raises(mcsim.InputError, match=remedy):
            run(write(labels), "s.zarr")


def test_a_result_that_only_further_replications_return_does_not_stop_them(run):
    def analyse(u):
        return {"u": u} | ({"rare": 1} if u < 0.1 else {})

    study = mcsim.Experiment(simulate=lambda rng: rng.random(), analyse=analyse)
    assert "rare" not in run(study, "s.zarr", reps=1)
    run(study, "s.zarr", reps=40, set={"labels.rare": "Seldom"})
    assert "Seldom" in shown()


def test_a_dimensions_label_that_no_replication_has_is_only_a_warning(run):
    with pytest.warns(UserWarning, match=r"labels.v_0.rarer: no result has the label 'rarer'"):
        run(write('v_0.rarer = "R"'), "s.zarr")


def test_labels_of_a_dimension_that_would_look_alike_are_refused_in_tables_too(run):
    with pytest.raises(mcsim.InputError, match="The results are saved"):
        run(write('v_0.rare = "x"'), "s.zarr")
    with pytest.raises(mcsim.InputError, match=r"labels.v_0.rare: v_0's labels 'x' and 'rare'"):
        shown()


@pytest.mark.slow
def test_a_narrowed_run_accepts_the_labels_of_the_whole_study(run, cli):
    spec = write('n.20 = "large"\nv_0.rare = "R"\nn.obs = "Rows"\nlaw.exp = "Exponential"')
    run(spec, "s.zarr", set={"n": 5})
    assert "Rows" in shown()
    cli("replay", "s.zarr", "--cell", "law=exp")
    Path("child.toml").write_text('use = "s.toml"\ngrid.n = [5]\nlabels.law.normal = "Gaussian"')
    text = repr(mcsim.tables(run("child.toml")))
    assert "Exponential" in text
    assert "Gaussian" in text
    run(mcsim.Experiment(use="s.toml", grid={"n": [5]}))
    run(mcsim.Experiment(use="s.toml", labels={"n": {5: "small"}}), set={"n": 20})
    with pytest.warns(UserWarning, match=r"labels.skew"):  # a result of the other cells, or a slip
        run(write('skew = "S"'), set={"n": 5})
    write('n.21 = "large"')
    with pytest.raises(mcsim.InputError, match=r"s.toml: labels.n.21"):
        run("child.toml")


def test_what_only_the_store_has_may_keep_its_display_name(run):
    spec = write('iv = "Instruments"\nlaw.exp = "Exponential"')
    run(spec, "s.zarr")
    edit(spec, 'iv = "s.py:fit"\n', "")
    edit(spec, ', "exp"', "")
    run(spec, "s.zarr")
    assert "Instruments" in shown()
    assert "Exponential" in shown()


def test_a_dimension_that_a_summarys_function_adds_may_have_display_names(run):
    summaries = {"ends": {"function": lambda b: {"lo": b.min(), "hi": b.max()}}}
    study = mcsim.Experiment(use=write('ends_0.lo = "Least"'), summaries=summaries)
    assert "Least" in repr(mcsim.tables(run(study, set={"n": 5}), functions=True))
    run(study)


def test_a_parameter_called_labels_can_still_be_set(run):
    study = mcsim.Experiment(
        simulate=lambda labels: labels, analyse=float, parameters={"labels": 1}
    )
    assert run(study, reps=1, set={"labels": 3})["result"].item() == 3
