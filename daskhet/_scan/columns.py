"""Reduces columns to the few sums that their fits need. Runs on workers.

With the covariates' predictors held fixed, a row has a residual r and a precision w. A column's likelihood depends on
the data only through Σ weight · gʲ · exp(-t·g), where g is the column, centred and scaled, t is its variance effect,
and the weights are w·rᵏ. The sandwich needs w²·rᵏ too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from daskhet._blocks.dense import DenseBlock
from daskhet._data.readers import Blocks, Reader
from daskhet._kernels.genotypes import class_sums, moment_sums
from daskhet._scan.float_codes import signs_of_codes
from daskhet._types import Array, Floats, Indices, Span

FIT, SANDWICH = slice(0, 3), slice(3, 9)  # lines of the weights: w·r⁰ to w·r², and w²·r⁰ to w²·r⁴ and a line of 0
_FIT_POWERS = 5
_SERIES_TERMS, _SERIES_RADIUS = 8, 0.2  # within the radius, so many terms of exp are right to 1e-10


@dataclass(frozen=True, repr=False)
class Trait:
    weights: Floats
    rows: Indices | None  # the rows of G that they belong to, in order, unless that is every row
    unit: float  # of the residuals

    @classmethod
    def of(cls, residual: Floats, std: Floats, rows: Indices | None, sandwich: bool) -> "Trait":
        unit = float(np.exp(np.log(std).mean()))
        r, w = residual / unit, (unit / std) ** 2
        weights = np.zeros((9 if sandwich else 3, r.size))
        weights[FIT] = w, w * r, w * r * r
        if sandwich:
            weights[3:8] = [*(w * weights[FIT]), weights[1] * weights[2], weights[2] ** 2]
        return cls(weights, rows, unit)

    def __sizeof__(self) -> int:
        return self.weights.nbytes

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
        width, (lines, n_rows) = columns[1] - columns[0], trait.weights.shape
        counts, sums = np.zeros((width, 4), np.int64), np.zeros((width, 3, lines))
        for row, partition in trait.partitions(reader, edges, columns, verify=True):
            for first, array in partition:
                block = DenseBlock.of(first, array if array.strides[0] == array.itemsize else np.asfortranarray(array))
                own = slice(first - columns[0], first - columns[0] + block.width)
                class_sums(block.flat, block.column_step, trait.weights, row, len(array), counts[own], sums[own])
        self.has_other_values = counts[:, 3] > 0

        n = n_rows - counts[:, 2]
        sizes = np.column_stack([n - counts[:, 0] - counts[:, 1], counts[:, :2]])
        zero_class = trait.weights.sum(axis=1) - sums.sum(axis=1)
        by_class = np.concatenate([zero_class[:, None], sums[:, :2]], axis=1) * (sizes > 0)[:, :, None]
        self._sums = by_class.transpose(1, 2, 0).copy()  # with the columns last, NumPy's inner loops are long
        centred = (np.arange(3.0) - (sizes @ np.arange(3.0) / np.maximum(n, 1))[:, None]) * (sizes > 0)
        reach = np.abs(centred).max(axis=1)
        g = centred / np.where(reach > 0, reach, 1)[:, None]
        self._g = g.T.copy()
        squares, fourths = (sizes * g**2).sum(axis=1), (sizes * g**4).sum(axis=1)
        self.spread = Spread(n, reach, squares, fourths, np.zeros(width, bool), np.zeros(width, np.int8))

    def tilted(self, which: Indices, tilts: Floats, lines: slice, powers: int) -> Floats:
        g = self._g.take(which, axis=1)
        factors = np.empty((powers, *g.shape))
        factors[0] = np.exp(-tilts * g)
        for j in range(1, powers):
            np.multiply(factors[j - 1], g, out=factors[j])
        return np.einsum("ckm,jcm->kjm", self._sums[:, lines].take(which, axis=2), factors)


class Dosages:
    """Columns of any numbers, held in memory. For a small tilt, the power sums at no tilt give a series in it."""

    def __init__(self, trait: Trait, reader: Reader, edges: Sequence[int], columns: Span, verify: bool) -> None:
        self._weights = trait.weights
        self._values = _whole_columns(trait, reader, edges, columns, verify)
        width = len(self._values)
        reach, sums, fourths = np.zeros((3, width))
        self.spread = Spread(
            np.zeros(width, np.int64), reach, sums, fourths, np.zeros(width, bool), np.zeros(width, np.int8)
        )
        self._series = np.zeros((3, _FIT_POWERS + _SERIES_TERMS - 1, width))
        for j in range(width):
            g, weights, self.spread.reach[j], self.spread.invalid[j], self.spread.signs[j] = self._column(j)
            squares = g * g
            self.spread.n[j], self.spread.squares[j], self.spread.fourths[j] = g.size, g @ g, squares @ squares
            self._series[:, :, j] = _moments(g, weights[FIT], self._series.shape[1])

    def tilted(self, which: Indices, tilts: Floats, lines: slice, powers: int) -> Floats:
        sums = np.zeros((lines.stop - lines.start, powers, which.size))
        far = np.arange(which.size)
        if lines == FIT:
            series, term = self._series.take(which, axis=2), np.ones(which.size)
            for order in range(_SERIES_TERMS):
                sums += term * series[:, order : order + powers]
                term = term * -tilts / (order + 1)
            far = np.flatnonzero(np.abs(tilts) > _SERIES_RADIUS)
        for k in far:
            g, weights, *_ = self._column(which[k])
            sums[:, :, k] = _moments(g, weights[lines] * np.exp(-tilts[k] * g), powers)
        return sums

    def _column(self, j: int) -> tuple[Floats, Floats, float, bool, int]:
        """g and the weights of the rows that are not missing, the reach, whether a value is invalid, and the signs."""
        values, weights = self._values[j], self._weights
        floats = values.dtype.kind == "f"
        missing = np.isnan(values) if floats else values == -1
        if missing.any():
            values, weights = values[~missing], np.compress(~missing, weights, axis=1)
        g = values.astype(np.float64)
        low, high = (float(values.min()), float(values.max())) if g.size else (0.0, 0.0)
        invalid = not np.isfinite(high - low) or (not floats and (low < 0 or high == 255))  # -1, cast to uint8
        signs = signs_of_codes(g, low, high) if floats else 0
        if invalid or low == high:
            return np.zeros_like(g), weights, 0.0, invalid, signs
        mean = g.mean()
        reach = max(high - mean, mean - low)
        g -= mean
        g *= 1 / reach
        return g, weights, reach, False, signs


def _whole_columns(trait: Trait, reader: Reader, edges: Sequence[int], columns: Span, verify: bool) -> Array:
    values = None
    for row, partition in trait.partitions(reader, edges, columns, verify):
        for first, array in partition:
            if values is None:
                values = np.empty((columns[1] - columns[0], trait.weights.shape[1]), array.dtype)
            values[first - columns[0] : first - columns[0] + array.shape[1], row : row + len(array)] = array.T
    assert values is not None
    return values


def _moments(g: Floats, weights: Floats, powers: int) -> Floats:
    sums = np.zeros((len(weights), -(-powers // 4) * 4))
    moment_sums(g, np.ascontiguousarray(weights), sums)
    return sums[:, :powers]
