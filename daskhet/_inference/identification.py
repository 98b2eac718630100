"""Which random terms the data cannot tell apart: from each other, from the errors, or from the fixed terms."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from daskhet._curvature.prior import Prior
from daskhet._curvature.regression import Regression
from daskhet._curvature.sparse import Factored
from daskhet._inference.average_information import AverageInformation, correlations
from daskhet._model.systems import System
from daskhet._types import Floats, Indices

_CONFOUNDED = 1e-5  # the share of its information that a direction has left
_SAMPLED = 0.02  # the same where that is estimated from probes


class _Fault(NamedTuple):
    penalties: Indices
    with_errors: bool = False  # whether their variance is among what cannot be told apart
    is_hidden: bool = False  # whether the unpenalized coefficients explain them


def unidentified(system: System, regression: Regression, average: AverageInformation, names: list[str]) -> list[str]:
    """What to tell the user. `names` are the predictors'."""
    is_random = np.array([system.layout.terms[k].grouping is not None for k in system.layout.owners])
    faults = (fault for fault in _faults(regression, average) if is_random[fault.penalties].any())
    return [_described(system, fault, names) for fault in faults]


def _faults(regression: Regression, average: AverageInformation) -> list[_Fault]:
    """The average information is singular just where the model is not identified."""
    layout, first, products = regression.layout, average.levels.size, _products(regression)
    is_hidden = np.array([_is_hidden(regression.system, indices) for indices in layout.penalized])
    faults = [_Fault(np.array([k]), is_hidden=True) for k in np.flatnonzero(is_hidden)]
    is_told = ~is_hidden & (np.diag(products) > 1e-10 * regression.edf)
    for tie in (tie[is_told[tie]] for tie in layout.ties):
        if np.linalg.eigvalsh(correlations(products[np.ix_(tie, tie)])).min(initial=1) < 1e-7:
            faults.append(_Fault(tie))  # the levels' scores span too few directions
            is_told[tie] = False
    owners = np.concatenate([np.full(first, -1), np.arange(is_told.size), layout.pairs[:, 1]])
    used = np.flatnonzero(np.concatenate([np.ones(first, bool), is_told, is_told[layout.pairs].all(axis=1)]))
    alone = block_diag(np.diag(np.abs(np.diag(average.matrix)[:first])), _unconfounded(regression.prior, products))
    values, vectors = np.linalg.eigh(correlations(alone := alone[np.ix_(used, used)]))
    whitener, sizes = vectors / np.sqrt(np.maximum(values, 1e-13)), np.sqrt(np.maximum(np.diag(alone), 1e-200))
    scaled = np.nan_to_num(average.matrix[np.ix_(used, used)] / np.outer(sizes, sizes))
    shares, directions = np.linalg.eigh(whitener.T @ scaled @ whitener)
    blind = (whitener @ directions[:, shares < _CONFOUNDED]) ** 2
    involved = owners[used[(blind > 1e-6 * blind.max(axis=0, initial=0)).any(axis=1)]]
    return [*faults, _Fault(involved[involved >= 0], bool((involved < 0).any()))]


def _is_hidden(system: Factored, indices: Indices) -> bool:
    indices = indices[system.gram.diagonal[indices] > 0]
    sizes, precisions = system.gram.diagonal[indices], system.precisions[indices]
    left = (1 - precisions * system.diagonal[indices]) * (sizes + precisions) / sizes
    return bool(not left.size or (np.quantile(left, 0.95) < _CONFOUNDED if system.is_exact else left.mean() < _SAMPLED))


def _products(regression: Regression) -> Floats:
    """Of the standardized effects under each two penalties of a tie."""
    layout, roots = regression.layout, np.sqrt(regression.prior.penalties / regression.scale)
    effects = [regression.coefficients[indices] * root for indices, root in zip(layout.penalized, roots, strict=True)]
    products = np.diag([line @ line for line in effects])
    for i, j in layout.pairs:
        products[i, j] = products[j, i] = effects[i] @ effects[j]
    return products


def _unconfounded(prior: Prior, products: Floats) -> Floats:
    """The information of a step if all levels were alike, and alone."""
    (earlier, later), n = prior.layout.pairs.T, prior.penalties.size
    rows, columns = (np.append(np.arange(n), side) for side in (earlier, later))
    factors = np.append(np.full(n, 0.5), -np.sqrt(prior.penalties[later] / prior.penalties[earlier]))
    both = products[np.ix_(rows, rows)] * products[np.ix_(columns, columns)]
    both += products[np.ix_(rows, columns)] * products[np.ix_(columns, rows)]
    return both * np.outer(factors, factors) / prior.counts[rows]


def _described(system: System, fault: _Fault, names: list[str]) -> str:
    layout = system.layout
    terms = sorted({j for k in layout.owners[fault.penalties] for j in layout.tied_to(k)})
    prefixes = ["", *(f"the {name}'s " for name in names[1:])]
    listed = " and ".join(dict.fromkeys(prefixes[system.sides[k]] + layout.terms[k].written for k in terms))
    if fault.is_hidden:
        return (
            f"The spread of {listed} is not identified: ordinary or absorbed terms already give its levels such "
            "effects, and leave it nothing. Keep either those terms or the random one."
        )
    if fault.with_errors:
        remedy = "Leave that term out, or group the rows more coarsely"
        if any(layout.terms[k].is_slope for k in terms):
            remedy = "Leave out the random slopes, or the variance's terms in them"
        return (
            f"The model is not identified: the levels of {listed} have too few rows to tell their spread from the "
            f"errors' variance, so the split between the two is arbitrary. {remedy}."
        )
    if terms != layout.tied_to(terms[0]):
        return (
            f"The model is not identified: {listed} describe the same differences between rows, so the split between "
            "their spreads is arbitrary. Keep one of them."
        )
    return (
        f"The covariance of {listed} is not identified: it has too few levels, or a slope's variable does not vary "
        "enough within them. Leave out that slope, or write || in place of |."
    )
