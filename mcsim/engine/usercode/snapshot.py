"""The files of a study as they were at one moment."""

import hashlib
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import StrEnum

# Beyond these, a file is known by its digest alone. Code is always copied.
MAX_COPY_BYTES = 10_000_000
MAX_COPIES, MAX_BYTES_COPIED = 1000, 100_000_000

Stamp = tuple[int, int]  # a file's size, and when it was last written


class FileRole(StrEnum):
    CODE = "code"  # imported
    DATA = "data"  # opened by the user's code
    RECORD = "record"  # kept for the reader, as a spec is, which is compared by its keys instead
    OUTPUT = "output"  # written by the study, and so no part of it


@dataclass(frozen=True)
class SourceFile:
    name: str  # from the study's folder
    path: str
    role: FileRole
    digest: str = ""
    stamp: Stamp = (0, 0)
    is_late: bool = False  # not read when the study is imported
    opened_as: str = ""  # its path from the working folder, if the study gives it so
    content: bytes | None = field(default=None, repr=False, compare=False)

    @property
    def is_input(self) -> bool:
        return self.role in (FileRole.CODE, FileRole.DATA)

    def is_as_on_disk(self) -> bool:
        if (stamp := stamp_of(self.path)) is None or stamp[0] != self.stamp[0]:
            return False
        return stamp == self.stamp or _digest_of(self.path) == self.digest


def stamp_of(path: str) -> Stamp | None:
    """None unless it is a regular file that can be read."""
    if not (os.access(path, os.R_OK) and os.path.isfile(path)):
        return None
    found = os.stat(path)
    return found.st_size, found.st_mtime_ns


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _digest_of(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass
class Snapshot:
    """Its `files` are those that the study has used. `spares` are copies of those that it may."""

    home: str
    cwd: str
    folders: list[str] = field(default_factory=list)  # from which its modules are imported
    files: dict[str, SourceFile] = field(default_factory=dict)  # by path
    candidates: dict[str, SourceFile] = field(default_factory=dict)

    def search_path(self) -> list[str]:
        """All folders from which this process would import the study's modules."""
        return list(dict.fromkeys([*map(os.path.abspath, sys.path), *self.folders]))

    def find(self, path: str) -> SourceFile | None:
        return self.files.get(path) or self.candidates.get(path)

    def read(
        self, path: str, role: FileRole, earlier: SourceFile | None = None
    ) -> SourceFile | None:
        """From the disk. A large file that has its `earlier` stamp is not read again."""
        if (stamp := stamp_of(path)) is None:
            return None
        file = SourceFile(self.name_of(path), path, role, stamp=stamp)
        if role is FileRole.CODE or self._has_room(stamp[0]):
            with open(path, "rb") as opened:
                content = opened.read()
            return replace(file, digest=digest(content), content=content)
        is_unchanged = earlier and earlier.stamp == stamp
        return replace(
            file, digest=earlier.digest if earlier and is_unchanged else _digest_of(path)
        )

    def name_of(self, path: str) -> str:
        """With / on any system, so that a store can go from one to another."""
        with suppress(ValueError):  # on another drive
            path = os.path.relpath(path, self.home)
        return path.replace(os.sep, "/")

    def _has_room(self, size: int) -> bool:
        if size > MAX_COPY_BYTES or len(self.files) >= MAX_COPIES:
            return False
        held = sum(len(each.content or b"") for each in self.files.values())
        return held + size <= MAX_BYTES_COPIED

    def take(
        self, path: str, role: FileRole, is_late: bool, opened_as: str = ""
    ) -> SourceFile | None:
        """Count a file as used: its copy, if there is one. None if there is no such file."""
        if file := self.find(path) or self.read(path, role):
            name = self.name_of(path)
            file = replace(file, name=name, role=role, is_late=is_late, opened_as=opened_as)
            self.files[path] = file
        return file

    def catch_up(self, recorded: Iterable[SourceFile]) -> dict[SourceFile, SourceFile | None]:
        """Add the files that a store knows of. Returns what has become of each."""
        outputs_first = sorted(recorded, key=lambda old: old.role is not FileRole.OUTPUT)
        return {
            old: self._successor(old) for old in outputs_first if old.role is not FileRole.RECORD
        }

    def _successor(self, old: SourceFile) -> SourceFile | None:
        """The study's folder may have moved, with or without the files outside it."""
        places = [os.path.join(self.cwd, old.opened_as)] if old.opened_as else []
        places.append(os.path.join(self.home, old.name))
        places += [old.path] if old.name.startswith("../") else []
        places = list(map(os.path.normpath, places))
        if old.role is FileRole.OUTPUT and not (old.digest and places[0] in self.files):
            return self.mark_as_output(places[0], old.opened_as)
        for place in places:
            if (used := self.files.get(place)) and used.role is not FileRole.RECORD:
                return used
            if new := self.find(place) or self.read(place, old.role, old):
                path = places[0] if old.opened_as else place  # where the study will look for it
                name = self.name_of(place)
                self.files[path] = replace(
                    old,
                    name=name,
                    path=path,
                    digest=new.digest,
                    stamp=new.stamp,
                    content=new.content,
                )
                return self.files[path]
        return None

    def mark_as_output(self, path: str, opened_as: str = "") -> SourceFile:
        self.files[path] = SourceFile(
            self.name_of(path), path, FileRole.OUTPUT, opened_as=opened_as
        )
        return self.files[path]

    def digest_outputs(self) -> None:
        """What one import has written, such as a cache, the next may read."""
        for path, file in list(self.files.items()):
            if file.role is FileRole.OUTPUT and (written := self.read(path, file.role)):
                self.files[path] = replace(file, digest=written.digest)

    def with_copy(self, file: SourceFile) -> SourceFile:
        """Of one that another process has used, if the same is to be found here."""
        here = self.find(file.path) or (file.is_input and self.read(file.path, file.role, file))
        return replace(file, content=here.content) if here and here.digest == file.digest else file
