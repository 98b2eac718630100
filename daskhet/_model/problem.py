"""Data that has been read once and checked, with its predictors: ready to be solved any number of times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._curvature.layout import Layout, Term
from daskhet._engine.engine import Engine
from daskhet._engine.merging import merge
from daskhet._engine.tasks import Job
from daskhet._families.censoring import Kinds
from daskhet._families.family import Family, Pair, Shape, pairs_of
from daskhet._model.checks import Names, refuse_extremes, refuse_fault
from daskhet._model.moments import BlockMoments, BlocksOfMoments, FirstRule, TermSums
from daskhet._model.predictor import Predictor
from daskhet._model.sampling import RowSample, joined_sample, sampling_share
from daskhet._model.systems import System
from daskhet._types import EPSILON, Array, Floats, Indices

# Chosen on the `wide` benchmarks. With the intercept and the response, 126 columns make 128 lines.
_BLOCK_COLUMNS, _LEAST_BLOCK_COLUMNS = 126, 32
_COMPACT_BLOCK_COLUMNS = 512  # each block of coded or sparse columns costs a pass over them all; tuned on `sparse`
_GRAM_ENTRIES = 1 << 23  # in all the blocks of a predictor together: 64 MiB


@dataclass(frozen=True)
class Side:
    """What is asked of one predictor."""

    positions: Indices
    intercept: bool | None  # None for one unless the columns span it
    terms: Sequence[Term] = ()
    has_offset: bool = False
    shape: Shape | None = None  # beyond the mean and the variance


@dataclass(frozen=True)
class Problem:
    """The solvers' parameters, θ, are each predictor's in turn: the mean's, the variance's and any others'."""

    engine: Engine
    family: Family
    sides: Sequence[Side]
    predictors: Sequence[Predictor]
    moments: Sequence[BlocksOfMoments]  # of each; the mean's are weighted by the offset's precision too
    response_mean: float
    response_size: float
    n_rows: int  # with a positive weight
    n_clusters: Mapping[tuple[int, ...], float]  # an estimate for each way of clustering, and each intersection
    censored: Kinds
    most_weight: float
    has_fractions: bool  # among the weights
    term_sums: Floats | None = None  # where there are effects
    sample: Sequence[MatrixBatch] = ()  # some weighted rows, where they were asked for and are worth having
    is_survey: bool = False  # whether the weights are sampling weights

    @classmethod
    def prepare(
        cls,
        engine: Engine,
        family: Family,
        sides: Sequence[Side],
        one_block_limit: int,
        names: Names,
        sampling: bool = False,
    ) -> "Problem":
        """Make the first read. A predictor is one block if it has at most `one_block_limit` columns."""
        mean, width = sides[0], engine.spans[-1][1] if engine.spans else 0
        blocks = [[BlockMoments(block, True) for block in _blocks(engine, mean.positions, one_block_limit)]]
        for side in sides[1:]:
            # Else one block would keep the graph from being split by columns.
            limit = 0 if blocks[0][1:] and engine.span_of(side.positions) is None else one_block_limit
            if side.shape and not side.positions.size:
                blocks.append([])
            elif np.array_equal(mean.positions, side.positions) and not side.has_offset:
                blocks.append(blocks[0])
            else:
                blocks.append([BlockMoments(block, False) for block in _blocks(engine, side.positions, limit)])
        distinct = list({id(block): block for of_side in blocks for block in of_side}.values())
        sampling &= all(len(of_side) <= 1 for of_side in blocks)
        share = sampling_share(engine, sum(side.positions.size for side in sides)) if sampling else 0.0
        samples = [RowSample(mean.positions, share)] * bool(share)
        term_sums = [TermSums()] * any(side.terms for side in sides)
        sums = engine.run(Job(None, FirstRule(bool(share), family), [*distinct, *samples, *term_sums]))
        counts = sums.totals
        if least := merge(counts.fault, *(sums[block].fault for block in distinct)):
            refuse_fault(least.value, family, names)
        if not counts.n_rows:
            raise ValueError("sample_weight is zero in every row, so there is nothing to fit. Give some rows a weight.")

        whole, centres = {id(block): sums[block].moments.whole() for block in distinct}, np.zeros(width)
        for block in reversed(distinct):
            low, high, means, is_dense = ((of := whole[id(block)]).low, of.high, of.mean, of.is_dense)
            centres[block.positions] = np.where(low == high, low, means * is_dense)[:-1]
        response_mean = float(whole[id(distinct[0])].mean[-1])
        centred = {id(b): whole[id(b)].about(np.append(centres[b.positions], response_mean)) for b in distinct}
        refuse_extremes([(b.positions, centred[id(b)]) for b in distinct], names)
        moments: list[BlocksOfMoments] = [[(b.positions, centred[id(b)]) for b in of_side] for of_side in blocks]
        moments = [of_side or _no_columns(moments[1]) for of_side in moments]
        predictors: list[Predictor] = []
        for side, of_side, asked in zip(sides, moments, blocks, strict=True):
            is_shared = predictors and asked is blocks[0] and bool(side.intercept) == mean.intercept
            predictor = predictors[0] if is_shared else Predictor.of(of_side, centres, bool(side.intercept))
            is_short = side.intercept is None and predictor.constant is None
            predictors.append(Predictor.of(of_side, centres, True) if is_short else predictor)
        if not family.has_variance_level and not sides[1].intercept:
            predictors[1] = Predictor.of(moments[1], centres, True).without_level()
        for k, (side, predictor) in enumerate(zip(sides, predictors, strict=True)):
            if side.terms or (term_sums and not k):
                layout = Layout.of(engine.stored, predictor.kept, predictor.intercept, side.terms)
                predictors[k] = replace(predictor, layout=layout)
        pieces = [piece for sample in samples for _, piece in sorted((sums[sample] or {}).items())]
        is_ample = sum(piece.n_rows for piece in pieces) > 10 * sum(predictor.size for predictor in predictors)
        clusters = {ways: sketch.count for ways, sketch in counts.clusters.items()}
        size = counts.response_size / counts.n_rows
        of_rows = counts.n_rows, clusters, counts.censored, -counts.heaviest.value, bool(counts.n_fractions)
        extras = sums[term_sums[0]] if term_sums else None, joined_sample(pieces) if is_ample else ()
        return cls(engine, family, sides, predictors, moments, response_mean, size, *of_rows, *extras)

    def sampled(self) -> "Problem | None":
        """The same model of its sample."""
        if not self.sample:
            return None
        both = zip(self.sides, self.predictors, strict=True)
        sides = [replace(side, intercept=predictor.asked_intercept) for side, predictor in both]
        try:
            return Problem.prepare(self.engine.holding(self.sample), self.family, sides, self.centres.size, Names())
        except ValueError:  # as for a column whose few large values were all missed
            return None

    def with_ties(self) -> "Problem":
        """With the correlations between the mean's effects and the variance's, whose parameters end the variance's."""
        mean, variance = ([term.tie for term in side.terms if term.tie is not None] for side in self.sides[:2])
        tied = replace(self.variance, n_shared=sum(map(mean.count, variance)))
        return replace(self, predictors=[self.mean, tied, *self.predictors[2:]]) if tied.n_shared else self

    def without_ties(self) -> "Problem":
        return replace(self, predictors=[self.mean, replace(self.variance, n_shared=0), *self.predictors[2:]])

    def with_constant_variance(self) -> "Problem":
        sides, predictors, moments = list(self.sides), list(self.predictors), list(self.moments)
        has_level = self.family.has_variance_level
        sides[1] = replace(sides[1], positions=np.empty(0, np.intp), intercept=has_level, terms=())
        moments[1] = _no_columns(moments[1])
        predictors[1] = Predictor.of(moments[1], self.centres, has_level)
        return replace(self, sides=sides, predictors=predictors, moments=moments)

    def with_centred_variance(self) -> "Problem":
        """A variance that has no level is then 0 where its columns are at their centres, and not at their origin."""
        sides, predictors = list(self.sides), list(self.predictors)
        sides[1] = replace(sides[1], intercept=True, shape=Shape("level", 0.0, (0.0, 0.0)))
        predictors[1] = Predictor.of(self.moments[1], self.centres, True)
        return replace(self, sides=sides, predictors=predictors)

    @property
    def mean(self) -> Predictor:
        return self.predictors[0]

    @property
    def variance(self) -> Predictor:
        return self.predictors[1]

    @property
    def shown(self) -> list[Predictor]:
        """The predictors that have formulas. Any other is one number, and comes last."""
        both = zip(self.sides, self.predictors, strict=True)
        return [predictor for side, predictor in both if not (side.shape and side.shape.bounds)]

    @cached_property
    def has_effects(self) -> bool:
        return self.mean.layout is not None

    @property
    def is_tied(self) -> bool:
        return bool(self.variance.n_shared)

    @cached_property
    def systems(self) -> dict[int, System]:
        """Under the first predictor of each."""
        systems = {k: System.of(k, p.layout, self.spans[k]) for k, p in enumerate(self.predictors) if p.layout}
        if self.is_tied:
            systems[0] = System.tied(systems[0].layout, systems.pop(1).layout, self.spans, self.residual_size or 1.0)
        return systems

    @cached_property
    def spans(self) -> list[slice]:
        return _spans([predictor.size for predictor in self.predictors])

    @property
    def size(self) -> int:
        return self.spans[-1].stop

    @cached_property
    def is_ordinary(self) -> Array:
        return np.concatenate([np.arange(predictor.size) < predictor.n_ordinary for predictor in self.predictors])

    @cached_property
    def is_penalty(self) -> Array:
        return np.concatenate([np.arange(predictor.size) >= predictor.n_coefficients for predictor in self.predictors])

    @cached_property
    def is_lone_penalty(self) -> Array:
        """Not part of a covariance matrix."""
        is_lone = np.zeros(self.size, bool)
        for system in self.systems.values():
            layout, places = system.layout, np.arange(self.size)[system.places]
            is_lone[np.delete(places[layout.size :][: len(layout.penalized)], layout.pairs)] = True
        return is_lone

    @cached_property
    def is_smooth(self) -> Array:
        masks = (np.pad(p.layout.is_level, (0, p.n_penalties)) if p.layout else [0] * p.size for p in self.predictors)
        return ~(self.is_ordinary | self.is_penalty | np.concatenate(list(masks)).astype(bool))

    @cached_property
    def bounds(self) -> Floats:
        bounds = np.repeat([[-np.inf], [np.inf]], self.size, axis=1)
        for side, span in zip(self.sides, self.spans, strict=True):
            if side.shape and side.shape.bounds:
                bounds[:, span.start] = side.shape.bounds
        return bounds

    @property
    def total_weight(self) -> float:
        return self.variance.total

    @property
    def tolerance_factor(self) -> float:
        """Tiny weights make standard errors huge, which must not loosen a stop. So do Poisson's tiny responses."""
        size = 1.0 if self.family.has_variance else min(self.response_mean, 1.0)
        return min(1.0, float(np.sqrt(size * self.total_weight / self.n_rows)))

    @property
    def centres(self) -> Floats:
        return self.mean.centres

    @property
    def response_centre(self) -> float:
        """What is taken off the response."""
        return self.response_mean if self.mean.intercept and self.family.is_location else 0.0

    @cached_property
    def is_one_block(self) -> bool:
        return all(len(predictor.blocks) == 1 for predictor in self.predictors)

    @property
    def has_overlapping_blocks(self) -> bool:
        """Whether the mean's blocks, each taken alone, explain more of the response than there is."""
        grams = self.mean.grams
        score = self.mean.contract(0.0, np.concatenate([gram[-1, 1:-1] for gram in grams]))
        return len(grams) > 1 and score @ self.mean.curvature.solve(score) > 1.5 * grams[0][-1, -1]

    @cached_property
    def columns(self) -> list[Columns]:
        """Each predictor's. Those that are the mean's are the same object, which spares the kernels a copy."""
        X = self.mean.kept
        return [X if np.array_equal(X.positions, other.positions) else other.kept for other in self.predictors]

    def split(self, theta: Array) -> list[tuple[Predictor, Array]]:
        return [(predictor, theta[span]) for predictor, span in zip(self.predictors, self.spans, strict=True)]

    def levels(self, theta: Floats) -> list[float]:
        return [predictor.level(part) for predictor, part in self.split(theta)]

    def coefficients(self, theta: Floats) -> Floats:
        """As `MatrixBatch.forward` takes them, as far as the last predictor that has columns."""
        wide = [k for k, predictor in enumerate(self.predictors) if k < 2 or predictor.has_columns]
        lines = np.zeros((3 + wide[-1] // 2 * 2, self.centres.size))
        lines[0] = self.centres
        for line, (predictor, part) in zip(lines[1:], self.split(theta), strict=False):
            line[predictor.positions] = predictor.slopes(part)
            if predictor.layout:
                line[predictor.layout.positions] = part[predictor.n_ordinary : predictor.n_coefficients]
        return lines

    def shifted(self, theta: Floats, shift: float, k: int = 1) -> Floats:
        """With a predictor, by default the variance, moved in every row if it can be."""
        if not shift or (constant := self.predictors[k].constant) is None:
            return theta
        moved = theta.copy()
        moved[self.spans[k]][: constant.size] += shift * constant
        return moved

    def contract(self, parts: Mapping[Pair, Any]) -> Floats:
        """A symmetric matrix over θ, from its parts over each two predictors' intercepts and centred columns."""
        matrix = np.empty((self.size, self.size))
        for j, k in pairs_of(len(self.predictors)):
            part = np.asarray(parts[j, k])
            part = self.predictors[j].contract(part[0], part[1:]).T
            matrix[self.spans[k], self.spans[j]] = part = self.predictors[k].contract(part[0], part[1:])
            matrix[self.spans[j], self.spans[k]] = part.T
        return matrix

    def report(self, theta: Floats) -> Floats:
        """The user's ordinary parameters of every predictor, and then the rest of θ."""
        reported = (p.report(part, 0.0 if k else self.response_centre) for k, (p, part) in enumerate(self.split(theta)))
        return np.concatenate([*reported, theta[~self.is_ordinary]])

    def report_changes(self, changes: Floats) -> Floats:
        """Along the first axis, changes in the ordinary parameters as the user has them. Any others come after."""
        spans = _spans([predictor.n_ordinary for predictor in self.predictors])
        reported = (predictor.report(changes[span]) for predictor, span in zip(self.predictors, spans, strict=True))
        return np.concatenate([*reported, changes[spans[-1].stop :]])

    def adopt(self, reported: Floats) -> Floats:
        *parts, others = np.split(reported, np.cumsum([predictor.reported_size for predictor in self.predictors]))
        theta, shifts = np.empty(self.size), [self.response_centre, *[0.0] * len(parts)]
        theta[self.is_ordinary] = np.concatenate(list(map(Predictor.adopt, self.predictors, parts, shifts)))
        theta[~self.is_ordinary] = others
        return theta

    def least_squares(self) -> Floats:
        """The start, with a constant variance. The mean is 0 beside effects, and its level alone in several blocks."""
        (beta, squares), theta = self._least_squares, self.origin()
        theta[: beta.size] = 0.0 if self.has_effects else beta
        return self.shifted(theta, np.log(squares / self.total_weight))

    def origin(self) -> Floats:
        """With the mean and the log-variance at 0, the shapes at their starts, and NaN for the penalties."""
        theta = np.where(self.is_penalty, np.nan, 0.0)
        for k, side in enumerate(self.sides):
            theta = self.shifted(theta, side.shape.start, k) if side.shape else theta
        return theta

    def squared_errors(self, theta: Floats) -> tuple[float, float]:
        """What least squares minimizes, at its minimum and at θ, for a plain mean in one block."""
        beta, squares = self._least_squares
        return squares, squares + float((gap := theta[self.spans[0]] - beta) @ self.mean.gram @ gap)

    @property
    def residual_size(self) -> float:
        """Of the response, unless the mean is on another scale."""
        return float(np.sqrt(self._least_squares[1] / self.mean.total)) if self.family.is_location else 0.0

    @cached_property
    def _least_squares(self) -> tuple[Floats, float]:
        mean = self.mean
        first, shift = mean.grams[0], self.response_mean - self.response_centre
        level = first[0, -1] + shift * mean.total
        by_column = np.concatenate([gram[-1, 1:-1] for gram in mean.grams]) + shift * mean.column_totals
        score = mean.contract(level, by_column)
        beta = mean.curvature.solve(score) if len(mean.blocks) == 1 else np.zeros(mean.n_ordinary)
        squares = first[-1, -1] + shift * (first[0, -1] + level)
        return beta, max(squares - score @ beta, 1e-14 * squares, 1e-200)

    def resolutions(self, theta: Floats) -> tuple[float, float]:
        """The rounding error of a residual as it is computed, and the error that it carries in from the data."""
        mean, slopes = self.mean, np.abs(self.mean.slopes(theta))
        of_response = np.sqrt(mean.grams[0][-1, -1] / mean.total), self.response_size
        spread, size = of_response if self.family.is_location else (1.0, 1.0)
        computed = abs(mean.level(theta)) + slopes @ mean.spreads + spread
        carried = computed + size + slopes @ np.abs(mean.centre)
        return EPSILON * float(computed), max(EPSILON * float(carried), 1e-95)


def _spans(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def _no_columns(moments: BlocksOfMoments) -> BlocksOfMoments:
    return [(np.empty(0, np.intp), moments[0][1].of_response())]


def _blocks(engine: Engine, positions: Indices, one_block_limit: int) -> list[Indices]:
    if positions.size <= one_block_limit:
        return [positions]
    most = _BLOCK_COLUMNS if engine.row_entries is None else _COMPACT_BLOCK_COLUMNS
    return engine.blocks(positions, int(np.clip(_GRAM_ENTRIES // positions.size, _LEAST_BLOCK_COLUMNS, most)))
