"""Bring a column that came with a type to the form that its role needs, and take out codes for missing values."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskhet._errors import warn
from daskhet._tables.cells import nan_to_null, parse_numbers
from daskhet._tables.dates import as_moments
from daskhet._tables.labels import as_labels, label_of, relabel
from daskhet._tables.options import ReadOptions
from daskhet._tables.table import Kind, Use, in_formula


class MissingCodes:
    """What the user says stands for a missing value, however a table spells or stores it."""

    def __init__(self, options: ReadOptions) -> None:
        words = pa.array(list(options.missing), pa.string())
        marks = [",", "."] if options.decimal == "," else ["."]
        self.numbers = pc.coalesce(*(parse_numbers(words, mark) for mark in marks)).drop_null().to_numpy()
        whole = [label_of(number) + ending for number in self.numbers if number.is_integer() for ending in ("", ".0")]
        self.labels = [*options.missing, *whole]
        self.cells = [*options.missing_in_text, *whole]

    def remove(self, column: pa.Array) -> pa.Array:
        if pa.types.is_dictionary(column.type) and self.labels:
            return relabel(column.indices, column.dictionary, pa.array(self.labels), column.type.ordered)
        if not self.numbers.size or kind_of(column) != "number":
            return column
        with np.errstate(over="ignore"):
            rounded = self.numbers.astype(np.float32).astype(np.float64)
        # A code keeps float32's rounding when its column is widened, but 99,999,999 must not take 1e8 with it.
        rounded = rounded[np.isfinite(rounded) if column.type == pa.float32() else rounded != np.round(rounded)]
        is_code = pc.is_in(column.cast(pa.float64(), safe=False), pa.array(np.append(self.numbers, rounded)))
        return pc.if_else(is_code, pa.scalar(None, column.type), column)


def kind_of(column: pa.Array) -> Kind:
    if pa.types.is_dictionary(column.type):
        return "text"
    if pa.types.is_temporal(column.type):
        return "date"
    return "boolean" if pa.types.is_boolean(column.type) else "number"


def fit_to_role(column: pa.Array, use: Use, missing: MissingCodes) -> pa.Array:
    """Numbers, truth values, dates or text; or plain strings, which are still to be read as cells."""
    role, kind = use.role, column.type
    wants_date = role in ("date", "date or text")
    is_dated = pa.types.is_date(kind) or pa.types.is_timestamp(kind) or (role == "date" and pa.types.is_time(kind))
    if wants_date and is_dated:
        counts = column.view(pa.int32() if kind.bit_width == 32 else pa.int64())
        if (pc.max(pc.abs(counts)).as_py() or 0) >= 2 ** (kind.bit_width - 1) - 1:  # as DuckDB and PostgreSQL have it
            raise ValueError(f"Column {use.name!r} has an infinite date. Make it missing, or give it a real one.")
        return as_moments(column)
    if pa.types.is_duration(kind):
        if role == "date":
            return column
        column = _duration(column, use)
    elif pa.types.is_decimal(kind):
        column = _decimal(column, use)
    elif pa.types.is_float16(kind):
        column = column.cast(pa.string()).cast(pa.float64())

    kind = column.type
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        column = missing.remove(nan_to_null(column) if pa.types.is_floating(kind) else column)
        if role != "text" and not wants_date:
            return column
    try:
        labels = missing.remove(as_labels(column, ordered=pa.types.is_dictionary(kind) and kind.ordered))
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        raise ValueError(f"Column {use.name!r} has the type {kind}. Convert it to numbers or text.") from None
    return labels.dictionary_decode() if role == "number" or wants_date else labels


def _decimal(column: pa.Array, use: Use) -> pa.Array:
    """Databases keep identifiers as decimals, with more digits than a float has."""
    if column.type.scale == 0 and column.type.precision <= 18:
        return column.cast(pa.int64())
    if use.role in ("label", "text") or (use.role == "copy" and column.type.scale == 0):
        return column
    return column.cast(pa.string()).cast(pa.float64())


def _duration(column: pa.Array, use: Use) -> pa.Array:
    in_days = f"days({in_formula(use.name)})"
    if use.role == "auto":
        raise ValueError(
            f"Column {use.name!r} holds durations. Write {in_days} for their length, or C() for a category."
        )
    if use.role == "number":
        warn(f"Column {use.name!r} holds durations, which were counted in {column.type.unit}. {in_days} is safer.")
    if use.role != "copy":
        return column.cast(pa.int64())
    encoded = column.dictionary_encode()
    spelt = pa.array(map(str, pd.to_timedelta(encoded.dictionary.to_pandas())), pa.string())
    return pa.DictionaryArray.from_arrays(encoded.indices, spelt)
