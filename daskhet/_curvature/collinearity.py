"""Finds the columns that add nothing to those before them."""

import numpy as np
from scipy.linalg import lapack

from daskhet._types import EPSILON, Array, Floats

_LEAST_SHARE = 1e-12  # of a column's sum of squares that earlier columns must leave unexplained
_GRAM_ROUNDING = 1e-13


def independent_columns(gram: Floats, raw_squares: Floats, rounding: Floats) -> Array:
    """Which columns to keep, taken in order.

    `raw_squares` are their sums of squares before centring, and `rounding` any further error in those after it.
    """
    squares = np.diag(gram)
    # A column that varies only in its last digits is constant.
    blur = (4 * EPSILON) ** 2 * raw_squares + rounding
    kept = squares > blur
    candidates = np.flatnonzero(kept)
    if not candidates.size:
        return kept
    sizes = np.sqrt(squares[candidates])
    unit = gram[np.ix_(candidates, candidates)] / np.outer(sizes, sizes)
    noise = _GRAM_ROUNDING + blur[candidates] / squares[candidates]

    factor, failed = lapack.dpotrf(unit, lower=True, clean=True)
    if not failed:
        inverse = lapack.dtrtri(factor, lower=True)[0]
        if (np.diag(factor) ** 2 > _LEAST_SHARE).all() and (inverse**2 @ noise < 1).all():
            return kept
    kept[candidates] = _one_by_one(unit, noise)
    return kept


def vanishing_combination(gram: Floats, kept: Array, dropped: Array, sizes: Floats) -> Floats:
    """Weights whose combination of the columns is zero in the fitted rows, and about 1 or more in a row unlike them.

    Irregular shares of the dropped columns make one combination enough, however many they are.
    """
    weights = np.zeros(len(gram))
    weights[dropped] = (1 + np.sqrt(2) * np.flatnonzero(dropped) ** 1.5 % 1) / np.where(sizes > 0, sizes, 1)[dropped]
    scale = np.sqrt(np.diag(gram)[kept])
    if scale.size:
        unit = gram[np.ix_(kept, kept)] / np.outer(scale, scale)
        weights[kept] = -np.linalg.solve(unit, gram[kept] @ weights / scale) / scale
    return weights


def _one_by_one(unit: Floats, noise: Floats) -> Array:
    """Grow the inverse Cholesky factor, passing over each column whose residual is no more than rounding."""
    kept = np.zeros(len(unit), bool)
    inverse = np.zeros_like(unit)
    for j in range(len(unit)):
        earlier = inverse[:j, :j]
        projection = earlier @ unit[j, :j]
        contrast = np.append(-projection @ earlier, 1.0)
        residual = unit[j, j] - projection @ projection
        if residual > max(_LEAST_SHARE, contrast**2 @ noise[: j + 1]):
            kept[j] = True
            inverse[j, : j + 1] = contrast / np.sqrt(residual)
    return kept
