"""Read CSV and other delimited text, block by block, knowing each row's line."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from daskhet._engine.grid import cut_edges
from daskhet._errors import warn
from daskhet._tables.decoding import LONGEST_LINE, Decoder, TextReader
from daskhet._tables.dialect import SAMPLE_LINES, detect_dialect, is_number, standard_line
from daskhet._tables.files import File
from daskhet._tables.labels import LONGEST_CELL, unguarded
from daskhet._tables.options import ReadOptions, spell_option
from daskhet._tables.table import Batch, Origin, Places, Table, Use, quote
from daskhet._types import Span

RANGE_BYTES = 2**24  # tuned on benchmarks/large_csv.py, for time and memory together
_COLUMNS_PER_BLOCK = 250  # wider tables take larger blocks, since each column of a block has a fixed cost
_TAIL, _MOST_TOP_LINES = 2**16, 2**20
_BLANK = re.compile(r'[\s,;|"]*')
_TOTAL = re.compile(r'\W*(grand |sub)?(totals?|sum|average|mean|summe|gesamt):?"? *[,;\t|]', re.IGNORECASE)


class CannotSplitError(Exception):
    """A range has a fault, or may only seem to, as when it starts within a quoted cell. Read the file whole."""


class DelimitedTable(Table):
    """Arrow parses the blocks that have one row on each line. The `csv` module takes the rest, and names faults."""

    delimiter: str
    span: Span | None = None

    def __init__(self, file: File, options: ReadOptions, keep_empty_rows: bool) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), LONGEST_CELL))
        self._decoder = Decoder(file, options.encoding)
        self._missing = options.missing_in_text
        self._keep_empty_rows = keep_empty_rows
        lines: list[str] = []
        with self._decoder.open() as reader:
            wanted = SAMPLE_LINES + (options.skip_rows or 0)
            while len(lines) < wanted and (block := reader.read_block(1 / 16)):
                for line in io.StringIO(block):
                    if len(lines) < wanted:
                        lines.append(line)
                        wanted += _BLANK.fullmatch(line) is not None and wanted < _MOST_TOP_LINES
        dialect = detect_dialect(lines, options, file.label)
        super().__init__(file.label, unguarded(pa.array(dialect.names, pa.string())).to_pylist())
        self.delimiter, self.decimal_marks = dialect.delimiter, dialect.decimal_marks
        self._header_end = dialect.header_end
        self._numeric = dialect.numeric
        self._empty_row = re.compile(f'^[ \t\r"{re.escape(self.delimiter)}]*\n'.encode(), re.MULTILINE)
        self._stretch = min(max(len(self.names) // _COLUMNS_PER_BLOCK, 1), 8)
        # Where the top of the file proves a decimal point, Arrow parses numbers as it goes.
        self._plain = set(dialect.numeric if {options.decimal or "."} == self.decimal_marks == {"."} else ())
        self.file = self._file = file
        self.origin, self._is_packed = Origin(file.label, "line"), file.is_packed()
        self.rows_guess = file.size * (5 if self._is_packed else 1) * len(lines) // sum(map(len, lines))

    def advice_on_names(self) -> str:
        return (
            f" They were taken from line {self._header_end}, split at {self.delimiter!r}. If that is wrong, pass, "
            f"for example, {spell_option('skip_rows', self._header_end)} or {spell_option('delimiter', ';')}."
        )

    def partitions(self, uses: Collection[Use]) -> Sequence[Table]:
        """Ranges of bytes. Each has the lines that start in it."""
        file, length = self._file, RANGE_BYTES * self._stretch
        if file.size <= length or not self._decoder.is_bytewise or self._is_packed:
            return [self]
        with file.open_raw() as raw:
            top = b"".join(raw.readline(LONGEST_LINE) for _ in range(self._header_end))
        if b"\r" in top.replace(b"\r\n", b""):
            return [self]
        edges, counter = cut_edges([len(top), file.size], length), _LineCounter(file)
        parts = []
        for a, b in pairwise(edges):
            origin = Origin(self.source, "line", partial(counter.before, a))
            parts.append(self.changed(span=(a, b), origin=origin, rows_guess=self.rows_guess * (b - a) // file.size))
        return parts

    def batches(self, uses: Collection[Use]) -> Iterator[Batch]:
        positions = {use: self.position(use.name) for use in uses}
        if self.span is None:
            with self._decoder.open() as reader:
                for _ in range(self._header_end):
                    reader.read_line()
                yield from self._parse(reader, positions, True)
            return
        with self._file.open_raw() as raw:
            start, stop = (_line_start(raw, edge) for edge in self.span)
            raw.seek(start)
            content, is_last = raw.read(stop - start), stop == self._file.size
        if not is_last and self._is_plain(content) and (batch := self._parse_regular(content, None, positions)):
            yield batch
            return
        try:
            with self._decoder.open(content, is_last) as reader:
                yield from self._parse(reader, positions, is_last)
        except ValueError:
            raise CannotSplitError from None

    def _is_plain(self, content: bytes) -> bool:
        """Whether these bytes are their own UTF-8 text."""
        if b"\0" in content:
            return False
        try:
            return content.isascii() or (self._decoder.is_utf8 and bool(content.decode()))
        except UnicodeDecodeError:
            return False

    def _parse(self, reader: TextReader, positions: dict[Use, int], is_last: bool) -> Iterator[Batch]:
        first_line, tail = reader.line, ""
        while block := reader.read_block(self._stretch):
            lines = range(first_line, reader.line)
            regular = self._parse_regular(block.encode(), lines, positions)
            yield regular or self._parse_irregular(block, lines, positions, reader)
            first_line = reader.line
            tail = (tail + block[-_TAIL:])[-_TAIL:]
        if is_last:
            warn_of_total(self.source, tail.splitlines(), self.delimiter)

    def _parse_regular(self, content: bytes, lines: range | None, positions: dict[Use, int]) -> Batch | None:
        if self.delimiter == " " or not self.delimiter.isascii() or not positions or not content:
            return None
        if b'"' in content:
            if _count(content, '"') % 2 or (b"\\" in content and b'\\"' in content) or self._has_padded_quote(content):
                return None
            lines = lines or range(1, 1 + _count(content, "\n"))
        as_text = {at for use, at in positions.items() if use.role not in ("auto", "number") or at not in self._plain}
        types = {at: pa.string() if at in as_text else pa.float64() for at in positions.values()}
        table = self._read_csv(content, types)
        if table is None and len(as_text) < len(types):
            table = self._read_csv(content, dict.fromkeys(types, pa.string()))
        if table is None or (lines and len(table) != len(lines)):
            return None
        columns = {use: table[str(position)].combine_chunks() for use, position in positions.items()}
        batch = Batch(columns, Places(self.origin, lines or range(1, 1 + len(table))))
        may_have_empty_rows = all(column.null_count for column in table.columns) or len(self.names) == 1
        if may_have_empty_rows and self._empty_row.search(content):
            return None
        return batch

    def _read_csv(self, content: bytes, types: dict[int, pa.DataType]) -> pa.Table | None:
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(content),
                pyarrow.csv.ReadOptions(
                    column_names=[str(position) for position in range(len(self.names))],
                    block_size=2**20 * self._stretch,
                    use_threads=self.span is None,
                ),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    include_columns=list(map(str, types)),
                    column_types={str(position): kind for position, kind in types.items()},
                    null_values=self._missing,
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None

    def _has_padded_quote(self, content: bytes) -> bool:
        # Arrow would keep the quotes of a cell that starts with a space.
        padded = f'(^|[\n{re.escape(self.delimiter)}]) +"'.encode()
        return b" " in content and b' "' in content and re.search(padded, content) is not None

    def _parse_irregular(self, block: str, lines: range, positions: dict[Use, int], reader: TextReader) -> Batch:
        width, rows, numbers = len(self.names), [], []
        for line, cells in self._records(block, lines, reader):
            if not "".join(cells).strip():
                if not (self._keep_empty_rows and (len(cells) >= width or width == 1)):
                    continue
                cells = [""] * width
            elif len(cells) < width or "".join(cells[width:]).strip():
                if any(self.names[j] in self.data_names for j in range(len(cells), width)) or len(cells) > width:
                    raise self._uneven(line, cells)
                cells += [""] * (width - len(cells))
            rows.append([cells[position] for position in positions.values()])
            numbers.append(line)
        missing = pa.array(self._missing)
        columns = {}
        for j, use in enumerate(positions):
            column = pa.array([row[j] for row in rows], pa.string())
            columns[use] = pc.if_else(pc.is_in(column, missing), pa.scalar(None, pa.string()), column)
        return Batch(columns, Places(self.origin, np.array(numbers, np.int64)))

    def _records(self, block: str, lines: range, reader: TextReader) -> Iterator[tuple[int, list[str]]]:
        """Parse the block, and as many more lines as finish its last row."""
        taken: list[str] = []

        def feed() -> Iterator[str]:
            for text in chain(io.StringIO(block), iter(reader.read_line, "")):
                taken.append(standard_line(text, self.delimiter, len(self.names)))
                yield taken[-1]
            # Only a quote that is still open asks for more than the file has.
            raise csv.Error

        line = lines.start
        try:
            for cells in csv.reader(feed(), delimiter=self.delimiter, skipinitialspace=True):
                if len(taken) > 1:
                    # A stray quote would swallow rows up to the next one, so a row of many lines must be flawless.
                    list(csv.reader(taken, delimiter=self.delimiter, skipinitialspace=True, strict=True))
                    if sum(self._is_like_a_row(own, taken[0]) for own in taken) > 1:
                        raise csv.Error
                yield line, cells
                line += len(taken)
                taken.clear()
                if line >= lines.stop:
                    return
        except csv.Error:
            raise ValueError(
                f'Line {line} of {self.source} opens a quote (") that is not properly closed, or has a cell beyond the '
                f"limit of {LONGEST_CELL:,} characters. Close or remove it. "
                "If one cell does hold lines that look like rows, save the table as Parquet."
            ) from None

    def _is_like_a_row(self, line: str, first: str) -> bool:
        if line.count(spaced := self.delimiter + " ") == line.count(self.delimiter) and spaced not in first:
            return False  # prose, such as an address
        cells = [cell.strip(' "\n') for cell in (line.split() if self.delimiter == " " else line.split(self.delimiter))]
        if len(cells) != len(self.names):
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        if len(cells) != len(self.names):
            return False
        numbers = [cells[j].strip() for j in self._numeric if cells[j].strip() not in self._missing]
        return bool(numbers) and all(map(is_number, numbers))

    def _uneven(self, line: int, cells: list[str]) -> ValueError:
        too_many = f"Put quotes round cells that hold {self.delimiter!r}"
        remedy = too_many if len(cells) > len(self.names) else "Complete or remove the line; the file may be cut short"
        return ValueError(
            f"Line {line} of {self.source} has {len(cells)} cell(s), but the header on line {self._header_end} has "
            f"{len(self.names)}: {quote(self.delimiter.join(cells))}. {remedy}. If the header or the delimiter is "
            "wrong, pass skip_rows (--skip-rows) or delimiter (--delimiter)."
        )


def warn_of_total(source: str, lines: Sequence[str], delimiter: str = ",") -> None:
    """Notes below a table fill one cell each."""
    rows = (line for line in reversed(lines) if sum(map(bool, next(csv.reader([line], delimiter=delimiter), ()))) > 1)
    if _TOTAL.match(last_line := next(rows, "")):
        warn(f"{source} ends in {quote(last_line.strip())}, which was read as data. If it is a total, remove it.")


def _count(content: bytes, character: str) -> int:
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord(character)))  # without Python's lock


def _line_start(raw: IO[bytes], offset: int) -> int:
    """That of the first line to start at `offset` or after it."""
    raw.seek(offset - 1)
    if len(raw.readline(LONGEST_LINE)) == LONGEST_LINE:
        raise CannotSplitError
    return raw.tell()


class _LineCounter:
    def __init__(self, file: File) -> None:
        self._file, self._known = file, {0: 0}

    def before(self, offset: int) -> int:
        with self._file.open_raw() as raw:
            stop = _line_start(raw, offset)
            raw.seek(start := max(known for known in list(self._known) if known <= stop))
            count = self._known[start]
            for at in range(start, stop, RANGE_BYTES):
                count += _count(raw.read(min(RANGE_BYTES, stop - at)), "\n")
        self._known[stop] = count
        return count
