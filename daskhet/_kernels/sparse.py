"""Loops over compressed sparse rows. `slots` gives each column's place in the output, or -1 to pass it over.

Empty weights are all 1.
"""

from daskhet._kernels.jit import kernel
from daskhet._types import Array, Floats, Indices

Rows = tuple[Array, Array, Floats]  # where each row starts, and the column and the value of each entry


@kernel
def forward(rows: Rows, beta: Floats, alpha: Floats, mean: Floats, log_variance: Floats) -> None:
    starts, columns, values = rows
    for i in range(mean.size):
        mu = eta = 0.0
        for at in range(starts[i], starts[i + 1]):
            mu += values[at] * beta[columns[at]]
            eta += values[at] * alpha[columns[at]]
        mean[i] += mu
        log_variance[i] += eta


@kernel
def backward(rows: Rows, u: Floats, v: Floats, by_u: Floats, by_v: Floats) -> None:
    starts, columns, values = rows
    for i in range(u.size):
        for at in range(starts[i], starts[i + 1]):
            by_u[columns[at]] += values[at] * u[i]
            by_v[columns[at]] += values[at] * v[i]


@kernel
def with_lines(rows: Rows, slots: Indices, start: int, stop: int, lines: Floats, weights: Floats, out: Floats) -> None:
    """Add the weighted products of some rows with dense lines, which hold just those rows."""
    starts, columns, values = rows
    for i in range(start, stop):
        weight = weights[i] if weights.size else 1.0
        for at in range(starts[i], starts[i + 1]):
            slot = slots[columns[at]]
            if slot >= 0:
                factor = values[at] * weight
                for line in range(len(lines)):
                    out[slot, line] += factor * lines[line, i - start]


@kernel
def cross(rows: Rows, slots: Indices, others: Rows, other_slots: Indices, weights: Floats, out: Floats) -> None:
    (starts, columns, values), (other_starts, other_columns, other_values) = rows, others
    for i in range(starts.size - 1):
        weight = weights[i] if weights.size else 1.0
        for at in range(starts[i], starts[i + 1]):
            slot = slots[columns[at]]
            if slot >= 0:
                factor, target = values[at] * weight, out[slot]
                for other in range(other_starts[i], other_starts[i + 1]):
                    other_slot = other_slots[other_columns[other]]
                    if other_slot >= 0:
                        target[other_slot] += factor * other_values[other]


@kernel
def column_ranges(rows: Rows, slots: Indices, weights: Floats, counts: Indices, out: Floats) -> None:
    """Widen the two lines of `out` to the rows that have a weight. `counts` starts at zero."""
    (starts, columns, values), n_seen = rows, 0
    for i in range(starts.size - 1):
        if not weights.size or weights[i] > 0:
            n_seen += 1
            for at in range(starts[i], starts[i + 1]):
                slot = slots[columns[at]]
                if slot >= 0:
                    out[0, slot], out[1, slot] = min(out[0, slot], values[at]), max(out[1, slot], values[at])
                    counts[slot] += 1
    for slot in range(counts.size):
        if counts[slot] < n_seen:
            out[0, slot], out[1, slot] = min(out[0, slot], 0.0), max(out[1, slot], 0.0)


@kernel
def quadratic_forms(rows: Rows, matrix: Floats, out: Floats) -> None:
    starts, columns, values = rows
    for i in range(out.size):
        total = 0.0
        for at in range(starts[i], starts[i + 1]):
            line = matrix[columns[at]]
            for other in range(starts[i], starts[i + 1]):
                total += values[at] * values[other] * line[columns[other]]
        out[i] = total
