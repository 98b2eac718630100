"""Read a Zarr matrix as a table of numbers."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from daskhet._data.inputs import as_source
from daskhet._data.location import Location, without_url_secrets
from daskhet._tables.files import is_read_once
from daskhet._tables.frames import TypedTable
from daskhet._tables.table import rows_per_batch


def is_store(path: str, storage_options: Mapping[str, Any] | None) -> bool:
    if path.rstrip("/").lower().endswith(".zarr"):
        return True
    if is_read_once(path) or ("*" in path and "://" in path):
        return False
    location = Location.of(path, storage_options)
    return any(location.child(name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


class StoreTable(TypedTable):
    def __init__(self, path: str, storage_options: Mapping[str, Any] | None) -> None:
        source = as_source("data", path, storage_options)
        super().__init__(without_url_secrets(path), source.names or [f"x{j}" for j in range(source.width)])
        self._array = source.to_dask()

    def _runs(self, positions: list[int]) -> Iterator[dict[int, pa.Array]]:
        chosen, step = self._array[:, positions], rows_per_batch(len(positions))
        for start in range(0, len(chosen), step):
            values = np.asfortranarray(chosen[start : start + step].compute(scheduler="threads"))
            yield {at: pa.array(column) for at, column in zip(positions, values.T, strict=True)}
