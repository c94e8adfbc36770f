"""Which of a store's results still hold for a study that has grown or changed."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mcsim.common.labelled import Axes
from mcsim.engine.store.manifest import Manifest
from mcsim.engine.study.grid import cell_key, cell_name
from mcsim.engine.usercode.changes import EntryPoint, SourceChanges
from mcsim.engine.usercode.fingerprint import is_same_fingerprint
from mcsim.engine.usercode.identity import ABSENT, NOT_APPLICABLE, StepIdentity, is_unverified
from mcsim.errors import CodeChanged, InputError

MOST_SHOWN = 8

StepIndex = tuple[int, int]  # a cell, and a step: 0 for the simulation, and m + 1 for method m


class ChangeEvidence(NamedTuple):
    """What tells whether code has changed, where its identity alone cannot."""

    changes: Callable[
        [StepIndex], SourceChanges
    ]  # of the files, since that step of the store last ran
    replayed_differently: set[str]  # methods


class StudyComparison:
    """Of a store's steps with the `wanted` ones, at their places among the latter."""

    def __init__(self, old: Manifest, wanted: Manifest, evidence: ChangeEvidence) -> None:
        self.before: dict[StepIndex, StepIndex] = {}  # each step's place in the store
        self.left_out: set[StepIndex] = set()
        self.changed: dict[StepIndex, list[str]] = {}
        self.unchanged: set[StepIndex] = set()
        self._conflicts: dict[tuple[str, str], str] = {}
        self._names, self._evidence = wanted.methods, evidence
        self._data: set[str] = set()  # the reasons that are data files
        self._texts = [_texts_of(wanted, step) for step in range(1 + len(wanted.methods))]
        for old_cell, factors in enumerate(old.cells):
            cell = wanted.grid.numbers[cell_key(factors)]
            for old_step, name in enumerate([None, *old.methods]):
                step = 0 if name is None else 1 + wanted.methods.index(name)
                before, now = old.steps[old_cell][old_step], wanted.steps[cell][step]
                if before in (ABSENT, NOT_APPLICABLE) and now not in (ABSENT, before):
                    continue  # it has no results yet
                self.before[cell, step] = old_cell, old_step
                if now == ABSENT or (now == NOT_APPLICABLE and before != now):
                    self.left_out.add((cell, step))
                else:
                    is_on_trial = is_unverified(before) or is_unverified(old.steps[old_cell][0])
                    self._compare((cell, step), before, now, factors, is_on_trial)

    def _label(self, step: int) -> str:
        return f"method {self._names[step - 1]}" if step else "the simulation"

    def _compare(
        self,
        place: StepIndex,
        before: StepIdentity,
        now: StepIdentity,
        factors: Any,
        is_on_trial: bool,
    ) -> None:
        step, label = place[1], self._label(place[1])
        reasons = self._code_changes(place, before, now)
        if is_on_trial and step and self._names[step - 1] in self._evidence.replayed_differently:
            reasons.append(f"{label}: some replications were run again, and gave other results")
        has_other_code = bool(reasons)
        differences = list(_differences(before["arguments"], now["arguments"]))
        if not is_unverified(before):
            differences += _differences(
                *(each["code"].get("options", {}) for each in (before, now))
            )
        if bool(before["code"]) != bool(now["code"]):
            differences = [("", "is of another kind now")]
        for key, text in differences:
            is_shared = not step or key.startswith("evaluation")
            key = re.sub(r"^(method|options)\.", "", re.sub(r"^evaluation\b", "forecast", key))
            line = f"{label}: {key} {text}" if key else f"{label} {text}"
            if is_shared and not has_other_code:
                where = f" (at {cell_name(factors)})" if factors else ""
                self._conflicts.setdefault((label, key), line + where)
            else:
                reasons.append(line)
        if reasons:
            self.changed[place] = reasons
        elif not is_unverified(before):
            self.unchanged.add(place)

    def _code_changes(self, place: StepIndex, before: StepIdentity, now: StepIdentity) -> list[str]:
        old, new = before["code"], now["code"]
        if not (old and new) or is_unverified(before):
            return []
        if _named(old) != _named(new):
            return [f"{self._label(place[1])} was {_named(old)}, and is {_named(new)} now"]
        changes = self._evidence.changes(self.before[place])
        code, data = changes.touching(_entry(old), _entry(new), self._texts[place[1]])
        self._data.update(data)
        if not is_same_fingerprint(old, new):
            code = [*code, f"{new.get('defined', 'its function')}, or something that it uses"]
        return code + data

    def refuse_conflicts(self, path: Path) -> None:
        raise_if_incompatible(path, list(self._conflicts.values()))

    def reasons(self, places: list[StepIndex]) -> list[str]:
        return list(dict.fromkeys(reason for place in places for reason in self.changed[place]))

    def complaint(self, path: Path, places: list[StepIndex]) -> CodeChanged:
        steps = ", ".join(map(self._label, sorted({step for _, step in places})))
        reasons = self.reasons(places)
        what = "data" if self._data.issuperset(reasons) else "code"
        return CodeChanged(
            f"{path}: the {what} of {steps} has changed since the store was written. Add "
            "--recompute to compute the affected results again, or --keep if they still hold (in "
            f"Python, recompute=True or keep=True). What has changed:{_listed(reasons)}"
        )


def _texts_of(manifest: Manifest, step: int) -> str:
    """Among the arguments of a step, and of the simulation that feeds it, in any cell."""
    arguments = {str(row[each]["arguments"]) for row in manifest.steps for each in (0, step)}
    return " ".join(sorted(arguments))


def _named(code: dict[str, Any]) -> str:
    return code.get("library") or code.get("name") or "given in Python"


def _entry(code: dict[str, Any]) -> EntryPoint | None:
    return (code["file"], code["name"]) if "file" in code and "source" not in code else None


def raise_if_incompatible(path: Path, differences: list[str]) -> None:
    if differences:
        raise InputError(
            f"{path}: the store was made from a different spec, and is left as it is:"
            f"{_listed(differences)}\nChoose another --out, or undo the change"
        )


def _listed(lines: list[str]) -> str:
    more = [f"and {len(lines) - MOST_SHOWN} more"] if len(lines) > MOST_SHOWN else []
    return "".join(f"\n  {each}" for each in lines[:MOST_SHOWN] + more)


def incompatibilities(
    old: Manifest, seed: int, common_random_numbers: bool, factors: Axes
) -> Iterator[str]:
    """Those with which two studies cannot share a store."""
    for key, value in {"seed": seed, "common_random_numbers": common_random_numbers}.items():
        if getattr(old, key) != value:
            yield f"{key} is {getattr(old, key)} in the store and {value} now"
    for name in old.factors | factors:
        before, now = old.factors.get(name), factors.get(name)
        if (before is None or now is None) and None not in (before or now or ()):
            yield f"grid.{name} is {before or 'absent'} in the store and {now or 'absent'} now"


def _differences(before: object, now: object, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(before, dict) and isinstance(now, dict):
        if key == "blocks" and before.keys() == now.keys() and list(before) != list(now):
            yield key, f"are in the order {list(before)} in the store and {list(now)} now"
        for name in before | now:
            inner = f"{key}.{name}".lstrip(".")
            yield from _differences(before.get(name), now.get(name), inner)
    elif before != now:
        shown = ["unset" if each is None else f"{each!r:.100}" for each in (before, now)]
        yield key, f"is {shown[0]} in the store and {shown[1]} now"
