"""Read a sheet of a workbook, by way of text, so that its titles and its cells are treated as in a CSV file."""

import csv
from dataclasses import replace
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

from daskhet._errors import import_extra
from daskhet._tables.delimited import DelimitedTable
from daskhet._tables.files import File
from daskhet._tables.labels import label_of
from daskhet._tables.options import ReadOptions, spell_option
from daskhet._tables.table import Table, list_some


def open_workbook(file: File, options: ReadOptions, keep_empty_rows: bool, folder: str) -> Table:
    calamine = import_extra("python_calamine", "formats", f"Reading {file.label}")
    wanted = None if options.sheet is None else str(options.sheet)
    with file.open() as stream:
        try:
            sheet = _choose_sheet(calamine.CalamineWorkbook.from_filelike(stream), file.label, wanted)
        except calamine.CalamineError as error:
            raise ValueError(f"{file.label} cannot be read as a workbook ({error}). Save the sheet as CSV.") from None
    copy = Path(mkdtemp(dir=folder), "sheet.csv")
    point = options.decimal or "."
    with copy.open("w", encoding="utf-8", newline="") as text:
        rows = sheet.to_python(skip_empty_area=False)  # so that a line's number is its row's
        for (top, column), (bottom, _) in getattr(sheet, "merged_cell_ranges", None) or ():
            for row in rows[top + 1 : bottom + 1]:  # a cell that is merged downwards holds for each of its rows
                row[column : column + 1] = rows[top][column : column + 1]
        csv.writer(text).writerows([_spell(cell, point) for cell in row] for row in rows)
    as_text = replace(options, delimiter=",", encoding="utf-8")
    return DelimitedTable(File.of_copy(copy, file.label), as_text, keep_empty_rows)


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


def _spell(cell: Any, point: str) -> str:
    if isinstance(cell, float):
        return label_of(cell).replace(".", point)
    return " ".join(str(cell).splitlines())
