"""Read Parquet and Feather files in batches."""

import io
from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq

from daskhet._data.sources import even_size
from daskhet._engine.grid import join_edges
from daskhet._tables.files import File
from daskhet._tables.frames import TypedTable, from_arrow
from daskhet._tables.table import PARTITION_ROWS, Table, Use, rows_per_batch

_MOST_FOOTER = 1 << 28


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
        stored = [name for name in notes.get("index_columns", []) if name in schema.names]
        self.index_names = [self.names[self._stored_names.index(name)] for name in (*stored, *self._counts)]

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
    with file.open(False) as stream:
        try:
            # Arrow reads a local path without Python's lock.
            yield file.path if file.is_local and isinstance(stream, io.BufferedReader) else stream
        except pa.ArrowNotImplementedError as error:
            raise ValueError(
                f"{file.label} has a type or an encoding that Arrow does not read ({error}). Open it with the library "
                "that wrote it, such as Polars, and pass the frame."
            ) from None
        except (pa.ArrowInvalid, OSError) as error:
            if isinstance(error, OSError) and (type(error) is not OSError or error.errno):
                raise  # of the storage; Arrow's own have no number
            raise ValueError(
                f"{file.label} is a damaged or unfinished {form} file ({error}). Copy or write it again."
            ) from None


class ParquetTable(_ColumnarTable):
    def __init__(self, file: File) -> None:
        self.is_cheap, self._footer = file.is_local, b""
        with _opened(file, "Parquet") as stream:
            if not file.is_local:  # kept, so that it is fetched once
                stream.seek(-8, io.SEEK_END)
                stream.seek(-8 - min(int.from_bytes(stream.read(4), "little"), _MOST_FOOTER), io.SEEK_END)
                self._footer = b"PAR1" + stream.read(_MOST_FOOTER + 8)
            with self._reader(stream) as parquet:
                schema, about = parquet.schema_arrow, parquet.metadata
        super().__init__(file, schema, about.num_rows)
        self._texts = {field.name for field in schema if field.type in (pa.string(), pa.large_string())}
        self._intervals = {column.path for column in about.schema if column.converted_type == "INTERVAL"}
        self.group_edges = [0, *accumulate(about.row_group(k).num_rows for k in range(about.num_row_groups))]
        self.row_groups = range(about.num_row_groups)

    def _reader(self, stream: Any, **options: Any) -> pq.ParquetFile:
        if self._footer and "metadata" not in options:
            options["metadata"] = pq.read_metadata(pa.BufferReader(self._footer))
        # Spark's INT96 would otherwise be read as nanoseconds, which end in 2262.
        return pq.ParquetFile(stream, coerce_int96_timestamp_unit="us", page_checksum_verification=True, **options)

    def partitions(self, uses: Collection[Use]) -> Sequence[Table]:
        return [
            self.changed(
                first_row=a, rows_guess=b - a, row_groups=range(*map(self.group_edges.index, (a, b))), group_edges=[]
            )
            for a, b in pairwise(join_edges(self.group_edges, PARTITION_ROWS))
        ]

    def _parts(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        buffering = {"pre_buffer": False, "buffer_size": 2**16 if self._file.is_local else 2**24}
        with _opened(self._file, "Parquet") as stream:
            about = self._reader(stream).metadata
            # Text that is stored as codes stays so. Arrow cannot make codes of text that is stored as differences.
            texts = self._texts.intersection(names)
            positions = [j for j in range(about.num_columns if texts else 0) if about.schema.column(j).path in texts]
            for chunk in (about.row_group(k).column(j) for k in self.row_groups for j in positions):
                texts -= {chunk.path_in_schema} if "DELTA" in str(chunk.encodings) else set()
            with self._reader(stream, metadata=about, read_dictionary=list(texts), **buffering) as parquet:
                rows = even_size(self.rows_guess, rows_per_batch(len(names)))
                for part in parquet.iter_batches(rows, list(self.row_groups), names, use_threads=False):
                    for name in self._intervals.intersection(names):
                        part = part.set_column(part.schema.get_field_index(name), name, _durations(part[name], name))
                    yield part


def _durations(intervals: pa.Array, name: str) -> pa.Array:
    """Arrow leaves an interval as bytes: months, days and milliseconds."""
    counts = np.frombuffer(b"".join(intervals.fill_null(bytes(12)).to_pylist()), "<i4").reshape(-1, 3).astype(np.int64)
    if counts[:, 0].any():
        raise ValueError(f"Column {name!r} has intervals of months, which have no one length. Store them as numbers.")
    lengths = 86_400_000 * counts[:, 1] + counts[:, 2]
    return pa.array(lengths, pa.duration("ms"), mask=intervals.is_null().to_numpy(zero_copy_only=False))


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
