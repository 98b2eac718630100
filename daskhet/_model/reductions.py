"""The sums over rows that steer the solvers. They run on workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._kernels.grams import power_sums
from daskhet._model.rows import Rows
from daskhet._types import Floats, Indices

Weights = Callable[[Rows], Sequence[Floats]]


@dataclass(frozen=True)
class ColumnScores:
    """The products of `Scores.mean` and of `Scores.squares` with the adjacent columns from `first` on."""

    first: int
    centre: Floats

    @property
    def positions(self) -> Indices:
        return np.array([self.first])

    def __call__(self, batch: MatrixBatch, rows: Rows) -> Floats:
        return batch.backward(self.first, self.centre, rows.scores.mean, rows.scores.squares)


@dataclass(frozen=True)
class Grams:
    """A Gram matrix for each pair of columns, with the weights that go with it."""

    pairs: Sequence[tuple[Columns, Columns]]
    weights: Weights

    @property
    def positions(self) -> Indices:
        return np.concatenate([columns.positions for pair in self.pairs for columns in pair])

    def __call__(self, batch: MatrixBatch, rows: Rows) -> list[Floats]:
        return batch.grams(self.pairs, self.weights(rows))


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
        for own, lines in batch.lines(Columns(self.positions, np.zeros(self.positions.size))):
            units = lines / self.magnitudes[:, None]
            if rows.weight is not None:
                units *= rows.weight[own] > 0
            for values, tilt, out in zip(units, self.tilts, sums, strict=True):
                power_sums(values, weights[own] * np.exp(-tilt * values) if tilt else weights[own].copy(), out)
        return sums
