"""The key `watch`: which files it matches, and what a change to them does to a store."""

import shutil
from pathlib import Path

import pytest
from helpers import edit

import mcsim
from mcsim import Experiment, InputError, RunError
from mcsim.engine.store.archive import load_submitted, save_submitted
from mcsim.experiment.checked import read_experiment

SPEC = 'reps = 2\nsimulate = "s.py:simulate"\nanalyse = "s.py:analyse"\n'
FILES = {
    "s.py": "def simulate(rng):\n import late\n return rng.random()\ndef analyse(u): return u",
    "late.py": "",
    "data/a.csv": "1",
    "data/b[1].csv": "1",
    "data/.hidden.csv": "1",
    "data/deep/c.csv": "1",
    "data/deep/notes.txt": "1",
    "data/input.zarr/zarr.json": "{}",
    "data/__pycache__/d.csv": "1",
    "data/old/zarr.json": '{"attributes": {"mcsim_format": 1}}',
    "data/old.run/e.csv": "1",
    "data/queued.run/job.sbatch": "",
}
TOP = {"data/a.csv", "data/b[1].csv"}
ALL = TOP | {"data/deep/c.csv", "data/deep/notes.txt", "data/input.zarr/zarr.json"}


@pytest.fixture(autouse=True)
def project():
    for name, text in (FILES | {"s.toml": SPEC}).items():
        Path("my [study]", name).parent.mkdir(parents=True, exist_ok=True)
        Path("my [study]", name).write_text(text)
    return Path("my [study]")


def watching(project, watch):
    (project / "s.toml").write_text(f"{SPEC}watch = {watch!r}")
    return project / "s.toml"


def data_files(experiment):
    return {file.name for file in experiment.snapshot.files.values() if file.role == "data"}


@pytest.mark.parametrize(
    ("watch", "expected"),
    [
        ("data/*.csv", TOP),
        (["data/b[1].csv", "./data/deep/../a.csv"], TOP),
        ("**/*.csv", TOP | {"data/deep/c.csv"}),
        ("data/.h*", {"data/.hidden.csv"}),
        ("data/", ALL),
        ("data/**", ALL),
        (".", ALL),  # the modules and the spec keep their roles
        ([], set()),
    ],
)
def test_patterns_match_from_the_folder_of_the_spec(project, watch, expected):
    assert data_files(read_experiment(watching(project, watch), {})) == expected


def test_a_link_that_leads_in_a_circle_ends(project):
    (project / "data/deep/up").symlink_to(".")
    found = data_files(read_experiment(watching(project, "data/deep"), {}))
    assert found == {"data/deep/c.csv", "data/deep/notes.txt"}


def test_use_keeps_its_folder_and_a_setting_or_python_starts_from_the_working_folder(project):
    watching(project, "data/a.csv")
    Path("outer.toml").write_text('use = "my [study]/s.toml"')
    expected = {"my [study]/data/a.csv"}
    experiment = read_experiment("outer.toml", {})
    assert data_files(experiment) == expected
    again = read_experiment("outer.toml", {"watch": experiment.stored_spec()["watch"]})
    assert data_files(again) == expected

    overridden = read_experiment(project / "s.toml", {"watch": "*/data/deep/*.txt"})
    assert data_files(overridden) == {"data/deep/notes.txt"}
    assert overridden.stored_spec()["watch"] == ["../*/data/deep/*.txt"]
    in_python = Experiment(simulate=lambda: 0, analyse=abs, watch=project / "data/a.csv")
    assert [Path(name).name for name in data_files(in_python._checked)] == ["a.csv"]


@pytest.mark.parametrize(
    ("watch", "message"),
    [
        (["data", "*.csv"], r"s.toml: watch: no file matches .*\*.csv. Correct the pattern"),
        ("data/old", "no file matches"),
        ([1], "watch: give paths or patterns"),
        ("", "watch: give paths or patterns"),
    ],
)
def test_a_pattern_without_a_file_is_refused(project, watch, message):
    with pytest.raises(InputError, match=message):
        read_experiment(watching(project, watch), {})


def test_a_submitted_job_has_the_files_as_they_were(project):
    spec = watching(project, "data/*.csv")
    save_submitted(Path("copies"), read_experiment(spec, {}).with_candidates)
    shutil.rmtree(project / "data")
    job = read_experiment(spec, {}, load_submitted(Path("copies")))
    assert data_files(job) == TOP
    assert {job.snapshot.files[path].content for path in job.snapshot.watched} == {b"1"}


def test_an_edit_a_removal_or_a_new_file_outdates_a_store_but_the_key_does_not(project, run):
    spec = project / "s.toml"
    store = project / "s.zarr"
    run(spec, store)
    run(watching(project, "data/*.csv"), store)

    def expect(line):
        with pytest.raises(InputError, match=rf"the data of .*--recompute.*:\n  {line}$"):
            run(spec, store)
        run(spec, store, keep=True)

    (project / "data/new.csv").write_text("1")
    expect(r"data/new.csv \(new\)")
    (project / "data/a.csv").write_text("22")
    expect("data/a.csv")
    (project / "data/new.csv").unlink()
    expect(r"data/new.csv \(missing\)")

    run(watching(project, "."), store)
    edit(project / "s.py", "def analyse", "# a comment\ndef analyse")
    (project / "late.py").write_text("# a comment")
    stored = run(watching(project, "**"), store)["result"]
    assert mcsim.replay(store, 1)[0] == stored[1]
    shutil.copytree(store, "alone.zarr")
    spec.write_text(SPEC)
    run(spec, store)
    shutil.rmtree(project)
    assert mcsim.replay("alone.zarr", 1)[0] == stored[1]


def test_a_change_during_a_run_stops_it(project, run):
    edit(project / "s.py", "import late", "import os; os.truncate('my [study]/data/a.csv', 0)")
    with pytest.raises(RunError, match=r"a\.csv has changed since the run was started"):
        run(watching(project, "data"), "s.zarr")
