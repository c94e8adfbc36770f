"""Files that a study has not opened yet but may, to judge by the names in its code and its spec."""

import ast
import fnmatch
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from mcsim.engine.usercode.dependencies import module_name
from mcsim.engine.usercode.ownership import is_user_file
from mcsim.engine.usercode.snapshot import MAX_COPY_BYTES, FileRole, Snapshot, SourceFile, stamp_of
from mcsim.engine.usercode.statements import imports_of, statements

MAX_LOOKED_AT, MAX_DEPTH = 3000, 3
MAX_SPARES, MAX_SPARE_BYTES = 300, 30_000_000

# These are opened by compiled code or by other programs, where Python does not see it.
_OPENED_UNSEEN = re.compile(r"(?i).+\.(h5|hdf5?|nc|parquet|feather|arrow|duckdb|r|jl|do|rds|stan)")


def is_opened_unseen(file: SourceFile) -> bool:
    return file.role is FileRole.DATA and bool(_OPENED_UNSEEN.fullmatch(file.name))


def add_unseen_files(snapshot: Snapshot, texts: list[str]) -> None:
    """Those that the code or the spec's `texts` name count as used."""
    names = [name for name in _file_names(snapshot, texts) if _OPENED_UNSEEN.fullmatch(name)]
    for path in _matches(snapshot, names):
        if path not in snapshot.files:
            snapshot.take(path, FileRole.DATA, is_late=True)


def add_candidates(snapshot: Snapshot, texts: list[str]) -> None:
    """Modules and named files, so that an edit does not reach a run that has yet to open them."""
    modules = list(_matches(snapshot, ["*.py"])) if _code(snapshot) else []
    while _spare(snapshot, _named_modules(snapshot, modules, texts), FileRole.CODE):
        pass  # each may name further ones
    _spare(snapshot, _matches(snapshot, _file_names(snapshot, texts)), FileRole.DATA)


def _spare(snapshot: Snapshot, paths: Iterable[str], role: FileRole) -> bool:
    """Whether any was new."""
    before = len(snapshot.candidates)
    room = MAX_SPARE_BYTES - sum(len(file.content or b"") for file in snapshot.candidates.values())
    for path in paths:
        stamp = len(snapshot.candidates) < MAX_SPARES and not snapshot.find(path) and stamp_of(path)
        if stamp and stamp[0] <= min(MAX_COPY_BYTES, room) and (file := snapshot.read(path, role)):
            snapshot.candidates[path], room = file, room - stamp[0]
    return len(snapshot.candidates) > before


def _named_modules(snapshot: Snapshot, paths: list[str], texts: list[str]) -> list[str]:
    """A study in a home folder must not carry all that is there."""
    nodes = list(_nodes(snapshot))
    words = {
        w for node in nodes for taken in imports_of([node]) for w in (*taken.parts, taken.name)
    }
    if words & {"importlib", "runpy"}:
        words |= {w for text in [*texts, *_texts(nodes)] for w in re.findall(r"[\w*]+", text)}
    pattern = re.compile("|".join(map(fnmatch.translate, words)) or "(?!)")
    return [path for path in paths if pattern.match(module_name(path))]


def _code(snapshot: Snapshot) -> list[SourceFile]:
    files = (snapshot.candidates | snapshot.files).values()
    return [file for file in files if file.path.endswith(".py") and file.content]


def _nodes(snapshot: Snapshot) -> Iterator[ast.AST]:
    for file in _code(snapshot):
        with suppress(SyntaxError, ValueError, RecursionError):
            yield from _outside_writers(statements(file.content or b""))


def _texts(nodes: Iterable[ast.AST]) -> Iterator[str]:
    """With * for what an f-string leaves open."""
    for node in nodes:
        if isinstance(node, ast.JoinedStr):
            yield "".join(str(p.value) if isinstance(p, ast.Constant) else "*" for p in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def _file_names(snapshot: Snapshot, texts: list[str]) -> list[str]:
    found = [*texts, *_texts(_nodes(snapshot))]
    return sorted({text for text in found if re.fullmatch(r"[^\n\0]{1,300}\.[A-Za-z]\w*", text)})


def _outside_writers(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """What is passed to `save` or `to_parquet` is no input."""
    for node in nodes:
        method = getattr(getattr(node, "func", None), "attr", "")
        if not re.match(r"save|write|dump|to_(parquet|feather|hdf|netcdf|csv|pickle)", method):
            yield node
            yield from _outside_writers(ast.iter_child_nodes(node))


def _matches(snapshot: Snapshot, names: list[str]) -> Iterator[str]:
    if not names:
        return iter(())
    code = [os.path.dirname(file.path) for file in _code(snapshot)]
    folders = list(dict.fromkeys([snapshot.home, *code, snapshot.cwd]))
    exact = [os.path.normpath(os.path.join(folder, name)) for folder in folders for name in names]
    pattern = re.compile("|".join(fnmatch.translate(os.path.basename(name)) for name in names))
    nearby = [*snapshot.candidates, *itertools.islice(_files_under(folders), MAX_LOOKED_AT)]
    alike = [path for path in nearby if pattern.match(os.path.basename(path))]
    return filter(is_user_file, dict.fromkeys(exact + alike))


def _files_under(folders: list[str]) -> Iterator[str]:
    """The nearest first."""
    for _ in range(MAX_DEPTH):
        deeper = []
        for folder in dict.fromkeys(folders):
            with suppress(OSError), os.scandir(folder) as entries:
                for entry in entries:
                    yield entry.path
                    is_ours = entry.name.endswith((".zarr", ".run"))
                    if entry.is_dir() and not (is_ours or entry.name.startswith((".", "__"))):
                        deeper.append(entry.path)
        folders = deeper
