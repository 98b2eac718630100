"""Read a Zarr matrix as a table of numbers."""

from bisect import bisect_right
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

import pyarrow as pa

from daskhet._data.location import Location, without_url_secrets
from daskhet._data.readers import joined
from daskhet._engine.grid import join_edges
from daskhet._tables.files import is_read_once
from daskhet._tables.frames import TypedTable
from daskhet._tables.table import PARTITION_ROWS, Table, Use, rows_per_batch
from daskhet._types import StorageOptions

_METADATA = ("zarr.json", ".zarray", ".zgroup")


def is_store(path: str, storage_options: StorageOptions) -> bool:
    if path.rstrip("/").lower().endswith(".zarr"):
        return True
    if is_read_once(path) or ("*" in path and "://" in path):
        return False
    location = Location.of(path, storage_options)
    filesystem, inner = location.attempt("open", location.filesystem)
    return location.attempt("find", lambda: any(filesystem.exists(f"{inner}/{name}") for name in _METADATA))


class StoreTable(TypedTable):
    def __init__(self, path: str, storage_options: StorageOptions) -> None:
        from daskhet._data.inputs import as_source  # Dask arrays are slow to import

        source = as_source("data", path, storage_options)
        super().__init__(without_url_secrets(path), source.names or [f"x{j}" for j in range(source.width)])
        self._source, self.stop_row, self.is_cheap = source, source.n_rows, True
        self.on_driver, self.rows_guess = source.on_driver, source.n_rows

    def partitions(self, uses: Collection[Use]) -> Sequence[Table]:
        edges = join_edges(self._source.row_edges, min(PARTITION_ROWS, rows_per_batch(len(uses))))
        return [self.changed(first_row=a, stop_row=b, rows_guess=b - a) for a, b in pairwise(edges)]

    def _runs(self, positions: list[int]) -> Iterator[dict[int, pa.Array]]:
        reader, edges = self._source.reader, self._source.column_edges
        assert reader is not None
        rows, columns = (self.first_row, self.stop_row), dict[int, pa.Array]()
        for k in dict.fromkeys(bisect_right(edges, at) - 1 for at in positions):
            values = joined(next(reader.stream(rows, (edges[k], edges[k + 1]), verify=True)))
            inside = (at for at in positions if edges[k] <= at < edges[k + 1])
            columns |= {at: pa.array(values[:, at - edges[k]].copy()) for at in inside}
        yield columns
