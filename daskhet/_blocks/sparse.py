"""A block of sparse columns, held as compressed rows."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from daskhet._kernels import sparse
from daskhet._types import Array, Floats, Indices


@dataclass(frozen=True)
class SparseBlock:
    first: int
    width: int
    starts: Array  # of each row's entries, and the end of the last
    columns: Array
    values: Floats

    @classmethod
    def of(cls, first: int, matrix: Any) -> "SparseBlock":
        matrix = csr_array(matrix.tocsr(), dtype=np.float64)
        matrix.check_format()  # the kernels trust every index
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        # Unsigned indices spare the kernels a test for counting from the end.
        starts, columns = (own.view(f"u{own.itemsize}") for own in (matrix.indptr, matrix.indices))
        return cls(first, matrix.shape[1], starts, columns, matrix.data)

    @property
    def arrays(self) -> sparse.Rows:
        return self.starts, self.columns, self.values

    def rows(self, start: int, stop: int) -> "SparseBlock":
        return replace(self, starts=self.starts[start : stop + 1])

    def forward(self, coefficients: Floats, first: int, mean: Floats, log_variance: Floats) -> None:
        sparse.forward(self.arrays, coefficients[1, first:], coefficients[2, first:], mean, log_variance)

    def backward(self, centre: Floats, u: Floats, v: Floats, by_u: Floats, by_v: Floats) -> None:
        sparse.backward(self.arrays, u, v, by_u, by_v)

    def take(self, rows: Indices, positions: Indices) -> Floats:
        return self.entries(positions).matrix(rows).T.toarray()

    def entries(self, positions: Indices) -> "SparseEntries":
        slots = np.full(self.width, -1)
        slots[positions] = np.arange(positions.size)
        return SparseEntries(self, positions, slots)

    def matrix(self, rows: slice | Indices = slice(None)) -> csr_array:
        if not isinstance(rows, slice):
            return self.matrix(slice(int(rows.max(initial=0)) + 1))[rows]
        start, stop, _ = rows.indices(self.starts.size - 1)
        starts = self.starts[start : stop + 1].view(f"i{self.starts.itemsize}")
        values, columns = self.values[starts[0] : starts[-1]], self.columns[starts[0] : starts[-1]]
        return csr_array((values, columns.view(starts.dtype), starts - starts[0]), (stop - start, self.width))


class SparseEntries(NamedTuple):
    block: SparseBlock
    positions: Indices
    slots: Indices

    @property
    def size(self) -> int:
        return self.positions.size

    @property
    def coding(self) -> None:
        return None

    def with_lines(self, rows: slice, lines: Floats, weights: Floats, out: Floats) -> None:
        sparse.with_lines(self.block.arrays, self.slots, rows.start, rows.stop, lines, weights, out)

    def cross(self, other: "SparseEntries", weights: Floats) -> Floats:
        out = np.zeros((self.size, other.size))
        sparse.cross(self.block.arrays, self.slots, other.block.arrays, other.slots, weights, out)
        return out

    def ranges(self, weights: Floats) -> Floats:
        out = np.repeat([[np.inf], [-np.inf]], self.size, axis=1)
        sparse.column_ranges(self.block.arrays, self.slots, weights, np.zeros(self.size, np.intp), out)
        return out

    def matrix(self, rows: slice | Indices) -> csr_array:
        return self.block.matrix(rows)[:, self.positions]
