"""Tells of a fit's columns and rows by the formula's terms, the table's levels and the file's lines."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from daskhet._fitting.notices import some
from daskhet._formula.design import Design
from daskhet._formula.factors import Factor
from daskhet._formula.learning import CompleteRows
from daskhet._solvers.objective import Degeneracy
from daskhet._tables.table import Batch, quote


class FormulaWording:
    def __init__(self, rows: CompleteRows, variance: Design, names: list[str]) -> None:
        self._rows, self._variance, self._names = rows, variance, names

    def column(self, position: int) -> str:
        return repr(self._names[position])

    def row(self, number: int) -> str:
        return str(next(self._rows.take([number], [])).places.at(0))

    def blame(self, degeneracy: Degeneracy, column: str | None) -> str:
        if not degeneracy.rows:
            return (
                "If the response is an exact function of the terms, there is no variance to model; "
                "else use fewer terms or more rows."
            )
        first = [batch.places.at(0) for batch in self._rows.take(degeneracy.rows[:3], [])]
        others = (str(place.number if place.source == first[0].source else place) for place in first[1:])
        places = some([str(first[0]), *others], degeneracy.n_rows)
        if levels := self._rare_levels(degeneracy):
            return (
                f"The cause is {some(levels)}, on {places}. Merge such levels with others, drop their rows, or give "
                "the variance a formula without that term, such as variance='~ 1' (--variance)."
            )
        what = f"{column}, which sets them apart," if column else "the terms that set them apart"
        return (
            f"The rows are {places}. Drop them, or leave {what} out of the variance's formula (variance, --variance)."
        )

    def _rare_levels(self, degeneracy: Degeneracy) -> list[str]:
        """The levels, or combinations of them, most of whose rows are to blame."""
        blamed = list(self._rows.take(degeneracy.rows, self._variance.uses))
        terms = (tuple(factor for factor, _ in term if factor.levels) for term in self._variance.terms)
        found, explained = [], set[int]()
        for factors in sorted(filter(None, dict.fromkeys(terms)), key=len):
            cells = [int(_cells(factors, row)[0]) for row in blamed]
            sizes = Counter[int]()
            for batch in self._rows.batches(self._variance.uses):
                own = _cells(factors, batch)
                sizes.update(own[np.isin(own, cells)].tolist())
            for cell, count in Counter(cells).items():
                members = {k for k, own_cell in enumerate(cells) if own_cell == cell}
                if 2 * count * degeneracy.n_rows >= sizes[cell] * len(cells) and not members <= explained:
                    explained |= members
                    row = blamed[min(members)]
                    named = (f"{f.name} = {quote(f.levels[f.codes(row)[0]])}" for f in factors if f.levels)
                    found.append(f"{' with '.join(named)} ({sizes[cell]:,} row{'s' * (sizes[cell] > 1)})")
        return found


def _cells(factors: Sequence[Factor], batch: Batch) -> np.ndarray:
    return np.ravel_multi_index([f.codes(batch) for f in factors], [len(f.levels or ()) for f in factors])
