"""How well a regression's spreads are known, and what follows from that.

The parameters are the variance's ordinary ones, where errors are normal, and then a step in the prior. Their average
information is singular just where they are not identified. Where a term is small, the expected one is found too, and
the observed is twice the first less the second.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import block_diag, eigh

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._curvature.entries import Slots
from daskhet._curvature.regression import Regression, Surrogate, solve_among
from daskhet._model.evaluation import Evaluation
from daskhet._model.objective import Objective
from daskhet._model.reductions import WholeRows
from daskhet._model.rows import Rows
from daskhet._model.systems import System
from daskhet._types import Array, Floats, Indices

_MOST_SMALL, _MOST_WORK = 500, 1 << 25  # coefficients; and those times the pairs
_FEW_ROWS, _MOST_SLOPES = (
    5000,
    30,
)  # beyond them the variance's slopes hardly bear on the spreads, unless levels are short
_SHORT = 0.4  # effects for each row
_CONFOUNDED = 1e-5  # the share of its information that a direction has left


class MeanSquare(NamedTuple):
    """A variance plus `noise` is estimated by `observed`, a scaled χ². That is exact for levels of equal size."""

    observed: float
    noise: float
    df: float

    def interval(self, tail: float) -> Floats:
        """For the spread, by the profile likelihood."""
        ratio = max(min(self.observed / max(self.noise, 1e-300), 1.0), 1e-6)
        height = special.ndtri(tail) ** 2 / self.df + ratio - np.log(ratio)
        ratios = -special.lambertw(-np.exp(-min(height, 700)), [-1, 0]).real
        return np.sqrt(np.maximum(max(self.observed, ratio * self.noise) / ratios - self.noise, 0))


class Confounded(NamedTuple):
    terms: Indices
    with_errors: bool  # whether their variance is among what cannot be told apart
    is_hidden: bool = False  # whether the unpenalized coefficients explain them


class Spreads:
    def __init__(self, objective: Objective, point: Evaluation, system: System) -> None:
        first, problem = system.members[0], objective.problem
        surrogate = point.surrogates[first]
        self.solved: Regression = surrogate.regression if isinstance(surrogate, Surrogate) else point.integrals[first]
        self._regression = regression = self.solved
        if regression.adjustment is not None:
            self._regression = regression = replace(regression, coefficients=regression.mode, adjustment=None)
        self._layout, self._n_sets = layout, n_sets = regression.layout, len(regression.layout.penalized)
        # For each of the variance's parameters: its column's mean, and its slope of the Gram matrix if that is known.
        self._levels, self._grams = np.empty(0), list[Floats]()
        squares, scores = np.empty((0, 0)), np.empty((layout.size, 0))
        variance, is_normal = problem.variance, objective.family.is_quadratic and not first and n_sets
        n_levels = (layout.is_level & layout.is_penalized).sum()
        is_needed = n_levels and (problem.n_rows <= _FEW_ROWS or n_levels > _SHORT * problem.n_rows)
        if is_normal and is_needed and 0 < variance.positions.size <= _MOST_SLOPES:
            reduction = _VarianceSums(
                system.parts[0].slots, variance.kept, variance.intercept, problem.n_rows <= _FEW_ROWS
            )
            squares, products, grams = objective.read(point.theta, objective.rule(point.theta), [reduction])[reduction]
            mean, scores = system.parts[0], np.zeros((layout.size, len(squares)))
            scores[: mean.size] = mean.from_entries(products.joined.place(np.zeros((mean.slots.size, len(squares)))))
            scores, self._levels = regression.prior.score_into_frame(scores), variance.totals / variance.total
            self._grams = [regression.system.gram.joined([sums.joined.whole()[1][:, 0]]) for sums in grams]
        elif is_normal and variance.constant is not None and not system.entries:
            squares, self._levels = np.array([[point.totals.squares]]), np.ones(1)
            scores = (regression.system.precisions * regression.coefficients / regression.scale)[:, None]
        among = squares - regression.scale * scores.T @ regression.system.solve(scores)
        across = -scores.T @ regression.shrinkage
        self._average = np.block([[among / 2, across / 2], [across.T / 2, regression.information]])
        self._first = self._levels.size  # the first of the step's

    def unidentified(self) -> list[Confounded]:
        """The random terms among them."""
        regression, layout, first = self._regression, self._layout, self._first
        is_random = np.array([layout.terms[k].grouping is not None for k in layout.owners], bool)
        is_hidden = np.array([self._is_hidden(indices) for indices in layout.penalized], bool)
        faults = [Confounded(layout.owners[[k]], False, True) for k in np.flatnonzero(is_hidden & is_random)]
        products = np.diag(regression.coefficients @ regression.penalty_slopes[:, : self._n_sets] / regression.scale)
        for i, j in layout.pairs:
            one, other = (regression.coefficients[layout.penalized[k]] for k in (i, j))
            products[i, j] = products[j, i] = (
                one @ other * np.sqrt(regression.prior.penalties[[i, j]].prod()) / regression.scale
            )
        is_told = ~is_hidden & (np.diag(products) > 1e-10 * regression.edf)
        for tie in (tie[is_told[tie]] for tie in layout.ties):
            if (
                np.linalg.eigvalsh(_correlations(products[np.ix_(tie, tie)])).min(initial=1) < 1e-7
            ):  # too few directions
                faults.append(Confounded(layout.owners[tie], False))
                is_told[tie] = False
        sets = np.concatenate([np.full(first, -1), np.arange(self._n_sets), layout.pairs[:, 1]])
        used = np.flatnonzero(np.concatenate([np.ones(first, bool), is_told, is_told[layout.pairs].all(axis=1)]))
        unconfounded = block_diag(np.abs(np.diag(np.diag(self._average)[:first])), self._unconfounded(products))[
            np.ix_(used, used)
        ]
        sizes = np.sqrt(np.maximum(np.diag(unconfounded), 1e-200))
        if not used.size:
            return faults
        values, vectors = eigh(
            self._average[np.ix_(used, used)] / np.outer(sizes, sizes),
            _correlations(unconfounded) + 1e-13 * np.eye(used.size),
        )
        blind = vectors[:, values < _CONFOUNDED] ** 2
        involved = sets[used[(blind > 1e-6 * blind.max(axis=0, initial=0)).any(axis=1)]]
        if is_random[named := involved[involved >= 0]].any():
            faults.append(Confounded(layout.owners[named], bool((involved < 0).any())))
        return faults

    def _is_hidden(self, indices: Indices) -> bool:
        """Whether the other coefficients leave these none of their information."""
        system = self._regression.system
        sizes, precisions = system.gram.diagonal[indices], system.precisions[indices]
        left = ((1 - precisions * system.diagonal[indices]) * (sizes + precisions))[sizes > 0] / sizes[sizes > 0]
        return bool(not left.size or (np.quantile(left, 0.95) < _CONFOUNDED if system.is_exact else left.mean() < 0.02))

    def _unconfounded(self, products: Floats) -> Floats:
        """The information of a step if all levels were alike, and alone. `products` are of the standardized effects."""
        prior, (earlier, later) = self._regression.prior, self._layout.pairs.T
        rows, columns = (np.append(np.arange(self._n_sets), side) for side in (earlier, later))
        factors = np.append(np.full(self._n_sets, 0.5), -np.sqrt(prior.penalties[later] / prior.penalties[earlier]))
        both = products[np.ix_(rows, rows)] * products[np.ix_(columns, columns)]
        both += products[np.ix_(rows, columns)] * products[np.ix_(columns, rows)]
        return both * np.outer(factors, factors) / prior.counts[rows]

    @cached_property
    def _expected(self) -> tuple[Indices, Floats]:
        """The parts of a step that belong to small terms, and their expected information."""
        layout, prior, system = self._layout, self._regression.prior, self._regression.integrated
        groups = sorted([*layout.ties, *np.flatnonzero(~prior.is_tied)[:, None]], key=lambda k: prior.counts[k].sum())
        room = min(_MOST_SMALL, _MOST_WORK // system.gram.values.size) if system and system.is_exact else 0
        ends = np.cumsum([prior.counts[group].sum() for group in groups])
        if not (system and (small := sorted(k for group in groups[: (ends <= room).sum()] for k in group))):
            return np.empty(0, np.intp), np.empty((0, 0))
        indices = np.concatenate([layout.penalized[k] for k in small])
        inverse = system.solve(np.equal.outer(np.arange(layout.size), indices).astype(float))[indices]
        shares, edges = (
            np.eye(indices.size) - system.precisions[indices, None] * inverse,
            np.cumsum(prior.counts[small]),
        )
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
        system, (parts, expected) = self._regression.integrated, self._expected
        shares = 1 - system.precisions * system.diagonal if system else np.empty(0)
        squares = np.array([shares[indices] @ shares[indices] for indices in self._layout.penalized])
        squares[parts[parts < self._n_sets]] = 2 * np.diag(expected)[parts < self._n_sets]
        return np.maximum(squares, 1e-300)

    @cached_property
    def _is_inside(self) -> Array:
        """The parameters that are not at a bound."""
        has_spread = self._regression.has_spread
        return np.concatenate([np.ones(self._first, bool), has_spread, has_spread[self._layout.pairs[:, 0]]])

    @cached_property
    def _relative(self) -> Floats:
        """From the parameters to a step in the penalties over the errors' precision."""
        is_log = np.arange(self._layout.n_penalties) < self._n_sets
        return np.hstack([np.outer(is_log, self._levels), np.eye(is_log.size)])

    @cached_property
    def _covariance(self) -> Floats:
        """Of those inside their bounds, from the observed information if that is positive."""
        regression, (parts, expected), is_inside = self._regression, self._expected, self._is_inside
        information, change = self._average.copy(), np.zeros((self._layout.n_penalties,) * 2)
        if self._layout.ties:
            information[self._first :, self._first :] += regression.prior.bend(self.solved.gradient)
        change[np.ix_(parts, parts)] = regression.information[np.ix_(parts, parts)] - expected
        observed = information + self._relative.T @ change @ self._relative
        if (
            np.linalg.eigvalsh(_correlations(observed)[np.ix_(is_inside, is_inside)]).min(initial=1) > 1e-3
            and (np.diag(observed)[is_inside] > 0).all()
        ):
            information = observed
        return solve_among(information, np.eye(is_inside.size)[:, is_inside], is_inside)

    def extra_df(self) -> float:
        """What the estimation of the spreads adds to the effective df (Wood, Pya and Säfken, 2016)."""
        regression, moves, relative = self._regression, self._regression.shrinkage, self._relative[:, self._is_inside]
        fitted = (
            moves.T @ (regression.penalty_slopes - regression.system.precisions[:, None] * moves) / regression.scale
        )
        most = max((regression.edf - self.squared_shares).sum(), 0)
        return float(np.clip(np.sum(relative @ self._covariance @ relative.T * fitted), 0, most))

    @np.errstate(divide="ignore", invalid="ignore")
    def satterthwaite(self, contrasts: Floats) -> Floats:
        """The df of each column, which is a combination of the ordinary coefficients."""
        regression, system, dfs = self._regression, self._regression.system, [np.empty(0)]
        for part in np.array_split(contrasts, 1 + contrasts.shape[1] * self._layout.size // 2**23, axis=1):
            moves = regression.scale * system.solve(np.pad(part, [(0, self._layout.size - len(part)), (0, 0)]))
            variances = np.einsum("ij,ij->j", part, moves[: len(part)])
            of_errors = np.outer(self._levels, variances - system.precisions @ moves**2 / regression.scale)
            for line, values in zip(of_errors, self._grams, strict=False):
                line[:] = np.einsum("ij,ij->j", moves, replace(system.gram, values=values).matrix() @ moves)
            slopes = np.vstack([of_errors, -regression.prior.forms(moves) / regression.scale])[self._is_inside]
            dfs.append(2 * variances**2 / np.einsum("ij,ij->j", slopes, self._covariance @ slopes))
        return np.maximum(np.nan_to_num(np.concatenate(dfs), nan=np.inf, posinf=np.inf), 1)

    @cached_property
    def _steady_covariance(self) -> Floats:
        """Of a step, also at the bounds, where the data's scores are too small to size the information."""
        sizes, (parts, expected) = np.abs(np.diag(self._average)), self._expected
        has_spread, of_step = self._regression.has_spread, sizes[self._first :]
        of_step[: self._n_sets][~has_spread] = self.squared_shares[~has_spread] / 2
        of_step[parts] = np.diag(expected)
        sizes = np.sqrt(np.maximum(sizes, 1e-200))
        inverse = solve_among(_correlations(self._average), np.eye(sizes.size), np.ones(sizes.size, bool))
        return (inverse / np.outer(sizes, sizes))[self._first :, self._first :]

    def mean_square(self, weights: Floats) -> MeanSquare:
        """For the variance of a combination of one coefficient under each penalty."""
        regression, (earlier, later) = self._regression, self._layout.pairs.T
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


def _correlations(information: Floats) -> Floats:
    sizes = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-200))
    correlations = np.clip(information / np.outer(sizes, sizes), -1, 1)
    np.fill_diagonal(correlations, 1)
    return correlations


@dataclass(frozen=True)
class _VarianceSums(WholeRows):
    """For the variance's columns: their products by the squared residuals, and with the mean's score and weights."""

    slots: Slots
    columns: Columns
    intercept: bool
    with_grams: bool

    def __call__(self, batch: MatrixBatch, rows: Rows) -> list[Any]:
        z, information = batch.take(np.arange(batch.n_rows), self.columns.positions), rows.information()
        z = np.vstack([np.ones(batch.n_rows), z - self.columns.centre[:, None]]) if self.intercept else z
        entries = self.slots.entries(batch)
        grams = list(map(entries.gram, z * information[0, 0])) if self.with_grams else []
        return [2 * z * information[1, 1] @ z.T, entries.products((z * information[0, 1]).T), grams]
