"""Products of a centred block with vectors, for the mean and the variance at once.

Values keep their own type in memory and become float64 in registers.
"""

from daskhet._kernels.jit import lean_kernel
from daskhet._types import Array, Floats


@lean_kernel
def forward_by_row(
    flat: Array, step: int, coefficients: Floats, first: int, width: int, mu: Floats, eta: Floats
) -> None:
    """Add the block's share to both predictors. The rows of `coefficients` are the centre, β and α."""
    stop = first + width
    centre, beta, alpha = coefficients[0][first:stop], coefficients[1][first:stop], coefficients[2][first:stop]
    # Four rows share each load of the coefficients. They lie far apart, so that each follows its own run of memory,
    # which the processor can fetch ahead.
    quarter = mu.size // 4
    for i in range(quarter):
        i1, i2, i3 = i + quarter, i + 2 * quarter, i + 3 * quarter
        x0, x1, x2, x3 = flat[i * step :], flat[i1 * step :], flat[i2 * step :], flat[i3 * step :]
        m0 = m1 = m2 = m3 = e0 = e1 = e2 = e3 = 0.0
        for j in range(width):
            c, b, a = centre[j], beta[j], alpha[j]
            v0, v1, v2, v3 = x0[j] - c, x1[j] - c, x2[j] - c, x3[j] - c
            m0, m1, m2, m3 = m0 + v0 * b, m1 + v1 * b, m2 + v2 * b, m3 + v3 * b
            e0, e1, e2, e3 = e0 + v0 * a, e1 + v1 * a, e2 + v2 * a, e3 + v3 * a
        mu[i], mu[i1], mu[i2], mu[i3] = mu[i] + m0, mu[i1] + m1, mu[i2] + m2, mu[i3] + m3
        eta[i], eta[i1], eta[i2], eta[i3] = eta[i] + e0, eta[i1] + e1, eta[i2] + e2, eta[i3] + e3
    for i in range(4 * quarter, mu.size):
        for j in range(width):
            v0 = flat[i * step + j] - centre[j]
            mu[i] += v0 * beta[j]
            eta[i] += v0 * alpha[j]


@lean_kernel
def forward_by_column(
    flat: Array, step: int, coefficients: Floats, first: int, width: int, mu: Floats, eta: Floats
) -> None:
    n = mu.size
    # Four columns share each load and store of the predictors.
    for j in range(0, width - 3, 4):
        k = first + j
        x0, x1, x2, x3 = flat[j * step :], flat[(j + 1) * step :], flat[(j + 2) * step :], flat[(j + 3) * step :]
        c0, c1, c2, c3 = coefficients[0, k], coefficients[0, k + 1], coefficients[0, k + 2], coefficients[0, k + 3]
        b0, b1, b2, b3 = coefficients[1, k], coefficients[1, k + 1], coefficients[1, k + 2], coefficients[1, k + 3]
        a0, a1, a2, a3 = coefficients[2, k], coefficients[2, k + 1], coefficients[2, k + 2], coefficients[2, k + 3]
        for i in range(n):
            v0, v1, v2, v3 = x0[i] - c0, x1[i] - c1, x2[i] - c2, x3[i] - c3
            mu[i] += v0 * b0 + v1 * b1 + v2 * b2 + v3 * b3
            eta[i] += v0 * a0 + v1 * a1 + v2 * a2 + v3 * a3
    for j in range(width - width % 4, width):
        x0 = flat[j * step :]
        c0, b0, a0 = coefficients[0, first + j], coefficients[1, first + j], coefficients[2, first + j]
        for i in range(n):
            v0 = x0[i] - c0
            mu[i] += v0 * b0
            eta[i] += v0 * a0


@lean_kernel
def backward_by_row(flat: Array, step: int, centre: Floats, u: Floats, v: Floats, by_u: Floats, by_v: Floats) -> None:
    """Add each centred column's products with `u` and with `v` to `by_u` and `by_v`."""
    quarter, width = u.size // 4, centre.size
    for i in range(quarter):
        i1, i2, i3 = i + quarter, i + 2 * quarter, i + 3 * quarter
        x0, x1, x2, x3 = flat[i * step :], flat[i1 * step :], flat[i2 * step :], flat[i3 * step :]
        u0, u1, u2, u3 = u[i], u[i1], u[i2], u[i3]
        v0, v1, v2, v3 = v[i], v[i1], v[i2], v[i3]
        for j in range(width):
            c = centre[j]
            d0, d1, d2, d3 = x0[j] - c, x1[j] - c, x2[j] - c, x3[j] - c
            by_u[j] += d0 * u0 + d1 * u1 + d2 * u2 + d3 * u3
            by_v[j] += d0 * v0 + d1 * v1 + d2 * v2 + d3 * v3
    for i in range(4 * quarter, u.size):
        for j in range(width):
            d0 = flat[i * step + j] - centre[j]
            by_u[j] += d0 * u[i]
            by_v[j] += d0 * v[i]


@lean_kernel
def backward_by_column(
    flat: Array, step: int, centre: Floats, u: Floats, v: Floats, by_u: Floats, by_v: Floats
) -> None:
    last = centre.size - 1
    for j in range(0, last + 1, 4):
        j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        x0, x1, x2, x3 = flat[j * step :], flat[j1 * step :], flat[j2 * step :], flat[j3 * step :]
        c0, c1, c2, c3 = centre[j], centre[j1], centre[j2], centre[j3]
        u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = 0.0
        for i in range(u.size):
            d0, d1, d2, d3 = x0[i] - c0, x1[i] - c1, x2[i] - c2, x3[i] - c3
            u0, u1, u2, u3 = u0 + d0 * u[i], u1 + d1 * u[i], u2 + d2 * u[i], u3 + d3 * u[i]
            v0, v1, v2, v3 = v0 + d0 * v[i], v1 + d1 * v[i], v2 + d2 * v[i], v3 + d3 * v[i]
        with_u, with_v = (u0, u1, u2, u3), (v0, v1, v2, v3)
        for k in range(min(4, last + 1 - j)):
            by_u[j + k] += with_u[k]
            by_v[j + k] += with_v[k]
