"""Lines: some dense columns of a few thousand rows, copied out as float64, and their weighted products.

A line may be longer than the rows that it holds, so that each starts on a cache line.
"""

from typing import NamedTuple

import numpy as np

from daskhet._kernels.instructions import add_four, greater, lesser, prefetch, set_four
from daskhet._kernels.jit import kernel, lean_kernel
from daskhet._types import Array, Floats, Indices

MOST_OWN_LINES = 160  # beyond these BLAS was quicker, with OpenBLAS on Zen 4
UNWEIGHTED = np.empty(0)
_FAR = 6.0  # standard deviations
_AHEAD = 16  # rows; the processor is slow to resume fetching after a spell of arithmetic
_RUN = 512  # rows of which eight lines fit a level 1 cache of 32 KiB


def new_lines(height: int, length: int) -> Floats:
    # An odd number of whole cache lines each, so that no load straddles two and no two lines compete for one set.
    length = (-(-length // 8) | 1) * 8
    buffer = np.empty(height * length + 8)
    skip = -buffer.__array_interface__["data"][0] % 64 // 8
    return buffer[skip : skip + height * length].reshape(height, length)


def new_scratch() -> Floats:
    return new_lines(4, _RUN)


@lean_kernel
def gather_by_column(flat: Array, step: int, width: int, n: int, columns: Indices, centre: Floats, out: Floats) -> None:
    """Set `out[k]` to the centred column `columns[k]`, for those that lie in this block."""
    for k in range(columns.size):
        if 0 <= columns[k] < width:
            source, target, c = flat[columns[k] * step :], out[k], centre[k]
            for i in range(n):
                target[i] = source[i] - c


@lean_kernel
def gather_by_row(flat: Array, step: int, width: int, n: int, columns: Indices, centre: Floats, out: Floats) -> None:
    for i in range(0, n - 3, 4):
        x0, x1, x2, x3 = flat[i * step :], flat[(i + 1) * step :], flat[(i + 2) * step :], flat[(i + 3) * step :]
        for k in range(columns.size):
            j, c = np.uintp(columns[k]), centre[k]  # unsigned, so that a column to the left is also out of range
            if j < np.uintp(width):
                prefetch(x0, (_AHEAD + (k & 3)) * step + columns[k])
                set_four(out, k * out.shape[1] + i, (x0[j] - c, x1[j] - c, x2[j] - c, x3[j] - c))
    for i in range(n - n % 4, n):
        for k in range(columns.size):
            if 0 <= columns[k] < width:
                out[k, i] = flat[i * step + columns[k]] - centre[k]


class LineProducts:
    """Adds up Σ weight · left · right' over runs of rows, for weights of any sign."""

    def __init__(self, left: Floats, right: Floats) -> None:
        self._left, self._right = left, right
        # BLAS spends most of its time on few lines in copying them into its own layout.
        self._scaled = new_scratch() if len(left) * len(right) <= MOST_OWN_LINES**2 else None
        self._total = np.zeros((-(-len(left) // 4) * 4, -(-len(right) // 4) * 4))

    def add(self, n: int, weights: Floats) -> None:
        """With what the lines hold now. Empty weights are all 1."""
        left, right = self._left, self._right
        if self._scaled is not None:
            _small_gram(left, right, n, weights, left is right, self._scaled, self._total)
            return
        total, left, right = self._total[: len(left), : len(right)], left[:, :n], right[:, :n]
        if self._left is not self._right:
            total += left @ (right * weights if weights.size else right).T
            return
        # A matrix times its own transpose takes half the work.
        scaled = left * np.sqrt(np.abs(weights)) if weights.size else left
        if (negative := weights < 0).any():
            minus, scaled = (np.compress(rows, scaled, axis=1) for rows in (negative, ~negative))
            total -= minus @ minus.T
        total += scaled @ scaled.T

    def total(self) -> Floats:
        gram = self._total[: len(self._left), : len(self._right)]
        if self._left is self._right and self._scaled is not None:
            _mirror(gram)
        return gram


@kernel
def _mirror(lower: Floats) -> None:
    for a in range(len(lower)):
        for b in range(a):
            lower[b, a] = lower[a, b]


@lean_kernel
def _small_gram(
    left: Floats, right: Floats, n: int, weights: Floats, symmetric: bool, scaled: Floats, out: Floats
) -> None:
    end, last = len(left) - 1, len(right) - 1
    for start in range(0, n, _RUN):
        first, size = np.uintp(start), np.uintp(min(_RUN, n - start))
        for a in range(0, end + 1, 4):
            for k in range(4):
                source, target = left[min(a + k, end)], scaled[k]
                for i in range(size):
                    target[i] = source[first + i] * (weights[first + i] if weights.size else 1.0)
            # Four lines against four: sixteen sums stay in registers, and each load serves four products.
            for b in range(0, a + 1 if symmetric else last + 1, 4):
                r0, r1, r2, r3 = right[b], right[min(b + 1, last)], right[min(b + 2, last)], right[min(b + 3, last)]
                s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = 0.0
                for i in range(size):
                    x0, x1, x2, x3 = scaled[0, i], scaled[1, i], scaled[2, i], scaled[3, i]
                    y0, y1, y2, y3 = r0[first + i], r1[first + i], r2[first + i], r3[first + i]
                    s00, s01, s02, s03 = s00 + x0 * y0, s01 + x0 * y1, s02 + x0 * y2, s03 + x0 * y3
                    s10, s11, s12, s13 = s10 + x1 * y0, s11 + x1 * y1, s12 + x1 * y2, s13 + x1 * y3
                    s20, s21, s22, s23 = s20 + x2 * y0, s21 + x2 * y1, s22 + x2 * y2, s23 + x2 * y3
                    s30, s31, s32, s33 = s30 + x3 * y0, s31 + x3 * y1, s32 + x3 * y2, s33 + x3 * y3
                at, width = a * out.shape[1] + b, out.shape[1]
                add_four(out, at, (s00, s01, s02, s03))
                add_four(out, at + width, (s10, s11, s12, s13))
                add_four(out, at + 2 * width, (s20, s21, s22, s23))
                add_four(out, at + 3 * width, (s30, s31, s32, s33))


@kernel
def power_sums(values: Floats, weights: Floats, out: Floats) -> None:
    """Add Σ weights · values^(k + 1) to `out[k]`. Overwrites `weights`."""
    for start in range(0, values.size, 1024):
        x, term = values[start : start + 1024], weights[start : start + 1024]
        for k in range(out.size):
            total = 0.0
            for i in range(x.size):
                term[i] *= x[i]
                total += term[i]
            out[k] += total


class Notes(NamedTuple):
    """What the first read notes of each line but the first, which is ones. Any of these may be empty."""

    weights: Floats  # rows with none are passed over
    ranges: Floats
    leverage: Floats  # gains each row's share of the squares of those lines that have far values


NO_NOTES = Notes(UNWEIGHTED, np.empty((2, 0)), UNWEIGHTED)


@lean_kernel
def take_notes(lines: Floats, start: int, n: int, weights: Floats, ranges: Floats, leverage: Floats) -> None:
    counted, shares, first = weights[start:], leverage[start:], 0
    while weights.size and first < n and not counted[first] > 0:
        first += 1
    for k in range(ranges.shape[1] if first < n else 0):
        line, total, squares = lines[k + 1], 0.0, 0.0
        low = high = stand_in = line[first] if line[first] == line[first] else 0.0  # NaN is refused later
        for i in range(np.uintp(n)):
            x = line[i]
            value = x if (x == x) & (weights.size == 0 or counted[i] > 0) else stand_in
            low, high, total, squares = lesser(low, value), greater(high, value), total + x, squares + x * x
        ranges[0, k], ranges[1, k] = min(ranges[0, k], low), max(ranges[1, k], high)
        mean = total / n
        if (squares := squares - total * mean) > 0 and n * max(high - mean, mean - low) ** 2 > _FAR**2 * squares:
            for i in range(n if leverage.size else 0):
                shares[i] += (line[i] - mean) ** 2 / squares


@kernel
def grams_of_blocks(
    flats: tuple[Array, ...],
    last: Floats,
    layout: Indices,
    positions: Indices,
    centre: Floats,
    n_rows: int,
    length: int,
    weights: Floats,
    buffers: tuple[Floats, Floats],
    notes: tuple[Floats, Floats, Floats],
    totals: Floats,
) -> None:
    """Gather `length` rows at a time, take notes and add a Gram matrix for each line of weights, all without Python.

    `layout` has each block's width and steps, and `positions` where its columns go. The final block is `last`.
    """
    lines, scaled = buffers
    for start in range(0, n_rows, length):
        n = min(length, n_rows - start)
        for b in range(len(layout) - 1):
            width, row_step, column_step = layout[b]
            if row_step == 1:
                gather_by_column(flats[b][start:], column_step, width, n, positions[b], centre, lines[1:])
            else:
                gather_by_row(flats[b][start * row_step :], row_step, width, n, positions[b], centre, lines[1:])
        gather_by_column(last[start:], layout[-1, 2], layout[-1, 0], n, positions[-1], centre, lines[1:])
        take_notes(lines, start, n, *notes)
        for k in range(len(totals)):
            _small_gram(lines, lines, n, weights[k][start : start + n], True, scaled, totals[k])
    for k in range(len(totals)):
        _mirror(totals[k])
