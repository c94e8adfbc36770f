"""Plots of summaries and distributions: their panels, lines, targets and labels."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.lines import Line2D
from matplotlib.text import Text
from scipy import stats

import mcsim

LONG = "a rather long name for a level, as people write them: "


def estimate(shift, spread=1):
    def analyse(z, n):
        b = shift + spread * z / n**0.5
        return {"b": b, "low": b - 0.3, "high": b + 0.3, "p": stats.norm.sf(z), "count": int(z > 0)}

    return analyse


@pytest.fixture(scope="module")
def results(client):
    grid = {"n": [10, 100, 1000], "law": ["normal", "t"], "rho": [0.0, 0.5]}
    methods = {"plain": estimate(0), "tuned": estimate(0.001, 0.99), "off": estimate(5)}
    keys = {"grid": grid, "methods": methods, "reps": 50}
    study = mcsim.Experiment(simulate=lambda rng, law, rho: rng.normal() + 9 * rho, **keys)
    return mcsim.run(study, client=client, progress=False)


def dashed(ax, coordinate=1):
    return {line.get_xydata()[0, coordinate] for line in ax.lines if line.is_dashed()}


def drawn(ax):
    return [bars[0] for bars in ax.containers]


def assert_no_labels_collide(plot):
    renderer = FigureCanvasAgg(plot).get_renderer()
    texts = []
    draw = Text.draw

    def recording_draw(text, renderer):
        if text.get_visible() and text.get_text():
            texts.append(text)
        draw(text, renderer)

    plot.draw_without_rendering()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", recording_draw)
        plot.draw(renderer)
    boxes = [(text.get_text(), text.get_window_extent(renderer)) for text in texts]
    assert len(boxes) > 3
    page = plot.bbox.padded(1)
    assert [t for t, b in boxes if not (page.contains(*b.p0) and page.contains(*b.p1))] == []
    assert [(s, t) for (s, a), (t, b) in itertools.combinations(boxes, 2) if a.overlaps(b)] == []


@pytest.mark.slow
def test_panels_are_rows_and_columns_on_one_scale(results):
    plot = mcsim.plots(results, {"b": {}}, x="n", rows="rho", columns="law")["b"]
    assert [ax.get_title() for ax in plot.axes] == ["law = normal", "law = t", "", ""]
    assert [t.get_text() for ax in plot.axes for t in ax.texts] == ["rho = 0.0", "rho = 0.5"]
    assert len({ax.get_ylim() for ax in plot.axes}) == 1
    means = results["b"].sel(rho=0.5, law="t").mean("replication")
    np.testing.assert_allclose([line.get_ydata() for line in drawn(plot.axes[3])], means.T)
    assert plot.axes[0].get_xscale() == "log"
    assert_no_labels_collide(plot)
    apart = mcsim.plots(results, {"b": {}}, x="n", share=False, log=False)["b"]
    assert len({ax.get_ylim() for ax in apart.axes}) == 2
    assert apart.axes[0].get_xscale() == "linear"
    assert_no_labels_collide(apart)


def test_a_line_marks_zero_the_nominal_level_or_the_truth(results):
    interval = {"kind": "coverage", "lower": "low", "upper": "high", "truth": 0}
    summaries = {
        "bias": ({"kind": "bias", "of": "b", "truth": 0.2}, {0}),
        "usual": (interval, {0.95}),
        "other": (interval | {"target": 0.9}, {0.9}),
        "p": ({"kind": "rejection", "level": 0.1}, {0.1}),
        "b": ({"target": "= 1 + rho"}, {1.5}),
        "low": ({}, set()),
    }
    one = results.sel(law="t", rho=0.5, methods="plain")
    plots = mcsim.plots(one, {name: keys for name, (keys, _) in summaries.items()})
    for name, (_, lines) in summaries.items():
        assert dashed(plots[name].axes[0]) == lines
    assert dashed(plots["b-distribution"].axes[0], 0) == {0.2}


def test_categories_get_dots_and_a_scale_gets_lines(results):
    for x, style in [("law", "None"), ("method", "None"), ("n", "-")]:
        two_methods = results.sel(rho=0.0, methods=["plain", "off"])
        ax = mcsim.plots(two_methods, {"b": {}}, x=x)["b"].axes[0]
        assert {line.get_linestyle() for line in drawn(ax)} == {style}
        assert all(bars.has_yerr for bars in ax.containers)


@pytest.mark.slow
def test_close_methods_get_their_paired_differences_first(results):
    one = results.sel(law="t", rho=0.0)
    summaries = {
        "b": {"best": "highest"},
        "skill": {"kind": "skill", "of": "high", "against": "off"},
    }
    plots = mcsim.plots(one, summaries)
    assert list(plots)[:2] == ["b-differences", "b"]
    (ax,) = plots["b-differences"].axes
    b = one["b"].transpose("methods", ...).values
    assert "minus tuned's" in ax.figure.get_suptitle()
    np.testing.assert_allclose(drawn(ax)[0].get_ydata(), (b[0] - b[1]).mean(axis=1))
    lengths = [np.ptp(bar[:, 1]) for bar in ax.containers[0][2][0].get_segments()]
    np.testing.assert_allclose(lengths, 2 * 1.96 * stats.sem(b[0] - b[1], axis=1))
    skills = 1 - (b[:2] + 0.3).mean(axis=2) / (b[2] + 0.3).mean(axis=1)
    found = drawn(plots["skill-differences"].axes[0])[0].get_ydata()
    np.testing.assert_allclose(found, skills[1] - skills[0])
    far = one.sel(methods=["plain", "off"])
    assert list(mcsim.plots(far, {"b": {}})) == ["b"]
    assert list(mcsim.plots(far, {"b": {}}, against="off")) == ["b", "b-differences"]


def test_the_sampling_distribution_has_the_replications_in_it(results):
    one = results.sel(law="t", rho=0.0, n=100, methods="plain")
    plots = mcsim.plots(one, {"p": {}}, distributions=["= 10 * b", "count"])
    density, edges, _ = plots["10 * b-distribution"].axes[0].patches[0].get_data()
    counts = np.histogram(10 * one["b"], edges)[0]
    np.testing.assert_allclose(density * np.diff(edges), counts / 50)
    assert counts.sum() >= 48
    shares = [bar.get_height() for bar in plots["count-distribution"].axes[0].patches]
    assert shares == pytest.approx(np.bincount(one["count"].astype(int)) / 50)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "names", "entries"),
    [
        ({"grid": {"law": [LONG + each for each in "abc"], "k": [LONG, "b"]}}, [LONG, "b"], 1),
        ({"grid": {"n": [1, 2, 3, 10_000, 10_001, 2_000_000.5]}}, list("abcdefghijkl"), 1),
        (
            {"cells": [{"n": 50 * k, "p": k, "law": {"df": k, "x": [1, 2]}} for k in range(1, 8)]},
            ["a"],
            1,
        ),
        ({"grid": {"k": ["x", "y", "z"]}}, ["a"], 70),
        ({"grid": {"k": ["x", "y"]}}, ["a", "b"], [f"coefficient {k}" for k in range(9)]),
    ],
    ids=["long labels", "crowded scale", "listed cells", "long vector", "named vector"],
)
def test_no_labels_collide(run, keys, names, entries):
    index = pd.RangeIndex(entries) if isinstance(entries, int) else entries

    def analyse(z, rng):
        return {"b": pd.Series(1e-5 * (z + rng.random(len(index))), index)}

    methods = dict.fromkeys(names, analyse)
    summaries = {"b": {"kind": "bias", "truth": 0, "title": 3 * LONG}}
    study = mcsim.Experiment(
        simulate=lambda rng, **_: rng.normal(), methods=methods, reps=5, **keys
    )
    for plot in mcsim.plots(run(study), summaries).values():
        assert_no_labels_collide(plot)


@pytest.mark.slow
def test_a_hit_rate_has_its_quantile_as_target_and_a_missing_estimate_is_mentioned(run):
    results = run("expected-loss", reps=2, set={"scenario": [1], "taus": [0.1, 0.5]}).sel(
        methods="QR"
    )
    summaries = {"hit_rate": {}, "odd": {"of": "= fpe / (tau - 0.1)"}}
    plots = mcsim.plots(results, summaries)
    (line,) = (each for each in plots["hit_rate"].axes[0].lines if each.is_dashed())
    assert line.get_ydata().tolist() == [0.1, 0.5]
    assert "infinite" in plots["odd"].get_suptitle()


def look(line):
    """What tells a line apart: its colour, its marker with its filling, and its dashes."""
    is_hollow = line.get_markerfacecolor() == "white"
    return line.get_color(), (line.get_marker(), is_hollow), repr(line._unscaled_dash_pattern)


def marked(artist):
    return [line for line in artist.findobj(Line2D) if line.get_marker() not in ("None", "none")]


@pytest.fixture(scope="module")
def twenty_two(client):
    methods = {f"method number {k}": estimate(0.01 * k) for k in range(22)}
    keys = {"grid": {"n": [10, 20, 50]}, "methods": methods, "reps": 20}
    study = mcsim.Experiment(simulate=lambda rng: rng.normal(), **keys)
    return mcsim.run(study, client=client, progress=False)


@pytest.mark.slow
def test_ten_methods_differ_in_colour_marker_and_dashes_in_every_plot(twenty_two):
    ten = twenty_two.isel(methods=range(10))
    plots = mcsim.plots(ten, {"b": {}}, against="method number 4", distributions=["b", "count"])
    first_looks = [look(line) for line in drawn(plots["b"].axes[0])]
    assert [len(set(trait)) for trait in zip(*first_looks, strict=True)] == [10, 10, 10]
    expected = {
        "b": first_looks,
        "b-differences": first_looks[:4] + first_looks[5:],
        "b-distribution": first_looks,
        "count-distribution": [each[:2] for each in first_looks],  # bars have markers, but no line
    }
    for name, looks in expected.items():
        traits = len(looks[0])
        in_panel = [line for line in plots[name].axes[0].lines if line in marked(plots[name])]
        assert [look(line)[:traits] for line in in_panel] == looks
        assert [look(line)[:2] for line in marked(plots[name].legends[0])] == [e[:2] for e in looks]
        in_legend = {look(line)[2] for line in plots[name].legends[0].findobj(Line2D)}
        assert {dashes for each in looks for dashes in each[2:]} <= in_legend
        assert_no_labels_collide(plots[name])


@pytest.mark.slow
def test_twenty_methods_differ_in_their_markers_and_stay_inside_the_panel(twenty_two):
    plot = mcsim.plots(twenty_two, {"b": {}})["b"]
    assert "the tables have more" in plot.get_suptitle()
    assert_no_labels_collide(plot)
    (ax,) = plot.axes
    assert len({look(line)[1] for line in drawn(ax)}) == 20
    for line in drawn(ax):
        assert all(
            ax.bbox.contains(*xy) for xy in line.get_transform().transform(line.get_xydata())
        )


@pytest.mark.slow
def test_the_slopes_of_ten_methods_are_listed_below_their_lines(twenty_two):
    summaries = {"b": {"kind": "rmse", "truth": 0}}
    plot = mcsim.plots(twenty_two.isel(methods=range(10)), summaries, log=True)["b"]
    assert_no_labels_collide(plot)
    (ax,) = plot.axes
    lowest = min(ax.transData.transform(line.get_xydata())[:, 1].min() for line in drawn(ax))
    assert len(ax.get_legend().texts) == 10
    assert ax.get_legend().get_window_extent().y1 < lowest


def test_few_histograms_differ_in_greyscale_too(results):
    one = results.sel(law="t", rho=0.0, n=100)
    plot = mcsim.plots(one, {"p": {}}, distributions="b")["b-distribution"]
    assert len({repr(patch.get_linestyle()) for patch in plot.axes[0].patches}) == 3
    assert [line.get_marker() for line in plot.axes[0].lines] == list("osD")
    assert len({look(line)[2] for line in marked(plot.legends[0])}) == 3


def test_a_method_called_truth_keeps_its_place_in_the_legend(run):
    methods = {"truth": estimate(0), "other": estimate(5)}
    keys = {"parameters": {"n": 1}, "methods": methods, "reps": 5}
    results = run(mcsim.Experiment(simulate=lambda rng: rng.normal(), **keys))
    plot = mcsim.plots(results, {"b": {"kind": "bias", "truth": 0}})["b-distribution"]
    assert [text.get_text() for text in plot.legends[0].texts] == ["truth", "other", "truth"]
