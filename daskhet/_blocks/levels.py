"""A block with a column for each level of a category that may have millions. A batch knows only its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from daskhet._blocks.coded import NO_VALUES, read_only
from daskhet._kernels import coded
from daskhet._types import Array, Floats, Indices, Span


class Identity(NamedTuple):
    """The coding of such a block."""

    size: int

    @property
    def shape(self) -> Span:
        return self.size, self.size

    def __matmul__(self, other: Any) -> Any:
        return other


@dataclass(frozen=True)
class LevelBlock:
    first: int
    width: int
    levels: Array  # those of the batch, in order
    codes: Array  # each row's place among those
    values: Floats  # a line of slopes, or none

    depth = 1

    def rows(self, start: int, stop: int) -> "LevelBlock":
        values = self.values[:, start:stop] if len(self.values) else NO_VALUES
        return replace(self, codes=self.codes[start:stop], values=values)

    def forward(self, coefficients: Floats, first: int, mean: Floats, log_variance: Floats) -> None:
        table = np.column_stack([line[first:].take(self.levels) for line in coefficients[1:]])
        coded.forward(self.codes, self.values, table, mean, log_variance)

    def sums(self, *vectors: Floats) -> Floats:
        """For each of its levels, the product of that column with each vector."""
        slope = self.values[0] if len(self.values) else None
        lines = (vector if slope is None else vector * slope for vector in vectors)
        return np.column_stack([np.bincount(self.codes, line, self.levels.size) for line in lines])

    def backward(self, centre: Floats, u: Floats, v: Floats, by_u: Floats, by_v: Floats) -> None:
        for out, line in zip((by_u, by_v), self.sums(u, v).T, strict=True):
            out[self.levels] += line

    def take(self, rows: Indices, positions: Indices) -> Floats:
        return np.equal.outer(positions, self.levels[self.codes[rows]]) * self.values[:, rows].prod(axis=0)


def own_levels(codes: Array) -> list[Array]:
    """The `levels` and the `codes` of a block, from each row's level."""
    if (span := int(codes.max()) - int(low := codes.min()) + 1) > 4 * codes.size:
        levels, places = np.unique(codes, return_inverse=True)
    else:  # quicker than a sort
        is_met = np.bincount(steps := codes - low, minlength=span) > 0
        levels, places = np.flatnonzero(is_met) + low, (np.cumsum(is_met) - 1)[steps]
    return [read_only(levels.astype(np.uint32)), read_only(places.astype(np.uint32))]


class Window(NamedTuple):
    """The levels of one category that a task has, and so the only ones whose numbers it need be sent."""

    blocks: Mapping[int, Span]  # the columns of each block of that category
    levels: Span

    def gaps(self, first: int, step: int = 1) -> list[Span]:
        """What it leaves out of an array that has `step` places for each level, from `first` on."""
        [width] = {stop - start for start, stop in self.blocks.values()}
        return [
            (first + step * start, first + step * stop)
            for start, stop in ((0, self.levels[0]), (self.levels[1], width))
        ]

    def of_columns(self, lines: Floats) -> "Excerpt":
        return Excerpt(lines, [gap for first, _ in self.blocks.values() for gap in self.gaps(first)], axis=1)


@dataclass(frozen=True)
class Excerpt:
    """Is pickled as its array with zeros in the gaps, which neither travel nor take memory."""

    array: Array
    gaps: Sequence[Span]
    axis: int = 0

    def __reduce__(self) -> tuple[Any, ...]:
        edges = [0, *(int(edge) for gap in sorted(self.gaps) if gap[0] < gap[1] for edge in gap), None]
        kept = [(*[slice(None)] * self.axis, slice(*ends)) for ends in zip(edges[::2], edges[1::2], strict=True)]
        return _among_zeros, (self.array.shape, [(index, self.array[index].copy()) for index in kept])


def _among_zeros(shape: tuple[int, ...], parts: Sequence[tuple[Any, Array]]) -> Array:
    array = np.zeros(shape, parts[0][1].dtype)
    for index, part in parts:
        np.copyto(array[index], part, where=part != 0)
    return array
