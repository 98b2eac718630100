"""A scan's small fits, by Newton's method on weighted points.

A point is a row, or stands for many, as a class of calls does. It has a column of `design`, and four `sums` over its
rows: of w, w·r, w·r² and 1, where r and w are the residual and the precision under the covariates alone. Each line of
`terms` is a parameter: its line of the design, and 0 for the mean or 1 for the log-variance. The first two are the
intercepts. The last three are the column's: its mean, variance and dominance effects.
"""

from typing import NamedTuple

import numpy as np

from daskhet._kernels.instructions import exp, lesser
from daskhet._kernels.jit import kernel, lean_kernel
from daskhet._types import Array, Floats, Indices

_TILE = 256
_COLLINEAR = 1e-11  # a pivot over its diagonal entry
_VANISHED, _FITS_EXACTLY = -20.0, -27.0  # a log-variance less the average; and the average


class Workspace(NamedTuple):
    lines: Floats
    score: Floats
    information: Floats
    factor: Floats
    step: Floats
    estimate: Floats
    is_free: Array

    @classmethod
    def of(cls, size: int) -> "Workspace":
        (score, step, estimate), (information, factor) = np.zeros((3, size)), np.zeros((2, size, size))
        return cls(np.zeros(6 * _TILE), score, information, factor, step, estimate, np.ones(size, bool))


@lean_kernel
def evaluate(design: Floats, sums: Floats, count: int, terms: Indices, work: Workspace) -> tuple[float, bool]:
    """Fills in the score and the lower half of the observed information, for the first `count` points.

    Gives the log-likelihood, and whether the variance has vanished anywhere.
    """
    lines, score, information = work.lines, work.score, work.information
    for p in range(len(terms)):
        score[p] = 0.0
        for q in range(p + 1):
            information[p, q] = 0.0
    squares, total, n, lowest = 0.0, 0.0, 0.0, 1e300
    for start in range(0, count, _TILE):
        size = np.uintp(min(_TILE, count - start))
        means, log_variances, (level, log_level) = lines[4 * _TILE :], lines[5 * _TILE :], work.estimate[:2]
        for i in range(size):
            means[i], log_variances[i] = level, log_level
        for p in range(2, len(terms)):
            x, predictor, coefficient = (
                design[terms[p, 0]][start:],
                lines[(4 + terms[p, 1]) * _TILE :],
                work.estimate[p],
            )
            if coefficient != 0:
                for i in range(size):
                    predictor[i] += coefficient * x[i]
        w, wr, wrr, counts = sums[0][start:], sums[1][start:], sums[2][start:], sums[3][start:]
        for i in range(np.intp(size)):
            mean, log_variance = lines[4 * _TILE + i], lines[5 * _TILE + i]
            precision, residual = exp(-log_variance), wr[i] - mean * w[i]
            square, rows = precision * (wrr[i] - mean * (wr[i] + residual)), counts[i]
            lines[i], lines[_TILE + i] = precision * w[i], precision * residual
            lines[2 * _TILE + i], lines[3 * _TILE + i] = square / 2, (square - rows) / 2
            squares, total, n = squares + square, total + rows * log_variance, n + rows
            lowest = lesser(lowest, log_variance if rows != 0 else log_level)
        for p in range(len(terms)):
            if work.is_free[p]:
                x, residuals, product = design[terms[p, 0]][start:], lines[(1 + 2 * terms[p, 1]) * _TILE :], 0.0
                for i in range(size):
                    product += x[i] * residuals[i]
                score[p] += product
                for q in range(p + 1):
                    z, weights, product = design[terms[q, 0]][start:], lines[(terms[p, 1] + terms[q, 1]) * _TILE :], 0.0
                    for i in range(size):
                        product += x[i] * z[i] * weights[i]
                    information[p, q] += product
    return -(squares + total) / 2, total / n < _FITS_EXACTLY or lowest - total / n < _VANISHED


@lean_kernel
def _factorize(terms: Indices, with_cross: bool, work: Workspace) -> bool:
    """Cholesky's factor, with its diagonal inverted: that is 0 for a parameter that is held or collinear."""
    factor = work.factor
    for p in range(len(terms)):
        for q in range(p + 1):
            is_kept = work.is_free[p] and (with_cross or terms[p, 1] == terms[q, 1])
            entry = work.information[p, q] if is_kept else 0.0
            for k in range(q):
                entry -= factor[p, k] * factor[q, k]
            if q < p:
                factor[p, q] = entry * factor[q, q]
            elif abs(entry) <= _COLLINEAR * abs(work.information[p, p]):
                factor[p, p] = 0.0
            elif entry > 0:
                factor[p, p] = 1 / np.sqrt(entry)
            else:
                return False
    return True


@lean_kernel
def _forward(factor: Floats, vector: Floats) -> float:
    """Gives the squared length of the result."""
    squares = 0.0
    for p in range(vector.size):
        entry = vector[p]
        for k in range(p):
            entry -= factor[p, k] * vector[k]
        vector[p] = entry * factor[p, p]
        squares += vector[p] ** 2
    return squares


@lean_kernel
def _backward(factor: Floats, vector: Floats) -> None:
    for p in range(vector.size - 1, -1, -1):
        vector[p] *= factor[p, p]
        for k in range(p):
            vector[k] -= factor[p, k] * vector[p]


@lean_kernel
def _maximize(design: Floats, sums: Floats, terms: Indices, gain: Floats, tolerance: float, work: Workspace) -> float:
    """From the estimate that is there: the greatest log-likelihood, or NaN. `tolerance` is a squared Newton step.

    `gain` is a quadratic form in the column's three effects and 1, half of which is added.
    """
    estimate, step, first = work.estimate, work.step, len(terms) - 3
    best, previous = -np.inf, np.inf
    for _ in range(200):
        loglik, has_vanished = evaluate(design, sums, design.shape[1], terms, work)
        for p in range(3):
            slope = gain[p, 3]
            for q in range(3):
                slope += gain[p, q] * estimate[first + q]
                work.information[first + p, first + q] -= gain[p, q] * (q <= p)
            work.score[first + p] += slope
            loglik += estimate[first + p] * (slope + gain[p, 3]) / 2
        if not (loglik >= best or previous < 1e-3):  # a short step needs no test, which rounding would decide
            if best == -np.inf:
                break
            for p in range(step.size):
                step[p] /= 2
                estimate[p] -= step[p]
            continue
        is_concave = _factorize(terms, True, work)
        if has_vanished or not (is_concave or _factorize(terms, False, work)):
            break
        for p in range(step.size):
            step[p] = work.score[p]
        decrement, longest = _forward(work.factor, step), 2.0
        _backward(work.factor, step)
        for p in range(step.size):
            longest = max(longest, abs(step[p]) * terms[p, 1])
        for p in range(step.size):
            step[p] *= 2 / longest
            estimate[p] += step[p]
        if decrement < tolerance or previous <= decrement < 1e-4:
            return loglik + decrement / 2 if is_concave else np.nan
        best, previous = loglik, decrement
    return np.nan


@lean_kernel
def fit_columns(
    designs: Floats,
    sums: Floats,
    terms: Indices,
    gains: Floats,
    has_dominance: Array,
    work: Workspace,
    vectors: Floats,
    ratios: Floats,
) -> None:
    """For each column, `vectors` gets the estimate and the covariance's lines for its three effects.

    `ratios` gets the likelihood ratios for the mean, the variance and both, and then twice the log-likelihood. They
    are NaN if a fit fails.
    """
    first = len(terms) - 3
    for j in range(len(designs)):
        for p in range(len(terms)):
            vectors[j, 0, p] = 0.0
        # Each starts where the last with no more effects than it ended.
        for model in range(4):
            work.is_free[first], work.is_free[first + 1], work.is_free[first + 2] = (
                model >= 2,
                model % 2,
                has_dominance[j],
            )
            for p in range(len(terms)):
                work.estimate[p] = vectors[j, 0, p]
            ratios[j, model] = 2 * _maximize(designs[j], sums[j], terms, gains[j], 1e-9 if model == 3 else 1e-3, work)
            if model != 1:
                for p in range(len(terms)):
                    vectors[j, 0, p] = work.estimate[p]
        neither, no_mean, no_variance, full = ratios[j, 0], ratios[j, 1], ratios[j, 2], ratios[j, 3]
        if work.factor[first, first] == 0 or work.factor[first + 1, first + 1] == 0:
            full = np.nan
        ratios[j, 0], ratios[j, 1], ratios[j, 2] = full - no_mean, full - no_variance, full - neither
        for k in range(3):
            line = vectors[j, 1 + k]
            for p in range(len(terms)):
                line[p] = p == first + k
            _forward(work.factor, line)
            _backward(work.factor, line)


@kernel
def profile_covariates(
    covariates: Array,
    weights: Floats,
    terms: Indices,
    null: Workspace,
    missing: Indices,
    spans: Indices,
    work: Workspace,
    borders: Floats,
    gains: Floats,
) -> None:
    """What each column's log-likelihood gains, to second order, if the covariates follow its effects.

    `null` has the covariates' score and information in all rows, from which a column's span of `missing` rows is taken.
    `borders[j]` comes with their information with its three effects, and leaves with how they follow each and 1.
    """
    design, sums, is_whole = np.ones((1 + len(covariates), _TILE)), np.empty((4, _TILE)), False
    score, information = np.empty_like(null.score), np.empty_like(null.information)
    is_concave = True
    for j in range(len(borders)):
        if not is_whole or spans[j, 1] > spans[j, 0]:
            is_whole = spans[j, 1] == spans[j, 0]
            _combine(null.score, null.information, null.score, null.information, 0.0, score, information)
            for start in range(spans[j, 0], spans[j, 1], _TILE):
                rows = missing[start : min(start + _TILE, spans[j, 1])]
                _gather(covariates, rows, design[1:])
                _gather(weights, rows, sums)
                evaluate(design, sums, rows.size, terms, work)
                _combine(score, information, work.score, work.information, -1.0, score, information)
            _combine(score, information, score, information, 0.0, work.score, work.information)
            is_concave = _factorize(terms, True, work)
        border = borders[j]
        for p in range(len(terms)):
            border[0, p], border[1, p], border[2, p], border[3, p] = (
                -border[0, p],
                -border[1, p],
                -border[2, p],
                score[p],
            )
        for k in range(4):
            _forward(work.factor, border[k])
            border[k, 0] = border[k, 1] = 0.0  # the intercepts are the column's own
        for k in range(4):
            for m in range(4):
                product = 0.0 if is_concave else np.nan
                for p in range(len(terms)):
                    product += border[k, p] * border[m, p]
                gains[j, k, m] = product
        for k in range(4):
            _backward(work.factor, border[k])


@lean_kernel
def _gather(lines: Array, rows: Indices, out: Floats) -> None:
    for k in range(len(lines)):
        for i in range(rows.size):
            out[k, i] = lines[k, np.uintp(rows[i])]


@lean_kernel
def _combine(u: Floats, a: Floats, v: Floats, b: Floats, sign: float, vector: Floats, matrix: Floats) -> None:
    """A vector and the lower half of a matrix, plus `sign` times others."""
    for p in range(u.size):
        vector[p] = u[p] + sign * v[p]
        for q in range(p + 1):
            matrix[p, q] = a[p, q] + sign * b[p, q]
