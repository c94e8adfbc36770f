"""Deciding which files and modules are the user's, and which belong to a library or the system.

The user's files are part of a study (the simulation that mcsim runs): they are watched, copied and
compared between runs. A library is recorded only by its name and version. A file is the user's
unless its location shows otherwise, so an editable install counts as the user's code.
"""

import functools
import os
import re
import site
import sys
import sysconfig
from pathlib import Path
from types import ModuleType

from mcsim.common.spec_files import BUNDLE, PACKAGE_FOLDER
from mcsim.common.types import Versions

# The module names under which a script or a notebook runs. The second is multiprocessing's.
MAIN_MODULES = ("__main__", "__mp_main__")

# The experiments that come with mcsim are treated like any user's study.
_BUNDLED_STUDIES = f"{BUNDLE / 'experiments'}{os.sep}"

# The folders of this Python's libraries, mcsim among them.
_LIBRARY_FOLDERS = tuple(
    f"{folder}{os.sep}"
    for folder in (
        *map(sysconfig.get_path, ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        PACKAGE_FOLDER,
        BUNDLE / "dgps",
    )
)

# The names of folders that hold libraries or compiled code, wherever they are.
_LIBRARY_FOLDER_NAME = re.compile(
    r"/((site|dist)-packages|__pycache__|[^/]+\.(dist|egg)-info|mcsim-kernels[-\d]*)/"
)

# The operating system's folders. Users do keep files in /run/media and /dev/shm.
_SYSTEM_FOLDER = re.compile(
    r"/(proc|sys|etc|run(?!/media)|dev(?!/shm)|lib\d*|bin|usr/(s?bin|lib\d*|share)|System)/"
    r"|(?i:[a-z]:/Windows/)"
)

# The folders in the user's home where libraries keep their settings and caches.
_SETTINGS_FOLDERS = (".cache", ".config", ".matplotlib", ".ipython")

_claimed_folders: set[str] = set()  # see `claim_folder`


@functools.lru_cache(maxsize=2**14)
def is_user_file(path: str) -> bool:
    """Return whether the file at an absolute path is the user's."""
    if path.startswith(_BUNDLED_STUDIES):
        return True
    if _is_library_file(path) or _is_library_file(os.path.realpath(path)):
        return False
    if path.startswith(tuple(_claimed_folders)):
        return True
    settings = tuple(os.path.expanduser(os.path.join("~", name, "")) for name in _SETTINGS_FOLDERS)
    return not (path.startswith(settings) or _SYSTEM_FOLDER.match(path.replace(os.sep, "/")))


def is_r_file(path: str) -> bool:
    """Return whether a path is that of a file of R code."""
    return path.endswith((".R", ".r"))


def claim_folder(folder: str) -> None:
    """Count a folder as the user's, even under /etc or /usr, since the study names a file in it.

    The claim lasts for the life of this process. A library's files stay the library's.
    """
    is_root = folder == os.path.dirname(folder)
    any_file = os.path.join(folder, "-")  # a made-up name, since `is_user_file` judges files
    if not is_user_file(any_file) and not is_root:
        _claimed_folders.add(folder + os.sep)
        is_user_file.cache_clear()


def _is_library_file(path: str) -> bool:
    return bool(
        path.startswith(_LIBRARY_FOLDERS)
        or _LIBRARY_FOLDER_NAME.search(path.replace(os.sep, "/"))
        or _is_installed(Path(path))
    )


def _is_installed(file: Path) -> bool:
    """Return whether an installer such as pip has recorded the file, in any folder on `sys.path`.

    On a cluster, `module load` puts libraries from outside site-packages on the path.
    """
    roots = (folder for folder in file.parents if str(folder) in sys.path)
    return any(file.relative_to(root).parts[0] in _releases_by_file(root) for root in roots)


@functools.cache
def _releases_by_file(folder: Path) -> dict[str, str]:
    """Map each installed file or package in a folder to its release, such as "numpy-2.1.0"."""
    # Each line of a RECORD file starts with an installed path, of which the first part is taken.
    return {
        top_level: record.parent.stem
        for record in sorted(folder.glob("*.dist-info/RECORD"))
        for top_level in set(re.findall(r"(?m)^[^/,\n]+", record.read_text("utf-8", "replace")))
    }


@functools.cache
def _releases_by_name(folder: Path) -> dict[str, str]:
    """Map the name of each library in a folder to its release.

    This is a shortcut for `_releases_by_file` that reads no file. It works for most libraries,
    because they are imported by the name under which they are installed.
    """
    return {info.stem.partition("-")[0].lower(): info.stem for info in folder.glob("*.dist-info")}


def module_path(module: object) -> str:
    """Return the absolute path of a module's file, or "" if the module is not on disk.

    A namespace package has no file, so the path that its `__init__.py` would have is returned.
    """
    # Subclasses of `ModuleType` are skipped, because inspecting a lazy module would load it.
    members = vars(module) if type(module) is ModuleType else {}
    file = members.get("__file__")
    if isinstance(file, str):
        return os.path.abspath(file)
    folders = getattr(members.get("__path__"), "_path", ())
    return os.path.abspath(f"{folders[0]}/__init__.py") if folders else ""


def is_user_module(module_name: str | None) -> bool:
    """Return whether a module is the user's.

    A script or notebook is the user's, and so is any module that is not in `sys.modules`.
    """
    module = sys.modules.get(module_name or "")
    if module is None or module_name in MAIN_MODULES:
        return True
    path = module_path(module)
    return bool(path) and is_user_file(path)


def library_versions() -> Versions:
    """Return the version of each installed library that this process has imported."""
    versions = {}
    for name, module in list(sys.modules.items()):
        is_public = "." not in name and not name.startswith("_") and name != "mcsim"
        if not is_public or name in sys.stdlib_module_names or is_user_module(name):
            continue
        path = module_path(module)
        if not path:
            continue
        is_package = "__path__" in vars(module)
        top_level = Path(path).parent if is_package else Path(path)
        release = _releases_by_name(top_level.parent).get(name)
        if not release:
            release = _releases_by_file(top_level.parent).get(top_level.name)
        library, _, version = (release or name).partition("-")
        version = version or vars(module).get("__version__", "")
        if version and isinstance(version, str):
            versions[re.sub(r"[_.]", "-", library).lower()] = version
    return versions
