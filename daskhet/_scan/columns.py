"""Reduces columns to the few sums that their fits need. Runs on workers.

With the covariates' predictors held fixed, a column g enters the likelihood only through Σ weight · f(g), for smooth f.
Calls take three values, so three points give that exactly. For other numbers, f is replaced by the polynomial that
meets it at 8 or 15 points, whose weights then follow from the power sums.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from math import factorial

import numpy as np

from daskhet._blocks.coded import read_only
from daskhet._data.readers import Reader, crop
from daskhet._data.sources import even_size
from daskhet._kernels import genotypes
from daskhet._kernels.scores import scores_by_column
from daskhet._scan.cohort import Cohort, Trait
from daskhet._scan.float_codes import signs_of_codes
from daskhet._types import Array, Floats, Indices, Span

_MANY_ROWS = 30_000  # with fewer, variance effects are larger by chance, and take more points
_BLOCK_BYTES, _LEAST_COLUMNS = 30 << 20, 32  # a larger block gets fresh pages each time
_TILE_ROWS = 1488  # whose lines stay in the cache, and in different sets of it


def read_blocks(
    cohort: Cohort, reader: Reader, edges: Sequence[int], columns: Span, dtype: np.dtype
) -> Iterator[Array]:
    """The cohort's rows of some columns after others, with a contiguous line for each column."""
    partitions = list(reader.stream(edges, columns, True))
    width = even_size(columns[1] - columns[0], max(_BLOCK_BYTES // (edges[-1] * dtype.itemsize), _LEAST_COLUMNS))
    for left in range(*columns, width):
        span = left, min(left + width, columns[1])
        parts = [
            (top, *part)
            for top, blocks in zip(edges, partitions, strict=False)
            for part in crop(blocks, 0, edges[-1], span)
        ]
        if len(parts) == 1:
            yield _of_cohort(cohort, np.ascontiguousarray(parts[0][2].T))
            continue
        block = np.empty((span[1] - left, edges[-1]), dtype)
        for top, first, values in parts:
            block[first - left :, top : top + len(values)][: values.shape[1]] = values.T
        yield _of_cohort(cohort, block)


def _of_cohort(cohort: Cohort, block: Array) -> Array:
    block = block.view(np.int8) if block.dtype == bool else block
    block = block.astype(np.float32 if block.dtype == np.float16 else block.dtype.newbyteorder("="), copy=False)
    if cohort.runs is None:
        return block
    taken = np.empty((len(block), cohort.n_rows), block.dtype)
    genotypes.take_runs(read_only(block), cohort.runs, taken)
    return taken


@dataclass(frozen=True)
class Columns:
    block: Array  # calls with -1 as missing, or floats with NaN
    nodes: Floats  # each column's points
    sums: list[Floats]  # for each trait, by column, weight and point
    low: Floats
    high: Floats
    scales: Floats  # see `scales_of`
    is_invalid: Array
    signs: Array  # the flags of `float_codes`

    @classmethod
    def of(cls, block: Array, traits: Sequence[Trait]) -> "Columns":
        if (block := read_only(block)).dtype.kind == "f":
            return cls._of_numbers(block, traits, False)
        sums = np.zeros((len(traits), len(block), 4, 4))
        for trait, out in zip(traits, sums, strict=True):
            if genotypes.class_sums(block.ravel(), block.shape[1], trait.by_row, out):
                floats = np.where(block == -1, np.nan, block.astype(np.result_type(block.dtype, np.float32)))
                return cls._of_numbers(read_only(floats), traits, True)
        sizes, nodes = sums[:, :, :3, 3].sum(axis=0), np.tile(np.arange(3.0), (len(block), 1))
        low, high = (sizes > 0).argmax(axis=1) + 0.0, 2.0 - (sizes > 0)[:, ::-1].argmax(axis=1)
        scales = scales_of(sizes @ nodes[0] / np.maximum(sizes.sum(axis=1), 1), low, high)
        flags = np.zeros(len(block), bool), np.zeros(len(block), np.int8)
        return cls(block, nodes, list(sums[:, :, :3].transpose(0, 1, 3, 2)), low, high, scales, *flags)

    @classmethod
    def _of_numbers(cls, block: Array, traits: Sequence[Trait], were_integers: bool) -> "Columns":
        (width, n_rows), ranges = block.shape, np.tile([0.0, 0.0, np.inf, -np.inf], (len(block), 1))
        genotypes.column_ranges(block.ravel(), n_rows, n_rows, ranges)
        n, total, low, high = np.where(ranges[:, 0] > 0, ranges.T, 0.0)
        is_invalid = ~np.isfinite(high - low) | (were_integers & ((low < 0) | (high == 255)))  # -1, cast to uint8
        signs = signs_of_codes(low, high, block.__getitem__) * (not were_integers)
        mean, low, high = np.where(is_invalid, 0.0, [total / np.maximum(n, 1), low, high])
        middle, half = (high + low) / 2, (high - low) / 2
        nodes, from_powers = _chebyshev(7 if n_rows >= _MANY_ROWS else 14)
        to_range = np.column_stack([middle, np.where(half > 0, 1 / half, 0.0), n < n_rows])
        series = np.zeros((len(traits), width, 4, nodes.size))
        for trait, out in zip(traits, series, strict=True):
            genotypes.power_series(block, trait.weights, to_range, out)
        nodes, sums = middle[:, None] + half[:, None] * nodes, list(series @ from_powers)
        return cls(block, nodes, sums, low, high, scales_of(mean, low, high), is_invalid, signs)

    @property
    def are_calls(self) -> bool:
        return self.block.dtype.kind != "f"

    @property
    def code(self) -> float:
        """What marks a missing value beside NaN."""
        return -1.0 if self.are_calls else np.nan

    def values(self, column: int) -> Floats:
        return np.where(self.block[column] == self.code, np.nan, self.block[column].astype(np.float64))

    def point_error(self, which: Indices, variance_effects: Floats) -> Floats:
        """About the relative error that its points leave in a column's score."""
        degree, half = self.nodes.shape[1] - 1, (self.high - self.low)[which] / 2
        return (not self.are_calls) * 2 * np.abs(variance_effects * half / 2) ** degree / factorial(degree)

    def missing(self) -> tuple[Indices, Indices]:
        """The rows that are missing, column after column, and each column's span of them."""
        places = np.flatnonzero(self.block == -1 if self.are_calls else np.isnan(self.block))
        edges = np.searchsorted(places, np.arange(len(self.block) + 1) * self.block.shape[1])
        return places % self.block.shape[1], np.column_stack([edges[:-1], edges[1:]])

    def cross_products(self, cohort: Cohort, with_squares: bool) -> Floats:
        """By trait; by the scaled column and its square; and by column: Σ w·rᵏ·x·g, for each k and covariate x in turn.

        They only correct the fit, so float32 is enough within a tile.
        """
        (centre, factor, _), n_lines = self.scales.T.copy(), 2 * len(cohort.covariates) + cohort.n_in_variance
        products = np.zeros((len(cohort.traits), 1 + with_squares, len(self.block), n_lines))
        lines = np.empty((n_lines, _TILE_ROWS), np.float32)
        squares = np.empty((len(self.block) * with_squares, _TILE_ROWS), np.float32)
        for start in range(0, cohort.n_rows, _TILE_ROWS):
            powers = [(self.block.ravel()[start:], cohort.n_rows, self.code, centre, factor)]
            if with_squares:
                genotypes.squared_tile(self.block, self.code, start, self.scales, squares)
                powers.append(
                    (read_only(squares.ravel()), _TILE_ROWS, np.nan, np.zeros_like(centre), np.ones_like(centre))
                )
            for trait, of_trait in zip(cohort.traits, products, strict=True):
                genotypes.weighted_tile(cohort.covariates, trait.weights, start, lines)
                for power, out in zip(powers, of_trait, strict=True):
                    scores_by_column(*power, lines, 0, min(_TILE_ROWS, cohort.n_rows - start), out)
        return products


def scales_of(mean: Floats, low: Floats, high: Floats) -> Floats:
    """Each column's centre, factor and vertex. It is fitted as u = (g - centre) · factor, and as (u - vertex)².

    The vertex is at the heterozygotes, or for what cannot be genotypes, at the mean.
    """
    reach = np.maximum(high - mean, mean - low)
    factor = np.where(high > low, 1 / reach, 0.0)
    return np.column_stack([mean, factor, (1 - mean) * factor * are_genotypes(low, high)])


def are_genotypes(low: Floats, high: Floats) -> Array:
    return (low > -0.01) & (high < 2.01)  # probabilities are rounded


@cache
def _chebyshev(degree: int) -> tuple[Floats, Floats]:
    """Points from -1 to 1, with both ends, where calls pile up; and the matrix from power sums to their weights."""
    nodes = -np.cos(np.pi * np.arange(degree + 1) / degree)
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True))
