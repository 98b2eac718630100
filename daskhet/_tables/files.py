"""One file of a table: fetched if it can be read only once, and unpacked."""

import bz2
import gzip
import lzma
import os
import shutil
import sys
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem

from daskhet._data.location import Location

_UNSEEN = "It must stay in place until the work ends, where every worker sees it."


@dataclass(frozen=True)
class File:
    """One file. `partitions` are the key=value folders above it, which hold columns of their own."""

    filesystem: fsspec.AbstractFileSystem
    path: str
    label: str
    size: int
    partitions: dict[str, str] = field(default_factory=dict)
    declared: dict[str, bool] = field(default_factory=dict)
    """The columns that a data lake's log gives the table, and whether each is text."""

    @classmethod
    def of_copy(cls, path: Path, label: str) -> "File":
        return cls(LocalFileSystem(), str(path), label, path.stat().st_size)

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, LocalFileSystem)

    @property
    def is_in_memory(self) -> bool:
        return isinstance(self.filesystem, MemoryFileSystem)

    def is_there(self) -> bool:
        return os.access(self.path, os.R_OK) and os.path.getsize(self.path) == self.size

    @contextmanager
    def open_raw(self) -> Iterator[IO[bytes]]:
        if self.is_local and os.path.isfile(self.path) and os.path.getsize(self.path) != self.size:
            raise ValueError(f"{self.label} changed while it was being read. Wait until it is written, and try again.")
        url = self.path if self.is_local else self.filesystem.unstrip_protocol(self.path)
        place = Location(url, self.filesystem.storage_options)
        with place.attempt("open", lambda: self.filesystem.open(self.path, "rb"), _UNSEEN) as raw:
            yield raw

    def is_packed(self) -> bool:
        with self.open_raw() as raw:
            return self._unpack(raw) is not raw

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the content. Compression is known by its signature, since names often lie."""
        try:
            with self.open_raw() as raw, self._unpack(raw) as stream:
                yield stream
        except (EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{self.label} is damaged or cut short ({error}). Copy or export it again.") from None

    def head(self, size: int) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    def _unpack(self, raw: IO[bytes]) -> Any:
        signature = raw.read(10)
        raw.seek(0)
        if signature.startswith(b"\x1f\x8b"):
            return gzip.open(raw)
        if signature.startswith(b"BZh") and signature.endswith(b"1AY&SY"):
            return bz2.open(raw)
        if signature.startswith(b"\xfd7zXZ"):
            return lzma.open(raw)
        if signature.startswith(b"\x28\xb5\x2f\xfd"):
            return pa.CompressedInputStream(raw, "zstd")
        if signature.startswith(b"PK\x03\x04"):
            return self._only_member(raw)
        return raw

    def _only_member(self, raw: IO[bytes]) -> IO[bytes]:
        archive = zipfile.ZipFile(raw)
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if "[Content_Types].xml" in names or "mimetype" in names:
            raw.seek(0)
            return raw  # a workbook
        if len(names) != 1:
            raise ValueError(f"{self.label} is an archive of {len(names)} files. Unpack it and name the table.")
        return archive.open(names[0])


def is_read_once(location: str) -> bool:
    """Tell whether `location` must be copied before it can be read twice."""
    if location == "-" or Location(location).is_web:
        return True
    return "://" not in location and (Path(location).is_fifo() or location == "/dev/stdin")


def copy_locally(location: str, folder: Path, headers: Mapping[str, Any] | None) -> File:
    """Copy a download, a pipe or standard input into `folder`."""
    copy, web = folder / "table", Location(location, {"headers": headers})
    if web.is_web:
        web.download(copy)
    else:
        is_stdin = location == "-"
        with copy.open("wb") as target, nullcontext(sys.stdin.buffer) if is_stdin else open(location, "rb") as pipe:
            shutil.copyfileobj(pipe, target)
    return File.of_copy(copy, "standard input" if location == "-" else repr(web))
