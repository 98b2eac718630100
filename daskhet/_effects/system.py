"""A predictor's Gram matrix with its penalties, factored on the driver.

The largest category is eliminated level by level. What is left is factored as a dense matrix. If that is too large, the
other categories are first eliminated by conjugate gradients, and their share of the inverse is a seeded estimate.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack, solve_triangular

from daskhet._effects.iterative import Iterative
from daskhet._effects.layout import Layout
from daskhet._effects.sums import Pairs
from daskhet._kernels import pairs
from daskhet._model.collinearity import independent_columns
from daskhet._types import Array, Floats

_ROUNDING = 1e-11  # a column is explained if elimination leaves less than this share of its sum of squares
_NOTHING = np.empty((0, 0))


class SingularError(Exception):
    """Rounding has swallowed a direction that was there at the start."""


@dataclass(frozen=True)
class Gram:
    """Over a predictor's entries, and last a response."""

    layout: Layout
    starts: Array
    columns: Array
    values: Floats

    @classmethod
    def of(cls, layout: Layout, found: Pairs) -> "Gram":
        size = layout.slots.size
        rows = found.keys // size
        starts = np.append(0, np.cumsum(np.bincount(rows, minlength=size)))
        return cls(layout, starts, (found.keys - rows * size).astype(np.int32), found.sums)

    @property
    def score(self) -> Floats:
        return self.layout.from_entries(np.where(np.diff(self.starts) > 0, self.values[self.starts[1:] - 1], 0))

    @cached_property
    def rest(self) -> Any:
        """The upper half beyond the largest category."""
        n, size = self.layout.n_lead, self.layout.slots.size
        own = slice(self.starts[n], None)
        return sparse.csr_array((self.values[own], self.columns[own] - n, self.starts[n:] - own.start), (size - n,) * 2)

    @cached_property
    def diagonal(self) -> Floats:
        coding = self.layout.coding
        others = (coding * (_whole(self.rest) @ coding)).sum(axis=0)
        return np.append(self.values[self.starts[: self.layout.n_lead]], others)

    def times(self, theta: Floats) -> Floats:
        upper, x = sparse.csr_array((self.values, self.columns, self.starts)), self.layout.to_entries(theta)
        return self.layout.from_entries(upper @ x + upper.T @ x - upper.diagonal() * x)


class Factored:
    _through: Floats  # the regression of the few parameters on the many

    def __init__(self, gram: Gram, penalties: Floats, kept: Array, is_first: bool = False) -> None:
        """Of the `kept` parameters. The first time, those that earlier ones explain are left out as well."""
        layout, n = gram.layout, gram.layout.n_lead
        self.gram, self.penalties, self.kept = gram, penalties, kept.copy()
        self._factor, self._pivots = (gram.starts, gram.columns, gram.values.copy()), penalties[:n].copy()
        self._many = np.flatnonzero((layout.is_sampled & kept)[n:])
        self._few = np.flatnonzero((~layout.is_sampled & kept)[n:])
        self._is_sampled = bool(layout.is_sampled.any())
        rest = _NOTHING if self._is_sampled else gram.rest.toarray()
        pairs.eliminate(self._factor, self._pivots, np.where(kept[:n], 0.0, np.inf), rest)
        self.kept[:n] = np.isfinite(self._pivots)

        if self._is_sampled:
            dense = self._eliminate_many()
        else:
            coding = layout.coding[:, self._few].T
            dense = coding @ (coding @ (rest + np.triu(rest, 1).T)).T
        dense[np.diag_indices_from(dense)] += penalties[n + self._few]
        if is_first:
            own = n + self._few
            chosen = _independent(dense, gram.diagonal[own], layout.is_absorbed[own], penalties[own] > 0)
            self.kept[own], self._few, dense = chosen, self._few[chosen], dense[np.ix_(chosen, chosen)]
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
        return float(self.kept.sum() + (0 if self.is_exact else self._iterative.sample.rank - self._many.size))

    @cached_property
    def log_determinant(self) -> float:
        exact = np.log(self._pivots[np.isfinite(self._pivots)]).sum() + 2 * np.log(np.diag(self._cholesky)).sum()
        return float(exact + (0 if self.is_exact else self._iterative.sample.log_determinant))

    def solve(self, right: Floats) -> Floats:
        layout, n = self.gram.layout, self.gram.layout.n_lead
        given = right[:, None] if right.ndim == 1 else right
        x = np.zeros((layout.slots.size, given.shape[1]))
        x[:n] = given[:n]
        pairs.substitute(self._factor, n, x, True)
        reduced, others = given[n:] + layout.coding.T @ x[n:], np.zeros_like(given[n:])
        if self._few.size:
            own = reduced[self._few] - (self._through.T @ reduced[self._many] if self._is_sampled else 0)
            others[self._few] = cho_solve((self._cholesky, True), own, check_finite=False)
        if self._many.size:
            others[self._many] = self._iterative.solve(reduced[self._many]) - self._through @ others[self._few]
        return np.concatenate([self._spread(x[:n] / self._pivots[:, None], others)[:n], others]).reshape(right.shape)

    @cached_property
    def inverse(self) -> tuple[pairs.Upper, Floats]:
        """Over the entries, wherever the Gram matrix has a value; and its diagonal over the parameters."""
        gram, coding, n = self.gram, self.gram.layout.coding, self.gram.layout.n_lead
        values, diagonal = np.zeros(gram.values.size), np.zeros(coding.shape[1])
        if self._is_sampled:
            root = self._root()
            diagonal = np.einsum("ij,ij->i", root, root)
            pairs.invert(self._factor, self._pivots, _NOTHING, values)
            pairs.add_products(gram.starts, gram.columns, self._spread(np.zeros((n, root.shape[1])), root), values)
        else:
            half = lapack.dpotri(self._cholesky, lower=True)[0] if self._few.size else _NOTHING
            diagonal[self._few], coding = np.diag(half), coding[:, self._few]
            rest, pattern = coding @ (coding @ (half + np.tril(half, -1).T)).T, gram.rest.tocoo()
            values[gram.starts[n] :] = rest[pattern.row, pattern.col]
            pairs.invert(self._factor, self._pivots, np.ascontiguousarray(rest), values)
        return (gram.starts, gram.columns, values), np.append(values[gram.starts[:n]], diagonal)

    def _spread(self, lead: Floats, others: Floats) -> Floats:
        x = np.ascontiguousarray(np.concatenate([lead, self.gram.layout.coding @ others]))
        pairs.substitute(self._factor, len(lead), x, False)
        return x

    def _eliminate_many(self) -> Floats:
        layout, n = self.gram.layout, self.gram.layout.n_lead
        starts, columns, values = self._factor
        upper = sparse.csr_array((values[: starts[n]], columns[: starts[n]], starts[: n + 1]), (n, layout.slots.size))
        removed = sparse.diags_array(np.sqrt(np.where(self.kept[:n], self._pivots, 0))) @ upper[:, n:] @ layout.coding
        whole = (layout.coding.T @ _whole(self.gram.rest) @ layout.coding).tocsr()
        many, few = removed[:, self._many], removed[:, self._few]
        own = whole[self._many][:, self._many] + sparse.diags_array(self.penalties[n + self._many])
        diagonal = own.diagonal() - (many * many).sum(axis=0)
        diagonal[diagonal <= _ROUNDING * own.diagonal()] = 0
        if (np.diff(many.indptr) ** 2.0).sum() < 8 * many.nnz:  # as where few workers move between firms
            self._iterative = Iterative((own - many.T @ many).__matmul__, diagonal)
        else:
            self._iterative = Iterative(lambda x: own @ x - many.T @ (many @ x), diagonal)
        across = (whole[self._many][:, self._few] - many.T @ few).toarray()
        self._through = self._iterative.solve(across)
        return (whole[self._few][:, self._few] - few.T @ few).toarray() - across.T @ self._through

    def _root(self) -> Floats:
        """Its product with itself is the inverse beyond the largest category."""
        exact = lapack.dtrtri(self._cholesky, lower=True)[0].T if self._few.size else _NOTHING
        sampled = np.empty((0, 0)) if self.is_exact else self._iterative.sample.root
        root = np.zeros((self.gram.layout.coding.shape[1], len(exact) + sampled.shape[1]))
        root[self._few, : len(exact)] = exact
        root[self._many] = np.hstack([-self._through @ exact, sampled])
        return root


def _whole(upper: Any) -> Any:
    return upper + sparse.triu(upper, 1).T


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
