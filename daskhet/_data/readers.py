"""What a task gets its blocks from, and the readers of blocks that are in memory."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any, Protocol

import numpy as np

from daskhet._blocks.sparse import SparseBlock
from daskhet._types import Array, Span

Blocks = list[tuple[int, Array]]  # blocks of the same rows, each with the position of its first column

# Below this size a block costs more to call a kernel on than to copy.
SMALL_BLOCK_BYTES = 64 << 10
MISSING_LABEL = 0  # the code of a missing cluster label


class Reader(Protocol):
    def stream(self, edges: Sequence[int], columns: Span, verify: bool = False) -> Iterator[Blocks]:
        """The blocks between each pair of row edges. `verify` also checks what is too slow to check on every read."""


@dataclass(frozen=True, repr=False)
class Held:
    """Partitions in memory."""

    edges: Sequence[int]
    partitions: Sequence[Blocks]

    @classmethod
    def read(cls, reader: Reader, edges: Sequence[int], columns: Span, verify: bool = False) -> Reader:
        """Blocks that keep no larger array alive, and keep their memory order when they are pickled."""
        if isinstance(reader, HeldSparse):
            return reader.cut(edges)
        partitions = reader.stream(edges, columns, verify)
        return cls(edges, [[(first, _own(block)) for first, block in partition] for partition in partitions])

    def stream(self, edges: Sequence[int], columns: Span, verify: bool = False) -> Iterator[Blocks]:
        for start, stop in pairwise(edges):
            held = ((self.partitions[k], self.edges[k]) for k in overlapping(self.edges, (start, stop)))
            parts = [crop(partition, max(start - top, 0), stop - top, columns) for partition, top in held]
            yield stack(parts)

    def __sizeof__(self) -> int:
        return sum(block.nbytes for partition in self.partitions for _, block in partition)

    def __repr__(self) -> str:
        return f"<rows {self.edges[0]} to {self.edges[-1]}>"


@dataclass(frozen=True, repr=False)
class HeldSparse:
    """Rows of a sparse matrix in memory."""

    top: int
    block: SparseBlock

    def stream(self, edges: Sequence[int], columns: Span, verify: bool = False) -> Iterator[list[tuple[int, Any]]]:
        """The columns are always all that it has."""
        for start, stop in pairwise(edges):
            yield [(self.block.first, self.block.rows(start - self.top, stop - self.top))]

    def cut(self, edges: Sequence[int]) -> "HeldSparse":
        """Some rows that keep no others alive."""
        matrix = self.block.matrix(slice(edges[0] - self.top, edges[-1] - self.top))
        return HeldSparse(edges[0], SparseBlock.of(self.block.first, matrix))

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in self.block.arrays)


def overlapping(edges: Sequence[int], span: Span) -> range:
    """Which of the intervals between `edges` meet `span`."""
    return range(bisect_right(edges, span[0]) - 1, bisect_left(edges, span[1]))


def crop(partition: Blocks, start: int, stop: int, columns: Span) -> Blocks:
    left, right = columns
    touched = ((first, block) for first, block in partition if first < right and left < first + block.shape[1])
    return [(max(first, left), block[start:stop, max(left - first, 0) : right - first]) for first, block in touched]


def stack(parts: Sequence[Blocks]) -> Blocks:
    """One partition from several that lie one above the other, with small blocks joined."""
    parts = [_join_small(part) for part in parts]
    if len(parts) == 1:
        return parts[0]
    if len({len(part) for part in parts}) > 1:
        parts = [[(part[0][0], joined(part))] for part in parts]
    return [(blocks[0][0], np.concatenate([block for _, block in blocks])) for blocks in zip(*parts, strict=True)]


def joined(partition: Blocks) -> Array:
    return partition[0][1] if len(partition) == 1 else np.concatenate([block for _, block in partition], axis=1)


def _join_small(partition: Blocks) -> Blocks:
    if len(partition) > 1 and sum(block.nbytes for _, block in partition) < SMALL_BLOCK_BYTES * len(partition):
        return [(partition[0][0], joined(partition))]
    return partition


def _own(block: Array) -> Array:
    whole = block.flags.forc and (block.base is None or getattr(block.base, "nbytes", None) == block.nbytes)
    return block if whole else block.copy(order="K")


def hold_blocks(
    argument: str, block_edges: tuple[Sequence[int], Sequence[int]], edges: Sequence[int], columns: Span, *blocks: Any
) -> Reader:
    """Partitions cut from a rectangle of a Dask array's blocks, which come row by row."""
    row_edges, column_edges = block_edges
    if any(hasattr(block, "tocsr") for block in blocks):
        return _hold_sparse(argument, block_edges, edges, blocks)
    remaining = iter(blocks)
    partitions = [
        [(left, _checked(argument, next(remaining), (b - a, right - left))) for left, right in pairwise(column_edges)]
        for a, b in pairwise(row_edges)
    ]
    filled = [[(first, block) for first, block in partition if block.shape[1]] for partition in partitions]
    return Held.read(Held(row_edges, filled), edges, columns)


def _hold_sparse(
    argument: str, block_edges: tuple[Sequence[int], Sequence[int]], edges: Sequence[int], blocks: Sequence[Any]
) -> Reader:
    from scipy import sparse

    if argument not in ("X", "Z"):
        raise ValueError(f"{argument} has sparse blocks. Make them dense with map_blocks.")
    shapes = list(product(*(np.diff(own).tolist() for own in block_edges)))
    if [block.shape for block in blocks] != shapes:
        raise ValueError(f"The blocks of {argument} do not have the shapes that it declares. Correct its chunks.")
    grid = np.fromiter((sparse.csr_array(b.tocsr() if hasattr(b, "tocsr") else b) for b in blocks), object)
    matrix = sparse.block_array(grid.reshape(len(block_edges[0]) - 1, -1), format="csr")
    return HeldSparse(block_edges[0][0], SparseBlock.of(block_edges[1][0], matrix)).cut(edges)


def _checked(argument: str, block: Any, shape: Span) -> Array:
    values = block.astype(np.float64).filled(np.nan) if np.ma.is_masked(block) else np.asarray(block)
    if values.shape != shape or values.dtype.kind not in "biuf":
        raise ValueError(
            f"{argument} declares a numeric block of shape {shape}, but it has the shape {values.shape} and the type "
            f"{values.dtype}. Correct the array's chunks and dtype, and see that it is the same on every compute."
        )
    return values
