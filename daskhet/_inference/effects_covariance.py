"""The covariance of the ordinary and smooth coefficients beside effects, with no matrix of the levels by the levels.

Each of them is a direction among all parameters: a column of its predictor's inverse Gram matrix, to which the others
then react. The information and the scores are summed along those few directions only.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from daskhet._curvature.entries import EntrySums
from daskhet._curvature.layout import Layout
from daskhet._curvature.regression import Regression, solve_among
from daskhet._curvature.sparse import Factored, SparseGram
from daskhet._inference.covariance import (
    LEAST_INFORMATION,
    Covariance,
    NoCovariance,
    cluster_meats,
    inverse_root,
    sandwich,
)
from daskhet._inference.directions import DirectedInformation, DirectedSums, Influence
from daskhet._model.evaluation import Evaluation
from daskhet._model.laplace import LaplaceRule
from daskhet._model.objective import Objective
from daskhet._model.reductions import EntryGram
from daskhet._model.rows import Rows
from daskhet._model.systems import System
from daskhet._types import Floats

_MOST_ENTRIES = 1 << 27  # of the directions: 1 GiB
_MOST_DIRECTIONS = 200  # of one predictor, beyond the variance's ordinary ones
# Beyond these, the determinants' exact share of the information costs more than the fit, and matters little.
_MOST_EXACT_ROWS, _MOST_EXACT_WORK, _MOST_EXACT_SLOPES = 1_000_000, 3e10, 30_000
_SHORT = 0.02  # but it does matter where the effects take this share of the rows
_NUDGE = 1e-5


class EffectsCovariance:
    def __init__(self, objective: Objective, point: Evaluation, cov_type: str) -> None:
        self._problem = problem = objective.problem
        self._point, self._cov_type, self._is_quadratic = point, cov_type, objective.family.is_quadratic
        self._is_expected, stored = cov_type == "expected", problem.engine.stored
        self._layouts = [p.layout or Layout.of(stored, p.kept, p.intercept, []) for p in problem.predictors]
        alone = [
            System.of(k, layout, span)
            for k, (layout, span) in enumerate(zip(self._layouts, problem.spans, strict=True))
        ]
        self._spans = [system.coefficients for system in alone]
        self._systems = {
            k: system for k, system in enumerate(alone) if not problem.predictors[k].layout
        } | problem.systems
        rule = objective.rule(point.theta, point)
        self._rule = replace(rule, is_whole=True) if isinstance(rule, LaplaceRule) else None
        self._read = partial(objective.read, point.theta, self._rule or rule)
        self._read_plainly = partial(objective.read, point.theta, objective.rule(point.theta))
        # A mean that is all at its mode solves the likelihood's equations, not the adjusted ones.
        is_modal = point.integrals[0].modal is point.integrals[0].system
        self._read_scores = partial(objective.read, point.theta, rule) if is_modal else self._read
        self._regressions: dict[int, Regression] = {k: point.integrals[k] for k in problem.systems}
        self._is_reported = (problem.is_ordinary | problem.is_smooth) & objective.estimated(point)
        if self._is_reported.sum() * problem.size > _MOST_ENTRIES:
            raise NoCovariance("There are too many levels for this many other coefficients. Absorb more categories.")
        # Otherwise the mean's own Gram matrix is its information, or near enough, and it needs no directions.
        n_reported, n_mean = self._is_reported.sum(), self._is_reported[self._spans[0]].sum()
        is_alone = not objective.family.has_variance and not problem.mean.n_penalties
        is_coupled = not (self._is_quadratic or is_alone) or (1 in self._regressions and self._affords(n_reported))
        is_coupled |= problem.is_tied
        self._is_whole = is_coupled and not self._is_expected and n_mean <= _MOST_DIRECTIONS
        if self._is_expected and not self._is_quadratic:
            mean, gram = self._regressions[0], EntryGram(self._layouts[0].slots, _expected_precision)
            values = SparseGram.of(self._layouts[0], [self._read([gram])[gram]]).values
            expected = mean.system.gram.with_mean(values)
            self._regressions[0] = replace(mean, system=Factored(expected, mean.system.precisions, mean.system.kept))

    def estimate(self) -> Covariance:
        problem, is_reported = self._problem, self._is_reported
        directions, given = self._directions()
        is_exact, n_fixed = self._affords(directions.shape[1]), directions.shape[1]
        if is_exact and not self._is_expected:
            directions = np.hstack([directions, *self._penalty_directions()])
        information, is_average, nested = self._information(directions, is_exact)
        information = information + np.eye(len(information)) * (LEAST_INFORMATION * problem.family.has_a_limit)

        def influence(count: int) -> Floats:
            root = inverse_root(information[:count, :count]) @ directions[:, :count].T
            return given + root.T @ root[:, is_reported]

        # Where the spreads are too poorly determined for a quadratic, they are taken as known.
        usual = influence(len(information) if _is_positive(information) else n_fixed)[is_reported]
        places = np.concatenate([np.flatnonzero(problem.is_ordinary), np.flatnonzero(problem.is_smooth)])
        embedding = np.equal.outer(np.flatnonzero(is_reported), places)
        if self._cov_type not in ("robust", "cluster"):
            return Covariance(embedding.T @ usual @ embedding, is_average=is_average)
        bread = (fixed := influence(n_fixed))[is_reported]
        (meat, n_clusters), whitener = self._meat(fixed, nested), inverse_root(bread)
        white = whitener @ (meat + usual - bread) @ whitener.T
        robust = sandwich(problem, whitener @ bread @ embedding, white, self._point.distance)
        return replace(robust, n_clusters=n_clusters, is_average=is_average)

    def _directions(self) -> tuple[Floats, Floats]:
        """Each moves a predictor by about 1. With what is left of the covariance once they are held."""
        problem, places = self._problem, np.flatnonzero(self._is_reported)
        given, directions = np.zeros((problem.size, places.size)), []
        for k, system in sorted(self._systems.items()):
            span = np.arange(problem.size)[system.coefficients]
            chosen = np.flatnonzero(self._is_reported[span])
            columns, inverse = (
                np.searchsorted(places, span[chosen]),
                np.equal.outer(np.arange(span.size), chosen).astype(float),
            )
            if k in self._regressions:
                inverse = self._regressions[k].solve(inverse)
            else:
                inverse /= np.diag(problem.predictors[k].gram)[chosen]
            is_moved = problem.is_ordinary[places[columns]] | (chosen.size <= _MOST_DIRECTIONS)
            is_moved &= bool(k) or self._is_whole
            among = inverse[chosen[is_moved]]
            directions.append(np.zeros((problem.size, len(among))))
            directions[-1][span] = inverse[:, is_moved] / np.sqrt(np.diag(among[:, is_moved]) / problem.total_weight)
            if not is_moved.all():
                root = inverse_root(among[:, is_moved])
                explained = inverse[:, is_moved] @ root.T @ root @ among[:, ~is_moved]
                given[np.ix_(span, columns[~is_moved])] = inverse[:, ~is_moved] - explained
        return np.hstack(directions), given

    def _affords(self, n_directions: int) -> bool:
        systems = [system for regression in self._regressions.values() if (system := regression.integrated)]
        work = sum(100 * system.gram.values.size + _factoring(system.gram.layout) for system in systems)
        is_exact = all(system.is_exact for system in systems) and not (self._point.damping or self._problem.is_survey)
        if not is_exact or n_directions * work > _MOST_EXACT_WORK:
            return False
        n_rows = self._problem.n_rows
        if self._is_quadratic and not self._problem.variance.layout:
            return n_rows <= _MOST_EXACT_ROWS or not systems
        edf = sum(regression.n_free + regression.edf.sum() for regression in self._regressions.values())
        return bool(systems) and (edf > _SHORT * n_rows or n_rows * n_directions <= _MOST_EXACT_SLOPES)

    def _penalty_directions(self) -> list[Floats]:
        """A normal mean's leave its coefficients alone on average, and otherwise count in `_through_penalties`.

        The axes of a covariance matrix are taken as known.
        """
        parts = []
        for k, regression in self._regressions.items():
            if k or self._is_whole:
                part = np.zeros((self._problem.size, regression.edf.size))
                moves = regression.prior.out_of_frame(-regression.shrinkage[:, : (n := regression.edf.size)])
                part[self._systems[k].places] = np.vstack([moves, np.eye(regression.layout.n_penalties, n)])
                parts.append(part[:, regression.edf > 0.5])
        return parts

    def _information(self, directions: Floats, is_exact: bool) -> tuple[Floats, bool, set[int]]:
        """Adds the reactions to the directions. Also says if it is the average one, and what is nested."""
        mean, is_whole = self._regressions[0], self._is_whole
        if not (directions.size or self._problem.n_clusters):
            return np.empty((0, 0)), False, set()
        reacting = {k: self._systems[k] for k in (sorted(self._regressions, reverse=True) if is_whole else [0])}
        sums = self._sums(
            directions, is_exact and not is_whole, [k for each in reacting.values() for k in each.members]
        )
        crosses = (sums.joined for sums in sums.cross)
        for k, system in reacting.items():
            shapes = ((part, np.zeros((part.slots.size, directions.shape[1]))) for part in system.parts)
            cross = np.vstack([part.from_entries(next(crosses).place(zeros)) for part, zeros in shapes])
            reaction = self._regressions[k].solve(cross)
            directions[system.coefficients] -= reaction * (not (self._is_quadratic and self._is_expected))
        sums = self._sums(directions, is_exact, []) if is_whole else sums
        nested = {block for (block, _), nesting in sums.nesting.items() if nesting.is_nested}
        prior: Any = sum(self._of_prior(k, directions) for k in self._regressions if k or is_whole)
        traces = sum(self._traces(k, sums.grams, directions) / 2 for k in self._regressions if k in sums.grams)
        explained = 0.0 if is_whole else cross.T @ reaction
        if is_whole or not self._is_quadratic:
            return sums.information + prior - traces - explained, False, nested
        prior = prior - _through_penalties(mean, reaction)
        information = sums.information + prior + (traces if self._is_expected else -traces - explained)
        is_known = ~directions[self._problem.is_penalty].any(axis=0)
        if is_exact and (not mean.edf.size or _is_positive(information[np.ix_(is_known, is_known)])):
            return information, False, nested
        return (sums.observed + prior - explained / 2)[np.ix_(is_known, is_known)], True, nested

    def _sums(self, directions: Floats, is_exact: bool, reacting: list[int]) -> DirectedSums:
        lines = [layout.to_entries(directions[span]) for layout, span in zip(self._layouts, self._spans, strict=True)]
        blocks = {term.block for layout in self._layouts for term in layout.terms if term.grouping is not None}
        rule = self._rule if is_exact and (self._is_quadratic or not self._is_expected) else None
        slots = [layout.slots for layout in self._layouts]
        moved = [lines[0] if self._is_whole else None, *lines[1:]]
        reduction = DirectedInformation(slots, moved, reacting, self._is_expected, rule, [*blocks])
        return (self._read if rule or self._is_expected else self._read_plainly)([reduction])[reduction]

    def _of_prior(self, k: int, directions: Floats) -> Floats:
        regression, system, point = self._regressions[k], self._systems[k], self._point
        prior, n = regression.prior, regression.edf.size
        changes, of_penalties = np.split(directions[system.places], [system.layout.size, system.layout.size + n])[:2]
        changes, mode = prior.into_frame(changes), regression.mode
        shift = 0.0 if point.carried is None else prior.into_frame(point.carried[system.coefficients])
        across = changes.T @ prior.slopes(mode + shift)[:, :n] @ of_penalties
        bends = (mode + 2 * shift) @ prior.slopes(mode)[:, :n] + regression.scale * (prior.counts - regression.edf)
        both = changes.T * regression.system.precisions @ changes + of_penalties.T * bends @ of_penalties / 2
        return (both + across + across.T) / regression.scale

    def _traces(self, k: int, grams: Mapping[int, Sequence[EntrySums]], directions: Floats) -> Floats:
        """tr(C⁻¹ A C⁻¹ B) for the slopes A and B of a Gram matrix C, from that of its inverse in each direction."""
        regression, members = self._regressions[k], [grams[j] for j in self._systems[k].members if j in grams]
        gram, penalties = regression.system.gram, regression.prior.penalties
        twice = np.full(gram.values.size, 2.0)
        twice[gram.starts[:-1][np.diff(gram.starts) > 0]] = 1
        of_penalties = directions[self._systems[k].places][regression.layout.size :][: penalties.size].T * penalties
        of_rows = [
            gram.joined([sums.joined.whole()[1][:, 0] * regression.scale for sums in parts])
            for parts in zip(*members, strict=True)
        ]
        slopes = list(zip(of_rows, map(regression.layout.precisions, of_penalties), strict=True))
        half = np.zeros((len(slopes),) * 2)
        if not gram.layout.lead.size:
            dense = [(replace(gram, values=values), added) for values, added in slopes]
            for power, system in regression.determinants:
                white = np.array([system.whitened(*slope).ravel() for slope in dense]).reshape(len(dense), -1)
                half += power * white @ white.T
            return half
        for (power, system), j, nudge in product(regression.determinants, range(len(slopes)), (_NUDGE, -_NUDGE)):
            moved = replace(gram, values=gram.values + nudge * slopes[j][0])
            inverse = (nudged := Factored(moved, system.precisions + nudge * slopes[j][1], system.kept)).inverse()
            inverse *= twice
            half[j] -= np.array([values @ inverse + added @ nudged.diagonal for values, added in slopes]) * (
                power / nudge / 4
            )
        return half + half.T

    def _meat(self, influence: Floats, nested: set[int]) -> tuple[Floats, int | None]:
        """With the small-sample factors of fixest. A random level within a cluster is part of that cluster's error."""
        problem, of_priors = self._problem, np.zeros((influence.shape[1],) * 2)
        for k, regression in self._regressions.items():
            lines = influence[self._systems[k].coefficients]
            for term, indices in zip(regression.layout.terms, regression.layout.of_terms, strict=True):
                if term.block in nested and not term.is_absorbed:
                    lines[indices] = 0
            influence[self._systems[k].coefficients], lines = lines, regression.prior.into_frame(lines)
            of_priors += lines.T * (regression.system.precisions / regression.scale) @ lines

        mean, layout, n = self._regressions[0], self._layouts[0], max(problem.total_weight, problem.n_rows)
        kept, sizes = mean.system.kept[: layout.size], mean.system.gram.diagonal
        lost = (kept & ~layout.is_penalized & ~layout.is_absorbed).sum() + layout.is_absorbed.any()
        for k, (term, indices) in enumerate(zip(layout.terms, layout.of_terms, strict=True)):
            count = (
                np.count_nonzero(sizes[indices]) - (not term.is_slope)
                if term.is_absorbed
                else mean.edf @ (mean.layout.owners == k)
            )
            lost += count * (term.block not in nested)

        lines_of = [layout.to_entries(influence[span]) for layout, span in zip(self._layouts, self._spans, strict=True)]
        reduction = partial(
            Influence, [layout.slots for layout in self._layouts], lines_of, is_survey=problem.is_survey
        )
        if not problem.n_clusters:
            return self._read_scores([of_rows := reduction()])[of_rows] * (n / max(n - lost, 1)) + of_priors, None
        meats, counts = zip(*cluster_meats(problem, self._read_scores, reduction, len(of_priors) + 3), strict=True)
        fewest = min(counts)
        return sum(meats) * (fewest / (fewest - 1) * (n - 1) / max(n - lost, 1)) + of_priors, fewest


def _factoring(layout: Layout) -> float:
    """Its arithmetic beyond the largest category."""
    entries, size = layout.coding.shape
    is_wide = layout.lead.size and isinstance(layout.coding, np.ndarray) and entries > 4 * size
    return size**3 / 2 + (100 * entries**2 * size if is_wide else 0)


def _expected_precision(rows: Rows) -> list[Floats]:
    return [rows.expected_information()[0, 0]]


def _is_positive(matrix: Floats) -> bool:
    return bool(np.linalg.eigvalsh(matrix).min(initial=1) > 0)


def _through_penalties(mean: Regression, reaction: Floats) -> Floats | float:
    """The information that goes to estimating the spreads of the mean's terms."""
    if not (is_free := np.append(mean.has_spread, mean.has_spread[mean.layout.pairs[:, 0]])).any():
        return 0.0
    shared = mean.penalty_slopes.T @ mean.prior.into_frame(reaction) / (2 * mean.scale)
    return shared[is_free].T @ solve_among(mean.information, shared, is_free)
