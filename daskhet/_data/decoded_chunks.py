"""Reads any Zarr array through the Zarr library: compressed, sharded or filtered."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Any

from daskhet._data.location import Location
from daskhet._data.raw_chunks import unseen_store
from daskhet._data.readers import Blocks
from daskhet._data.stamps import Stamp
from daskhet._errors import StoreError
from daskhet._internals import run_on_zarrs_loop
from daskhet._types import Array, Span


@dataclass(frozen=True, repr=False)
class DecodedChunks:
    location: Location
    array: Any
    metadata_name: str
    stamp: Stamp

    def __repr__(self) -> str:
        return f"<chunks of {self.location}>"

    def stream(self, edges: Sequence[int], columns: Span, verify: bool = False) -> Iterator[Blocks]:
        height = self.array.chunks[0]
        top, bottom, block = 0, 0, None
        for start, stop in pairwise(edges):
            if block is None or stop > bottom:
                # Read on to the chunk's end: the next partitions would decode it again.
                top, bottom, block = start, min(-(-stop // height) * height, edges[-1]), None
                block = self.read((top, bottom), columns).reshape(bottom - top, -1)
            yield [(columns[0], block[start - top : stop - top])]

    def read(self, *spans: Span) -> Array:
        """The values within a span of each leading dimension."""
        self.stamp.check()
        spans = spans[: self.array.ndim]
        for key, _ in self._files(spans) if self.array.shards else ():
            if self.location.attempt("read", partial(self._is_empty, key)):  # which Zarr takes for the fill value
                raise StoreError(f"Shard {key} of {self.location} is empty. Restore it, or write the store again.")
        try:
            values = self.location.attempt("read", lambda: self.array[tuple(slice(*span) for span in spans)])
        except StoreError:
            self._name_bad_chunk(spans)
            raise
        # To Zarr, a store that is not there looks like one whose chunks all hold the fill value.
        metadata = self.array.store_path / self.metadata_name
        if not self.location.attempt("read", lambda: run_on_zarrs_loop(metadata.exists())):
            raise unseen_store(self.location)
        return values

    def _is_empty(self, key: str) -> bool:
        shard = self.array.store_path / key
        with suppress(FileNotFoundError):
            return not run_on_zarrs_loop(shard.store.getsize(shard.path))
        return False

    def _files(self, spans: Sequence[Span]) -> Iterator[tuple[str, tuple[slice, ...]]]:
        sizes, spans = (
            self.array.shards or self.array.chunks,
            [*spans, *((0, n) for n in self.array.shape[len(spans) :])],
        )
        ranges = [range(start // size, -(-stop // size)) for (start, stop), size in zip(spans, sizes, strict=True)]
        for position in product(*ranges):
            region = tuple(slice(k * size, (k + 1) * size) for k, size in zip(position, sizes, strict=True))
            yield self.array.metadata.encode_chunk_key(position), region

    def _name_bad_chunk(self, spans: Sequence[Span]) -> None:
        for key, region in self._files(spans):
            remedy = "If the chunk is damaged, restore it or write the store again."
            self.location.attempt(f"read or decode chunk {key} of", partial(self.array.__getitem__, region), remedy)
