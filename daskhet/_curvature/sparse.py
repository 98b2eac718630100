"""A predictor's sparse Gram matrix with its penalties, factored on the driver.

The largest category is eliminated level by level. What is left is factored as a dense matrix. If that is too large, the
other categories are first eliminated by conjugate gradients, and their share of the inverse is a seeded estimate.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from daskhet._curvature.collinearity import independent_columns
from daskhet._curvature.entries import EntrySums
from daskhet._curvature.iterative import Iterative
from daskhet._curvature.layout import Layout
from daskhet._kernels import pairs
from daskhet._types import Array, Floats

_ROUNDING = 1e-11  # a column is explained if elimination leaves less than this share of its sum of squares
_SUMMED_LEVELS = 8192  # at a time, which keeps the rounding error within that
_NOTHING = np.empty((0, 0))


class SingularError(Exception):
    """Rounding has swallowed a direction that was there at the start."""


@dataclass(frozen=True)
class SparseGram:
    """The upper half, over a predictor's entries."""

    layout: Layout
    starts: Array
    columns: Array
    values: Floats

    @classmethod
    def of(cls, layout: Layout, sums: EntrySums, like: "SparseGram | None" = None) -> "SparseGram":
        """All of a predictor's have their entries in the same places, so one may be `like` an earlier one."""
        runs, size = sums.joined.runs, layout.slots.size
        if not np.isfinite(values := np.concatenate([part[:, 0] for _, part in runs])).all():
            raise SingularError
        if like:
            return replace(like, values=values)
        starts, columns, stop = np.zeros(size + 1, np.int64), np.empty(values.size, np.int32), 0
        for keys, _ in runs:
            pairs.unpack(keys, size, starts[1:], columns[stop : (stop := stop + keys.size)])
        return cls(layout, starts.cumsum(), columns, values)

    @cached_property
    def rest(self) -> tuple[Floats, tuple[Array, Array]]:
        """The values beyond the largest category, with their rows and columns there."""
        n, start = self.layout.lead.size, self.starts[self.layout.lead.size]
        rows = np.repeat(np.arange(self.layout.slots.size - n), np.diff(self.starts[n:]))
        return self.values[start:], (rows, self.columns[start:] - n)

    @cached_property
    def whole_rest(self) -> Any:
        upper = sparse.csr_array(self.rest, (self.layout.coding.shape[0],) * 2)
        return upper + sparse.triu(upper, 1).T

    @cached_property
    def diagonal(self) -> Floats:
        layout = self.layout
        of_rest = (layout.coding * (self.whole_rest @ layout.coding)).sum(axis=0)
        return layout.joined(self.values[self.starts[: layout.lead.size]], of_rest)

    def times(self, coefficients: Floats) -> Floats:
        product = np.zeros(self.layout.slots.size)
        pairs.multiply((self.starts, self.columns, self.values), self.layout.to_entries(coefficients), product)
        return self.layout.from_entries(product)

    def matrix(self) -> Any:
        """All of it, over the coefficients."""
        layout, upper = self.layout, sparse.csr_array((self.values, self.columns, self.starts))
        coding = sparse.block_diag([sparse.eye_array(layout.lead.size), sparse.csr_array(layout.coding)], "csc")
        coding = coding[:, np.argsort(np.append(layout.lead, layout.rest))]
        return sparse.csr_array(coding.T @ (upper + sparse.triu(upper, 1).T) @ coding)


class Factored:
    _through: Floats  # the regression of the few coefficients on the many

    def __init__(self, gram: SparseGram, precisions: Floats, kept: Array | None) -> None:
        """Of the `kept` coefficients. None is all but those that earlier ones explain."""
        layout, is_first = gram.layout, kept is None
        kept = ~layout.is_held if kept is None else kept
        self.gram, self.precisions, self.kept = gram, precisions, kept.copy()
        values = gram.values.copy() if layout.lead.size and layout.slots.coded[0][0][1:] else gram.values
        self._factor, self._pivots = (gram.starts, gram.columns, values), precisions[layout.lead]
        is_sampled, is_kept = layout.is_sampled[layout.rest], kept[layout.rest]
        self._many, self._few = np.flatnonzero(is_sampled & is_kept), np.flatnonzero(~is_sampled & is_kept)
        self._is_sampled = bool(is_sampled.any())
        rest = _NOTHING if self._is_sampled else np.zeros((layout.coding.shape[0],) * 2)
        if not self._is_sampled:
            rest[gram.rest[1]] = gram.rest[0]
        # A million levels leave a rounding error of 1e-10, which would pass for a column that they do not explain.
        lost = np.zeros_like(rest) if is_first else _NOTHING
        pairs.eliminate(self._factor, self._pivots, np.where(kept[layout.lead], 0.0, np.inf), rest, lost)
        rest += lost if is_first else 0
        self.kept[layout.lead] = np.isfinite(self._pivots)

        if self._is_sampled:
            dense = self._eliminate_many()
        else:
            coding = layout.coding[:, self._few].T
            dense = coding @ (coding @ (rest + np.triu(rest, 1).T)).T
        few = layout.rest[self._few]
        dense[np.diag_indices_from(dense)] += precisions[few]
        if is_first:
            chosen = _independent(dense, gram.diagonal[few], layout.is_absorbed[few], precisions[few] > 0)
            self.kept[few], self._few, dense = chosen, self._few[chosen], dense[np.ix_(chosen, chosen)]
            if self._is_sampled:
                self._through = self._through[:, chosen]
        self._cholesky, failed = lapack.dpotrf(dense, lower=True, clean=True)
        if failed or not np.isfinite(np.diag(self._cholesky)).all():
            raise SingularError

    @property
    def is_exact(self) -> bool:
        return not self._many.size

    @property
    def rank(self) -> float:
        return float(self.kept.sum() + (0 if self.is_exact else self._iterative.probed.rank - self._many.size))

    @cached_property
    def log_determinant(self) -> float:
        exact = np.log(self._pivots[np.isfinite(self._pivots)]).sum() + 2 * np.log(np.diag(self._cholesky)).sum()
        return float(exact + (0 if self.is_exact else self._iterative.probed.log_determinant))

    def solve(self, right: Floats) -> Floats:
        layout, n = self.gram.layout, self.gram.layout.lead.size
        given = right[:, None] if right.ndim == 1 else right
        x = np.zeros((layout.slots.size, given.shape[1]))
        x[:n] = given[layout.lead]
        pairs.substitute(self._factor, self._pivots, x, True)
        reduced = given[layout.rest] + layout.coding.T @ x[n:]
        rest = np.zeros_like(reduced)
        if self._few.size and right.size:
            of_few = reduced[self._few] - (self._through.T @ reduced[self._many] if self._is_sampled else 0)
            rest[self._few] = lapack.dpotrs(self._cholesky, of_few, lower=True)[0]
        if self._many.size:
            rest[self._many] = self._iterative.solve(reduced[self._many]) - self._through @ rest[self._few]
        return layout.joined(self._back_substituted(x[:n] / self._pivots[:, None], rest)[:n], rest).reshape(right.shape)

    @cached_property
    def diagonal(self) -> Floats:
        """Of the inverse, whose other values are too many to keep."""
        return self.inverse()[1]

    def inverse(self) -> tuple[pairs.Upper, Floats]:
        """Over the entries, wherever the Gram matrix has a value; and its diagonal over the coefficients."""
        gram, coding, n = self.gram, self.gram.layout.coding, self.gram.layout.lead.size
        values, diagonal = np.zeros(gram.values.size), np.zeros(coding.shape[1])
        if self._is_sampled:
            root = self._root()
            diagonal = np.einsum("ij,ij->i", root, root)
            pairs.invert(self._factor, self._pivots, _NOTHING, values)
            root = self._back_substituted(np.zeros((n, root.shape[1])), root)
            pairs.add_products(gram.starts, gram.columns, root, values)
        else:
            half = lapack.dpotri(self._cholesky, lower=True)[0] if self._few.size else _NOTHING
            diagonal[self._few], coding = np.diag(half), coding[:, self._few]
            rest = coding @ (coding @ (half + np.tril(half, -1).T)).T
            values[gram.starts[n] :] = rest[gram.rest[1]]
            pairs.invert(self._factor, self._pivots, np.ascontiguousarray(rest), values)
        self.diagonal = gram.layout.joined(values[gram.starts[:n]], diagonal)
        return (gram.starts, gram.columns, values), self.diagonal

    def _back_substituted(self, lead: Floats, rest: Floats) -> Floats:
        x = np.ascontiguousarray(np.concatenate([lead, self.gram.layout.coding @ rest]))
        pairs.substitute(self._factor, self._pivots, x, False)
        return x

    def _eliminate_many(self) -> Floats:
        layout, n = self.gram.layout, self.gram.layout.lead.size
        starts, columns, values = self._factor
        upper = sparse.csr_array((values[: starts[n]], columns[: starts[n]], starts[: n + 1]), (n, layout.slots.size))
        removed = sparse.diags_array(self._pivots**-0.5) @ upper[:, n:] @ layout.coding
        whole = (layout.coding.T @ self.gram.whole_rest @ layout.coding).tocsr()
        many, few = removed[:, self._many], removed[:, self._few]
        before = whole[self._many][:, self._many] + sparse.diags_array(self.precisions[layout.rest[self._many]])
        diagonal = before.diagonal() - (many * many).sum(axis=0)
        diagonal[diagonal <= _ROUNDING * before.diagonal()] = 0
        if (np.diff(many.indptr) ** 2.0).sum() < 8 * many.nnz:  # as where few workers move between firms
            self._iterative = Iterative((before - many.T @ many).__matmul__, diagonal)
        else:
            self._iterative = Iterative(lambda x: before @ x - many.T @ (many @ x), diagonal)
        across = (whole[self._many][:, self._few] - many.T @ few).toarray()
        self._through = self._iterative.solve(across)
        parts = (few[start : start + _SUMMED_LEVELS] for start in range(0, n, _SUMMED_LEVELS))
        return (
            whole[self._few][:, self._few] - sum(part.T @ part for part in parts)
        ).toarray() - across.T @ self._through

    def _root(self) -> Floats:
        """Its product with itself is the inverse beyond the largest category."""
        exact = lapack.dtrtri(self._cholesky, lower=True)[0].T if self._few.size else _NOTHING
        sampled = np.empty((0, 0)) if self.is_exact else self._iterative.probed.root
        root = np.zeros((self.gram.layout.coding.shape[1], len(exact) + sampled.shape[1]))
        root[self._few, : len(exact)] = exact
        root[self._many] = np.hstack([-self._through @ exact, sampled])
        return root


def _independent(dense: Floats, squares: Floats, is_absorbed: Array, is_penalized: Array) -> Array:
    """Any absorbed levels that span the others will do, and they come before the ordinary columns."""
    kept, levels = is_penalized.copy(), np.flatnonzero(is_absorbed & (np.diag(dense) > 10 * _ROUNDING * squares))
    free = np.flatnonzero(~is_absorbed & ~is_penalized)
    left = dense[np.ix_(free, free)]
    if levels.size:
        sizes = np.sqrt(squares[levels])
        unit = dense[np.ix_(levels, levels)] / np.outer(sizes, sizes)
        factor, order, rank, _ = lapack.dpstrf(unit, 10 * _ROUNDING, lower=True)
        order = order[:rank] - 1
        kept[levels[order]] = True
        scaled = dense[np.ix_(levels[order], free)] / sizes[order, None]
        explained = solve_triangular(factor[:rank, :rank], scaled, lower=True)
        left = left - explained.T @ explained
    kept[free] = independent_columns(left, np.zeros(free.size), _ROUNDING * squares[free])
    return kept
