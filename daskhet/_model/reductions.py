"""The sums over rows that steer the solvers. They run on workers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._blocks.gram import Gram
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

    def __call__(self, batch: MatrixBatch, rows: Rows) -> list[Gram]:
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
            for (values, where), magnitude, tilt, out in zip(
                _entries(lines), self.magnitudes, self.tilts, sums, strict=True
            ):
                units = values / magnitude * (True if rows.weight is None else rows.weight[own][where] > 0)
                power_sums(units, weights[own][where] * (np.exp(-tilt * units) if tilt else 1.0), out)
        return sums


def _entries(lines: Any) -> Iterator[tuple[Floats, Any]]:
    """Each line's values, and the rows that they are in."""
    if isinstance(lines, np.ndarray):
        return ((values, slice(None)) for values in lines)
    by_line = lines.tocsr()
    return ((by_line.data[a:b], by_line.indices[a:b]) for a, b in pairwise(by_line.indptr))
