"""Opens a Zarr array as a source, choosing the quickest way to read it."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore

from daskhet._data.decoded_chunks import DecodedChunks
from daskhet._data.location import Location
from daskhet._data.packing import Packing
from daskhet._data.raw_chunks import RawChunks
from daskhet._data.readers import SMALL_BLOCK_BYTES
from daskhet._data.sources import Source, regular
from daskhet._data.stamps import Stamp
from daskhet._errors import StoreError, StoreNotFoundError, warn
from daskhet._types import StorageOptions

ATTRIBUTE = "daskhet"
STORE_VERSION = 1
DIMENSIONS = "_ARRAY_DIMENSIONS"


def zarr_store(location: Location, read_only: bool) -> Any:
    if location.is_local:
        return LocalStore(location.url, read_only=read_only)
    options = {"use_listings_cache": False, **location.options}
    return FsspecStore.from_url(location.url, storage_options=options, read_only=read_only)


def open_node(argument: str, location: Location) -> Any:
    """The Zarr array or group at a location."""

    def open_() -> Any:
        try:
            return zarr.open(zarr_store(location, read_only=True), mode="r")
        except FileNotFoundError:
            return None

    node = location.attempt("open", open_)
    if node is None:
        raise StoreNotFoundError(
            f"{argument}: there is no Zarr array at {location}. Check the path. "
            "To fit a CSV or Parquet file, use daskhet.fit_formula."
        )
    return node


def opened(argument: str, data: Any, storage_options: StorageOptions) -> tuple[Any, Location]:
    """An array or a group, or the one at a path or URL; and where it lives."""
    if isinstance(data, str | os.PathLike):
        location = Location.of(data, storage_options)
        return open_node(argument, location), location
    store, inner = data.store_path.store, data.store_path.path
    if type(store) is LocalStore:
        location = Location.of(os.path.join(store.root, inner))
        # Reopened, if need be, so that workers can find it.
        return (data if store.root.is_absolute() else open_node("the store", location)), location
    if isinstance(store, FsspecStore):
        protocol = store.fs.protocol if isinstance(store.fs.protocol, str) else store.fs.protocol[0]
        url = store.path if "://" in store.path else f"{protocol}://{store.path}"
        return data, Location(f"{url}/{inner}".rstrip("/"), store.fs.storage_options)
    return data, Location(f"{type(store).__name__}/{inner}".rstrip("/"))


def decoded_chunks(array: Any, location: Location) -> DecodedChunks:
    stamp = Stamp([location.url] if type(array.store_path.store) is LocalStore else [])
    return DecodedChunks(location, array, "zarr.json" if array.metadata.zarr_format == 3 else ".zarray", stamp)


def packing_of(array: Any, location: Location, zero_is_data: bool = False) -> Packing:
    attributes = dict(array.attrs)
    packing = Packing.of(attributes, array.dtype, location)
    # In format 2, xarray marks its arrays by naming their dimensions, and keeps _FillValue as their own fill value.
    if array.metadata.zarr_format == 3 or DIMENSIONS not in attributes or array.fill_value is None:
        return packing
    filled = Packing.of({"_FillValue": array.fill_value}, array.dtype, location)
    if filled.fills == (0,) and not packing.is_scaled and 0 not in packing.fills:  # which is also Zarr's default
        if not zero_is_data:
            warn(
                f"{location} has the fill value 0. Its zeros are read as data, though xarray reads them as missing. "
                "If they are missing, give it the attribute missing_value=0; if not, write it with fill_value=None."
            )
        return packing
    return replace(packing, fills=tuple(dict.fromkeys(packing.fills + filled.fills)))


def from_store(argument: str, array: Any, location: Location) -> Source:
    """The values as they are stored, before `packing_of` decodes them."""
    record = _record(array, location)
    n_rows, width = (*array.shape, 1)[:2]
    height, chunk_width = (*array.chunks, 1)[:2]
    raw = _raw_chunks(array, location, written_here=bool(record))
    is_large = height * chunk_width * array.dtype.itemsize >= 4 * SMALL_BLOCK_BYTES
    names = record.get("columns")
    return Source(
        argument=argument,
        dtype=array.dtype,
        chunks=(regular(n_rows, height), regular(width, chunk_width)),
        is_vector=array.ndim == 1,
        names=tuple(names) if names and len(names) == width else None,
        reader=raw or decoded_chunks(array, location),
        on_driver=isinstance(array.store_path.store, MemoryStore) or location.url.startswith("memory://"),
        in_place=raw is not None and raw.remote is None and is_large,  # such chunks are mapped
    )


def _record(array: Any, location: Location) -> Mapping[str, Any]:
    """What `to_zarr` noted in the store; empty for a store that others wrote."""
    record = array.attrs.get(ATTRIBUTE)
    if record is None:
        return {}
    if not isinstance(record, Mapping) or not isinstance(record.get("version"), int):
        raise StoreError(f"The attribute {ATTRIBUTE!r} of {location} is damaged. Write the store again with to_zarr.")
    if record["version"] > STORE_VERSION:
        raise StoreError(f"The store {location} was written by a newer daskhet. Upgrade daskhet to read it.")
    if record.get("complete") is not True:
        raise StoreError(
            f"The store {location} is incomplete: its writing was interrupted or is still going on. "
            "Wait for it, or write it again with to_zarr(..., overwrite=True)."
        )
    return record


def _raw_chunks(array: Any, location: Location, written_here: bool) -> RawChunks | None:
    """A direct reader, if each chunk is just its values and perhaps a checksum."""
    local = type(array.store_path.store) is LocalStore
    layout = _raw_layout(array)
    if layout is None or not (local or written_here):
        return None
    dtype, order, checksummed = layout
    origin = array.metadata.encode_chunk_key((0,) * array.ndim)
    fill, decoded = array.fill_value if array.fill_value is not None else 0, decoded_chunks(array, location)
    return RawChunks(
        location=location,
        remote=None if local else array.store_path,
        metadata_name=decoded.metadata_name,
        stamp=decoded.stamp,
        key_pattern=origin.replace("0", "{}"),
        chunks=(array.chunks[0], array.chunks[1] if array.ndim == 2 else 1),
        dtype=dtype,
        order=order,
        checksummed=checksummed,
        fill=None if written_here else fill,
    )


def _raw_layout(array: Any) -> tuple[np.dtype[Any], Literal["C", "F"], int] | None:
    metadata = array.metadata
    if array.dtype.kind not in "biuf":
        return None
    if metadata.zarr_format == 2:
        return None if metadata.compressor or metadata.filters else (array.dtype, metadata.order, False)
    codecs = [codec.to_dict() for codec in metadata.codecs]
    order: Literal["C", "F"] = "C"
    if codecs[0]["name"] == "transpose":
        order = "F" if tuple(codecs.pop(0)["configuration"]["order"]) == (1, 0) else "C"
    if [codec["name"] for codec in codecs] != ["bytes", *["crc32c"] * (len(codecs) - 1)]:
        return None
    big_endian = codecs[0].get("configuration", {}).get("endian") == "big"
    return array.dtype.newbyteorder(">" if big_endian else "<"), order, len(codecs) - 1
