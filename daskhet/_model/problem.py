"""Data that has been read once and checked, with its two predictors: ready to be solved any number of times."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._data.faults import LARGEST, describe_fault
from daskhet._engine.engine import Engine
from daskhet._engine.merging import merge
from daskhet._engine.tasks import Job
from daskhet._model.censoring import Kinds
from daskhet._model.moments import BlockMoments, FirstRule, Moments
from daskhet._model.predictor import Predictor
from daskhet._model.sampling import RowSample, joined_sample, sampling_share
from daskhet._types import EPSILON, Floats, Indices

# Chosen on the `wide` benchmarks. With the intercept and the response, 126 columns make 128 lines.
_BLOCK_COLUMNS, _LEAST_BLOCK_COLUMNS = 126, 32
_COMPACT_BLOCK_COLUMNS = 512  # each block of coded or sparse columns costs a pass over them all; tuned on `sparse`
_LEAST_SPARSE_RANGE = 3e-3  # over a column's size; below it, a Gram matrix that is not centred loses six digits
_GRAM_ENTRIES = 1 << 23  # in all the blocks of a predictor together: 64 MiB

BlocksOfMoments = Sequence[tuple[Indices, Moments]]


class Names(Protocol):
    def column(self, position: int) -> str: ...

    def row(self, number: int) -> str: ...


class _NoNames:
    def column(self, position: int) -> str:
        return ""

    def row(self, number: int) -> str:
        return ""


@dataclass(frozen=True)
class Side:
    """What is asked of one predictor."""

    positions: Indices
    intercept: bool | None  # None for one unless the columns span it


@dataclass(frozen=True)
class Problem:
    """The solvers' parameters, θ, are the mean's, then the variance's, and last any of the family."""

    engine: Engine
    mean: Predictor
    variance: Predictor
    moments: tuple[BlocksOfMoments, BlocksOfMoments]  # of the mean, weighted by the offset's precision too; and of Z
    n_rows: int  # with a positive weight
    response_mean: float
    response_size: float
    n_clusters: Mapping[tuple[int, ...], float]  # an estimate for each way of clustering, and each intersection
    censored: Kinds
    most_weight: float
    sample: Sequence[MatrixBatch] = ()  # some weighted rows, where they were asked for and are worth having

    @classmethod
    def prepare(
        cls,
        engine: Engine,
        mean: Side,
        variance: Side,
        has_variance_offset: bool,
        one_block_limit: int,
        names: Names,
        sampling: bool = False,
    ) -> "Problem":
        """Make the first read. A predictor is one block if it has at most `one_block_limit` columns."""
        of_mean = [BlockMoments(own, True) for own in _blocks(engine, mean.positions, one_block_limit)]
        if len(of_mean) > 1 and engine.span_of(variance.positions) is None:
            one_block_limit = 0  # or this one block would keep the graph from being split by columns
        is_shared = np.array_equal(mean.positions, variance.positions) and not has_variance_offset
        blocks = [] if is_shared else _blocks(engine, variance.positions, one_block_limit)
        of_variance = [BlockMoments(own, False) for own in blocks]
        sampling &= len(of_mean) == 1 >= len(of_variance)
        share = sampling_share(engine, mean.positions.size + variance.positions.size) if sampling else 0.0
        samples = [RowSample(mean.positions, share)] * bool(share)
        sums = engine.run(Job(None, FirstRule(bool(share)), [*of_mean, *of_variance, *samples]))
        counts = sums.totals
        if least := merge(counts.fault, *(sums[block].fault for block in (*of_mean, *of_variance))):
            row, position, vector, value = least.value
            raise ValueError(describe_fault(vector or _in_commas(names.column(position)), value, names.row(row)))
        if not counts.n_rows:
            raise ValueError("sample_weight is zero in every row, so there is nothing to fit. Give some rows a weight.")

        found = {id(block): sums[block].moments.whole() for block in (*of_variance, *of_mean)}
        centres = np.zeros(engine.spans[-1][1] if engine.spans else 0)
        for block in (*of_variance, *of_mean):
            own = found[id(block)]
            centres[block.positions] = np.where(own.low == own.high, own.low, own.mean * own.is_dense)[:-1]
        response_mean = float(found[id(of_mean[0])].mean[-1])

        def centred(blocks: Sequence[BlockMoments]) -> BlocksOfMoments:
            return [(b.positions, found[id(b)].about(np.append(centres[b.positions], response_mean))) for b in blocks]

        moments = (shared := centred(of_mean)), (shared if is_shared else centred(of_variance))
        _refuse_extremes([*moments[0], *moments[1]], names)
        first = second = Predictor.of(moments[0], centres, bool(mean.intercept))
        if not is_shared or bool(variance.intercept) != mean.intercept:
            second = Predictor.of(moments[1], centres, bool(variance.intercept))
        if variance.intercept is None and second.constant is None:
            second = Predictor.of(moments[1], centres, True)
        n_clusters = {ways: sketch.count for ways, sketch in counts.clusters.items()}
        size = counts.response_size / counts.n_rows
        pieces = [piece for own in samples for _, piece in sorted((sums[own] or {}).items())]
        sample = (
            joined_sample(pieces) if sum(piece.n_rows for piece in pieces) > 10 * (first.size + second.size) else ()
        )
        return cls(
            engine,
            first,
            second,
            moments,
            counts.n_rows,
            response_mean,
            size,
            n_clusters,
            counts.censored,
            -counts.heaviest.value,
            sample,
        )

    def sampled(self) -> "Problem | None":
        """The same model of its sample."""
        if not self.sample:
            return None
        mean, variance = (Side(own.offered, own.asked_intercept) for own in (self.mean, self.variance))
        has_variance_offset, width = "variance_offset" in self.sample[0].vectors, self.centres.size
        try:
            return Problem.prepare(
                self.engine.holding(self.sample), mean, variance, has_variance_offset, width, _NoNames()
            )
        except ValueError:  # as for a column whose few large values were all missed
            return None

    @property
    def size(self) -> int:
        return self.mean.size + self.variance.size

    @property
    def total_weight(self) -> float:
        return self.variance.total

    @property
    def tolerance_factor(self) -> float:
        """Tiny weights make standard errors huge, which must not loosen a stop."""
        return min(1.0, float(np.sqrt(self.total_weight / self.n_rows)))

    @property
    def centres(self) -> Floats:
        return self.mean.centres

    @property
    def response_centre(self) -> float:
        """What is taken off the response."""
        return self.response_mean if self.mean.intercept else 0.0

    @property
    def is_one_block(self) -> bool:
        return len(self.mean.blocks) == len(self.variance.blocks) == 1

    @property
    def pairs(self) -> list[tuple[Columns, Columns]]:
        """The parts of a symmetric matrix over both predictors, as `contract` takes them."""
        X = self.mean.kept
        Z = X if np.array_equal(self.mean.positions, self.variance.positions) else self.variance.kept
        return [(X, X), (X, Z), (Z, Z)]

    def split(self, theta: Floats) -> tuple[Floats, Floats]:
        return theta[: self.mean.size], theta[self.mean.size : self.size]

    def coefficients(self, theta: Floats) -> Floats:
        """The centre, β and α of every column."""
        found = np.zeros((3, self.centres.size))
        found[0] = self.centres
        for line, predictor, own in zip(found[1:], (self.mean, self.variance), self.split(theta), strict=True):
            line[predictor.positions] = predictor.slopes(own)
        return found

    def contract(self, mean: Floats, cross: Floats, variance: Floats) -> Floats:
        """A symmetric matrix over θ, from its parts over each predictor's intercept and centred columns."""
        gram, k = np.block([[mean, cross], [cross.T, variance]]), len(mean)
        end = k + 1 + self.variance.positions.size
        for _ in range(2):
            parts = (
                self.mean.contract(gram[0], gram[1:k]),
                self.variance.contract(gram[k], gram[k + 1 : end]),
                gram[end:],
            )
            gram = np.concatenate(parts).T
        return gram

    def report(self, theta: Floats) -> Floats:
        beta, alpha = self.split(theta)
        return np.concatenate(
            [self.mean.report(beta, self.response_centre), self.variance.report(alpha), theta[self.size :]]
        )

    def report_covariance(self, covariance: Floats) -> Floats:
        for _ in range(2):
            beta, alpha = self.split(covariance)
            covariance = np.concatenate(
                [self.mean.report(beta), self.variance.report(alpha), covariance[self.size :]]
            ).T
        blank = np.flatnonzero(~self.estimated)
        covariance[blank] = covariance[:, blank] = np.nan
        return (covariance + covariance.T) / 2

    @cached_property
    def estimated(self) -> np.ndarray:
        """Which of the user's parameters were not left out."""
        mask = np.zeros(self.mean.reported_size + self.variance.reported_size, bool)
        mask[self.mean.reported_at] = mask[self.mean.reported_size + self.variance.reported_at] = True
        return mask

    def adopt(self, reported: Floats) -> Floats:
        beta, alpha, others = np.split(reported, [self.mean.reported_size, self.estimated.size])
        return np.concatenate([self.mean.adopt(beta, self.response_centre), self.variance.adopt(alpha), others])

    def least_squares(self) -> Floats:
        """The start: least squares where the mean is one block, else its level alone, and a constant variance."""
        beta, squares = self._least_squares
        direction = self.variance.constant
        alpha = np.zeros(self.variance.size) if direction is None else np.log(squares / self.total_weight) * direction
        return np.concatenate([beta, alpha])

    @property
    def residual_size(self) -> float:
        return float(np.sqrt(self._least_squares[1] / self.mean.total))

    @cached_property
    def _least_squares(self) -> tuple[Floats, float]:
        mean = self.mean
        first, shift = mean.grams[0], self.response_mean - self.response_centre
        level = first[0, -1] + shift * mean.total
        by_column = np.concatenate([gram[-1, 1:-1] for gram in mean.grams]) + shift * mean.column_totals
        score = mean.contract(level, by_column)
        beta = mean.curvature.solve(score) if len(mean.blocks) == 1 else np.zeros(mean.size)
        squares = first[-1, -1] + shift * (first[0, -1] + level)
        return beta, max(squares - score @ beta, 1e-14 * squares, 1e-200)

    def resolutions(self, beta: Floats) -> tuple[float, float]:
        """The rounding error of a residual as it is computed, and the error that it carries in from the data."""
        mean, slopes = self.mean, np.abs(self.mean.slopes(beta))
        computed = abs(mean.level(beta)) + slopes @ mean.spreads + np.sqrt(mean.grams[0][-1, -1] / mean.total)
        carried = computed + self.response_size + slopes @ np.abs(mean.centre)
        return EPSILON * float(computed), max(EPSILON * float(carried), 1e-95)


def _blocks(engine: Engine, positions: Indices, one_block_limit: int) -> list[Indices]:
    if positions.size <= one_block_limit:
        return [positions]
    most = _BLOCK_COLUMNS if engine.row_entries is None else _COMPACT_BLOCK_COLUMNS
    return engine.blocks(positions, int(np.clip(_GRAM_ENTRIES // positions.size, _LEAST_BLOCK_COLUMNS, most)))


def _in_commas(column: str) -> str:
    return column.replace(" column ", ", column ", 1) + ","


def _refuse_extremes(blocks: BlocksOfMoments, names: Names) -> None:
    for positions, moments in blocks:
        size = np.maximum(np.abs(moments.low), np.abs(moments.high))
        for line in np.flatnonzero((size > 0) & (size < 1 / LARGEST)):
            name = _in_commas(names.column(int(positions[line]))) if line < positions.size else "y"
            raise ValueError(f"{name} has only values too small to compute with (at most {size[line]:g}). Rescale it.")
        is_far = (moments.low < moments.high) & (moments.high - moments.low < _LEAST_SPARSE_RANGE * size)
        for line in np.flatnonzero(is_far & ~moments.is_dense):
            raise ValueError(
                f"{_in_commas(names.column(int(positions[line])))} lies between {moments.low[line]:.10g} and "
                f"{moments.high[line]:.10g}, too far from zero for a sparse matrix, whose columns are not centred. "
                "Subtract its mean: it has no zeros to lose."
            )
