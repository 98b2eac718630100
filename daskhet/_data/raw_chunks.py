"""Reads uncompressed Zarr chunks in place: a local chunk is mapped into memory, not copied."""

import asyncio
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

import crc32c
import numpy as np

from daskhet._data.location import Location
from daskhet._data.mapping import mapped
from daskhet._data.readers import Blocks, crop, stack
from daskhet._data.stamps import Stamp
from daskhet._errors import StoreError
from daskhet._internals import run_on_zarrs_loop
from daskhet._types import Array, Span

REWRITE = (
    "If the store was overwritten after you opened it, open it again. "
    "Otherwise restore it from a copy, or write it again with to_zarr(..., overwrite=True)."
)
CHECKSUM_BYTES = 4


def unseen_store(location: Location) -> StoreError:
    import socket

    return StoreError(
        f"The store {location} cannot be seen from process {os.getpid()} on {socket.gethostname()}. "
        "Every worker needs it under the same path: mount it there, or use object storage."
    )


@dataclass(frozen=True, repr=False)
class RawChunks:
    location: Location
    remote: Any  # the Zarr store path, unless the chunks are local files
    metadata_name: str
    key_pattern: str
    chunks: Span
    dtype: np.dtype[Any]
    order: Literal["C", "F"]
    checksummed: int  # how many times; the first checksum covers the values
    stamp: Stamp
    fill: Any  # what an absent chunk holds; None where every chunk must exist

    def __repr__(self) -> str:
        return f"<chunks of {self.location}>"

    def stream(self, edges: Sequence[int], columns: Span, verify: bool = False) -> Iterator[Blocks]:
        self.stamp.check()
        height, width = self.chunks
        across = range(columns[0] // width, -(-columns[1] // width))
        loaded = -1
        blocks: Blocks = []
        for start, stop in pairwise(edges):
            parts = []
            for down in range(start // height, -(-stop // height)):
                top = down * height
                if down != loaded:
                    blocks = []  # let go of the last row of chunks first
                    # Of the tasks that share a tall chunk, the one with its first row checks it.
                    arrays = self._load(down, across, self.remote is not None or (verify and start <= top))
                    loaded, blocks = down, [(k * width, array) for k, array in zip(across, arrays, strict=True)]
                    del arrays
                parts.append(crop(blocks, max(start - top, 0), stop - top, columns))
            yield stack(parts)

    def _load(self, down: int, across: range, verify: bool) -> list[Array]:
        keys = [self.key_pattern.format(down, k) for k in across]
        if self.remote is not None:
            return self.location.attempt(f"read chunk {keys[0]} of", lambda: self._download(keys))
        return [self._decode(key, self._map(key), verify) for key in keys]

    def _download(self, keys: list[str]) -> list[Array]:
        async def fetch() -> list[Any]:
            return await asyncio.gather(*((self.remote / key).get() for key in keys))

        contents = [None if buffer is None else buffer.as_numpy_array() for buffer in run_on_zarrs_loop(fetch())]
        lacks_chunks = any(content is None for content in contents)
        if lacks_chunks and not run_on_zarrs_loop((self.remote / self.metadata_name).exists()):
            raise unseen_store(self.location)
        return [self._decode(key, content, True) for key, content in zip(keys, contents, strict=True)]

    def _map(self, key: str) -> Array | None:
        try:
            return mapped(f"{self.location.url}/{key}")
        except FileNotFoundError:
            if not os.path.exists(f"{self.location.url}/{self.metadata_name}"):
                raise unseen_store(self.location) from None
            return None
        except OSError as error:
            raise StoreError(f"Could not read chunk {key} of {self.location} ({error}). Check the disk.") from None

    def _decode(self, key: str, content: Array | None, verify: bool) -> Array:
        if content is None:
            if self.fill is None:
                raise StoreError(f"Chunk {key} of {self.location} is missing. {REWRITE}")
            return np.full(self.chunks, self.fill, self.dtype, self.order)
        size = self.chunks[0] * self.chunks[1] * self.dtype.itemsize
        expected = size + CHECKSUM_BYTES * self.checksummed
        if len(content) != expected:
            raise StoreError(
                f"Chunk {key} of {self.location} is truncated or damaged: "
                f"it has {len(content):,} bytes, not {expected:,}. {REWRITE}"
            )
        raw = content.view(np.uint8)
        raw.flags.writeable = False
        checksum = int.from_bytes(raw[size : size + CHECKSUM_BYTES], "little")
        # This library lets go of Python's lock, which the one that Zarr uses does not.
        if verify and self.checksummed and crc32c.crc32c(raw[:size].data) != checksum:
            raise StoreError(f"Chunk {key} of {self.location} is damaged: its checksum does not match. {REWRITE}")
        return raw[:size].view(self.dtype).reshape(self.chunks, order=self.order)
