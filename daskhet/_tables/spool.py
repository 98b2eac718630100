"""Keep typed batches for several passes: in memory while they are small, on disk beyond that."""

import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import pandas as pd
import pyarrow as pa

from daskhet._tables.table import Batch, Kind, Places, Use

MEMORY_BYTES = 2**27


class Spool:
    """A table's parsed columns. Closing it removes its files."""

    def __init__(self, temp_dir: str | None = None) -> None:
        self.kinds: dict[Use, Kind] = {}
        """What each column holds. A column with no values has no entry."""
        self.declared_levels: dict[Use, list[str]] = {}
        """The columns that their source calls categories, with the levels if it gives them one order."""
        self._temp_dir = temp_dir
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._parts: list[tuple[dict[Use, pa.Array] | Path, Places]] = []
        self._types: dict[Use, set[pa.DataType]] = defaultdict(set)
        self._bytes = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.clear()

    def __len__(self) -> int:
        return len(self._parts)

    @property
    def n_rows(self) -> int:
        return sum(len(places) for _, places in self._parts)

    def clear(self) -> None:
        if self._folder is not None:
            self._folder.cleanup()
        self._folder, self._parts, self._bytes = None, [], 0
        self._types.clear()

    def plain_type(self, use: Use) -> pa.DataType:
        """The one plain type to which every batch of a column can be cast."""
        if self.kinds.get(use) == "text":
            return pa.string()
        types = self._types[use] - {pa.null()}
        if len(types) == 1:
            return types.pop()
        return pa.int64() if types and all(map(pa.types.is_integer, types)) else pa.float64()

    def to_frame(self, uses: list[Use]) -> pd.DataFrame:
        """Gather columns in memory, with numbers and truth values as floats."""
        kinds = {"text": pa.string(), "date": pa.timestamp("us")}
        types = {use: kinds.get(self.kinds.get(use, ""), pa.float64()) for use in uses}
        schema = pa.schema({use.name: kind for use, kind in types.items()})
        parts = ([b.columns[use].cast(kind, safe=False) for use, kind in types.items()] for b in self.batches(uses))
        return pa.Table.from_batches([pa.record_batch(part, schema=schema) for part in parts], schema).to_pandas()

    def append(self, batch: Batch) -> None:
        for use, column in batch.columns.items():
            self._types[use].add(column.type)
        self._bytes += sum(column.nbytes for column in batch.columns.values())
        if self._bytes <= MEMORY_BYTES:
            self._parts.append((batch.columns, batch.places))
            return
        if self._folder is None:
            self._folder = tempfile.TemporaryDirectory(prefix="daskhet-", dir=self._temp_dir)
        path = Path(self._folder.name, f"{len(self._parts)}.arrow")
        record = pa.record_batch({repr(use): column for use, column in batch.columns.items()})
        with pa.ipc.new_file(str(path), record.schema) as writer:
            writer.write_batch(record)
        self._parts.append((path, batch.places))

    def batch(self, index: int, uses: Iterable[Use]) -> Batch:
        content, places = self._parts[index]
        if not isinstance(content, Path):
            return Batch({use: content[use] for use in uses}, places)
        # Mapped, so that only the wanted columns are read; the mapping ends with the last of them.
        record = pa.ipc.open_file(pa.memory_map(str(content))).get_batch(0)
        return Batch({use: record[repr(use)] for use in uses}, places)

    def batches(self, uses: Iterable[Use]) -> Iterator[Batch]:
        uses = list(uses)
        return (self.batch(index, uses) for index in range(len(self)))
