"""What the lasso asks of each tile of X. Runs on workers."""

from dataclasses import dataclass
from functools import reduce
from itertools import product
from operator import add
from typing import Any, NamedTuple

import numpy as np

from daskhet._blocks.dense import DenseBlock
from daskhet._data.readers import Reader
from daskhet._kernels import lasso
from daskhet._kernels.scores import scores_by_column, standardize_by_row
from daskhet._lasso.tiles import Tile
from daskhet._types import Array, Floats, Indices

_RUN_COLUMNS, _RUN_ROWS = 1024, 512  # tuned on the benchmark `lasso`


class Missing(NamedTuple):
    """What stands for a missing value besides NaN, and what each column has in its place."""

    code: float
    fill: Floats


@dataclass(frozen=True)
class ColumnMoments:
    """Of the values that are not missing, in the rows that have a weight."""

    weight: Floats
    mean: Floats
    squares: Floats
    n_missing: Floats
    probe: Floats  # the product with an arbitrary vector, which tells rows in another order apart

    def __add__(self, other: "ColumnMoments") -> "ColumnMoments":
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / np.where(weight > 0, weight, 1)
        squares = self.squares + other.squares + gap**2 * self.weight * share
        n_missing, probe = self.n_missing + other.n_missing, self.probe + other.probe
        return ColumnMoments(weight, self.mean + gap * share, squares, n_missing, probe)


@dataclass(frozen=True)
class Range:
    low: float
    high: float

    @classmethod
    def of(cls, values: Any) -> "Range":
        """Unsigned bytes count as signed, so that 255 shows as the code -1 that it may once have been."""
        values = values if isinstance(values, np.ndarray) else np.append(values.data, 0)
        values = values.view(np.int8) if values.dtype == np.uint8 else values
        return cls(float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None)))

    def __add__(self, other: "Range") -> "Range":
        return Range(float(np.fmin(self.low, other.low)), float(np.fmax(self.high, other.high)))


def moments(tile: Tile, reader: Reader, shared: tuple[float, Floats]) -> dict[Any, Any]:
    (code, weights), (left, right) = shared, tile.columns
    extremes, parts = Range(np.nan, np.nan), dict[int, Floats]()
    for rows, first, values in tile.blocks(reader):
        out = parts.setdefault(rows.start, np.zeros((5, right - left)))[:, first - left :][:, : values.shape[1]]
        extremes += Range.of(values)
        probe = np.cos(np.arange(rows.start, rows.stop)) * weights[rows]
        if isinstance(values, np.ndarray):
            for start in range(0, values.shape[1], _RUN_COLUMNS):
                block = DenseBlock.by_column(0, values[:, start : start + _RUN_COLUMNS])
                of_run = out[:, start:][:, : block.width]
                lasso.column_moments(block.flat, block.column_step, code, weights[rows], probe, of_run)
        else:
            out[:3], out[4] = _sparse_moments(values, weights[rows]), probe[probe != 0] @ values[probe != 0]
    return {left: reduce(add, (ColumnMoments(*part) for part in parts.values())), "range": extremes}


def _sparse_moments(matrix: Any, weights: Floats) -> Floats:
    matrix, weights, width = matrix[weights > 0].tocoo(), weights[weights > 0], matrix.shape[1]
    if not weights.size:
        return np.zeros((3, width))
    # About the first row, a constant column is exactly zero.
    origin, own, total = np.zeros(width), weights[matrix.row], weights.sum()
    origin[matrix.col[matrix.row == 0]] = matrix.data[matrix.row == 0]
    gaps, is_full = matrix.data - origin[matrix.col], np.bincount(matrix.col, minlength=width) == weights.size
    filled, once, twice = (np.bincount(matrix.col, own * gaps**k, width) for k in range(3))
    empty = np.where(is_full, 0.0, total - filled)
    once, twice = once - empty * origin, twice + empty * origin**2
    return np.array([np.full(width, total), origin + once / total, twice - once**2 / total])


def scores(tile: Tile, reader: Reader, shared: tuple[Missing, Floats, Array]) -> dict[Any, Any]:
    """The products of each standardized column with some lines.

    They only say which columns to hold, so single precision is enough, and twice as quick.
    """
    (code, fill), factor, lines = shared
    products = np.zeros((np.ptp(tile.columns), len(lines)))
    for rows, first, values in tile.blocks(reader):
        span, out = slice(first, first + values.shape[1]), products[first - tile.columns[0] :][: values.shape[1]]
        if not isinstance(values, np.ndarray):
            centring = np.outer(fill[span], lines[:, rows].sum(axis=1, dtype=np.float64))
            counted = np.flatnonzero(lines[:, rows].any(axis=0))
            out += (values[counted].T @ lines[:, rows].T[counted] - centring) * factor[span, None]
        elif (block := DenseBlock.of(0, values)).row_step == 1:
            arguments = code, fill[span], factor[span], lines, rows.start, len(values)
            scores_by_column(block.flat, block.column_step, *arguments, out)
        else:
            for top, left in product(range(0, len(values), _RUN_ROWS), range(0, block.width, _RUN_COLUMNS)):
                standard = np.empty(values[top : top + _RUN_ROWS, left : left + _RUN_COLUMNS].shape, np.float32)
                flat, at = block.flat[top * block.row_step + left :], first + left
                standardize_by_row(flat, block.row_step, code, fill[at:], factor[at:], standard)
                out[left : left + _RUN_COLUMNS] += (lines[:, rows.start + top :][:, : len(standard)] @ standard).T
    return {tile.columns[0]: products}


def columns(tile: Tile, reader: Reader, is_used: Array | None) -> dict[Any, Any]:
    """The wanted columns in the rows that are used, under the first row and column of each piece."""
    found = {}
    for rows, positions, values in tile.picks(reader):
        if is_used is not None:
            own = np.flatnonzero(is_used[rows])
            values = np.take(values, own, axis=1) if isinstance(values, np.ndarray) else values[:, own]
        found[rows.start, int(positions[0])] = values
    return found


def predictors(tile: Tile, reader: Reader, shared: tuple[Indices, Missing, Floats, bool]) -> dict[Any, Any]:
    """The wanted columns' share of both predictors, under the first of its rows."""
    wanted, (code, fill), effects, fills_nan = shared
    found, extremes = np.zeros((2, tile.edges[-1] - tile.edges[0])), Range(np.nan, np.nan)
    for rows, positions, values in tile.picks(reader):
        own, out = np.searchsorted(wanted, positions), found[:, rows.start - tile.edges[0] : rows.stop - tile.edges[0]]
        if not isinstance(values, np.ndarray):
            extremes += Range.of(values)
            out += effects[:, own] @ values - (effects[:, own] @ fill[own])[:, None]
            continue
        values = np.ascontiguousarray(values, held_type(values.dtype))
        extremes += Range.of(values)
        if fills_nan and values.dtype.kind == "f":
            values = np.where(np.isnan(values), fill[own, None], values)
        for coefficients, line in zip(effects[:, own], out, strict=True):
            lasso.combine(values, code, fill[own], np.ascontiguousarray(coefficients), line)
    return {tile.edges[0]: found, "range": extremes}


def coverage(tile: Tile, reader: Reader, shared: tuple[Indices, float, Floats]) -> dict[Any, Any]:
    """The count and the sum of each wanted column's calls; and for each row, the `shares` of those that it misses."""
    wanted, code, shares = shared
    assert tile.wanted is not None
    by_column, by_row = np.zeros((2, tile.wanted.size)), np.zeros((len(shares), tile.edges[-1] - tile.edges[0]))
    for rows, positions, values in tile.picks(reader):
        is_missing = (values != values) | (values == code)
        sums = (~is_missing).sum(axis=1), np.where(is_missing, 0, values).sum(axis=1, dtype=np.float64)
        by_column[:, np.searchsorted(tile.wanted, positions)] += sums
        columns, samples = np.nonzero(is_missing)
        for line, share in zip(by_row, shares[:, np.searchsorted(wanted, positions)], strict=True):
            line += np.bincount(samples + rows.start - tile.edges[0], share[columns], line.size)
    return {("columns", int(np.searchsorted(wanted, tile.wanted[0]))): by_column, ("rows", tile.edges[0]): by_row}


def held_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The narrowest that the kernels take."""
    return np.dtype({"?": np.uint8, "e": np.float32, "g": np.float64}.get(dtype.char, dtype.newbyteorder("=")))
