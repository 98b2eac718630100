"""Cuts X into tiles, and runs a function on each in one graph."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from dask.task_spec import TaskRef

from daskhet._data.raw_chunks import RawChunks
from daskhet._data.readers import Reader
from daskhet._data.sources import Source
from daskhet._data.variant_files import VariantReader
from daskhet._engine.cache import Cache
from daskhet._engine.graph import Graph
from daskhet._engine.grid import cut_edges, join_edges
from daskhet._engine.runners import Runner
from daskhet._engine.tasks import arithmetic, check_version
from daskhet._types import Indices, Span
from daskhet._version import __version__

_TILE_BYTES = 32 << 20
_PARTITION_ROWS = 4096
_LEAST_COLUMNS = 256


@dataclass(frozen=True)
class Tile:
    edges: Sequence[int]  # of its partitions
    columns: Span
    verify: bool
    wanted: Indices | None  # the only columns that the function needs
    version: str = __version__

    def blocks(self, reader: Reader) -> Iterator[tuple[slice, int, Any]]:
        """The rows, the first column and the values of each block. Sparse ones are SciPy's."""
        partitions = reader.stream(self.edges, self.columns, self.verify)
        for rows, partition in zip(pairwise(self.edges), partitions, strict=True):
            for first, block in partition:
                yield slice(*rows), first, block if isinstance(block, np.ndarray) else block.matrix()

    def picks(self, reader: Reader) -> Iterator[tuple[slice, Indices, Any]]:
        """The same for the wanted columns, with their positions, as columns by rows."""
        assert self.wanted is not None
        if isinstance(reader, VariantReader):
            rows = self.edges[0], self.edges[-1]
            yield slice(*rows), self.wanted, next(reader.lines(self.wanted, rows))
            return
        for own, first, block in self.blocks(reader):
            if (positions := self.wanted[(first <= self.wanted) & (self.wanted < first + block.shape[1])]).size:
                yield own, positions, block.T[positions - first]


class Tiles:
    def __init__(self, runner: Runner, source: Source, cache_bytes: int | None) -> None:
        self.source, self.n_reads, self._verified = source, 0.0, False
        self.after_read: Callable[[int], None] = lambda n_reads: None
        self._cache = Cache.of_sources(runner, [source], cache_bytes)
        self._tiles = _cut(source)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cache.release()

    def run(
        self, function: Callable[[Tile, Reader, Any], dict[Any, Any]], shared: Any, wanted: Indices | None = None
    ) -> dict[Any, Any]:
        """The functions' dicts, added up. With `wanted`, only tiles that have some of those columns are read."""
        tiles = []
        for edges, span in self._tiles:
            own = None if wanted is None else wanted[slice(*np.searchsorted(wanted, span))]
            if own is None or own.size:
                tiles.append(Tile(edges, span, not self._verified, own))
        if not tiles:
            return {}

        def build(graph: Graph) -> TaskRef:
            handle, source = self._cache.send("shared", lambda: shared), self.source
            readers = (self._cache.reader(graph, source, tile.edges, tile.columns, tile.verify) for tile in tiles)
            parts = [graph.add("tile", _run, function, *pair, handle) for pair in zip(tiles, readers, strict=True)]
            return graph.merged("merge", parts)

        try:
            found = self._cache.run(build)
        finally:
            self._cache.drop("shared")
        self._verified |= wanted is None
        self.n_reads += sum(map(self._values_read, tiles)) / (self.source.n_rows * self.source.width)
        self.after_read(round(self.n_reads))
        return found

    def _values_read(self, tile: Tile) -> int:
        source, reader = self.source, self.source.reader
        by_column = isinstance(reader, VariantReader) or (isinstance(reader, RawChunks) and reader.order == "F")
        is_spared = source.in_place and source.row_entries is None and (by_column or source.values is not None)
        width = tile.wanted.size if is_spared and tile.wanted is not None else tile.columns[1] - tile.columns[0]
        return (tile.edges[-1] - tile.edges[0]) * width


def _run(function: Callable[[Tile, Reader, Any], Any], tile: Tile, reader: Reader, shared: Any) -> Any:
    check_version(tile.version)
    with arithmetic():
        return function(tile, reader, shared)


def _cut(source: Source) -> list[tuple[Sequence[int], Span]]:
    """Tall tiles, since each returns a few numbers for every column. They depend on the data alone."""
    by_variant = isinstance(source.reader, VariantReader)
    rows, columns = join_edges(source.row_edges, _PARTITION_ROWS // 2), [0, source.width]
    if source.row_entries is None:
        width = max(_TILE_BYTES // (source.n_rows * source.dtype.itemsize), 1 if by_variant else _LEAST_COLUMNS)
        columns = join_edges(source.column_edges, width) if source.values is None else cut_edges(columns, width)
    if source.values is not None or by_variant:
        most_rows = _PARTITION_ROWS if source.row_entries is None else _TILE_BYTES // _row_bytes(source, columns)
        rows = cut_edges(rows, most_rows)
    if by_variant:  # a variant's calls are read at once
        return [(rows, span) for span in pairwise(columns)]
    groups = np.searchsorted(rows, join_edges(rows, max(_TILE_BYTES // _row_bytes(source, columns), 1)))
    return [(rows[a : b + 1], span) for span in pairwise(columns) for a, b in pairwise(groups)]


def _row_bytes(source: Source, columns: Sequence[int]) -> int:
    return min(source.row_bytes(int(np.diff(columns).max())), _TILE_BYTES)
