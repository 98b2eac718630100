"""Fits many columns at once from their sums. Runs on workers.

Given the variance effect, the mean's two parameters are weighted least squares and the variance's intercept is the log
of the mean square. With g centred, what is left is to minimize the residual sum of squares over that one effect.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from daskhet._data.readers import Reader
from daskhet._engine.tasks import arithmetic
from daskhet._kernels.profiles import best_means, invert, newton_steps
from daskhet._scan.columns import FIT, SANDWICH, Calls, Columns, Dosages, Trait
from daskhet._types import Array, Floats, Indices, Span

STATUSES = ("converged", "constant", "rare", "invalid", "degenerate")
CONVERGED, CONSTANT, RARE, INVALID, DEGENERATE = range(5)
ESTIMATES = ("mean_effect", "mean_se", "variance_effect", "variance_se")
HYPOTHESES = ("mean", "variance", "joint")

_HELD_BYTES = 128 << 20


@dataclass(frozen=True)
class Settings:
    sandwich: bool
    min_count: float


class Fits(NamedTuple):
    n: Array
    status: Array
    numbers: Floats  # a line for each of ESTIMATES, and then the χ² statistic of each of HYPOTHESES
    signs: Array  # the flags of `float_codes`


def fit_chunk(
    settings: Settings, dtype: np.dtype, edges: Sequence[int], columns: Span, trait: Trait, reader: Reader
) -> Fits:
    with arithmetic():
        calls = Calls(trait, reader, edges, columns) if dtype.kind in "biu" else None
        if calls is not None and not calls.has_other_values:
            return _fit(settings, calls, trait.unit)
        width = max(1, _HELD_BYTES // (trait.weights.shape[1] * dtype.itemsize))
        spans = [(left, min(left + width, columns[1])) for left in range(*columns, width)]
        runs = (Dosages(trait, reader, edges, span, calls is None) for span in spans)
        return joined(*(_fit(settings, dosages, trait.unit) for dosages in runs))


def joined(*parts: Fits) -> Fits:
    return Fits(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def minus_log10_p(statistics: Floats) -> Floats:
    """For each of HYPOTHESES, from its χ² statistic, without passing through a p-value that could underflow."""
    one_df = np.log(2) + log_ndtr(-np.sqrt(statistics[:2]))
    return np.abs(np.vstack([one_df, -statistics[2] / 2])) / np.log(10)


def _fit(settings: Settings, columns: Columns, unit: float) -> Fits:
    spread = columns.spread
    # For a rare call this is about the number of carriers. Unlike a count, it also sees through a dosage's noise.
    effective_count = spread.squares**2 / spread.fourths
    faults = [spread.invalid, spread.reach == 0, effective_count < settings.min_count * (1 - 1e-9)]
    status = np.select(faults, [INVALID, CONSTANT, RARE], CONVERGED).astype(np.int8)
    which = np.flatnonzero(status == CONVERGED)
    n = spread.n[which]

    untilted = columns.tilted(which, np.zeros(which.size), FIT, 5)
    full, settled = _minimize(columns, which, untilted, slope=True)
    no_mean, null_settled = _minimize(columns, which, untilted, slope=False)
    nulls = [no_mean, _Profile.at(untilted, True), _Profile.at(untilted, False)]
    statistics = np.maximum([n * np.log(null.squares / full.squares) for null in nulls], 0)
    effects, covariance = np.array([full.slope, full.tilt]), np.ascontiguousarray(_information(full, n))
    invert(covariance)
    if settings.sandwich:
        meat = _meat(full, columns.tilted(which, 2 * full.tilt, SANDWICH, 7), n, spread.squares[which])
        covariance = covariance @ meat @ covariance * (n / (n - 1))[:, None, None]
        statistics = robust_statistics(effects, covariance[:, 1::2, 1::2], statistics, meat[:, ::2, ::2], n)
    errors = np.sqrt([covariance[:, 1, 1], covariance[:, 3, 3]])

    scales = np.array([unit, 1.0])[:, None] / spread.reach[which]
    found = np.vstack([np.stack([effects * scales, errors * scales], axis=1).reshape(4, -1), statistics])
    sound = settled & null_settled & np.isfinite(found).all(axis=0)
    numbers = np.full((len(found), status.size), np.nan)
    numbers[:, which[sound]] = found[:, sound]
    status[which[~sound]] = DEGENERATE
    return Fits(spread.n, status, numbers, spread.signs)


def robust_statistics(effects: Floats, sandwich: Floats, ratios: Floats, pooled: Floats, n: Array) -> Floats:
    """The lesser of the sandwich's Wald statistic and the likelihood ratio corrected for skewness and kurtosis.

    The two agree where carriers are many. Where they are few, the first is too large if the carriers happen to lack
    outliers, and the second if they happen to have some. `pooled` is the 2 × 2 meat of the two intercepts.
    """
    wald = _statistics(effects / np.sqrt([sandwich[:, 0, 0], sandwich[:, 1, 1]]), sandwich)
    # Under skew, a few carriers with a low mean also seem precise, so the mean must show at a constant variance too.
    mean = np.clip(ratios[2] - ratios[1], 0, ratios[0])
    roots = np.sign(effects) * np.sqrt([mean, ratios[1] * n / (2 * pooled[:, 1, 1])])
    return np.minimum(wald, _statistics(roots, pooled))


def _statistics(z: Floats, covariance: Floats) -> Floats:
    correlation = covariance[:, 0, 1] / np.sqrt(covariance[:, 0, 0] * covariance[:, 1, 1])
    return np.vstack([z**2, z[0] ** 2 + (z[1] - correlation * z[0]) ** 2 / (1 - correlation**2)])


def _shifted(sums: Floats, level: Floats, slope: Floats) -> Floats:
    """Multiplies the weights by the column's own residual, r - level - slope·g, at the cost of a line and a power."""
    return sums[1:, :-1] - level * sums[:-1, :-1] - slope * sums[:-1, 1:]


class _Profile(NamedTuple):
    """The best mean at some variance effect. Its sums are Σ w·exp(-tilt·g)·residualᵐ·gʲ for m = 0, 1, 2 and j ≤ 2."""

    tilt: Floats
    level: Floats
    slope: Floats
    sums: Floats
    curvature: Floats  # of the log of `squares`
    total: Floats  # the sum of squares before the column's mean is fitted

    @classmethod
    def at(cls, sums: Floats, slope: bool, tilt: Floats | float = 0.0) -> "_Profile":
        count = sums.shape[2]
        line, own, curvature = np.empty((2, count)), np.empty((3, 3, count)), np.empty(count)
        best_means(np.ascontiguousarray(sums), slope, line, own, curvature)
        return cls(np.zeros(count) + tilt, line[0], line[1], own, curvature, sums[2, 0])

    @property
    def squares(self) -> Floats:
        return self.sums[2, 0]


def _minimize(columns: Columns, which: Indices, untilted: Floats, slope: bool) -> tuple[_Profile, Array]:
    """Newton's method on the variance effect, within a bracket. Also says which columns reached a proper minimum."""
    n, ends = columns.spread.n[which], columns.spread.ends[which]
    search = np.repeat([[0.0], [-np.inf], [np.inf], [0.0]], which.size, axis=1)
    sums, found, active = untilted.copy(), untilted, np.arange(which.size)
    for _ in range(100):
        here = _Profile.at(found, slope)
        if not (active := newton_steps(active, here.sums, here.curvature, here.total, n, ends, search)).size:
            break
        sums[:, :, active] = found = columns.tilted(which[active], search[0, active], FIT, 5)
    return _Profile.at(sums, slope, search[0]), search[3] > 0


def _blocks(mean: Floats, cross: Floats, variance: Floats) -> Floats:
    """For each column, a matrix over each predictor's intercept and effect, from sums by power of g."""
    kind, power = np.add.outer([0, 0, 1, 1], [0, 0, 1, 1]), np.add.outer([0, 1, 0, 1], [0, 1, 0, 1])
    return np.moveaxis(np.array([mean, cross, variance])[kind, power], 2, 0)


def _information(fit: _Profile, n: Array) -> Floats:
    sums = fit.sums * (n / fit.squares)
    return _blocks(sums[0], sums[1], sums[2] / 2)


def _meat(fit: _Profile, squared: Floats, n: Array, squares: Floats) -> Floats:
    factor = n / fit.squares
    once, twice = fit.sums * factor, [squared * factor**2]
    for _ in range(4):
        twice.append(_shifted(twice[-1], fit.level, fit.slope))
    second, third, fourth = (sums[0, :3] for sums in twice[2:])
    plain = np.array([n, 0 * n, squares])
    return _blocks(second, (third - once[1]) / 2, (fourth - 2 * once[2] + plain) / 4)
