"""Some rows of X and Z: blocks side by side, never glued together."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskhet._blocks.block import Block, Columns
from daskhet._blocks.dense import DenseBlock
from daskhet._kernels.grams import new_lines, weighted_gram
from daskhet._types import Array, Floats, Indices

_LINE_ROWS = 4096  # the lines of 50 columns then stay in a level 2 cache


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

    def with_column(self, position: int, values: Floats) -> "MatrixBatch":
        return replace(self, blocks=[*self.blocks, DenseBlock.of(position, values[:, None])])

    def forward(self, coefficients: Floats, first: int = 0) -> Floats:
        """Both linear predictors. `coefficients` has the centre, β and α of the columns from `first` on."""
        predictors = np.zeros((2, self.n_rows))
        for block in self.blocks:
            block.forward(coefficients, block.first - first, *predictors)
        return predictors

    def backward(self, first: int, centre: Floats, u: Floats, v: Floats) -> Floats:
        """The products of `u` and of `v` with each centred column from `first` on."""
        sums = np.zeros((2, centre.size))
        for block in self.blocks:
            if 0 <= (start := block.first - first) < centre.size:
                own = slice(start, start + block.width)
                block.backward(centre[own], u, v, sums[0, own], sums[1, own])
        return sums

    def take(self, rows: Indices, positions: Indices) -> Floats:
        """A few rows of some columns, as columns by rows."""
        values = np.empty((positions.size, rows.size))
        for block in self._holding(positions):
            own = (positions >= block.first) & (positions < block.first + block.width)
            values[own] = block.take(rows, positions[own] - block.first)
        return values

    def lines(self, columns: Columns) -> Iterator[tuple[slice, Floats]]:
        """The columns in float64, as columns by rows, a few thousand rows at a time. Each overwrites the one before."""
        return ((rows, lines[:, : rows.stop - rows.start]) for rows, lines in self._padded_lines(columns))

    def grams(
        self,
        pairs: Sequence[tuple[Columns, Columns]],
        weights: Sequence[Floats],
        watch: Callable[[slice, Floats], None] | None = None,
    ) -> list[Floats]:
        """Σ weight · left · right' for each pair, with weights of any sign. `watch` is shown the first one's lines."""
        distinct = {id(columns): columns for pair in pairs for columns in pair}
        totals: list[Any] = [0.0] * len(pairs)
        for gathered in zip(*map(self._padded_lines, distinct.values()), strict=True):
            rows, lines = gathered[0][0], {key: own for key, (_, own) in zip(distinct, gathered, strict=True)}
            if watch:
                watch(rows, gathered[0][1][1:, : rows.stop - rows.start])
            for k, ((left, right), own) in enumerate(zip(pairs, weights, strict=True)):
                totals[k] += weighted_gram(lines[id(left)], lines[id(right)], own[rows])
        return totals

    def _padded_lines(self, columns: Columns) -> Iterator[tuple[slice, Floats]]:
        slices = _even_slices(self.n_rows, _LINE_ROWS)
        lines = new_lines(1 + columns.positions.size, slices[0].stop)
        holders: list[Any] = [(block, columns.positions - block.first) for block in self._holding(columns.positions)]
        for rows in slices:
            lines[0] = 1.0
            for block, positions in holders:
                block.gather(rows, positions, columns.centre, lines[1:])
            yield rows, lines

    def _holding(self, positions: Indices) -> Sequence[Block]:
        if not positions.size:
            return []
        if len(self.blocks) == 1:
            return self.blocks
        firsts, ordered = [block.first for block in self.blocks], np.sort(positions)
        starts, stops = np.searchsorted(ordered, [firsts, [block.first + block.width for block in self.blocks]])
        return [self.blocks[k] for k in np.flatnonzero(starts < stops).tolist()]


def _even_slices(n_rows: int, most: int) -> list[slice]:
    size = -(-n_rows // -(-n_rows // most))
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]
