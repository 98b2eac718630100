"""Values as the levels of a category: one spelling for each, and a search for those that are nearly the same."""

import unicodedata
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskhet._kernels.labels import keys_of
from daskhet._types import Array

LONGEST_CELL = 2**24
NO_TEXT = pa.scalar(None, pa.string())
STARTS_FORMULA = r"'*([\t\r]|\s*[-+=@＝＋－＠])"
"""The start of a cell that a spreadsheet would run, after any apostrophes that guard it."""

# Joiners shape Persian, Indic scripts and emoji, so they count except at the ends.
_UNSEEN = "[\u00ad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]|^[\u200c\u200d]+|[\u200c\u200d]+$"
_MOST_SPELLINGS = 4096


def label_of(value: Any) -> str:
    """Spell a value as a level, so that 3, 3.0 and "3" are the same one."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return unicodedata.normalize("NFC", str(value).strip())


def as_labels(column: pa.Array, ordered: bool = False) -> pa.DictionaryArray:
    """Turn a column of any type into text."""
    if pa.types.is_decimal(column.type):
        column = pc.replace_substring_regex(column.cast(pa.string()), r"(\.\d*[1-9])0+$|\.0+$", r"\1")
    encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    values = encoded.dictionary
    if pa.types.is_floating(values.type) or pa.types.is_boolean(values.type):
        values = pa.array([label_of(value) for value in values.to_numpy(zero_copy_only=False)], pa.string())
    elif "binary" in str(values.type):
        is_uuid = values.type == pa.binary(16)
        values = pa.array([_spelt(value, is_uuid) for value in values.to_pylist()], pa.string())
    elif pa.types.is_timestamp(values.type):
        values = pc.replace_substring_regex(values.cast(pa.string()), r"( 00:00:00)?(\.0+)?$", "")
    return relabel(encoded.indices, values, pa.array([""]), ordered)


def _spelt(value: bytes, is_uuid: bool) -> str:
    """Bytes are text if they can be. Some libraries give a UUID no type of its own."""
    if not is_uuid:
        with suppress(UnicodeDecodeError):
            if len(value) != 16 or value.decode().isprintable():
                return value.decode()
    return str(UUID(bytes=value)) if len(value) == 16 else value.hex()


def relabel(indices: pa.Array, labels: pa.Array, missing: pa.Array, ordered: bool = False) -> pa.DictionaryArray:
    """Build text from its distinct labels: trimmed, with one spelling of each accent, and null where missing."""
    labels = labels.cast(pa.string())
    if labels.nbytes > LONGEST_CELL and (longest := pc.max(pc.binary_length(labels)).as_py() or 0) > LONGEST_CELL:
        raise ValueError(f"A cell has {longest:,} bytes, and the limit is {LONGEST_CELL:,}. Leave its column out.")
    labels = pc.utf8_trim_whitespace(labels)
    if not is_ascii(labels):
        # Arrow's own NFC leaves accents decomposed.
        labels = pa.array([label and unicodedata.normalize("NFC", label) for label in labels.to_pylist()], pa.string())
    merged = pc.if_else(pc.is_in(labels, missing), NO_TEXT, labels).dictionary_encode()
    if len(merged.dictionary) < len(labels) or indices.type != pa.int32():
        indices = merged.indices.take(indices)
    return pa.DictionaryArray.from_arrays(indices, merged.dictionary, ordered=ordered, safe=False)


def label_keys(labels: pa.Array) -> Array:
    """A whole number is its own key, and other text has a hash of 62 bits."""
    keys, labels = np.empty(len(labels), np.int64), labels.cast(pa.string())
    _, offsets, text = labels.buffers()
    keys_of(np.frombuffer(offsets, np.int32)[labels.offset :], np.frombuffer(text or b"", np.uint8), keys)
    return keys


def is_ascii(text: pa.Array) -> bool:
    return pc.all(pc.string_is_ascii(text)).as_py() is not False


def visible(text: pa.Array) -> pa.Array:
    """The text without characters that have no width, which web pages and editors leave behind."""
    return text if is_ascii(text) else pc.utf8_trim_whitespace(pc.replace_substring_regex(text, _UNSEEN, ""))


def unguarded(text: pa.Array) -> pa.Array:
    """The text without the apostrophe that keeps a spreadsheet from running it."""
    if not pc.any(pc.starts_with(text, "'")).as_py():
        return text
    return pc.replace_substring_regex(text, f"^'({STARTS_FORMULA})", r"\1")


@dataclass(frozen=True)
class Spellings:
    """The ways in which each key is spelt. Of very many keys it keeps a sample, the same one in every batch."""

    hashes: Array = field(default_factory=lambda: np.empty(0, np.uint64))
    labels: Array = field(default_factory=lambda: np.empty(0, object))

    @classmethod
    def of(cls, keys: pa.Array, labels: pa.Array) -> "Spellings":
        hashes = pd.util.hash_array(keys.to_numpy(zero_copy_only=False), categorize=False)
        least = np.argsort(hashes)[:_MOST_SPELLINGS]
        return cls() + cls(hashes[least], labels.take(least).to_numpy(zero_copy_only=False))

    @classmethod
    def of_levels(cls, levels: pa.Array) -> "Spellings":
        """Keyed by what is left without case, spacing, padding zeros and a last full stop."""
        keys = pc.utf8_lower(levels if is_ascii(levels) else pc.utf8_normalize(levels, "NFKC"))
        for pattern, kept in ((r"\s+", " "), (r"^0+(\d+(\.\d*)?)$", r"\1"), (r"^(-?\d+\.\d*?)0+$", r"\1")):
            keys = pc.replace_substring_regex(keys, pattern, kept)
        return cls.of(pc.utf8_rtrim(keys, ". "), levels)

    def __add__(self, other: "Spellings") -> "Spellings":
        if not other.hashes.size:
            return self
        pairs = {*zip(self.hashes.tolist(), self.labels, strict=True)}
        pairs.update(zip(other.hashes.tolist(), other.labels, strict=True))
        hashes, labels = zip(*sorted(pairs)[:_MOST_SPELLINGS], strict=True)
        return Spellings(np.array(hashes, np.uint64), np.array(labels, object))

    @property
    def is_sample(self) -> bool:
        return self.hashes.size == _MOST_SPELLINGS

    @property
    def twins(self) -> list[str]:
        """The spellings of one key that has several, if there is one."""
        repeated = np.flatnonzero(self.hashes[1:] == self.hashes[:-1])
        if not repeated.size:
            return []
        return self.labels[self.hashes == self.hashes[min(repeated, key=self.labels.__getitem__)]].tolist()
