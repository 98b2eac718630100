"""Write a table as CSV or Parquet. A file appears whole or not at all."""

import gzip
import sys
from collections.abc import Iterable
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from daskhet._data.location import Location, without_url_secrets
from daskhet._errors import each_warning_once, warn
from daskhet._tables.labels import STARTS_FORMULA
from daskhet._tables.options import USUAL_MISSING

_TEXT_SUFFIXES = {".csv": ",", ".tsv": "\t", ".csv.gz": ",", ".tsv.gz": "\t"}
_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"


def check_target(path: str, overwrite: bool) -> None:
    """Refuse to replace a file unasked. Call it before the work, so that none is wasted."""
    location = Location.of(path)
    if path != "-" and not overwrite and location.exists():
        raise FileExistsError(f"{location} exists already. Choose another name, or pass --overwrite.")


def check_table_name(path: str, other_formats: str = "") -> None:
    if path != "-" and not path.lower().endswith((".parquet", *_TEXT_SUFFIXES)):
        raise ValueError(
            f"The name {without_url_secrets(path)} does not tell what to write. "
            f"End it in {other_formats}.csv, .tsv, .csv.gz or .parquet."
        )


def write_table(path: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    """Write in the format that the name gives. The name "-" is CSV on standard output."""
    if path == "-":
        _write_text(sys.stdout.buffer, ",", schema, batches)
        sys.stdout.buffer.flush()
        return
    check_table_name(path)
    name = path.lower()
    with Location.of(path).replacing() as draft:
        if name.endswith(".parquet"):
            with pq.ParquetWriter(draft, schema) as writer:
                for batch in batches:
                    writer.write_batch(batch)
        else:
            delimiter = next(mark for suffix, mark in _TEXT_SUFFIXES.items() if name.endswith(suffix))
            with draft.open("wb") as file, gzip.GzipFile("", "wb", 6, file) if name.endswith(".gz") else file as stream:
                _write_text(stream, delimiter, schema, batches)


def write_frame(path: str, frame: Any) -> None:
    """A pandas frame, without its index."""
    table = pa.Table.from_pandas(frame, preserve_index=False)
    schema = pa.schema([(f.name, pa.string() if pa.types.is_large_string(f.type) else f.type) for f in table.schema])
    write_table(path, schema, table.cast(schema).to_batches(1 << 16))


@each_warning_once()
def _write_text(stream: Any, delimiter: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    names = _as_plain_text(pa.array(schema.names, pa.string())).to_pylist()
    parts, missing = iter(batches), pa.array(USUAL_MISSING)
    # The first part is made before the header is written, so that most errors leave no output at all.
    first = next(parts, pa.RecordBatch.from_pylist([], schema))
    for batch in chain([first], parts):
        for name, column in zip(schema.names, batch.columns, strict=True):
            if pa.types.is_string(column.type) and len(words := column.filter(pc.is_in(column, missing))):
                warn(f"Column {name!r} has the text {words[0].as_py()!r}, which needs --not-missing to be read back.")
        columns = [_as_plain_text(column) if pa.types.is_string(column.type) else column for column in batch.columns]
        buffer = pa.BufferOutputStream()
        options = pyarrow.csv.WriteOptions(include_header=batch is first, delimiter=delimiter)
        pyarrow.csv.write_csv(pa.record_batch(columns, names=names), buffer, options)
        stream.write(buffer.getvalue())


def _as_plain_text(text: pa.Array) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_number = pc.match_substring_regex(text, _PLAIN_NUMBER)
    would_run = pc.and_not(pc.match_substring_regex(text, f"^{STARTS_FORMULA}"), is_number)
    return pc.if_else(would_run, pc.binary_join_element_wise("'", text, ""), text)
