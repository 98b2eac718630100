"""The steps of a scan's small fits that are taken most often, for many columns at once."""

import numpy as np

from daskhet._kernels.jit import kernel
from daskhet._types import Array, Floats, Indices

_TOLERANCE = 1e-6  # standard errors
_VANISHED = -20.0  # a log-variance, less the column's average


@kernel
def tilted_classes(g: Floats, sums: Floats, which: Indices, tilts: Floats, out: Floats) -> None:
    """Add Σ sums[column, class, k] · gʲ · exp(-tilt · g) over the classes to `out[k, j]`, for some columns."""
    for m, column in enumerate(which):
        for call in range(3):
            factor = np.exp(-tilts[m] * g[column, call])
            for j in range(out.shape[1]):
                for k in range(len(out)):
                    out[k, j, m] += factor * sums[column, call, k]
                factor *= g[column, call]


@kernel
def best_means(sums: Floats, with_slope: bool, line: Floats, own: Floats, curvature: Floats) -> None:
    """From Σ w·rᵏ·gʲ: the level and slope of weighted least squares, and those sums of its own residuals for j ≤ 2.

    `curvature` is that of the log of its sum of squares along the tilt, with the mean following.
    """
    once = np.empty((2, 4))
    for m in range(curvature.size):
        total = sums[0, 0, m]
        mean = sums[0, 1, m] / total
        per_spread = with_slope / (sums[0, 2, m] - mean * sums[0, 1, m])
        slope = (sums[1, 1, m] - mean * sums[1, 0, m]) * per_spread
        level = sums[1, 0, m] / total - slope * mean
        line[0, m], line[1, m] = level, slope
        for k in range(2):
            for j in range(4):
                once[k, j] = sums[k + 1, j, m] - level * sums[k, j, m] - slope * sums[k, j + 1, m]
        for j in range(3):
            own[0, j, m], own[1, j, m] = sums[0, j, m], once[0, j]
            own[2, j, m] = once[1, j] - level * once[0, j] - slope * once[0, j + 1]
        absorbed = own[1, 1, m] ** 2 / total + (own[1, 2, m] - mean * own[1, 1, m]) ** 2 * per_spread
        curvature[m] = (own[2, 2, m] - 2 * absorbed) / own[2, 0, m] - (own[2, 1, m] / own[2, 0, m]) ** 2


@kernel
def newton_steps(
    active: Indices, own: Floats, curvature: Floats, totals: Floats, n: Array, ends: Floats, search: Floats
) -> Indices:
    """Move some columns' tilts, from what `best_means` found there. Gives the columns that go on.

    The lines of `search` are the tilt, the two ends of its bracket, and 1 once it is at a proper minimum.
    """
    going, count = np.empty_like(active), 0
    for m in range(active.size):
        column = active[m]
        tilt, descent = search[0, column], own[2, 1, m] / own[2, 0, m]
        if not own[2, 0, m] > 1e-12 * totals[m]:  # the mean fits exactly
            continue
        if n[column] * descent**2 / 2 <= _TOLERANCE**2 * curvature[m]:
            search[3, column] = 1
            continue
        search[1 if descent > 0 else 2, column] = tilt
        low, high = search[1, column], search[2, column]
        trial = tilt + (max(-2.0, min(descent / curvature[m], 2.0)) if curvature[m] > 0 else 2 * np.sign(descent))
        trial = trial if low < trial < high else (low + high) / 2
        if trial * ends[column, 0 if trial > 0 else 1] > _VANISHED:
            search[0, column], going[count], count = trial, column, count + 1
    return going[:count]


@kernel
def invert(matrices: Floats) -> None:
    """Each small symmetric matrix in place, by sweeping its pivots. One that is not positive definite becomes NaN."""
    size = matrices.shape[1]
    for m in range(len(matrices)):
        for k in range(size):
            pivot = matrices[m, k, k] if 0 < matrices[m, k, k] < np.inf else np.nan
            matrices[m, k, k] = 1.0
            for j in range(size):
                matrices[m, k, j] /= pivot
            for i in range(size):
                if i != k:
                    factor, matrices[m, i, k] = matrices[m, i, k], 0.0
                    for j in range(size):
                        matrices[m, i, j] -= factor * matrices[m, k, j]
