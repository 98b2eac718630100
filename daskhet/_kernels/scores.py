"""Products of standardized columns with many vectors, in float32.

A value is missing if it is NaN or equals `code`, and then it counts as its column's `fill`.
"""

import numpy as np

from daskhet._kernels.jit import kernel
from daskhet._types import Array, Floats

_RUN = 4096
_LARGEST_SCORE = np.float32(1e18)  # a row with no weight may be wild, and 0 × infinity is not 0


@kernel
def scores_by_column(
    flat: Array, step: int, code: float, fill: Floats, factor: Floats, lines: Array, top: int, n_rows: int, out: Floats
) -> None:
    """Add each standardized column's products with the float32 lines, from their row `top` on, to its row of `out`."""
    held, end, last = np.empty((4, _RUN), np.float32), len(out) - 1, len(lines) - 1
    for j in range(0, end + 1, 4):
        for start in range(0, n_rows, _RUN):
            size = np.uintp(min(_RUN, n_rows - start))
            for k in range(4):
                column = min(j + k, end)
                at, column_fill, column_factor = np.uintp(column * step + start), fill[column], factor[column]
                for i in range(size):
                    held[k, i] = _standard(np.float64(flat[at + i]), code, column_fill, column_factor)
            # Four columns against four lines. BLAS would spend as long in copying the columns.
            for b in range(0, last + 1, 4):
                b1, b2, b3, at = min(b + 1, last), min(b + 2, last), min(b + 3, last), np.uintp(top + start)
                s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = np.float32(0)
                s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = np.float32(0)
                for i in range(size):
                    x0, x1, x2, x3 = held[0, i], held[1, i], held[2, i], held[3, i]
                    y0, y1, y2, y3 = lines[b, at + i], lines[b1, at + i], lines[b2, at + i], lines[b3, at + i]
                    s00, s01, s02, s03 = s00 + x0 * y0, s01 + x0 * y1, s02 + x0 * y2, s03 + x0 * y3
                    s10, s11, s12, s13 = s10 + x1 * y0, s11 + x1 * y1, s12 + x1 * y2, s13 + x1 * y3
                    s20, s21, s22, s23 = s20 + x2 * y0, s21 + x2 * y1, s22 + x2 * y2, s23 + x2 * y3
                    s30, s31, s32, s33 = s30 + x3 * y0, s31 + x3 * y1, s32 + x3 * y2, s33 + x3 * y3
                sums = (s00, s01, s02, s03, s10, s11, s12, s13, s20, s21, s22, s23, s30, s31, s32, s33)
                for k in range(16):
                    if j + k // 4 <= end and b + k % 4 <= last:
                        out[j + k // 4, b + k % 4] += sums[k]


@kernel
def standardize_by_row(flat: Array, step: int, code: float, fill: Floats, factor: Floats, out: Array) -> None:
    """Into `out`, which is float32 and rows by columns."""
    for i in range(len(out)):
        x, line = flat[i * step :], out[i]
        for j in range(line.size):
            line[j] = _standard(np.float64(x[j]), code, fill[j], factor[j])


@kernel
def _standard(value: float, code: float, fill: float, factor: float) -> np.float32:
    sums = np.float32((value - fill) * factor)
    return sums if (abs(sums) < _LARGEST_SCORE) & (value != code) else np.float32(0)
