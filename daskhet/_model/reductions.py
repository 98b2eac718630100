"""The sums over rows that steer the solvers. They run on workers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._blocks.gram import Gram
from daskhet._blocks.keyed import Keyed
from daskhet._blocks.levels import LevelBlock
from daskhet._curvature.entries import EntrySums, Slots
from daskhet._families.family import Information, Pair
from daskhet._kernels.grams import power_sums
from daskhet._model.rows import Rows, vector
from daskhet._types import Floats, Indices

Weights = Callable[[Rows], Sequence[Floats]]


class WholeRows:
    """A reduction that needs no columns, or is for an engine whose tasks have them all."""

    @property
    def positions(self) -> Indices:
        return np.empty(0, np.intp)


@dataclass(frozen=True)
class ColumnScores:
    """The products of some of `Rows.all_scores` with the adjacent columns from `first` on."""

    first: int
    centre: Floats
    chosen: Sequence[int] = (0, 1)

    @property
    def positions(self) -> Indices:
        return np.array([self.first])

    def __call__(self, batch: MatrixBatch, rows: Rows) -> Floats:
        return batch.backward(self.first, self.centre, *map(rows.all_scores.__getitem__, self.chosen))


@dataclass(frozen=True)
class LevelScores(WholeRows):
    """The same for a block of levels."""

    block: int
    chosen: Sequence[int]

    def __call__(self, batch: MatrixBatch, rows: Rows) -> Keyed:
        block = batch.blocks[self.block]
        assert isinstance(block, LevelBlock)
        return Keyed.of(block.levels, block.sums(*map(rows.all_scores.__getitem__, self.chosen)))


@dataclass(frozen=True)
class StepWeights:
    predictor: int
    damping: float
    floor: float = 0.0

    def __call__(self, rows: Rows) -> list[Floats]:
        weights = rows.step_weights(self.predictor, self.damping)
        return [weights + rows.cases.weighted(self.floor) if self.floor else weights]


@dataclass(frozen=True)
class Excess:
    """What some weights gain if the sampling weights in them are squared."""

    weights: Weights

    def __call__(self, rows: Rows) -> list[Floats]:
        return [line * (rows.weights - 1) for line in self.weights(rows)]


@dataclass(frozen=True)
class Grams:
    """A Gram matrix for each pair of columns, with the weights that go with it."""

    pairs: Sequence[tuple[Columns, Columns]]
    weights: Weights

    @property
    def positions(self) -> Indices:
        return np.concatenate([columns.positions for pair in self.pairs for columns in pair])

    def __call__(self, batch: MatrixBatch, rows: Rows) -> list[Gram]:
        return batch.grams(self.pairs, self.weights(rows))


@dataclass(frozen=True)
class EntryGram(WholeRows):
    slots: Slots
    weights: Weights

    def __call__(self, batch: MatrixBatch, rows: Rows) -> EntrySums:
        return self.slots.entries(batch).gram(*self.weights(rows))


@dataclass(frozen=True)
class JointGram:
    """The parts of a symmetric matrix over all predictors. The first `share` of a batch's rows may stand for it."""

    columns: Sequence[Columns]
    weights: Callable[[Rows], Information]
    share: float = 1.0

    @property
    def positions(self) -> Indices:
        return np.concatenate([columns.positions for columns in self.columns])

    def __call__(self, batch: MatrixBatch, rows: Rows) -> dict[Pair, Any]:
        weights, columns = self.weights(rows), self.columns
        wide = [pair for pair in weights if pair == (0, 0) or columns[pair[1]].positions.size]
        first = next(batch.pieces(int(np.ceil(self.share * batch.n_rows))))
        ratio = batch.n_rows / first.n_rows
        scaled = [weights[pair] if first is batch else weights[pair][: first.n_rows] * ratio for pair in wide]
        pairs = [(columns[j], columns[k]) for j, k in wide]
        parts: dict[Pair, Any] = dict(zip(wide, first.grams(pairs, scaled), strict=True))
        # With an intercept alone, a part is a product with a vector.
        if thin := [pair for pair in weights if pair not in parts]:
            centre = np.zeros(max((block.first + block.width for block in batch.blocks), default=0))
            for positions, centres in columns:
                centre[positions] = centres
            used = [pair for pair in thin if columns[pair[0]].positions.size]
            products = dict(zip(used, batch.backward(0, centre, *map(weights.__getitem__, used)), strict=True))
            for pair in thin:
                by_column = products.get(pair, centre)[columns[pair[0]].positions]
                parts[pair] = np.append(weights[pair].sum(), by_column)[:, None]
        return parts


class _SquaredErrors(WholeRows):
    """What least squares minimizes."""

    def __call__(self, batch: MatrixBatch, rows: Rows) -> float:
        offset = vector(batch, "variance_offset")
        return rows.cases.total(rows.residual**2 * (1.0 if offset is None else np.exp(-offset)))


class _Tally(WholeRows):
    def __call__(self, batch: MatrixBatch, rows: Rows) -> Any:
        return rows.family.tally(rows.cases)


class _Coupling(WholeRows):
    """The information between the predictors' levels, as products of scores: those are positive wherever they are."""

    def __call__(self, batch: MatrixBatch, rows: Rows) -> Floats:
        scores = np.array(rows.derivatives.scores)
        return scores / np.where(rows.weights > 0, rows.weights, 1) @ scores.T


SQUARED_ERRORS, TALLY, COUPLING = _SquaredErrors(), _Tally(), _Coupling()


@dataclass(frozen=True)
class Powers:
    """Σ weight·uᵏ·exp(-tilt·u) for k from 1, where u is the intercept or a raw column over its magnitude."""

    positions: Indices
    magnitudes: Floats  # these two start with the intercept's
    tilts: Floats
    weights: Weights
    count: int

    def __call__(self, batch: MatrixBatch, rows: Rows) -> Floats:
        sums, [weights] = np.zeros((self.magnitudes.size, self.count)), self.weights(rows)
        for span, lines in batch.lines(Columns(self.positions, np.zeros(self.positions.size))):
            columns = zip(_entries(lines), self.magnitudes, self.tilts, sums, strict=True)
            for (values, where), magnitude, tilt, out in columns:
                units = values / magnitude * (True if rows.cases.weight is None else rows.weights[span][where] > 0)
                power_sums(units, weights[span][where] * (np.exp(-tilt * units) if tilt else 1.0), out)
        return sums


def _entries(lines: Any) -> Iterator[tuple[Floats, Any]]:
    """Each line's values, and the rows that they are in."""
    if isinstance(lines, np.ndarray):
        return ((values, slice(None)) for values in lines)
    by_line = lines.tocsr()
    return ((by_line.data[a:b], by_line.indices[a:b]) for a, b in pairwise(by_line.indptr))
