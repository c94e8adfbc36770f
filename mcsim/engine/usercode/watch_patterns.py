"""Finding the files that an experiment's key `watch` names.

A *pattern* is a path whose parts may hold the wildcards `*`, `?` and `[abc]`. The part `**` stands
for any number of folders, and a pattern that ends at a folder means all files below it. As in a
shell, a wildcard skips names that start with a dot.

Python's `glob` is not used, because it would walk through every chunk of a store, and knows nothing
of files of which only a copy is left.

docs/glossary.md defines experiment, store and snapshot.
"""

import fnmatch
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePath

from mcsim.engine.usercode.snapshot import Snapshot

_WILDCARD = re.compile(r"[*?[]")


class PatternMatcher:
    """Matches patterns to the files on disk, and to those of which a snapshot has copies.

    Relative patterns start from the snapshot's `home`. Nothing matches within a store, a store's
    run folder or a `__pycache__`.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._home = snapshot.home
        self._copied = set(snapshot.candidates)
        self._copied_names: dict[str, set[str]] = {}  # by folder: what leads to a copied file
        for file in map(PurePath, self._copied):
            for path in (file, *file.parents[:-1]):
                self._copied_names.setdefault(str(path.parent), set()).add(path.name)

    def files(self, pattern: str) -> list[str]:
        """Return the absolute paths of the files that match, in sorted order."""
        # The study's folder is no pattern, so start from it instead of joining it to the pattern.
        anchor = PurePath(pattern).anchor
        parts = PurePath(pattern).parts[1 if anchor else 0 :]
        return sorted(set(self._match(anchor or self._home, parts)))

    def _match(self, path: str, parts: tuple[str, ...]) -> Iterator[str]:
        """Yield the files that `parts` lead to from `path`."""
        if not parts:
            for below in self._below(path, set()):
                if below in self._copied or os.path.isfile(below):
                    yield below
            return
        part = parts[0]
        if part == "**":
            next_paths = list(self._below(path, set())) if parts[1:] else [path]
        else:
            names = [part]  # a name such as "data[1].csv" also stands for itself
            if _WILDCARD.search(part):
                names += fnmatch.filter(self._names_in(path, part.startswith(".")), part)
            joined = {os.path.normpath(os.path.join(path, name)) for name in names}
            next_paths = [next_path for next_path in joined if not _is_generated(next_path)]
        for next_path in next_paths:
            yield from self._match(next_path, parts[1:])

    def _below(self, path: str, enclosing: set[str]) -> Iterator[str]:
        """Yield `path` and everything below it. `enclosing` has the real paths of its parents."""
        yield path
        names = self._names_in(path, with_hidden=False)
        if not names or os.path.realpath(path) in enclosing:  # a link may lead in a circle
            return
        enclosing = enclosing | {os.path.realpath(path)}
        for name in names:
            if not _is_generated(child := os.path.join(path, name)):
                yield from self._below(child, enclosing)

    def _names_in(self, folder: str, with_hidden: bool) -> list[str]:
        names = set(self._copied_names.get(folder, ()))
        with suppress(OSError, ValueError):
            names.update(os.listdir(folder))
        return [name for name in names if with_hidden or not name.startswith(".")]


def _is_generated(path: str) -> bool:
    """Return whether a path is a store, a store's run folder, or a cache of compiled modules."""
    if not os.path.isdir(path):
        return False
    if os.path.basename(path) == "__pycache__" or _is_store(path):
        return True
    # A submitted job has a run folder before it has a store.
    has_job = os.path.exists(os.path.join(path, "job.sbatch"))
    is_run_folder = has_job or path.endswith(".zarr.run") or _is_store(path.removesuffix(".run"))
    return path.endswith(".run") and is_run_folder


def _is_store(folder: str) -> bool:
    """Return whether mcsim has written a folder. Any other zarr folder may be the user's data."""
    with suppress(OSError):
        return b'"mcsim_format"' in Path(folder, "zarr.json").read_bytes()
    return False
