"""Files that a study has not opened yet but may, to judge by the names in its code and its spec."""

import ast
import fnmatch
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

from .ownership import is_users_file
from .snapshot import MAX_COPY_BYTES, Role, Snapshot, SourceFile, stamp_of
from .units import statements

MAX_LOOKED_AT, MAX_DEPTH = 3000, 3
MAX_SPARES, MAX_SPARE_BYTES = 300, 30_000_000

# These are opened by compiled code or by other programs, where Python does not see it.
_OPENED_UNSEEN = re.compile(r"(?i).+\.(h5|hdf5?|nc|parquet|feather|arrow|duckdb|r|jl|do|rds|stan)")


def is_opened_unseen(file: SourceFile) -> bool:
    return file.role is Role.DATA and bool(_OPENED_UNSEEN.fullmatch(file.name))


def add_unseen_files(snapshot: Snapshot, texts: Iterable[str]) -> None:
    """Those that the code or the spec's `texts` name count as used."""
    names = [name for name in _file_names(snapshot, texts) if _OPENED_UNSEEN.fullmatch(name)]
    for path in _matches(snapshot, names) if names else ():
        if path not in snapshot.files:
            snapshot.take(path, Role.DATA, is_late=True)


def add_spares(snapshot: Snapshot, texts: Iterable[str]) -> None:
    """Modules and named files, so that an edit does not reach a run that has yet to open them."""
    nbytes = 0
    for names in (["*.py"], None):  # the modules first, since they name further files
        for path in _matches(snapshot, names or _file_names(snapshot, texts)):
            size = (stamp_of(path) or (0, 0))[0]
            has_room = size <= min(MAX_COPY_BYTES, MAX_SPARE_BYTES - nbytes)
            is_wanted = has_room and len(snapshot.spares) < MAX_SPARES and not snapshot.find(path)
            if is_wanted and (file := snapshot.read(path, Role.CODE if names else Role.DATA)):
                snapshot.spares[path], nbytes = file, nbytes + size
        if names:
            _drop_unnamed_modules(snapshot, texts)


def _drop_unnamed_modules(snapshot: Snapshot, texts: Iterable[str]) -> None:
    """A study in a home folder must not carry all that is there."""
    unnamed = {path for path in snapshot.spares if path.endswith(".py")}
    text = " ".join(texts).encode() + b" ".join(map(_code_in, snapshot.files.values()))
    while text:
        words = set(re.findall(r"\w+", text.decode(errors="replace")))
        named = {p for p in unnamed if words & set(os.path.splitext(p)[0].split("/")[-2:])}
        text, unnamed = b" ".join(_code_in(snapshot.spares[p]) for p in named), unnamed - named
    for path in unnamed:
        del snapshot.spares[path]


def _code_in(file: SourceFile) -> bytes:
    return (file.content or b"") if file.path.endswith(".py") else b""


def _file_names(snapshot: Snapshot, texts: Iterable[str]) -> list[str]:
    """Texts that look like a file's name, with * for what an f-string leaves open."""
    found = list(texts)
    for file in (snapshot.spares | snapshot.files).values():
        with suppress(SyntaxError, ValueError):
            for node in _outside_writers(statements(_code_in(file))):
                if isinstance(node, ast.JoinedStr):
                    parts = [p.value if isinstance(p, ast.Constant) else "*" for p in node.values]
                    found.append("".join(map(str, parts)))
                elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                    found.append(node.value)
    return sorted({text for text in found if re.fullmatch(r"[^\n\0]{1,300}\.[A-Za-z]\w*", text)})


def _outside_writers(nodes: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """What is passed to `save` or `to_parquet` is no input."""
    for node in nodes:
        method = getattr(getattr(node, "func", None), "attr", "")
        if not re.match(r"save|write|dump|to_(parquet|feather|hdf|netcdf|csv|pickle)", method):
            yield node
            yield from _outside_writers(ast.iter_child_nodes(node))


def _matches(snapshot: Snapshot, names: list[str]) -> Iterator[str]:
    code = [os.path.dirname(path) for path, file in snapshot.files.items() if _code_in(file)]
    folders = list(dict.fromkeys([snapshot.home, *code, snapshot.cwd]))
    exact = [os.path.normpath(os.path.join(folder, name)) for folder in folders for name in names]
    pattern = re.compile("|".join(fnmatch.translate(os.path.basename(name)) for name in names))
    nearby = [*snapshot.spares, *itertools.islice(_files_under(folders), MAX_LOOKED_AT)]
    alike = [path for path in nearby if names and pattern.match(os.path.basename(path))]
    return filter(is_users_file, dict.fromkeys(exact + alike))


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
