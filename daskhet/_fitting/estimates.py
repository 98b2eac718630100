"""The estimates of absorbed, random and smooth terms, from their predictor's regression."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskhet._curvature.regression import Regression
from daskhet._data.documents import from_json, to_json
from daskhet._inference.spreads import Spreads
from daskhet._model.predictor import Predictor
from daskhet._types import Floats


@dataclass(frozen=True)
class Estimate:
    """Of one term in one predictor."""

    coefficients: Floats
    alias: Floats | None  # see Result.alias
    edf: float
    sd: float | None = None  # of its penalized coefficients
    errors: Floats | None = None  # of a random term
    cov: Floats | None = None  # of a smooth
    mean_square: Floats | None = None  # see MeanSquare
    loadings: Floats | None = None  # of a correlated term, on independent effects of spread 1
    tie: float | None = None  # tells the terms that share those

    def to_document(self) -> dict[str, Any]:
        return {name: None if value is None else to_json(value) for name, value in vars(self).items()}

    @classmethod
    def from_document(cls, document: dict[str, Any], n: int) -> "Estimate":
        shapes = {"coefficients": (n,), "alias": (n,), "edf": (), "sd": (), "errors": (n,), "cov": (n, n)}
        shapes |= {"mean_square": (3,), "loadings": (-1,), "tie": ()}
        given = {name: shape for name, shape in shapes.items() if document.get(name) is not None}
        numbers: Any = {name: from_json(document[name], shape)[()] for name, shape in given.items()}
        return cls(**document | numbers)


def alias_of(regression: Regression, intercept: bool) -> Floats:
    """Coefficients that give every fitted row 0, and nearly any row that they do not determine something else."""
    system, layout = regression.system, regression.layout
    is_open = ~(system.kept | layout.is_held) | (layout.is_sampled & layout.is_absorbed)
    if not is_open.any():
        return np.zeros(layout.size)
    given = is_open * np.random.default_rng(0).uniform(1, 2, layout.size)
    given[0] *= not (intercept and layout.is_absorbed.any())  # which is 1 in every row, and never shown
    sizes = np.sqrt(system.gram.diagonal / system.gram.diagonal[0]) if intercept else 1.0
    given /= np.where(layout.is_absorbed, 1.0, np.maximum(sizes, 1.0))
    alias = given - system.solve(system.gram.times(given))
    return alias - system.solve(system.gram.times(alias) + system.precisions * alias)


def estimates_of(
    predictor: Predictor,
    regression: Regression,
    spreads: Spreads,
    alias: Floats,
    centre: float,
    cov: Floats | None,
) -> list[Estimate]:
    """`predictor` is its first, `centre` what was taken off that one's response, and `cov` that of its smooths."""
    layout, system, prior = regression.layout, regression.system, regression.prior
    mixing, has_spread = layout.basis @ prior.term_frame, regression.has_spread
    mode = np.where(layout.precisions(~has_spread * 1.0) > 0, 0.0, regression.mode)

    def by_term(values: Floats) -> list[Any]:
        return [sum(line[k] * values[layout.of_terms[k]] for k in np.flatnonzero(line)) for line in mixing]

    coefficients, aliases = by_term(mode), by_term(alias)
    # The first absorbed term takes the place of an intercept, and each other one has the mean 0 over its levels.
    absorbed = [k for k, term in enumerate(layout.terms) if term.is_absorbed and not term.is_slope]
    intercepts = *predictor.report(mode, centre)[:1], *(predictor.report(alias) + predictor.alias)[:1]
    for values, intercept in zip((coefficients, aliases), intercepts, strict=True) if absorbed else ():
        means = [values[k][system.gram.diagonal[layout.of_terms[k]] > 0].mean() for k in absorbed[1:]]
        for k, change in zip(absorbed, [intercept + sum(means), *np.negative(means)], strict=True):
            values[k] += change * (system.gram.diagonal[layout.of_terms[k]] > 0)
    estimates, start, sds = [], 0, np.sqrt(regression.scale / prior.penalties) * has_spread
    for k, (term, indices) in enumerate(zip(layout.terms, layout.of_terms, strict=True)):
        is_own, n_free = layout.owners == k, float(system.kept[indices][term.penalties < 0].sum())
        estimate = Estimate(coefficients[k], aliases[k] if abs(aliases[k]).max() > 1e-9 else None, n_free)
        if not term.is_absorbed:
            weights = (
                np.sqrt(prior.counts * is_own / (prior.counts @ is_own))
                if term.grouping is None
                else mixing[k, layout.owners]
            )
            edf = n_free + float(is_own @ prior.axes**2 @ (regression.edf * has_spread))
            sd, mean_square = float(np.linalg.norm(weights * sds)), np.array(spreads.mean_square(weights))
            estimate = replace(estimate, edf=edf, sd=sd, mean_square=mean_square)
        if term.grouping is None:
            span = slice(start, start := start + indices.size)
            estimate = replace(estimate, cov=_inverse(regression, indices) if cov is None else cov[span, span])
        elif not term.is_absorbed:
            estimate = replace(estimate, errors=_errors(regression, weights * has_spread, indices.size))
            for tie in (tie for tie in layout.ties if is_own[tie].any()):
                estimate = replace(estimate, loadings=(weights * sds)[tie], tie=term.tie)
        estimates.append(estimate)
    return estimates


def _errors(regression: Regression, weights: Floats, n_levels: int) -> Floats:
    """In each level, of a combination of the coefficients under each penalty."""
    layout, (diagonal, links), variances = regression.layout, regression.system.local, np.zeros(n_levels)
    for k in np.flatnonzero(weights):
        variances += weights[k] ** 2 * diagonal[layout.penalized[k]]
    for factor, link in zip(weights[layout.pairs].prod(axis=1), links, strict=True):
        variances += 2 * factor * link if factor else 0
    return np.sqrt(regression.scale * np.abs(variances))


def _inverse(regression: Regression, indices: np.ndarray) -> Floats:
    everyone = np.arange(regression.layout.size)
    parts = np.array_split(indices, -(-indices.size * everyone.size // 2**24))
    return np.hstack([regression.solve(np.equal.outer(everyone, part).astype(float))[indices] for part in parts])
