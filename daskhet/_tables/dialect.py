"""Work out a text table's delimiter and header from its first lines."""

import csv
import re
import statistics
from dataclasses import dataclass
from itertools import islice, pairwise, takewhile

from daskhet._tables.cells import NUMBER_PATTERNS
from daskhet._tables.options import USUAL_MISSING, ReadOptions, spell_option

SAMPLE_LINES = 200
_NUMBER = {mark: re.compile(pattern) for mark, pattern in NUMBER_PATTERNS.items()}
_PLAIN_FORMS = str.maketrans("\xa0\u202f−–", "  --")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    names: list[str]
    header_end: int
    """The number of the header's last line."""
    decimal_marks: frozenset[str]
    numeric: list[int]
    """The columns that mostly hold numbers at the top."""


@dataclass(frozen=True)
class _Record:
    cells: list[str]
    end: int


def detect_dialect(lines: list[str], options: ReadOptions, source: str) -> Dialect:
    skipped, delimiter = options.skip_rows or 0, options.delimiter
    # Excel takes the delimiter from a first line such as "sep=;".
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', "".join(lines[:1]), re.IGNORECASE):
        skipped, delimiter = max(skipped, 1), delimiter or declared[1]
    delimiter = delimiter or _choose_delimiter(lines, skipped)
    records = _split(lines, skipped, delimiter)
    if not records:
        below = f" below line {skipped}" if skipped else ""
        raise ValueError(f"{source} is empty{below}. A table needs a line of column names, and rows under it.")
    records = _with_spaced_header(records) if delimiter == "\t" else records
    header = records[0] if options.skip_rows is not None else _find_header(records, source)
    rows = [record.cells for record in records if record.end > header.end]
    are_quoted = all(line.startswith('"') for line in lines[header.end : header.end + 1])
    names = ["", *header.cells] if _has_row_names(header.cells, rows, delimiter, are_quoted) else header.cells
    numeric = _numeric_columns([cells for cells in rows if len(cells) == len(names)][-6:], None)
    return Dialect(delimiter, names, header.end, _decimal_marks(rows), numeric)


def standard_line(line: str, delimiter: str, width: int | None = None) -> str:
    """The line as the `csv` module reads it: R and Spark escape a quote by a backslash, and PLINK mixes in tabs."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip(" \n") + "\n"
    if '\\"' not in line:
        return line

    def is_sound(text: str) -> bool:
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            return False
        return width in (None, len(cells))

    doubled = line.replace('\\"', '""')
    return doubled if not is_sound(line) and is_sound(doubled) else line


def _split(lines: list[str], skipped: int, delimiter: str) -> list[_Record]:
    """Parse the lines that are not empty."""
    trimmed = (standard_line(line.strip(" \n") + "\n", delimiter) for line in lines[skipped:])
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)
    records: list[_Record] = []
    try:
        for cells in takewhile(lambda _: len(records) < SAMPLE_LINES, reader):
            if any(cell.strip() for cell in cells):
                records.append(_Record([cell.strip() for cell in cells], skipped + reader.line_num))
    except csv.Error:
        pass  # The full read reports this, with its line.
    return records


def _usual_width(records: list[_Record]) -> int:
    widths = [len(record.cells) for record in records]
    # Titles crowd the top, and notes the very end.
    return max(statistics.multimode(widths[len(widths) // 3 :]))


def is_number(cell: str) -> bool:
    return any(pattern.match(cell.translate(_PLAIN_FORMS)) for pattern in _NUMBER.values())


def _numeric_columns(rows: list[list[str]], most: int | None = 200) -> list[int]:
    columns = islice(zip(*rows[len(rows) // 2 :][-20:], strict=True), most)
    return [j for j, cells in enumerate(columns) if sum(map(is_number, cells)) >= len(cells) / 2]


def _with_spaced_header(records: list[_Record]) -> list[_Record]:
    """PLINK's files often have spaces between the names, and tabs between the cells."""
    for k, (above, below) in enumerate(pairwise(records)):
        if len(above.cells) < max(len(below.cells) - 1, 2) <= len(below.cells) == _usual_width(records):
            names = " ".join(above.cells).split()
            if len(names) == len(below.cells) and any(map(is_number, below.cells)):
                return [*records[:k], _Record(names, above.end), *records[k + 1 :]]
        if len(below.cells) > 1:
            break
    return records


def _choose_delimiter(lines: list[str], skipped: int) -> str:
    """Take the delimiter that gives even rows with the most numbers. `csv.Sniffer` fails on titles and on 1,5;2,5."""
    scores: dict[str, tuple[bool, int, int]] = {}
    for delimiter in "\t;|, ":
        records = _split(lines, skipped, delimiter)
        if not records or (width := _usual_width(records)) == 1:
            continue
        even = [record.cells for record in records if len(record.cells) == width]
        numbers = statistics.median_high(sum(map(is_number, cells[:200])) for cells in even[-20:])
        # Spaces are also found inside cells, so they must be the only choice and fit the first line too.
        if delimiter != " " or (not scores and numbers and len(records[0].cells) >= max(width - 1, 2)):
            scores[delimiter] = (len(even) >= len(records) / 2, numbers, len(even))
    return max(scores, key=scores.__getitem__, default=",")


def _find_header(records: list[_Record], source: str) -> _Record:
    """Take the fullest line above the first row of numbers."""
    width = _usual_width(records)
    numeric = _numeric_columns([record.cells for record in records if len(record.cells) == width])

    def is_above_data(record: _Record) -> bool:
        # A spreadsheet pads a detail such as "Year,1988" to the table's width.
        is_detail = width > 2 and not any(record.cells[2:]) and record.cells[0][:1].isalpha()
        return len(record.cells) != width or is_detail or not any(is_number(record.cells[j]) for j in numeric)

    def fullness(record: _Record) -> int:
        # The first column often holds row names, and has no name itself.
        return len(set(record.cells[1:]) - {"", *USUAL_MISSING})

    above = list(takewhile(is_above_data, records))
    candidates = [record for record in above if len(record.cells) >= width - 1]
    if candidates and (width == 1 or max(map(fullness, candidates)) >= (width - 1) / 2 or len(above) == 1):
        best = max(candidates, key=fullness)
        # Details of an export can be as wide as a narrow table, but an empty line sets them apart.
        ends = {record.end for record in records}
        later = [record for record in candidates if fullness(record) == fullness(best) and record.end - 1 not in ends]
        return later[-1] if later and numeric else best
    first = records[min(len(above), len(records) - 1)]
    if all(map(is_number, first.cells)) and first.cells != [str(j) for j in range(width)]:
        raise ValueError(
            f"{source} seems to have no header: line {first.end} holds only numbers. Add a line of column names. "
            f"If these are the names, pass {spell_option('skip_rows', first.end - 1)}."
        )
    return first


def _has_row_names(names: list[str], rows: list[list[str]], delimiter: str, are_quoted: bool) -> bool:
    """R's write.table gives row names no header cell."""
    if not rows or any(len(cells) != len(names) + 1 for cells in rows) or len({cells[0] for cells in rows}) < len(rows):
        return False
    are_counts = all(cells[0].isdigit() for cells in rows)
    if not any(cells[-1] for cells in rows):
        return False
    # Between commas, the extra cell could also come from a decimal comma.
    return delimiter != "," or sum([are_quoted, are_counts, "." in _decimal_marks(rows)]) >= 2


def _decimal_marks(rows: list[list[str]]) -> frozenset[str]:
    """Find the marks of those columns that only one decimal mark makes numeric."""
    marks = set()
    for column in islice(zip(*rows, strict=False), 200):
        cells = set(column) - {"", *USUAL_MISSING}
        fitting = [mark for mark, pattern in _NUMBER.items() if all(map(pattern.match, cells))]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return frozenset(marks)
