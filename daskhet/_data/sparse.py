"""Reads rows of a sparse matrix that is in memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from daskhet._blocks.sparse import SparseBlock
from daskhet._types import Span


@dataclass(frozen=True, repr=False)
class HeldSparse:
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
