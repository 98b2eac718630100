"""One block of effects: a smooth, or a grouping's levels times one column. It runs on workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.coded import read_only
from daskhet._blocks.levels import Identity
from daskhet._errors import warn
from daskhet._fitting.estimates import Estimate
from daskhet._formula.design import Design, Shape, Term, blocks_of, entries_of, shape_of
from daskhet._formula.factors import Factor
from daskhet._formula.groupings import Grouping
from daskhet._formula.nodes import Learner
from daskhet._formula.smooths import Smooth
from daskhet._tables.table import Batch, quote
from daskhet._types import Array, Floats


@dataclass(eq=False)
class Effect:
    name: str
    term: Term  # of which a slope is one column; or a smooth's margins and any `by`
    grouping: Grouping | None = None
    is_absorbed: bool = False
    column: int = 0
    written: str = ""  # what it is part of, in the formula
    # Only a fit needs these.
    tie: Any = None  # tells those that are correlated within a predictor
    label: str = ""  # and between predictors
    before: Sequence["Effect"] = ()  # the columns that it is made orthogonal to
    mixture: Sequence[float] = (1.0,)  # see Term

    @property
    def factors(self) -> list[Factor]:
        return [factor for factor, _ in self.term]

    @property
    def all_factors(self) -> list[Factor]:
        return [*self.factors, *(self.grouping.factors if self.grouping else ())]

    @property
    def is_random(self) -> bool:
        return self.grouping is not None and not self.is_absorbed

    @property
    def margins(self) -> list[Learner]:
        nodes = (factor.expression.node for factor in self.factors)
        return [node for node in nodes if isinstance(node, Learner) and isinstance(node.transform, Smooth)]

    @property
    def slope_name(self) -> str:
        return Design(False, [self.term]).names[self.column] if self.term else ""

    @cached_property
    def shape(self) -> Shape:
        if self.grouping is None:
            return shape_of(self.term)
        return Shape(size := len(self.grouping.levels), Identity(size), int(bool(self.term)))

    @property
    def penalties(self) -> Array:
        """A margin's columns are a level, a slope and wiggles. Each kind of product with some wiggles has a penalty."""
        if self.grouping:
            return np.full(self.shape.width, -self.is_absorbed, np.int8)
        columns = np.arange(self.shape.width)
        kinds, is_wiggly = 0 * columns, columns < 0
        for factor in self.factors[: len(self.margins)]:
            columns, places = np.divmod(columns, len(factor.names(False)))
            kinds, is_wiggly = 3 * kinds + np.minimum(places, 2), is_wiggly | (places >= 2)
        return np.unique(np.where(is_wiggly, kinds, -1), return_inverse=True)[1] - 1

    def slope(self, lines_of: Callable[[Term], Floats]) -> Any:
        return lines_of(self.term)[self.column] if self.term else 1.0

    def entries(self, rows: Batch, must_be_finite: bool) -> tuple[Any, Any]:
        """Of a smooth."""
        return entries_of(self.term, lambda factor, reduced: factor.entries(rows, reduced, must_be_finite))

    def levels(self, rows: Batch) -> tuple[Array, Array]:
        """Each row's, and whether that is new."""
        assert self.grouping
        levels = self.grouping.find(rows)
        return levels.fill_null(0).to_numpy(), levels.is_null().to_numpy(zero_copy_only=False)

    def predict(self, estimate: Estimate, rows: Batch) -> Floats:
        """Four lines: its values, those of the alias, its slope where the level is new, and any NaN."""
        lines, alias = np.zeros((4, len(rows))), 0 * estimate.coefficients if estimate.alias is None else estimate.alias
        both = np.array([estimate.coefficients, alias])
        if (grouping := self.grouping) is None:
            self._batch(rows).blocks[0].forward(np.vstack([both[:1], both]), 0, lines[0], lines[1])
            return lines
        (codes, is_new), slope = self.levels(rows), self.slope(columns_of(rows, False))
        if self.is_absorbed and is_new.any():
            raise ValueError(
                f"{grouping.name} has the level {quote(grouping.label(rows, row := int(is_new.argmax())))} on "
                f"{rows.places.at(row)}, which the model does not know. An absorbed effect says nothing of a new "
                f"level. Remove such rows, or fit (1 | {grouping.name}) instead."
            )
        lines[:2], lines[2] = both[:, codes] * ~is_new * slope, is_new * slope
        if is_new.any() and (twin := grouping.twin(rows.filter(is_new))):
            warn(
                f"{grouping.name} has the new level {quote(twin)}, which differs only in case from a known one. "
                "It is taken as average."
            )
        if self.is_absorbed and grouping.is_dropped is not None and (lost := grouping.is_dropped[codes]).any():
            lines[1, lost] = lines[3, lost] = np.nan
            warn(
                f"Rows whose level of {grouping.name} was dropped from the fit get NaN. "
                f"The first is {rows.places.at(int(lost.argmax()))}."
            )
        return lines

    def matrix(self, rows: Batch) -> Any:
        """Its columns, sparse. A new level has none."""
        if self.grouping is None:
            return sparse.csr_array(self._batch(rows).take(np.arange(len(rows)), np.arange(self.shape.width)).T)
        codes, is_new = self.levels(rows)
        values = ~is_new * self.slope(columns_of(rows, False))
        return sparse.csr_array(
            (values, codes.astype(np.int64), np.arange(len(rows) + 1)), (len(rows), self.shape.width)
        )

    def gradients(self, rows: Batch, weights: Floats) -> Floats:
        """For two lines of weights, those of the weighted sum of its values in its coefficients."""
        if self.grouping is None:
            return self._batch(rows).backward(0, np.zeros(self.shape.width), *np.array(weights))
        return np.asarray(weights @ self.matrix(rows))

    def _batch(self, rows: Batch) -> MatrixBatch:
        codes, values = self.entries(rows, False)
        return MatrixBatch(0, len(rows), blocks_of([self.shape], [codes, read_only(values)]), {})


def columns_of(rows: Batch, must_be_finite: bool) -> Callable[[Term], Floats]:
    """The lines of a slope's term."""
    return lambda term: Design(False, [term]).matrix(rows, must_be_finite).T
