"""Keep a partition's batches in memory, or in temporary files of Arrow's format, which are mapped and used in place."""

import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from daskhet._data.location import Location
from daskhet._tables.table import Batch, Origin, Places, Use

T = TypeVar("T")
Loader = Callable[[], Iterable[T]]


@dataclass(frozen=True, repr=False)
class Held(Generic[T]):
    items: Sequence[T]
    n_bytes: int

    def __call__(self) -> Iterable[T]:
        return self.items

    def __sizeof__(self) -> int:
        return self.n_bytes


class Codec(Protocol[T]):
    def write(self, item: T, sink: pa.NativeFile) -> None: ...

    def read(self, source: pa.NativeFile) -> T: ...


@dataclass(frozen=True, repr=False)
class Spill(Generic[T]):
    """A file for each item, and last a file with their count."""

    location: Location
    codec: Codec[T]

    def storing(self, items: Iterable[T]) -> Iterator[T]:
        count = 0
        for count, item in enumerate(items, 1):
            self._write(str(count), lambda sink: self.codec.write(item, sink))  # noqa: B023
            yield item
        self._write("count", lambda sink: sink.write(b"%d" % count))

    def __call__(self, skip: int = 0, step: int = 1) -> Iterator[T]:
        for number in range(1 + skip, 1 + int(self._open("count").read()), step):
            yield self.codec.read(self._open(str(number)))

    def remove(self, count: int | None = None) -> None:
        count = int(self._open("count").read()) if count is None else count
        if folder := self.location.parent():
            prefix = self.location.url.rpartition("/")[2]
            folder.remove_files([f"{prefix}-{name}" for name in ("count", *range(1, count + 1))])

    def _write(self, name: str, write: Callable[[pa.NativeFile], object]) -> None:
        file = self._file(name)
        if not file.is_local:
            write(buffer := pa.BufferOutputStream())
            file.write_bytes(buffer.getvalue().to_pybytes())
            return

        def put() -> None:
            # A cluster may run a task twice, and must not cut short a file that is mapped.
            with pa.OSFile(draft := f"{file.url}.{uuid.uuid4().hex}", "w") as sink:
                write(sink)
            os.replace(draft, file.url)

        file.attempt("write", put, "Name a larger disk, which every worker sees, with temp_dir (--temp-dir).")

    def _open(self, name: str) -> pa.NativeFile:
        if not (file := self._file(name)).is_local:
            return pa.BufferReader(file.read_bytes())
        return file.attempt("read", lambda: pa.memory_map(file.url), "Every worker must see temp_dir (--temp-dir).")

    def _file(self, name: str) -> Location:
        return Location(f"{self.location.url}-{name}", self.location.options)


@dataclass(frozen=True)
class BatchCodec:
    uses: Sequence[Use]
    origin: Origin

    def write(self, item: Batch, sink: pa.NativeFile) -> None:
        numbers, columns = item.places.numbers, [item.columns[use] for use in self.uses]
        first: Any = str(numbers.start) if isinstance(numbers, range) else ""
        columns.append(pa.nulls(len(item)) if first else pa.array(np.asarray(numbers)))
        record = pa.record_batch(columns, names=[""] * len(self.uses) + [first])
        with pa.ipc.new_stream(sink, record.schema) as writer:
            writer.write_batch(record)

    def read(self, source: pa.NativeFile) -> Batch:
        record = pa.ipc.open_stream(source).read_next_batch()
        *columns, listed = record.columns
        first = record.schema.names[-1]
        numbers = range(int(first), int(first) + len(record)) if first else listed.to_numpy()
        return Batch(dict(zip(self.uses, columns, strict=True)), Places(self.origin, numbers))
