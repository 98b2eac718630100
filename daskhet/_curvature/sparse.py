"""A predictor's sparse Gram matrix with its penalties, factored on the driver.

The largest category is eliminated level by level. What is left is factored as a dense matrix. If that is too large, the
other categories are first eliminated by conjugate gradients, and their share of the inverse is a seeded estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular

from daskhet._curvature.collinearity import independent_columns
from daskhet._curvature.entries import EntrySums, Slots
from daskhet._curvature.iterative import Iterative
from daskhet._curvature.layout import MOST_DENSE_ENTRIES, Layout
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
    excess: Floats | None = None  # with sampling weights, what the values gain if those are squared

    @classmethod
    def of(cls, layout: Layout, sums: Sequence[EntrySums], like: "SparseGram | None" = None) -> "SparseGram":
        """From those of the values and any excess. A predictor's all have the pattern of an earlier one, `like`."""
        runs, size = sums[0].joined.runs, layout.slots.size
        values, *excess = (np.concatenate([part[:, 0] for _, part in each.joined.runs]) for each in sums)
        if not np.isfinite(values).all():
            raise SingularError
        if like:
            return replace(like, values=values, excess=next(iter(excess), None))
        starts, columns, stop = np.zeros(size + 1, np.int64), np.empty(values.size, np.int32), 0
        for keys, _ in runs:
            pairs.unpack(keys, size, starts[1:], columns[stop : (stop := stop + keys.size)])
        return cls(layout, starts.cumsum(), columns, values, *excess)

    def joined(self, parts: Sequence[Floats]) -> Floats:
        """Values in its pattern, from those in each predictor's."""
        return parts[0]

    def with_mean(self, values: Floats) -> "SparseGram":
        """With other values for its first predictor."""
        _, *others = (upper[2] for _, upper in self.split(self.values))
        return replace(self, values=self.joined([values, *others]))

    def split(self, values: Floats) -> list[tuple[Slots, pairs.Upper]]:
        return [(self.layout.slots, (self.starts, self.columns, values))]

    def in_frame(self) -> Floats:
        """A copy of its values, where the largest category's are for its coefficients."""
        values = self.values.copy()
        if self.layout.lead_frame is not None:
            pairs.turn(self.starts, values, self.layout.lead.size, self.layout.lead_frame)
        return values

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
        values = self.values if layout.lead_frame is None else self.in_frame()
        return layout.joined(values[self.starts[: layout.lead.size]], of_rest)

    @cached_property
    def dense(self) -> Floats:
        """Over the coefficients, if there are no levels."""
        dense = self.layout.coding.T @ (self.whole_rest @ self.layout.coding)
        return dense.toarray() if sparse.issparse(dense) else dense

    def times(self, coefficients: Floats) -> Floats:
        product = np.zeros(self.layout.slots.size)
        pairs.multiply((self.starts, self.columns, self.values), self.layout.to_entries(coefficients), product)
        return self.layout.from_entries(product)

    def matrix(self, is_whole: bool = True) -> Any:
        """Over the coefficients: all of it, or what lies within a level of the largest category, and the diagonal."""
        layout, n = self.layout, self.layout.lead.size
        values = self.values if layout.lead_frame is None else self.in_frame()
        upper = sparse.csr_array((values, self.columns, self.starts))
        upper, order = upper if is_whole else upper[:n, :n], np.argsort(np.append(layout.lead, layout.rest))
        whole = upper + sparse.triu(upper, 1).T
        if not is_whole:
            parts = [whole, sparse.diags_array(self.diagonal[layout.rest])]
            return sparse.csr_array(sparse.block_diag(parts))[order][:, order]
        coding = sparse.block_diag([sparse.eye_array(n), sparse.csr_array(layout.coding)], "csc")[:, order]
        return sparse.csr_array(coding.T @ whole @ coding)


class Factored:
    _through: Floats  # the regression of the few coefficients on the many

    def __init__(self, gram: SparseGram, precisions: Floats, kept: Array | None) -> None:
        """Of the `kept` coefficients. None is all but those that earlier ones explain."""
        layout, is_first = gram.layout, kept is None
        kept = ~layout.is_held if kept is None else kept
        self.gram, self.precisions, self.kept = gram, precisions, kept.copy()
        values = gram.in_frame() if layout.leading[1:] else gram.values
        self._factor, self._pivots = (gram.starts, gram.columns, values), precisions[layout.lead]
        is_sampled, is_kept = layout.is_sampled[layout.rest], kept[layout.rest]
        self._many, self._few = np.flatnonzero(is_sampled & is_kept), np.flatnonzero(~is_sampled & is_kept)
        self._is_sampled = bool(is_sampled.any()) or layout.coding.shape[0] > MOST_DENSE_ENTRIES
        is_dense = bool(layout.lead.size) and not self._is_sampled
        rest = np.zeros((layout.coding.shape[0],) * 2) if is_dense else _NOTHING
        if is_dense:
            rest[gram.rest[1]] = gram.rest[0]
        # A million levels leave a rounding error of 1e-10, which would pass for a column that they do not explain.
        lost, floors = np.zeros_like(rest) if is_first else _NOTHING, np.where(kept[layout.lead], 0.0, np.inf)
        if is_first:  # a level's slope is explained where its variable never changes
            floors += _ROUNDING * values[gram.starts[: layout.lead.size]] * layout.is_absorbed[layout.lead]
        pairs.eliminate(self._factor, self._pivots, floors, rest, lost)
        if is_first:
            rest += lost
        self.kept[layout.lead] = np.isfinite(self._pivots)

        if self._is_sampled:
            dense = self._eliminate_many()
        elif is_dense:
            coding = layout.coding[:, self._few].T
            rest[np.diag_indices_from(rest)] /= 2
            dense = (half := coding @ (coding @ rest).T) + half.T
        else:
            dense = gram.dense[np.ix_(self._few, self._few)]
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
    def local(self) -> tuple[Floats, list[Floats]]:
        """The inverse's diagonal, and its value in each level for each of `Layout.pairs`. The rest is too much."""
        if self.gram.layout.lead.size:
            self.inverse()
            return self.local
        diagonal = np.zeros(self.gram.layout.size)
        diagonal[self.gram.layout.rest[self._few]] = np.diag(self._dense_inverse())
        return diagonal, []

    @property
    def diagonal(self) -> Floats:
        return self.local[0]

    def inverse(self) -> Floats:
        """Over the entries, wherever the Gram matrix has a value."""
        gram, layout, n = self.gram, self.gram.layout, self.gram.layout.lead.size
        values, diagonal = np.zeros(gram.values.size), np.zeros(layout.rest.size)
        if self._is_sampled:
            root = self._root()
            exact = root[:, : self._few.size]
            diagonal = np.einsum("ij,ij->i", exact, exact)
            diagonal[self._many] += 0 if self.is_exact else self._iterative.probed.diagonal
            pairs.invert(self._factor, self._pivots, _NOTHING, values)
            pairs.add_products(
                gram.starts, gram.columns, self._back_substituted(np.zeros((n, root.shape[1])), root), values
            )
        else:
            dense = self._dense_inverse()
            diagonal[self._few], coding = np.diag(dense), layout.coding[:, self._few]
            rest = coding @ (coding @ dense).T
            values[gram.starts[n] :] = rest[gram.rest[1]]
            pairs.invert(self._factor, self._pivots, np.ascontiguousarray(rest), values)
        links, places = [], np.empty(layout.size if layout.ties else 0, np.intp)
        if layout.ties:
            places[layout.lead], places[layout.rest] = np.arange(n), np.arange(layout.rest.size)
        for pair in layout.pairs:
            one, other = (places[layout.penalized[k]] for k in pair)
            if not self.kept[layout.penalized[pair[0]][0]]:
                links.append(np.zeros(one.size))
            elif layout.owners[pair[0]] in layout.leading:
                links.append(values[gram.starts[np.minimum(one, other)] + np.abs(one - other)])
            elif self._is_sampled:
                # The products of the probes are rearranged so that their noise vanishes with the later one's spread.
                probed, (a, b) = self._iterative.probed, np.searchsorted(self._many, [one, other])
                sampled = np.einsum("ij,ij->i", probed.root[a] + probed.plain[a], probed.root[b] - probed.plain[b])
                links.append(np.einsum("ij,ij->i", exact[one], exact[other]) + sampled)
            else:
                links.append(dense[np.searchsorted(self._few, one), np.searchsorted(self._few, other)])
        self.local = layout.joined(values[gram.starts[:n]], diagonal), links
        if layout.lead_frame is not None:
            pairs.turn(gram.starts, values, n, np.ascontiguousarray(layout.lead_frame.T))
        return values

    def whitened(self, gram: SparseGram, diagonal: Floats) -> Floats:
        """Another matrix, where this one is the identity. Only if there are no levels."""
        dense = gram.dense[np.ix_(self._few, self._few)] + np.diag(diagonal[gram.layout.rest[self._few]])
        return solve_triangular(self._cholesky, solve_triangular(self._cholesky, dense, lower=True).T, lower=True)

    def _dense_inverse(self) -> Floats:
        half = lapack.dpotri(self._cholesky, lower=True)[0] if self._few.size else _NOTHING
        return half + np.tril(half, -1).T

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
        parts = (few[start : start + _SUMMED_LEVELS] for start in range(0, max(n, 1), _SUMMED_LEVELS))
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
