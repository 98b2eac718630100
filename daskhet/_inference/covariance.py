"""The covariance of the estimates of a model without effects, from sums that the engine streams."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._blocks.gram import Gram
from daskhet._families.family import Family, pairs_of
from daskhet._model.clusters import ClusterScores, ClusterTable
from daskhet._model.evaluation import Evaluation
from daskhet._model.objective import Objective
from daskhet._model.problem import Problem
from daskhet._model.reductions import Grams, JointGram
from daskhet._model.rows import Rows
from daskhet._model.two_step import TwoStep
from daskhet._types import Array, Floats, Indices

CLUSTER_TABLE_BYTES = 256 << 20
LEAST_INFORMATION = 1e-6  # of a predictor that may be at its limit, where it has none, or a little less
_MOST_HAT_ENTRIES = 1 << 25
_LOG_CHI2_VARIANCE = np.pi**2 / 2  # 4.9348
NO_MAXIMUM = (
    "The information matrix is not positive definite here, so this point is not a proper maximum. "
    'Try another start or a simpler model, or use cov_type="expected".'
)


class NoCovariance(Exception):
    """Carries the reason."""


@dataclass(frozen=True)
class Covariance:
    matrix: Floats  # over the ordinary parameters of θ, and then the coefficients of any smooths
    n_clusters: int | None = None  # in the way of clustering that has the fewest
    n_lost: int | None = None  # the directions in which a sandwich has no variance
    unsupported: Array | None = None  # the user's parameters whose variance it therefore misses
    is_average: bool = False  # whether it rests on the average information

    def report(self, problem: Problem) -> Floats:
        reported = problem.report_changes(problem.report_changes(self.matrix).T)
        if self.unsupported is not None:
            reported[self.unsupported] = reported[:, self.unsupported] = np.nan
        return (reported + reported.T) / 2


def closing_sums(problem: Problem, family: Family, method: str, cov_type: str | None) -> list[JointGram]:
    """What the last read brings, so that most covariances need no further one: the information, and any meat."""
    if cov_type is None or problem.has_effects:
        return []
    expected = Rows.mean_information if family.is_quadratic else Rows.expected_information
    information = expected if cov_type == "expected" or method == "twostep" else Rows.information
    weights = (
        [information, Rows.survey_products if problem.is_survey else Rows.score_products]
        if cov_type == "robust"
        else [information]
    )
    return [JointGram(problem.columns, each) for each in weights]


def covariance(objective: Objective, point: Evaluation, cov_type: str) -> Covariance:
    problem, is_free = objective.problem, ~objective.at_bounds(point.theta, point.score)
    information = _information(objective, point, point.sums[objective.closing[0]], cov_type == "expected")
    for predictor, span in list(zip(problem.predictors, problem.spans, strict=True))[1:] * problem.family.has_a_limit:
        information[span, span] += predictor.gram * (LEAST_INFORMATION / predictor.total)
    root = np.zeros((is_free.sum(), is_free.size))
    root[:, is_free] = inverse_root(information[np.ix_(is_free, is_free)])
    if cov_type == "robust":
        count = max(problem.total_weight, problem.n_rows)
        meat = problem.contract(point.sums[objective.closing[1]]) * (count / max(count - 1, 1))
        return sandwich(problem, root, root @ meat @ root.T, point.distance + point.unread)
    if cov_type == "cluster":
        entries = problem.size + 3.0
        most = np.inf if problem.engine.row_entries is None else 3 * problem.n_rows * (problem.engine.row_entries + 1)
        read = partial(objective.read, point.theta, objective.rule(point.theta, point))
        meats = cluster_meats(problem, read, partial(ClusterScores, problem.columns), entries, most)
        whole: Any = sum(meat * (count / (count - 1)) for meat, count in meats)
        edges = np.cumsum([1 + columns.positions.size for columns in problem.columns])[:-1]
        bands = [np.hsplit(rows, edges) for rows in np.split(whole, edges)]
        parts = {(j, k): bands[j][k] for j, k in pairs_of(len(bands))}
        clustered = sandwich(problem, root, root @ problem.contract(parts) @ root.T, point.distance)
        return replace(clustered, n_clusters=min(count for _, count in meats))
    bread = root.T @ root
    if isinstance(objective, TwoStep):
        bread[problem.spans[1], problem.spans[1]] *= _LOG_CHI2_VARIANCE / 2
    return Covariance(bread)


def cluster_meats(
    problem: Problem, read: Callable[..., Any], scores: Callable[..., Any], entries: float, most: float = np.inf
) -> list[tuple[Floats, int]]:
    """Cameron, Gelbach and Miller (2011): each way of clustering, less what was counted twice; with its clusters."""
    meats = []
    for ways, guess in problem.n_clusters.items():
        shares = int(min(guess * entries, most) * 8 // CLUSTER_TABLE_BYTES) + 1
        reductions = (scores(ways, share, shares) for share in range(shares))
        parts, counts = zip(*(read([share], ClusterTable.meat)[share] for share in reductions), strict=True)
        meats.append(((-1) ** (len(ways) + 1) * sum(parts), sum(counts)))
    return meats


def sandwich(problem: Problem, root: Floats, white: Floats, distance: float) -> Covariance:
    """Directions in which the scores vary no more than the stop leaves of their sum, or negatively, get no variance.

    The bread is root' root, and `white` is the meat where the bread is the identity.
    """
    size = len(white)
    floor = 4 * min(distance, 0.01) ** 2 + 1e-12 * abs(np.trace(white)) / max(size, 1)
    if not size or not lapack.dpotrf(white - floor * np.eye(size))[1]:
        return Covariance(root.T @ white @ root, n_lost=0)
    values, vectors = np.linalg.eigh(white)
    directions, seen = root.T @ vectors, values > floor
    matrix = directions[:, seen] * values[seen] @ directions[:, seen].T
    matrices = matrix, directions[:, ~seen] @ directions[:, ~seen].T, root.T @ root
    robust, missed, usual = (np.diag(Covariance(each).report(problem)) for each in matrices)
    too_small = robust < 0.05 * usual * min(1, problem.total_weight / problem.n_rows)
    return Covariance(matrix, n_lost=int((~seen).sum()), unsupported=too_small & (missed > 0.98 * usual))


def inverse_root(information: Floats) -> Floats:
    """R such that R'R is the inverse."""
    if not information.size:
        return information
    sizes = np.sqrt(np.abs(np.diag(information)))
    sizes[sizes == 0] = 1
    factor, failed = lapack.dpotrf(information / np.outer(sizes, sizes), lower=True, clean=True)
    if failed or not np.diag(factor).min() ** 2 > 1e-15:
        raise NoCovariance(NO_MAXIMUM)
    return lapack.dtrtri(factor, lower=True)[0] / sizes


def _information(objective: Objective, point: Evaluation, grams: dict[Any, Any], is_expected: bool) -> Floats:
    """Beyond normal errors, REML's is the likelihood's, whose expectation loses a row for each mean column."""
    problem, parts = objective.problem, {pair: np.asarray(gram) for pair, gram in grams.items()}
    if len(parts) == 1:
        parts[1, 1] = problem.variance.grams[0][:-1, :-1] / 2
        parts[0, 1] = np.zeros((len(parts[0, 0]), len(parts[1, 1])))
    if objective.is_restricted and objective.family.is_quadratic:
        if len(parts[0, 0]) ** 2 * len(parts[1, 1]) > _MOST_HAT_ENTRIES:
            raise NoCovariance(
                "REML's information takes a matrix of the mean's columns for each variance column, and these are too "
                'many. With many more rows than columns, method="ml" gives nearly the same estimates.'
            )
        [whitening], Z = point.integrals[0].variances, problem.variance.kept
        products, leverages = _HatProducts(whitening.columns, Z), Grams([(Z, Z)], Rows.leverage)
        rule = objective.rule(point.theta, point)
        sums = objective.read(point.theta, rule, [products, leverages], partial(_traces, whitening.matrix))
        leverage, traces = np.asarray(sums[leverages][0]), np.asarray(sums[products])  # Z'diag(H)Z and Z'(H∘H)Z
        parts[1, 1] = parts[1, 1] + (traces - 2 * leverage if is_expected else leverage - traces) / 2
    elif objective.is_restricted and is_expected:
        share = 1 - problem.mean.size / problem.total_weight
        parts = {(j, k): part * share ** ((bool(j) + bool(k)) / 2) for (j, k), part in parts.items()}
    return problem.contract(parts)


@dataclass(frozen=True)
class _HatProducts:
    """X'W diag(z) X for the intercept and each variance column z."""

    mean: Columns
    variance: Columns

    @property
    def positions(self) -> Indices:
        return np.concatenate([self.mean.positions, self.variance.positions])

    def __call__(self, batch: MatrixBatch, rows: Rows) -> list[Gram]:
        precision, everyone = rows.derivatives.precision, np.arange(batch.n_rows)
        grams = batch.grams([(self.mean, self.mean)], [precision])
        for start in range(0, self.variance.positions.size, 16):
            positions, centre = self.variance.positions[start : start + 16], self.variance.centre[start : start + 16]
            weights = (batch.take(everyone, positions) - centre[:, None]) * precision
            grams += batch.grams([(self.mean, self.mean)] * len(weights), list(weights))
        return grams


def _traces(whitener: Floats, products: Sequence[Gram]) -> Floats:
    flat = np.array([(whitener @ np.asarray(product) @ whitener.T).ravel() for product in products])
    return flat @ flat.T
