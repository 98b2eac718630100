"""A predictor's few entries in each row, and their sparse Gram matrix. Runs on workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._blocks.coded import CodedBlock
from daskhet._blocks.dense import DenseBlock
from daskhet._blocks.keyed import Keyed
from daskhet._blocks.levels import Excerpt, LevelBlock, Window
from daskhet._kernels import pairs
from daskhet._types import Array, Floats, Span

MOST_PAIRS = 200_000_000  # the driver then needs about 10 GB


@dataclass(frozen=True)
class EntrySums:
    """Under places, or pairs of them. The largest category's are apart, since batches may be sorted by it."""

    lead: Keyed
    rest: Keyed

    def __add__(self, other: "EntrySums") -> "EntrySums":
        if (lead := self.lead + other.lead).size + (rest := self.rest + other.rest).size > MOST_PAIRS:
            raise ValueError(
                f"The levels meet each other and the other columns in more than {MOST_PAIRS:,} different pairs, which "
                "is the limit. Merge levels, or use fewer terms."
            )
        return EntrySums(lead, rest)

    @property
    def joined(self) -> Keyed:
        return Keyed([*self.lead.runs, *self.rest.runs])


class RowEntries(NamedTuple):
    """The first dense entry is always 1."""

    at: Array  # among `places`
    coded: Floats
    dense: Floats
    places: Array  # those of the Gram matrix that the batch meets, in order; the dense entries have the last
    n_lead: int

    def times(self, directions: Floats) -> Floats:
        return self._matrix() @ directions[self.places]

    def products(self, columns: Floats) -> EntrySums:
        return _apart(self.places, self._matrix().T @ columns, self.n_lead)

    def gram(self, weights: Floats) -> EntrySums:
        """The upper half, under the keys row · size + column."""
        keys, sums = pairs.tabulate(self.at, self.coded, self.dense, weights, self.places)
        (rows, columns), size = np.triu_indices(d := self.dense.shape[1]), self.places[-1] + 1
        of_corner = (rows - d + size) * size + columns - d + size
        corner = (self.dense.T * weights @ self.dense)[rows, columns]
        return _apart(np.append(keys, of_corner), np.append(sums, corner), self.n_lead * size)

    def _matrix(self) -> csr_array:
        (n, d), size = self.dense.shape, self.places.size
        at = np.hstack([self.at, np.broadcast_to(np.arange(size - d, size), (n, d))])
        values = np.hstack([self.coded, self.dense])
        return csr_array((values.ravel(), at.ravel(), np.arange(n + 1) * at.shape[1]), (n, size))


def _apart(keys: Array, sums: Floats, edge: int) -> EntrySums:
    k = np.searchsorted(keys, edge)
    return EntrySums(Keyed.of(keys[:k], sums[:k]), Keyed.of(keys[k:].copy(), sums[k:].copy()))


@dataclass(frozen=True)
class Slots:
    """Where a predictor's entries come from, and their places in its Gram matrix."""

    coded: Sequence[tuple[Sequence[int], int]]  # the numbers of some blocks with the same codes, and their first place
    dense: Columns
    n_lead: int
    size: int

    def entries(self, batch: MatrixBatch) -> RowEntries:
        groups: Any = [[batch.blocks[number] for number in numbers] for numbers, _ in self.coded]
        shape = batch.n_rows, sum(block.depth for blocks in groups for block in blocks)
        at, coded, places, slot = np.empty(shape, np.uint32), np.empty(shape), list[Array](), 0
        for blocks, (_, first) in zip(groups, self.coded, strict=True):
            lines = [line for block in blocks for line in (block.values if len(block.values) else [1.0])]
            start = sum(map(len, places))
            for j, line in enumerate(lines):
                np.add(blocks[0].codes * np.uint32(len(lines)), np.uint32(start + j), out=at[:, slot])
                coded[:, slot], slot = line, slot + 1
            places.append(np.add.outer(_codes_met(blocks[0]) * len(lines), first + np.arange(len(lines))).ravel())
        dense = np.ones((1 + self.dense.positions.size, batch.n_rows))
        for holder, _ in batch.holding(self.dense.positions):
            assert isinstance(holder, DenseBlock)
            holder.gather(slice(0, batch.n_rows), self.dense.positions - holder.first, self.dense.centre, dense[1:])
        places.append(np.arange(self.size - len(dense), self.size))
        return RowEntries(at, coded, np.ascontiguousarray(dense.T), np.concatenate(places), self.n_lead)

    def gaps(self, window: Window) -> list[Span]:
        """The places that a task in this window never meets."""
        of_category = [(numbers, first) for numbers, first in self.coded if numbers[0] in window.blocks]
        return [gap for numbers, first in of_category for gap in window.gaps(first, len(numbers))]


def _codes_met(block: CodedBlock | LevelBlock) -> Array:
    if isinstance(block, LevelBlock):
        return block.levels.astype(np.int64)
    return np.arange(block.coding.shape[0] // block.depth)


@dataclass(frozen=True)
class SparseVariances:
    """The variance of each row's predictor, from that of the coefficients wherever their Gram matrix has an entry."""

    slots: Slots
    inverse: pairs.Upper

    def __call__(self, batch: MatrixBatch) -> Floats:
        at, coded, dense, places, _ = self.slots.entries(batch)
        upper = np.triu_indices(d := dense.shape[1])
        corner = np.zeros((d, d))
        corner[upper] = corner.T[upper] = self.inverse[2][-upper[0].size :]
        variances = np.einsum("ij,ij->i", dense @ corner, dense)
        pairs.quadratic_forms(self.inverse, places.astype(np.uint32)[at], coded, dense, variances)
        return variances

    def excerpts(self, window: Window) -> dict[str, Any]:
        (starts, columns, values), gaps = self.inverse, self.slots.gaps(window)
        of_entries = [(starts[a], starts[b]) for a, b in gaps]
        of_starts = Excerpt(starts, [(a + 1, b) for a, b in gaps])
        return {"inverse": (of_starts, Excerpt(columns, of_entries), Excerpt(values, of_entries))}


@dataclass(frozen=True)
class SampledVariances:
    """Under sampling weights, how much less than its error's variance a row's residual has."""

    of_effects: SparseVariances  # see `Regression._integrals`
    plain: SparseVariances

    def __call__(self, batch: MatrixBatch) -> Floats:
        return self.of_effects(batch) + 2 * (batch.vectors["sample_weight"] - 1) * self.plain(batch)
