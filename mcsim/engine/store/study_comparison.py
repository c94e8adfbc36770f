"""Comparing the study in a store with the study that is about to be run into it.

The comparison is by *step*: the simulation or one method, in one cell. Each step that the store has
results for is classified as unchanged, changed, left out or in conflict:

- A *change* is an edit of the step's code or data files, or of one method's own arguments. The user
  decides whether its results are recomputed or kept.
- A *conflict* is a different argument of the simulation or of the spec's `forecast` table, while
  the code is the same. That makes a different study, which needs a store of its own.
- A step is *left out* if the new study does not run it. Its results stay in the store.

`revising.py` acts on the comparison.

A step's *identity* is the record of its code and arguments. A step is *unverified* if its code was
recorded in an old form that this release cannot compare (see `mcsim.engine.usercode.identity`).
A *manifest* describes a study. docs/glossary.md defines store, study, spec and cell.
"""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from mcsim.common.labelled import Axes
from mcsim.common.types import Json
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.grid import CellLabels, cell_key, cell_name
from mcsim.engine.usercode.changes import EntryPoint, SourceChanges
from mcsim.engine.usercode.fingerprint import is_same_fingerprint
from mcsim.engine.usercode.identity import (
    ABSENT,
    NOT_APPLICABLE,
    StepCode,
    StepIdentity,
    has_fingerprint,
    is_in_user_file,
    is_unverified,
)
from mcsim.errors import CodeChanged, InputError

MAX_LINES_SHOWN = 8  # in a message's list of differences

StepIndex = tuple[int, int]  # a cell, and a step: 0 for the simulation, and m + 1 for method m


class ChangeEvidence(NamedTuple):
    """Evidence of changes to a step that the step's identity alone does not show."""

    # Given a step's index in the store, returns the changes to the files since that step last ran.
    changes: Callable[[StepIndex], SourceChanges]
    # By a step's index in the store: what a check on its results has found to be wrong with them.
    failed_checks: dict[StepIndex, str]


class _Difference(NamedTuple):
    """One way in which a step's arguments differ from the stored ones."""

    key: str  # the argument's dotted path; empty if the step differs as a whole
    description: str  # such as "is 1 in the store and 2 now"


class StudyComparison:
    """How each step of a `stored` study differs in the `wanted` study.

    `wanted` must include all of the stored cells and methods. The attributes refer to a
    step by its index in `wanted`.
    """

    def __init__(self, stored: Manifest, wanted: Manifest, evidence: ChangeEvidence) -> None:
        self.stored_index: dict[StepIndex, StepIndex] = {}  # a step's index in `stored`
        self.left_out: set[StepIndex] = set()  # the steps that the wanted study does not run
        self.changed: dict[StepIndex, list[str]] = {}  # each changed step, with what has changed
        self.unchanged: set[StepIndex] = set()  # unverified steps are never among these
        self._conflicts: dict[tuple[str, str], str] = {}  # one line for each step's name and key
        self._data_reasons: set[str] = set()  # the reasons in `changed` that are data files
        self._stored = stored
        self._wanted = wanted
        self._evidence = evidence
        self._argument_strings = [
            _all_arguments_as_string(wanted, step) for step in range(1 + len(wanted.methods))
        ]
        # For each of the stored steps, its number in `wanted`.
        steps = [0, *(1 + wanted.methods.index(name) for name in stored.methods)]
        for stored_cell, labels in enumerate(stored.cells):
            cell = wanted.grid.numbers[cell_key(labels)]
            for stored_step, step in enumerate(steps):
                self._classify((cell, step), (stored_cell, stored_step), labels)

    def _classify(self, index: StepIndex, stored_index: StepIndex, labels: CellLabels) -> None:
        """Compare one step, and record the outcome in the attributes."""
        cell, step = index
        stored_cell, stored_step = stored_index
        before = self._stored.steps[stored_cell][stored_step]
        now = self._wanted.steps[cell][step]
        # An ABSENT step is not part of the study. `when = false` makes a step NOT_APPLICABLE.
        if before in (ABSENT, NOT_APPLICABLE) and now not in (ABSENT, before):
            return  # the step is new in this cell, so it has no results yet
        self.stored_index[index] = stored_index
        if now == ABSENT or (now == NOT_APPLICABLE and before != now):
            self.left_out.add(index)
            return

        name = self._step_name(step)
        reasons = self._code_changes(index, before, now)
        if stored_index in self._evidence.failed_checks:
            reasons.append(f"{name}: {self._evidence.failed_checks[stored_index]}")
        has_code_changed = bool(reasons)
        for key, description in _argument_differences(before, now):
            # Stores call the spec's `forecast` table "evaluation". Do not change that string.
            is_shared_by_methods = step == 0 or key.startswith("evaluation")
            spec_key = _as_spec_key(key)
            line = f"{name}: {spec_key} {description}" if spec_key else f"{name} {description}"
            if is_shared_by_methods and not has_code_changed:
                where = f" (at {cell_name(labels)})" if labels else ""
                self._conflicts.setdefault((name, spec_key), line + where)
            else:
                reasons.append(line)
        if reasons:
            self.changed[index] = reasons
        elif not is_unverified(before):
            self.unchanged.add(index)

    def _step_name(self, step: int) -> str:
        return f"method {self._wanted.methods[step - 1]}" if step else "the simulation"

    def _code_changes(self, index: StepIndex, before: StepIdentity, now: StepIdentity) -> list[str]:
        """Return a line for each change to the code and the data files that a step uses.

        The lines about data files are also added to `_data_reasons`.
        """
        _, step = index
        old, new = before["code"], now["code"]
        if not (old and new) or is_unverified(before):  # mcsim's own code is recorded as {}
            return []
        if _code_name(old) != _code_name(new):
            return [f"{self._step_name(step)} was {_code_name(old)}, and is {_code_name(new)} now"]
        changes = self._evidence.changes(self.stored_index[index])
        arguments = self._argument_strings[step]
        code, data = changes.affecting(_entry_point(old), _entry_point(new), arguments)
        self._data_reasons.update(data)
        if not is_same_fingerprint(old, new):
            code = [*code, f"{new.get('defined', 'its function')}, or something that it uses"]
        return code + data

    def raise_on_conflicts(self, path: Path) -> None:
        """Raise `InputError` if any step is in conflict with the store at `path`."""
        raise_if_incompatible(path, list(self._conflicts.values()))

    def code_changed_error(self, path: Path, changes: dict[StepIndex, list[str]]) -> CodeChanged:
        """Return the error that asks the user what to do about these changed steps."""
        steps = ", ".join(map(self._step_name, sorted({step for _, step in changes})))
        reasons = list(dict.fromkeys(line for lines in changes.values() for line in lines))
        what = "data" if self._data_reasons.issuperset(reasons) else "code"
        return CodeChanged(
            f"{path}: the {what} of {steps} has changed since the store was written. Add "
            "--recompute to compute the affected results again, or --keep if they still hold (in "
            f"Python, recompute=True or keep=True). What has changed:{_format_list(reasons)}"
        )


def _all_arguments_as_string(manifest: Manifest, step: int) -> str:
    """Return the arguments of a step and of the simulation, in all cells, as one string.

    `SourceChanges` searches the string for function names, since an argument may name a function.
    """
    arguments = {str(row[index]["arguments"]) for row in manifest.steps for index in (0, step)}
    return " ".join(sorted(arguments))


def _code_name(code: StepCode) -> str:
    return code.get("library") or code.get("name") or "given in Python"


def _entry_point(code: StepCode) -> EntryPoint | None:
    """Return the file and name from which all of a step's code is reached, if there is one."""
    if is_in_user_file(code) and not has_fingerprint(code):
        return code["file"], code["name"]
    return None


def _argument_differences(before: StepIdentity, now: StepIdentity) -> list[_Difference]:
    """Return the differences in a step's arguments, and in the options of its regressor."""
    if bool(before["code"]) != bool(now["code"]):  # only one of the two is mcsim's own code
        return [_Difference("", "is of another kind now")]
    differences = list(_differences(before["arguments"], now["arguments"]))
    if not is_unverified(before):
        old_options = before["code"].get("options", {})
        new_options = now["code"].get("options", {})
        differences += _differences(old_options, new_options)
    return differences


def _differences(before: Json, now: Json, key: str = "") -> Iterator[_Difference]:
    """Yield the differences between the old and new value of the dotted `key`, at any depth."""
    if isinstance(before, dict) and isinstance(now, dict):
        # In a data-generating process's `blocks` of predictors, the order of the keys matters too.
        if key == "blocks" and before.keys() == now.keys() and list(before) != list(now):
            yield _Difference(
                key, f"are in the order {list(before)} in the store and {list(now)} now"
            )
        for name in before | now:
            inner_key = f"{key}.{name}".lstrip(".")
            yield from _differences(before.get(name), now.get(name), inner_key)
    elif before != now:
        yield _Difference(
            key, f"is {_format_value(before)} in the store and {_format_value(now)} now"
        )


def _as_spec_key(key: str) -> str:
    """Translate a dotted key among a step's arguments to the key that the user wrote.

    Do not change "evaluation", "method" or "options": stores hold these keys, which
    `mcsim.experiment.cells` chooses.
    """
    key = re.sub(r"^evaluation\b", "forecast", key)
    return re.sub(r"^(method|options)\.", "", key)


def _format_value(value: Json) -> str:
    return "unset" if value is None else f"{value!r:.100}"


def _format_list(lines: list[str]) -> str:
    shown = lines[:MAX_LINES_SHOWN]
    if len(lines) > MAX_LINES_SHOWN:
        shown.append(f"and {len(lines) - MAX_LINES_SHOWN} more")
    return "".join(f"\n  {line}" for line in shown)


def incompatibilities(
    stored: Manifest, seed: int, common_random_numbers: bool, factors: Axes
) -> Iterator[str]:
    """Yield a line for each setting that prevents a new study from sharing `stored`'s store.

    A factor may be in only one of the two studies, provided that some cells of that study lack the
    factor too. The factor then has None among its labels.
    """
    for key, value in {"seed": seed, "common_random_numbers": common_random_numbers}.items():
        if getattr(stored, key) != value:
            yield f"{key} is {getattr(stored, key)} in the store and {value} now"
    for name in stored.factors | factors:
        before = stored.factors.get(name)
        now = factors.get(name)
        is_in_one_study_only = before is None or now is None
        if is_in_one_study_only and None not in (before or now or ()):
            yield f"grid.{name} is {before or 'absent'} in the store and {now or 'absent'} now"


def raise_if_incompatible(path: Path, differences: list[str]) -> None:
    """Raise an `InputError` that lists the differences, unless there are none."""
    if differences:
        raise InputError(
            f"{path}: the store was made from a different spec, and is left as it is:"
            f"{_format_list(differences)}\nChoose another --out, or undo the change"
        )
