"""Some rows of X and Z: blocks side by side, never glued together."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskhet._blocks.block import Block, Columns
from daskhet._blocks.dense import DenseBlock
from daskhet._kernels.grams import LineProducts, new_lines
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
        for block in self.holding(positions):
            own = (positions >= block.first) & (positions < block.first + block.width)
            values[own] = block.take(rows, positions[own] - block.first)
        return values

    def lines(self, columns: Columns) -> Iterator[tuple[slice, Floats]]:
        """The columns in float64, as columns by rows, a few thousand rows at a time. Each overwrites the one before."""
        gatherer = _Gatherer(self, columns)
        for rows in gatherer.slices:
            gatherer.gather(rows)
            yield rows, gatherer.lines[:, : rows.stop - rows.start]

    def grams(
        self,
        pairs: Sequence[tuple[Columns, Columns]],
        weights: Sequence[Floats | None],
        watch: Callable[[slice, Floats], None] | None = None,
    ) -> list[Floats]:
        """Σ weight · left · right' for each pair, with weights of any sign. `watch` is shown the first one's lines."""
        distinct = {id(columns): columns for pair in pairs for columns in pair}
        gatherers = {key: _Gatherer(self, columns) for key, columns in distinct.items()}
        products = [LineProducts(gatherers[id(left)].lines, gatherers[id(right)].lines) for left, right in pairs]
        first = gatherers[id(pairs[0][0])]
        for rows in first.slices:
            for gatherer in gatherers.values():
                gatherer.gather(rows)
            if watch:
                watch(rows, first.lines[1:, : rows.stop - rows.start])
            for product, own in zip(products, weights, strict=True):
                product.add(rows.stop - rows.start, None if own is None else own[rows])
        return [product.total() for product in products]

    def holding(self, positions: Indices) -> Sequence[Block]:
        ordered = sorted(positions.tolist())
        return [b for b in self.blocks if bisect_left(ordered, b.first) < bisect_left(ordered, b.first + b.width)]


class _Gatherer:
    def __init__(self, batch: MatrixBatch, columns: Columns) -> None:
        self.slices = _even_slices(batch.n_rows, _LINE_ROWS)
        self.lines = new_lines(1 + columns.positions.size, self.slices[0].stop)
        self.lines[0] = 1.0
        self._centre, self._rest = columns.centre, self.lines[1:]
        self._holders: list[Any] = [
            (block, columns.positions - block.first) for block in batch.holding(columns.positions)
        ]

    def gather(self, rows: slice) -> None:
        for block, positions in self._holders:
            block.gather(rows, positions, self._centre, self._rest)


def _even_slices(n_rows: int, most: int) -> list[slice]:
    size = -(-n_rows // -(-n_rows // most))
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]
