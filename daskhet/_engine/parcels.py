"""Jobs and sums that are as long as the levels are many, cut to each task's own and compressed for the network."""

import io
import pickle
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from daskhet._blocks.levels import Window

_CODEC = "zstd"


class Parcel(NamedTuple):
    content: bytes
    size: int

    @classmethod
    def of(cls, value: Any, window: Window | None = None) -> "Parcel":
        """Within a window, any part of the value that has `excerpts` gives those in place of its fields."""
        _Pickler(stream := io.BytesIO(), window).dump(value)
        return cls(pa.Codec(_CODEC, 1).compress(stream.getbuffer(), asbytes=True), stream.tell())

    def opened(self) -> Any:
        return pickle.loads(pa.decompress(self.content, self.size, _CODEC))


class _Pickler(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, window: Window | None) -> None:
        super().__init__(stream, 4)  # whose arrays can be written to, as the kernels expect
        self._window = window

    def reducer_override(self, value: Any) -> Any:
        if self._window and hasattr(type(value), "excerpts"):
            return object.__new__, (type(value),), vars(value) | value.excerpts(self._window)
        if type(value) is np.ndarray and value.dtype.kind == "i" and value.ndim == 1 and value.size > 1000:
            steps = np.diff(value, prepend=value[:1] * 0)  # which are small, or repeat, and so do their bytes
            return _from_steps, (steps.view(np.uint8).reshape(value.size, -1).T.copy(), value.dtype)
        return NotImplemented


def _from_steps(digits: Any, dtype: Any) -> Any:
    return digits.T.copy().view(dtype).cumsum(dtype=dtype)
