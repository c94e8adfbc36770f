"""Writing a store's archive out to a temporary folder, so that the study's code can be run.

The *archive* is the store's copies of the study's files. Replaying a replication and calling the
user's summary functions need the copies when the originals are gone.

docs/glossary.md defines store, study, replication, revision and snapshot.
"""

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
    """Extract a revision's files into a temporary folder, and yield a snapshot of them there."""
    with tempfile.TemporaryDirectory(prefix="mcsim-") as folder:
        yield _extract(store.path, revision, os.path.realpath(folder))


def _extract(store: Path, revision: Revision, folder: str) -> Snapshot:
    """Write each copy to its original absolute path, but with `folder` in place of the root.

    The returned snapshot also has the copies as `candidates` (files that the study may use), under
    their original paths. So code that opens an original path reads the copy.
    """

    def relocate(path: str) -> str:
        from_root = os.path.splitdrive(path)[1].lstrip(f"/{os.sep}")
        # The inner `normpath` resolves each ".." first, so that the result stays inside `folder`.
        return os.path.normpath(folder + os.path.normpath(os.sep + from_root))

    home = relocate(revision.snapshot.home)
    cwd = relocate(revision.snapshot.cwd)
    os.makedirs(home, exist_ok=True)
    os.makedirs(cwd, exist_ok=True)
    candidates = {}
    for recorded in revision.files(store):
        file = archive.with_content(archive.copies_folder(store), recorded)
        target = Path(relocate(file.path))
        target.parent.mkdir(parents=True, exist_ok=True)
        if file.content is not None:
            target.unlink(missing_ok=True)  # writing through a link would change the original
            target.write_bytes(file.content)
            candidates[file.path] = file
        elif file.is_input and not target.exists():
            _link_to_original(store, file, target)
    import_folders = list(map(relocate, revision.snapshot.folders))
    return Snapshot(home, cwd, import_folders, {}, candidates)


def _link_to_original(store: Path, file: SourceFile, target: Path) -> None:
    """For a file that has no copy, link `target` to an unchanged original, or else warn.

    A large data file has only a digest in the store. The original is looked for at its recorded
    path, and then in the working folder.
    """
    for path in (file.path, file.name, os.path.basename(file.name)):
        if replace(file, path=os.path.abspath(path)).is_as_on_disk():
            try:
                target.symlink_to(os.path.abspath(path))
            except OSError:  # on Windows, making a link needs a privilege
                shutil.copyfile(path, target)
            return
    message = f"{store} has no copy of {file.name}, only its digest. Put the file in this folder"
    warnings.warn(message, stacklevel=2)
