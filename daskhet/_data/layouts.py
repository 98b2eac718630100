"""What a reader that opened an array before an overwrite expects of its chunks.

Such a reader keeps the old metadata. It takes an absent chunk for the fill value, and decodes any chunk of the right
size. So a store remembers its earlier layouts, and keeps at their keys only what they cannot misread. Where
the fill value is not NaN, a marker that cannot be decoded takes each old chunk's place; in a huge array, only of those
that exist. New chunks get keys or a size that no remembered layout has, if need be by repeating the checksum.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from daskhet._data.raw_chunks import CHECKSUM_BYTES

REMEMBERED = 32
_MOST_MARKERS = 100_000  # a sparse array may declare far more chunks than it has
_SPELLINGS = (("default", "/"), ("default", "."), ("v2", "."), ("v2", "/"))


@dataclass(frozen=True)
class Layout:
    encoding: str
    separator: str
    shape: list[int]
    chunks: list[int]
    dtype: str
    checksums: int | None  # at the end of each chunk; None where another program chose the codecs
    nan_fill: bool

    @classmethod
    def of(cls, metadata: Mapping[str, Any], written_here: bool) -> "Layout":
        """From the metadata of Zarr format 2 or 3, whose codecs need not be installed."""
        if metadata["zarr_format"] == 2:
            encoding, separator = "v2", metadata.get("dimension_separator") or "."
            chunks, dtype = metadata["chunks"], metadata["dtype"]
        else:
            keys = metadata["chunk_key_encoding"]
            keys = {"name": keys} if isinstance(keys, str) else keys
            encoding = keys["name"]
            separator = keys.get("configuration", {}).get("separator", "." if encoding == "v2" else "/")
            chunks, dtype = metadata["chunk_grid"]["configuration"]["chunk_shape"], metadata["data_type"]
        checksums = sum(codec["name"] == "crc32c" for codec in metadata["codecs"]) if written_here else None
        nan_fill = metadata["fill_value"] == "NaN"
        return cls(encoding, separator, list(metadata["shape"]), list(chunks), str(dtype), checksums, nan_fill)

    @property
    def chunk_bytes(self) -> int | None:
        """Uncompressed. None for a type that is not NumPy's."""
        with suppress(TypeError, ValueError):
            return math.prod(self.chunks) * np.dtype(self.dtype).itemsize + CHECKSUM_BYTES * (self.checksums or 0)
        return None

    @property
    def grid(self) -> list[int]:
        return [-(-size // max(chunk, 1)) for size, chunk in zip(self.shape, self.chunks, strict=True)]

    def keys(self) -> Iterator[str]:
        return map(self._key, product(*map(range, self.grid)))

    def shares_keys(self, other: "Layout") -> bool:
        return self._origin == other._origin or self._nests_with(other)

    def misleads(self, earlier: "Layout") -> bool:
        """Whether a reader of the earlier layout could decode these chunks wrongly, or its markers be in their way."""
        if not self.shares_keys(earlier):
            return False
        if earlier.checksums is None or self._nests_with(earlier):
            return True
        return self.chunk_bytes == earlier.chunk_bytes and self != replace(earlier, nan_fill=self.nan_fill)

    @property
    def _origin(self) -> str:
        return self._key([0] * len(self.shape))

    def _nests_with(self, other: "Layout") -> bool:
        """On a disk, c/0 cannot be both a vector's chunk and a folder of a matrix's."""
        return self._origin.startswith(f"{other._origin}/") or other._origin.startswith(f"{self._origin}/")

    def _key(self, position: Sequence[int]) -> str:
        return self.separator.join(["c"] * (self.encoding == "default") + [*map(str, position)]) or "0"


def next_layout(
    shape: Sequence[int], chunks: Sequence[int], dtype: np.dtype[Any], live: Layout | None, earlier: Sequence[Layout]
) -> Layout:
    """A layout whose keys are not the live one's, and which misleads no reader of an earlier one.

    There are only four spellings of keys. When they run out, one more checksum gives the chunks another size.
    """
    sizes, is_float = (list(map(int, shape)), list(map(int, chunks))), dtype.kind == "f"
    kinds = product(range(1, len(earlier) + 2), _SPELLINGS)
    candidates = [Layout(*spelling, *sizes, dtype.name, checksums, is_float) for checksums, spelling in kinds]
    beside = [layout for layout in candidates if live is None or not layout.shares_keys(live)]
    return min(beside, key=lambda layout: sum(map(layout.misleads, earlier)))


def keys_to_mark(earlier: Sequence[Layout], present: Collection[str]) -> set[str]:
    """The keys at which an absent chunk would be read as a number."""
    keys: set[str] = set()
    for layout in earlier:
        if not layout.nan_fill:
            keys.update(layout.keys() if math.prod(layout.grid) <= _MOST_MARKERS else present)
    return keys


def marker(earlier: Sequence[Layout]) -> bytes:
    """Too short for any codec's header, and not a whole chunk. An empty file would pass for an absent shard."""
    return b"no" if any(layout.chunk_bytes == 3 for layout in earlier) else b"old"
