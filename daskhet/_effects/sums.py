"""What a read brings for a model with effects. Runs on workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._blocks.coded import CodedBlock
from daskhet._blocks.dense import DenseBlock
from daskhet._kernels import pairs
from daskhet._model.censoring import censored_rows
from daskhet._model.family import LocationScale
from daskhet._model.rows import LikelihoodRule, Rows
from daskhet._types import Array, Floats, Indices

MOST_PAIRS = 100_000_000  # the driver then needs about 8 GB


class Entries(NamedTuple):
    """Of a batch's rows. The last dense entry is spare, for a response."""

    at: Array
    coded: Floats
    dense: Floats
    size: int

    def matrix(self) -> csr_array:
        n, d = self.dense.shape
        at = np.hstack([self.at, np.broadcast_to(np.arange(self.size - d, self.size), (n, d))])
        values = np.hstack([self.coded, self.dense])
        return csr_array((values.ravel(), at.ravel(), np.arange(n + 1) * at.shape[1]), (n, self.size))

    def gram(self, weights: Floats) -> "Pairs":
        keys, sums = pairs.tabulate(self.at, self.coded, self.dense, weights, self.size)
        rows, columns = np.triu_indices(d := self.dense.shape[1])
        corner = (self.dense.T * weights @ self.dense)[rows, columns]
        return Pairs(
            np.append(keys, (rows - d + self.size) * self.size + columns - d + self.size), np.append(sums, corner)
        )


@dataclass(frozen=True)
class Pairs:
    """The upper half of a sparse Gram matrix, under the sorted keys row · size + column."""

    keys: Array
    sums: Floats

    def __add__(self, other: "Pairs") -> "Pairs":
        keys, sums = np.empty(room := self.keys.size + other.keys.size, np.int64), np.empty(room)
        if (count := pairs.add(self.keys, self.sums, other.keys, other.sums, keys, sums)) > MOST_PAIRS:
            raise ValueError(
                f"The levels meet each other and the other columns in more than {MOST_PAIRS:,} different pairs, which "
                "is the limit. Merge levels, or use fewer terms."
            )
        return Pairs(keys[:count], sums[:count])


@dataclass(frozen=True)
class Slots:
    """Where a predictor's entries come from, and their places in its Gram matrix."""

    coded: Sequence[tuple[int, int, int]]  # a block's number, its first place, and the step from one code to the next
    intercept: bool
    dense: Columns
    size: int

    def entries(self, batch: MatrixBatch) -> Entries:
        blocks = [own for number, _, _ in self.coded if isinstance(own := batch.blocks[number], CodedBlock)]
        shape, slot = (batch.n_rows, sum(block.depth for block in blocks)), 0
        at, coded = np.empty(shape, np.uint32), np.empty(shape)
        for block, (_, first, step) in zip(blocks, self.coded, strict=True):
            for j in range(block.depth):
                np.add(block.codes * np.uint32(step), np.uint32(first + j), out=at[:, slot])
                coded[:, slot] = block.values[j] if len(block.values) else 1.0
                slot += 1
        lines = np.empty((self.intercept + self.dense.positions.size + 1, batch.n_rows))
        lines[0], lines[-1] = 1.0, 0.0
        for own, _ in batch.holding(self.dense.positions):
            assert isinstance(own, DenseBlock)
            positions = self.dense.positions - own.first
            own.gather(slice(0, batch.n_rows), positions, self.dense.centre, lines[int(self.intercept) :])
        return Entries(at, coded, np.ascontiguousarray(lines.T), self.size)


@dataclass(frozen=True)
class LeverageRule(LikelihoodRule):
    """Where the mean's coefficients are integrated out, the variance's score takes each row's leverage."""

    mean: Slots
    inverse: pairs.Upper

    def adjust(self, batch: MatrixBatch, rows: Rows) -> Rows:
        at, coded, dense, _ = self.mean.entries(batch)
        upper = np.triu_indices(d := dense.shape[1])
        corner = np.zeros((d, d))
        corner[upper] = corner.T[upper] = self.inverse[2][-upper[0].size :]
        leverage = np.einsum("ij,ij->i", dense @ corner, dense)
        pairs.quadratic_forms(self.inverse, at, coded, dense, leverage)
        leverage *= rows.scores.precision
        return replace(rows, scores=rows.scores._replace(squares=rows.scores.squares + leverage), leverage=leverage)


class WholeRows:
    """A reduction that may use any column."""

    @property
    def positions(self) -> Indices:
        return np.empty(0, np.intp)


@dataclass(frozen=True)
class WorkingGram(WholeRows):
    """The Gram matrix of the weighted regression that a step of Newton's method is, with its response last."""

    slots: Slots
    working: Callable[[Rows], tuple[Floats, Floats]]

    def __call__(self, batch: MatrixBatch, rows: Rows) -> Pairs:
        entries = self.slots.entries(batch)
        weights, entries.dense[:, -1] = self.working(rows)
        return entries.gram(weights)


def of_mean(rows: Rows) -> tuple[Floats, Floats]:
    if rows.scores.observed is None:
        return rows.scores.precision, rows.residual
    return rows.scores.precision, _over(rows.scores.mean, rows.scores.precision)


def of_variance(rows: Rows) -> tuple[Floats, Floats]:
    """The observed information overshoots where residuals are small, and the expected where they are large.

    With their mean, a level's step is 2 tanh(t / 2), where t is its distance from the optimum.
    """
    expected = rows.weights if rows.leverage is None else np.abs(rows.weights - rows.leverage) + 1e-14 * rows.weights
    if not isinstance(rows.family, LocationScale):
        weights = (rows.scores.deviance + expected) / 4
        return weights, _over(rows.variance_score, weights)
    observed, expected = np.abs(rows.information()[2]), expected * rows.family.density.information[1]
    if (censored := censored_rows(rows.vectors)) is not None:
        own = censored.rows[np.isinf(censored.above - censored.below)]
        expected[own] = np.maximum(observed[own], expected[own] / 100)
    return (weights := (observed + expected) / 2), _over(rows.variance_score, weights)


@dataclass(frozen=True)
class TailSums(WholeRows):
    """The score of 1 / df, and its observed information."""

    def __call__(self, batch: MatrixBatch, rows: Rows) -> Floats:
        return np.zeros(2) if rows.scores.tail is None else rows.scores.tail[::3].sum(axis=1)


def _over(scores: Floats, weights: Floats) -> Floats:
    return np.divide(scores, weights, np.zeros(weights.size), where=weights > 1e-200)
