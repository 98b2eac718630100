"""Open whatever a user calls a table."""

import os
import re
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from daskhet._tables.columnar import FeatherTable, ParquetTable
from daskhet._tables.decoding import looks_binary
from daskhet._tables.delimited import DelimitedTable
from daskhet._tables.files import File, copy_locally, is_read_once
from daskhet._tables.frames import frame_table, from_arrow
from daskhet._tables.labelled import ReadStatTable, StataTable
from daskhet._tables.listing import find_files
from daskhet._tables.options import ReadOptions
from daskhet._tables.store import StoreTable, is_store
from daskhet._tables.table import Batch, Table, Use
from daskhet._tables.workbooks import WorkbookTable

_READSTAT_FORMS = {
    "sav": rb"\$FL[23]@\(#\)",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "por": rb"(?s).{0,200}SPSS PORT FILE.{200,500}SPSSPORT",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_NOT_TABLES = {
    rb"<(!doctype html|html)": "is a web page, not a table. Use the address of the raw file.",
    rb"<\?xml": "is XML. Export the table as CSV or Parquet.",
    rb'\[?\s*\{\s*"|\[\s*\[': "is JSON. Read it with pandas.read_json and pass the frame, or export it as CSV.",
}


@contextmanager
def open_table(
    data: Any, options: ReadOptions, *, temp_dir: str | None = None, keep_empty_rows: bool = False
) -> Iterator[Table]:
    """Open a frame, or a path, glob or URL, or a list of them.

    `keep_empty_rows` keeps a text file's rows of bare delimiters, for output that must line up with the input.
    """
    locations = list(data) if isinstance(data, list | tuple) else [data]
    if not locations or not all(isinstance(location, str | os.PathLike) for location in locations):
        yield frame_table(data)
        return
    locations = [os.fspath(location) for location in locations]
    if len(locations) == 1 and is_store(locations[0], options.storage_options):
        yield StoreTable(locations[0], options.storage_options)
        return
    with tempfile.TemporaryDirectory(prefix="daskhet-", dir=temp_dir) as folder:
        files = []
        for location in locations:
            if is_read_once(location):
                files.append(copy_locally(location, Path(tempfile.mkdtemp(dir=folder)), options.storage_options))
            else:
                files.extend(find_files(location, options.storage_options))
        if len(files) > 1:  # Spark writes an empty part for a task that had no rows
            files = [file for file in files if file.size > 256 or file.head(64).strip(b"\xef\xbb\xbf \r\n")] or files
        open_file = partial(_open_file, options=options, keep_empty_rows=keep_empty_rows)
        is_alone = len(files) == 1 and not (files[0].partitions or files[0].declared)
        yield open_file(files[0]) if is_alone else _Folder(files, open_file)


def _open_file(file: File, options: ReadOptions, keep_empty_rows: bool) -> Table:
    """The format is known by the first bytes, since names often lie."""
    head = file.head(4096)
    if head.startswith(b"PAR1\x15") or (head.startswith(b"PAR1") and looks_binary(head)):
        return ParquetTable(file)
    if head.startswith((b"ARROW1\0", b"FEA1\0")):
        return FeatherTable(file)
    # Old Stata files begin with a version, a byte order and a 1.
    if head.startswith(b"<stata_dta>") or (head[1:3] in (b"\1\1", b"\2\1") and 102 <= head[0] <= 115):
        return StataTable(file, options)
    if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return WorkbookTable(file, options, keep_empty_rows)
    for form, signature in _READSTAT_FORMS.items():
        if re.match(signature, head):
            return ReadStatTable(file, form, options)
    if looks_binary(head) and options.encoding is None:
        raise ValueError(f"{file.label} is not in a format that daskhet reads. Export the table as CSV or Parquet.")
    for start, complaint in _NOT_TABLES.items():
        if re.match(start, head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n"), re.IGNORECASE):
            raise ValueError(f"{file.label} {complaint}")
    return DelimitedTable(file, options, keep_empty_rows)


class _Folder(Table):
    """Files read one after another. Columns are matched by name, so their order may differ."""

    def __init__(self, files: list[File], open_file: Callable[[File], Table]) -> None:
        self._files, self._open_file = files, open_file
        self._first = _Part(files[0], open_file(files[0]))
        super().__init__(self._first.source, self._first.names)
        self.delimiter, self.index_names = self._first.delimiter, self._first.index_names

    def files(self) -> Iterator[Table]:
        yield self._first
        # Opening a remote file is mostly waiting.
        with ThreadPoolExecutor(16) as pool:
            tables = (map if self._files[0].is_local else pool.map)(self._open_file, self._files[1:])
            yield from map(_Part, self._files[1:], tables)

    def batches(self, uses: Collection[Use]) -> Iterator[Batch]:
        return (batch for file in self.files() for batch in file.batches(uses))


class _Part(Table):
    """A file, with a column for each key=value folder above it."""

    def __init__(self, file: File, table: Table) -> None:
        self.inner, self._texts = table, {*table.texts, *(name for name, is_text in file.declared.items() if is_text)}
        # A column that was added to a data lake later is missing from the files before it.
        constants = {**dict.fromkeys(file.declared, ""), **file.partitions}
        self._constants = [(key, value) for key, value in constants.items() if not table.has(key)]
        super().__init__(table.source, [*table.names, *(key for key, _ in self._constants)])
        self.delimiter, self.decimal_marks, self.index_names = table.delimiter, table.decimal_marks, table.index_names
        self.file, self.is_cheap, self.on_driver = table.file, table.is_cheap, table.on_driver
        self.origin, self.rows_guess = table.origin, table.rows_guess

    def partitions(self, uses: Collection[Use]) -> Sequence[Table]:
        return [self.changed(inner=p, origin=p.origin, rows_guess=p.rows_guess) for p in self.inner.partitions(uses)]

    def batches(self, uses: Collection[Use]) -> Iterator[Batch]:
        beyond = {use: self.position(use.name) - len(self.inner.names) for use in uses}
        constants = {use: self._constants[at] for use, at in beyond.items() if at >= 0}
        for batch in self.inner.batches([use for use in uses if use not in constants]):
            for use, (key, value) in constants.items():
                column, is_category = pa.repeat(value, len(batch)), key in self.inner.categories
                batch.columns[use] = from_arrow(column, is_category) if is_category or key in self._texts else column
            yield batch
