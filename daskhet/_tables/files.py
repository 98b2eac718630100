"""One file of a table: fetched if it can be read only once, and unpacked."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem

from daskhet._data.location import Location
from daskhet._data.stamps import SAMPLED_BYTES, Stamp
from daskhet._errors import StoreError

NOTES = re.compile(r"(readme|licen[cs]e)\b|~\$", re.IGNORECASE)
_FIRST_FETCH, _MOST_FETCHED = 1 << 16, 1 << 24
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
    n_files: int = 1  # of its table
    _stamp: Stamp = field(init=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_stamp", Stamp([self.path] * self.is_local, SAMPLED_BYTES // self.n_files))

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
        with suppress(OSError, StoreError):
            self._stamp.check()
            return os.access(self.path, os.R_OK) and os.path.getsize(self.path) == self.size
        return False

    @contextmanager
    def open_raw(self, reads_ahead: bool = True) -> Iterator[IO[bytes]]:
        if self.is_local and os.path.isfile(self.path) and os.path.getsize(self.path) != self.size:
            raise ValueError(f"{self.label} changed while it was being read. Wait until it is written, and try again.")
        self._stamp.check()
        raw: Any
        if self.is_local:
            raw = Location(self.path).attempt("open", lambda: open(self.path, "rb"), _UNSEEN)  # noqa: SIM115
        else:
            raw = io.BufferedReader(_Remote(self, _FIRST_FETCH)) if reads_ahead else _Remote(self, 0)
        with raw:
            yield raw

    def is_packed(self) -> bool:
        with self.open_raw(False) as raw:
            return self._unpack(raw) is not raw

    @contextmanager
    def open(self, reads_ahead: bool = True) -> Iterator[IO[bytes]]:
        """Open the content. Compression is known by its signature, since names often lie."""
        try:
            with self.open_raw(reads_ahead) as raw, self._unpack(raw) as stream:
                yield stream
        except (EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"{self.label} is damaged or cut short ({error}). Copy or export it again.") from None

    def head(self, size: int) -> bytes:
        with self.open(False) as stream:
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
        names = [name for name in names if not NOTES.match(name.rpartition("/")[2])] or names
        if len(names) != 1:
            raise ValueError(f"{self.label} is an archive of {len(names)} files. Unpack it and name the table.")
        return archive.open(names[0])


class _Remote(io.RawIOBase):
    """Fetches what is asked for, with retries. With `ahead` it fetches more, the longer it is read in sequence."""

    def __init__(self, file: File, ahead: int) -> None:
        self._file, self._least, self._ahead, self._at, self._start = file, ahead, ahead, 0, 0
        self._held: Any = b""
        self._place = Location(file.filesystem.unstrip_protocol(file.path), file.filesystem.storage_options)

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = max(offset + (0, self._at, self._file.size)[whence], 0)
        return self._at

    def readinto(self, out: Any) -> int:
        file, start, end = self._file, self._at, self._start + len(self._held)
        part = self._held[start - self._start :][: len(out)] if self._start <= start else b""
        if (at := start + len(part)) < (stop := min(start + len(out), file.size)):
            self._ahead = min(4 * self._ahead, _MOST_FETCHED) if at == end else self._least
            end = min(max(stop, at + self._ahead), file.size)
            fetched = self._place.attempt("read", lambda: file.filesystem.cat_file(file.path, start=at, end=end))
            if len(fetched) != end - at:
                raise StoreError(f"{file.label} changed while it was being read. Wait until it is written.")
            self._start, self._held, part = at, memoryview(fetched), bytes(part) + fetched[: stop - at]
        memoryview(out).cast("B")[: len(part)] = part
        self._at += len(part)
        return len(part)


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
