"""Fits columns to one trait: all of them from their sums, and those that need it again from their rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskhet._kernels.column_fits import Workspace, fit_columns, profile_covariates
from daskhet._scan.cohort import Cohort
from daskhet._scan.columns import Columns, scales_of
from daskhet._types import Array, Floats, Indices

STATUSES = ("converged", "constant", "rare", "invalid", "degenerate")
CONVERGED, CONSTANT, RARE, INVALID, DEGENERATE = range(5)

_MOST_NEGLECTED = 0.09  # standard errors; the benchmark `nearness` checks the bound in `_is_doubtful`
_MOST_POINT_ERROR = 3e-6


@dataclass(frozen=True)
class Settings:
    sandwich: bool
    min_count: float
    dominance: bool
    exact: bool = False  # fit every column from its rows
    holds_covariates: bool = False  # as the scans of format 1 did


class Ties(NamedTuple):
    """What ties some columns to the covariates."""

    cross_products: Floats
    missing_rows: Indices
    missing_spans: Indices


class Estimates(NamedTuple):
    """Each field has a line for each column."""

    n: Array
    mean: Floats
    status: Array
    scales: Floats
    vectors: Floats  # these two are those of `fit_columns`, over all the terms
    ratios: Floats


class _Spread(NamedTuple):
    n: Floats
    mean: Floats
    variance: Floats
    effective_count: Floats  # for a rare call, about the number of carriers; it also sees through a dosage's noise
    has_three_values: Array

    @classmethod
    def of(cls, values: Floats, counts: Floats) -> "_Spread":
        n = counts.sum(axis=1)
        shares = counts / n[:, None]
        mean = np.einsum("jk,jk->j", shares, values)
        centred = values - mean[:, None]
        squares = centred * centred
        second, third, fourth = (
            np.einsum("jk,jk,jk->j", shares, squares, by) for by in (1 + 0 * squares, centred, squares)
        )
        unexplained = fourth - second**2 - third**2 / second  # the variance of the square, beyond a straight line
        return cls(n.round(), mean, second, n * second**2 / fourth, unexplained > 1e-8 * fourth)

    def status(self, is_constant: Array, settings: Settings) -> Array:
        is_rare = self.effective_count < settings.min_count * (1 - 1e-7)
        return np.where(is_constant | (self.n == 0), CONSTANT, np.where(is_rare, RARE, CONVERGED)).astype(np.int8)


def estimate(settings: Settings, cohort: Cohort, columns: Columns, sums: Floats, ties: Ties | None) -> Estimates:
    """The cohort has one trait."""
    scales, width = columns.scales.copy(), len(sums)
    scaled = (columns.nodes - scales[:, :1]) * scales[:, 1:2]
    spread = _Spread.of(scaled, sums[:, 3])
    is_constant = np.count_nonzero(sums[:, 3], axis=1) < 2 if columns.are_calls else columns.low == columns.high
    status = np.where(columns.is_invalid, INVALID, spread.status(is_constant, settings)).astype(np.int8)
    mean = scales[:, 0] + np.nan_to_num(spread.mean / scales[:, 1])
    vectors, ratios = np.zeros((width, 4, len(cohort.all_terms))), np.full((width, 4), np.nan)
    estimates = Estimates(np.nan_to_num(spread.n).astype(np.int64), mean, status, scales, vectors, ratios)

    which = np.flatnonzero(status == CONVERGED)
    designs, sums = _design(scaled[which], scales[which, 2:]), np.ascontiguousarray(sums[which])
    following, gains = _profile(cohort, ties, which, designs, sums)
    has_dominance = spread.has_three_values[which] & settings.dominance
    alone, ratios[which] = _fit(designs, sums, cohort.with_covariates_held().all_terms, gains, has_dominance)
    effects = np.concatenate([alone[:, :, 2:], np.broadcast_to(np.eye(4, 1), (which.size, 4, 1))], axis=2)
    of_covariates = effects @ following
    of_covariates[:, :, :2] += alone[:, :, :2]
    vectors[which] = np.concatenate([of_covariates, alone[:, :, 2:]], axis=2)

    # Power sums lose a column whose range comes from a few far values, or from rows that miss this trait.
    needs_rows = ~(spread.variance > 1e-7) & np.isin(status, (CONVERGED, RARE)) & (not columns.are_calls)
    needs_rows[which] |= settings.exact
    if ties is not None:
        needs_rows[which] |= _is_doubtful(spread.effective_count[which], designs, sums, gains, ratios[which])
    if not columns.are_calls:
        error = columns.point_error(which, alone[:, 0, 3] * scales[which, 1]) * np.sqrt(spread.effective_count[which])
        needs_rows[which] |= ~(error < _MOST_POINT_ERROR) | (alone[:, 0, 1] < -1) | np.isnan(ratios[which].sum(axis=1))
    for column in np.flatnonzero(needs_rows).tolist():
        for field, line in zip(estimates, _from_rows(settings, cohort, columns.values(column)), strict=True):
            field[column] = line[0]
    return estimates


def _design(scaled: Floats, vertex: Floats) -> Floats:
    return np.stack([np.ones_like(scaled), scaled, (scaled - vertex) ** 2], axis=1)


def _fit(designs: Floats, sums: Floats, terms: Indices, gains: Floats, has_dominance: Array) -> tuple[Floats, Floats]:
    vectors, ratios = np.empty((len(designs), 4, len(terms))), np.empty((len(designs), 4))
    fit_columns(designs, sums, terms, gains, has_dominance, Workspace.of(len(terms)), vectors, ratios)
    return vectors, ratios


def _profile(cohort: Cohort, ties: Ties | None, which: Indices, designs: Floats, sums: Floats) -> tuple[Floats, Floats]:
    """How the covariates follow each column's effects, and what its log-likelihood gains by that."""
    terms, k, [trait] = cohort.terms, len(cohort.covariates), cohort.traits
    borders, gains = np.zeros((which.size, 4, len(terms))), np.zeros((which.size, 4, 4))
    if ties is None:
        return borders, gains
    # The information between two parameters has the weight w·rᵐ, where m counts the variance's; and a half if both are.
    totals, products = designs[:, 1:] @ sums[:, :3].transpose(0, 2, 1), ties.cross_products[:, which]
    lines, predictors = terms[2:].T
    for effect, (power, predictor) in enumerate([(0, 0), (0, 1), (1, 0)][: 1 + len(products)]):
        borders[:, effect, :2] = totals[:, power, predictor : predictor + 2]
        borders[:, effect, 2:] = products[power][:, (predictors + predictor) * k + lines - 1]
    borders[:, 1, terms[:, 1] == 1] /= 2
    missing = ties.missing_rows, ties.missing_spans[which]
    work = Workspace.of(len(terms))
    profile_covariates(cohort.covariates, trait.weights, terms, trait.null, *missing, work, borders, gains)
    return borders, gains


def _is_doubtful(effective_count: Floats, designs: Floats, sums: Floats, gains: Floats, ratios: Floats) -> Array:
    """Whether terms beyond the second order may matter. They grow with the fit's size z, in standard errors."""
    u, weights = designs[:, 1], sums[:, ::2] * [[1], [0.5]]
    totals = [np.einsum("jmk,jk->jm", weights, power) for power in (designs[:, 0], u, u * u)]
    shares = np.diagonal(gains, 0, 1, 2)[:, :2] / (totals[2] - totals[1] ** 2 / totals[0])
    explained, n = shares.max(axis=1), sums[:, 3].sum(axis=1)
    z = np.sqrt(np.abs(ratios[:, 3] + sums[:, 2].sum(axis=1)) + gains[:, 3, 3])
    neglected = np.sqrt(explained / effective_count) * (1 + z**2) / (1 - explained) ** 1.5 + z**3 / (5 * n)
    return ~(neglected < _MOST_NEGLECTED) | np.isnan(ratios.sum(axis=1))


def _from_rows(settings: Settings, cohort: Cohort, values: Floats) -> Estimates:
    """The exact fit of one column."""
    [trait], terms = cohort.traits, cohort.all_terms
    rows = np.flatnonzero(~np.isnan(values) & (trait.weights[3] > 0))
    values, covariates, sums = values[None, rows], cohort.covariates, trait.weights
    if rows.size < cohort.n_rows:
        covariates, sums = covariates.take(rows, axis=1), sums.take(rows, axis=1)
    low, high = values.min(axis=1, initial=np.inf), values.max(axis=1, initial=-np.inf)
    scales = scales_of(values.sum(axis=1) / rows.size, low, high)
    scaled = (values - scales[:, :1]) * scales[:, 1:2]
    spread = _Spread.of(scaled, sums[None, 3])
    status, fit = spread.status(low >= high, settings), (np.zeros((1, 4, len(terms))), np.full((1, 4), np.nan))
    if status[0] == CONVERGED:
        [(ones, *of_column)] = _design(scaled, scales[:, 2:])
        design, has_dominance = np.vstack([ones, covariates, *of_column]), spread.has_three_values & settings.dominance
        fit = _fit(design[None], sums[None], terms, np.zeros((1, 4, 4)), has_dominance)
    return Estimates(spread.n, scales[:, 0], status, scales, *fit)
