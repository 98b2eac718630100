"""The covariance of the estimates, from sums that the engine streams."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag, lapack

from daskhet._engine.tasks import Reduction
from daskhet._model.clusters import ClusterScores, close_clusters
from daskhet._model.design import Design
from daskhet._model.likelihood import Likelihood
from daskhet._model.reductions import Gram
from daskhet._model.restricted import HatProducts, close_hat_products
from daskhet._model.rows import Scale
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

    def report(self, design: Design) -> Floats:
        reported = design.report_covariance(self.matrix)
        if self.unsupported is not None:
            reported[self.unsupported] = reported[:, self.unsupported] = np.nan
        return reported


def closing_reductions(design: Design, method: str, cov_type: str | None) -> list[Reduction]:
    """What the last read of the fit should bring, so that most covariances need no read of their own."""
    if cov_type is None:
        return []
    observed = cov_type != "expected" and method != "twostep"
    wanted: list[Reduction] = [_gram("information", design, "precision", "residual" if observed else None)]
    if cov_type == "robust":
        wanted.append(_gram("meat", design, "mean_score", "variance_score"))
    return wanted


def covariance(
    likelihood: Likelihood, point: Point, method: str, cov_type: str, n_clusters: Mapping[tuple[int, ...], float]
) -> Covariance:
    design = likelihood.design
    root = _inverse_root(design.contract(_information(likelihood, point, method, cov_type)))
    if cov_type == "robust":
        count = max(design.total_weight, design.n_rows)
        return _sandwich(design, point, root, point.sums["meat"] * (count / max(count - 1, 1)))
    if cov_type == "cluster":
        # Cameron, Gelbach and Miller (2011): add each way of clustering, and take off what was counted twice.
        parts = {ways: _cluster_meat(likelihood, point, ways, count) for ways, count in n_clusters.items()}
        meat: Any = sum((-1) ** (len(ways) + 1) * own * (count / (count - 1)) for ways, (own, count) in parts.items())
        return replace(_sandwich(design, point, root, meat), n_clusters=min(count for _, count in parts.values()))
    bread = root.T @ root
    if method == "twostep":
        bread[design.mean.size :, design.mean.size :] *= _LOG_CHI2_VARIANCE / 2
    return Covariance(bread)


def _sandwich(design: Design, point: Point, root: Floats, meat: Floats) -> Covariance:
    """Directions in which the scores vary no more than the stop leaves of their sum, or negatively, get no variance."""
    white = root @ design.contract(meat) @ root.T
    floor = 4 * min(point.distance, 0.01) ** 2 + 1e-12 * abs(np.trace(white)) / max(design.size, 1)
    if not white.size or not lapack.dpotrf(white - floor * np.eye(design.size))[1]:
        return Covariance(root.T @ white @ root, rank=design.size)
    values, vectors = np.linalg.eigh(white)
    directions, seen = root.T @ vectors, values > floor
    matrix = directions[:, seen] * values[seen] @ directions[:, seen].T
    own, missed, usual = (
        np.diag(design.report_covariance(part))
        for part in (matrix, directions[:, ~seen] @ directions[:, ~seen].T, root.T @ root)
    )
    too_small = own < 0.1 * usual * min(1, design.total_weight / design.n_rows)
    return Covariance(matrix, rank=int(seen.sum()), unsupported=too_small & (missed > 0.9 * usual))


def _gram(key: str, design: Design, mean: Scale | None, variance: Scale | None) -> Gram:
    groups = ((design.mean, mean), (design.variance, variance))
    return Gram(key, [(predictor.columns, predictor.centre, scale) for predictor, scale in groups if scale])


def _information(likelihood: Likelihood, point: Point, method: str, cov_type: str) -> Floats:
    design = likelihood.design
    information = point.sums["information"].copy()
    variance = slice(1 + design.mean.columns.size, None)
    expected = len(information) == variance.start
    if expected:
        information = block_diag(information, design.variance.grams[0][:-1, :-1])
    if method == "reml":
        leverage, traces = _hat_sums(likelihood, point)
        information[variance, variance] += traces - 2 * leverage if expected else leverage - traces
    information[variance, variance] /= 2
    return information


def _hat_sums(likelihood: Likelihood, point: Point) -> tuple[Floats, Floats]:
    """Z'diag(H)Z and Z'(H∘H)Z, for the hat matrix H."""
    design, rule = likelihood.design, likelihood.rule_at(point)
    if (design.mean.size + 1) ** 2 * (design.variance.size + 1) > _MOST_HAT_ENTRIES:
        raise NoCovariance(
            "REML's information takes a matrix of the mean's columns for each variance column, and these are too many. "
            'With many more rows than columns, method="ml" gives nearly the same estimates.'
        )
    assert rule.restricted is not None
    hat = HatProducts(rule.restricted, design.variance.columns, design.variance.centre)
    sums = likelihood.read(point.theta, rule, [hat, _gram("leverage", design, None, "leverage")], close_hat_products)
    return sums["leverage"], sums["hat_traces"]


def _cluster_meat(
    likelihood: Likelihood, point: Point, ways: tuple[int, ...], estimated_count: float
) -> tuple[Floats, int]:
    design = likelihood.design
    groups = [(predictor.columns, predictor.centre) for predictor in (design.mean, design.variance)]
    shares = int(estimated_count * (design.size + 3) * 8 // CLUSTER_TABLE_BYTES) + 1
    meat, count = np.zeros(()), 0
    for share in range(shares):
        scores = ClusterScores(groups[0], groups[1], ways, share, shares)
        sums = likelihood.read(point.theta, likelihood.rule_at(point), [scores], close_clusters)
        meat, count = meat + sums["meat"], count + sums["clusters"]
    return meat, count


def _inverse_root(information: Floats) -> Floats:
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
