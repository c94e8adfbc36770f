"""Which files are the user's, and which belong to libraries or to the system."""

import functools
import os
import re
import site
import sys
import sysconfig
from pathlib import Path
from types import ModuleType

from mcsim.common.spec_files import BUNDLE, PACKAGE_FOLDER

SCRIPTS = ("__main__", "__mp_main__")

_STUDIES = f"{BUNDLE / 'experiments'}{os.sep}"  # bundled, but studies like any other
_LIBRARIES = tuple(
    f"{folder}{os.sep}"
    for folder in (
        *map(sysconfig.get_path, ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        PACKAGE_FOLDER,
        BUNDLE / "dgps",
    )
)
_SYSTEM = re.compile(
    r"/(proc|sys|etc|run(?!/media)|dev(?!/shm)|lib\d*|bin|usr/(s?bin|lib\d*|share)|System)/"
    r"|(?i:[a-z]:/Windows/)"
)
_NOT_THE_STUDYS = re.compile(
    r"/((site|dist)-packages|__pycache__|[^/]+\.(dist|egg)-info|mcsim-kernels[-\d]*)/"
)
_SETTINGS = (".cache", ".config", ".matplotlib", ".ipython")

_claimed: set[str] = set()


@functools.lru_cache(maxsize=2**14)
def is_user_file(path: str) -> bool:
    """`path` is absolute."""
    if path.startswith(_STUDIES):
        return True
    if any(_is_librarys(each) for each in (path, os.path.realpath(path))):
        return False
    settings = tuple(os.path.expanduser(os.path.join("~", each, "")) for each in _SETTINGS)
    return path.startswith(tuple(_claimed)) or not (
        path.startswith(settings) or _SYSTEM.match(path.replace(os.sep, "/"))
    )


def claim(folder: str) -> None:
    """A spec names a file there, so it is the user's, though it may lie among the system's."""
    if not is_user_file(os.path.join(folder, "-")) and folder != os.path.dirname(folder):
        _claimed.add(folder + os.sep)
        is_user_file.cache_clear()


def _is_librarys(path: str) -> bool:
    return bool(
        path.startswith(_LIBRARIES)
        or _NOT_THE_STUDYS.search(path.replace(os.sep, "/"))
        or _is_installed(Path(path))
    )


def _is_installed(file: Path) -> bool:
    """Whether an installer has recorded it, wherever: `module load` puts libraries on the path."""
    homes = (home for home in file.parents if str(home) in sys.path)
    return any(file.relative_to(home).parts[0] in _installed_in(home) for home in homes)


@functools.cache
def _installed_in(folder: Path) -> dict[str, str]:
    """For each file or folder at the top, the name of the .dist-info that lists it."""
    return {
        top: record.parent.stem
        for record in sorted(folder.glob("*.dist-info/RECORD"))
        for top in set(re.findall(r"(?m)^[^/,\n]+", record.read_text("utf-8", "replace")))
    }


@functools.cache
def _releases_in(folder: Path) -> dict[str, str]:
    """By name. Most libraries are imported by it, so that no file has to be read."""
    return {each.stem.partition("-")[0].lower(): each.stem for each in folder.glob("*.dist-info")}


def module_path(module: object) -> str:
    """A module's file, or one within a package that has none. Empty if it has no place on disk."""
    members = vars(module) if type(module) is ModuleType else {}  # a lazy one would load
    if isinstance(file := members.get("__file__"), str):
        return os.path.abspath(file)
    folders = getattr(members.get("__path__"), "_path", ())
    return os.path.abspath(f"{folders[0]}/__init__.py") if folders else ""


def is_user_module(module_name: str | None) -> bool:
    """A script and a notebook are, too."""
    module = sys.modules.get(module_name or "")
    if module is None or module_name in SCRIPTS:
        return True
    return bool(place := module_path(module)) and is_user_file(place)


def library_versions() -> dict[str, str]:
    """Of the installed libraries that this process has imported."""
    versions = {}
    for name, module in list(sys.modules.items()):
        is_public = "." not in name and not name.startswith("_") and name != "mcsim"
        if not is_public or name in sys.stdlib_module_names or is_user_module(name):
            continue
        if place := module_path(module):
            top = Path(place).parent if "__path__" in vars(module) else Path(place)
            release = _releases_in(top.parent).get(name) or _installed_in(top.parent).get(top.name)
            library, _, version = (release or name).partition("-")
            version = version or vars(module).get("__version__", "")
            if version and isinstance(version, str):
                versions[re.sub(r"[_.]", "-", library).lower()] = version
    return versions
