"""What has changed in a study's files since a store recorded them, and which steps that affects.

When a run resumes, the store calls `SourceChanges.affecting` for each step of each cell.

- Code is compared statement by statement, and only within the step's *reach*: the statements on
  which the step may depend (see `dependencies.py`). An edit to one method thus leaves the results
  of the other methods valid.
- Code in R is compared likewise (see `r/changes.py`).
- Data files are compared by their digests. A changed data file affects every step.

docs/glossary.md defines study, store, snapshot, cell and step.
"""

import functools
from collections import Counter
from collections.abc import Iterable, Sequence
from os.path import basename
from typing import NamedTuple

from mcsim.engine.usercode.dependencies import FileStatement, Program, module_name
from mcsim.engine.usercode.ownership import is_r_file
from mcsim.engine.usercode.r.changes import RChanges
from mcsim.engine.usercode.snapshot import FileRole, Snapshot, SourceFile
from mcsim.engine.usercode.statements import words_in
from mcsim.engine.usercode.watch_patterns import PatternMatcher

# A statement's module name and text. Unlike its file's path, they survive moving the file.
_StatementKey = tuple[str, str]

MAX_LABELS = 4  # a message names at most this many changed statements of one file


class EntryPoint(NamedTuple):
    """Where a step's function is."""

    file: str
    name: str
    r_files: tuple[str, ...] = ()  # for a function in R, the files that are loaded with it


class StepChanges(NamedTuple):
    """The changes that affect one step, each as a line for the user."""

    code: list[str]  # such as "study.py: bootstrap"
    data: list[str]  # such as "prices.csv"


class SourceChanges:
    """A comparison of the files that a store has recorded with the study's present files."""

    def __init__(
        self, recorded: Sequence[SourceFile], snapshot: Snapshot, watch: Iterable[str] = ()
    ) -> None:
        """Match up the `recorded` files with the present ones, which `snapshot` holds.

        This changes `snapshot`: the present version of each recorded file is added to it.
        `watch` has the patterns that the key of that name had when the files were recorded.
        """
        # For each recorded file, its present version, or None if it is missing.
        self._successors = {
            old: new
            for old, new in snapshot.add_recorded(recorded).items()
            if new is None or new.is_input
        }
        self._inputs = [file for file in snapshot.files.values() if file.is_input]
        self._new_watched_names = _new_watched_names(recorded, snapshot, watch)
        self._old_code = _python_files(self._successors)
        self._new_code = _python_files(self._inputs)
        self._r_changes = RChanges()
        # Most cells ask the same question, so the answers are cached.
        self.affecting = functools.cache(self._affecting)

    def _affecting(
        self, old_entry: EntryPoint | None, new_entry: EntryPoint | None, arguments: str
    ) -> StepChanges:
        """Return the changes that affect a step, given where its function was and where it is.

        If either entry point is None, the step's reach is unknown, so every edit affects the step.
        `arguments` has the step's arguments as one string, since a formula may be among them, and
        a formula such as "y ~ trend(x)" can call the user's functions.
        """
        if old_entry and new_entry and new_entry.r_files:
            data = self.affecting(None, None, "").data
            return StepChanges(self._r_code_changes(old_entry, new_entry, arguments), data)
        code, data = self._python_changes(old_entry, new_entry, arguments)
        return StepChanges(code + self._r_files_named_in_python(arguments), data)

    def _r_code_changes(self, old: EntryPoint, new: EntryPoint, arguments: str) -> list[str]:
        """Compare the files that are loaded with an R function, and any that a call has sourced."""
        recorded = {file.name: file for file in self._successors if _is_r_code(file)}
        present = {file.name: file for file in self._inputs if is_r_file(file.name)}
        # A function may source a file that another has loaded already, so look for names too.
        code = b"".join(recorded[name].content or b"" for name in old.r_files if name in recorded)
        late = [
            name
            for name, file in recorded.items()
            if file.is_late or basename(name).encode() in code
        ]
        # A file that the store has as data is compared as data, which affects all steps.
        old_files = [
            recorded[name] for name in dict.fromkeys([*old.r_files, *late]) if name in recorded
        ]
        new_files = [
            present[name]
            for name in dict.fromkeys([*new.r_files, *late])
            if name in present and (name in recorded or name not in old.r_files)
        ]
        # Unchanged code may have found a new data file, by listing a folder as it was loaded.
        known = set(map(basename, old.r_files))
        added = [
            name for name in new.r_files if not is_r_file(name) and basename(name) not in known
        ]
        edits = self._r_changes.affecting(old_files, new_files, new.name, arguments)
        return edits + [f"{name} (new)" for name in added]

    def _r_files_named_in_python(self, arguments: str) -> list[str]:
        """Name the edited R files that Python code may run by itself, as through `Rscript`."""
        texts = [arguments.encode(), *(file.content or b"" for file in self._new_code)]
        return [
            old.name
            for old, new in self._successors.items()
            if _is_r_code(old)
            and (new is None or new.digest != old.digest)
            and any(basename(old.name).encode() in text for text in texts)
        ]

    def _python_changes(
        self, old_entry: EntryPoint | None, new_entry: EntryPoint | None, arguments: str
    ) -> StepChanges:
        old_versions = {(file.name, file.digest) for file in self._old_code}
        new_versions = {(file.name, file.digest) for file in self._new_code}
        if old_versions == new_versions and old_entry == new_entry:
            return StepChanges([], self._data_changes(edits=[]))
        try:
            old_program, new_program = self._programs
        except (SyntaxError, ValueError, RecursionError):  # then compare whole files
            new_digests = {file.digest for file in self._new_code}
            changed = [file.name for file in self._old_code if file.digest not in new_digests]
            return StepChanges(changed, self._data_changes(edits=[]))

        edits = _differences(old_program.statements, new_program.statements)
        affecting = edits
        if old_entry and new_entry:
            formula_words = words_in([arguments]) | self._formula_words_in_data
            affecting = _differences(
                old_program.reach(old_entry.file, old_entry.name, formula_words),
                new_program.reach(new_entry.file, new_entry.name, formula_words),
            )
            # A late module was first loaded during a replication. If no import statement explains
            # why it was loaded, any step may use it.
            unexplained = {
                file.name
                for file in self._old_code
                if file.is_late and not old_program.is_imported(file.name)
            }
            affecting += [edit for edit in edits if edit.file in unexplained]
        return StepChanges(_describe(affecting, edits), self._data_changes(edits))

    @functools.cached_property
    def _formula_words_in_data(self) -> frozenset[str]:
        """The words in those lines of the data files that may hold a formula, such as "y ~ x"."""
        lines: list[bytes] = []
        for file in self._inputs:
            # A null byte marks a binary file, which is skipped.
            if file.role is FileRole.DATA and file.content and b"\0" not in file.content:
                lines += [line for line in file.content.splitlines() if b"~" in line]
        return words_in(line.decode(errors="replace") for line in lines)

    @functools.cached_property
    def _programs(self) -> tuple[Program, Program]:
        """The old and the new code, parsed.

        Raises ValueError if the store has lost its copy of a module, or has two versions of one.
        """
        old_contents = _contents_by_name(self._old_code)
        has_lost_copy = any(file.content is None for file in self._old_code)
        if has_lost_copy or len(old_contents) < len(self._old_code):
            raise ValueError
        return Program(old_contents), Program(_contents_by_name(self._new_code))

    def _data_changes(self, edits: list[FileStatement]) -> list[str]:
        """Name the data files that are changed, missing or new. A moved file is not listed.

        A new file counts because unchanged code may have found it with a pattern such as "*.csv".
        If one of the `edits` names the new file, that edit is reported instead.
        """
        read_on_import = [
            file for file in self._inputs if file.role is FileRole.DATA and not file.is_late
        ]
        successors = [file for file in self._successors.values() if file]
        # The present files that are not the successor of a recorded file. A missing file whose key
        # is in this set has only moved.
        unmatched = set(map(_move_key, read_on_import)) - set(map(_move_key, successors))
        changes = []
        for old, new in self._successors.items():
            if old.role is FileRole.CODE:
                continue
            if new is None and _move_key(old) not in unmatched:
                changes.append(f"{old.name} (missing)")
            elif new and new.digest != old.digest:
                changes.append(old.name)

        recorded = set(map(_move_key, self._successors))
        for file in read_on_import:
            is_new = _move_key(file) not in recorded and file not in successors
            if is_new and not any(basename(file.name) in edit.statement.text for edit in edits):
                changes.append(f"{file.name} (new)")
        successor_names = {file.name for file in successors}
        changes += [
            f"{name} (new)" for name in self._new_watched_names if name not in successor_names
        ]
        return list(dict.fromkeys(changes))


def _new_watched_names(
    recorded: Sequence[SourceFile], snapshot: Snapshot, old_patterns: Iterable[str]
) -> list[str]:
    """Name the watched data files that the old patterns would have recorded, had they existed.

    A file that only a new pattern matches is left out, since it may have been there all along.
    """
    matcher = PatternMatcher(snapshot)
    paths = {path for pattern in old_patterns for path in matcher.files(pattern)}
    files = [snapshot.files[path] for path in paths & snapshot.watched]
    names = {file.name for file in files if file.role is FileRole.DATA}
    return sorted(names - {file.name for file in recorded})


def _is_r_code(file: SourceFile) -> bool:
    return file.role is FileRole.CODE and is_r_file(file.name)


def _python_files(files: Iterable[SourceFile]) -> list[SourceFile]:
    """Return the Python modules among the files, with each version once."""
    modules = (file for file in files if file.role is FileRole.CODE and not _is_r_code(file))
    distinct = {(file.name, file.digest): file for file in modules}
    return list(distinct.values())


def _contents_by_name(files: list[SourceFile]) -> dict[str, bytes]:
    return {file.name: file.content or b"" for file in files}


def _move_key(file: SourceFile) -> tuple[str, str]:
    """Return what identifies a file even after it has moved to another folder."""
    return basename(file.name), file.digest


def _statement_key(item: FileStatement) -> _StatementKey:
    return module_name(item.file), item.statement.text


def _differences(before: list[FileStatement], now: list[FileStatement]) -> list[FileStatement]:
    """Return the statements that only one version has.

    If both have the same statements in a different order, return the first that is out of place.
    """
    old = {_statement_key(item): item for item in before}
    new = {_statement_key(item): item for item in now}
    if old.keys() != new.keys():
        return [item for key, item in (old | new).items() if key not in old or key not in new]
    old_order = _significant_order(before)
    new_order = _significant_order(now)
    for old_key, new_key in zip(old_order, new_order, strict=False):
        if old_key != new_key:
            return [new[new_key]]
    # The lengths differ if a statement is repeated more often in one version. The last statement
    # is then returned, to represent that change.
    return [] if len(old_order) == len(new_order) else now[-1:]


def _significant_order(items: list[FileStatement]) -> list[_StatementKey]:
    """List the statements whose order matters, module by module.

    The position of a plain function or import matters only if it involves a name bound twice.
    """
    times_bound = Counter((file, name) for file, statement in items for name in statement.defines)
    by_file: dict[str, list[_StatementKey]] = {}
    for item in items:
        file, statement = item
        is_def_or_import = statement.text.startswith(("def ", "import ", "from "))
        is_rebound = any(
            times_bound[file, name] > 1 for name in statement.defines | statement.reads
        )
        if not is_def_or_import or statement.called_at_import or is_rebound:
            by_file.setdefault(file, []).append(_statement_key(item))
    # Sorted, so that the order in which the files were listed makes no difference.
    modules = sorted({tuple(keys) for keys in by_file.values()})
    return [key for keys in modules for key in keys]


def _describe(affecting: list[FileStatement], edits: list[FileStatement]) -> list[str]:
    """Return a line for each file, which names its statements that affect the step.

    An edit can bring unchanged statements within reach. Unchanged statements are named only if none
    of the `affecting` statements was itself edited.
    """
    edited = {(file, statement.text) for file, statement in edits}
    shown = [item for item in affecting if (item.file, item.statement.text) in edited] or affecting
    labels_by_file: dict[str, list[str]] = {}
    for file, statement in shown:
        labels_by_file.setdefault(file, []).append(statement.label)
    return [f"{file}: {_join_labels(labels)}" for file, labels in labels_by_file.items()]


def _join_labels(labels: list[str]) -> str:
    distinct = list(dict.fromkeys(labels))
    joined = ", ".join(distinct[:MAX_LABELS])
    return f"{joined} and more" if len(distinct) > MAX_LABELS else joined
