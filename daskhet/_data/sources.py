"""Matrices and vectors of every origin, behind one description."""

import uuid
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from daskhet._blocks.sparse import SparseBlock
from daskhet._data.readers import Held, HeldSparse, Reader, joined
from daskhet._types import Array

if TYPE_CHECKING:  # slow to import, and a fit to a table does not need it
    import dask.array as da


@dataclass(frozen=True)
class Source:
    """A matrix; a vector has one column. Its blocks come from `reader`, or else are the blocks of `lazy`."""

    argument: str  # what the user calls it
    dtype: np.dtype[Any]
    chunks: tuple[tuple[int, ...], tuple[int, ...]]
    _: KW_ONLY
    is_vector: bool = False
    names: tuple[str, ...] | None = None
    reader: Reader | None = None
    lazy: "da.Array | None" = None
    values: Any = None  # the whole matrix, where it is in memory
    row_entries: float | None = None  # of a sparse matrix, about how many a row has
    on_driver: bool = False  # workers cannot fetch it themselves
    in_place: bool = False  # any rows can be read at no extra cost, and a cache would gain nothing

    @cached_property
    def n_rows(self) -> int:
        return sum(self.chunks[0])

    @cached_property
    def width(self) -> int:
        return sum(self.chunks[1])

    def row_bytes(self, width: int) -> int:
        """Of that many of its columns."""
        if self.row_entries is None:
            return width * self.dtype.itemsize
        return int(12 * self.row_entries * width / max(self.width, 1)) + 4

    @property
    def has_unknown_rows(self) -> bool:
        return bool(np.isnan(self.n_rows))

    @cached_property
    def row_edges(self) -> list[int]:
        return [0, *accumulate(self.chunks[0])]

    @cached_property
    def column_edges(self) -> list[int]:
        return [0, *accumulate(self.chunks[1])]

    @cached_property
    def is_named(self) -> bool:
        return are_names(self.names)

    def label(self, column: int) -> str:
        """A column as messages name it."""
        return f"column {self.names[column]!r}" if self.is_named and self.names else f"column {column}"

    def with_row_chunks(self, heights: Sequence[int]) -> "Source":
        import dask.array as da

        assert self.lazy is not None
        chunks = (tuple(map(int, heights)), self.chunks[1])
        return replace(self, chunks=chunks, lazy=da.Array(self.lazy.dask, self.lazy.name, chunks, dtype=self.dtype))

    def to_dask(self) -> "da.Array":
        import dask.array as da

        if self.lazy is not None:
            return self.lazy
        if self.values is not None:
            return da.from_array(self.values, chunks=("auto", -1), name=False, asarray=False)
        assert self.reader is not None
        meta = np.empty((0, 0), self.dtype)
        name = f"daskhet-read-{uuid.uuid4().hex}"
        return da.map_blocks(_BlockReader(self.reader), chunks=self.chunks, dtype=self.dtype, meta=meta, name=name)


def are_names(labels: Sequence[str] | None) -> bool:
    """Whether column labels say more than 0, 1, 2, …, which is what pandas gives columns that have no names."""
    return labels is not None and any(label != str(position) for position, label in enumerate(labels))


def from_memory(argument: str, values: Array, names: tuple[str, ...] | None = None) -> Source:
    matrix = values[:, None] if values.ndim == 1 else values
    (n_rows, width), reader = matrix.shape, Held([0, len(matrix)], [[(0, matrix)]])
    source = Source(argument, matrix.dtype, ((n_rows,), (width,)), is_vector=values.ndim == 1, names=names)
    return replace(source, reader=reader, values=matrix, on_driver=True, in_place=True)


def from_sparse(argument: str, matrix: Any) -> Source:
    block, (n_rows, width) = SparseBlock.of(0, matrix), matrix.shape
    source = Source(argument, np.dtype(np.float64), ((n_rows,), (width,)), reader=HeldSparse(0, block))
    row_entries = block.values.size / max(n_rows, 1)
    return replace(source, values=block.matrix(), row_entries=row_entries, on_driver=True, in_place=True)


def from_dask(argument: str, array: "da.Array", names: tuple[str, ...] | None = None) -> Source:
    matrix = array[:, None] if array.ndim == 1 else array
    return Source(argument, matrix.dtype, matrix.chunks, is_vector=array.ndim == 1, names=names, lazy=matrix)


def regular(total: int, size: int) -> tuple[int, ...]:
    """Chunks of `size`, and a shorter last one."""
    if total == 0:
        return (0,)
    return (size,) * (total // size) + ((total % size,) if total % size else ())


def even_size(total: int, most: int) -> int:
    """The size of the fewest equal chunks of at most `most`."""
    return max(1, -(-total // max(1, -(-total // most))))


@dataclass(frozen=True)
class _BlockReader:
    reader: Reader

    def __call__(self, block_info: Any = None) -> Array:
        rows, columns = block_info[None]["array-location"]
        return joined(next(self.reader.stream(rows, columns, verify=True)))
