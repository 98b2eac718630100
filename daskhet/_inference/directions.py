"""The information and the scores along a few directions among all coefficients. Runs on workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.keyed import Keyed
from daskhet._blocks.levels import Excerpt, LevelBlock, Window
from daskhet._curvature.entries import EntrySums, Slots
from daskhet._model.clusters import GROUPS, ClusterTable, mixed, share_of
from daskhet._model.laplace import LaplaceRule
from daskhet._model.reductions import WholeRows
from daskhet._model.rows import Rows
from daskhet._types import Array, Floats


@dataclass(frozen=True)
class Nesting:
    """Each level with the clusters that it is in; or None, once some level is in two."""

    pairs: Keyed | None

    @classmethod
    def of(cls, block: Any, labels: Array, is_counted: Array) -> "Nesting":
        assert isinstance(block, LevelBlock)
        levels, clusters = block.levels[block.codes[is_counted]], mixed(labels[is_counted]) >> np.uint64(32)
        keys = np.sort((levels.astype(np.int64) << 32) + clusters.astype(np.int64))
        keys = keys[np.diff(keys, prepend=-1) > 0]
        return cls(Keyed.of(keys, np.ones(keys.size)) if np.diff(keys >> 32).all() else None)

    def __add__(self, other: "Nesting") -> "Nesting":
        return Nesting(self.pairs and other.pairs and self.pairs + other.pairs)

    @property
    def is_nested(self) -> bool:
        return bool(self.pairs and np.diff(self.pairs.whole()[0] >> 32).all())


class DirectedSums(NamedTuple):
    observed: Floats  # the likelihood's information
    information: Floats  # the kind that was asked for
    cross: list[EntrySums]  # of the entries of the predictors that react, with the other predictors' directions
    grams: dict[int, list[EntrySums]]  # the slopes of each integrated predictor's Gram matrix
    nesting: dict[tuple[int, str], Nesting]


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
        changes = {k: entries[k].times(lines) for k, lines in enumerate(self.directions) if lines is not None}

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
            others = (k for k in changes if k != j)
            moves: Any = sum(changes[k] * coupling[min(j, k), max(j, k)][:, None] for k in others)
            cross.append(entries[j].products(moves))
        grams = {}
        for j in [j for j in self.rule.variances if not (j and self.is_expected)] if self.rule else ():
            thirds = rows.family.third_derivatives(j, rows.cases, rows.derivatives)
            slopes: Any = sum(change.T * thirds[k] for k, change in changes.items() if k in thirds)
            grams[j] = list(map(entries[j].gram, np.ascontiguousarray(slopes)))
        pairs = [(k, way) for k in self.level_blocks for way in GROUPS if way in rows.vectors]
        nesting = {(k, way): Nesting.of(batch.blocks[k], rows.vectors[way], rows.weights > 0) for k, way in pairs}
        return DirectedSums(observed, information, cross, grams, nesting)

    def excerpts(self, window: Window) -> dict[str, Any]:
        return _excerpts(self.slots, self.directions, window)


@dataclass(frozen=True)
class Influence(WholeRows):
    """Of each row on some coefficients: its products, or its sums in one share of the clusters."""

    slots: Sequence[Slots]
    directions: Sequence[Floats]
    ways: Sequence[int] = ()
    share: int = 0
    shares: int = 1
    is_survey: bool = False

    def __call__(self, batch: MatrixBatch, rows: Rows) -> Any:
        sides = zip(self.slots, self.directions, rows.scores, strict=True)
        influence: Any = sum(slots.entries(batch).times(lines) * score[:, None] for slots, lines, score in sides)
        if not self.ways:
            return influence.T / np.where((rows.weights > 0) & (not self.is_survey), rows.weights, 1) @ influence
        labels, chosen = share_of(rows, self.ways, self.share, self.shares)
        return ClusterTable.of(labels[chosen], influence[chosen])

    def excerpts(self, window: Window) -> dict[str, Any]:
        return _excerpts(self.slots, self.directions, window)


def _excerpts(slots: Sequence[Slots], directions: Sequence[Floats | None], window: Window) -> dict[str, Any]:
    both = zip(slots, directions, strict=True)
    return {"directions": [lines if lines is None else Excerpt(lines, of.gaps(window)) for of, lines in both]}
