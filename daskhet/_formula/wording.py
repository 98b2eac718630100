"""Tells of a fit's columns and rows by the formula's terms, the table's levels and the file's lines."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np

from daskhet._fitting.notices import Wording, some
from daskhet._formula.design import Design, Term
from daskhet._formula.engine import ROW_BITS
from daskhet._formula.factors import Factor
from daskhet._formula.groupings import Grouping
from daskhet._formula.nodes import Column
from daskhet._solvers.point import Degeneracy
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.table import Batch, in_formula, quote


@dataclass(frozen=True)
class FormulaWording(Wording):
    table: PartitionedTable
    designs: Sequence[Design]  # of each predictor
    names: Sequence[str]
    groupings: Sequence[Grouping]

    def column(self, position: int) -> str:
        return repr(self.names[position])

    def row(self, number: int) -> str:
        return str(next(self._take([number])).places.at(0))

    def blame(self, degeneracy: Degeneracy, column: str | None) -> str:
        if not degeneracy.rows:
            exact = "If the response is an exact function of the terms, there is no variance to model"
            return f"{exact}; else use fewer terms or more rows."
        blamed = list(self._take(sorted(degeneracy.rows)))
        first, *next_two = (row.places.at(0) for row in blamed[:3])
        others = (str(place.absolute if place.origin.source == first.origin.source else place) for place in next_two)
        places = some([str(first), *others], degeneracy.n_rows)
        terms = [*self.designs[1].terms, *(self.designs[0].terms if degeneracy.is_separation else ())]
        levels = self._rare_levels(terms, blamed, degeneracy.n_rows)
        if degeneracy.is_separation and not levels:
            return f"The rows are {places}. Drop them, or leave out the term that sets them apart."
        if levels:
            term, cause = next(iter(levels.values())), f"The cause is {some(list(levels))}, on {places}."
            shrink = f"shrink them with (1 | {term}) in place of that term."
            in_variance = (
                f"give the variance a formula (--variance) that shrinks them, with (1 | {term}) in place of that term, "
                "or that leaves it out, such as variance='~ 1'."
            )
            remedy = shrink if degeneracy.is_separation else in_variance
            return f"{cause} Merge such levels with others, drop their rows, or {remedy}"
        for grouping in self.groupings:
            if len(labels := dict.fromkeys(grouping.label(row, 0) for row in blamed)) <= 3:
                places += f", where {grouping.name} is {' or '.join(map(quote, labels))}"
        what = f"{column}, which sets them apart," if column else "the terms that set them apart"
        return f"The rows are {places}. Drop them, or leave {what} out of the variance's formula (--variance)."

    def _take(self, rows: Sequence[int]) -> Iterator[Batch]:
        """A batch for each of some fitted rows, which are in order."""
        for partition, numbers in groupby(rows, lambda row: row >> ROW_BITS):
            wanted = np.array(list(numbers)) - (partition << ROW_BITS)
            for batch in self.table.each(Batch.complete, [partition]):
                yield from (batch.slice(row, row + 1) for row in wanted[(wanted >= 0) & (wanted < len(batch))])
                wanted -= len(batch)

    def _rare_levels(self, suspects: list[Term], blamed: list[Batch], n_blamed: int) -> dict[str, str]:
        """The levels, or combinations of them, most of whose rows are to blame, each with its term."""
        categories = (tuple(factor for factor, _ in term if factor.levels) for term in suspects)
        terms = sorted(filter(None, dict.fromkeys(categories)), key=len)
        cells = [[int(cells_of(factors, row)[0]) for row in blamed] for factors in terms]
        if not terms:
            return {}
        sizes = self.table.total(partial(_count, terms, cells)) or []
        rare, explained = {}, set[int]()
        for factors, of_blamed, size in zip(terms, cells, sizes, strict=True):
            for cell, count in Counter(of_blamed).items():
                members = {k for k, other in enumerate(of_blamed) if other == cell}
                if 2 * count * n_blamed >= size[cell] * len(of_blamed) and not members <= explained:
                    explained |= members
                    row = blamed[min(members)]
                    named = (f"{f.name} = {quote(f.levels[f.codes(row)[0]])}" for f in factors if f.levels)
                    term = ":".join(_column(factor) or factor.name for factor in factors)
                    rare[f"{' with '.join(named)} ({size[cell]:,} row{'s' * (size[cell] > 1)})"] = term
        return rare


def _column(factor: Factor) -> str | None:
    return in_formula(node.name) if isinstance(node := factor.expression.node, Column) else None


def _count(terms: list[tuple[Factor, ...]], cells: list[list[int]], batch: Batch) -> list[Counter[int]] | None:
    if not len(rows := batch.complete()):
        return None
    of_rows = (cells_of(factors, rows) for factors in terms)
    return [Counter(codes[np.isin(codes, wanted)].tolist()) for codes, wanted in zip(of_rows, cells, strict=True)]


def cells_of(factors: Sequence[Factor], batch: Batch) -> np.ndarray:
    return np.ravel_multi_index([f.codes(batch) for f in factors], [len(f.levels or ()) for f in factors])
