"""Finding and reading TOML files, and composing them with `use`."""

import codecs
import difflib
import functools
import tomllib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mcsim.errors import InputError

MAX_SPEC_BYTES = 20_000_000

PACKAGE_FOLDER = Path(__file__).parent.parent
BUNDLE = (
    PACKAGE_FOLDER / "bundled" if (PACKAGE_FOLDER / "bundled").is_dir() else PACKAGE_FOLDER.parent
)


class TomlTable(dict[str, Any]):
    """A TOML table that remembers, for error messages, each key's file and its name there."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self.origins: dict[str, tuple[Path, str]] = {}


def keep_origins(table: dict[str, Any], items: Iterable[tuple[str, Any]]) -> TomlTable:
    """A table of `items` whose keys keep the origins that they have in `table`."""
    result = TomlTable(items)
    result.origins.update(getattr(table, "origins", {}))
    return result


def folder_of(table: dict[str, Any], key: str) -> Path:
    """The folder from which a relative path under `key` starts."""
    origins = getattr(table, "origins", {})
    return origins[key][0].parent if key in origins else Path()


def suggestion(name: str, known: Iterable[str]) -> str:
    names = list(known)
    close = difflib.get_close_matches(name.lower(), [each.lower() for each in names], 1)
    if close:
        return f"Did you mean {next(each for each in names if each.lower() == close[0])!r}?"
    return f"Choose from: {', '.join(names)}." if names else "There is none to choose from."


def bundled_files(kind: str) -> dict[str, Path]:
    return {path.stem: path for path in sorted((BUNDLE / kind).glob("*.toml"))}


def experiment_path(source: str) -> Path:
    """Of an experiment, from what a store records: its bundled name or its path."""
    return bundled_files("experiments").get(source, Path(source))


def locate(name: str | Path, kind: str, folder: Path = Path()) -> Path:
    """A path, with or without `.toml`, or else the name of a bundled file of this kind."""
    path = folder / Path(name).expanduser()
    for candidate in (path, Path(f"{path}.toml")):
        if candidate.is_file():
            return candidate
    known = bundled_files(kind)
    if str(name) in known:
        return known[str(name)]
    raise InputError(
        f"{str(name)!r} is neither a file nor one of the bundled {kind.rpartition('/')[2]}. "
        + suggestion(str(name), known)
    )


def encoding_of(data: bytes) -> str:
    """As editors and spreadsheets save text: UTF-8, -16 or -32, or else Windows-1252."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data[:200].count(0) > len(data[:200]) // 4:
        return "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decode(data: bytes) -> str:
    text = data.decode(encoding_of(data), "replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if path.stat().st_size > limit:
            raise InputError(f"{path}: the file exceeds the limit of {limit // 10**6} MB")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path") from None


def read_toml(path: Path) -> TomlTable:
    try:
        return with_origins(_parse(read_bytes(path, MAX_SPEC_BYTES)), path)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {error}. Text needs straight quotes, numbers a decimal "
            "point, and spaces must be plain ones"
        ) from None


@functools.lru_cache(maxsize=32)
def _parse(data: bytes) -> dict[str, Any]:
    return tomllib.loads(decode(data))


def with_origins(value: object, path: Path, prefix: str = "") -> Any:
    if isinstance(value, list):
        return [with_origins(each, path, f"{prefix}{i}.") for i, each in enumerate(value)]
    if not isinstance(value, dict):
        return value
    table = TomlTable((key, with_origins(v, path, f"{prefix}{key}.")) for key, v in value.items())
    table.origins = {key: (path, prefix + key) for key in value}
    return table


def merge_tables(base: dict[str, Any], changes: dict[str, Any]) -> TomlTable:
    """`base` with `changes` laid over it, table by table."""
    result = keep_origins(base, base.items())
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merge_tables(base[key], value) if both_tables else value
        if not both_tables:
            result.origins.pop(key, None)
    result.origins.update(getattr(changes, "origins", {}))
    return result


def key_location(table: Any, keys: Iterable[Any], source: str = "") -> str:
    """'file: dotted.key' for the value at `keys`, in the file that it came from."""
    names: list[str] = []
    for key in keys:
        if key in getattr(table, "origins", {}):
            path, name = table.origins[key]
            source, names = str(path), [name]
        else:
            names.append(str(key))
        try:
            table = table[int(key) if isinstance(table, list) else key]
        except (KeyError, IndexError, TypeError, ValueError):
            table = None
    return ": ".join(filter(None, [source, ".".join(names)]))


def resolve_use(table: dict[str, Any], kind: str, seen: tuple[Path, ...] = ()) -> TomlTable:
    """Lay a table over the file that its `use` key names."""
    own = keep_origins(table, ((key, value) for key, value in table.items() if key != "use"))
    if "use" not in table:
        return own
    try:
        path = locate(str(table["use"]), kind, folder_of(table, "use"))
        if path.resolve() in seen:
            raise InputError(f"{path} uses itself. Rename the file or remove this key")
    except InputError as error:
        raise InputError(f"{key_location(table, ['use'])}: {error}") from None
    return merge_tables(resolve_use(read_toml(path), kind, (*seen, path.resolve())), own)


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """KEY=VALUE pairs from the command line. A list needs no brackets, and text no quotes."""
    parsed = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not (equals and key.strip()):
            raise InputError(f"--set {setting}: write KEY=VALUE, as in --set grid.rho=[0.5]")
        parsed[key.strip()] = text
        for form in (f"[{text}]" if "," in text else "", text):
            with suppress(tomllib.TOMLDecodeError):
                parsed[key.strip()] = tomllib.loads(f"value = {form}")["value"]
    return parsed


def apply_settings(table: dict[str, Any], settings: dict[str, Any]) -> TomlTable:
    """Override the values at dotted keys."""
    result = keep_origins(table, table.items())
    for dotted, value in settings.items():
        for key in reversed(dotted.split(".")):
            value = {key: value}
        result = merge_tables(result, value)
    return result
