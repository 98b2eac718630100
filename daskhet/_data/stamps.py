"""Tells whether a worker's copy of some local files is what the driver has at the same path."""

import hashlib
import os
import socket
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

from daskhet._errors import StoreError

SAMPLED_BYTES = 64 << 20
_NEWEST, _PIECES = 8, 16

Marks = tuple[tuple[str, int, int, bytes], ...]  # of some files: the path, size, time and checksum


class Stamp:
    """Of files, or the newest in folders, which is where an older copy differs. It is taken when first sent."""

    def __init__(self, paths: Sequence[str], n_bytes: int = SAMPLED_BYTES, sent: Marks = ()) -> None:
        self._paths, self._n_bytes, self._sent = paths, n_bytes, sent

    def __reduce__(self) -> tuple[Any, ...]:
        return Stamp, ((), self._n_bytes, self._sent or self._marks)

    def check(self) -> None:
        if self._sent:
            _check(self._sent, self._n_bytes)

    @cached_property
    def _marks(self) -> Marks:
        files = [path for path in self._paths if os.path.isfile(path)]
        for folder in filter(os.path.isdir, self._paths):
            below = [f"{parent}/{name}" for parent, _, names in os.walk(folder) for name in names if name[0] != "."]
            below = sorted(filter(os.path.isfile, below), key=os.path.getmtime)
            files += dict.fromkeys([*below[-_NEWEST:], *below[:: 1 + len(below) // _NEWEST]])
        share = self._n_bytes // max(len(files), 1)
        return tuple((path, *_size_and_time(path), _checksum(path, share)) for path in files)


@lru_cache(1024)
def _check(marks: Marks, n_bytes: int) -> None:
    if not any(os.path.exists(path) for path, *_ in marks):
        return  # the reader says so
    for path, size, time, checksum in marks:
        here = _size_and_time(path) if os.path.exists(path) else (-1, 0)
        if here != (size, time) and (here[0] != size or _checksum(path, n_bytes // len(marks)) != checksum):
            raise StoreError(
                f"Process {os.getpid()} on {socket.gethostname()} has another version of {path} than the client, or "
                "none. Copy the data there again, or put it where every worker shares it. If it was written "
                "meanwhile, open it again."
            )


def _size_and_time(path: str) -> tuple[int, int]:
    return (about := os.stat(path)).st_size, about.st_mtime_ns


def _checksum(path: str, n_bytes: int) -> bytes:
    """Of the whole file, or of evenly spread pieces. A CRC would not do: it is the same for all that end in theirs."""
    size, length, checksum = os.path.getsize(path), max(n_bytes // _PIECES, 4096), hashlib.sha256()
    with open(path, "rb") as file:
        for start in sorted({max(size - length, 0) * k // (_PIECES - 1) for k in range(_PIECES)}):
            file.seek(max(start, file.tell()))
            checksum.update(file.read(length))
    return checksum.digest()
