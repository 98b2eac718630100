"""Read a sheet of a workbook. Its cells keep their types; its titles and its text are treated as in a CSV file."""

import csv
import datetime
import io
from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from daskhet._errors import import_extra
from daskhet._tables.delimited import warn_of_total
from daskhet._tables.dialect import SAMPLE_LINES, detect_dialect, is_number
from daskhet._tables.files import File
from daskhet._tables.labels import label_of, unguarded
from daskhet._tables.options import ReadOptions, spell_option
from daskhet._tables.sparse_sheets import without_gaps
from daskhet._tables.table import Batch, Origin, Places, Table, Use, list_some, rows_per_batch

Rows = dict[int, list[Any]]  # by their numbers, from 0


class WorkbookTable(Table):
    on_driver = True

    def __init__(self, file: File, options: ReadOptions, keep_empty_rows: bool) -> None:
        rows, merges = _read_sheet(file, options)
        top = dict(islice(((k, row) for k, row in rows.items() if k >= (options.skip_rows or 0)), SAMPLE_LINES))
        lines = [_line(top[k]) if k in top else "\n" for k in range(max(top, default=-1) + 1)]
        header = detect_dialect(lines, replace(options, delimiter=","), file.label).header_end - 1
        is_grouped = any(first == header == last and left < right for (first, left), (last, right) in merges)
        header += is_grouped and [_has_numbers(rows.get(header + k, [0])) for k in (1, 2)] == [False, True]
        for (first, left), (last, _) in merges:  # a cell that is merged downwards holds for each of its rows
            header = last if first <= header < last else header
            for row in filter(None, map(rows.get, range(first + 1, last + 1) if first in rows else ())):
                row[left : left + 1] = rows[first][left : left + 1]
        names = [_text(cell) for cell in rows.get(header) or rows[max(k for k in rows if k < header)]]
        counts = Counter(names)
        for (first, left), (last, right) in merges:  # and one above several names tells those that repeat apart
            for j in range(left, min(right + 1, len(names))) if last == header - 1 and first in rows else ():
                names[j] = f"{_text(rows[first][left])} {names[j]}" if counts[names[j]] > 1 else names[j]
        super().__init__(file.label, unguarded(pa.array(names, pa.string())).to_pylist())
        numbers = [k for k in (range(max(rows) + 1) if keep_empty_rows else rows) if k > header]
        self._rows, self._lines = [rows.get(k, [""] * len(names)) for k in numbers], np.array(numbers, int) + 1
        self._header, self._missing = header + 1, set(options.missing_in_text)
        self.origin, self.rows_guess = Origin(file.label, "line"), len(numbers)
        warn_of_total(self.source, [_line(rows[k]) for k in list(rows)[-20:]])

    def advice_on_names(self) -> str:
        example = spell_option("skip_rows", self._header)
        return f" They were taken from line {self._header}. If that is wrong, pass, for example, {example}."

    def batches(self, uses: Collection[Use]) -> Iterator[Batch]:
        positions = {use: self.position(use.name) for use in uses}
        columns = {use: self._column([row[at] for row in self._rows], use) for use, at in positions.items()}
        return Batch(columns, Places(self.origin, self._lines)).pieces(rows_per_batch(len(uses)))

    def _column(self, cells: list[Any], use: Use) -> pa.Array:
        cells = [None if type(cell) is str and cell.strip() in self._missing else cell for cell in cells]
        kinds = set(map(type, cells)) - {type(None)}
        if kinds and kinds <= {int, float}:
            is_whole = all(cell is None or (cell == int(cell) and abs(cell) < 2**53) for cell in cells)
            return pa.array(cells, pa.float64()).cast(pa.int64() if is_whole else pa.float64())
        if kinds == {datetime.date, datetime.datetime}:
            return pa.array(np.array(cells, "M8[us]"), from_pandas=True)
        if kinds == {datetime.time, datetime.datetime}:  # a time that has run past midnight is dated in 1900
            cells = [cell.time() if getattr(cell, "year", 9999) <= 1900 else cell for cell in cells]
            kinds = set(map(type, cells)) - {type(None)}
        if len(kinds) == 1 and kinds != {str}:
            return pa.array(cells)
        # Among numbers that were typed as text, the others are spelt without a decimal mark, so that none misleads.
        is_numeric = use.role not in ("label", "text") and any(type(cell) is str and is_number(cell) for cell in cells)
        return pa.array([cell if cell is None else _text(cell, is_numeric) for cell in cells], pa.string())


def _read_sheet(file: File, options: ReadOptions) -> tuple[Rows, list[Any]]:
    """Its rows that are not empty, and the corners of its merged cells."""
    calamine = import_extra("python_calamine", "formats", f"Reading {file.label}")
    with file.open() as stream:
        content, row_numbers, column_numbers = without_gaps(stream.read(), file.label)
    try:
        workbook = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheet = _choose_sheet(workbook, file.label, None if options.sheet is None else str(options.sheet))
    except calamine.CalamineError as error:
        raise ValueError(f"{file.label} cannot be read as a workbook ({error}). Save the sheet as CSV.") from None
    numbered = zip(row_numbers, sheet.to_python(skip_empty_area=False), strict=False)
    rows = {k: row for k, row in numbered if any(type(cell) is not str or cell.strip() for cell in row)}
    merges = getattr(sheet, "merged_cell_ranges", None) or ()
    return rows, sorted([(row, bisect_left(column_numbers, column)) for row, column in merge] for merge in merges)


def _choose_sheet(workbook: Any, label: str, wanted: str | None) -> Any:
    names = workbook.sheet_names
    if wanted is not None:
        if wanted not in names:
            raise ValueError(f"{label} has no sheet {wanted!r}. Its sheets are {list_some(names)}.")
        return workbook.get_sheet_by_name(wanted)
    filled = [sheet for sheet in map(workbook.get_sheet_by_name, names) if sheet.height]
    if len(filled) > 1:
        raise ValueError(
            f"{label} has the sheets {list_some([sheet.name for sheet in filled])}. "
            f"Name one, as in {spell_option('sheet', filled[0].name)}."
        )
    return filled[0] if filled else workbook.get_sheet_by_index(0)


def _has_numbers(cells: Sequence[Any]) -> bool:
    return any(type(cell) is not str or is_number(cell) for cell in cells)


def _line(cells: Sequence[Any]) -> str:
    csv.writer(line := io.StringIO(), lineterminator="\n").writerow(map(_text, cells))
    return line.getvalue()


def _text(cell: Any, without_mark: bool = False) -> str:
    if without_mark and type(cell) is float and not cell.is_integer():
        exponent = int((number := Decimal(repr(cell))).as_tuple().exponent)
        return f"{int(number.scaleb(-exponent))}e{exponent}"
    return label_of(cell) if type(cell) is float else " ".join(str(cell).splitlines())
