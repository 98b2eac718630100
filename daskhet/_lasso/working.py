"""The columns that are held in memory, dense or sparse. Each has a slot, and is centred on its mean when it is used."""

from abc import ABC, abstractmethod
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse

from daskhet._kernels import lasso
from daskhet._lasso.columns import Columns
from daskhet._lasso.cores import Cores, count_parts
from daskhet._lasso.reductions import held_type
from daskhet._types import Array, Floats, Indices


class WorkingSet(ABC):
    def __init__(self, columns: Columns, budget: int, cores: Cores, column_bytes: float) -> None:
        self.columns, self.budget, self.cores = columns, budget, cores
        self.capacity = int(min(budget // column_bytes, columns.spread.size))
        self.positions = np.empty(0, np.intp)  # of each slot's column
        self.fill = np.empty(0)

    @staticmethod
    def of(columns: Columns, budget: int, cores: Cores) -> "WorkingSet":
        return (_Dense if columns.tiles.source.row_entries is None else _Sparse)(columns, budget, cores)

    def hold(self, wanted: Indices) -> None:
        """Let go of the other columns, and read those that are new."""
        kept, new = np.isin(self.positions, wanted), np.setdiff1d(wanted, self.positions)
        self.positions = np.concatenate([self.positions[self._keep(kept)], new])
        self.fill = self.columns.missing.fill[self.positions]
        self._add(new, int(kept.sum()))

    def parts(self, slots: Indices, most: float = np.inf) -> list[Indices]:
        """Runs of them that are each worth a thread."""
        return [slots]

    @abstractmethod
    def combine(self, coefficients: Floats) -> Floats:
        """The sum of the centred columns times their coefficients."""

    @abstractmethod
    def products(self, u: Floats, v: Floats) -> Floats:
        """Of each centred column with `u` and with `v`."""

    @abstractmethod
    def lines(self, slots: Indices, rows: slice) -> Floats:
        """Some rows of some centred columns."""

    @abstractmethod
    def sweep(self, centre: Floats, *arguments: Any) -> None:
        """See `dense_sweep`."""

    @abstractmethod
    def _keep(self, kept: Array) -> Indices:
        """Move the kept columns to the first slots, and say where each was."""

    @abstractmethod
    def _add(self, positions: Indices, first_slot: int) -> None: ...


class _Dense(WorkingSet):
    def __init__(self, columns: Columns, budget: int, cores: Cores) -> None:
        dtype = held_type(columns.tiles.source.dtype)
        super().__init__(columns, budget, cores, columns.rows.size * dtype.itemsize)
        self._values = np.empty((self.capacity, columns.rows.size), dtype)  # a page costs nothing until it is written
        self._code = columns.missing.code

    def combine(self, coefficients: Floats) -> Floats:
        def of_part(slots: Indices) -> Floats:
            total, chosen = np.zeros(self._values.shape[1]), np.zeros(coefficients.size)
            chosen[slots] = coefficients[slots]
            lasso.combine(self._values, self._code, self.fill, chosen, total)
            return total

        return reduce(add, self.cores.map(of_part, self.parts(np.flatnonzero(coefficients))))

    def products(self, u: Floats, v: Floats) -> Floats:
        def of_part(slots: Indices) -> Floats:
            first, products = slots[0] if slots.size else 0, np.empty((2, slots.size))
            lasso.products(self._values[first:], self._code, self.fill[first : first + slots.size], u, v, products)
            return products

        return np.hstack(self.cores.map(of_part, self.parts(np.arange(self.fill.size))))

    def parts(self, slots: Indices, most: float = np.inf) -> list[Indices]:
        count = int(min(count_parts(slots.size * self._values.shape[1]), most))
        return np.array_split(slots, count) if count > 1 else [slots]

    def lines(self, slots: Indices, rows: slice) -> Floats:
        values = self._values[slots, rows]
        return np.where(values == self._code, 0.0, values - self.fill[slots, None])

    def sweep(self, centre: Floats, *arguments: Any) -> None:
        lasso.dense_sweep(self._values, self._code, self.fill, centre, *arguments)

    def _keep(self, kept: Array) -> Indices:
        count = int(kept.sum())
        origins, holes = np.arange(count), np.flatnonzero(~kept[:count])
        origins[holes] = count + np.flatnonzero(kept[count:])
        for hole in holes:
            self._values[hole] = self._values[origins[hole]]
        return origins

    def _add(self, positions: Indices, first_slot: int) -> None:
        for first, top, piece in self.columns.pieces(positions):
            slots = slice(first_slot + first, first_slot + first + len(piece))
            own = self._values[slots, top : top + piece.shape[1]]
            own[:] = piece
            if self.columns.are_calls and own.dtype.kind == "f":
                np.copyto(own, self.fill[slots, None], where=np.isnan(own))


class _Sparse(WorkingSet):
    def __init__(self, columns: Columns, budget: int, cores: Cores) -> None:
        source = columns.tiles.source
        super().__init__(columns, budget, cores, 8 + source.n_rows * source.row_bytes(source.width) / source.width)
        self._values = sparse.csr_array((0, columns.rows.size))

    def combine(self, coefficients: Floats) -> Floats:
        moved = np.flatnonzero(coefficients)
        return coefficients[moved] @ self._values[moved] - coefficients @ self.fill

    def products(self, u: Floats, v: Floats) -> Floats:
        return np.array([self._values @ line - self.fill * line.sum() for line in (u, v)])

    def lines(self, slots: Indices, rows: slice) -> Floats:
        return self._values[slots][:, rows].toarray() - self.fill[slots, None]

    def sweep(self, centre: Floats, *arguments: Any) -> None:
        lasso.sparse_sweep((self._values.indptr, self._values.indices, self._values.data), centre, *arguments)

    def _keep(self, kept: Array) -> Indices:
        self._values = self._values[np.flatnonzero(kept)]
        return np.flatnonzero(kept)

    def _add(self, positions: Indices, first_slot: int) -> None:
        if pieces := [piece for _, _, piece in self.columns.pieces(positions)]:  # each has all of the columns
            self._values = sparse.vstack([self._values, sparse.hstack(pieces)], "csr")
