"""From the two linear predictors to each row's residual and weights. Runs on workers."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from daskhet._engine.tasks import Sums
from daskhet._kernels.slab import Slab, Term
from daskhet._types import Floats, Indices

HARVEY_SHIFT = 1.2704  # minus the mean of log χ²(1)

Scale = Literal["precision", "residual", "signal", "leverage", "mean_score", "variance_score"]


@dataclass(frozen=True)
class Peak:
    """Merges to the largest."""

    value: Any

    def __add__(self, other: "Peak") -> "Peak":
        return Peak(np.maximum(self.value, other.value))


@dataclass(frozen=True)
class Rows:
    frequency: Floats | None  # the sample weights
    residual: Floats
    precision: Floats  # frequency / variance
    pull: Floats  # precision × residual: the score of the row's mean
    signal: Floats  # the score of the row's log-variance is (signal - frequency) / 2
    leverage: Floats | None = None

    def scale(self, kind: Scale) -> Floats:
        """The factor for each row in a Gram matrix, which therefore weighs the row by its square."""
        if kind in ("mean_score", "variance_score"):
            score = self.pull if kind == "mean_score" else self.variance_score
            return score if self.frequency is None else score / np.sqrt(np.where(self.frequency > 0, self.frequency, 1))
        if kind == "residual":
            return self.residual * np.sqrt(self.precision)
        return np.sqrt(getattr(self, kind))

    @property
    def variance_score(self) -> Floats:
        return (self.signal - (1.0 if self.frequency is None else self.frequency)) / 2


@dataclass(frozen=True)
class Whitening:
    """Takes an intercept and centred columns to coordinates in which their weighted Gram matrix is the identity."""

    columns: Indices
    centre: Floats
    matrix: Floats


@dataclass(frozen=True)
class LikelihoodRule:
    response_centre: float
    mean_level: float  # the two predictors where every column is at its centre
    variance_level: float
    restricted: Whitening | None = None  # for REML, whose score for α takes each row's leverage

    @property
    def reads_tiles(self) -> bool:
        return self.restricted is not None

    def __call__(self, slab: Slab, predictors: Floats) -> tuple[Rows, Sums]:
        frequency = vector(slab, "sample_weight")
        residual = self.residual(slab, predictors[0], self.mean_level)
        log_variance = predictors[1] + self.variance_level
        if (offset := vector(slab, "variance_offset")) is not None:
            log_variance += offset
        counted = log_variance
        if frequency is not None and not (present := frequency > 0).all():
            # A dropped row may be wild enough to overflow, and 0 × infinity is not 0.
            counted = log_variance[present]
            residual, log_variance = np.where(present, residual, 0.0), np.where(present, log_variance, 0.0)
        precision = np.negative(log_variance)
        np.exp(precision, out=precision)
        if frequency is not None:
            precision *= frequency
        pull = precision * residual
        signal = pull * residual
        total = log_variance.sum() if frequency is None else frequency @ log_variance
        totals = np.array([total, signal.sum(), precision.sum()])
        rows = Rows(frequency, residual, precision, pull, signal)
        rows = self.adjust(slab, rows, log_variance)
        levels = np.array([pull.sum(), totals[1] if rows.signal is signal else rows.signal.sum()])
        return rows, {"totals": totals, "levels": levels, "sharpest": Peak(-counted.min(initial=np.inf))}

    def residual(self, slab: Slab, mean: Floats, level: float) -> Floats:
        residual = response(slab) - self.response_centre
        residual -= mean
        residual -= level
        return residual

    def adjust(self, slab: Slab, rows: Rows, log_variance: Floats) -> Rows:
        if (whitening := self.restricted) is None:
            return rows
        leverage = np.empty(slab.n_rows)
        for own, panel in slab.panels([Term(whitening.columns, whitening.centre, rows.scale("precision"))]):
            white = whitening.matrix @ panel
            leverage[own] = np.einsum("ji,ji->i", white, white)
        return replace(rows, signal=rows.signal + leverage, leverage=leverage)


@dataclass(frozen=True, kw_only=True)
class TwoStepRule(LikelihoodRule):
    """Gives α the score of Harvey's regression of the log squared least-squares residuals."""

    least_squares_terms: Floats
    least_squares_level: float
    resolution: float

    @property
    def reads_tiles(self) -> bool:
        return True

    def __call__(self, slab: Slab, predictors: Floats) -> tuple[Rows, Sums]:
        rows, sums = super().__call__(slab, predictors)
        return rows, {**sums, "exact_rows": int(np.isneginf(rows.signal).sum())}

    def adjust(self, slab: Slab, rows: Rows, log_variance: Floats) -> Rows:
        size = np.abs(self.residual(slab, slab.forward(self.least_squares_terms)[0], self.least_squares_level))
        signal = 2 * np.log(np.where(size > self.resolution, size, 0.0)) + HARVEY_SHIFT - log_variance + 1
        if rows.frequency is not None:
            signal = np.where(rows.frequency > 0, rows.frequency * signal, 0.0)
        return replace(rows, signal=signal)


def vector(slab: Slab, name: str) -> Floats | None:
    return np.ascontiguousarray(slab.vectors[name], np.float64) if name in slab.vectors else None


def response(slab: Slab) -> Floats:
    y = np.asarray(slab.vectors["y"], np.float64)
    return y - slab.vectors["offset"] if "offset" in slab.vectors else y
