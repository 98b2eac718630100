"""Sorts a table's encoded rows by the level of its largest category, in one shuffle.

A batch then has a narrow range of levels, and all of their rows. Its sums by level are few, and final.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from operator import getitem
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

    def split(self, batches: Callable[[], Iterable[Arrays]], spills: Sequence[Spill[Arrays]] = ()) -> list[Any]:
        """Some rows' share of each bucket, as a list of batches or in a spill."""
        shares: list[Any] = [[] for _ in range(len(self))]
        for arrays in batches():
            bucket = np.searchsorted(self.edges, levels := arrays[self.key], "right") - 1
            if (n_sharing := 1 + np.arange(len(self)) - np.searchsorted(self.edges, self.edges[:-1])).max() > 1:
                bucket -= np.arange(bucket.size) % n_sharing[bucket] * (levels == self.edges[bucket])
            order, ends = _order(bucket), np.cumsum(np.bincount(bucket, minlength=len(self)))
            for share, rows in zip(shares, np.split(order, ends[:-1]), strict=True):
                share += [[array.take(rows, -1) for array in arrays]] * bool(rows.size)
        for spill, share in zip(spills, shares, strict=False):
            list(spill.storing(share))
        return [] if spills else shares

    def joined(self, most_rows: int, pieces: Iterable[Arrays]) -> Iterator[Arrays]:
        """A bucket's batches, which end where a level does unless that is long."""
        if not (arrays := [np.concatenate(same, -1) for same in zip(*pieces, strict=True)]):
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
        self._spills: list[list[Any]] = []  # for each part, and in that for each bucket

    def spilling(self, graph: Graph, new_spill: Callable[[], Any]) -> Any:
        """The task that writes them all."""
        self._spills = [[new_spill() for _ in range(len(self.buckets))] for _ in self._parts(Graph())]
        writes = map(partial(graph.add, "split", self.buckets.split), self._parts(graph), self._spills)
        return graph.merged("merge", list(writes))

    def forget(self) -> None:
        for spill in (spill for of_part in self._spills for spill in of_part):
            spill.remove()
        self._spills = []

    def loader(self, graph: Graph, run: range) -> Any:
        """What gives the batches of each of some buckets, or a handle on that."""
        chosen = slice(run.start, run.stop)
        if self._spills:
            return partial(_join, self.buckets, self._most_rows, *(of_part[chosen] for of_part in self._spills))
        if self not in graph.inputs:
            graph.inputs[self] = [graph.add("split", self.buckets.split, part) for part in self._parts(graph)]
        shares = (graph.add("share", getitem, of_part, chosen) for of_part in graph.inputs[self])
        return graph.bind(_join, self.buckets, self._most_rows, *shares)


def _join(buckets: Buckets, most_rows: int, *of_parts: Sequence[Any]) -> Iterator[Iterator[Arrays]]:
    for shares in zip(*of_parts, strict=True):
        yield buckets.joined(
            most_rows, (piece for share in shares for piece in (share() if callable(share) else share))
        )


def _order(numbers: Array) -> Array:
    """NumPy sorts integers of 16 bits by their digits, which is several times as quick."""
    return np.argsort(numbers.astype(np.min_scalar_type(numbers.max())), kind="stable")
