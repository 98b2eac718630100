"""Coordinate descent on columns that are held in their own type, and the sums that choose them.

A value is missing if it is NaN or equals `code`, and then it counts as its column's `fill`.
"""

import numpy as np

from daskhet._kernels.jit import kernel
from daskhet._types import Array, Floats, Indices

_RUN = 4096
_LARGEST_SCORE = np.float32(1e18)  # a row with no weight may be wild, and 0 × infinity is not 0


@kernel
def _moved(coefficient: float, score: float, curvature: float, l1: float, l2: float) -> float:
    """The minimum of the penalized quadratic along one coefficient."""
    target = score + curvature * coefficient
    if abs(target) <= l1:
        return 0.0
    return (target - np.sign(target) * l1) / (curvature + l2) if curvature + l2 > 0 else coefficient


@kernel
def dense_sweep(
    columns: Array,
    code: float,
    fill: Floats,
    centre: Floats,
    order: Indices,
    penalties: tuple[Floats, Floats],
    weights: Floats,
    residual: Floats,
    coefficients: Floats,
    scores: Floats,
) -> None:
    """Update each coefficient of `order` in a weighted least-squares fit, and note the score that it had."""
    last, change = 0, 0.0
    for j in order:
        x, hole, c = columns[j], fill[j], centre[j]
        score = curvature = 0.0
        if change:  # the last update reaches the residual in the same pass
            p, own_hole, own_c = columns[last], fill[last], centre[last]
            for i in range(residual.size):
                a, b = np.float64(p[i]), np.float64(x[i])
                r = residual[i] - change * ((own_hole if a == code else a) - own_c)
                b = (hole if b == code else b) - c
                weighted = b * weights[i]
                residual[i], score, curvature = r, score + weighted * r, curvature + weighted * b
        else:
            for i in range(residual.size):
                b = np.float64(x[i])
                b = (hole if b == code else b) - c
                weighted = b * weights[i]
                score, curvature = score + weighted * residual[i], curvature + weighted * b
        found = _moved(coefficients[j], score, curvature, penalties[0][j], penalties[1][j])
        last, change, coefficients[j], scores[j] = j, found - coefficients[j], found, score
    if change:
        _add_column(columns[last], code, fill[last], centre[last], -change, residual)


@kernel
def sparse_sweep(
    columns: tuple[Array, Array, Floats],
    centre: Floats,
    order: Indices,
    penalties: tuple[Floats, Floats],
    weights: Floats,
    residual: Floats,
    coefficients: Floats,
    scores: Floats,
) -> None:
    """The same for compressed columns. Centring would touch every row, so it is kept as one shift of them all."""
    starts, rows, values = columns
    total, level, shift = weights.sum(), (weights * residual).sum(), 0.0
    for j in order:
        c, score, once, twice = centre[j], 0.0, 0.0, 0.0
        for k in range(starts[j], starts[j + 1]):
            weighted = values[k] * weights[rows[k]]
            score, once, twice = score + weighted * residual[rows[k]], once + weighted, twice + weighted * values[k]
        score += shift * once - c * level
        found = _moved(coefficients[j], score, twice - c * (2 * once - c * total), penalties[0][j], penalties[1][j])
        change, coefficients[j], scores[j] = found - coefficients[j], found, score
        if change:
            for k in range(starts[j], starts[j + 1]):
                residual[rows[k]] -= change * values[k]
            shift, level = shift + change * c, level - change * (once - c * total)
    residual += shift


@kernel
def _add_column(x: Array, code: float, fill: float, centre: float, factor: float, out: Floats) -> None:
    for i in range(out.size):
        value = np.float64(x[i])
        out[i] += factor * ((fill if value == code else value) - centre)


@kernel
def combine(columns: Array, code: float, fill: Floats, coefficients: Floats, out: Floats) -> None:
    """Add each column, less its fill, times its coefficient."""
    for j in range(coefficients.size):
        if coefficients[j]:
            _add_column(columns[j], code, fill[j], fill[j], coefficients[j], out)


@kernel
def products(columns: Array, code: float, fill: Floats, u: Floats, v: Floats, out: Floats) -> None:
    """Of each column, less its fill, with `u` and with `v`."""
    last = fill.size - 1
    for j in range(0, last + 1, 2):
        k = min(j + 1, last)
        x, y, x_fill, y_fill = columns[j], columns[k], fill[j], fill[k]
        xu = xv = yu = yv = 0.0
        for i in range(u.size):
            p, q = np.float64(x[i]), np.float64(y[i])
            a, b = 0.0 if p == code else p - x_fill, 0.0 if q == code else q - y_fill
            xu, xv, yu, yv = xu + a * u[i], xv + a * v[i], yu + b * u[i], yv + b * v[i]
        out[0, j], out[1, j], out[0, k], out[1, k] = xu, xv, yu, yv


@kernel
def column_moments(flat: Array, step: int, code: float, weights: Floats, probe: Floats, out: Floats) -> None:
    """The lines of `ColumnMoments`."""
    for j in range(out.shape[1]):
        x, origin = flat[j * step :], 0.0
        for i in range(weights.size):  # about one of its own values, a constant column is exactly zero
            if weights[i] > 0 and x[i] == x[i] and x[i] != code:
                origin = np.float64(x[i])
                break
        total = once = twice = missing = probed = 0.0
        for i in range(weights.size):
            value, counted = np.float64(x[i]), weights[i] > 0
            absent = (value != value) | (value == code)
            gap, weight = 0.0 if absent | ~counted else value - origin, 0.0 if absent else weights[i]
            total, once, twice = total + weight, once + weight * gap, twice + weight * gap * gap
            missing += 1.0 if absent & counted else 0.0
            probed += probe[i] * (0.0 if absent | ~counted else value)
        mean = once / total if total else 0.0
        out[0, j], out[1, j], out[2, j], out[3, j] = total, origin + mean, twice - once * mean, missing
        out[4, j] = probed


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
                own = min(j + k, end)
                at, own_fill, own_factor = np.uintp(own * step + start), fill[own], factor[own]
                for i in range(size):
                    held[k, i] = _standard(np.float64(flat[at + i]), code, own_fill, own_factor)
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
                found = (s00, s01, s02, s03, s10, s11, s12, s13, s20, s21, s22, s23, s30, s31, s32, s33)
                for k in range(16):
                    if j + k // 4 <= end and b + k % 4 <= last:
                        out[j + k // 4, b + k % 4] += found[k]


@kernel
def standardize_by_row(flat: Array, step: int, code: float, fill: Floats, factor: Floats, out: Array) -> None:
    """Into `out`, which is float32 and rows by columns."""
    for i in range(len(out)):
        x, line = flat[i * step :], out[i]
        for j in range(line.size):
            line[j] = _standard(np.float64(x[j]), code, fill[j], factor[j])


@kernel
def _standard(value: float, code: float, fill: float, factor: float) -> np.float32:
    found = np.float32((value - fill) * factor)
    return found if (abs(found) < _LARGEST_SCORE) & (value != code) else np.float32(0)
