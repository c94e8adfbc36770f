"""How one step differs from a store's record of it: in its code, its data or its arguments.

A *step* is the simulation or one method, in one cell. Its *identity* is the record of its code and
arguments. It is *unverified* if its code was recorded in an old form that this release cannot
compare (see `mcsim.engine.usercode.identity`). docs/glossary.md defines store, spec and cell.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from mcsim.common.types import Json
from mcsim.engine.usercode.changes import EntryPoint, SourceChanges, StepChanges
from mcsim.engine.usercode.fingerprint import is_same_fingerprint
from mcsim.engine.usercode.identity import (
    StepCode,
    StepIdentity,
    has_fingerprint,
    is_in_user_file,
    is_unverified,
)


class Difference(NamedTuple):
    """One way in which a step's arguments differ from the stored ones."""

    key: str  # the argument's dotted path; empty if the step differs as a whole
    description: str  # such as "is 1 in the store and 2 now"

    @property
    def spec_key(self) -> str:
        """The key as the user wrote it.

        Do not change "evaluation", "method" or "options": stores hold these keys, which
        `mcsim.experiment.cells` chooses.
        """
        key = re.sub(r"^evaluation\b", "forecast", self.key)
        return re.sub(r"^(method|options)\.", "", key)

    def line(self, step_name: str) -> str:
        """Describe the difference, as in "method ols: trim is 1 in the store and 2 now"."""
        subject = f"{step_name}: {self.spec_key}" if self.spec_key else step_name
        return f"{subject} {self.description}"


def code_changes(
    step_name: str, before: StepIdentity, now: StepIdentity, changes: SourceChanges, arguments: str
) -> StepChanges:
    """Return a line for each change to the code and the data files that a step uses.

    `changes` are those to the study's files since `before`. `arguments` is a string with the values
    that the step may receive, since one of them may name a function.
    """
    old = before["code"]
    new = now["code"]
    if not (old and new) or is_unverified(before):  # mcsim's own code is recorded as {}
        return StepChanges([], [])
    if _code_name(old) != _code_name(new):
        return StepChanges([f"{step_name} was {_code_name(old)}, and is {_code_name(new)} now"], [])
    code, data = changes.affecting(_entry_point(old), _entry_point(new), arguments)
    if not is_same_fingerprint(old, new):
        code = [*code, f"{new.get('defined', 'its function')}, or something that it uses"]
    return StepChanges(code, data)


def _code_name(code: StepCode) -> str:
    name = code.get("library") or code.get("name") or "given in Python"
    return f"{name} in R" if "r_files" in code else name


def _entry_point(code: StepCode) -> EntryPoint | None:
    """Return the place from which all of a step's code is reached, if there is one."""
    # An object among the arguments may bring code of its own, unless the step is written in R.
    may_bring_code = has_fingerprint(code) and not code.get("is_of_data") and "r_files" not in code
    if is_in_user_file(code) and not may_bring_code:
        return EntryPoint(code["file"], code["name"], tuple(code.get("r_files", ())))
    return None


def argument_differences(
    before: StepIdentity, now: StepIdentity, defaults: dict[str, Json]
) -> list[Difference]:
    """Return the differences in a step's arguments, and in the options of its regressor.

    An argument that is not passed counts as having its value in `defaults`.
    """
    if bool(before["code"]) != bool(now["code"]):  # only one of the two is mcsim's own code
        return [Difference("", "is of another kind now")]
    differences = list(_differences(before["arguments"], now["arguments"], defaults))
    if not is_unverified(before):
        old_options = before["code"].get("options", {})
        new_options = now["code"].get("options", {})
        differences += _differences(old_options, new_options, {})
    return differences


def _differences(
    before: Json, now: Json, defaults: dict[str, Json], key: str = ""
) -> Iterator[Difference]:
    """Yield the differences between the old and new value of the dotted `key`, at any depth.

    `defaults` is keyed by dotted keys too.
    """
    if isinstance(before, dict) and isinstance(now, dict):
        # In a data-generating process's `blocks` of predictors, the order of the keys matters too.
        if key == "blocks" and before.keys() == now.keys() and list(before) != list(now):
            yield Difference(
                key, f"are in the order {list(before)} in the store and {list(now)} now"
            )
        for name in before | now:
            inner_key = f"{key}.{name}".lstrip(".")
            default = defaults.get(inner_key)
            old, new = before.get(name, default), now.get(name, default)
            yield from _differences(old, new, defaults, inner_key)
    elif before != now:
        yield Difference(
            key, f"is {_format_value(before)} in the store and {_format_value(now)} now"
        )


def _format_value(value: Json) -> str:
    return "unset" if value is None else f"{value!r:.100}"
