"""Reduces columns to the few sums that their fits need. Runs on workers.

With the covariates' predictors held fixed, a row has a residual r and a precision w. A column's likelihood depends on
the data only through Σ weight · gʲ · exp(-t·g), where g is the column, centred and scaled, t is its variance effect,
and the weights are w·rᵏ. The sandwich needs w²·rᵏ too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from daskhet._blocks.dense import DenseBlock
from daskhet._data.readers import Blocks, Reader
from daskhet._kernels.genotypes import class_sums, column_ranges, moment_sums, power_series
from daskhet._kernels.profiles import tilted_classes
from daskhet._scan.float_codes import signs_of_codes
from daskhet._types import Array, Floats, Indices, Span

FIT, SANDWICH = slice(0, 3), slice(3, 9)  # lines of the weights: w·r⁰ to w·r², and w²·r⁰ to w²·r⁴ and a line of 0
# How many power sums are taken, and the tilt within which their series in it is right to 1e-9 where that matters.
_SHORT_SERIES, _LONG_SERIES, _MANY_ROWS = (8, 0.1), (15, 0.5), 30_000


@dataclass(frozen=True, repr=False)
class Trait:
    weights: Floats
    rows: Indices | None  # the rows of G that they belong to, in order, unless that is every row
    unit: float  # of the residuals
    by_row: Floats  # for each three weights, those and a 1 for every row of G; zeros where a row is not used

    @classmethod
    def of(cls, residual: Floats, std: Floats, rows: Indices | None, n_rows: int, sandwich: bool) -> "Trait":
        unit = float(np.exp(np.log(std).mean()))
        r, w = residual / unit, (unit / std) ** 2
        weights = np.zeros((9 if sandwich else 3, r.size))
        weights[FIT] = w, w * r, w * r * r
        if sandwich:
            weights[3:8] = [*(w * weights[FIT]), weights[1] * weights[2], weights[2] ** 2]
        by_row = np.zeros((len(weights) // 3, n_rows, 4))
        used = slice(None) if rows is None else rows
        for k, line in enumerate(weights):
            by_row[k // 3, used, k % 3] = line
        by_row[:, used, 3] = 1
        return cls(weights, rows, unit, by_row)

    def __sizeof__(self) -> int:
        return self.weights.nbytes + self.by_row.nbytes

    def partitions(
        self, reader: Reader, edges: Sequence[int], columns: Span, verify: bool
    ) -> Iterator[tuple[int, Blocks]]:
        """The partitions cut down to the trait's rows, each with the position of its first row among those."""
        for top, bottom, partition in zip(edges, edges[1:], reader.stream(edges, columns, verify), strict=False):
            if self.rows is None:
                yield top, partition
                continue
            start, stop = np.searchsorted(self.rows, [top, bottom])
            if start < stop:
                own = self.rows[start:stop] - top
                yield int(start), [(first, np.take(block.T, own, axis=1).T) for first, block in partition]


@dataclass(frozen=True)
class Spread:
    """Of each column's values that are not missing."""

    n: Array
    reach: Floats  # the largest distance from the mean: g is the centred column over this
    ends: Floats  # the least and the greatest g
    squares: Floats  # Σg²
    fourths: Floats  # Σg⁴
    invalid: Array
    signs: Array  # the flags of `float_codes`


class Columns(Protocol):
    @property
    def spread(self) -> Spread: ...

    def tilted(self, which: Indices, tilts: Floats, lines: slice, powers: int) -> Floats:
        """Σ weight · gʲ · exp(-tilt·g), by weight, j and column."""


class Calls:
    """Columns of 0, 1, 2 and -1, each known by its sums over three classes. Takes one read."""

    def __init__(self, trait: Trait, reader: Reader, edges: Sequence[int], columns: Span) -> None:
        width, self.has_other_values = columns[1] - columns[0], False
        sums = np.zeros((len(trait.by_row), width, 4, 4))
        for (top, bottom), partition in zip(pairwise(edges), reader.stream(edges, columns, True), strict=True):
            for first, array in partition:
                block = DenseBlock.by_column(first - columns[0], array)
                for weights, out in zip(trait.by_row[:, top:bottom], sums[:, block.first :], strict=True):
                    self.has_other_values |= class_sums(block.flat, block.column_step, weights, out[: block.width])

        sizes, self._sums = sums[0, :, :3, 3].copy(), np.concatenate(sums[:, :, :3, :3], axis=2)
        n = sizes.sum(axis=1).astype(np.int64)
        centred = (np.arange(3.0) - (sizes @ np.arange(3.0) / np.maximum(n, 1))[:, None]) * (sizes > 0)
        reach = np.abs(centred).max(axis=1)
        self._g = centred / np.where(reach > 0, reach, 1)[:, None]
        squares = self._g * self._g
        second, fourth = (np.einsum("jc,jc->j", sizes, power) for power in (squares, squares * squares))
        ends = np.column_stack([self._g.min(axis=1), self._g.max(axis=1)])
        self.spread = Spread(n, reach, ends, second, fourth, np.zeros(width, bool), np.zeros(width, np.int8))

    def tilted(self, which: Indices, tilts: Floats, lines: slice, powers: int) -> Floats:
        found = np.zeros((lines.stop - lines.start, powers, which.size))
        tilted_classes(self._g, np.ascontiguousarray(self._sums[:, :, lines]), which, tilts, found)
        return found


class Dosages:
    """Columns of any numbers, held or mapped. For a small tilt, the power sums at no tilt give a series in it."""

    def __init__(self, trait: Trait, reader: Reader, edges: Sequence[int], columns: Span, verify: bool) -> None:
        self._weights, self._blocks = trait.weights, list[tuple[int, int, DenseBlock]]()
        width, n_rows = columns[1] - columns[0], trait.weights.shape[1]
        ranges, are_calls = np.tile([0.0, 0.0, np.inf, -np.inf], (width, 1)), False
        for row, partition in trait.partitions(reader, edges, columns, verify):
            for first, array in partition:
                if are_calls := array.dtype.kind != "f":
                    array = np.where(array == -1, np.nan, array.astype(np.result_type(array.dtype, np.float32)))
                block = DenseBlock.by_column(first - columns[0], array)
                column_ranges(block.flat, block.column_step, len(array), ranges[block.first :][: block.width])
                self._blocks.append((row, row + len(array), block))
        n, total, low, high = np.where(ranges[:, 0] > 0, ranges.T, 0.0)
        invalid = ~np.isfinite(high - low) | (are_calls & ((low < 0) | (high == 255)))  # -1, cast to uint8
        mean = np.where(invalid, 0.0, total / np.maximum(n, 1))
        reach = np.where(invalid | (low == high), 0.0, np.maximum(high - mean, mean - low))
        self._scales = np.column_stack([mean, np.where(reach > 0, 1 / reach, 0.0), n < n_rows])

        count, self._radius = _SHORT_SERIES if n_rows >= _MANY_ROWS else _LONG_SERIES
        series, plain = np.zeros((width, 3, count)), np.zeros((width, 2))
        for start, stop, block in self._blocks:
            span = slice(block.first, block.first + block.width)
            weights = tuple(self._weights[FIT, start:stop])
            power_series(block.flat, block.column_step, weights, self._scales[span], series[span], plain[span])
        self._series = series.transpose(1, 2, 0).copy()
        signs = signs_of_codes(low, high, self._values) * (not are_calls)
        ends = np.column_stack([low - mean, high - mean]) * self._scales[:, 1:2]
        self.spread = Spread(n.astype(np.int64), reach, ends, plain[:, 0], plain[:, 1], invalid, signs)

    def tilted(self, which: Indices, tilts: Floats, lines: slice, powers: int) -> Floats:
        sums = np.zeros((lines.stop - lines.start, powers, which.size))
        far = np.arange(which.size)
        if lines == FIT:
            series, term = self._series.take(which, axis=2), np.ones(which.size)
            for order in range(series.shape[1]):
                sums[:, : series.shape[1] - order] += term * series[:, order : order + powers]
                term = term * -tilts / (order + 1)
            far = np.flatnonzero(np.abs(tilts) > self._radius)
        for k in far:
            values, (mean, factor, _) = self._values(which[k]), self._scales[which[k]]
            is_present = ~np.isnan(values)
            g = np.where(is_present, (values - mean) * factor, 0.0)
            sums[:, :, k] = _moments(g, self._weights[lines] * (np.exp(-tilts[k] * g) * is_present), powers)
        return sums

    def _values(self, column: int) -> Floats:
        held = ((stop - start, own) for start, stop, own in self._blocks if 0 <= column - own.first < own.width)
        pieces = [block.flat[(column - block.first) * block.column_step :][:size] for size, block in held]
        return np.concatenate(pieces, dtype=float)


def _moments(g: Floats, weights: Floats, powers: int) -> Floats:
    sums = np.zeros((len(weights), -(-powers // 4) * 4))
    moment_sums(g, np.ascontiguousarray(weights), sums)
    return sums[:, :powers]
