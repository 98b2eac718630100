"""The steps of a scan's small fits that are taken most often, for many columns at once."""

import numpy as np

from daskhet._kernels.jit import kernel
from daskhet._types import Floats, Indices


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
