"""Calls from their stored forms, and the sums of row weights that a scan needs of each column."""

import numpy as np

from daskhet._kernels.instructions import add_four, greater, lesser
from daskhet._kernels.jit import kernel
from daskhet._types import Array, Floats

_TABLES = 8
_TABLE_SIZE = 4 * 266  # a little over 256 bins of four, so that equal bins fall in different sets of the cache
_KEY_ROWS = 4000
_SERIES_ROWS = 8192  # whose weights stay in the cache


@kernel
def class_sums(flat: Array, step: int, weights: Floats, sums: Floats) -> bool:
    """For each column of a column-major block, add each row's four weights to the sums of its class: 0, 1, 2 or -1.

    Four columns' calls make one key of eight bits, so one addition to a table's bin serves all four. Says whether
    there is a value that is no call.
    """
    n_rows, last, has_other = len(weights), len(sums) - 1, False
    keys, tables = np.empty((_TABLES, _KEY_ROWS), np.uint8), np.empty(_TABLES * _TABLE_SIZE)
    for first in range(0, last + 1, 4 * _TABLES):
        tables[:] = 0.0
        for start in range(0, n_rows, _KEY_ROWS):
            size, own = min(_KEY_ROWS, n_rows - start), weights[start:].ravel()
            for t in range(_TABLES):
                has_other |= _make_keys(flat[start:], step, first + 4 * t, last, keys[t, :size])
            # Several tables in turn, since an addition must wait for the last one to the same bin.
            for i in range(size):
                row = _four(own, i)
                for t in range(_TABLES):
                    add_four(tables, t * _TABLE_SIZE + 4 * keys[t, i], row)
        for j in range(first, min(first + 4 * _TABLES, last + 1), 4):
            _spread_table(tables[(j - first) // 4 * _TABLE_SIZE :], sums[j : j + 4])
    return has_other


@kernel
def _four(values: Floats, number: int) -> tuple[float, float, float, float]:
    at = np.uintp(4 * number)
    return values[at], values[at + np.uintp(1)], values[at + np.uintp(2)], values[at + np.uintp(3)]


@kernel
def _make_keys(flat: Array, step: int, j: int, last: int, keys: Array) -> bool:
    a, b = flat[min(j, last) * step :], flat[min(j + 1, last) * step :]
    c, d = flat[min(j + 2, last) * step :], flat[min(j + 3, last) * step :]
    low, high = a[0], a[0]
    for i in range(keys.size):
        keys[i] = (a[i] & 3) | (b[i] & 3) << 2 | (c[i] & 3) << 4 | (d[i] & 3) << 6
        low, high = min(low, a[i], b[i], c[i], d[i]), max(high, a[i], b[i], c[i], d[i])
    return low < -1 or high > 2


@kernel
def _spread_table(table: Floats, sums: Floats) -> None:
    """The bins by their highest two bits give the last column's sums, and added across those, the table of the rest."""
    bins = 64
    for column in range(3, -1, -1):
        for k in range(bins):
            for call in range(4):
                found = _four(table, call * bins + k)
                if column < len(sums):
                    add_four(sums, 16 * column + 4 * call, found)
                if call:
                    add_four(table, 4 * k, found)
        bins //= 4


@kernel
def column_ranges(flat: Array, step: int, n_rows: int, out: Floats) -> None:
    """Add to each column's count and sum of the values that are not NaN, and widen their range."""
    for j in range(len(out)):
        x, first = flat[j * step :], 0
        while first < n_rows and x[first] != x[first]:
            first += 1
        if first == n_rows:
            continue
        gaps, total, low, high, stand_in = np.int32(0), 0.0, x[first], x[first], x[first]
        for i in range(np.uintp(n_rows)):
            is_gap = x[i] != x[i]
            value = stand_in if is_gap else x[i]
            gaps, total = np.int32(gaps + is_gap), total + (0.0 if is_gap else x[i])
            low, high = lesser(low, value), greater(high, value)
        out[j, 0], out[j, 1] = out[j, 0] + n_rows - gaps, out[j, 1] + total
        out[j, 2], out[j, 3] = min(out[j, 2], low), max(out[j, 3], high)


@kernel
def power_series(block: Array, weights: Floats, scales: Floats, series: Floats) -> None:
    """Add Σ weights[k] · gᵖ to `series[j, k, p]`, for powers up to 7 or 14, but only up to 4 with the fourth weight.

    g is (x - scales[j, 0]) · scales[j, 1]. `scales[j, 2]` says whether the column has NaN, which is left out.
    """
    for start in range(0, block.shape[1], _SERIES_ROWS):
        stop = start + _SERIES_ROWS
        u, v, w, z = weights[0][start:stop], weights[1][start:stop], weights[2][start:stop], weights[3][start:stop]
        totals = u.sum(), v.sum(), w.sum(), z.sum()
        for j in range(len(scales)):
            x, centre, factor, present_totals = block[j][start:], scales[j, 0], scales[j, 1], totals
            if scales[j, 2]:
                u0 = v0 = w0 = z0 = 0.0
                for i in range(u.size):
                    present = 1.0 if x[i] == x[i] else 0.0
                    u0, v0, w0, z0 = u0 + u[i] * present, v0 + v[i] * present, w0 + w[i] * present, z0 + z[i] * present
                present_totals = u0, v0, w0, z0
            for k in range(4):
                series[j, k, 0] += present_totals[k]
            for first in range(1, series.shape[2], 7):
                u1 = u2 = u3 = u4 = u5 = u6 = u7 = v1 = v2 = v3 = v4 = v5 = v6 = v7 = 0.0
                w1 = w2 = w3 = w4 = w5 = w6 = w7 = z1 = z2 = z3 = z4 = 0.0
                for i in range(u.size):
                    g = (np.float64(x[i]) - centre) * factor if x[i] == x[i] else 0.0
                    a, b, c, d, p = u[i], v[i], w[i], z[i], g if first == 1 else g**8
                    u1, v1, w1, z1, p = u1 + a * p, v1 + b * p, w1 + c * p, z1 + d * p, p * g
                    u2, v2, w2, z2, p = u2 + a * p, v2 + b * p, w2 + c * p, z2 + d * p, p * g
                    u3, v3, w3, z3, p = u3 + a * p, v3 + b * p, w3 + c * p, z3 + d * p, p * g
                    u4, v4, w4, z4, p = u4 + a * p, v4 + b * p, w4 + c * p, z4 + d * p, p * g
                    u5, v5, w5, p = u5 + a * p, v5 + b * p, w5 + c * p, p * g
                    u6, v6, w6, p = u6 + a * p, v6 + b * p, w6 + c * p, p * g
                    u7, v7, w7 = u7 + a * p, v7 + b * p, w7 + c * p
                sums = (
                    u1,
                    u2,
                    u3,
                    u4,
                    u5,
                    u6,
                    u7,
                    v1,
                    v2,
                    v3,
                    v4,
                    v5,
                    v6,
                    v7,
                    w1,
                    w2,
                    w3,
                    w4,
                    w5,
                    w6,
                    w7,
                    z1,
                    z2,
                    z3,
                    z4,
                )
                for m in range(25 if first == 1 else 21):
                    series[j, m // 7, first + m % 7] += sums[m]


@kernel
def squared_tile(block: Array, code: float, start: int, scales: Floats, tile: Array) -> None:
    """Some rows of ((x - centre) · factor - vertex)², with 0 where x is missing."""
    for j in range(len(block)):
        x, line, centre, factor, vertex = block[j][start:], tile[j], scales[j, 0], scales[j, 1], scales[j, 2]
        for i in range(min(line.size, x.size)):
            line[i] = ((x[i] - centre) * factor - vertex) ** 2 if x[i] == x[i] and x[i] != code else 0.0


@kernel
def weighted_tile(covariates: Array, weights: Floats, start: int, tile: Array) -> None:
    """Some rows of the covariates times each of three weights in turn, as far as `tile` has lines."""
    size = min(tile.shape[1], covariates.shape[1] - start)
    for k in range(len(tile)):
        x, w, line = covariates[k % len(covariates)][start:], weights[k // len(covariates)][start:], tile[k]
        for i in range(size):
            line[i] = x[i] * w[i]


@kernel
def take_runs(block: Array, runs: Array, out: Array) -> None:
    """Copy runs of each line, each given by its start and length, one after the other."""
    for j in range(len(block)):
        source, target, at = block[j], out[j], np.uintp(0)
        for k in range(len(runs)):
            start, length = np.uintp(runs[k, 0]), np.uintp(runs[k, 1])
            for i in range(length):
                target[at + i] = source[start + i]
            at += length


@kernel
def replace_value(values: Array, old: float, new: float) -> None:
    for i in range(values.size):
        values[i] = new if values[i] == old else values[i]


@kernel
def count_allele(alleles: Array, variants: Array, wanted: Array, out: Array) -> None:
    """From variants × samples × ploidy: the copies of an allele, or -1 if any is missing. Haploid calls count twice."""
    for j in range(out.shape[0]):
        calls, sought = alleles[variants[j]], wanted[j]
        for i in range(out.shape[1]):
            count, called, missing = 0, 0, False
            for k in range(alleles.shape[2]):
                allele = calls[i, k]  # -2 pads a call of lower ploidy
                count += allele == sought
                called += allele >= 0
                missing |= allele == -1
            out[j, i] = count << (called == 1) if called and not missing else -1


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
