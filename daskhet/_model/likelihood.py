"""The log-likelihood as the solvers' objective: each evaluation is one job for the engine."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskhet._engine.graph import Engine
from daskhet._engine.tasks import Job, Reduction, Sums
from daskhet._model.degeneracy import Suspects, Vanishing, free_rows
from daskhet._model.design import Design
from daskhet._model.predictor import Predictor
from daskhet._model.reductions import Gram, Powers, Scores
from daskhet._model.rows import LikelihoodRule, Scale
from daskhet._solvers.objective import Degeneracy, Point, Want, Weighting
from daskhet._solvers.plain import ORDER
from daskhet._types import EPSILON, Floats

LOG_2PI = float(np.log(2 * np.pi))
_FLOOR = 8.0  # a standard deviation below this many rounding errors has vanished
_LOPSIDED = 14.0  # how far below the mean log-variance a row must lie to be blamed for a singular Gram matrix
_DAMPING = 0.05  # of the expected information added to α's observed curvature, which tiny residuals make tiny
_MOST_NOISE = 0.05
_EXACT = 1e-9  # a residual of this share of the usual one is rounding
_MOST_WHITENING_ENTRIES = 1 << 20


class Likelihood:
    def __init__(self, engine: Engine, design: Design, tol: float, closing: Sequence[Reduction] = ()) -> None:
        self.engine = engine
        self.design = design
        self.mean, self.variance = design.mean, design.variance
        self._tol = tol
        self._closing = closing
        self._information = design.variance.curvature.times(0.5)
        centres = design.mean.all_centres
        self._scores = [Scores(panel.span[0], centres[slice(*panel.span)]) for panel in engine.grid.panels]

    def begin(self, theta: Floats, want: Want) -> Point:
        mean = self.mean
        survey = Weighting(mean.curvature, np.zeros(self.variance.size), mean.total)
        base = Point(theta, np.nan, theta, mean.size, survey, mean.curvature, self._information, self._information)
        if self.drift(survey.alpha, base.alpha) > 1e-9:
            want |= Want.MEAN_GRAM
        return self.evaluate(theta, base, want)

    def evaluate(self, theta: Floats, base: Point, want: Want = Want.NOTHING) -> Point:
        return self.point(theta, self.read(theta, self.rule(theta), self.reductions(want)), base, want)

    def variance_powers(self, point: Point, tilts: Floats) -> Floats:
        powers = self._powers("variance_powers", self.variance, "signal", ORDER + 2, tilts)
        return _joined_powers(self.read(point.theta, self.rule_at(point), powers), "variance_powers", self.variance)

    def drift(self, alpha: Floats, other: Floats) -> float:
        variance = self.variance
        change = alpha - other
        if variance.constant is not None:
            change = change - variance.constant * self._mean_level(change)
        slopes = variance.slopes(change)
        reach = np.maximum(variance.high - variance.centre, variance.centre - variance.low)
        # Column by column this overstates the change where columns cancel; the norm over all rows bounds it.
        starts = np.cumsum([block.size for block in variance.blocks])[:-1]
        squares = sum(
            own @ gram[1:-1, 1:-1] @ own for own, gram in zip(np.split(slopes, starts), variance.grams, strict=True)
        )
        over_rows = np.sqrt(abs(float(squares)) * self.design.n_rows / variance.total)
        return float(min(np.linalg.norm(slopes * reach), over_rows))

    def _mean_level(self, alpha: Floats) -> float:
        variance = self.variance
        return variance.level(alpha) + float(variance.slopes(alpha) @ variance.column_totals) / variance.total

    def rule(self, theta: Floats) -> LikelihoodRule:
        beta, alpha = self.design.split(theta)
        return LikelihoodRule(self.design.response_centre, self.mean.level(beta), self.variance.level(alpha))

    def rule_at(self, point: Point) -> LikelihoodRule:
        """The rule that gave the point's score."""
        return self.rule(point.theta)

    def read(
        self,
        theta: Floats,
        rule: LikelihoodRule,
        reductions: Sequence[Reduction],
        finish: Callable[[Sums], Sums] | None = None,
    ) -> Sums:
        return self.engine.run(Job(self.design.terms(theta), rule, reductions, finish))

    def reductions(self, want: Want) -> list[Reduction]:
        wanted: list[Reduction] = [*self._scores]
        if Want.MEAN_GRAM in want:
            wanted += _grams("mean_gram", self.mean, "precision")
        if Want.VARIANCE_GRAM in want:
            wanted += _grams("variance_gram", self.variance, "signal")
        if Want.MEAN_POWERS in want:
            wanted += self._powers("mean_powers", self.mean, "precision", 2, np.zeros(self.mean.size))
        if Want.VARIANCE_POWERS in want:
            wanted += self._powers("variance_powers", self.variance, "signal", ORDER + 2, np.zeros(self.variance.size))
        if Want.CLOSING in want:
            wanted += [*self._closing, *self._suspects(score=max(0.01, 4 * self._tol))]
        if Want.OPENING in want and self.design.is_dense:
            wanted += self._suspects(
                residual=_EXACT * self.design.residual_size, lone_columns=self.variance.lone_columns
            )
        return wanted

    def _powers(self, name: str, predictor: Predictor, weight: str, count: int, tilts: Floats) -> list[Reduction]:
        level, powers, start = tilts[: int(predictor.intercept)].sum(), [], int(predictor.intercept)
        for k, columns in enumerate(self.engine.grid.blocks(predictor.columns, 256) or [predictor.columns]):
            own = slice(start, start := start + columns.size)
            magnitudes, own_tilts = np.append(1.0, predictor.magnitudes[own]), np.append(level, tilts[own])
            powers.append(Powers((name, k), columns, magnitudes, own_tilts, weight, count))
        return list(powers)

    def _suspects(self, **signs: Any) -> list[Reduction]:
        if sum(block.size**2 for block in self.variance.blocks) > _MOST_WHITENING_ENTRIES:
            return []
        whitenings = self.variance.whitenings(self.variance.curvature)
        return [Suspects(whitening, **signs) for whitening in whitenings if whitening.columns.size]

    def blame(self, point: Point) -> Degeneracy:
        """The point's degeneracy, with the rows whose variance has sunk far below the others'."""
        assert point.degeneracy is not None
        if point.degeneracy.rows or not point.sums:
            return point.degeneracy
        typical, least = point.sums["log_variances"] / self.design.total_weight, point.sums["least"]
        if typical - least < _LOPSIDED / 2:
            return point.degeneracy
        found = self.read(point.theta, self.rule(point.theta), [Vanishing((typical + least) / 2)])["vanishing"]
        return replace(point.degeneracy, rows=found.numbers.tolist(), n_rows=found.count)

    def point(self, theta: Floats, sums: Sums, base: Point, want: Want, lost_rows: int = 0) -> Point:
        """Make a point of a read's sums. A rescaling treats the data as if it had `lost_rows` fewer rows."""
        design, mean, variance = self.design, self.mean, self.variance
        weight = design.total_weight
        log_variances, squares, precision = sums["totals"]
        scores = np.concatenate([np.zeros((2, 0)), *(sums["scores", own.first] for own in self._scores)], axis=1)
        if not (np.isfinite(sums["totals"]).all() and np.isfinite(scores).all() and precision > 0):
            return replace(base, theta=theta, loglik=-np.inf, degeneracy=None, closed=False, sums={})

        computed, carried = design.resolutions(theta[: mean.size])
        least, floor = -float(sums["sharpest"].value), 2 * np.log(_FLOOR * carried)
        shift = 0.0
        if Want.RESCALE in want and variance.intercept:
            best = np.log(max(squares, 1e-300) / (weight - lost_rows))
            shift = max(best, min(floor - 1 - least, 0.0))
            theta = theta.copy()
            theta[mean.size] += shift
        factor = np.exp(-shift)
        log_variances, squares, precision = log_variances + weight * shift, squares * factor, precision * factor
        pull, signal = sums["levels"] * factor
        scores *= factor
        score = np.concatenate([
            mean.contract(pull, scores[0, mean.columns]),
            variance.contract(signal - weight, scores[1, variance.columns] - variance.column_totals) / 2,
        ])  # fmt: skip

        weighting, variance_curvature = base.weighting, base.variance_curvature
        if Want.MEAN_GRAM in want:
            curvature = mean.curvature_of([sums.pop(("mean_gram", k)) for k in range(len(mean.blocks))])
            weighting = Weighting(curvature.times(factor), theta[mean.size :], precision)
        if Want.VARIANCE_GRAM in want:
            grams = [
                factor * sums.pop(("variance_gram", k)) + _DAMPING * gram[:-1, :-1]
                for k, gram in enumerate(variance.grams)
            ]
            variance_curvature = variance.curvature_of(grams).times(0.5 / (1 + _DAMPING))
        for name, predictor in (("mean_powers", mean), ("variance_powers", variance)):
            if (name, 0) in sums:
                sums[name] = _joined_powers(sums, name, predictor)

        least += shift
        lopsided = weighting.curvature.singular and log_variances / weight - least > _LOPSIDED
        noise = computed * np.sqrt(precision) + EPSILON * (abs(log_variances) + weight) / np.sqrt(weight)
        return Point(
            theta=theta,
            loglik=float(-(weight * LOG_2PI + log_variances + squares) / 2),
            score=score,
            n_mean=mean.size,
            weighting=weighting,
            mean_curvature=weighting.curvature.times(precision / weighting.total_precision),
            variance_information=self._information,
            variance_curvature=variance_curvature,
            total_precision=precision,
            rounding=float(
                8 * EPSILON * (abs(log_variances) + squares + weight) + 2 * noise * np.sqrt(weight / design.n_rows)
            ),
            noise=float(min(4 * noise, _MOST_NOISE * np.sqrt(weight / design.n_rows))),
            degeneracy=_degeneracy(sums, least < floor or lopsided) if variance.size else None,
            closed=Want.CLOSING in want,
            sums={**sums, "squares": squares, "log_variances": log_variances, "least": least},
        )


def _grams(name: str, predictor: Predictor, scale: Scale) -> list[Reduction]:
    return [Gram((name, k), [(block, predictor.all_centres[block], scale)]) for k, block in enumerate(predictor.blocks)]


def _joined_powers(sums: Sums, name: str, predictor: Predictor) -> Floats:
    parts = [sums[name, 0][: int(predictor.intercept)]]
    while (name, len(parts) - 1) in sums:
        parts.append(sums[name, len(parts) - 1][1:])
    return np.concatenate(parts)


def _degeneracy(sums: Sums, vanished: bool) -> Degeneracy | None:
    suspects = (found for key, found in sums.items() if isinstance(key, tuple) and key[0] == "suspects")
    if free := sorted(row for found in suspects for row in free_rows(found)):
        return Degeneracy(
            "some rows have a variance parameter to themselves, so their variance vanishes", free, len(free)
        )
    return Degeneracy("the mean fits some or all rows exactly, and their variance vanishes") if vanished else None
