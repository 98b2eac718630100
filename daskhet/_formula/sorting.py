"""Sorts a table's encoded rows by the level of its largest category, in one shuffle.

A batch then has a narrow range of levels, and all of their rows. Its sums by level are few, and final.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from daskhet._engine.graph import Graph
from daskhet._tables.spilling import Spill
from daskhet._types import Array, Floats, Span

_LEAST_ROWS, _BUCKETS, _MOST_BYTES = 1 << 17, 64, 64 << 20

Arrays = Sequence[Array]  # of some rows, which run along the last axis of each


@dataclass(frozen=True)
class Buckets:
    """Ranges of levels with about equal rows. A level of very many rows is shared among several."""

    key: int  # the array that has each row's level
    edges: Array  # the first level of each, and then the number of levels

    @classmethod
    def of(cls, key: int, counts: Floats, n_rows: int, row_bytes: int) -> "Buckets":
        height = min(max(_LEAST_ROWS, n_rows // _BUCKETS), _MOST_BYTES // row_bytes)
        ends, count = np.cumsum(np.maximum(counts, 1)), -(-n_rows // height)
        return cls(key, np.append(np.searchsorted(ends, ends[-1] / count * np.arange(count), "right"), counts.size))

    def __len__(self) -> int:
        return self.edges.size - 1

    def levels(self, run: range) -> Span:
        return int(self.edges[run.start]), int(max(self.edges[run.stop], self.edges[run.stop - 1] + 1))

    # These run on workers.

    def split(self, batches: Callable[[], Iterable[Arrays]], spill: Spill[Arrays] | None = None) -> list[Arrays]:
        """A piece for each bucket in turn, and so on until the rows end. They are returned unless they are spilled."""
        pieces = (piece for arrays in _gathered(batches()) for piece in self._pieces(arrays))
        return list(deque(spill.storing(pieces), 0) if spill else pieces)

    def _pieces(self, arrays: Arrays) -> Iterator[Arrays]:
        bucket = np.searchsorted(self.edges, levels := arrays[self.key], "right") - 1
        if (n_sharing := 1 + np.arange(len(self)) - np.searchsorted(self.edges, self.edges[:-1])).max() > 1:
            bucket -= np.arange(bucket.size) % n_sharing[bucket] * (levels == self.edges[bucket])
        for rows in np.split(_order(bucket), np.cumsum(np.bincount(bucket, minlength=len(self)))[:-1]):
            yield [array.take(rows, -1) for array in arrays]

    def share(self, pieces: Sequence[Arrays], run: range) -> list[Sequence[Arrays]]:
        return [pieces[k :: len(self)] for k in run]

    def joined(self, most_rows: int, pieces: Iterable[Arrays]) -> Iterator[Arrays]:
        """A bucket's batches, which end where a level does unless that is long."""
        if not (arrays := _stacked(pieces)) or not arrays[-1].size:
            return
        levels = arrays[self.key][order := _order(arrays[self.key] - arrays[self.key].min())]
        even = np.linspace(0, order.size, -(-order.size // most_rows) + 1, dtype=int)
        starts = np.searchsorted(levels, levels[even[:-1]])
        for start, stop in pairwise([*np.where(even[:-1] - starts < most_rows // 4, starts, even[:-1]), order.size]):
            yield [array.take(order[start:stop], -1) for array in arrays]


class Shuffle:
    """From loaders of a table's parts to those of its buckets: in the graph, or by way of temporary files."""

    def __init__(self, buckets: Buckets, parts: Callable[[Graph], list[Any]], most_rows: int) -> None:
        self.buckets, self._parts, self._most_rows = buckets, parts, most_rows
        self._spills: list[Any] = []  # for each part

    def spilling(self, graph: Graph, new_spill: Callable[[], Any]) -> Any:
        """The task that writes them all."""
        parts = self._parts(graph)
        self._spills = [new_spill() for _ in parts]
        return graph.merged("merge", list(map(partial(graph.add, "split", self.buckets.split), parts, self._spills)))

    def forget(self) -> None:
        while self._spills:
            self._spills.pop().remove()

    def loader(self, graph: Graph, run: range) -> Any:
        """What gives the batches of each of some buckets, or a handle on that."""
        if self._spills:
            of_parts = ([partial(spill, k, len(self.buckets)) for k in run] for spill in self._spills)
            return partial(_join, self.buckets, self._most_rows, *of_parts)
        if self not in graph.inputs:
            graph.inputs[self] = [graph.add("split", self.buckets.split, part) for part in self._parts(graph)]
        shares = (graph.add("share", self.buckets.share, pieces, run) for pieces in graph.inputs[self])
        return graph.bind(_join, self.buckets, self._most_rows, *shares)


def _join(buckets: Buckets, most_rows: int, *of_parts: Sequence[Any]) -> Iterator[Iterator[Arrays]]:
    for shares in zip(*of_parts, strict=True):
        yield buckets.joined(
            most_rows, (piece for share in shares for piece in (share() if callable(share) else share))
        )


def _gathered(batches: Iterable[Arrays]) -> Iterator[Arrays]:
    held = []
    for arrays in batches:
        held.append(arrays)
        if sum(array.nbytes for batch in held for array in batch) > _MOST_BYTES:
            yield _stacked(held)
            held = []
    yield from filter(None, [_stacked(held)])


def _stacked(batches: Iterable[Arrays]) -> Arrays:
    return [np.concatenate(same, -1) for same in zip(*batches, strict=True)]


def _order(numbers: Array) -> Array:
    """NumPy sorts integers of 16 bits by their digits, which is several times as quick."""
    return np.argsort(numbers.astype(np.min_scalar_type(numbers.max())), kind="stable")
