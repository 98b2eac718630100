"""A predictor's few entries in each row, and their sparse Gram matrix. Runs on workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._blocks.coded import CodedBlock
from daskhet._blocks.dense import DenseBlock
from daskhet._kernels import pairs
from daskhet._types import Array, Floats

MOST_PAIRS = 100_000_000  # the driver then needs about 8 GB


class RowEntries(NamedTuple):
    """The first dense entry is always 1."""

    at: Array
    coded: Floats
    dense: Floats
    size: int

    def matrix(self) -> csr_array:
        n, d = self.dense.shape
        at = np.hstack([self.at, np.broadcast_to(np.arange(self.size - d, self.size), (n, d))])
        values = np.hstack([self.coded, self.dense])
        return csr_array((values.ravel(), at.ravel(), np.arange(n + 1) * at.shape[1]), (n, self.size))

    def gram(self, weights: Floats) -> "Pairs":
        keys, sums = pairs.tabulate(self.at, self.coded, self.dense, weights, self.size)
        rows, columns = np.triu_indices(d := self.dense.shape[1])
        corner = (self.dense.T * weights @ self.dense)[rows, columns]
        of_corner = (rows - d + self.size) * self.size + columns - d + self.size
        return Pairs(np.append(keys, of_corner), np.append(sums, corner))


@dataclass(frozen=True)
class Pairs:
    """The upper half of a sparse Gram matrix, under the sorted keys row · size + column."""

    keys: Array
    sums: Floats

    def __add__(self, other: "Pairs") -> "Pairs":
        keys, sums = np.empty(room := self.keys.size + other.keys.size, np.int64), np.empty(room)
        if (count := pairs.add(self.keys, self.sums, other.keys, other.sums, keys, sums)) > MOST_PAIRS:
            raise ValueError(
                f"The levels meet each other and the other columns in more than {MOST_PAIRS:,} different pairs, which "
                "is the limit. Merge levels, or use fewer terms."
            )
        return Pairs(keys[:count], sums[:count])


@dataclass(frozen=True)
class Slots:
    """Where a predictor's entries come from, and their places in its Gram matrix."""

    coded: Sequence[tuple[int, int, int]]  # a block's number, its first place, and the step from one code to the next
    dense: Columns
    size: int

    def entries(self, batch: MatrixBatch) -> RowEntries:
        blocks = [block for number, _, _ in self.coded if isinstance(block := batch.blocks[number], CodedBlock)]
        shape, slot = (batch.n_rows, sum(block.depth for block in blocks)), 0
        at, coded = np.empty(shape, np.uint32), np.empty(shape)
        for block, (_, first, step) in zip(blocks, self.coded, strict=True):
            for j in range(block.depth):
                np.add(block.codes * np.uint32(step), np.uint32(first + j), out=at[:, slot])
                coded[:, slot] = block.values[j] if len(block.values) else 1.0
                slot += 1
        lines = np.ones((1 + self.dense.positions.size, batch.n_rows))
        for holder, _ in batch.holding(self.dense.positions):
            assert isinstance(holder, DenseBlock)
            holder.gather(slice(0, batch.n_rows), self.dense.positions - holder.first, self.dense.centre, lines[1:])
        return RowEntries(at, coded, np.ascontiguousarray(lines.T), self.size)


@dataclass(frozen=True)
class SparseVariances:
    """The variance of each row's predictor, from that of the coefficients wherever their Gram matrix has an entry."""

    slots: Slots
    inverse: pairs.Upper

    def __call__(self, batch: MatrixBatch) -> Floats:
        at, coded, dense, _ = self.slots.entries(batch)
        upper = np.triu_indices(d := dense.shape[1])
        corner = np.zeros((d, d))
        corner[upper] = corner.T[upper] = self.inverse[2][-upper[0].size :]
        variances = np.einsum("ij,ij->i", dense @ corner, dense)
        pairs.quadratic_forms(self.inverse, at, coded, dense, variances)
        return variances
