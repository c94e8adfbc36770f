"""Reading and writing the part of R's binary format that holds plain vectors and lists.

This is version 2 of the format of R's `serialize`, in the machine's own byte order. The manual
"R Internals" describes it under "Serialization Formats". Each item starts with a word of flags,
which gives its type. A vector then has its length, its elements, and last its attributes.
"""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TypeAlias

import numpy as np

NA_INTEGER = -(2**31)  # R's missing value in integer and logical vectors


class RType(IntEnum):
    """R's codes for the types of vector that are exchanged."""

    LOGICAL = 10
    INTEGER = 13
    DOUBLE = 14
    CHARACTER = 16
    LIST = 19
    RAW = 24


_DTYPES: dict[RType, np.dtype] = {
    RType.LOGICAL: np.dtype(np.int32),
    RType.INTEGER: np.dtype(np.int32),
    RType.DOUBLE: np.dtype(np.float64),
    RType.RAW: np.dtype(np.uint8),
}

# The other codes: an attribute's name, a link in the list of attributes, one string, NULL, and a
# name that has occurred before.
_SYMBOL, _PAIR, _STRING, _NULL, _REFERENCE = 1, 2, 9, 254, 255
_HAS_CLASS = 1 << 8
_HAS_ATTRIBUTES = 1 << 9
_HAS_NAME = 1 << 10
_IS_LATIN_1 = 1 << 14
_IS_UTF_8 = 1 << 15

_WORD = struct.Struct("=i")
# After the format's letter and version come the R that wrote it, and the oldest that reads it.
_HEADER = b"B\n" + struct.pack("=3i", 2, 0x040000, 0x020300)


@dataclass(frozen=True)
class RVector:
    """An R vector or list. In R, even a single number is a vector.

    Its `items` are in `numbers`, `strings` or `elements`, depending on its type.
    """

    type: RType
    numbers: np.ndarray = field(default_factory=lambda: np.empty(0))  # a matrix's go by column
    strings: list[str | None] = field(default_factory=list)  # None is R's NA
    elements: "list[RItem]" = field(default_factory=list)
    attributes: "dict[str, RVector]" = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.numbers) + len(self.strings) + len(self.elements)

    def __bool__(self) -> bool:
        return True  # so that only NULL is false

    def texts(self, attribute: str) -> list[str] | None:
        """Return an attribute that is a character vector, or None if there is no such attribute."""
        vector = self.attributes.get(attribute)
        return vector.as_texts() if vector else None

    def as_texts(self) -> list[str]:
        """Return the strings of a character vector, with "NA" for a missing one."""
        return ["NA" if string is None else string for string in self.strings]

    def by_name(self) -> "dict[str, RItem]":
        """Return the elements of a named list."""
        return dict(zip(self.texts("names") or (), self.elements, strict=True))


RItem: TypeAlias = RVector | None  # None is R's NULL


def character(*strings: str) -> RVector:
    """Return a character vector."""
    return RVector(RType.CHARACTER, strings=list(strings))


def integer(numbers: np.ndarray | list[int]) -> RVector:
    """Return an integer vector."""
    return RVector(RType.INTEGER, np.asarray(numbers, np.int32))


def named_list(elements: dict[str, RItem], **attributes: RVector) -> RVector:
    """Return a list with names."""
    attributes = {"names": character(*elements), **attributes}
    return RVector(RType.LIST, elements=list(elements.values()), attributes=attributes)


def serialize(item: RItem) -> bytes:
    """Return the bytes that R's `unserialize` turns into `item`."""
    return b"".join([_HEADER, *_encode(item)])


def _encode(item: RItem) -> Iterator[bytes]:
    if item is None:
        yield _WORD.pack(_NULL)
        return
    flags = item.type + _HAS_ATTRIBUTES * bool(item.attributes)
    flags += _HAS_CLASS * ("class" in item.attributes)
    yield _WORD.pack(flags) + _WORD.pack(len(item))
    if item.type in _DTYPES:
        yield item.numbers.astype(_DTYPES[item.type], copy=False).tobytes()
    yield from map(_encode_string, item.strings)
    for element in item.elements:
        yield from _encode(element)
    for name, value in item.attributes.items():
        yield _WORD.pack(_PAIR + _HAS_NAME) + _WORD.pack(_SYMBOL) + _encode_string(name)
        yield from _encode(value)
    if item.attributes:
        yield _WORD.pack(_NULL)


def _encode_string(string: str | None) -> bytes:
    if string is None:
        return _WORD.pack(_STRING) + _WORD.pack(-1)
    encoded = string.encode(errors="replace")
    return _WORD.pack(_STRING + _IS_UTF_8) + _WORD.pack(len(encoded)) + encoded


def unserialize(data: bytes) -> RItem:
    """Return the item that R's `serialize` has written. Its arrays are read-only."""
    return _Reader(data).item()


class _Reader:
    """Reads items from serialized bytes, one after the other."""

    def __init__(self, data: bytes) -> None:
        self._stream = io.BytesIO(data)
        self._stream.seek(len(_HEADER))
        self._symbols: list[str] = []  # in the order in which they first occur

    def _word(self) -> int:
        return _WORD.unpack(self._stream.read(_WORD.size))[0]

    def item(self) -> RItem:
        """Read a vector, a list or NULL."""
        flags = self._word()
        if flags & 0xFF == _NULL:
            return None
        r_type = RType(flags & 0xFF)
        length = self._word()
        if r_type is RType.CHARACTER:
            vector = RVector(r_type, strings=[self._string() for _ in range(length)])
        elif r_type is RType.LIST:
            vector = RVector(r_type, elements=[self.item() for _ in range(length)])
        else:
            dtype = _DTYPES[r_type]
            vector = RVector(
                r_type, np.frombuffer(self._stream.read(length * dtype.itemsize), dtype)
            )
        while flags & _HAS_ATTRIBUTES and self._word() & 0xFF == _PAIR:  # NULL ends the attributes
            name = self._symbol()
            if value := self.item():
                vector.attributes[name] = value
        return vector

    def _string(self) -> str | None:
        encoding = "latin-1" if self._word() & _IS_LATIN_1 else "utf-8"
        length = self._word()
        return None if length < 0 else self._stream.read(length).decode(encoding, "replace")

    def _symbol(self) -> str:
        flags = self._word()
        if flags & 0xFF == _REFERENCE:
            return self._symbols[(flags >> 8) - 1]
        self._symbols.append(self._string() or "")
        return self._symbols[-1]
