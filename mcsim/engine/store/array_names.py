"""The names of a store's arrays and of their chunks, chosen to work on every file system.

Each array is a folder with the array's name. The file systems of macOS and Windows ignore case, so
there a factor `T` and a result `t` share one folder. That does no harm as long as their chunks have
different names, because xarray takes the arrays' descriptions from the store's root.

A chunk's name has one number for each dimension, so arrays with different numbers of dimensions
never clash. Of two with the same number, the first has chunks such as "c.1.0", and the second is
*unprefixed*, with chunks such as "1.0". zarr has no third flat form, so three such arrays *clash*.

Stored format: do not change which arrays are unprefixed, or the chunks of existing stores would no
longer be found. docs/glossary.md defines store, result, factor, cell and block (of replications).
"""

import re
import unicodedata
from pathlib import Path

from mcsim.common.shared_files import list_folder
from mcsim.engine.store.manifest import FORMAT, Manifest
from mcsim.engine.store.metadata import coordinate_labels

CHUNK_NAME = re.compile(r"(c\.)?\d+(\.\d+)*")
_FIRST_FORMAT_WITH_UNPREFIXED = 3


class ArrayNames:
    """The arrays that a manifest describes, and their chunks' names in one version of the format.

    Attributes
    ----------
    with_blocks : the arrays that have a chunk for each block. `status` is the last.
    coordinates : the arrays of labels, which have one chunk each.
    unprefixed : the arrays whose chunks' names do not start with "c.".
    clashes : each group of arrays whose chunks overwrite each other if they share a folder.
    """

    def __init__(self, manifest: Manifest, store_format: int = FORMAT) -> None:
        self._grid = manifest.grid
        self._result_dims = manifest.layout.result_dims
        self.with_blocks = [*self._result_dims, "message", "status"]
        self.coordinates = list(coordinate_labels(manifest))

        block_rank = len(self._grid.sizes) + 2  # the other two are the replications and the methods
        ranks = {"status": block_rank, "message": block_rank}  # first, so they keep their prefix
        ranks.update(dict.fromkeys(self.coordinates, 1))
        ranks.update({name: block_rank + len(dims) for name, dims in self._result_dims.items()})
        self._by_folder: dict[str, list[str]] = {}
        by_folder_and_rank: dict[tuple[str, int], list[str]] = {}
        for name, rank in ranks.items():
            self._by_folder.setdefault(_folded(name), []).append(name)
            by_folder_and_rank.setdefault((_folded(name), rank), []).append(name)

        groups = [group for group in by_folder_and_rank.values() if len(group) > 1]
        if store_format < _FIRST_FORMAT_WITH_UNPREFIXED:
            self.unprefixed: set[str] = set()
            self.clashes = groups
        else:
            self.unprefixed = {group[1] for group in groups}
            self.clashes = [group for group in groups if len(group) > 2]

    def block_chunk(self, array: str, cell: int, number: int) -> str:
        """Return the name of a block's chunk in an array, such as "c.1.3.0".

        The numbers are the cell's position, the block's number, and then a 0 for the methods and
        for each dimension of the result, all of which the chunk spans.
        """
        spanned = [0] * (1 + len(self._result_dims.get(array, ())))
        return self._chunk(array, [*self._grid.place(cell), number, *spanned])

    def coordinate_chunk(self, array: str) -> str:
        """Return the name of a coordinate's only chunk."""
        return self._chunk(array, [0])

    def _chunk(self, array: str, position: list[int]) -> str:
        numbers = ".".join(map(str, position))
        return numbers if array in self.unprefixed else f"c.{numbers}"

    def alike(self, array: str) -> list[str]:
        """Return the arrays, this one included, that share its folder where case is ignored."""
        return self._by_folder[_folded(array)]

    def in_folder_of(self, array: str, store: Path) -> list[str]:
        """Return the arrays, this one included, that share its folder in the store at `store`."""
        alike = self.alike(array)
        has_own_folder = len(alike) == 1 or set(alike) <= set(list_folder(store))
        return [array] if has_own_folder else alike

    def folders_to_search(self, array: str) -> list[str]:
        """Return the folders in which an array's chunks may lie, with its own first.

        A store that was copied from a file system that ignores case has one folder for all arrays
        that are alike, under the name of any of them.
        """
        if any(array in group for group in self.clashes):  # there, a name could be another's chunk
            return [array]
        return [array, *(name for name in self.alike(array) if name != array)]

    def clashes_in(self, store: Path) -> list[list[str]]:
        """Return the clashes between arrays that share a folder in the store at `store`."""
        return [group for group in self.clashes if len(self.in_folder_of(group[0], store)) > 1]


def describe_clash(group: list[str]) -> str:
    """Return a message that names some clashing arrays, and the remedy."""
    names = ", ".join(map(repr, group[:-1])) + f" and {group[-1]!r}"
    return (
        f"the names {names} are one name to a file system that ignores case, as those of macOS "
        "and Windows do. A store there has room for only two of them, so rename the others"
    )


def _folded(name: str) -> str:
    """Return a form of `name` that is equal for all names which some file system takes as one."""
    # macOS also ignores how an accented letter is encoded, and Windows a final dot or space.
    decomposed = unicodedata.normalize("NFD", name)
    return unicodedata.normalize("NFD", decomposed.upper().casefold()).rstrip(". ")
