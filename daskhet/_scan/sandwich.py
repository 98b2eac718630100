"""A scan's robust standard errors and tests."""

import numpy as np

from daskhet._kernels.influences import PAIRS, influence_products
from daskhet._scan.cohort import Cohort
from daskhet._scan.columns import Columns
from daskhet._scan.estimates import Estimates
from daskhet._types import Floats, Indices

_FEW_HOMOZYGOTES = 30


def sandwich(cohort: Cohort, columns: Columns, estimates: Estimates, which: Indices) -> tuple[Floats, Floats]:
    """The variances of some columns' three effects, and their three statistics.

    Each statistic is the lesser of the sandwich's Wald statistic and the likelihood ratio corrected for the residuals'
    skewness, kurtosis and likeness within groups. The two agree where carriers are many. Where they are few, the first
    is too large if the carriers happen to lack outliers, and the second if they happen to have some.
    """
    vectors, ratios, n = estimates.vectors[which], estimates.ratios[which].T, estimates.n[which]
    by_row, by_group = _products(cohort, columns, vectors, estimates.scales[which], which)
    variances, pooled = by_row[:4] * n / (n - 1), by_row[4:7] / n
    if cohort.ends_group.size:
        variances = by_group[:4] * by_group[-1] / (by_group[-1] - 1)
        # Two rows of a group are taken to be as alike as the average pair, and count as far as the column is alike too.
        likeness = (by_group[4:7] - by_row[4:7]) / np.maximum(by_group[8] - n, 1)
        pooled = pooled + likeness * (by_group[7] / by_row[7] - 1)
    # A few homozygotes with a mean of their own leave no residuals to go by, so the model's variances are a floor.
    modelled = vectors[:, [1, 3], [-3, -1]].T
    are_few = 4 * _FEW_HOMOZYGOTES * modelled[1] * estimates.scales[which, 1] ** 4 > 1
    variances[::3] = np.maximum(variances[::3], modelled * are_few)
    effects = vectors[:, 0, -3:-1].T
    wald = _statistics(effects / np.sqrt(variances[:3:2]), variances)
    # Under skew, a few carriers with a low mean also seem precise, so the mean must show at a constant variance too.
    mean = np.clip(ratios[2] - ratios[1], 0, np.maximum(ratios[0], 0))
    roots = np.sign(effects) * np.sqrt([mean / pooled[0], np.maximum(ratios[1], 0) / (2 * pooled[2])])
    corrected = _statistics(roots, pooled)
    return variances[[0, 2, 3]], np.where(corrected >= 0, np.minimum(wald, corrected), wald)


def _products(cohort: Cohort, columns: Columns, vectors: Floats, scales: Floats, which: Indices) -> Floats:
    k, (lines, predictors), [trait] = len(cohort.covariates), cohort.all_terms.T, cohort.traits
    coefficients = np.zeros((which.size, 8, k + 3))
    coefficients.reshape(which.size, 4, 2, k + 3)[:, :, predictors, lines] = vectors
    of_covariates = np.pad(coefficients[:, :, 1:-2], [(0, 0), (0, 0), (0, -k % 4)]).astype(np.float32, "C")
    parts = np.ascontiguousarray(coefficients[:, :, [0, -2, -1]]), of_covariates
    rows, out = (cohort.covariates, trait.standardized, cohort.ends_group), np.zeros((which.size, 2, len(PAIRS) + 1))
    influence_products(columns.block, columns.code, which, scales, *parts, *rows, out)
    return out.transpose(1, 2, 0)


def _statistics(z: Floats, covariance: Floats) -> Floats:
    """`covariance` starts with the lower half of that of the two effects."""
    correlation = covariance[1] / np.sqrt(covariance[0] * covariance[2])
    return np.vstack([z**2, z[0] ** 2 + (z[1] - correlation * z[0]) ** 2 / (1 - correlation**2)])
