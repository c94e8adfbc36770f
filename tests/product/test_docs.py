"""The docs' examples run, and their reference is complete."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, needs
from matplotlib import pyplot

from mcsim import processes
from mcsim.engine.cluster.site import Site
from mcsim.estimators.registry import ESTIMATORS, definition_class
from mcsim.experiment.spec import ExperimentSpec
from mcsim.forecast.windows import Evaluation
from mcsim.processes.registry import BLOCK_TYPES, VOLATILITY_TYPES
from mcsim.report import spec
from mcsim.report.summaries.kinds import all_kinds

PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "results/README.md", *sorted(ROOT.glob("docs/*.md"))]


# What the checks on the results say when they find a fault.
FALSE_ALARM = "other results|repeat each other|cannot be reproduced|Caution|NOT verified"

# The manual's longest studies get fewer replications.
SMALLER = {
    "mcsim new demo\n": "mcsim new demo\nsed -i 's/reps = 2000/reps = 200/' demo.toml\n",
    "s/reps = 2000/reps = 2500/": "s/reps = 200/reps = 250/",
    'reps = 50\nsimulate = "tails': 'reps = 6\nsimulate = "tails',
    "mcse = 0.01\n": "mcse = 0.03\n",
}


def examples(text):
    """`sh` blocks run, and `python` blocks too, unless a first comment names a file to add to."""
    for old, new in SMALLER.items():
        text = text.replace(old, new)
    for language, code in re.findall(r"(?ms)^```(sh|python|toml|r)\n(.*?)^```", text):
        target = re.match(r"# (?:Add to )?(\S+\.(?:py|toml|R))\n", code)
        yield language, target and target[1], code


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "start"),
    [
        ("docs/tutorial.md", ""),
        ("docs/summaries.md", ""),
        ("docs/lifecycle.md", ""),
        ("README.md", "## Your own data"),
    ],
)
def test_the_examples_run(page, start):
    if page == "docs/lifecycle.md":
        needs("Rscript")
    text, ran = (ROOT / page).read_text("utf-8"), 0
    text = text[text.index(start) :].split("\n## ")[0] if start else text
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    environment["SLURM_CPUS_PER_TASK"] = "1"  # one worker, as other tests run beside this one
    for language, target, code in examples(text):
        if target:
            with open(target, "a", encoding="utf-8") as file:
                file.write(f"\n{code}")
            continue
        command = ["bash", "-ec", code] if language == "sh" else [sys.executable, "-c", code]
        ended = subprocess.run(command, env=environment, input="", capture_output=True, text=True)
        assert ended.returncode == 0, f"{code}\n{ended.stderr}"
        assert not re.search(FALSE_ALARM, ended.stdout + ended.stderr), code
        ran += 1
    assert ran


@pytest.mark.slow
def test_the_estimators_examples_run_without_a_warning(capsys):
    blocks = list(examples((ROOT / "docs/estimators.md").read_text("utf-8")))
    assert blocks
    for _, _, code in blocks:
        exec(code, {})
        assert capsys.readouterr().out
    pyplot.close("all")


def test_every_key_is_in_the_reference():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    models = [ExperimentSpec, Evaluation, Site, *map(definition_class, ESTIMATORS)]
    models += [getattr(processes, name) for name in processes.__all__ if name != "Sample"]
    models += [spec.SummarySpec, spec.Precision, spec.TableLayout]
    models += [spec.FigureLayout, spec.Reference, spec.Rule]
    keys = {field.alias or name for model in models for name, field in model.model_fields.items()}
    assert [key for key in sorted(keys) if not re.search(rf"`[\[\w.]*\b{key}[`\].]", text)] == []


@pytest.mark.parametrize("name", [*BLOCK_TYPES, *VOLATILITY_TYPES, *all_kinds()])
def test_every_block_and_summary_is_in_the_reference(name):
    assert re.search(rf'[`"]{name}[`"]', (ROOT / "docs/reference.md").read_text("utf-8"))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_is_in_the_manual(name):
    def page(title):
        return (ROOT / f"docs/{title}.md").read_text("utf-8")

    assert f'`"{name}"`' in page("reference")
    assert f"`{ESTIMATORS[name].class_name}`" in page("estimators")
    assert re.search(rf"`--methods` \|.*\b{name.upper()}\b", page("data"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
