"""Writing the copies of a study's files out of a store, so that they can be run."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mcsim.engine.store import archive
from mcsim.engine.store.revisions import Revision
from mcsim.engine.store.store import Store
from mcsim.engine.usercode.snapshot import Snapshot, SourceFile


@contextmanager
def extracted_archive(store: Store, revision: Revision) -> Iterator[Snapshot]:
    with tempfile.TemporaryDirectory(prefix="mcsim-") as folder:
        yield _laid_out(store.path, revision, revision.files(store.path), os.path.realpath(folder))


def _laid_out(store: Path, revision: Revision, files: list[SourceFile], folder: str) -> Snapshot:
    """The copies under `folder`, as they lay under /. They also stand in at their own paths."""

    def within(path: str) -> str:
        rest = os.path.splitdrive(path)[1].lstrip(f"/{os.sep}")
        return os.path.normpath(folder + os.path.normpath(os.sep + rest))

    old, candidates = revision.snapshot, {}
    for each in (old.home, old.cwd):
        os.makedirs(within(each), exist_ok=True)
    for file in (archive.with_content(archive.copies_folder(store), f) for f in files):
        target = Path(within(file.path))
        target.parent.mkdir(parents=True, exist_ok=True)
        if file.content is not None:
            target.unlink(missing_ok=True)  # never through a link
            target.write_bytes(file.content)
            candidates[file.path] = file
        elif file.is_input and not target.exists():
            _link_to_original(store, file, target)
    return Snapshot(
        within(old.home), within(old.cwd), list(map(within, old.folders)), {}, candidates
    )


def _link_to_original(store: Path, file: SourceFile, target: Path) -> None:
    for path in (file.path, file.name, os.path.basename(file.name)):
        if replace(file, path=os.path.abspath(path)).is_as_on_disk():
            try:
                target.symlink_to(os.path.abspath(path))
            except OSError:  # on Windows a link takes a privilege
                shutil.copyfile(path, target)
            return
    message = f"{store} has no copy of {file.name}, but only its digest. Put it in this folder"
    warnings.warn(message, stacklevel=2)
