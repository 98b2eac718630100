"""How well a regression's spreads are known, and what follows from that.

The parameters are those of `AverageInformation`. Where a term is small its expected information is found too, and the
observed one is twice the average less that.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from daskhet._curvature.regression import Regression, Surrogate, solve_among
from daskhet._inference.average_information import AverageInformation, correlations
from daskhet._model.evaluation import Evaluation
from daskhet._model.objective import Objective
from daskhet._model.systems import System
from daskhet._types import Array, Floats, Indices

_MOST_SMALL, _MOST_WORK = 500, 1 << 25  # coefficients; and those times the pairs


class MeanSquare(NamedTuple):
    """A variance plus `noise` is estimated by `observed`, a scaled χ². That is exact for levels of equal size."""

    observed: float
    noise: float
    df: float

    @property
    def doubt(self) -> float:
        """The share by which Student's t with its df has more variance than the normal, up to 1."""
        return 2 / max(self.df - 2, 2)

    def interval(self, tail: float) -> Floats:
        """For the spread, by the profile likelihood."""
        ratio = max(min(self.observed / max(self.noise, 1e-300), 1.0), 1e-6)
        height = special.ndtri(tail) ** 2 / self.df + ratio - np.log(ratio)
        ratios = -special.lambertw(-np.exp(-min(height, 700)), [-1, 0]).real
        return np.sqrt(np.maximum(max(self.observed, ratio * self.noise) / ratios - self.noise, 0))


class Spreads:
    def __init__(self, objective: Objective, point: Evaluation, system: System) -> None:
        surrogate, here = point.surrogates[system.members[0]], point.integrals[system.members[0]]
        self.solved: Regression = surrogate.regression if isinstance(surrogate, Surrogate) else here
        self.modal = self.solved
        if self.solved.adjustment is not None:
            self.modal = replace(self.solved, coefficients=self.solved.mode, adjustment=None)
        self.average = AverageInformation.of(objective, point, system, self.modal)
        self._layout, self._n_sets = system.layout, len(system.layout.penalized)
        self._first = self.average.levels.size  # where the step's parameters start

    @cached_property
    def _expected(self) -> tuple[Indices, Floats]:
        """The parts of a step that belong to small terms, and their expected information."""
        layout, prior, system = self._layout, self.modal.prior, self.modal.integrated
        groups = sorted([*layout.ties, *np.flatnonzero(~prior.is_tied)[:, None]], key=lambda k: prior.counts[k].sum())
        room = min(_MOST_SMALL, _MOST_WORK // system.gram.values.size) if system and system.is_exact else 0
        ends = np.cumsum([prior.counts[group].sum() for group in groups])
        if not (system and (small := sorted(k for group in groups[: (ends <= room).sum()] for k in group))):
            return np.empty(0, np.intp), np.empty((0, 0))
        indices = np.concatenate([layout.penalized[k] for k in small])
        inverse = system.solve(np.equal.outer(np.arange(layout.size), indices).astype(float))[indices]
        shares = np.eye(indices.size) - system.precisions[indices, None] * inverse
        edges = np.cumsum(prior.counts[small])
        spans = {k: slice(int(stop - prior.counts[k]), int(stop)) for k, stop in zip(small, edges, strict=True)}
        # Each part's slope of the prior's covariance, as blocks of levels: from where, to where, and by what factor.
        blocks = {k: [(spans[k], spans[k], 1.0)] for k in small}
        for k, (i, j) in enumerate(layout.pairs, self._n_sets):
            if i in spans:
                blocks[k] = [(spans[i], spans[j], -1.0), (spans[j], spans[i], -prior.penalties[j] / prior.penalties[i])]

        def trace(one: Any, other: Any) -> float:
            return sum(f * g * np.einsum("ij,ji->", shares[d, a], shares[b, c]) for a, b, f in one for c, d, g in other)

        return np.array(list(blocks)), np.array([[trace(a, b) / 2 for b in blocks.values()] for a in blocks.values()])

    @cached_property
    def squared_shares(self) -> Floats:
        """Under each penalty, the sum of the squares of what its `edf` is the sum of."""
        system, (parts, expected) = self.modal.integrated, self._expected
        shares = 1 - system.precisions * system.diagonal if system else np.empty(0)
        squares = np.array([shares[indices] @ shares[indices] for indices in self._layout.penalized])
        squares[parts[parts < self._n_sets]] = 2 * np.diag(expected)[parts < self._n_sets]
        return np.maximum(squares, 1e-300)

    @cached_property
    def _is_inside(self) -> Array:
        """The parameters that are not at a bound."""
        has_spread = self.modal.has_spread
        return np.concatenate([np.ones(self._first, bool), has_spread, has_spread[self._layout.pairs[:, 0]]])

    @cached_property
    def _relative(self) -> Floats:
        """From the parameters to a step in the penalties over the errors' precision."""
        is_log = np.arange(self._layout.n_penalties) < self._n_sets
        return np.hstack([np.outer(is_log, self.average.levels), np.eye(is_log.size)])

    @cached_property
    def _covariance(self) -> Floats:
        """Of those inside their bounds, from the observed information if that is positive."""
        regression, (parts, expected), is_inside = self.modal, self._expected, self._is_inside
        information, change = self.average.matrix.copy(), np.zeros((self._layout.n_penalties,) * 2)
        if self._layout.ties:
            information[self._first :, self._first :] += regression.prior.bend(self.solved.gradient)
        change[np.ix_(parts, parts)] = regression.information[np.ix_(parts, parts)] - expected
        observed = information + self._relative.T @ change @ self._relative
        least = np.linalg.eigvalsh(correlations(observed)[np.ix_(is_inside, is_inside)]).min(initial=1)
        if least > 1e-3 and (np.diag(observed)[is_inside] > 0).all():
            information = observed
        return solve_among(information, np.eye(is_inside.size)[:, is_inside], is_inside)

    def extra_df(self) -> float:
        """What the estimation of the spreads adds to the effective df (Wood, Pya and Säfken, 2016)."""
        regression, moves, relative = self.modal, self.modal.shrinkage, self._relative[:, self._is_inside]
        of_data = regression.penalty_slopes - regression.system.precisions[:, None] * moves
        fitted = moves.T @ of_data / regression.scale
        most = max((regression.edf - self.squared_shares).sum(), 0)
        return float(np.clip(np.sum(relative @ self._covariance @ relative.T * fitted), 0, most))

    @np.errstate(divide="ignore", invalid="ignore")
    def satterthwaite(self, contrasts: Floats) -> Floats:
        """The df of each column, which is a combination of the ordinary coefficients."""
        regression, system, dfs = self.modal, self.modal.system, [np.empty(0)]
        for part in np.array_split(contrasts, 1 + contrasts.shape[1] * self._layout.size // 2**23, axis=1):
            moves = regression.scale * system.solve(np.pad(part, [(0, self._layout.size - len(part)), (0, 0)]))
            variances = np.einsum("ij,ij->j", part, moves[: len(part)])
            of_errors = np.outer(self.average.levels, variances - system.precisions @ moves**2 / regression.scale)
            for line, values in zip(of_errors, self.average.grams, strict=False):
                line[:] = np.einsum("ij,ij->j", moves, replace(system.gram, values=values).matrix() @ moves)
            slopes = np.vstack([of_errors, -regression.prior.forms(moves) / regression.scale])[self._is_inside]
            dfs.append(2 * variances**2 / np.einsum("ij,ij->j", slopes, self._covariance @ slopes))
        return np.maximum(np.nan_to_num(np.concatenate(dfs), nan=np.inf, posinf=np.inf), 1)

    @cached_property
    def _steady_covariance(self) -> Floats:
        """Of a step, also at the bounds, where the data's scores are too small to size the information."""
        sizes, (parts, expected) = np.abs(np.diag(self.average.matrix)), self._expected
        has_spread, of_step = self.modal.has_spread, sizes[self._first :]
        of_step[: self._n_sets][~has_spread] = self.squared_shares[~has_spread] / 2
        of_step[parts] = np.diag(expected)
        sizes = np.sqrt(np.maximum(sizes, 1e-200))
        inverse = solve_among(correlations(self.average.matrix), np.eye(sizes.size), np.ones(sizes.size, bool))
        return (inverse / np.outer(sizes, sizes))[self._first :, self._first :]

    def mean_square(self, weights: Floats) -> MeanSquare:
        """For the variance of a combination of one coefficient under each penalty."""
        regression, (earlier, later) = self.modal, self._layout.pairs.T
        shares = weights**2 * (variances := regression.scale / regression.prior.penalties)
        slopes = np.append(-shares, 2 * weights[earlier] * weights[later] * variances[earlier])
        error, variance, k = (
            abs(slopes @ self._steady_covariance @ slopes),
            shares @ regression.has_spread,
            shares.argmax(),
        )
        df = max(regression.edf[k] ** 2 / self.squared_shares[k], 2 * variance**2 / max(error, 1e-300), 0.1)
        total = np.sqrt(error * df / 2)
        ratio = 1.0 if variance else 1 + 2 * self.solved.gradient[k] / max(regression.edf[k], 1e-300)
        return MeanSquare(total * np.clip(ratio, 0, 1), max(total - variance, 0), df)
