"""Sums under sorted keys, so that what a batch returns is as large as its own levels, and not as all of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskhet._kernels import pairs
from daskhet._types import Array, Floats


@dataclass(frozen=True)
class Keyed:
    """In runs of rising keys. Batches that are sorted by their level add up by joining those lists, with no copy."""

    runs: Sequence[tuple[Array, Floats]]  # keys, and a row of sums for each

    @classmethod
    def of(cls, keys: Array, sums: Floats) -> "Keyed":
        """The keys are distinct and sorted."""
        if not keys.size:
            return cls([])
        return cls([(keys.astype(np.int64, copy=False), np.ascontiguousarray(sums, float).reshape(keys.size, -1))])

    @classmethod
    def totals(cls, keys: Array, *lines: Floats) -> "Keyed":
        """Of some rows, each with its key."""
        distinct, codes = np.unique(keys, return_inverse=True)
        return cls.of(distinct, np.column_stack([np.bincount(codes, line, distinct.size) for line in lines]))

    @property
    def size(self) -> int:
        return sum(keys.size for keys, _ in self.runs)

    def whole(self) -> tuple[Array, Floats]:
        keys, sums = zip(*self.runs, strict=True)
        return self.runs[0] if len(keys) == 1 else (np.concatenate(keys), np.concatenate(sums))

    def place(self, out: Floats) -> Floats:
        """With the sums in the rows that their keys name."""
        for keys, sums in self.runs:
            out[keys] = sums
        return out

    def __add__(self, later: "Keyed") -> "Keyed":
        n_apart = sum(keys[-1] < later.runs[0][0][0] for keys, _ in self.runs) if later.runs else len(self.runs)
        if n_apart == len(self.runs):
            return Keyed([*self.runs, *later.runs])
        n_met = max(sum(keys[0] <= self.runs[-1][0][-1] for keys, _ in later.runs), 1)
        one, other = Keyed(self.runs[n_apart:]).whole(), Keyed(later.runs[:n_met]).whole()
        size = pairs.count_union(one[0], other[0])
        merged = np.empty(size, np.int64), np.empty((size, one[1].shape[1]))
        pairs.add(*one, *other, *merged)
        return Keyed([*self.runs[:n_apart], merged, *later.runs[n_met:]])
