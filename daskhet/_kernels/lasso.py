"""Coordinate descent on columns that are held in their own type, and the sums that choose them.

A value is missing if it is NaN or equals `code`, and then it counts as its column's `fill`.
"""

import numpy as np

from daskhet._kernels.jit import kernel
from daskhet._types import Array, Floats, Indices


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
