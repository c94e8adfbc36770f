"""Guessing which files a study will use, from the file names in its code and its spec.

A study's snapshot has digests and copies of the files that the study uses. `file_watcher.py` adds a
file to the snapshot only when Python opens the file. That leaves two problems:

- A replication may first open a file long after the run was started or submitted, and by then the
  file may have been edited. Such files are copied in advance, as the snapshot's *candidates*. For
  example, `f"data/{n}.csv"` in the code makes a candidate of each nearby file that matches "*.csv".
- Some formats are opened by compiled code or by other programs, which Python never sees. A file in
  one of those formats counts as used as soon as the code or spec names it.

docs/glossary.md defines study, spec, snapshot and replication.
"""

import ast
import fnmatch
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from mcsim.engine.usercode.dependencies import module_name
from mcsim.engine.usercode.ownership import is_r_file, is_user_file
from mcsim.engine.usercode.snapshot import MAX_COPY_BYTES, FileRole, Snapshot, SourceFile, stamp_of
from mcsim.engine.usercode.statements import imports_of, top_level_nodes

# Limits on the search for files that match a name. They bound the time spent in a large folder.
MAX_ENTRIES_SEARCHED = 3000
MAX_FOLDER_DEPTH = 3

# Limits on all candidates together. A file beyond them is not copied in advance.
MAX_CANDIDATES = 300
MAX_CANDIDATE_BYTES = 30_000_000

# The names of files that compiled code or other programs open, where Python does not see it.
_OPENED_UNSEEN = re.compile(r"(?i).+\.(h5|hdf5?|nc|parquet|feather|arrow|duckdb|r|jl|do|rds|stan)")

# A string is taken for a file name if it is short, has one line, and ends with an extension.
_FILE_NAME = re.compile(r"[^\n\0]{1,300}\.[A-Za-z]\w*")

# How the names of methods that write a file begin.
_WRITING_METHOD = re.compile(r"save|write|dump|to_(parquet|feather|hdf|netcdf|csv|pickle)")


def is_opened_unseen(file: SourceFile) -> bool:
    """Return whether a file is data in a format that Python does not see being opened."""
    return file.role is FileRole.DATA and bool(_OPENED_UNSEEN.fullmatch(file.name))


def add_unseen_files(snapshot: Snapshot, spec_strings: list[str]) -> None:
    """Add to the snapshot's used files each named file that Python would not see being opened.

    `spec_strings` has all the strings in the spec, since any of them may name a file.
    """
    names = [name for name in _file_names(snapshot, spec_strings) if _OPENED_UNSEEN.fullmatch(name)]
    for path in _matching_paths(snapshot, names):
        if path not in snapshot.files:
            snapshot.add_file(path, FileRole.DATA, is_late=True)


def add_candidates(snapshot: Snapshot, spec_strings: list[str]) -> None:
    """Copy the modules and data files that the code or spec names, but that are not used yet.

    A run that opens such a file later reads this copy, even if the file has been edited.
    """
    modules = list(_matching_paths(snapshot, ["*.py"])) if _python_files(snapshot) else []
    has_grown = True
    while has_grown:  # each new module may import further ones
        imported = _imported_modules(snapshot, modules, spec_strings)
        has_grown = _copy_as_candidates(snapshot, imported, FileRole.CODE)
    names = [*_file_names(snapshot, spec_strings), *_file_names_in_r(snapshot)]
    data_files = _matching_paths(snapshot, names)
    _copy_as_candidates(snapshot, data_files, FileRole.DATA)


def _copy_as_candidates(snapshot: Snapshot, paths: Iterable[str], role: FileRole) -> bool:
    """Add the files that fit within the limits as candidates. Return whether any was added."""
    count_before = len(snapshot.candidates)
    copied_bytes = sum(len(file.content or b"") for file in snapshot.candidates.values())
    free_bytes = MAX_CANDIDATE_BYTES - copied_bytes
    for path in paths:
        if len(snapshot.candidates) >= MAX_CANDIDATES or snapshot.find(path):
            continue
        stamp = stamp_of(path)
        if stamp is None:
            continue
        size, _ = stamp
        if size <= min(MAX_COPY_BYTES, free_bytes) and (file := snapshot.read(path, role)):
            snapshot.candidates[path] = file
            free_bytes -= size
    return len(snapshot.candidates) > count_before


def _imported_modules(snapshot: Snapshot, paths: list[str], spec_strings: list[str]) -> list[str]:
    """Return those of the Python files that the study's code may import.

    The others are left out, because a study in a home folder must not copy all the code there.
    """
    nodes = list(_code_nodes(snapshot))
    names = {name for imported in imports_of(nodes) for name in (*imported.parts, imported.name)}
    if names & {"importlib", "runpy"}:  # then any word in a string may name a module
        for string in [*spec_strings, *_strings(nodes)]:
            names.update(re.findall(r"[\w*]+", string))
    if not names:
        return []
    # A name may hold a * from an f-string, so the names are matched as patterns.
    pattern = re.compile("|".join(map(fnmatch.translate, names)))
    return [path for path in paths if pattern.match(module_name(path))]


def _python_files(snapshot: Snapshot) -> list[SourceFile]:
    files = (snapshot.candidates | snapshot.files).values()
    return [file for file in files if file.path.endswith(".py") and file.content]


def _code_nodes(snapshot: Snapshot) -> Iterator[ast.AST]:
    """Yield the syntax nodes of all Python files in the snapshot that can be parsed."""
    for file in _python_files(snapshot):
        with suppress(SyntaxError, ValueError, RecursionError):
            yield from _walk_without_writes(top_level_nodes(file.content or b""))


def _walk_without_writes(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """Walk syntax trees, but skip calls such as `np.save(...)`, since they name no input."""
    for node in nodes:
        method = getattr(getattr(node, "func", None), "attr", "")
        if not _WRITING_METHOD.match(method):
            yield node
            yield from _walk_without_writes(ast.iter_child_nodes(node))


def _strings(nodes: Iterable[ast.AST]) -> Iterator[str]:
    """Yield the strings among the nodes. In an f-string, each field is replaced by *."""
    for node in nodes:
        if isinstance(node, ast.JoinedStr):
            yield "".join(
                str(part.value) if isinstance(part, ast.Constant) else "*" for part in node.values
            )
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def _file_names(snapshot: Snapshot, spec_strings: list[str]) -> list[str]:
    """Return the strings in the code and spec that look like file names or patterns."""
    strings = {*spec_strings, *_strings(_code_nodes(snapshot))}
    return sorted(string for string in strings if _FILE_NAME.fullmatch(string))


def _file_names_in_r(snapshot: Snapshot) -> list[str]:
    """Return the quoted words in the study's R code that look like file names."""
    codes = [file.content or b"" for file in snapshot.files.values() if is_r_file(file.name)]
    quoted = re.findall(r"""["']([^"'\n]+)["']""", b"\n".join(codes).decode(errors="replace"))
    return sorted(set(filter(_FILE_NAME.fullmatch, quoted)))


def _matching_paths(snapshot: Snapshot, names: list[str]) -> Iterator[str]:
    """Yield the user's paths that these names or patterns may mean. Some paths may not exist.

    Each name is tried relative to the study's folder, the folders of its code, and the working
    folder. The name's last component is also matched against the files below those folders.
    """
    if not names:
        return iter(())
    code_folders = [os.path.dirname(file.path) for file in _python_files(snapshot)]
    folders = list(dict.fromkeys([snapshot.home, *code_folders, snapshot.cwd]))
    exact = [os.path.normpath(os.path.join(folder, name)) for folder in folders for name in names]
    pattern = re.compile("|".join(fnmatch.translate(os.path.basename(name)) for name in names))
    nearby = [*snapshot.candidates, *itertools.islice(_paths_under(folders), MAX_ENTRIES_SEARCHED)]
    matching = [path for path in nearby if pattern.match(os.path.basename(path))]
    return filter(is_user_file, dict.fromkeys(exact + matching))


def _paths_under(folders: list[str]) -> Iterator[str]:
    """Yield the paths below the folders, nearest first. Stores and hidden folders are skipped."""
    for _ in range(MAX_FOLDER_DEPTH):
        subfolders = []
        for folder in dict.fromkeys(folders):
            with suppress(OSError), os.scandir(folder) as entries:
                for entry in entries:
                    yield entry.path
                    is_mcsim_output = entry.name.endswith((".zarr", ".run"))
                    is_hidden = entry.name.startswith((".", "__"))
                    if entry.is_dir() and not (is_mcsim_output or is_hidden):
                        subfolders.append(entry.path)
        folders = subfolders
