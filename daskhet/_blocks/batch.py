"""Some rows of X and Z: blocks side by side, never glued together."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from daskhet._blocks import fused
from daskhet._blocks.block import Block, Columns, Entries
from daskhet._blocks.dense import DenseBlock
from daskhet._blocks.gram import Gram, Side
from daskhet._kernels.grams import NO_NOTES, UNWEIGHTED, LineProducts, Notes, new_lines, take_notes
from daskhet._types import Array, Floats, Indices

ROW_NUMBERS = "row numbers"  # the vector that sorted rows have
MOST_KERNEL_LINES = 8  # products with more vectors than this go to BLAS
_TILE = 384
_LINE_ROWS = 4096  # the lines of 50 columns then stay in a level 2 cache
_LINE_VALUES = 1 << 17  # fewer lines may be longer, which spares Python


def block_of(first: int, values: Any) -> Block:
    """From what a reader gives: an array, or a block that is yet to be given its place."""
    return DenseBlock.of(first, values) if isinstance(values, np.ndarray) else replace(values, first=first)


@dataclass(frozen=True)
class MatrixBatch:
    first_row: int
    n_rows: int
    blocks: Sequence[Block]
    vectors: dict[str, Array]  # the response, the weights and so on

    def pieces(self, most_rows: int) -> Iterator["MatrixBatch"]:
        if self.n_rows <= most_rows:
            yield self
            return
        for rows in _even_slices(self.n_rows, most_rows):
            blocks = [block.rows(rows.start, rows.stop) for block in self.blocks]
            vectors = {name: vector[rows] for name, vector in self.vectors.items()}
            yield MatrixBatch(self.first_row + rows.start, rows.stop - rows.start, blocks, vectors)

    def numbers(self, rows: Any) -> Any:
        """Of some of its rows, in the data as the user has it."""
        return self.vectors[ROW_NUMBERS][rows] if ROW_NUMBERS in self.vectors else self.first_row + rows

    def with_column(self, position: int, values: Floats) -> "MatrixBatch":
        return replace(self, blocks=[*self.blocks, DenseBlock.of(position, values[:, None])])

    def forward(self, coefficients: Floats, first: int = 0) -> Floats:
        """The linear predictors. `coefficients` has the centres of the columns from `first` on, and a line for each.

        The kernels take two predictors at a time, so a small number of them must be even.
        """
        predictors = np.zeros((len(coefficients) - 1, self.n_rows))
        if len(predictors) > MOST_KERNEL_LINES:
            for rows, columns, tile in self._tiles(first, coefficients[0]):
                predictors[:, rows] += coefficients[1:, columns] @ tile
            return predictors
        for k, block in product(range(0, len(predictors), 2), self.blocks):
            lines, start = coefficients[k : k + 3], block.first - first
            if k and isinstance(block, DenseBlock):  # the others take no centres, and may be too wide to copy
                lines, start = np.ascontiguousarray(coefficients[[0, k + 1, k + 2], start : start + block.width]), 0
            block.forward(lines, start, *predictors[k : k + 2])
        return predictors

    def backward(self, first: int, centre: Floats, *vectors: Floats) -> Floats:
        """The products of each vector with each centred column from `first` on."""
        if len(vectors) > MOST_KERNEL_LINES:
            sums, stacked = np.zeros((len(vectors), centre.size)), np.array(vectors)
            for rows, columns, tile in self._tiles(first, centre):
                sums[:, columns] += stacked[:, rows] @ tile.T
            return sums
        padded = [*vectors, *vectors[: len(vectors) % 2]]
        sums = np.zeros((len(padded), centre.size))
        for block, k in product(self.blocks, range(0, len(padded), 2)):
            if 0 <= (start := block.first - first) < centre.size:
                span = slice(start, start + block.width)
                block.backward(centre[span], padded[k], padded[k + 1], sums[k, span], sums[k + 1, span])
        return sums[: len(vectors)]

    def _tiles(self, first: int, centre: Floats) -> Iterator[tuple[slice, slice, Any]]:
        """The centred columns from `first` on, as matrices of some columns by some rows."""
        for block in self.blocks:
            if not 0 <= (start := block.first - first) < centre.size:
                continue
            if not isinstance(block, DenseBlock):
                whole = block.entries(np.arange(block.width)).matrix(slice(None)).T  # type: ignore[attr-defined]
                yield slice(None), slice(start, start + block.width), whole
                continue
            lines = new_lines(min(block.width, _TILE), min(self.n_rows, _TILE))
            for rows, columns in product(_even_slices(self.n_rows, _TILE), _even_slices(block.width, _TILE)):
                span = slice(start + columns.start, start + columns.stop)
                block.gather(rows, np.arange(columns.start, columns.stop), centre[span], lines)
                yield rows, span, lines[: columns.stop - columns.start, : rows.stop - rows.start]

    def take(self, rows: Indices, positions: Indices) -> Floats:
        """A few rows of some columns, as columns by rows."""
        values = np.empty((positions.size, rows.size))
        for block, own in self.holding(positions):
            values[own] = block.take(rows, positions[own] - block.first)
        return values

    def are_dense(self, positions: Indices) -> Array:
        dense = np.ones(positions.size, bool)
        if not all(isinstance(block, DenseBlock) for block in self.blocks):
            for block, own in self.holding(positions):
                dense[own] = isinstance(block, DenseBlock)
        return dense

    def matrix(self, columns: Columns, rows: Indices) -> Any:
        """Some rows, as columns by rows: an array if all of the columns are dense, and else a sparse one."""
        split = _Split(self, columns)
        values = self.take(rows, split.dense.positions) - split.dense.centre[:, None]
        return split.joined(np.vstack([np.ones(rows.size), values]), rows)

    def lines(self, columns: Columns) -> Iterator[tuple[slice, Any]]:
        """The same for all rows, a few thousand at a time. Each may overwrite the one before."""
        split = _Split(self, columns)
        slices = _even_slices(self.n_rows, _LINE_ROWS)
        lines = split.new_lines(slices[0].stop)
        for rows in slices:
            split.gather(rows, lines)
            yield rows, split.joined(lines[:, : rows.stop - rows.start], rows)

    def grams(
        self, pairs: Sequence[tuple[Columns, Columns]], weights: Sequence[Floats | None], notes: Notes = NO_NOTES
    ) -> list[Gram]:
        """Σ weight · left · right' for each pair, with weights of any sign.

        `notes` are of the first's dense columns.
        """
        distinct = {id(columns): columns for pair in pairs for columns in pair}
        splits = {key: _Split(self, columns) for key, columns in distinct.items()}
        height = sum(1 + split.dense.positions.size for split in splits.values())
        slices = _even_slices(self.n_rows, max(_LINE_ROWS, _LINE_VALUES // height))
        lines = {split: split.new_lines(slices[0].stop) for split in splits.values()}
        first = splits[id(pairs[0][0])]
        if len(splits) == 1 and not first.entries and self.n_rows >= fused.LEAST_ROWS:
            arguments = first.holders, first.dense.centre, lines[first], self.n_rows, slices[0].stop
            found = fused.fused_grams(*arguments, weights, notes)
            if found is not None:
                return [Gram(first.sides, None, {(0, 0): own}) for own in found]
        sums = [_GramSum(splits[id(a)], splits[id(b)], lines, own) for (a, b), own in zip(pairs, weights, strict=True)]
        for rows in slices:
            for split, own in lines.items():
                split.gather(rows, own)
            if notes.ranges.size:
                take_notes(lines[first], rows.start, rows.stop - rows.start, *notes)
            for each in sums:
                each.add(rows)
        return [each.total() for each in sums]

    def ranges(self, positions: Indices, weights: Floats | None) -> Floats:
        """Two lines that bound some columns that are not dense, in the rows that have a weight."""
        bounds, weights = np.empty((2, positions.size)), UNWEIGHTED if weights is None else weights
        for block, places in self.holding(positions):
            bounds[:, places] = block.entries(positions[places] - block.first).ranges(weights)
        return bounds

    def holding(self, positions: Indices) -> list[tuple[Any, Indices]]:
        """Each block that has some of these columns, and which of them."""
        order = np.argsort(positions, kind="stable")
        ordered = positions[order].tolist()
        holders = []
        for block in self.blocks:
            start, stop = bisect_left(ordered, block.first), bisect_left(ordered, block.first + block.width)
            if start < stop:
                holders.append((block, order[start:stop]))
        return holders


class _Split:
    """Some columns of a batch: the dense ones, which are gathered as lines, and the others' entries."""

    def __init__(self, batch: MatrixBatch, columns: Columns) -> None:
        self.entries: list[Entries] = []
        if len(batch.blocks) == 1 and isinstance(only := batch.blocks[0], DenseBlock):  # the usual case, made quick
            self.sides, self.dense = [Side(np.arange(1 + columns.positions.size))], columns
            self.holders = [(only, columns.positions - only.first)]
            return
        holders = batch.holding(columns.positions)
        is_dense = np.ones(1 + columns.positions.size, bool)
        others = []
        for block, own in holders:
            if not isinstance(block, DenseBlock):
                is_dense[1 + own], chosen = False, columns.positions[own] - block.first
                self.entries.append(block.entries(chosen))
                others.append(Side(1 + own, self.entries[-1].coding, chosen))
        self.sides = [Side(np.flatnonzero(is_dense)), *others]
        self.dense = Columns(columns.positions[is_dense[1:]], columns.centre[is_dense[1:]])
        self.holders = [(b, self.dense.positions - b.first) for b, _ in holders if isinstance(b, DenseBlock)]

    def new_lines(self, length: int) -> Floats:
        lines = new_lines(1 + self.dense.positions.size, length)
        lines[0] = 1.0
        return lines

    def gather(self, rows: slice, lines: Floats) -> None:
        for block, positions in self.holders:
            block.gather(rows, positions, self.dense.centre, lines[1:])

    def joined(self, lines: Floats, rows: slice | Indices) -> Any:
        if not self.entries:
            return lines
        from scipy import sparse

        whole = sparse.hstack([sparse.csr_array(lines.T), *(own.matrix(rows) for own in self.entries)], "csr")
        return whole[:, np.argsort(np.concatenate([side.places for side in self.sides]))].T


class _GramSum:
    def __init__(self, left: _Split, right: _Split, lines: dict[_Split, Floats], weights: Floats | None) -> None:
        self._left, self._right, self._weights = left, right, UNWEIGHTED if weights is None else weights
        self._dense = LineProducts(lines[left], lines[right])
        borders = [((a, 0), own, lines[right]) for a, own in enumerate(left.entries, 1)]
        borders += [((0, b), own, lines[left]) for b, own in enumerate(right.entries, 1) if left is not right]
        self._borders = [
            (key, entries, dense, np.zeros((entries.size, len(dense) + -len(dense) % 4)))
            for key, entries, dense in borders
        ]

    def add(self, rows: slice) -> None:
        self._dense.add(rows.stop - rows.start, self._weights[rows])
        for _, entries, lines, out in self._borders:
            entries.with_lines(rows, lines, self._weights, out)

    def total(self) -> Gram:
        left, right = self._left, self._right
        parts = {(0, 0): self._dense.total()}
        for key, _, lines, out in self._borders:
            parts[key] = out[:, : len(lines)] if key[0] else out[:, : len(lines)].T
        for (a, one), (b, other) in product(enumerate(left.entries, 1), enumerate(right.entries, 1)):
            if left is not right or b <= a:
                parts[a, b] = one.cross(other, self._weights)
        return Gram(left.sides, None if left is right else right.sides, parts)


def _even_slices(n_rows: int, most: int) -> list[slice]:
    size = -(-n_rows // -(-n_rows // most))
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]
