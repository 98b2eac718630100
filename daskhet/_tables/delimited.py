"""Read CSV and other delimited text, block by block, knowing each row's line."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from daskhet._errors import warn
from daskhet._tables.decoding import Decoder, TextReader
from daskhet._tables.dialect import SAMPLE_LINES, detect_dialect, is_number, standard_line
from daskhet._tables.files import File
from daskhet._tables.labels import unguarded
from daskhet._tables.options import ReadOptions, spell_option
from daskhet._tables.table import Batch, Places, Table, Use, quote

_LONGEST_CELL = 2**24
_COLUMNS_PER_BLOCK = 250  # wider tables take larger blocks, since each column of a block has a fixed cost
_TAIL = 2**16
_TOTAL = re.compile(r'\W*(grand |sub)?(totals?|sum|average|mean|summe|gesamt):?"? *[,;\t|]', re.IGNORECASE)


class DelimitedTable(Table):
    """Arrow parses the blocks that have one row on each line. The `csv` module takes the rest, and names faults."""

    delimiter: str

    def __init__(self, file: File, options: ReadOptions, keep_empty_rows: bool) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
        self._decoder = Decoder(file, options.encoding)
        self._missing = options.missing_in_text
        self._keep_empty_rows = keep_empty_rows
        with self._decoder.open() as reader:
            lines = list(islice(io.StringIO(reader.read_block()), SAMPLE_LINES + (options.skip_rows or 0)))
        dialect = detect_dialect(lines, options, file.label)
        super().__init__(file.label, unguarded(pa.array(dialect.names, pa.string())).to_pylist())
        self.delimiter, self.decimal_marks = dialect.delimiter, dialect.decimal_marks
        self._header_end = dialect.header_end
        self._numeric = dialect.numeric
        self._empty_row = re.compile(f'^[ \t"{re.escape(self.delimiter)}]*\n', re.MULTILINE)

    def advice_on_names(self) -> str:
        return (
            f" They were taken from line {self._header_end}, split at {self.delimiter!r}. If that is wrong, pass, "
            f"for example, {spell_option('skip_rows', self._header_end)} or {spell_option('delimiter', ';')}."
        )

    def batches(self, uses: Collection[Use]) -> Iterator[Batch]:
        positions = {use: self.position(use.name) for use in uses}
        with self._decoder.open() as reader:
            for _ in range(self._header_end):
                reader.read_line()
            size = min(max(len(self.names) // _COLUMNS_PER_BLOCK, 1), 8)
            first_line, last_line = reader.line, ""
            while block := reader.read_block(size):
                lines = range(first_line, reader.line)
                batch = self._parse_regular(block, lines, positions)
                yield self._parse_irregular(block, lines, positions, reader) if batch is None else batch
                first_line = reader.line
                tail = block[-_TAIL:].rstrip(self.delimiter + "\n ")
                last_line = tail.rpartition("\n")[2] or last_line
        if _TOTAL.match(last_line):
            warn(f"{self.source} ends in {quote(last_line)}, which was read as data. If it is a total, remove it.")

    def _parse_regular(self, block: str, lines: range, positions: dict[Use, int]) -> Batch | None:
        if self.delimiter == " " or not self.delimiter.isascii() or not positions:
            return None
        if '"' in block and (block.count('"') % 2 or '\\"' in block or self._has_padded_quote(block)):
            return None
        wanted = [str(position) for position in set(positions.values())]
        content = block.encode()
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(content),
                pyarrow.csv.ReadOptions(
                    column_names=[str(position) for position in range(len(self.names))],
                    block_size=max(len(content) // 4, 2**20),
                ),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter),
                pyarrow.csv.ConvertOptions(
                    include_columns=wanted,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    null_values=self._missing,
                    strings_can_be_null=True,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        may_have_empty_rows = all(column.null_count for column in table.columns) and not self._keep_empty_rows
        if len(table) != len(lines) or (may_have_empty_rows and self._empty_row.search(block)):
            return None
        columns = {use: table[str(position)].combine_chunks() for use, position in positions.items()}
        return Batch(columns, Places(self.source, "line", lines))

    def _has_padded_quote(self, block: str) -> bool:
        # Arrow would keep the quotes of a cell that starts with a space.
        return (
            " " in block
            and ' "' in block
            and re.search(f'[\n{re.escape(self.delimiter)}] +"', "\n" + block) is not None
        )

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
        return Batch(columns, Places(self.source, "line", np.array(numbers, np.int64)))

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
                    if sum(map(self._is_like_a_row, taken)) > 1:
                        raise csv.Error
                yield line, cells
                line += len(taken)
                taken.clear()
                if line >= lines.stop:
                    return
        except csv.Error:
            raise ValueError(
                f'Line {line} of {self.source} opens a quote (") that is not properly closed. Close or remove it.'
            ) from None

    def _is_like_a_row(self, line: str) -> bool:
        cells = [cell.strip(' "\n') for cell in (line.split() if self.delimiter == " " else line.split(self.delimiter))]
        if len(cells) != len(self.names):
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        if len(cells) != len(self.names):
            return False
        numbers = [cells[j].strip() for j in self._numeric if cells[j].strip() not in self._missing]
        return bool(numbers) and all(map(is_number, numbers))

    def _uneven(self, line: int, cells: list[str]) -> ValueError:
        remedy = (
            f"Put quotes round cells that hold {self.delimiter!r}"
            if len(cells) > len(self.names)
            else "Complete or remove the line; the file may be cut short"
        )
        return ValueError(
            f"Line {line} of {self.source} has {len(cells)} cell(s), but the header on line {self._header_end} has "
            f"{len(self.names)}: {quote(self.delimiter.join(cells))}. {remedy}. If the header or the delimiter is "
            "wrong, pass skip_rows (--skip-rows) or delimiter (--delimiter)."
        )
