"""A Gram matrix while it is summed: a part for each pair of blocks, in the terms in which they store their columns.

A category's part is then a table over its levels. Contrasts are applied once, at the end.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from daskhet._types import Floats, Indices

MIXED_BLOCKS = "Some blocks of a Dask array are sparse and some dense. Make them all of one kind, with map_blocks."


class Side(NamedTuple):
    """What one part's rows or columns stand for. The first side is the intercept and the dense columns."""

    places: Indices  # in the whole matrix
    coding: Any = None  # of entries by the block's columns, of which `chosen` go to those places
    chosen: Indices | None = None

    def expand(self, part: Any) -> Any:
        return part if self.coding is None else self.coding[:, self.chosen].T @ part


@dataclass(frozen=True)
class Gram:
    left: list[Side]
    right: list[Side] | None  # None if it is symmetric, and only the parts on and below the diagonal are kept
    parts: dict[tuple[int, int], Floats]

    def __add__(self, other: "Gram") -> "Gram":
        if len(self.left) != len(other.left) or self.parts.keys() != other.parts.keys():
            raise ValueError(MIXED_BLOCKS)
        return replace(self, parts={key: part + other.parts[key] for key, part in self.parts.items()})

    def shifted(self, shift: Floats) -> "Gram":
        """A symmetric one, with `shift` added to each dense column."""
        shift, dense = np.append(0.0, shift), self.parts[0, 0]
        cross = np.outer(shift, dense[0] + dense[0, 0] / 2 * shift)
        cross += cross.T.copy()
        borders = {key: part + np.outer(part[:, 0], shift) for key, part in self.parts.items() if key[0] and not key[1]}
        return replace(self, parts={**self.parts, **borders, (0, 0): np.add(cross, dense, out=cross)})

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        if len(self.parts) == 1:
            return self.parts[0, 0].copy() if copy else self.parts[0, 0]
        from scipy.sparse import bsr_array

        right = self.right or self.left
        whole = np.zeros([sum(side.places.size for side in sides) for sides in (self.left, right)])
        for (a, b), part in self.parts.items():
            is_diagonal = part.ndim == 3
            table = bsr_array((part, np.arange(len(part)), np.arange(len(part) + 1))).tocsr() if is_diagonal else part
            found = right[b].expand(self.left[a].expand(table).T).T
            found = found.toarray() if is_diagonal else found
            whole[np.ix_(self.left[a].places, right[b].places)] = found
            if self.right is None and a != b:
                whole[np.ix_(right[b].places, self.left[a].places)] = found.T
        return whole
