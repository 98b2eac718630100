"""Finds the rows to blame when the likelihood has no maximum. The reductions run on workers."""

from dataclasses import dataclass

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._model.rows import Rows, Whitening
from daskhet._types import Floats, Indices

_MOST_ROWS = 256


@dataclass(frozen=True)
class SomeRows:
    """The first few of some rows, each with a line of values, and how many there are in all."""

    count: int
    numbers: Indices
    values: Floats

    def __add__(self, later: "SomeRows") -> "SomeRows":
        numbers, values = np.concatenate([self.numbers, later.numbers]), np.concatenate([self.values, later.values])
        return SomeRows(self.count + later.count, numbers[:_MOST_ROWS], values[:_MOST_ROWS])


@dataclass(frozen=True)
class Suspects:
    """Rows whose variance may be free to vanish, with their variance columns in whitened form.

    At the start they are the rows that least squares fits exactly, and any row that has a column to itself. At a
    stationary point they are the rows whose own score is zero, as it must be if their variance can move alone.
    """

    whitening: Whitening
    residual: float = 0.0
    lone_columns: Indices | None = None
    score: float = 0.0

    @property
    def positions(self) -> Indices:
        return self.whitening.columns.positions

    def __call__(self, batch: MatrixBatch, rows: Rows) -> SomeRows | None:
        weights, columns = rows.weights, self.whitening.columns
        exact = np.abs(rows.residual) < self.residual
        marked = np.abs(rows.scores.squares - weights) < self.score * weights if self.score else exact.copy()
        if self.lone_columns is not None and self.lone_columns.size:
            for own, lines in batch.lines(Columns(self.lone_columns, np.zeros(self.lone_columns.size))):
                marked[own] |= (lines != 0).sum(axis=0) > 1  # the intercept is one
        if not (chosen := np.flatnonzero(marked & (weights > 0))).size:
            return None
        leverage = weights[chosen] * self.whitening.squares(batch.matrix(columns, chosen))
        if not (kept := chosen[exact[chosen] | (leverage > 1 - 1e-8)][:_MOST_ROWS]).size:
            return None
        root, white = np.sqrt(weights[kept]), batch.matrix(columns, kept).T @ self.whitening.matrix.T
        return SomeRows(kept.size, batch.first_row + kept, np.column_stack([root, exact[kept], root[:, None] * white]))


def free_rows(suspects: SomeRows) -> list[int]:
    """The suspects whose variance can move without that of any other row."""
    root, exact, white = suspects.values[:, 0], suspects.values[:, 1] > 0, suspects.values[:, 2:]
    free = (white**2).sum(axis=1) > 1 - 1e-8
    # An eigenvalue of 1 in their part of the hat matrix is a direction of α that touches only them.
    values, vectors = np.linalg.eigh(white[exact] @ white[exact].T)
    directions = vectors[:, values > 1 - 1e-8]
    free[exact] |= np.abs(directions @ (root[exact] @ directions)) > 1e-3 * root[exact]
    return suspects.numbers[free].tolist()


@dataclass(frozen=True)
class SetApart:
    """The rows whose leverage in some directions is above a limit."""

    directions: Whitening
    limit: float

    @property
    def positions(self) -> Indices:
        return self.directions.columns.positions

    def __call__(self, batch: MatrixBatch, rows: Rows) -> SomeRows:
        squares = np.concatenate([self.directions.squares(lines) for _, lines in batch.lines(self.directions.columns)])
        found = np.flatnonzero((squares > self.limit) & (rows.weights > 0))
        return SomeRows(found.size, batch.first_row + found[:_MOST_ROWS], np.empty((found[:_MOST_ROWS].size, 0)))


@dataclass(frozen=True)
class Vanishing:
    """The rows whose log-variance is below a limit."""

    limit: float

    @property
    def positions(self) -> Indices:
        return np.empty(0, np.intp)

    def __call__(self, batch: MatrixBatch, rows: Rows) -> SomeRows:
        found = np.flatnonzero(rows.scores.precision > rows.weights * np.exp(-self.limit))
        first = found[:_MOST_ROWS]
        return SomeRows(found.size, batch.first_row + first, np.empty((first.size, 0)))
