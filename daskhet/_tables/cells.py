"""Read a column of text cells as numbers, truth values, dates or labels."""

from collections.abc import Iterable
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskhet._tables.dates import parse_dates
from daskhet._tables.labels import NO_TEXT, is_ascii, relabel, unguarded, visible
from daskhet._tables.options import USUAL_MISSING

Reading = Literal[".", ",", "boolean", "day first", "month first", "text"]
"""How cells are understood. The first two are numbers with that decimal mark."""

_HEAD = 64


def _number_pattern(decimal: str, thousands: str) -> str:
    # Groups of two are the Indian way, 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}([{thousands} '’]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}"
    if decimal == ",":
        grouped = grouped.partition("|")[0]
    return rf"^[-+]?(((\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|(?i:inf|infinity))$"


NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Cells:
    """One batch of one column, and its readings. Slow work is done once for each distinct cell."""

    def __init__(self, raw: pa.Array, missing: Iterable[str]) -> None:
        self.raw = raw
        self._missing = list(missing)
        self._readings: dict[Reading, pa.Array] = {}

    @cached_property
    def head(self) -> "Cells":
        """The first few, on which most readings fail quickly."""
        return self if len(self.raw) <= _HEAD else Cells(self.raw[:_HEAD], self._missing)

    @cached_property
    def plain_numbers(self) -> pa.Array | None:
        """The cells as numbers if all are written as programs write them, which is the quick and usual case."""
        try:
            if self.head is self or self.head.plain_numbers is not None:  # a cast that fails is slow
                return nan_to_null(self.raw.cast(pa.float64()))
        except pa.ArrowInvalid:
            pass
        return None

    @cached_property
    def text(self) -> pa.DictionaryArray:
        encoded = self.raw.dictionary_encode()
        return relabel(encoded.indices, unguarded(encoded.dictionary), pa.array(self._missing, pa.string()))

    @cached_property
    def filled(self) -> np.ndarray:
        """Mark the cells that say something about the type. NA does not, even where it is allowed as a level."""
        if self.plain_numbers is not None:
            return is_present(self.plain_numbers)
        telling = pc.invert(pc.is_in(self.text.dictionary, pa.array(USUAL_MISSING)))
        return telling.take(self.text.indices).fill_null(False).to_numpy(zero_copy_only=False)

    def read(self, reading: Reading) -> pa.Array:
        """Return the cells under `reading`, with null for those that are missing or do not fit it."""
        if reading not in self._readings:
            self._readings[reading] = self._read(reading)
        return self._readings[reading]

    def misfits(self, reading: Reading) -> np.ndarray:
        return self.filled & ~is_present(self.read(reading))

    def matches(self, pattern: str) -> bool:
        cells = self.text.dictionary if self.plain_numbers is None or "text" in vars(self) else self.raw
        return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())

    def _read(self, reading: Reading) -> pa.Array:
        plain = self.plain_numbers
        if reading == "text":
            return self.text
        if reading in (".", ",") and plain is not None:  # noqa: SIM102
            if reading == "." or not pc.any(pc.match_substring(self.raw, ".")).as_py():
                return plain
        distinct = self.text.dictionary
        if reading == "boolean":
            position = pc.index_in(pc.utf8_lower(distinct), pa.array(["true", "1", "1.0", "false", "0", "0.0"]))
            values = pc.less(position, 3)
        elif reading in (".", ","):
            values = parse_numbers(distinct, reading)
        else:
            values = parse_dates(distinct, reading == "day first")
        return values.take(self.text.indices)


def parse_numbers(text: pa.Array, decimal: str = ".") -> pa.Array:
    """Parse numbers that may have thousands separators. Anything else becomes null."""
    if not is_ascii(text):
        # Full-width digits and no-break spaces have plain forms. So has ², but 10² is not 102.
        text = pc.if_else(pc.match_substring_regex(text, r"\p{No}"), NO_TEXT, visible(text))
        text = pc.replace_substring_regex(pc.utf8_normalize(text, "NFKC"), "[−‐‒–—]", "-")
    text = pc.if_else(pc.match_substring_regex(text, NUMBER_PATTERNS[decimal]), text, NO_TEXT)
    for separator in (" ", "'", "’", "," if decimal == "." else "."):
        text = pc.replace_substring(text, separator, "")
    return pc.replace_substring(text, ",", ".").cast(pa.float64())


def is_present(column: pa.Array) -> np.ndarray:
    return column.is_valid().to_numpy(zero_copy_only=False) if column.null_count else np.ones(len(column), bool)


def nan_to_null(column: pa.Array) -> pa.Array:
    is_nan = pc.is_nan(column)
    return pc.if_else(is_nan, pa.scalar(None, column.type), column) if pc.any(is_nan).as_py() else column
