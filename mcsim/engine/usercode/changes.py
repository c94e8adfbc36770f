"""What has changed in a study's files since a store recorded them, and which steps that touches."""

import functools
from collections import Counter
from collections.abc import Iterable
from os.path import basename
from typing import NamedTuple

from mcsim.engine.usercode.dependencies import Placed, Program, module_name
from mcsim.engine.usercode.snapshot import FileRole, Snapshot, SourceFile
from mcsim.engine.usercode.statements import words_in

EntryPoint = tuple[str, str]  # the file of a step's function, and its name there

MOST_NAMED = 4  # of a file's changed statements


class Touched(NamedTuple):
    """Changes, worded for the user."""

    code: list[str]  # as "study.py: bootstrap"
    data: list[str]  # as "prices.csv"


class SourceChanges:
    def __init__(self, recorded: Iterable[SourceFile], snapshot: Snapshot) -> None:
        successors = snapshot.catch_up(recorded)
        self._old = {old: new for old, new in successors.items() if new is None or new.is_input}
        self._new = [file for file in snapshot.files.values() if file.is_input]
        self.touching = functools.cache(self._touching)

    def _touching(
        self, before: EntryPoint | None, now: EntryPoint | None, arguments: str
    ) -> Touched:
        """Without entries, for a step of which it is not known what it reaches."""
        old, new = _code(self._old), _code(self._new)
        is_same = {(f.name, f.digest) for f in old} == {(f.name, f.digest) for f in new}
        if is_same and before == now:
            return Touched([], self._data([]))
        try:
            programs = self._programs
        except (SyntaxError, ValueError, RecursionError):
            known = {file.digest for file in new}
            return Touched([file.name for file in old if file.digest not in known], self._data([]))
        edits = _differences(*(program.everything for program in programs))
        felt = edits
        if before and now:
            quoted = words_in([arguments]) | self._quoted_in_data
            felt = _differences(programs[0].reach(*before, quoted), programs[1].reach(*now, quoted))
            unexplained = {f.name for f in old if f.is_late and not programs[0].is_imported(f.name)}
            felt += [each for each in edits if each[0] in unexplained]
        return Touched(_worded(felt, edits), self._data(edits))

    @functools.cached_property
    def _quoted_in_data(self) -> frozenset[str]:
        """The words of the lines that may hold a formula."""
        contents = [f.content for f in self._new if f.role is FileRole.DATA and f.content]
        lines = (line for each in contents if b"\0" not in each for line in each.splitlines())
        return words_in(line.decode(errors="replace") for line in lines if b"~" in line)

    @functools.cached_property
    def _programs(self) -> tuple[Program, Program]:
        """Raises ValueError if a copy is lost, or if the store has two versions of one file."""
        old, new = _code(self._old), _code(self._new)
        if any(f.content is None for f in old) or len(_contents(old)) < len(old):
            raise ValueError
        return Program(_contents(old)), Program(_contents(new))

    def _data(self, edits: list[Placed]) -> list[str]:
        """A new file counts too, as one that a pattern finds, unless an edit brought it in."""
        known = {_likeness(file) for file in self._old}
        early = [f for f in self._new if f.role is FileRole.DATA and not f.is_late]
        moved = set(map(_likeness, early)) - {_likeness(f) for f in self._old.values() if f}
        changes = []
        for old, new in self._old.items():
            if old.role is FileRole.CODE:
                continue
            if new is None and _likeness(old) not in moved:
                changes.append(f"{old.name} (missing)")
            elif new and new.digest != old.digest:
                changes.append(old.name)
        for file in early:
            is_new = _likeness(file) not in known and file not in self._old.values()
            if is_new and not self._is_brought_in(file, edits):
                changes.append(f"{file.name} (new)")
        return list(dict.fromkeys(changes))

    def _is_brought_in(self, file: SourceFile, edits: list[Placed]) -> bool:
        return any(basename(file.name) in unit.text for _, unit in edits)


def _code(files: Iterable[SourceFile]) -> list[SourceFile]:
    distinct = {(file.name, file.digest): file for file in files if file.role is FileRole.CODE}
    return list(distinct.values())


def _contents(files: list[SourceFile]) -> dict[str, bytes]:
    return {file.name: file.content or b"" for file in files}


def _likeness(file: SourceFile) -> tuple[str, str]:
    return basename(file.name), file.digest


def _differences(before: list[Placed], now: list[Placed]) -> list[Placed]:
    """The statements that only one has. If only their order differs, the first that has moved."""
    old, new = (
        {(module_name(file), unit.text): (file, unit) for file, unit in each}
        for each in (before, now)
    )
    if old.keys() != new.keys():
        return [each for key, each in (old | new).items() if key not in old or key not in new]
    old_order, new_order = _in_order(before), _in_order(now)
    for first, second in zip(old_order, new_order, strict=False):
        if first != second:
            return [new[second]]
    return [] if len(old_order) == len(new_order) else now[-1:]


def _in_order(units: list[Placed]) -> list[tuple[str, str]]:
    """By module, without the statements that may stand anywhere."""
    by_file: dict[str, list[tuple[str, str]]] = {}
    bindings = Counter((file, name) for file, unit in units for name in unit.defines)
    for file, unit in units:
        is_plain = unit.text.startswith(("def ", "import ", "from ")) and not unit.runs
        if not is_plain or any(bindings[file, name] > 1 for name in unit.defines | unit.reads):
            by_file.setdefault(file, []).append((module_name(file), unit.text))
    return [each for ordered in sorted(set(map(tuple, by_file.values()))) for each in ordered]


def _worded(felt: list[Placed], edits: list[Placed]) -> list[str]:
    """What was edited, rather than what has only come within reach by that."""
    edited = {(file, unit.text) for file, unit in edits}
    labels: dict[str, dict[str, None]] = {}
    for file, unit in [each for each in felt if (each[0], each[1].text) in edited] or felt:
        labels.setdefault(file, {})[unit.label] = None
    return [f"{file}: {_some_of(list(found))}" for file, found in labels.items()]


def _some_of(labels: list[str]) -> str:
    named = ", ".join(labels[:MOST_NAMED])
    return f"{named} and more" if len(labels) > MOST_NAMED else named
