"""An integer for each label, from the bytes of an Arrow array of text."""

import numpy as np

from daskhet._kernels.jit import kernel
from daskhet._types import Array

LONG = 10**18  # shorter whole numbers are their own keys, and all other keys are beyond it


@kernel
def keys_of(offsets: Array, text: Array, keys: Array) -> None:
    for i in range(keys.size):
        start, stop = offsets[i], offsets[i + 1]
        first = start + (stop - start > 1 and text[start] == 45)  # after any minus sign
        is_number, number, mixed = 0 < stop - first <= 18 and (text[first] != 48 or stop - start == 1), 0, np.uint64(1)
        for k in range(start, stop):
            if k >= first:
                is_number, number = is_number and 48 <= text[k] <= 57, 10 * number + (text[k] - 48)
            mixed = (mixed ^ np.uint64(text[k])) * np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(32)
        keys[i] = (number if first == start else -number) if is_number else np.int64(mixed >> np.uint64(1)) | (1 << 62)
