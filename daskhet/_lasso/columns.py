"""The columns of X as the lasso knows them: checked by a first read, and read again for their scores or values."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskhet._data.faults import LARGEST, describe_fault
from daskhet._data.sources import Source
from daskhet._errors import warn
from daskhet._lasso import reductions
from daskhet._lasso.reductions import Missing, Range
from daskhet._lasso.tiles import Tiles
from daskhet._types import Floats, Indices

_MANY_MISSING = 0.1
_CODES = (-1, -9, -99, -127, -128, -999)  # that other programs give a missing call


@dataclass(frozen=True)
class Columns:
    tiles: Tiles
    rows: Indices  # the rows of X that are used; all vectors are of those
    missing: Missing  # whose fills are the means
    spread: Floats  # standard deviations, with 0 for a constant
    are_calls: bool
    probe: Floats  # see `ColumnMoments`

    @classmethod
    def survey(cls, tiles: Tiles, rows: Indices, weights: Floats, are_calls: bool) -> "Columns":
        """Data that does not say whether it is genotypes is taken for them if it lies in 0 to 2, but for -1 or NaN."""
        source, whole = tiles.source, np.zeros(tiles.source.n_rows)
        whole[rows] = weights / weights.sum()
        code = missing_code(source)
        found, extremes = _moments(tiles, code, whole)
        if not are_calls:
            are_calls = source.row_entries is None and 1 < extremes.high <= 2 and extremes.low >= np.nan_to_num(code)
            if not are_calls:
                warn_of_codes(extremes, source)
            elif code == -1 and (share := found[3].sum() / (rows.size * source.width)) > _MANY_MISSING:
                warn(
                    f"X holds only -1, 0, 1 and 2, so it is taken for genotypes, of which {share:.0%} are missing "
                    "calls and get their column's mean. If -1 is a value, add 1 to X."
                )
        if code == -1 and not are_calls:
            code = np.nan
            found = _moments(tiles, code, whole)[0] if found[3].any() else found
        _, mean, squares, n_missing, probe = found
        columns = cls(tiles, rows, Missing(code, mean), np.sqrt(np.maximum(squares, 0)), bool(are_calls), probe)
        is_bad = ~(np.abs(mean) + columns.spread <= LARGEST) | ((n_missing > 0) & (not are_calls))
        for position in np.flatnonzero(is_bad)[:1]:
            [values] = columns.dense(np.array([position]), filled=False)
            row = int(np.argmax(np.nan_to_num(np.abs(values), nan=0 if are_calls else np.inf)))
            raise ValueError(describe_fault(f"X, {source.label(position)},", values[row], f"row {rows[row]}"))
        return columns

    def scores(self, lines: Floats) -> Floats:
        """In one read, the product of each line with each centred column."""
        sizes = np.maximum(np.abs(lines).max(axis=1), 1e-300)
        whole = np.zeros((len(lines), self.tiles.source.n_rows), np.float32)
        whole[:, self.rows] = lines / sizes[:, None]
        factor = np.divide(1, self.spread, out=np.zeros_like(self.spread), where=self.spread > 0)
        found = self.tiles.run(reductions.scores, (self.missing, factor, whole))
        products = np.concatenate([found.pop(first) for first in sorted(found)])
        products *= sizes
        products *= self.spread[:, None]
        return products.T

    def pieces(self, positions: Indices) -> Iterator[tuple[int, int, Any]]:
        """Some columns, which are in order, as pieces of columns by rows, with the first column and row of each."""
        is_used = np.zeros(self.tiles.source.n_rows, bool)
        is_used[self.rows] = True
        found = self.tiles.run(reductions.columns, None if is_used.all() else is_used, positions)
        for row, first in sorted(found):
            yield int(np.searchsorted(positions, first)), int(np.searchsorted(self.rows, row)), found.pop((row, first))

    def dense(self, positions: Indices, filled: bool = True) -> Floats:
        values = np.empty((positions.size, self.rows.size))
        for first, top, piece in self.pieces(positions):
            place = slice(first, first + piece.shape[0]), slice(top, top + piece.shape[1])
            values[place] = piece if isinstance(piece, np.ndarray) else piece.toarray()
        is_missing = np.isnan(values) | (values == self.missing.code)
        return np.where(is_missing, self.missing.fill[positions, None], values) if filled else values


def _moments(tiles: Tiles, code: float, weights: Floats) -> tuple[Floats, Range]:
    found = tiles.run(reductions.moments, (code, weights))
    extremes = found.pop("range")
    return np.hstack([list(vars(found[first]).values()) for first in sorted(found)]), extremes


def missing_code(source: Source) -> float:
    """What marks a missing call beside NaN, if it holds genotypes."""
    return -1.0 if source.dtype.kind == "i" and source.row_entries is None else np.nan


def warn_of_codes(extremes: Range, source: Source) -> None:
    if 1 < extremes.high <= 2 and extremes.low in _CODES:
        code = extremes.low % 256 if source.dtype == np.uint8 else extremes.low
        remedy = "replace it with NaN, or pass signed integers with -1 as missing"
        if source.row_entries is not None:
            remedy = "replace it with its column's mean, or pass a dense array: a sparse one has no missing calls"
        warn(
            f"X looks like genotypes but for {code:g}, and {code:g} is taken as a value. "
            f"If it marks a missing call, {remedy}."
        )
