"""A store while it is being written.

Its metadata marks it complete in one last step. An overwrite puts its chunks beside the old ones, under keys of another
spelling, so until that step the old store is whole, on a disk and on object storage alike.
"""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BytesCodec, Crc32cCodec, TransposeCodec
from zarr.storage import MemoryStore, StorePath

from daskhet._data.location import Location
from daskhet._data.raw_chunks import unseen_store
from daskhet._data.readers import Reader, joined
from daskhet._data.store import ATTRIBUTE, STORE_VERSION, zarr_store
from daskhet._errors import StoreError, StoreExistsError
from daskhet._types import Span

_METADATA = "zarr.json"
_OLD_METADATA = (".zarray", ".zattrs")
_CHUNK_KEY = re.compile(r"(c[./])?\d+([./]\d+)*(\.[0-9a-f]+\.partial)?")
_FULL_DISK = "Free some space or correct the cause, then write again with overwrite=True. Earlier data there is intact."


@dataclass(frozen=True, repr=False)
class Draft:
    location: Location
    metadata: dict[str, Any]
    witness: str  # a file that every worker must see
    replaces: bool

    @classmethod
    def begin(
        cls,
        location: Location,
        shape: Sequence[int],
        chunks: Sequence[int],
        dtype: np.dtype[Any],
        names: Sequence[str] | None,
        overwrite: bool,
    ) -> "Draft":
        existing = location.files()
        witness = next((name for name in (_METADATA, ".zarray") if name in existing), None)
        if existing and not overwrite:
            raise StoreExistsError(f"{location} already exists. Choose another path, or pass overwrite=True.")
        old = _read_metadata(location) if witness == _METADATA else {}
        if existing and (witness is None or old.get("node_type") == "group"):
            raise StoreExistsError(
                f"{location} exists and is not a Zarr array, so it is left alone. Choose another path."
            )
        separator = "." if any(name.startswith("c/") for name in existing) else "/"
        if encoding := old.get("chunk_key_encoding"):  # it tells live chunks from those of a failed overwrite
            separator = "/" if encoding.get("configuration", {}).get("separator") == "." else "."
        array = zarr.create_array(
            MemoryStore(),
            shape=tuple(shape),
            chunks=tuple(chunks),
            dtype=dtype,
            filters=[TransposeCodec(order=(1, 0))] if len(shape) == 2 else None,  # each column is contiguous
            serializer=BytesCodec(endian="little"),
            compressors=[Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": separator},  # type: ignore[arg-type]
            attributes={ATTRIBUTE: {"version": STORE_VERSION, "complete": False, "columns": names and list(names)}},
            zarr_format=3,
        )
        document = array.metadata.to_buffer_dict(default_buffer_prototype())[_METADATA].to_bytes()
        if not existing:
            location.child(_METADATA).write_bytes(document)
        return cls(location, json.loads(document), witness or _METADATA, bool(existing))

    def write(self, edges: Sequence[int], columns: Span, reader: Reader) -> int:
        """Write whole chunks, which no other task writes, and count their rows."""
        location = self.location
        array = location.attempt("open", self._array)
        if not location.child(self.witness).exists():
            raise unseen_store(location)
        for start, stripe in zip(edges, reader.stream(edges, columns, verify=True), strict=False):
            values = joined(stripe)
            if not np.can_cast(values.dtype, array.dtype):
                raise ValueError(f"X declares the type {array.dtype} but holds {values.dtype}. Correct its dtype.")
            # One chunk at a time: Zarr writes several at once, and when one fails the others carry on unseen.
            width = array.chunks[-1] if array.ndim == 2 else 1
            for left in range(0, values.shape[1], width):
                chunk = values[:, left : left + width]
                first = columns[0] + left
                region = (slice(start, start + len(chunk)), slice(first, first + chunk.shape[1]))[: array.ndim]
                put = partial(array.__setitem__, region, chunk if array.ndim == 2 else chunk[:, 0])
                location.attempt("write to", put, _FULL_DISK)
        return edges[-1] - edges[0]

    def complete(self) -> None:
        present, keys = set(self.location.files()), set(self._keys())
        if absent := keys - present:
            raise StoreError(
                f"Chunk {min(absent)} did not reach {self.location}. Every worker must see the same storage there."
            )
        record = {**self.metadata["attributes"][ATTRIBUTE], "complete": True}
        document = json.dumps({**self.metadata, "attributes": {ATTRIBUTE: record}}, indent=2)
        self.location.child(_METADATA).write_bytes(document.encode())
        self.location.remove_files(
            [name for name in present - keys if _CHUNK_KEY.fullmatch(name) or name in _OLD_METADATA]
        )

    def abandon(self) -> None:
        """Give back the space of the new chunks. A new store stays, marked incomplete."""
        with suppress(OSError):
            if self.replaces and self.location.child(_METADATA).exists():
                live = _read_metadata(self.location).get("chunk_key_encoding")
                if live == self.metadata["chunk_key_encoding"]:
                    return  # the last step went through after all
            keys = set(self._keys())
            self.location.remove_files(
                [name for name in self.location.files() if name in keys or name.endswith(".partial")]
            )

    def _array(self) -> Any:
        store = StorePath(zarr_store(self.location, read_only=False))
        metadata: Any = dict(self.metadata)
        return zarr.Array(zarr.AsyncArray(metadata, store, config={"write_empty_chunks": True}))

    def _keys(self) -> Iterator[str]:
        array = self._array()
        return map(array.metadata.encode_chunk_key, product(*map(range, array.cdata_shape)))


def _read_metadata(location: Location) -> dict[str, Any]:
    try:
        return json.loads(location.child(_METADATA).read_bytes())
    except json.JSONDecodeError:
        return {}
