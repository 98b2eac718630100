"""Calamine holds every cell up to a sheet's last, so one stray cell far away would take all the memory."""

import io
import re
import zipfile
from collections.abc import Iterator, Sequence
from functools import reduce

from daskhet._tables.labels import LONGEST_CELL

MOST_CELLS = 200_000_000
_CELL = re.compile(rb"""(<(?:\w+:)?c [^>]*?\br=["'])([A-Z]+)(\d+)(?=["'][^>]*(?<!/)>)""")
_FAR = re.compile(rb""" r=["'](?:[A-Z]+\d{6}|[A-Z]{2}\d{5}|[A-Z]{3}\d)""")  # nearer cells span at most 7 million
_ALL = range(2**31)


def without_gaps(content: bytes, label: str) -> tuple[bytes, Sequence[int], Sequence[int]]:
    """A workbook without its empty rows and columns, if those are many; and the former numbers of the others."""
    if not zipfile.is_zipfile(source := io.BytesIO(content)):
        return content, _ALL, _ALL
    archive, sheets = zipfile.ZipFile(source), []
    for name in archive.namelist():
        if name.endswith(".xml") and any([_FAR.search(piece) for piece in _pieces(archive, name, label)]):  # noqa: C419
            sheets.append(name)
    sheets = [name for name in archive.namelist() if re.search(r"worksheets/[^/]*\.xml$", name)] if sheets else []
    rows, letters = set[bytes](), set[bytes]()
    for piece in (piece for name in sheets for piece in _pieces(archive, name, label)):
        _, of_piece, numbers = list(zip(*_CELL.findall(piece), strict=True)) or [(), (), ()]
        rows.update(numbers)
        letters.update(of_piece)
    row_numbers, column_numbers = sorted(int(row) - 1 for row in rows), sorted(map(_column, letters))
    if len(rows) * len(letters) > MOST_CELLS:
        raise ValueError(f"{label} spans over {MOST_CELLS:,} cells, which is the limit. Save the sheet as CSV.")
    if not rows or (row_numbers[-1] + 1) * (column_numbers[-1] + 1) < 1.5 * len(rows) * len(letters):
        return content, _ALL, _ALL
    new_rows = {b"%d" % (row + 1): b"%d" % k for k, row in enumerate(row_numbers, 1)}
    new_letters = {name: _letters(column_numbers.index(_column(name))) for name in letters}
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as copy:
        for name in archive.namelist():
            part = archive.read(name)
            if name in sheets:
                part = _CELL.sub(lambda cell: cell[1] + new_letters[cell[2]] + new_rows[cell[3]], part)
            copy.writestr(name, part)
    return packed.getvalue(), row_numbers, column_numbers


def _pieces(archive: zipfile.ZipFile, name: str, label: str) -> Iterator[bytes]:
    """Of XML, cut between its tags."""
    with archive.open(name) as stream:
        rest = b""
        while block := stream.read(LONGEST_CELL):
            if (cut := (block := rest + block).rfind(b"<")) <= 0 and len(block) > LONGEST_CELL:
                raise ValueError(f"{label} has a cell of over {LONGEST_CELL:,} bytes, which is the limit. Remove it.")
            yield block[: max(cut, 0)]
            rest = block[max(cut, 0) :]


def _column(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - 64, letters, 0) - 1


def _letters(column: int) -> bytes:
    return (_letters(column // 26 - 1) if column >= 26 else b"") + bytes([65 + column % 26])
