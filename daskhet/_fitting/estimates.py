"""The estimates of absorbed, random and smooth terms, from their predictor's regression."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskhet._curvature.regression import NO_SPREAD, Regression
from daskhet._data.documents import from_json, to_json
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

    def to_document(self) -> dict[str, Any]:
        return {name: None if value is None else to_json(value) for name, value in vars(self).items()}

    @classmethod
    def from_document(cls, document: dict[str, Any], n: int) -> "Estimate":
        shapes = {"coefficients": (n,), "alias": (n,), "edf": (), "sd": (), "errors": (n,), "cov": (n, n)}
        given = {name: shape for name, shape in shapes.items() if document[name] is not None}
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
    predictor: Predictor, regression: Regression, theta: Floats, alias: Floats, centre: float, cov: Floats | None
) -> list[Estimate]:
    """`centre` is what was taken off the response, and `cov` is that of its smooths' coefficients."""
    layout, system, theta, alias = regression.layout, regression.system, theta.copy(), alias.copy()
    # The first absorbed term takes the place of an intercept, and each other one has the mean 0 over its levels.
    absorbed = [levels[system.gram.diagonal[levels] > 0] for levels in layout.of_terms if layout.is_absorbed[levels[0]]]
    intercepts = *predictor.report(theta, centre)[:1], *(predictor.report(alias) + predictor.alias)[:1]
    for values, intercept in zip((theta, alias), intercepts, strict=True) if absorbed else ():
        values[absorbed[0]] += intercept + sum(values[levels].mean() for levels in absorbed[1:])
        for levels in absorbed[1:]:
            values[levels] -= values[levels].mean()
    estimates, spreads, start = [], zip(regression.edf, np.exp(theta[layout.size :] / -2), strict=True), 0
    for term, indices in zip(layout.terms, layout.of_terms, strict=True):
        n_free = float(system.kept[indices][~term.is_penalized].sum())
        estimate = Estimate(theta[indices], alias[indices] if abs(alias[indices]).max() > 1e-9 else None, n_free)
        if not term.is_absorbed:
            edf, sd = next(spreads)
            vanished = replace(estimate, coefficients=theta[indices] * ~term.is_penalized, sd=0.0)
            estimate = vanished if edf < NO_SPREAD else replace(estimate, edf=n_free + float(edf), sd=float(sd))
        if term.grouping is None:
            span = slice(start, start := start + indices.size)
            estimate = replace(estimate, cov=_inverse(regression, indices) if cov is None else cov[span, span])
        elif not term.is_absorbed:
            errors = np.sqrt(regression.scale * system.diagonal[indices])
            estimate = replace(estimate, errors=errors * bool(estimate.sd))
        estimates.append(estimate)
    return estimates


def _inverse(regression: Regression, indices: np.ndarray) -> Floats:
    everyone = np.arange(regression.layout.size)
    parts = np.array_split(indices, -(-indices.size * everyone.size // 2**24))
    return np.hstack([regression.solve(np.equal.outer(everyone, part).astype(float))[indices] for part in parts])
