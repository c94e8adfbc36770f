"""Reading and writing blocks. A block is one chunk of every array, and its status comes last."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from numcodecs import VLenUTF8

from ..study.results import FAILED, WARNED, Block
from .chunks import PARTIAL, Damaged, read_chunk, write_chunk
from .manifest import Manifest


class Store:
    def __init__(self, path: Path) -> None:
        self.path, self.manifest = path, Manifest.read(path)
        self.damaged: dict[tuple[int, int], Path] = {}  # by cell and block, as far as was read

    def chunk_keys(self, cell: int, number: int) -> dict[str, str]:
        """Each array's chunk of one block, as a path within the store."""
        place = np.unravel_index(cell, [*map(len, self.manifest.factors.values()), 1])[:-1]
        stem = ".".join(map(str, ["c", *place, number, 0]))
        dims: dict[str, list[str]] = self.manifest.layout.dims | {"message": [], "status": []}
        return {name: f"{name}/{stem}{'.0' * len(each)}" for name, each in dims.items()}

    def empty_block(self, reps: int | None = None) -> Block:
        reps = self.manifest.block if reps is None else reps
        return Block.empty(reps, len(self.manifest.methods), self.manifest.layout.sizes)

    def read_block(self, cell: int, number: int) -> Block:
        """A block with a damaged chunk reads as not run, and is noted in `damaged`."""
        paths = {name: self.path / key for name, key in self.chunk_keys(cell, number).items()}
        block = self.empty_block()
        if not paths["status"].exists():
            return block
        try:
            for name, target in ({"status": block.status} | block.values).items():
                data = read_chunk(paths[name])
                if len(data) != target.nbytes:
                    raise Damaged(paths[name])
                stored = np.frombuffer(data, target.dtype.newbyteorder("<"))
                target[...] = stored.reshape(target.shape)
            noted = np.argwhere(block.status >= WARNED).tolist()
            if noted:
                texts = VLenUTF8().decode(read_chunk(paths["message"])).reshape(block.status.shape)
                block.messages.update({(row, method): texts[row, method] for row, method in noted})
        except Damaged as damage:
            self.damaged[cell, number] = damage.args[0]
            return self.empty_block()
        for values in block.values.values():  # a kill may have come between values and status
            values[(block.status == 0) | (block.status == FAILED)] = np.nan
        return block

    def write_block(self, cell: int, number: int, block: Block) -> None:
        """Add what `block` has run to what is stored."""
        paths = {name: self.path / key for name, key in self.chunk_keys(cell, number).items()}
        whole = self.read_block(cell, number)
        if self.damaged.pop((cell, number), None):
            paths["status"].unlink(missing_ok=True)  # it must not vouch for a half-mended block
        whole.absorb(block)
        paths["status"].parent.mkdir(exist_ok=True)
        for name, values in whole.values.items():
            write_chunk(paths[name], values.astype("<f8", copy=False).tobytes())
        if whole.messages:
            texts = np.full(whole.status.shape, "", object)
            for place, text in whole.messages.items():
                texts[place] = text
            write_chunk(paths["message"], bytes(VLenUTF8().encode(texts.ravel())))
        write_chunk(paths["status"], whole.status.tobytes())

    def blocks(self, cells: Iterable[int] | None = None) -> Iterator[tuple[int, int, Block]]:
        """(cell, number, block) for each block that has been written."""
        for cell in range(len(self.manifest.cells)) if cells is None else cells:
            for number in range(self.manifest.blocks_per_cell):
                if (self.path / self.chunk_keys(cell, number)["status"]).exists():
                    yield cell, number, self.read_block(cell, number)

    def read(self, cell: int, start: int, stop: int) -> Block:
        """Any range of replications, wherever the blocks end."""
        size, result = self.manifest.block, self.empty_block(stop - start)
        for number in range(start // size, (min(stop, self.manifest.reps) - 1) // size + 1):
            block = self.read_block(cell, number)
            rows = number * size + np.arange(size)
            block.status[(rows < start) | (rows >= stop)] = 0
            messages = {place: t for place, t in block.messages.items() if block.status[place]}
            result.absorb(block._replace(messages=messages), number * size - start)
        return result

    def damage_report(self) -> str:
        shown = ", ".join(str(path) for path in list(self.damaged.values())[:3])
        more = f" and {len(self.damaged) - 3} more" if len(self.damaged) > 3 else ""
        return f"damaged or missing chunks: {shown}{more}"

    def remove_leftovers(self) -> None:
        """Only while no other run can be writing."""
        for path in self.path.glob(f"**/*{PARTIAL}"):
            path.unlink(missing_ok=True)
