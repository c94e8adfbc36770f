"""Finding, reading and combining the TOML files of experiments, processes and site profiles.

A *spec* is the settings of an experiment, a data-generating process or a site (a cluster). It can
come from several places: its own file, a file that it names with the key `use`, and `--set` on the
command line. A spec is held as `Keys`, a dict of settings by name, which TOML calls a *table*.

Each table records the *origin* of each key: the file in which the key was written, and its dotted
name there. Error messages point to the origin, and relative paths start from the origin's folder.

A *bundled* file is one that comes with mcsim and can be given by its name alone. Its `kind` is the
folder that contains it, such as "experiments" or "dgps".
"""

import codecs
import difflib
import functools
import tomllib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mcsim.common.types import Json, Keys, UserValue
from mcsim.errors import InputError

MAX_SPEC_BYTES = 20_000_000  # a larger file is refused

PACKAGE_FOLDER = Path(__file__).parent.parent
# The folder of the bundled files: inside an installed package, or else the root of the checkout.
BUNDLE = (
    PACKAGE_FOLDER / "bundled" if (PACKAGE_FOLDER / "bundled").is_dir() else PACKAGE_FOLDER.parent
)

KeyPath = Sequence[str | int]  # the keys and list indexes that lead to a value in nested tables


class TomlTable(Keys):
    """A TOML table that remembers the origin of each key: its file, and its dotted name there.

    `dict(table)`, `table.copy()` and `table | other` lose the origins, so use `keep_origins`. Saved
    results hold pickles of this class: see `old_names.py` before you move or rename it.
    """

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self.origins: dict[str, tuple[Path, str]] = {}


def _origins_of(table: object) -> dict[str, tuple[Path, str]]:
    """Return a table's origins. A plain dict, as given in Python, has none."""
    return getattr(table, "origins", {})


def keep_origins(table: Keys, items: Iterable[tuple[str, UserValue]]) -> TomlTable:
    """Return a new table of `items`, whose keys keep the origins that they have in `table`."""
    result = TomlTable(items)
    result.origins.update(_origins_of(table))
    return result


def with_origins(table: Keys, path: Path, prefix: str = "") -> TomlTable:
    """Return a deep copy of `table` in which every key has the file `path` as its origin.

    `prefix` is the dotted name of the table itself within that file, with a final dot.
    """
    result = TomlTable()
    for key, value in table.items():
        result[key] = _value_with_origins(value, path, f"{prefix}{key}.")
        result.origins[key] = path, prefix + key
    return result


def _value_with_origins(value: Json, path: Path, prefix: str) -> Json:
    if isinstance(value, list):
        return [_value_with_origins(item, path, f"{prefix}{i}.") for i, item in enumerate(value)]
    return with_origins(value, path, prefix) if isinstance(value, dict) else value


def folder_of(table: Keys, key: str) -> Path:
    """Return the folder from which a relative path under `key` starts.

    That is the folder of the key's file, or the working folder if the key came from no file.
    """
    origins = _origins_of(table)
    if key not in origins:
        return Path()
    path, _ = origins[key]
    return path.parent


def key_location(table: Any, keys: Iterable[str | int], source: str = "") -> str:
    """Return "file: dotted.key" for the value that `keys` lead to, for use in an error message.

    The file is the origin of the innermost key that has one, or else `source`. The value need not
    exist, since the error may be that it is missing.
    """
    names: list[str] = []
    for key in keys:
        if isinstance(key, str) and key in _origins_of(table):
            path, dotted_name = table.origins[key]
            source = str(path)
            names = [dotted_name]  # which already includes the outer keys of its own file
        else:
            names.append(str(key))
        try:
            table = table[int(key) if isinstance(table, list) else key]
        except (KeyError, IndexError, TypeError, ValueError):
            table = None
    return ": ".join(filter(None, [source, ".".join(names)]))


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Return a question that offers the known name closest to `name`, or "" if none is close."""
    names = list(known)
    lowered = [known_name.lower() for known_name in names]
    closest = difflib.get_close_matches(name.lower(), lowered, 1)
    return f"Did you mean {names[lowered.index(closest[0])]!r}?" if closest else ""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name closest to `name`, or else lists them all."""
    names = list(known)
    if question := did_you_mean(name, names):
        return question
    return f"Choose from: {', '.join(names)}." if names else "There is none to choose from."


def bundled_files(kind: str) -> dict[str, Path]:
    """Return the paths of the bundled files of one kind, by name."""
    return {path.stem: path for path in sorted((BUNDLE / kind).glob("*.toml"))}


def experiment_path(source: str) -> Path:
    """Return an experiment's file, given the bundled name or the path that saved results record."""
    return bundled_files("experiments").get(source, Path(source))


def locate(name: str | Path, kind: str, folder: Path = Path()) -> Path:
    """Find the file that a user has named, or raise `InputError`.

    `name` is a path from `folder`, with or without ".toml", or else the name of a bundled file.
    """
    path = folder / Path(name).expanduser()
    for candidate in (path, Path(f"{path}.toml")):
        if candidate.is_file():
            return candidate
    bundled = bundled_files(kind)
    if str(name) in bundled:
        return bundled[str(name)]
    raise InputError(
        f"{str(name)!r} is neither a file nor one of the bundled {kind.rpartition('/')[2]}. "
        + suggestion(str(name), bundled)
    )


def encoding_of(data: bytes) -> str:
    """Guess the encoding of a text file among those that editors and spreadsheets write.

    These are UTF-8, UTF-16, UTF-32 and Windows-1252.
    """
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    head = data[:200]
    if head.count(0) > len(head) // 4:  # in UTF-16, one byte of each ASCII character is zero
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decode(data: bytes) -> str:
    """Decode a text file, with Unix line ends and no byte order mark or DOS end-of-file mark."""
    text = data.decode(encoding_of(data), "replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's content. Raises `InputError` if it is unreadable or over `limit` bytes."""
    try:
        if path.stat().st_size > limit:
            raise InputError(f"{path}: the file exceeds the limit of {limit // 10**6} MB")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path") from None


def read_toml(path: Path) -> TomlTable:
    """Read one TOML file. Its key `use`, if any, is left for `resolve_use`."""
    try:
        return with_origins(_parse_toml(read_bytes(path, MAX_SPEC_BYTES)), path)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        remedy = (
            "Text needs straight quotes, numbers a decimal point, and spaces must be plain ones"
        )
        if "overwrite" in str(error):
            remedy = "Give each key once. In [labels], write law.text = … beside law.exp = …"
        raise InputError(f"{path}: not valid TOML: {error}. {remedy}") from None


@functools.lru_cache(maxsize=32)
def _parse_toml(data: bytes) -> Keys:
    """Parse a file's content. The result is cached and shared, so do not modify it."""
    return tomllib.loads(decode(data))


def merge_tables(base: Keys, changes: Keys) -> TomlTable:
    """Return `base` updated with `changes`. Where both have a table, the two are merged too."""
    result = keep_origins(base, base.items())
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            result[key] = merge_tables(base[key], value)
        else:
            result[key] = value
            result.origins.pop(key, None)  # the new value may have no origin, as from `--set`
    result.origins.update(_origins_of(changes))
    return result


def resolve_use(table: Keys, kind: str, visited: tuple[Path, ...] = ()) -> TomlTable:
    """Return the keys of the file that a table names with `use`, updated with the table's own.

    That file may have a `use` too. `visited` holds the files read so far, to detect a cycle.
    """
    own_keys = keep_origins(table, ((key, value) for key, value in table.items() if key != "use"))
    if "use" not in table:
        return own_keys
    try:
        path = locate(str(table["use"]), kind, folder_of(table, "use"))
        if path.resolve() in visited:
            raise InputError(f"{path} uses itself. Rename the file or remove this key")
    except InputError as error:
        raise InputError(f"{key_location(table, ['use'])}: {error}") from None
    base = resolve_use(read_toml(path), kind, (*visited, path.resolve()))
    return merge_tables(base, own_keys)


def parse_settings(settings: Iterable[str]) -> Keys:
    """Parse the KEY=VALUE pairs of `--set` into values by dotted key."""
    parsed = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not (equals and key.strip()):
            raise InputError(f"--set {setting}: write KEY=VALUE, as in --set grid.rho=[0.5]")
        parsed[key.strip()] = _parse_value(value)
    return parsed


def _parse_value(written: str) -> Json:
    """Parse a TOML value, except that a list needs no brackets and a string needs no quotes."""
    spellings = [written, f"[{written}]"] if "," in written else [written]
    for spelling in spellings:
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"value = {spelling}")["value"]
    return written


def apply_settings(table: Keys, settings: Keys) -> TomlTable:
    """Return a copy of `table` with new values at the dotted keys of `settings`."""
    result = keep_origins(table, table.items())
    for dotted_key, value in settings.items():
        for key in reversed(dotted_key.split(".")):  # "a.b" and 1 become {"a": {"b": 1}}
            value = {key: value}
        result = merge_tables(result, value)
    return result
