"""Read Parquet and Feather files in batches."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
from fsspec.implementations.local import LocalFileOpener

from daskhet._data.sources import even_size
from daskhet._engine.grid import join_edges
from daskhet._tables.files import File
from daskhet._tables.frames import TypedTable, from_arrow
from daskhet._tables.table import PARTITION_ROWS, Table, Use, rows_per_batch


class _ColumnarTable(TypedTable):
    """What pandas notes in such a file says which columns are categories, and holds an index that only counts."""

    def __init__(self, file: File, schema: pa.Schema, n_rows: int | None) -> None:
        self.file = self._file = file
        self._width, self.rows_guess = len(schema), n_rows or file.size // (2 * len(schema) + 1)
        notes = schema.pandas_metadata or {}
        described = notes.get("columns", [])
        self.categories = {column["name"] for column in described if column["pandas_type"] == "categorical"}
        self.categories |= {field.name for field in schema if notes and pa.types.is_dictionary(field.type)}
        self.texts = {column["name"] for column in described if column["pandas_type"] in ("unicode", "object")}
        counts = {
            index["name"]: range(index["start"], index["stop"], index["step"])
            for index in notes.get("index_columns", [])
            if isinstance(index, dict) and index["name"] not in (None, *schema.names)
        }
        self._counts = {name: count for name, count in counts.items() if len(count) == n_rows}
        super().__init__(file.label, [*schema.names, *self._counts])
        self.index_names = self.names[self._width :]

    def _runs(self, positions: list[int]) -> Iterator[dict[int, pa.Array]]:
        names = {at: self._stored_names[at] for at in positions}
        start = self.first_row
        for part in self._parts([names[at] for at in positions if at < self._width] or self._stored_names[:1]):
            rows = slice(start, start := start + len(part))
            yield {
                at: pa.array(np.array(self._counts[name][rows]))
                if at >= self._width
                else from_arrow(part[name], name in self.categories)
                for at, name in names.items()
            }

    @abstractmethod
    def _parts(self, names: list[str]) -> Iterator[pa.RecordBatch]: ...


@contextmanager
def _opened(file: File, form: str) -> Iterator[Any]:
    with file.open() as stream:
        try:
            # Arrow reads a local path without Python's lock.
            yield file.path if file.is_local and isinstance(stream, LocalFileOpener) else stream
        except (pa.ArrowInvalid, OSError) as error:
            if isinstance(error, OSError) and (type(error) is not OSError or error.errno):
                raise  # of the storage; Arrow's own have no number
            raise ValueError(
                f"{file.label} is a damaged or unfinished {form} file ({error}). Copy or write it again."
            ) from None


class ParquetTable(_ColumnarTable):
    is_cheap = True

    def __init__(self, file: File) -> None:
        with _opened(file, "Parquet") as stream, pq.ParquetFile(stream) as parquet:
            schema, about = parquet.schema_arrow, parquet.metadata
        super().__init__(file, schema, about.num_rows)
        self._texts = {field.name for field in schema if field.type in (pa.string(), pa.large_string())}
        self.group_edges = [0, *accumulate(about.row_group(k).num_rows for k in range(about.num_row_groups))]
        self.row_groups = range(about.num_row_groups)

    def partitions(self, uses: Collection[Use]) -> Sequence[Table]:
        return [
            self.changed(
                first_row=a, rows_guess=b - a, row_groups=range(*map(self.group_edges.index, (a, b))), group_edges=[]
            )
            for a, b in pairwise(join_edges(self.group_edges, PARTITION_ROWS))
        ]

    def _parts(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        # Text is stored as codes, and stays so.
        options = {"pre_buffer": False, "buffer_size": 2**16, "read_dictionary": list(self._texts.intersection(names))}
        with _opened(self._file, "Parquet") as stream, pq.ParquetFile(stream, **options) as parquet:
            rows = even_size(self.rows_guess, rows_per_batch(len(names)))
            yield from parquet.iter_batches(rows, list(self.row_groups), names, use_threads=False)


class FeatherTable(_ColumnarTable):
    def __init__(self, file: File) -> None:
        self._is_old = file.head(4) == b"FEA1"
        with _opened(file, "Feather") as stream:
            schema = pyarrow.feather.read_table(stream).schema if self._is_old else pa.ipc.open_file(stream).schema
        super().__init__(file, schema, None)

    def _parts(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        with _opened(self._file, "Feather") as stream:
            if self._is_old:
                yield from pyarrow.feather.read_table(stream, names).to_batches()
                return
            wanted = pa.ipc.IpcReadOptions(included_fields=[self._stored_names.index(name) for name in names])
            reader = pa.ipc.open_file(stream, options=wanted)
            yield from map(reader.get_batch, range(reader.num_record_batches))
