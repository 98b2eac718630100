"""A block that keeps a code for each row: a category, an interaction of them, a category times numbers, a spline."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from daskhet._kernels import coded
from daskhet._types import Array, Floats, Indices


def read_only(array: Array) -> Array:
    """Mapped arrays are, and Numba would compile each kernel again for those that are not."""
    view = array.view()
    view.flags.writeable = False
    return view


NO_VALUES = read_only(np.empty((0, 0)))


@dataclass(frozen=True)
class CodedBlock:
    """A row is its k values times the k rows of `coding` that its code picks. With no values, k and the value are 1."""

    first: int
    codes: Array  # uint32
    values: Floats
    coding: csr_array

    @property
    def width(self) -> int:
        return self.coding.shape[1]

    @property
    def depth(self) -> int:
        return max(len(self.values), 1)

    @staticmethod
    def stacked(blocks: Sequence["CodedBlock"]) -> "CodedBlock":
        """The same columns of some rows, one under another."""
        values = np.hstack([block.values for block in blocks])
        return replace(blocks[0], codes=read_only(np.hstack([own.codes for own in blocks])), values=read_only(values))

    def rows(self, start: int, stop: int) -> "CodedBlock":
        return self.picked(slice(start, stop))

    def forward(self, coefficients: Floats, first: int, mean: Floats, log_variance: Floats) -> None:
        table = self.coding @ coefficients[1:, first : first + self.width].T
        coded.forward(self.codes, self.values, table, mean, log_variance)

    def backward(self, centre: Floats, u: Floats, v: Floats, by_u: Floats, by_v: Floats) -> None:
        table = np.zeros((self.coding.shape[0], 2))
        coded.backward(self.codes, self.values, u, v, table)
        for out, line in zip((by_u, by_v), table.T, strict=True):
            weights = np.repeat(line, np.diff(self.coding.indptr)) * self.coding.data
            out += np.bincount(self.coding.indices, weights, self.width)

    def take(self, rows: Indices, positions: Indices) -> Floats:
        return self.entries(positions).matrix(rows).T.toarray()

    def expand(self, out: Floats) -> None:
        """Add its columns to the lines of `out`."""
        coded.expand(self.codes, self.values, self.coding.T.toarray(order="C"), out)

    def entries(self, positions: Indices) -> "CodedEntries":
        return CodedEntries(self, positions)

    def picked(self, rows: slice | Indices) -> "CodedBlock":
        values = np.ascontiguousarray(self.values[:, rows]) if len(self.values) else NO_VALUES
        return replace(self, codes=read_only(self.codes[rows]), values=read_only(values))


class CodedEntries(NamedTuple):
    block: CodedBlock
    positions: Indices

    @property
    def size(self) -> int:
        return self.coding.shape[0]

    @property
    def coding(self) -> csr_array:
        return self.block.coding

    def with_lines(self, rows: slice, lines: Floats, weights: Floats, out: Floats) -> None:
        coded.with_lines(self.block.codes, self.block.values, rows.start, rows.stop, lines, weights, out)

    def cross(self, other: "CodedEntries", weights: Floats) -> Floats:
        block, is_itself = self.block, other.block is self.block
        out = np.zeros((self.size, block.depth if is_itself else other.size))
        other_codes = block.codes[:0] if is_itself else other.block.codes
        coded.cross(block.codes, block.values, other_codes, other.block.values, weights, out)
        return out.reshape(-1, block.depth, block.depth) if is_itself else out

    def ranges(self, weights: Floats) -> Floats:
        own, coding = self.block, self.coding
        low, high = np.full(self.size, np.inf), np.full(self.size, -np.inf)
        coded.entry_ranges(own.codes, own.values, weights, low, high)
        out = np.repeat([[np.inf], [-np.inf]], own.width, axis=1)
        coded.column_ranges(coding.indptr, coding.indices, coding.data, own.depth, low, high, out)
        return out[:, self.positions]

    def matrix(self, rows: slice | Indices) -> csr_array:
        own = self.block.picked(rows)
        n, k = own.codes.size, own.depth
        entries = (own.codes[:, None].astype(np.intp) * k + np.arange(k)).ravel()
        values = own.values.T.ravel() if len(own.values) else np.ones(n)
        return (csr_array((values, entries, np.arange(n + 1) * k), (n, self.size)) @ self.coding)[:, self.positions]
