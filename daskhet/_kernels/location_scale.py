"""From a symmetric error of scale 1 to each row's derivatives in the mean and the log-variance, censored or not.

The lines that are stored are the log density but for the scale's share, the two scores, the three entries of the
observed information, and the mean's precision. Each is times the row's weight, if there are weights.
"""

import math

import numpy as np

from daskhet._kernels.jit import exact_kernel
from daskhet._types import Floats, Indices

_NARROW = 1e-4  # a shorter interval is taken as its midpoint, since the probabilities at its ends would cancel


@exact_kernel
def _store(out: Floats, i: int, weight: Floats, inverse: float, terms: tuple[float, ...]) -> None:
    count = weight[i] if weight.size else 1.0
    once = count * inverse
    out[0, i], out[1, i], out[2, i] = count * terms[0], once * terms[1], count * terms[2]
    if len(out) > 3:
        out[3, i], out[4, i] = once * inverse * terms[3], once * terms[4]
        out[5, i], out[6, i] = count * terms[5], once * inverse * terms[6]


@exact_kernel
def exact_rows(
    z: Floats, inverse: Floats, weight: Floats, error: tuple[Floats, Floats, Floats], typical: float, out: Floats
) -> None:
    """`error` has the log density at z, and minus its two derivatives."""
    log_density, slope, bend = error
    for i in range(z.size):
        across = (slope[i] + z[i] * bend[i]) / 2
        terms = log_density[i], slope[i], (z[i] * slope[i] - 1) / 2, bend[i], across, z[i] * across / 2, typical
        _store(out, i, weight, inverse[i], terms)


@exact_kernel
def mirrored_ends(
    z: Floats, inverse: Floats, slope: Floats, rows: Indices, below: Floats, above: Floats
) -> tuple[Floats, Floats, Floats]:
    """Both ends in the lower tail, where the cdf keeps its digits; and -1 if they were mirrored, or 0 if narrow."""
    low, high, signs = np.empty(rows.size), np.empty(rows.size), np.empty(rows.size)
    for k in range(rows.size):
        i = rows[k]
        one, other = z[i] + below[k] * inverse[i], z[i] + above[k] * inverse[i]
        low[k], high[k], signs[k] = (-other, -one, -1.0) if one + other > 0 else (one, other, 1.0)
        if (above[k] - below[k]) * inverse[i] * (1 + abs(slope[i])) < _NARROW:
            low[k], signs[k] = -np.inf, 0.0
    return low, high, signs


@exact_kernel
def add_an_end(
    sums: Floats, which: Indices, sign: float, ends: Floats, log_density: Floats, slope: Floats, log_share: Floats
) -> None:
    for j in range(which.size):
        k = which[j]
        hazard = sign * math.exp(log_density[j] - log_share[k])
        moment = ends[j] * hazard
        for line, value in enumerate(
            (hazard, moment, slope[j] * hazard, slope[j] * moment, ends[j] * slope[j] * moment)
        ):
            sums[k, line] += value


@exact_kernel
def censored_rows(
    rows: Indices,
    signs: Floats,
    log_share: Floats,
    sums: Floats,
    widths: Floats,
    log_variance: Floats,
    inverse: Floats,
    weight: Floats,
    out: Floats,
) -> None:
    for k in range(rows.size):
        i, mean, spread = rows[k], sums[k, 0], sums[k, 1]
        if not signs[k]:
            out[0, i] += (weight[i] if weight.size else 1.0) * math.log(widths[k])
            continue
        bend, across = mean * mean - sums[k, 2], signs[k] * (mean * spread + mean - sums[k, 3]) / 2
        scores = log_share[k] + log_variance[i] / 2, signs[k] * mean, spread / 2
        _store(
            out, i, weight, inverse[i], (*scores, bend, across, (spread * spread + spread - sums[k, 4]) / 4, abs(bend))
        )
