"""The information and the scores along a few directions among all coefficients. Runs on workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.coded import CodedBlock
from daskhet._curvature.entries import Pairs, Slots
from daskhet._model.clusters import GROUPS, ClusterTable, share_of
from daskhet._model.laplace import LaplaceRule
from daskhet._model.reductions import WholeRows
from daskhet._model.rows import Rows
from daskhet._types import Array, Floats


@dataclass(frozen=True)
class LabelRange:
    """Of the cluster labels in each level."""

    low: Array
    high: Array

    @classmethod
    def of(cls, block: Any, labels: Array, is_counted: Array) -> "LabelRange":
        assert isinstance(block, CodedBlock)
        low, high = np.full(block.width, np.iinfo(np.uint64).max, np.uint64), np.zeros(block.width, np.uint64)
        np.minimum.at(low, block.codes[is_counted], labels[is_counted])
        np.maximum.at(high, block.codes[is_counted], labels[is_counted])
        return cls(low, high)

    def __add__(self, other: "LabelRange") -> "LabelRange":
        return LabelRange(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


class DirectedSums(NamedTuple):
    observed: Floats  # the likelihood's information
    information: Floats  # the kind that was asked for
    cross: list[Floats]  # of the entries of the predictors that react, with the other predictors' directions
    grams: dict[int, list[Pairs]]  # the slopes of each integrated predictor's Gram matrix
    ranges: dict[tuple[int, str], LabelRange]


@dataclass(frozen=True)
class DirectedInformation(WholeRows):
    slots: Sequence[Slots]
    directions: Sequence[Floats | None]  # by each predictor's entries
    reacting: Sequence[int]
    is_expected: bool
    rule: LaplaceRule | None  # if its determinants count
    level_blocks: Sequence[int]  # which may be nested in the clusters

    def __call__(self, batch: MatrixBatch, rows: Rows) -> DirectedSums:
        entries, is_quadratic = [slots.entries(batch) for slots in self.slots], rows.family.is_quadratic
        changes = {k: entries[k].matrix() @ lines for k, lines in enumerate(self.directions) if lines is not None}

        def summed(weights: Any) -> Any:
            pairs = ((j, k) for j, k in weights if j in changes and k in changes)
            parts = ((changes[j].T * weights[j, k]) @ changes[k] / (1 + (j == k)) for j, k in pairs)
            return (half := sum(parts)) + np.transpose(half)

        observed = summed(weights := rows.information())
        coupling, information = weights, observed
        if self.is_expected:
            weights, [leverage] = rows.expected_information(), rows.leverage()
            coupling = coupling if is_quadratic else weights
            left = 1 - (1 + is_quadratic) * leverage / np.where(rows.weights > 0, rows.weights, 1)
            information = summed({(j, k): line * left if j else line for (j, k), line in weights.items()})
        elif self.rule:
            information = summed(self.rule.information(batch, rows, list(changes)))
        cross = []
        for j in self.reacting:
            moves = sum(change * coupling[min(j, k), max(j, k)][:, None] for k, change in changes.items() if k != j)
            cross.append(entries[j].matrix().T @ moves)
        grams = {}
        for j in [j for j in self.rule.variances if not (j and self.is_expected)] if self.rule else ():
            thirds = rows.family.third_derivatives(j, rows.cases, rows.derivatives)
            slopes: Any = sum(change.T * thirds[k] for k, change in changes.items() if k in thirds)
            grams[j] = list(map(entries[j].gram, np.ascontiguousarray(slopes)))
        pairs = [(k, way) for k in self.level_blocks for way in GROUPS if way in rows.vectors]
        ranges = {(k, way): LabelRange.of(batch.blocks[k], rows.vectors[way], rows.weights > 0) for k, way in pairs}
        return DirectedSums(observed, information, cross, grams, ranges)


@dataclass(frozen=True)
class Influence(WholeRows):
    """Of each row on some coefficients: its products, or its sums in one share of the clusters."""

    slots: Sequence[Slots]
    directions: Sequence[Floats]
    ways: Sequence[int] = ()
    share: int = 0
    shares: int = 1

    def __call__(self, batch: MatrixBatch, rows: Rows) -> Any:
        sides = zip(self.slots, self.directions, rows.scores, strict=True)
        influence: Any = sum(slots.entries(batch).matrix() @ lines * score[:, None] for slots, lines, score in sides)
        if not self.ways:
            return influence.T / np.where(rows.weights > 0, rows.weights, 1) @ influence
        labels, chosen = share_of(rows, self.ways, self.share, self.shares)
        return ClusterTable.of(labels[chosen], influence[chosen])
