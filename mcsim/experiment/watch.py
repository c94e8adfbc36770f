"""Add the files that an experiment's key `watch` names to the study's snapshot.

The *snapshot* lists the study's files. Those that Python opens get there by themselves, and `watch`
names further ones, such as the inputs of another program. `watch_patterns.py` in `engine.usercode`
explains the patterns.
"""

import glob
import os
from pathlib import Path

from mcsim.common import spec_files
from mcsim.common.types import Keys
from mcsim.engine.usercode.nearby_files import add_candidates
from mcsim.engine.usercode.snapshot import FileRole, Snapshot
from mcsim.engine.usercode.watch_patterns import PatternMatcher
from mcsim.errors import InputError


def patterns_from_home(patterns: list[str], table: Keys, snapshot: Snapshot) -> list[str]:
    """Rewrite the patterns of `table` to start from the study's folder, as a store records them."""
    folder = Path(snapshot.cwd, spec_files.folder_of(table, "watch")).resolve()
    prefix = glob.escape(snapshot.name_of(str(folder)))
    return [Path(prefix, os.path.expanduser(pattern)).as_posix() for pattern in patterns]


def add_watched_files(
    snapshot: Snapshot, patterns: list[str], spec_strings: list[str], script: str, location: str
) -> None:
    """Add the matching files as data. Raises `InputError` at `location` if a pattern has none.

    A file that is part of the study already keeps its role, and so does a module that the study
    imports later. `spec_strings` has the spec's other strings, which may name such a module.
    `script` is the file of the user's script, which is no data either.
    """
    matcher = PatternMatcher(snapshot)
    paths = []
    for pattern in patterns:
        matches = matcher.files(pattern)
        if not matches:
            whole_pattern = os.path.normpath(os.path.join(snapshot.home, pattern))
            raise InputError(
                f"{location}: no file matches {whole_pattern}. Correct the pattern, or remove it"
            )
        paths += matches

    if any(path.endswith(".py") for path in paths):
        add_candidates(snapshot, spec_strings)  # this finds the modules that functions import
    known = snapshot.candidates | snapshot.files
    other_roles = [path for path, file in known.items() if file.role is not FileRole.DATA]
    not_data = set(map(os.path.realpath, [script, *other_roles]))  # a link may lead to one
    for path in dict.fromkeys(paths):
        if os.path.realpath(path) in not_data:
            continue
        if path not in snapshot.files and not snapshot.add_file(path, FileRole.DATA, is_late=True):
            raise InputError(f"{location}: {path} cannot be read. Check its permissions")
        snapshot.watched.add(path)
