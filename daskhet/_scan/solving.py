"""One task of a scan: from a chunk of columns to their results for each trait. Runs on workers."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from daskhet._data.readers import Reader
from daskhet._engine.tasks import arithmetic
from daskhet._scan.cohort import Cohort
from daskhet._scan.columns import Columns, are_genotypes, read_blocks
from daskhet._scan.estimates import CONVERGED, DEGENERATE, Estimates, Settings, Ties, estimate
from daskhet._scan.sandwich import sandwich
from daskhet._types import Array, Floats, Span

ESTIMATES = ("mean_effect", "mean_se", "variance_effect", "variance_se", "dominance_effect", "dominance_se")
HYPOTHESES = ("mean", "variance", "joint")

_HELD_BYTES = 512 << 20
_HIT = 19.5  # the χ² of p = 1e-5


class Fits(NamedTuple):
    """The last axis goes through the columns, and within each, through the traits."""

    n: Array
    frequency: Floats
    status: Array
    numbers: Floats  # a line for each of ESTIMATES, and then the χ² statistic of each of HYPOTHESES
    signs: Array  # the flags of `float_codes`
    is_dominance: Array  # a variance hit that a term for heterozygotes would more than halve


def fit_chunk(
    settings: Settings, dtype: np.dtype, edges: Sequence[int], columns: Span, cohort: Cohort, reader: Reader
) -> Fits:
    width = max(1, _HELD_BYTES // (edges[-1] * dtype.itemsize))
    spans = [(left, min(left + width, columns[1])) for left in range(*columns, width)]
    cohort = cohort.with_covariates_held() if settings.holds_covariates else cohort
    with arithmetic():
        blocks = (block for span in spans for block in read_blocks(cohort, reader, edges, span, dtype))
        return joined(*(_fit(settings, cohort, block) for block in blocks))


def joined(*parts: Fits) -> Fits:
    return Fits(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def minus_log10_p(statistics: Floats) -> Floats:
    """For each of HYPOTHESES, from its χ² statistic, without passing through a p-value that could underflow."""
    one_df = np.log(2) + log_ndtr(-np.sqrt(statistics[:2]))
    return np.abs(np.vstack([one_df, -statistics[2] / 2])) / np.log(10)


def _fit(settings: Settings, cohort: Cohort, block: Array) -> Fits:
    columns, ties, parts = Columns.of(block, cohort.traits), list[Ties | None]([None] * len(cohort.traits)), []
    if len(cohort.covariates):
        missing = columns.missing()
        ties = [Ties(products, *missing) for products in columns.cross_products(cohort, settings.dominance)]
    for k, sums in enumerate(columns.sums):
        alone = cohort.only(k)
        fits = _tested(settings, alone, columns, estimate(settings, alone, columns, sums, ties[k]))
        if not settings.dominance and (hits := np.flatnonzero(fits.numbers[-2] > _HIT)).size:
            again = _fit(replace(settings, dominance=True), alone, block[hits])
            fits.is_dominance[hits] = again.numbers[-2] < fits.numbers[-2, hits] / 2
        parts.append(fits)
    fields = (np.stack(field, axis=-1) for field in zip(*parts, strict=True))
    return Fits(*(field.reshape(*field.shape[:-2], -1) for field in fields))


def _tested(settings: Settings, cohort: Cohort, columns: Columns, estimates: Estimates) -> Fits:
    status, unit = estimates.status, cohort.traits[0].unit
    which = np.flatnonzero((status == CONVERGED) & np.isfinite(estimates.ratios).all(axis=1))
    vectors, factor = estimates.vectors[which, :, -3:], estimates.scales[which, 1]
    variances, statistics = np.diagonal(vectors[:, 1:], 0, 1, 2).T, np.maximum(estimates.ratios[which, :3].T, 0)
    if settings.sandwich:
        variances, statistics = sandwich(cohort, columns, estimates, which)
    scales = np.array([unit * factor, factor, np.where(vectors[:, 3, 2] > 0, -unit * factor**2, np.nan)])
    numbers = np.full((len(ESTIMATES) + len(HYPOTHESES), status.size), np.nan)
    numbers[0:6:2, which], numbers[1:6:2, which] = vectors[:, 0].T * scales, np.sqrt(variances) * np.abs(scales)
    numbers[6:, which] = statistics
    is_unsound = ~np.isfinite(numbers[:4].sum(axis=0) + numbers[6:].sum(axis=0))
    numbers[:, is_unsound], status[is_unsound & (status == CONVERGED)] = np.nan, DEGENERATE
    has_frequency = are_genotypes(columns.low, columns.high) & ~columns.is_invalid & (estimates.n > 0)
    frequency = np.where(has_frequency, estimates.mean / 2, np.nan)
    return Fits(estimates.n, frequency, status, numbers, columns.signs, np.zeros(status.size, bool))
