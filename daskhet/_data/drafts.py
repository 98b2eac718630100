"""A store while it is being written.

Its metadata marks it complete in one last step. An overwrite puts its chunks beside the old ones, under keys of another
spelling, so until that step the old store is whole, on a disk and on object storage alike.
"""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.codecs import BytesCodec, Crc32cCodec, TransposeCodec
from zarr.storage import MemoryStore, StorePath

from daskhet._data.layouts import REMEMBERED, Layout, keys_to_mark, marker, next_layout
from daskhet._data.location import Location
from daskhet._data.raw_chunks import unseen_store
from daskhet._data.readers import Reader, joined
from daskhet._data.store import ATTRIBUTE, STORE_VERSION, zarr_store
from daskhet._errors import StoreError, StoreExistsError, warn
from daskhet._types import Span

_METADATA = "zarr.json"
_OLD_METADATA = (".zarray", ".zattrs")
_CHUNK_KEY = re.compile(r"(c[./])?\d+([./]\d+)*|c")
_FULL_DISK = "Free some space or correct the cause, then write again with overwrite=True. Earlier data there is intact."


@dataclass(frozen=True, repr=False)
class Draft:
    location: Location
    metadata: dict[str, Any]
    witness: str  # a file that every worker must see
    layout: Layout
    earlier: list[Layout]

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
        old = _read_metadata(location.child(witness)) if witness else {}
        if existing and (witness is None or old.get("node_type") == "group"):
            raise StoreExistsError(
                f"{location} exists and is not a Zarr array, so it is left alone. Choose another path."
            )
        live, earlier = _history(old)
        if existing and live is None:  # the metadata cannot tell which chunks to keep clear of
            live = _guess_layout(existing)
        layout = next_layout(shape, chunks, dtype, live, earlier)
        record = {"version": STORE_VERSION, "complete": False, "columns": names and list(names)}
        document = _document(layout, {**record, "earlier": list(map(asdict, earlier))} if earlier else record)
        if not existing:
            location.child(_METADATA).write_bytes(document)
        return cls(location, json.loads(document), witness or _METADATA, layout, earlier)

    def write(self, edges: Sequence[int], columns: Span, reader: Reader) -> int:
        """Write whole chunks, which no other task writes, and count their rows."""
        location = self.location
        array = location.attempt("open", self._array)
        if not location.child(self.witness).exists():
            raise unseen_store(location)
        for start, partition in zip(edges, reader.stream(edges, columns, verify=True), strict=False):
            values = joined(partition)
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

    def complete(self, attributes: Mapping[str, Any]) -> None:
        present, keys, size = self.location.files(), set(self.layout.keys()), self.layout.chunk_bytes
        if absent := [key for key in keys if present.get(key, 0) not in (size, None)]:
            raise StoreError(
                f"Chunk {min(absent)} did not reach {self.location}. Every worker must see the same storage there."
            )
        self.location.child(_METADATA).write_bytes(json.dumps(self._completed(attributes), indent=2).encode())
        _refresh_copies(self.location, self._completed(attributes))
        old = {name for name in present if _CHUNK_KEY.fullmatch(name)}
        try:
            self._clear((old | keys_to_mark(self.earlier, old)) - keys, present)
            self.location.remove_files([name for name in _OLD_METADATA if name in present])
        except StoreError as error:
            raise StoreError(f"The new array is complete, but files of the old one remain. {error}") from None

    def abandon(self, attributes: Mapping[str, Any]) -> None:
        """Give back the space of the new chunks. A new store stays, marked incomplete."""
        with suppress(OSError):
            present = self.location.files()
            if _METADATA in present and _read_metadata(self.location.child(_METADATA)) == self._completed(attributes):
                return  # the last step went through after all
            self._clear(present.keys() & self.layout.keys(), present)

    def _completed(self, attributes: Mapping[str, Any]) -> dict[str, Any]:
        record = {**self.metadata["attributes"][ATTRIBUTE], "complete": True}
        return {**self.metadata, "attributes": {**attributes, ATTRIBUTE: record}}

    def _clear(self, keys: set[str], present: Mapping[str, int | None]) -> None:
        """Remove chunks, but leave a marker where an earlier reader would take the gap for numbers."""
        marked, content = keys & keys_to_mark(self.earlier, keys), marker(self.earlier)
        self.location.remove_files([*(keys - marked), *(name for name in present if name.endswith(".partial"))])
        self.location.write_each([key for key in marked if present.get(key) != len(content)], content)

    def _array(self) -> Any:
        store = StorePath(zarr_store(self.location, read_only=False))
        metadata: Any = dict(self.metadata)
        # Zarr would otherwise delete a chunk of the fill value, by a call that reads the path as a pattern.
        return zarr.Array(zarr.AsyncArray(metadata, store, config={"write_empty_chunks": True}))


def _document(layout: Layout, record: dict[str, Any]) -> bytes:
    array = zarr.create_array(
        MemoryStore(),
        shape=tuple(layout.shape),
        chunks=tuple(layout.chunks),
        dtype=layout.dtype,
        fill_value=np.nan if layout.nan_fill else 0,
        filters=[TransposeCodec(order=(1, 0))] if len(layout.shape) == 2 else None,  # each column is contiguous
        serializer=BytesCodec(endian="little"),
        compressors=[Crc32cCodec()] * (layout.checksums or 1),
        chunk_key_encoding={"name": layout.encoding, "separator": layout.separator},  # type: ignore[arg-type]
        attributes={ATTRIBUTE: record},
        zarr_format=3,
    )
    return array.metadata.to_buffer_dict(default_buffer_prototype())[_METADATA].to_bytes()


def _read_metadata(file: Location) -> dict[str, Any]:
    content = file.read_bytes()
    with suppress(ValueError):
        if isinstance(metadata := json.loads(content), dict):
            return metadata
    return {}


def _history(metadata: Mapping[str, Any]) -> tuple[Layout | None, list[Layout]]:
    """An array's layout, and those that readers may hold, the newest last. As much of them as can be understood."""
    live, earlier = None, []
    with suppress(LookupError, TypeError, AttributeError):
        record = (metadata.get("attributes") or {}).get(ATTRIBUTE, {})
        live = Layout.of(metadata, written_here=bool(record))
        earlier = [live] if record.get("complete", True) else []
        earlier[:0] = [layout for fields in record.get("earlier", []) if (layout := Layout(**fields)) != live]
    return live, earlier[-REMEMBERED:]


def _guess_layout(files: Mapping[str, int | None]) -> Layout | None:
    key = max(filter(_CHUNK_KEY.fullmatch, files), key=lambda name: files[name] or 0, default=None)
    if key is None:
        return None
    ones = [1] * len(re.findall(r"\d+", key))
    return Layout("default" if key[0] == "c" else "v2", "/" if "/" in key else ".", ones, ones, "", None, False)


def _refresh_copies(array: Location, metadata: dict[str, Any]) -> None:
    """Update the copies of an array's metadata that the groups above it may keep."""
    group = array.parent()
    while group is not None and _refresh(group, array.url.removeprefix(group.url).lstrip("/"), metadata):
        group = group.parent()


def _refresh(group: Location, name: str, metadata: dict[str, Any]) -> bool:
    """Whether this is a group, which another may hold."""
    if (document := _read_group(group.child("zarr.json"))).get("node_type") == "group":
        copies = (document.get("consolidated_metadata") or {}).get("metadata", {})
        if name in copies:
            copies[name] = metadata
            _write_group(group.child("zarr.json"), document)
        return True
    if not _read_group(group.child(".zgroup")):
        return False
    # A group of format 2 cannot hold an array of format 3.
    copies = (document := _read_group(group.child(".zmetadata"))).get("metadata", {})
    if copies.pop(f"{name}/.zarray", None):
        copies.pop(f"{name}/.zattrs", None)
        _write_group(group.child(".zmetadata"), document)
    return True


def _read_group(file: Location) -> dict[str, Any]:
    with suppress(StoreError):  # absent, or outside what this user may read
        return _read_metadata(file)
    return {}


def _write_group(file: Location, document: dict[str, Any]) -> None:
    try:
        file.write_bytes(json.dumps(document, indent=2).encode())
    except StoreError as error:
        warn(f"The array is written, but its group describes the old one: run zarr.consolidate_metadata on it. {error}")
