"""Sums each cluster's scores, however the clusters are scattered over the rows. Runs on workers."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._blocks.keyed import Keyed
from daskhet._engine.merging import tree_sum
from daskhet._model.rows import Rows
from daskhet._types import Array, Floats, Indices

_SKETCH_SIZE = 256


def mixed(labels: Array) -> Array:
    """The labels spread evenly over 64 bits, one to one."""
    spread = labels.astype(np.uint64) * np.uint64(0xBF58476D1CE4E5B9)
    return (spread ^ (spread >> np.uint64(29))) * np.uint64(0x94D049BB133111EB)


GROUPS = ("groups", "groups 2", "groups 3", "groups 4")  # a vector for each way of clustering


def clusterings(vectors: Mapping[str, Array]) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Each way of clustering the rows and each intersection of those, with its labels."""
    given = [k for k, name in enumerate(GROUPS) if name in vectors]
    for ways in (ways for size in given for ways in combinations(given, size + 1)):
        yield ways, _labels(vectors, ways)


def _labels(vectors: Mapping[str, Array], ways: Sequence[int]) -> Array:
    return reduce(combined, (vectors[GROUPS[k]] for k in ways))


def combined(first: Array, second: Array) -> Array:
    """A label for each pair of labels."""
    return mixed(mixed(first) + np.uint64(1)) ^ second


@dataclass(frozen=True)
class LabelSketch:
    """Estimates the number of distinct labels from the smallest of their hashes."""

    smallest: Array

    @classmethod
    def of(cls, labels: Array) -> "LabelSketch":
        hashes = np.sort(mixed(labels))
        return cls(hashes[np.diff(hashes, prepend=~hashes[:1]) != 0][:_SKETCH_SIZE])

    def __add__(self, other: "LabelSketch") -> "LabelSketch":
        return LabelSketch(np.union1d(self.smallest, other.smallest)[:_SKETCH_SIZE])

    @property
    def count(self) -> float:
        size = self.smallest.size
        return size if size < _SKETCH_SIZE else (size - 1) * 2.0**64 / float(self.smallest[-1])


@dataclass(frozen=True)
class ClusterTable:
    labels: Array  # distinct and sorted
    scores: Any  # a row for each, and sparse if the columns are

    @classmethod
    def of(cls, labels: Array, scores: Any) -> "ClusterTable":
        distinct, codes = np.unique(labels.astype(np.int64), return_inverse=True)
        members = sparse.csc_array((np.ones(codes.size), codes, np.arange(codes.size + 1)), (distinct.size, codes.size))
        return cls(distinct, members.tocsr() @ scores)

    def __add__(self, other: "ClusterTable") -> "ClusterTable":
        if all(isinstance(table.scores, np.ndarray) and table.labels.size for table in (self, other)):
            return ClusterTable(*(Keyed.of(self.labels, self.scores) + Keyed.of(other.labels, other.scores)).whole())
        return self.of(np.concatenate([self.labels, other.labels]), _stacked([self.scores, other.scores]))

    def meat(self) -> tuple[Floats, int]:
        """Its Gram matrix and its length, which are all that need travel: the table may be as long as the data."""
        scores = self.scores
        if sparse.issparse(scores) and scores.nnz > np.prod(scores.shape) / 10:
            scores = scores.toarray()
        meat = scores.T @ scores
        return meat.toarray() if sparse.issparse(meat) else meat, self.labels.size


@dataclass(frozen=True)
class ClusterScores:
    """The scores of one share of the clusters. Each share takes a read, so that no table outgrows its budget."""

    columns: Sequence[Columns]
    ways: Sequence[int]
    share: int
    shares: int

    @property
    def positions(self) -> Indices:
        return np.concatenate([columns.positions for columns in self.columns])

    def __call__(self, batch: MatrixBatch, rows: Rows) -> ClusterTable:
        labels, chosen = share_of(rows, self.ways, self.share, self.shares)

        def table(*parts: tuple[slice, Any]) -> ClusterTable:
            span = parts[0][0]
            scores = _stacked([lines * score[span] for (_, lines), score in zip(parts, rows.scores, strict=True)]).T
            return ClusterTable.of(labels[span][chosen[span]], scores[np.flatnonzero(chosen[span])])

        return tree_sum(map(table, *map(batch.lines, self.columns)))


def share_of(rows: Rows, ways: Sequence[int], share: int, shares: int) -> tuple[Array, Array]:
    """Each row's cluster, and whether that is in this share."""
    labels = _labels(rows.vectors, ways)
    return labels, ((mixed(labels) >> np.uint64(32)) % np.uint64(shares) == share) & (rows.weights > 0)


def _stacked(parts: list[Any]) -> Any:
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    return sparse.vstack(list(map(sparse.csr_array, parts)), "csr")
