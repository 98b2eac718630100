"""Loops over a sparse symmetric matrix, of which the diagonal and all above it are kept, row by row.

A row of data has coded entries, at rising places `at`, and then dense ones, which take the matrix's last places. Two
places that meet in a row of data always have a value, even if it is 0.
"""

import numpy as np

from daskhet._kernels.jit import exact_kernel, kernel
from daskhet._types import Array, Floats

Upper = tuple[Array, Array, Floats]  # where each row starts, and its columns and values


@kernel
def tabulate(at: Array, coded: Floats, dense: Floats, weights: Floats, places: Array) -> tuple[Array, Floats]:
    """The weighted products of the coded entries with all later ones, under the sorted keys row · width + column.

    `at` points into `places`, which has those of the matrix that these rows meet.
    """
    (n, m), d, size, width = at.shape, dense.shape[1], places.size, places[-1] + 1
    ends = np.zeros(size + 1, np.uint32)
    for place in at.ravel():
        ends[place + 1] += 1
    room = n * m * (m + 1) // 2 + d * np.count_nonzero(ends)
    for place in range(size):
        ends[place + 1] += ends[place]
    members = np.empty(n * m, np.uint32)
    for i in range(n):
        for place in at[i]:
            members[ends[place]] = i
            ends[place] += 1

    keys, sums, count = np.empty(room, np.int64), np.empty(room), 0
    line, is_met, tail, start = np.zeros(size), np.zeros(size, np.bool_), np.zeros(d), 0
    for place in range(size):
        if start == ends[place]:
            continue
        first, slot = count, 0
        while at[members[start], slot] != place:
            slot += 1
        for member in range(start, ends[place]):
            i = members[member]
            factor = weights[i] * coded[i, slot]
            for j in range(slot, m):
                line[at[i, j]] += factor * coded[i, j]
                if not is_met[at[i, j]]:
                    is_met[at[i, j]], keys[count] = True, at[i, j]
                    count += 1
            for j in range(d):
                tail[j] += factor * dense[i, j]
        _sort(keys, first, count)
        for k in range(first, count):
            sums[k], line[keys[k]], is_met[keys[k]] = line[keys[k]], 0.0, False
            keys[k] = places[place] * width + places[keys[k]]
        for j in range(d):
            keys[count], sums[count], tail[j] = places[place] * width + width - d + j, tail[j], 0.0
            count += 1
        start = ends[place]
    return keys[:count], sums[:count]


@kernel
def _sort(keys: Array, start: int, stop: int) -> None:
    """Shell's sort, which is quick on the few keys that most rows have, and to compile."""
    gap = stop - start
    while gap > 1:
        gap = (gap + 1) // 3
        for k in range(start + gap, stop):
            key, place = keys[k], k
            while place - gap >= start and keys[place - gap] > key:
                keys[place] = keys[place - gap]
                place -= gap
            keys[place] = key


@kernel
def count_union(keys: Array, other_keys: Array) -> int:
    a = b = count = 0
    while a < keys.size and b < other_keys.size:
        a, b, count = a + (keys[a] <= other_keys[b]), b + (other_keys[b] <= keys[a]), count + 1
    return count + keys.size - a + other_keys.size - b


@kernel
def add(keys: Array, sums: Floats, other_keys: Array, others: Floats, out_keys: Array, out: Floats) -> None:
    """Merge two tables of sorted keys."""
    a = b = 0
    for count in range(out_keys.size):
        i, j = min(a, keys.size - 1), min(b, other_keys.size - 1)
        is_left = (a < keys.size) & ((b == other_keys.size) | (keys[i] <= other_keys[j]))
        is_right = (b < other_keys.size) & ((a == keys.size) | (other_keys[j] <= keys[i]))
        out_keys[count] = keys[i] if is_left else other_keys[j]
        for k in range(out.shape[1]):
            out[count, k] = (sums[i, k] if is_left else 0.0) + (others[j, k] if is_right else 0.0)
        a, b = a + is_left, b + is_right


@kernel
def unpack(keys: Array, width: int, lengths: Array, columns: Array) -> None:
    """Count each row's entries, and note their columns."""
    row = keys[0] // width
    for k in range(keys.size):
        if keys[k] >= (row + 1) * width:
            row = keys[k] // width
        lengths[row] += 1
        columns[k] = keys[k] - row * width


@kernel
def quadratic_forms(matrix: Upper, at: Array, coded: Floats, dense: Floats, out: Floats) -> None:
    """Add each row's quadratic form, but for the part among its dense entries."""
    starts, columns, values = matrix
    m, d = at.shape[1], dense.shape[1]
    for i in range(len(at)):
        for j in range(m):
            low, tail = starts[at[i, j]], starts[at[i, j] + 1] - d
            total = coded[i, j] * values[low] / 2
            for later in range(j + 1, m):
                low += 1  # which is the place, within a spline's piece or a level's slopes
                length = 1 if columns[low] == at[i, later] else tail - low
                while length > 1:
                    low += (length // 2) * (columns[low + length // 2] <= at[i, later])
                    length -= length // 2
                total += coded[i, later] * values[low]
            for k in range(d):
                total += dense[i, k] * values[tail + k]
            out[i] += 2 * coded[i, j] * total


# The first rows, one for each of `pivots`, belong to the largest category. Its levels never meet, so they can be
# eliminated with no new entries. The rows of one level have the same columns from their diagonal on.


@kernel
def turn(starts: Array, values: Floats, n: int, frame: Floats) -> None:
    """F'AF in place, where F is `frame` in each level of the first `n` rows."""
    width = len(frame)
    half, line = np.empty((width, width)), np.empty(width)
    for first in range(0, n, width):
        for t in range(starts[first + 1] - starts[first]):
            for a in range(width):
                line[a] = values[starts[first + min(a, t)] + abs(t - a)]
            for a in range(width):
                total = 0.0
                for b in range(width):
                    total += frame[b, a] * line[b]
                if t < width:
                    half[a, t] = total
                else:
                    values[starts[first + a] + t - a] = total
        for a in range(width):
            for t in range(a, width):
                total = 0.0
                for b in range(width):
                    total += half[a, b] * frame[b, t]
                values[starts[first + a] + t - a] = total


@exact_kernel
def eliminate(matrix: Upper, pivots: Floats, floors: Floats, rest: Floats, lost: Floats) -> None:
    """Factor those rows as V'D⁻¹V, and take their share off the upper half of `rest`, unless that is empty.

    V overwrites the matrix, which it equals if a level has one row. `pivots` comes with the penalties and leaves with
    D. One that is not above its floor is left out, as infinite. `lost`, unless empty, gets what rounding takes.
    """
    starts, columns, values = matrix
    n = pivots.size
    for i in range(n):
        first, stop = starts[i], starts[i + 1]
        pivots[i] += values[first]
        if not pivots[i] > floors[i]:
            pivots[i] = np.inf
        for s in range(first + 1, stop):
            factor = values[s] / pivots[i]
            if columns[s] < n:
                for t in range(s, stop):
                    values[starts[columns[s]] + t - s] -= factor * values[t]
            elif rest.size:
                row = np.uintp(columns[s] - n)
                for t in range(s, stop):
                    column, change = np.uintp(columns[t] - n), factor * values[t]
                    before = rest[row, column]
                    rest[row, column] = before - change
                    if lost.size:
                        lost[row, column] += (before - rest[row, column]) - change


@kernel
def substitute(factor: Upper, pivots: Floats, x: Floats, is_forward: bool) -> None:
    """Solve with U', or with U, in place, where U = D⁻¹V. `x` has a column for each system."""
    starts, columns, values = factor
    for step in range(pivots.size):
        i = step if is_forward else pivots.size - 1 - step
        inverse = 1 / pivots[i]
        for s in range(starts[i] + 1, starts[i + 1]):
            target, source = (columns[s], i) if is_forward else (i, columns[s])
            for k in range(x.shape[1]):
                x[target, k] -= values[s] * inverse * x[source, k]


@kernel
def invert(factor: Upper, pivots: Floats, rest: Floats, out: Floats) -> None:
    """Those rows of the inverse where the matrix has entries, by Takahashi's recurrence. An empty `rest` is zeros."""
    starts, columns, values = factor
    n = pivots.size
    for i in range(n - 1, -1, -1):
        first, stop = starts[i], starts[i + 1]
        beyond = first + 1
        while columns[beyond] < n:
            beyond += 1
        inverse, diagonal = 1 / pivots[i], 1.0
        for s in range(first + 1, stop):
            total = 0.0
            for t in range(first + 1, stop if s < beyond else beyond):
                total += values[t] * out[starts[columns[min(s, t)]] + abs(t - s)]
            if s >= beyond and rest.size:
                line = rest[columns[s] - n]
                for t in range(beyond, stop):
                    total += values[t] * line[np.uintp(columns[t] - n)]
            out[s] = -total * inverse
            diagonal -= values[s] * out[s]
        out[first] = diagonal * inverse


@kernel
def add_products(starts: Array, columns: Array, root: Floats, out: Floats) -> None:
    """Add root · root' where the matrix has entries."""
    for i in range(len(root)):
        for s in range(starts[i], starts[i + 1]):
            total = 0.0
            for k in range(root.shape[1]):
                total += root[i, k] * root[columns[s], k]
            out[s] += total


@kernel
def multiply(matrix: Upper, x: Floats, out: Floats) -> None:
    """Add the whole matrix times a vector."""
    starts, columns, values = matrix
    for i in range(x.size):
        for s in range(starts[i], starts[i + 1]):
            out[i] += values[s] * x[columns[s]]
            out[columns[s]] += values[s] * x[i] * (columns[s] != i)
