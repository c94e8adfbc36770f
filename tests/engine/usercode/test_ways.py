"""For each way to write a study in ways.txt: the study resumes, and an edit to it is noticed."""

import re
import shutil
from pathlib import Path

import pytest

from mcsim import InputError
from mcsim.engine.store.store import Store

# Comparing the sources must notice each edit by itself, since a run may have no time to recheck.
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_rechecks")]

TEXT = Path(__file__).with_name("ways.txt").read_text()
WAYS = {way.partition(" | ")[0]: way for way in re.split(r"(?m)^== ", TEXT)[1:]}

SPEC = """
simulate = "study.py:simulate"
methods = { f = "study.py:f", other = "study.py:other" }
"""
REST = """
def simulate(rng):
    return rng.random()

def other(data):
    return data
"""


def write(way, number, folder, remark=""):
    """Write a way's files, with `number` for ONE and `remark` at the top of each module."""
    parts = re.split(r"(?m)^-- (.*)\n", way.partition("\n")[2])
    files = {"study.py": parts[0] + REST} | dict(zip(parts[1::2], parts[2::2], strict=True))
    for name, text in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        is_module = name.endswith(".py") and name != "settings.py"
        path.write_text((remark if is_module else "") + text.replace("ONE", f"{number}.0"))
    (folder / "study.toml").write_text(SPEC + files.get("study.toml", ""))


@pytest.mark.parametrize("name", WAYS)
def test_a_study_resumes_when_moved_and_an_edit_is_noticed(run, tmp_path, monkeypatch, name):
    way = WAYS[name]
    first = tmp_path / "first/study"
    moved = tmp_path / "moved/study"
    _, named, *alone = way.partition("\n")[0].split(" | ")
    write(way, 1, first)
    monkeypatch.chdir(first)
    run("study.toml", "s.zarr", reps=1)

    shutil.move(first.parent, moved.parent)
    monkeypatch.chdir(moved)
    write(way, 1, moved, remark='"""What it is."""\n\n# Why\n')
    results = run("study.toml", "s.zarr", reps=2)
    assert results["result"].sel(methods="f").values == pytest.approx([1, 1]), results["message"]

    write(way, 2, moved)
    with pytest.raises(InputError, match=f"method f.*\n  {re.escape(named)}"):
        run("study.toml", "s.zarr", reps=2)
    results = run("study.toml", "s.zarr", reps=2, recompute=True)
    assert results["result"].sel(methods="f").values == pytest.approx([2, 2])
    assert not alone or Store(Path("s.zarr")).revision.valid_from[0][1] == 1
