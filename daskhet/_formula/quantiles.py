"""Exact quantiles of a column that no process holds, from a few passes of small summaries."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from daskhet._types import Array, Floats

Total = Callable[[Callable[[Floats], Any]], Any]
"""Makes a pass: adds up a function's values over the column's batches."""

MOST_BINS = 1 << 14
MOST_DISTINCT = 1 << 22  # held at once: 32 MiB
_SIGN = np.uint64(1 << 63)


@dataclass(frozen=True)
class Histogram:
    """Counts values by the leading bits of their keys, as many bits as leave at most `most` bins."""

    shift: int
    bins: Array
    counts: Array
    most: int

    @classmethod
    def of(cls, x: Floats, most: int = 0) -> "Histogram":
        return cls(0, np.sort(_keys(x)), np.ones(x.size, np.int64), max(most, MOST_BINS))._coarsened()

    def __add__(self, other: "Histogram") -> "Histogram":
        shift = max(self.shift, other.shift)
        bins = np.concatenate([own.bins >> np.uint64(shift - own.shift) for own in (self, other)])
        order = np.argsort(bins, kind="stable")
        return Histogram(shift, bins[order], np.append(self.counts, other.counts)[order], self.most)._coarsened()

    @property
    def values(self) -> Floats:
        """Where each bin starts."""
        return _values(self.bins << np.uint64(self.shift))

    def _coarsened(self) -> "Histogram":
        if not self.bins.size:
            return self
        # Neighbours stay apart under a shift that leaves some bit in which they differ.
        differences, drop = self.bins[1:] ^ self.bins[:-1], 0
        if np.count_nonzero(differences) >= self.most:
            drop = int(np.partition(differences, -self.most)[-self.most]).bit_length()
        starts = np.append(0, 1 + np.flatnonzero(differences >> np.uint64(drop)))
        bins = self.bins[starts] >> np.uint64(drop)
        return Histogram(self.shift + drop, bins, np.add.reduceat(self.counts, starts), self.most)


@dataclass(frozen=True)
class _Distinct:
    values: Floats

    def __add__(self, other: "_Distinct") -> "_Distinct":
        return _Distinct(np.union1d(self.values, other.values))


def quantiles(total: Total, histogram: Histogram, levels: Floats) -> list[float]:
    """Those that `numpy.quantile` gives. `histogram` is that of all the values."""

    def at_ranks(ranks: Array, found: Histogram = histogram) -> Floats:
        while True:
            ends = np.cumsum(found.counts)
            owners = np.searchsorted(ends, ranks, side="right")
            if not found.shift or not ranks.size:
                return _values(found.bins[owners])
            wanted, among = np.unique(owners, return_inverse=True)
            ranks = ranks - ends[owners] + np.cumsum(found.counts[wanted])[among]
            found = total(partial(_within, found.shift, found.bins[wanted]))

    return _interpolated(at_ranks, int(histogram.counts.sum()), levels)


def distinct_quantiles(total: Total, histogram: Histogram, levels: Floats) -> list[float]:
    """Those of the distinct values. Counting many of those takes a pass for each `MOST_DISTINCT` rows."""
    if not histogram.shift:
        return np.quantile(_values(histogram.bins), levels).tolist()
    starts = np.unique(np.cumsum(histogram.counts) // MOST_DISTINCT, return_index=True)[1]
    runs = [(histogram.bins[a], histogram.bins[b - 1]) for a, b in pairwise([*starts, histogram.bins.size])]

    def distinct(run: int) -> Floats:
        return total(partial(_distinct_within, histogram.shift, *runs[run])).values

    if len(runs) == 1:
        return np.quantile(distinct(0), levels).tolist()
    edges = np.cumsum([0, *(distinct(run).size for run in range(len(runs)))])

    def at_ranks(ranks: Array) -> Floats:
        owners, found = np.searchsorted(edges, ranks, side="right") - 1, np.empty(ranks.size)
        for run in np.unique(owners):
            found[owners == run] = distinct(run)[ranks[owners == run] - edges[run]]
        return found

    return _interpolated(at_ranks, int(edges[-1]), levels)


def _interpolated(at_ranks: Callable[[Array], Floats], n: int, levels: Floats) -> list[float]:
    below = np.floor(places := (n - 1) * levels).astype(np.int64)
    pairs = at_ranks(np.append(below, np.minimum(below + 1, n - 1))).reshape(2, -1).T
    return [float(np.quantile(pair, share)) for pair, share in zip(pairs, places - below, strict=True)]


def _within(shift: int, bins: Array, x: Floats) -> Histogram:
    return Histogram.of(x[np.isin(_keys(x) >> np.uint64(shift), bins)], 64 * bins.size)


def _distinct_within(shift: int, first: int, last: int, x: Floats) -> _Distinct:
    bins = _keys(x) >> np.uint64(shift)
    return _Distinct(np.unique(x[(bins >= first) & (bins <= last)]))


def _keys(x: Floats) -> Array:
    """Whole numbers in the order of the values."""
    bits = (x + 0.0).view(np.uint64)  # -0.0 is 0.0
    return np.where(bits >= _SIGN, ~bits, bits | _SIGN)


def _values(keys: Array) -> Floats:
    return np.where(keys >= _SIGN, keys ^ _SIGN, ~keys).view(np.float64)
