"""Newton's steps for the lasso. A matrix is given by its lower triangle, with the mean's coefficients first."""

import numpy as np
from scipy.linalg import lapack

from daskhet._types import Floats

_MOST_COLUMNS = 3000
_FACTORING_BUDGET = 2e10  # the cubes of the sizes of one step's matrices, added up


def sweeps_per_newton(count: int, n_rows: int) -> float:
    """From their rough costs in nanoseconds."""
    newton = count * n_rows * (3 + 0.04 * count) + count**3 / 60
    return np.inf if count > _MOST_COLUMNS else newton / (0.3 * count * n_rows + 50 * n_rows + 3e5)


def newton_step(information: Floats, scores: Floats, n_mean: int) -> Floats:
    """Each predictor alone is convex, so where both are not, their coupling is loosened."""
    sizes = np.sqrt(np.diag(information))
    sizes = np.where(sizes > 0, sizes, np.inf)
    unit = information / sizes / sizes[:, None]
    for ridge, loosening in ((1e-12, 0.99), (1e-12, 0.95), (1e-11, 0.8), (1e-11, 0), (1e-11, 0), (1e-7, 0)):
        factor, failed = lapack.dpotrf(unit + ridge * np.eye(len(unit)), lower=True, overwrite_a=True)
        if not failed:
            return lapack.dpotrs(factor, scores / sizes, lower=True)[0] / sizes
        unit[n_mean:, :n_mean] *= loosening
    return np.zeros_like(scores)


def step_within_signs(information: Floats, scores: Floats, n_mean: int, bound: Floats) -> Floats:
    """Down the quadratic, where each coefficient in `bound` that is not zero stops at zero and the others go on.

    Among nearly collinear columns a whole step crosses many zeros, and cutting those off afterwards ruins it.
    """
    information = np.tril(information) + np.tril(information, -1).T
    step, moving = np.zeros(scores.size), np.arange(scores.size)
    for _ in range(max(int(_FACTORING_BUDGET / scores.size**3), 1)):
        remaining = (scores - information @ step)[moving]
        own = newton_step(information[np.ix_(moving, moving)], remaining, int((moving < n_mean).sum()))
        lengths = np.where(own * bound[moving] < 0, -(bound + step)[moving] / np.where(own, own, 1), np.inf)
        if not (length := lengths.min()) < 1:
            step[moving] += own
            break
        step[moving] += length * own
        stopped = moving[lengths <= length]
        step[stopped], moving = -bound[stopped], moving[lengths > length]
    return step
