"""Loops over a coded block. A row with code c has k entries, at c·k to c·k + k - 1 of a table.

They are its `values`, which have k lines. With no lines, k is 1 and the entry is 1. Empty weights are all 1.
"""

import numpy as np

from daskhet._kernels.instructions import add_four
from daskhet._kernels.jit import kernel, lean_kernel
from daskhet._types import Array, Floats


@kernel
def forward(codes: Array, values: Floats, table: Floats, mean: Floats, log_variance: Floats) -> None:
    k = np.uintp(len(values))
    if not k:
        for i in range(codes.size):
            mean[i] += table[codes[i], 0]
            log_variance[i] += table[codes[i], 1]
    for j in range(k):
        line = values[j]
        for i in range(codes.size):
            at = codes[i] * k + np.uintp(j)
            mean[i] += table[at, 0] * line[i]
            log_variance[i] += table[at, 1] * line[i]


@kernel
def backward(codes: Array, values: Floats, u: Floats, v: Floats, table: Floats) -> None:
    k = np.uintp(len(values))
    if not k:
        for i in range(codes.size):
            table[codes[i], 0] += u[i]
            table[codes[i], 1] += v[i]
    for j in range(k):
        line = values[j]
        for i in range(codes.size):
            at = codes[i] * k + np.uintp(j)
            table[at, 0] += u[i] * line[i]
            table[at, 1] += v[i] * line[i]


@lean_kernel
def with_lines(
    codes: Array, values: Floats, start: int, stop: int, lines: Floats, weights: Floats, out: Floats
) -> None:
    """Add the weighted products of some rows with dense lines, which hold just those rows, four lines at a time."""
    k, last, first = np.uintp(max(len(values), 1)), len(lines) - 1, np.uintp(start)
    for j in range(k):
        for h in range(0, last + 1, 4):
            a, b, c, d = lines[h], lines[min(h + 1, last)], lines[min(h + 2, last)], lines[min(h + 3, last)]
            for i in range(np.uintp(stop - start)):
                factor = (weights[first + i] if weights.size else 1.0) * (values[j, first + i] if len(values) else 1.0)
                at = np.intp(codes[first + i] * k + np.uintp(j)) * out.shape[1] + h
                add_four(out, at, (factor * a[i], factor * b[i], factor * c[i], factor * d[i]))


@kernel
def cross(codes: Array, values: Floats, others: Array, other_values: Floats, weights: Floats, out: Floats) -> None:
    """Add the weighted cross-tabulation of two blocks. With no `others`, each code meets only itself."""
    k, m = np.uintp(max(len(values), 1)), np.uintp(max(len(other_values), 1))
    for j in range(k):
        for h in range(m):
            for i in range(codes.size):
                factor = (weights[i] if weights.size else 1.0) * (values[j, i] if len(values) else 1.0)
                column = (others[i] * m if others.size else np.uintp(0)) + np.uintp(h)
                out[codes[i] * k + np.uintp(j), column] += factor * (other_values[h, i] if len(other_values) else 1.0)


@kernel
def entry_ranges(codes: Array, values: Floats, weights: Floats, low: Floats, high: Floats) -> None:
    """Widen each entry's range to the rows that have a weight."""
    k = np.uintp(max(len(values), 1))
    for j in range(k):
        for i in range(codes.size):
            if not weights.size or weights[i] > 0:
                at, value = codes[i] * k + np.uintp(j), values[j, i] if len(values) else 1.0
                low[at], high[at] = min(low[at], value), max(high[at], value)


@kernel
def column_ranges(indptr: Array, indices: Array, data: Floats, k: int, low: Floats, high: Floats, out: Floats) -> None:
    """Set the two lines of `out` to bounds on the columns of a coding, which are exact where k is 1."""
    width, n_seen = out.shape[1], 0
    bounds, last, touched = np.zeros((2, width)), np.full(width, -1), np.zeros(width, np.int64)
    for first in range(0, low.size, k):
        if low[first] > high[first]:
            continue
        n_seen += 1
        for entry in range(first, first + k):
            for at in range(indptr[entry], indptr[entry + 1]):
                column, one, other = indices[at], data[at] * low[entry], data[at] * high[entry]
                if last[column] != first:
                    last[column], touched[column], bounds[0, column], bounds[1, column] = (
                        first,
                        touched[column] + 1,
                        0,
                        0,
                    )
                bounds[0, column] += min(one, other)
                bounds[1, column] += max(one, other)
        for column in indices[indptr[first] : indptr[first + k]]:
            out[0, column], out[1, column] = (
                min(out[0, column], bounds[0, column]),
                max(out[1, column], bounds[1, column]),
            )
    for column in range(width):
        if touched[column] < n_seen:
            out[0, column], out[1, column] = min(out[0, column], 0.0), max(out[1, column], 0.0)


@kernel
def expand(codes: Array, values: Floats, table: Floats, out: Floats) -> None:
    """Add a few columns to the lines of `out`. `table` has a line of entries for each."""
    k = np.uintp(max(len(values), 1))
    for line in range(len(table)):
        entries, target = table[line], out[line]
        for j in range(k):
            for i in range(codes.size):
                target[i] += entries[codes[i] * k + np.uintp(j)] * (values[j, i] if len(values) else 1.0)
