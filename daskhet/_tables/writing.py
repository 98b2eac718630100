"""Write a table as CSV or Parquet. A file appears whole or not at all."""

import gzip
import sys
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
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
_THREADS = min(pa.cpu_count(), 4)  # that spell numbers
_HARMLESS = r"^([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|-)$"  # a number, or the allele of a deletion
_NEEDS_QUOTES = r'^$|^ | $|[\t\r\n"]'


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


def write_table(path: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch], blank: str | None = None) -> None:
    """Write in the format that the name gives. The name "-" is CSV on standard output."""
    if path == "-":
        _write_text(sys.stdout.buffer, ",", schema, batches, None)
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
                _write_text(stream, delimiter, schema, batches, blank)


def write_frame(path: str, frame: Any) -> None:
    """A pandas frame, without its index. PLINK passes over an empty cell, so in a .tsv that is NA."""
    table = pa.Table.from_pandas(frame, preserve_index=False)
    schema = pa.schema([(f.name, pa.string() if pa.types.is_large_string(f.type) else f.type) for f in table.schema])
    write_table(path, schema, table.cast(schema).to_batches(1 << 16), "NA" if ".tsv" in path[-7:].lower() else None)


@each_warning_once()
def _write_text(
    stream: Any, delimiter: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch], blank: str | None
) -> None:
    parts = iter(batches)
    # The first part is made before the header is written, so that most errors leave no output at all.
    first = next(parts, pa.RecordBatch.from_pylist([], schema))
    header = pa.record_batch([[name] for name in schema.names], names=schema.names)
    stream.write(_as_lines(header, delimiter, None))
    with ThreadPoolExecutor(_THREADS) as pool:
        pending = deque[Future]()
        for batch in chain([first], parts):
            if blank is None:
                _warn_of_missing_words(batch)
            pending.append(pool.submit(_as_lines, batch, delimiter, blank))
            if len(pending) > _THREADS:
                stream.write(pending.popleft().result())
        for lines in pending:
            stream.write(lines.result())


def _warn_of_missing_words(batch: pa.RecordBatch) -> None:
    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        if pa.types.is_string(column.type) and len(words := column.filter(pc.is_in(column, pa.array(USUAL_MISSING)))):
            warn(f"Column {name!r} has the text {words[0].as_py()!r}, which needs --not-missing to be read back.")


def _as_lines(batch: pa.RecordBatch, delimiter: str, blank: str | None) -> pa.Buffer:
    """Programs that read tabs seldom know of quotes, so those are left out if no text needs them."""
    columns, needs_quotes = [], delimiter != "\t"
    for column in batch.columns:
        if pa.types.is_string(column.type):
            coded = column.dictionary_encode()  # labels repeat
            words = _as_plain_text(coded.dictionary)
            words = words if blank is None else pc.if_else(pc.equal(words, ""), blank, words)
            needs_quotes = needs_quotes or bool(pc.any(pc.match_substring_regex(words, _NEEDS_QUOTES)).as_py())
            column = words.take(coded.indices)
        columns.append(column.cast(pa.string()).fill_null(blank) if blank and column.null_count else column)
    buffer, style = pa.BufferOutputStream(), "needed" if needs_quotes else "none"
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style=style)
    pyarrow.csv.write_csv(pa.record_batch(columns, names=batch.schema.names), buffer, options)
    return buffer.getvalue()


def _as_plain_text(text: pa.Array) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_harmless = pc.match_substring_regex(text, _HARMLESS)
    would_run = pc.and_not(pc.match_substring_regex(text, f"^{STARTS_FORMULA}"), is_harmless)
    return pc.if_else(would_run, pc.binary_join_element_wise("'", text, ""), text)
