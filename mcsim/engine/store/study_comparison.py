"""Comparing the study in a store with the study that is about to be run into it.

The comparison is by *step*: the simulation or one method, in one cell. Each step that the store has
results for is classified as unchanged, changed, left out or in conflict:

- A *change* is an edit of the step's code or data files, or of one method's own arguments. The user
  decides whether its results are recomputed or kept.
- A *conflict* is a different argument of the simulation or of the spec's `forecast` table, while
  the code is the same. That makes a different study, which needs a store of its own.
- A step is *left out* if the new study does not run it. Its results stay in the store.

`step_differences.py` compares a single step, and `revising.py` acts on the comparison.

A step's *identity* is the record of its code and arguments. A step is *unverified* if its code was
recorded in an old form that this release cannot compare (see `mcsim.engine.usercode.identity`).
A *manifest* describes a study. docs/glossary.md defines store, study, spec and cell.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from mcsim.common.labelled import Axes
from mcsim.common.types import Json
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.store.step_differences import argument_differences, code_changes
from mcsim.engine.study.grid import CellLabels, cell_key, cell_name
from mcsim.engine.usercode.changes import SourceChanges
from mcsim.engine.usercode.identity import (
    ABSENT,
    NOT_APPLICABLE,
    UNPREPARED,
    is_unverified,
    may_have_results,
)
from mcsim.errors import CodeChanged, InputError

MAX_LINES_SHOWN = 8  # in a message's list of differences

StepIndex = tuple[int, int]  # a cell, and a step: 0 for the simulation, and m + 1 for method m


class ChangeEvidence(NamedTuple):
    """Evidence of changes to a step that the step's identity alone does not show."""

    # Given a step's index in the store, returns the changes to the files since that step last ran.
    changes: Callable[[StepIndex], SourceChanges]
    # By a step's index in the store: any other reason to doubt its results, such as a failed check.
    further_changes: dict[StepIndex, str]
    # Given a step's index in the wanted study, returns the defaults of its function's arguments.
    defaults: Callable[[StepIndex], dict[str, Json]]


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
        if not may_have_results(before) and now not in (ABSENT, before):
            return  # the step is new in this cell, so it has no results yet
        self.stored_index[index] = stored_index
        name = step_name(self._wanted.methods, step)
        prepared_before = self._stored.prepared.get(cell_key(labels), {})
        prepared_now = self._wanted.prepared.get(cell_key(labels), {})
        if now in (ABSENT, UNPREPARED) or (now == NOT_APPLICABLE and before != now):
            self.left_out.add(index)
            # The method's arguments are unknown, so it may receive any value that has changed.
            if (
                step
                and may_have_results(before)
                and (names := _changed(prepared_before, prepared_now))
            ):
                self.changed[index] = [f"prepare returns other values of {', '.join(names)}"]
            return

        changes = self._evidence.changes(stored_index)
        code, data = code_changes(name, before, now, changes, self._argument_strings[step])
        self._data_reasons.update(data)
        reasons = code + data
        if stored_index in self._evidence.further_changes:
            reasons.append(self._evidence.further_changes[stored_index])
        # New values from `prepare` come from an edit, and so do not make this another study.
        is_edited = bool(reasons) or str(prepared_before) != str(prepared_now)
        defaults = {} if before == now else self._evidence.defaults(index)
        for difference in argument_differences(before, now, defaults):
            # Stores call the spec's `forecast` table "evaluation". Do not change that string.
            is_shared_by_methods = step == 0 or difference.key.startswith("evaluation")
            line = difference.line(name)
            if is_shared_by_methods and not is_edited:
                where = f" (at {cell_name(labels)})" if labels else ""
                self._conflicts.setdefault((name, difference.spec_key), line + where)
            else:
                reasons.append(line)
        if reasons:
            self.changed[index] = reasons
        elif not is_unverified(before):
            self.unchanged.add(index)

    def raise_on_conflicts(self, path: Path) -> None:
        """Raise `InputError` if any step is in conflict with the store at `path`."""
        advice = ". To vary a value within this store, make it a factor in [grid]"
        raise_if_incompatible(path, list(self._conflicts.values()), advice)

    def code_changed_error(self, path: Path, changes: dict[StepIndex, list[str]]) -> CodeChanged:
        """Return the error that asks the user what to do about these changed steps."""
        steps = sorted({step for _, step in changes})
        names = ", ".join(step_name(self._wanted.methods, step) for step in steps)
        reasons = [line for lines in changes.values() for line in lines]
        what = "data" if self._data_reasons.issuperset(reasons) else "code"
        return code_changed_error(path, f"the {what} of {names}", reasons)


def _changed(before: dict[str, Json], now: dict[str, Json]) -> list[str]:
    """Return the names that have a value in both dicts, and another one now."""
    # Comparing the values as strings makes NaN equal to itself.
    return [name for name in before if name in now and str(before[name]) != str(now[name])]


def step_name(methods: list[str], step: int) -> str:
    """Name a step for a message, as "the simulation" or "method ols"."""
    return f"method {methods[step - 1]}" if step else "the simulation"


def code_changed_error(path: Path, subject: str, reasons: list[str]) -> CodeChanged:
    """Return the error that asks whether to keep the results of something that has changed."""
    return CodeChanged(
        f"{path}: {subject} has changed since the store was written. Add --recompute to compute "
        "the affected results again, or --keep if they still hold (in Python, recompute=True or "
        f"keep=True). What has changed:{format_list(reasons)}"
    )


def _all_arguments_as_string(manifest: Manifest, step: int) -> str:
    """Return the arguments of a step and of the simulation, in all cells, as one string.

    `SourceChanges` searches the string for function names, since an argument may name a function.
    """
    arguments = {str(row[index]["arguments"]) for row in manifest.steps for index in (0, step)}
    return " ".join(sorted(arguments))


def format_list(lines: list[str]) -> str:
    """Return the first few distinct lines, each indented and after a line break."""
    lines = list(dict.fromkeys(lines))
    shown = lines[:MAX_LINES_SHOWN]
    if len(lines) > MAX_LINES_SHOWN:
        shown.append(f"and {len(lines) - MAX_LINES_SHOWN} more")
    return "".join(f"\n  {line}" for line in shown)


def incompatibilities(
    stored: Manifest, seed: int, common_random_numbers: bool, factors: Axes
) -> Iterator[str]:
    """Yield a line for each setting that prevents a new study from sharing `stored`'s store.

    The new study may add factors. It may drop one only if some stored cells lack that factor too,
    which then has None among its labels.
    """
    for key, value in {"seed": seed, "common_random_numbers": common_random_numbers}.items():
        if getattr(stored, key) != value:
            yield f"{key} is {getattr(stored, key)} in the store and {value} now"
    for name, labels in stored.factors.items():
        if name not in factors and None not in labels:
            yield (
                f"grid.{name} is {labels} in the store and absent now. To run one level, keep the "
                "factor and list only that level"
            )


def raise_if_incompatible(path: Path, differences: list[str], advice: str = "") -> None:
    """Raise an `InputError` that lists the differences, unless there are none."""
    if differences:
        raise InputError(
            f"{path}: the store was made from a different spec, and is left as it is:"
            f"{format_list(differences)}\nChoose another --out, or undo the change{advice}"
        )
