"""The sums of squares of each row's influence on a column's effects, for a scan's sandwiches."""

import numpy as np

from daskhet._kernels.instructions import exp
from daskhet._kernels.jit import kernel, lean_kernel
from daskhet._types import Array, Floats, Indices

_TILE = 512
# A row has seven numbers: its influence on the mean, variance and dominance effects; its standardized residual e;
# (e² - 1) / 2; the part of the column that the covariates do not explain; and 1. These are the pairs that are summed.
PAIRS = np.array([[0, 0], [0, 1], [1, 1], [2, 2], [3, 3], [3, 4], [4, 4], [5, 5], [6, 6]])


@kernel
def influence_products(
    block: Array,
    code: float,
    which: Indices,
    scales: Floats,
    of_column: Floats,
    of_covariates: Array,
    covariates: Array,
    standardized: Floats,
    ends_group: Array,
    out: Floats,
) -> None:
    """Add the products of PAIRS to `out[j, 0]`. With groups, add those of their totals to `out[j, 1]`, and count them.

    `of_column[j]` and `of_covariates[j]` are eight lines of coefficients: the mean's and the variance's part of each of
    the `vectors` of `fit_columns`. `standardized` is each row's √w and √w·r. Zeros make the covariates' coefficients
    a multiple of four.
    """
    tile, products = np.zeros(of_covariates.shape[2] * _TILE, np.float32), np.zeros(8 * _TILE, np.float32)
    numbers, open_totals = np.empty(7 * _TILE), np.zeros((which.size, 7))
    for start in range(0, block.shape[1], _TILE):
        size = min(_TILE, block.shape[1] - start)
        for k in range(len(covariates)):
            for i in range(size):
                tile[k * _TILE + i] = covariates[k, start + i]
        roots, residuals = standardized[0][start : start + size], standardized[1][start:]
        for j in range(which.size):
            _multiply(of_covariates[j], tile, products)
            _rows(block[which[j]][start:], code, scales[j], of_column[j], products, roots, residuals, numbers)
            _add_products(numbers, size, out[j, 0])
            if ends_group.size:
                count = _total_groups(numbers, ends_group[start : start + size], open_totals[j])
                _add_products(numbers, count, out[j, 1])
                for i in range(count):
                    out[j, 1, len(PAIRS)] += numbers[6 * _TILE + i] > 0


@lean_kernel
def _multiply(c: Array, tile: Array, products: Array) -> None:
    """Four lines by four at a time. BLAS takes several times as long over so thin a matrix."""
    for k in range(0, c.shape[1], 4):
        for m in (0, 4):
            x, out, kept = tile[k * _TILE :], products[m * _TILE :], np.float32(k > 0)
            a, b, d, e = _four(c[m], k), _four(c[m + 1], k), _four(c[m + 2], k), _four(c[m + 3], k)
            for i in range(_TILE):
                values = x[i], x[_TILE + i], x[2 * _TILE + i], x[3 * _TILE + i]
                out[i] = _plus_dot(out[i] if kept else kept, a, values)
                out[_TILE + i] = _plus_dot(out[_TILE + i] if kept else kept, b, values)
                out[2 * _TILE + i] = _plus_dot(out[2 * _TILE + i] if kept else kept, d, values)
                out[3 * _TILE + i] = _plus_dot(out[3 * _TILE + i] if kept else kept, e, values)


@lean_kernel
def _four(line: Array, k: int) -> tuple[float, ...]:
    return line[k], line[k + 1], line[k + 2], line[k + 3]


@lean_kernel
def _plus_dot(total: float, u: tuple[float, ...], v: tuple[float, ...]) -> float:
    return total + u[0] * v[0] + u[1] * v[1] + u[2] * v[2] + u[3] * v[3]


@lean_kernel
def _rows(
    g: Array, code: float, scale: Floats, c: Floats, x: Array, roots: Floats, residuals: Floats, numbers: Floats
) -> None:
    """`c` has coefficients of 1, the column and its square, and `x` the covariates' part. Lines lie end to end."""
    centre, factor, vertex = scale[0], scale[1], scale[2]
    m0, m1, m2, v0, v1 = c[0, 0], c[0, 1], c[0, 2], c[1, 0], c[1, 1]
    for i in range(roots.size):
        present = 1.0 if g[i] == g[i] and g[i] != code and roots[i] > 0 else 0.0
        u = (np.float64(g[i]) - centre) * factor if present else 0.0
        root = present * exp(-(v0 + v1 * u + x[_TILE + i]) / 2 * present)
        e = root * (residuals[i] - roots[i] * (m0 + m1 * u + m2 * (u - vertex) ** 2 + x[i]))
        numbers[i], numbers[_TILE + i] = u, root * roots[i] * e
        numbers[3 * _TILE + i], numbers[4 * _TILE + i], numbers[6 * _TILE + i] = e, (e * e - present) / 2, present
    a0, a1, a2, a3, a4 = c[2, 0], c[2, 1], c[2, 2], c[3, 0], c[3, 1]
    b0, b1, b2, b3, b4 = c[4, 0], c[4, 1], c[4, 2], c[5, 0], c[5, 1]
    d0, d1, d2, d3, d4 = c[6, 0], c[6, 1], c[6, 2], c[7, 0], c[7, 1]
    for i in range(roots.size):
        u, of_mean, of_variance = numbers[i], numbers[_TILE + i], numbers[4 * _TILE + i]
        h, unexplained = (u - vertex) ** 2, b3 + b4 * u + x[5 * _TILE + i]
        on_mean = (a0 + a1 * u + a2 * h + x[2 * _TILE + i]) * of_mean + (a3 + a4 * u + x[3 * _TILE + i]) * of_variance
        on_variance = (b0 + b1 * u + b2 * h + x[4 * _TILE + i]) * of_mean + unexplained * of_variance
        on_square = (d0 + d1 * u + d2 * h + x[6 * _TILE + i]) * of_mean + (d3 + d4 * u + x[7 * _TILE + i]) * of_variance
        numbers[i], numbers[_TILE + i], numbers[2 * _TILE + i] = on_mean, on_variance, on_square
        numbers[5 * _TILE + i] = unexplained * numbers[6 * _TILE + i]


@lean_kernel
def _add_products(numbers: Floats, count: int, out: Floats) -> None:
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = 0.0
    for i in range(count):
        a, b, d, e = numbers[i], numbers[_TILE + i], numbers[2 * _TILE + i], numbers[3 * _TILE + i]
        v, g, n = numbers[4 * _TILE + i], numbers[5 * _TILE + i], numbers[6 * _TILE + i]
        s0, s1, s2, s3, s4 = s0 + a * a, s1 + a * b, s2 + b * b, s3 + d * d, s4 + e * e
        s5, s6, s7, s8 = s5 + e * v, s6 + v * v, s7 + g * g, s8 + n * n
    for k, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7, s8)):
        out[k] += total


@lean_kernel
def _total_groups(numbers: Floats, ends_group: Array, open_totals: Floats) -> int:
    """Puts the totals of the groups that end here in the first places, and says how many they are."""
    (a, b, d, e, v, g, n), count = open_totals, np.uintp(0)
    for i in range(ends_group.size):
        a, b, d, e = a + numbers[i], b + numbers[_TILE + i], d + numbers[2 * _TILE + i], e + numbers[3 * _TILE + i]
        v, g, n = v + numbers[4 * _TILE + i], g + numbers[5 * _TILE + i], n + numbers[6 * _TILE + i]
        for k, total in enumerate((a, b, d, e, v, g, n)):
            numbers[np.uintp(k * _TILE) + count] = total
        kept, count = 1.0 - ends_group[i], count + np.uintp(ends_group[i])
        a, b, d, e, v, g, n = a * kept, b * kept, d * kept, e * kept, v * kept, g * kept, n * kept
    for k, total in enumerate((a, b, d, e, v, g, n)):
        open_totals[k] = total
    return int(count)
