"""Sums of row weights over the rows of each genotype class."""

import numpy as np

from daskhet._kernels.jit import kernel
from daskhet._types import Array, Floats

_RUN = 8192  # rows whose weights stay in the processor's cache, and whose counts fit 16 bits


@kernel
def class_sums(
    flat: Array, step: int, weights: Floats, first_row: int, n_rows: int, counts: Array, sums: Floats
) -> None:
    """For each column of a column-major block, add up the rows whose call is 1, 2 and -1.

    `counts[j]` gains the number of such rows, and then of those with a value that is no call. `sums[j, c, k]` gains
    the sum of `weights[k]` over class c. The number of weights is a multiple of three.
    """
    last = len(counts) - 1
    for start in range(0, n_rows, _RUN):
        size, row = min(_RUN, n_rows - start), first_row + start
        # Two columns share each load of the weights.
        for j in range(0, last + 1, 2):
            x, y = flat[j * step + start :][:size], flat[min(j + 1, last) * step + start :][:size]
            for k in range(0, len(weights), 3):
                u, v, w = weights[k][row:], weights[k + 1][row:], weights[k + 2][row:]
                ux = vx = wx = uxx = vxx = wxx = uy = vy = wy = uyy = vyy = wyy = 0.0
                for i in range(size):
                    a, b, c = u[i], v[i], w[i]
                    if x[i] == 1:
                        ux, vx, wx = ux + a, vx + b, wx + c
                    if x[i] == 2:
                        uxx, vxx, wxx = uxx + a, vxx + b, wxx + c
                    if y[i] == 1:
                        uy, vy, wy = uy + a, vy + b, wy + c
                    if y[i] == 2:
                        uyy, vyy, wyy = uyy + a, vyy + b, wyy + c
                found = (ux, vx, wx, uxx, vxx, wxx, uy, vy, wy, uyy, vyy, wyy)
                for m in range(12 if j < last else 6):
                    sums[j + m // 6, m // 3 % 2, k + m % 3] += found[m]
            for own in range(j, min(j + 2, last + 1)):
                _count(x if own == j else y, weights, row, counts[own], sums[own, 2])


@kernel
def _count(calls: Array, weights: Floats, row: int, counts: Array, missing_sums: Floats) -> None:
    ones = twos = zeros = missing = np.int16(0)
    for i in range(calls.size):
        ones, twos = np.int16(ones + (calls[i] == 1)), np.int16(twos + (calls[i] == 2))
        zeros = np.int16(zeros + (calls[i] == 0))
    counts[0] += ones
    counts[1] += twos
    if ones + twos + zeros == calls.size:
        return
    for i in range(calls.size):
        missing = np.int16(missing + (calls[i] == -1))
    counts[2] += missing
    counts[3] += calls.size - ones - twos - zeros - missing
    for k in range(0, len(weights), 3):
        u, v, w = weights[k][row:], weights[k + 1][row:], weights[k + 2][row:]
        um = vm = wm = 0.0
        for i in range(calls.size):
            a, b, c = u[i], v[i], w[i]
            if calls[i] == -1:
                um, vm, wm = um + a, vm + b, wm + c
        missing_sums[k] += um
        missing_sums[k + 1] += vm
        missing_sums[k + 2] += wm


@kernel
def moment_sums(g: Floats, weights: Floats, out: Floats) -> None:
    """Add Σ weights[k] · gʲ to `out[k, j]`. There is a multiple of three weights, and of four powers."""
    power = np.empty(512)
    for start in range(0, g.size, 512):
        x = g[start : start + 512]
        for k in range(0, len(weights), 3):
            u, v, w = weights[k][start:], weights[k + 1][start:], weights[k + 2][start:]
            power[:] = 1.0
            for j in range(0, out.shape[1], 4):
                u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = w0 = w1 = w2 = w3 = 0.0
                for i in range(x.size):
                    p0 = power[i]
                    p1 = p0 * x[i]
                    p2 = p1 * x[i]
                    p3 = p2 * x[i]
                    u0, u1, u2, u3 = u0 + u[i] * p0, u1 + u[i] * p1, u2 + u[i] * p2, u3 + u[i] * p3
                    v0, v1, v2, v3 = v0 + v[i] * p0, v1 + v[i] * p1, v2 + v[i] * p2, v3 + v[i] * p3
                    w0, w1, w2, w3 = w0 + w[i] * p0, w1 + w[i] * p1, w2 + w[i] * p2, w3 + w[i] * p3
                    power[i] = p3 * x[i]
                found = (u0, u1, u2, u3, v0, v1, v2, v3, w0, w1, w2, w3)
                for m in range(12):
                    out[k + m // 4, j + m % 4] += found[m]


@kernel
def count_alternates(alleles: Array, out: Array) -> None:
    """From variants × samples × ploidy: how many alleles are not the reference, or -1 if any is missing."""
    for j in range(out.shape[0]):
        for i in range(out.shape[1]):
            count, called, missing = 0, False, False
            for k in range(alleles.shape[2]):
                allele = alleles[j, i, k]  # -2 pads a call of lower ploidy
                count += allele > 0
                called |= allele >= 0
                missing |= allele == -1
            out[j, i] = count if called and not missing else -1


@kernel
def unpack_calls(packed: Array, first: int, words: Array) -> None:
    """Each byte of a .bed from `first` on becomes a word of four int8 calls. Its pairs of bits mean 2, -1, 1 and 0."""
    ones = np.uint32(0x01010101)
    for j in range(len(words)):
        line, out = packed[j][first:], words[j]
        for i in range(out.size):
            byte = np.uint32(line[i])
            spread = np.uint32(byte | byte << 6 | byte << 12 | byte << 18)
            low, high = np.uint32(spread & ones), np.uint32(spread >> 1 & ones)
            out[i] = (~(low | high) & ones) << 1 | (high & ~low) | np.uint32(low & ~high) * np.uint32(255)
