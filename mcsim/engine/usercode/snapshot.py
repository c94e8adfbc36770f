"""The files of a study as they were at one moment.

A snapshot has a digest of every file that the study uses, and a copy of its code and small data
files. The driver takes the snapshot and sends it to the runners, which read from the copies if a
file is edited during the run. The store saves the snapshot too, so that a later run can tell what
has changed.

docs/glossary.md defines study, driver, runner, replication and store.
"""

import hashlib
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import StrEnum

# Limits on copying. Beyond them, only a file's digest is kept. Code is always copied.
MAX_COPY_BYTES = 10_000_000  # of one file
MAX_TOTAL_BYTES = 100_000_000  # of all used files together
MAX_COPIES = 1000  # no file is copied once the snapshot has this many used files

Stamp = tuple[int, int]  # a file's size, and its modification time in nanoseconds
_SIZE = 0  # the index of the size in a `Stamp`


class FileRole(StrEnum):
    """What a file is to the study. Only a change to code or data can invalidate results.

    Do not change these strings: existing stores hold them.
    """

    CODE = "code"  # imported
    DATA = "data"  # read by the user's code
    RECORD = "record"  # kept only for reference, like the TOML file, which is compared by its keys
    OUTPUT = "output"  # written by the study, so not an input even if the study reads it back


@dataclass(frozen=True)
class SourceFile:
    """One version of a study's file. Do not rename the fields: stores use them as JSON keys."""

    name: str  # the path from the study's folder
    path: str  # the absolute path
    role: FileRole
    digest: str = ""  # empty for an output, unless `digest_outputs` has filled it in
    stamp: Stamp = (0, 0)
    is_late: bool = False  # first used during a replication, and not when the study is imported
    opened_as: str = ""  # the relative path by which the study opens it; empty if there is none
    content: bytes | None = field(default=None, repr=False, compare=False)  # the copy, if any

    @property
    def is_input(self) -> bool:
        """Whether results may depend on this file."""
        return self.role in (FileRole.CODE, FileRole.DATA)

    def is_as_on_disk(self) -> bool:
        """Return whether the file on disk is still this version."""
        stamp = stamp_of(self.path)
        if stamp is None or stamp[_SIZE] != self.stamp[_SIZE]:
            return False
        return stamp == self.stamp or _digest_of_file(self.path) == self.digest


def stamp_of(path: str) -> Stamp | None:
    """Return a file's size and time, or None if it is not a regular file that can be read."""
    if not (os.access(path, os.R_OK) and os.path.isfile(path)):
        return None
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


def digest(content: bytes) -> str:
    """Return the SHA-256 digest of a file's content, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()


def _digest_of_file(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass
class Snapshot:
    """The files that a study has used so far, and the *candidates*: files it may use later."""

    home: str  # the study's folder, from which its files are named
    cwd: str  # the working folder in which the study runs
    folders: list[str] = field(default_factory=list)  # from which its modules are imported
    files: dict[str, SourceFile] = field(default_factory=dict)  # the used ones, by path
    candidates: dict[str, SourceFile] = field(default_factory=dict)  # copied in advance, by path
    watched: set[str] = field(default_factory=set)  # the paths that the key `watch` matches

    def search_path(self) -> list[str]:
        """Return all folders from which this process would import the study's modules."""
        return list(dict.fromkeys([*map(os.path.abspath, sys.path), *self.folders]))

    def find(self, path: str) -> SourceFile | None:
        """Return the used or candidate file with this path, without looking at the disk."""
        return self.files.get(path) or self.candidates.get(path)

    def read(
        self, path: str, role: FileRole, earlier: SourceFile | None = None
    ) -> SourceFile | None:
        """Read a file from disk without adding it to the snapshot. Return None if it is missing.

        `earlier` is a version that was read before. If the file is too large to copy and still has
        that version's stamp, the earlier digest is reused.
        """
        stamp = stamp_of(path)
        if stamp is None:
            return None
        file = SourceFile(self.name_of(path), path, role, stamp=stamp)
        if role is FileRole.CODE or self._has_room_for(stamp[_SIZE]):
            with open(path, "rb") as opened:
                content = opened.read()
            return replace(file, digest=digest(content), content=content)
        if earlier and earlier.stamp == stamp:
            return replace(file, digest=earlier.digest)
        return replace(file, digest=_digest_of_file(path))

    def name_of(self, path: str) -> str:
        """Return a path from the study's folder. It uses / so that a store works on any system."""
        with suppress(ValueError):  # a file on another drive keeps its absolute path
            path = os.path.relpath(path, self.home)
        return path.replace(os.sep, "/")

    def _has_room_for(self, size: int) -> bool:
        if size > MAX_COPY_BYTES or len(self.files) >= MAX_COPIES:
            return False
        copied = sum(len(file.content or b"") for file in self.files.values())
        return copied + size <= MAX_TOTAL_BYTES

    def add_file(
        self, path: str, role: FileRole, is_late: bool, opened_as: str = ""
    ) -> SourceFile | None:
        """Add a file to the used ones and return it, or return None if there is no such file.

        A version that the snapshot already has is preferred to the one on disk.
        """
        file = self.find(path) or self.read(path, role)
        if file:
            name = self.name_of(path)
            file = replace(file, name=name, role=role, is_late=is_late, opened_as=opened_as)
            self.files[path] = file
        return file

    def add_recorded(self, recorded: Iterable[SourceFile]) -> dict[SourceFile, SourceFile | None]:
        """Add the present versions of files that were recorded earlier, as by a store.

        Return the present version of each recorded file, or None for one that is missing. Files
        with the role `RECORD` are skipped, since no result depends on them.
        """
        # Outputs come first, so that a file recorded in both roles is already marked as an output.
        outputs_first = sorted(recorded, key=lambda old: old.role is not FileRole.OUTPUT)
        return {
            old: self._add_present_version(old)
            for old in outputs_first
            if old.role is not FileRole.RECORD
        }

    def _add_present_version(self, old: SourceFile) -> SourceFile | None:
        """Find a recorded file, add it to the used ones and return it. None if it is missing."""
        paths = self._possible_paths(old)
        first_path = paths[0]  # where the study opens the file, if `old.opened_as` is set
        # An output stays an output, with one exception: a cache that an earlier import of the study
        # wrote (only such an output has a digest), and that the present import has read.
        if old.role is FileRole.OUTPUT and not (old.digest and first_path in self.files):
            return self.mark_as_output(first_path, old.opened_as)
        for path in paths:
            used = self.files.get(path)
            # `watch` takes a module for data if no import statement names it.
            is_watched_module = old.role is FileRole.CODE and path in self.watched
            if used and used.role is FileRole.DATA and is_watched_module:
                used = self.files[path] = replace(used, role=FileRole.CODE)
            if used and used.role is not FileRole.RECORD:
                return used
            new = self.find(path) or self.read(path, old.role, old)
            if new:
                expected_path = first_path if old.opened_as else path
                self.files[expected_path] = replace(
                    old,
                    name=self.name_of(path),
                    path=expected_path,
                    digest=new.digest,
                    stamp=new.stamp,
                    content=new.content,
                )
                return self.files[expected_path]
        return None

    def _possible_paths(self, old: SourceFile) -> list[str]:
        """List where a recorded file may be now, in the order in which to look.

        The study's folder may have moved, with or without the files outside it.
        """
        paths = []
        if old.opened_as:
            paths.append(os.path.join(self.cwd, old.opened_as))
        paths.append(os.path.join(self.home, old.name))
        if old.name.startswith("../"):
            paths.append(old.path)
        return [os.path.normpath(path) for path in paths]

    def mark_as_output(self, path: str, opened_as: str = "") -> SourceFile:
        """Record that the study writes this file, and drop any copy or digest of it."""
        file = SourceFile(self.name_of(path), path, FileRole.OUTPUT, opened_as=opened_as)
        self.files[path] = file
        return file

    def digest_outputs(self) -> None:
        """Record the digests of the files that importing the study has written.

        Such a file may be a cache, which a later import reads as an input.
        """
        for path, file in list(self.files.items()):
            if file.role is FileRole.OUTPUT and (written := self.read(path, file.role)):
                self.files[path] = replace(file, digest=written.digest)

    def with_copy(self, file: SourceFile) -> SourceFile:
        """Return a file that a runner has reported, with this process's copy as its content.

        Runners report files without their content. If this process has no copy with the same
        digest, the content stays None.
        """
        local = self.find(file.path)
        if local is None and file.is_input:
            local = self.read(file.path, file.role, file)
        if local and local.digest == file.digest:
            return replace(file, content=local.content)
        return file
