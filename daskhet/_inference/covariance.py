"""The covariance of the estimates, from sums that the engine streams."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from daskhet._model import expected
from daskhet._model.clusters import ClusterScores, ClusterTable
from daskhet._model.families import FamilyLikelihood, Symmetric
from daskhet._model.family import LocationScale
from daskhet._model.likelihood import Evaluation, Likelihood
from daskhet._model.problem import Problem
from daskhet._model.reductions import Grams
from daskhet._model.restricted import RestrictedLikelihood
from daskhet._model.rows import Rows
from daskhet._solvers.objective import Point
from daskhet._types import Array, Floats

CLUSTER_TABLE_BYTES = 64 << 20
_MOST_HAT_ENTRIES = 1 << 25
_LOG_CHI2_VARIANCE = np.pi**2 / 2  # 4.9348


class NoCovariance(Exception):
    """Carries the reason."""


@dataclass(frozen=True)
class Covariance:
    matrix: Floats  # over the solver's parameters
    n_clusters: int | None = None  # in the way of clustering that has the fewest
    rank: int | None = None  # of a sandwich
    unsupported: Array | None = None  # the user's parameters whose variance a singular sandwich misses

    def report(self, problem: Problem) -> Floats:
        reported = problem.report_covariance(self.matrix)
        if self.unsupported is not None:
            reported[self.unsupported] = reported[:, self.unsupported] = np.nan
        return reported


class Closing(NamedTuple):
    """What the last read brings, so that most covariances need no read of their own."""

    reductions: Sequence[Any]
    matrix: Symmetric  # the meat, or a family's expected information

    @classmethod
    def of(cls, problem: Problem, method: str, cov_type: str | None, family: LocationScale | None) -> "Closing":
        has_tail = family is not None and family.estimates_tail
        if family and cov_type == "expected":
            matrix = Symmetric(problem, expected.information, expected.tail_information if has_tail else None)
            return cls(matrix.reductions, matrix)
        matrix = Symmetric(problem, Rows.score_products, Rows.tail_products if has_tail else None)
        meat = matrix.reductions if cov_type == "robust" else []
        if family or cov_type is None:  # a family's likelihood brings its own information
            return cls(meat, matrix)
        is_observed = cov_type != "expected" and method != "twostep"
        information = (
            Grams(problem.pairs, Rows.information) if is_observed else Grams(problem.pairs[:1], Rows.precision)
        )
        return cls([information, *meat], matrix)


def covariance(likelihood: Likelihood, point: Evaluation, closing: Closing, method: str, cov_type: str) -> Covariance:
    problem, sums = likelihood.problem, point.sums
    if isinstance(likelihood, FamilyLikelihood):
        information = (closing.matrix if cov_type == "expected" else likelihood.information).of(sums)
        free = len(information) - (likelihood.family.estimates_tail and not point.theta[-1])  # normal tails are a bound
        root = np.pad(inverse_root(information[:free, :free]), [(0, 0), (0, len(information) - free)])
    else:
        root = inverse_root(_information(likelihood, point, list(map(np.asarray, sums[closing.reductions[0]]))))
    if cov_type == "robust":
        count = max(problem.total_weight, problem.n_rows)
        return _sandwich(
            problem, point.distance + point.unread, root, closing.matrix.of(sums) * (count / max(count - 1, 1))
        )
    if cov_type == "cluster":
        # Cameron, Gelbach and Miller (2011): add each way of clustering, and take off what was counted twice.
        parts = {ways: _cluster_meat(likelihood, point, ways) for ways in problem.n_clusters}
        meat: Any = sum((-1) ** (len(ways) + 1) * own * (count / (count - 1)) for ways, (own, count) in parts.items())
        return replace(
            _sandwich(problem, point.distance, root, meat), n_clusters=min(count for _, count in parts.values())
        )
    bread = root.T @ root
    if method == "twostep":
        bread[problem.mean.size :, problem.mean.size :] *= _LOG_CHI2_VARIANCE / 2
    return Covariance(bread)


def _sandwich(problem: Problem, distance: float, root: Floats, meat: Floats) -> Covariance:
    def variances(matrix: Floats) -> Floats:
        return np.diag(problem.report_covariance(matrix))

    return sandwich(root, root @ meat @ root.T, distance, variances, problem.total_weight / problem.n_rows)


def sandwich(
    root: Floats, white: Floats, distance: float, variances: Callable[[Floats], Floats], weight_per_row: float
) -> Covariance:
    """Directions in which the scores vary no more than the stop leaves of their sum, or negatively, get no variance.

    The bread is root' root, and `white` is the meat where the bread is the identity.
    """
    size = len(white)
    floor = 4 * min(distance, 0.01) ** 2 + 1e-12 * abs(np.trace(white)) / max(size, 1)
    if not size or not lapack.dpotrf(white - floor * np.eye(size))[1]:
        return Covariance(root.T @ white @ root, rank=size)
    values, vectors = np.linalg.eigh(white)
    directions, seen = root.T @ vectors, values > floor
    matrix = directions[:, seen] * values[seen] @ directions[:, seen].T
    own, missed, usual = map(variances, (matrix, directions[:, ~seen] @ directions[:, ~seen].T, root.T @ root))
    too_small = own < 0.05 * usual * min(1, weight_per_row)
    return Covariance(matrix, rank=int(seen.sum()), unsupported=too_small & (missed > 0.98 * usual))


def _information(likelihood: Likelihood, point: Point, grams: list[Floats]) -> Floats:
    """The observed information from its three parts, or the expected one from the mean's."""
    problem, is_expected = likelihood.problem, len(grams) == 1
    constant = problem.variance.grams[0][:-1, :-1] / 2
    mean, cross, variance = (grams[0], np.zeros((len(grams[0]), len(constant))), constant) if is_expected else grams
    if isinstance(likelihood, RestrictedLikelihood):
        if len(mean) ** 2 * len(variance) > _MOST_HAT_ENTRIES:
            raise NoCovariance(
                "REML's information takes a matrix of the mean's columns for each variance column, and these are too "
                'many. With many more rows than columns, method="ml" gives nearly the same estimates.'
            )
        leverage, traces = likelihood.hat_sums(point)
        variance = variance + (traces - 2 * leverage if is_expected else leverage - traces) / 2
    return problem.contract(mean, cross, variance)


def _cluster_meat(likelihood: Likelihood, point: Point, ways: tuple[int, ...]) -> tuple[Floats, int]:
    problem = likelihood.problem
    entries = problem.n_clusters[ways] * (problem.size + 3)
    if problem.engine.row_entries is not None:
        entries = min(entries, 3 * problem.n_rows * (problem.engine.row_entries + 1))
    shares = int(entries * 8 // CLUSTER_TABLE_BYTES) + 1
    meat, count, k = np.zeros(()), 0, 1 + problem.mean.positions.size
    for share in range(shares):
        scores: Any = ClusterScores(problem.mean.kept, problem.variance.kept, ways, share, shares)
        own, length = likelihood.read(point.theta, likelihood.rule_at(point), [scores], ClusterTable.meat)[scores]
        meat, count = meat + own, count + length
    return problem.contract(meat[:k, :k], meat[:k, k:], meat[k:, k:]), count


def inverse_root(information: Floats) -> Floats:
    """R such that R'R is the inverse."""
    if not information.size:
        return information
    sizes = np.sqrt(np.abs(np.diag(information)))
    sizes[sizes == 0] = 1
    factor, failed = lapack.dpotrf(information / np.outer(sizes, sizes), lower=True, clean=True)
    if failed or not np.diag(factor).min() ** 2 > 1e-15:
        raise NoCovariance(
            "The information matrix is not positive definite here, so this point is not a proper maximum. "
            'Try another start or a simpler model, or use cov_type="expected".'
        )
    return lapack.dtrtri(factor, lower=True)[0] / sizes
