"""The covariance of the ordinary coefficients, with no matrix of the levels by the levels.

Each ordinary coefficient is a direction among all of them: a column of the inverse Gram matrix. The information and the
scores are summed along those few directions only.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.coded import CodedBlock
from daskhet._effects.objective import Objective, Solution
from daskhet._effects.regression import NO_SPREAD, Regression
from daskhet._effects.sums import Pairs, Slots, WholeRows
from daskhet._effects.system import Factored
from daskhet._inference.covariance import CLUSTER_TABLE_BYTES, Covariance, NoCovariance, inverse_root, sandwich
from daskhet._model.clusters import GROUPS, ClusterTable, share_of
from daskhet._model.problem import Problem
from daskhet._model.rows import Rows
from daskhet._types import Array, Floats

_MOST_ENTRIES = 1 << 27  # of the directions: 1 GiB
# Beyond these, REML's exact information costs more than the fit, and the average one is as good.
_MOST_EXACT_ROWS, _MOST_EXACT_WORK = 1_000_000, 3e10
_NUDGE = 1e-5


@dataclass(frozen=True)
class _Range:
    """Of the cluster labels in each level."""

    low: Array
    high: Array

    def __add__(self, other: "_Range") -> "_Range":
        return _Range(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


class _Sums(NamedTuple):
    observed: Floats
    expected: Floats
    leverage: Floats
    cross: Floats  # by the mean's entries
    grams: list[Pairs]  # the mean's, with its weights times each direction
    ranges: dict[tuple[int, str], _Range]
    tail: list[Floats] | None  # the information of 1 / df: with the mean's entries, the directions and itself


@dataclass(frozen=True)
class _Information(WholeRows):
    mean: Slots
    variance: Slots
    directions: Floats
    with_grams: bool
    blocks: Sequence[int]  # which may be nested in the clusters

    def __call__(self, batch: MatrixBatch, rows: Rows) -> _Sums:
        mean, z = self.mean.entries(batch), self.variance.entries(batch).matrix() @ self.directions
        leverage = 0.0 if rows.leverage is None else rows.leverage
        matrix, (_, across, curvature), tail = mean.matrix().T, rows.information(), rows.scores.tail
        observed, expected, lost = ((z.T * own) @ z for own in (curvature, rows.weights / 2, leverage / 2))
        border = None if tail is None else [matrix @ tail[1], tail[2] @ z, tail[3].sum(keepdims=True)]
        grams = [mean.gram(rows.scores.precision * own) for own in z.T] if self.with_grams else []
        ranges = {(k, way): _range(batch, k, way, rows) for k in self.blocks for way in GROUPS if way in rows.vectors}
        return _Sums(observed, expected, lost, matrix @ (z * across[:, None]), grams, ranges, border)


def _range(batch: MatrixBatch, number: int, way: str, rows: Rows) -> _Range:
    block, counted = batch.blocks[number], rows.weights > 0
    assert isinstance(block, CodedBlock)
    found = _Range(np.full(block.width, np.iinfo(np.uint64).max, np.uint64), np.zeros(block.width, np.uint64))
    for function, out in ((np.minimum, found.low), (np.maximum, found.high)):
        function.at(out, block.codes[counted], rows.vectors[way][counted])
    return found


@dataclass(frozen=True)
class _Influence(WholeRows):
    """Each row's pull on the ordinary coefficients: its products, or its sums in one share of the clusters."""

    slots: Sequence[Slots]
    directions: Sequence[Floats]
    tail: Floats
    clusters: tuple[Sequence[int], int, int] | None = None

    def __call__(self, batch: MatrixBatch, rows: Rows) -> Any:
        sides = zip(self.slots, self.directions, (rows.scores.mean, rows.variance_score), strict=True)
        pull: Any = sum(slots.entries(batch).matrix() @ own * score[:, None] for slots, own, score in sides)
        pull = pull if rows.scores.tail is None else pull + np.outer(rows.scores.tail[0], self.tail)
        if self.clusters is None:
            return pull.T / np.where(rows.weights > 0, rows.weights, 1) @ pull
        labels, chosen = share_of(rows, *self.clusters)
        return ClusterTable.of(labels[chosen], pull[chosen])


def covariance(
    objective: Objective, solution: Solution, problem: Problem, estimated: Array, has_tail: bool, cov_type: str
) -> tuple[Covariance, bool]:
    """Of the parameters that are `estimated` and any 1 / df; and whether it rests on the average information."""
    mean, variance, layouts = solution.point.mean, solution.variance, (objective.mean, objective.variance)
    reports = [layout.reporting() for layout in layouts]
    reports = [own[mask] for own, mask in zip(reports, np.split(estimated, [reports[0].shape[0]]), strict=True)]
    if estimated.sum() * sum(layout.size for layout in layouts) > _MOST_ENTRIES:
        raise NoCovariance("There are too many levels for this many other coefficients. Absorb more of the categories.")
    of_beta = mean.scale * mean.system.solve(reports[0].T.toarray())
    of_alpha = variance.system.solve(reports[1].T.toarray())
    # Each direction changes the log-variance by about 1.
    sizes = np.sqrt(np.diag(reports[1] @ of_alpha) / problem.total_weight)
    of_alpha, known = of_alpha / sizes, reports[1] @ of_alpha / sizes

    system = mean.integrated
    work = sizes.size * (100 * mean.system.gram.values.size + objective.mean.coding.shape[1] ** 3 / 2)
    is_average = system is not None and (
        not system.is_exact or problem.n_rows > _MOST_EXACT_ROWS or work > _MOST_EXACT_WORK
    )
    by_level = list({term.block for layout in layouts for term in layout.terms if term.grouping is not None})
    slots = [layout.slots for layout in layouts]
    reduction = _Information(
        slots[0], slots[1], layouts[1].to_entries(of_alpha), bool(system) and not is_average, by_level
    )
    sums: _Sums = objective.read_at(mean, solution.point.theta, [reduction])[reduction]

    cross = layouts[0].from_entries(sums.cross)
    reaction = mean.scale * mean.system.solve(cross)  # of the mean's coefficients to each direction
    prior = of_alpha.T * variance.system.penalties @ of_alpha - _through_penalties(mean, reaction)
    information = average = sums.observed - cross.T @ reaction / 2
    if not is_average:
        traces = _traces(system, sums.grams, mean.scale) / 2 if system else 0.0
        information = sums.observed - cross.T @ reaction + sums.leverage - traces
        if cov_type == "expected":
            information = sums.expected - 2 * sums.leverage + traces
    if mean.penalties.size and np.linalg.eigvalsh(information + prior).min(initial=1) <= 0:
        information, is_average = average, True
    information, count = information + prior, sizes.size
    if has_tail and sums.tail:  # which is one more direction, that moves none of the variance's coefficients
        pull = layouts[0].from_entries(sums.tail[0])
        reaction = np.column_stack([reaction, mean.system.solve(pull)])
        edge = np.concatenate(sums.tail[1:]) - pull @ reaction
        information = np.vstack([np.column_stack([information, edge[:-1]]), edge])
        known, of_alpha = block_diag(known, 1.0), np.pad(of_alpha, [(0, 0), (0, 1)])
    root, reaction = inverse_root(information), reaction * (cov_type != "expected")

    gains = root.T @ root @ np.hstack([-(reports[0] @ reaction).T, known.T])
    directions = [np.pad(of_beta, [(0, 0), (0, len(root))]) - reaction @ gains, of_alpha @ gains]
    usual = np.vstack([report @ own for report, own in zip(reports, directions, strict=True)] + [gains[count:]])
    if cov_type not in ("robust", "cluster"):
        return Covariance((usual + usual.T) / 2), is_average
    nested = {block for (block, _), own in sums.ranges.items() if (own.low >= own.high).all()}
    meat, n_clusters = _meat(objective, solution, problem, directions, gains[count:].sum(axis=0), nested)
    whitener, per_row = inverse_root(usual), problem.total_weight / problem.n_rows
    white = whitener @ meat @ whitener.T
    found = sandwich(whitener @ usual, white, solution.trace.steps[-1].distance, np.diag, per_row)
    return replace(found, n_clusters=n_clusters), is_average


def _traces(system: Factored, grams: list[Pairs], scale: float) -> Floats:
    """tr(C⁻¹ A C⁻¹ B) for each two of the Gram matrices, from the derivative of the inverse in each direction."""
    gram = system.gram
    twice = np.full(gram.values.size, 2.0)
    twice[gram.starts[:-1][np.diff(gram.starts) > 0]] = 1
    lines = np.array([own.sums * scale for own in grams]).reshape(len(grams), twice.size)

    def inverse(change: Floats) -> Floats:
        return Factored(replace(gram, values=gram.values + change), system.penalties, system.kept).inverse[0][2]

    found = [lines @ (twice * (inverse(-_NUDGE * line) - inverse(_NUDGE * line))) for line in lines]
    half = np.reshape(found, (len(lines),) * 2) / (4 * _NUDGE)
    return half + half.T


def _through_penalties(mean: Regression, reaction: Floats) -> Any:
    """The information that goes to estimating the spreads of the mean's terms."""
    if not (is_free := mean.edf > NO_SPREAD).any():
        return 0.0
    shared = mean.pulls[:, is_free].T @ reaction / (2 * mean.scale)
    return shared.T @ np.linalg.lstsq(mean.information[np.ix_(is_free, is_free)], shared)[0]


def _meat(
    objective: Objective, solution: Solution, problem: Problem, directions: list[Floats], tail: Floats, nested: set[int]
) -> tuple[Floats, int | None]:
    """With the small-sample factors of fixest. A shrunken level within a cluster is part of that cluster's error."""
    mean, layouts, n = (
        solution.point.mean,
        (objective.mean, objective.variance),
        max(problem.total_weight, problem.n_rows),
    )
    of_priors = np.zeros((directions[0].shape[1],) * 2)
    for layout, own, fit in zip(layouts, directions, (mean, solution.variance), strict=True):
        for term, parameters in zip(layout.terms, layout.of_terms, strict=True):
            if term.block in nested and not term.is_absorbed:
                own[parameters] = 0
        of_priors += own.T * (fit.system.penalties / fit.scale) @ own

    layout, is_free = objective.mean, mean.system.kept & (mean.system.penalties == 0)
    lost = (is_free & ~layout.is_absorbed).sum() + layout.is_absorbed.any()
    edfs = iter(mean.edf)
    for term, parameters in zip(layout.terms, layout.of_terms, strict=True):
        count = np.count_nonzero(mean.system.gram.diagonal[parameters]) - 1 if term.is_absorbed else next(edfs)
        lost += count * (term.block not in nested)

    influence = _Influence(
        [own.slots for own in layouts], [a.to_entries(b) for a, b in zip(layouts, directions, strict=True)], tail
    )
    if not problem.n_clusters:
        return objective.read_at(mean, solution.point.theta, [influence])[influence] * (
            n / max(n - lost, 1)
        ) + of_priors, None
    meat, counts = np.zeros_like(of_priors), dict.fromkeys(problem.n_clusters, 0)
    for ways, guess in problem.n_clusters.items():
        shares = int(guess * (len(meat) + 3) * 8 // CLUSTER_TABLE_BYTES) + 1
        for share in range(shares):
            own_share = replace(influence, clusters=(ways, share, shares))
            part, count = objective.read_at(mean, solution.point.theta, [own_share], ClusterTable.meat)[own_share]
            meat, counts[ways] = meat + (-1) ** (len(ways) + 1) * part, counts[ways] + count
    fewest = min(counts.values())
    return meat * (fewest / (fewest - 1) * (n - 1) / max(n - lost, 1)) + of_priors, fewest
