"""Maps a local file into memory."""

import ctypes
import mmap
import os
import sys
import weakref
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from daskhet._types import Array

_LEAST_BYTES = 256 << 10  # a smaller file is quicker to copy


def mapped(path: str) -> Array:
    """Its bytes. Python's own maps each keep a file open, and macOS allows a process only 256."""
    is_small = os.path.getsize(path) < _LEAST_BYTES
    with (pa.OSFile if is_small else pa.memory_map)(os.fsencode(path)) as file:
        content = np.frombuffer(buffer := file.read_buffer(), np.uint8)
    if not is_small and sys.platform == "linux":
        weakref.finalize(content, _drop_pages, buffer).atexit = False
    return content


def _drop_pages(buffer: pa.Buffer) -> None:
    """That is most of the work of unmapping, which Arrow would do while it holds Python's lock."""
    _libc().madvise(ctypes.c_void_p(buffer.address), ctypes.c_size_t(buffer.size), mmap.MADV_DONTNEED)


@cache
def _libc() -> Any:
    return ctypes.CDLL(None)
