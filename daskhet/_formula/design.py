"""The matrix of one formula: which columns it has, and their values for a batch of rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Term as ParsedTerm

from daskhet._formula.factors import Factor
from daskhet._formula.limits import MAX_COLUMNS
from daskhet._internals import formula_in_order
from daskhet._tables.table import Batch, Use
from daskhet._types import Floats

_CELLS_AT_ONCE = 2**21

Term = tuple[tuple[Factor, bool], ...]
"""Factors, each reduced or whole, whose columns are multiplied in every combination."""


@dataclass
class Design:
    """The intercept is not among the columns: the estimator adds it."""

    has_intercept: bool
    terms: list[Term]

    @classmethod
    def of(cls, has_intercept: bool, terms: list[list[Factor]], argument: str) -> "Design":
        design = cls(has_intercept, _full_rank_terms(has_intercept, terms))
        widths = {term: _width(term) for term in design.terms}
        if sum(widths.values()) > MAX_COLUMNS:
            widest = max(widths, key=widths.__getitem__)
            raise ValueError(
                f"{argument} expands to {sum(widths.values()):,} columns, and the limit is {MAX_COLUMNS:,}. "
                f"Its widest term, {':'.join(factor.name for factor, _ in widest)}, has {widths[widest]:,}. "
                "Remove terms, or merge levels."
            )
        return design

    @classmethod
    def from_document(cls, document: dict[str, Any], factors: list[Factor]) -> "Design":
        terms = [tuple((factors[at], bool(reduced)) for at, reduced in term) for term in document["blocks"]]
        if sum(map(_width, terms)) > MAX_COLUMNS:
            raise ValueError(f"it has more than {MAX_COLUMNS:,} columns")
        return cls(document["intercept"], terms)

    def to_document(self, factors: list[Factor]) -> dict[str, Any]:
        position = {factor: at for at, factor in enumerate(factors)}
        terms = [[[position[factor], reduced] for factor, reduced in term] for term in self.terms]
        return {"intercept": self.has_intercept, "blocks": terms}

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.terms for factor, _ in term))

    @property
    def spans_intercept(self) -> bool:
        """Whether its terms alone show that some combination of its columns is constant."""
        wholes = (all(factor.spans_intercept and not reduced for factor, reduced in term) for term in self.terms)
        return self.has_intercept or any(wholes)

    @cached_property
    def uses(self) -> list[Use]:
        """The table's columns that it reads."""
        return list(dict.fromkeys(use for factor in self.factors for use in factor.uses))

    @cached_property
    def names(self) -> list[str]:
        names: list[str] = []
        for term in self.terms:
            # The first factor varies fastest, as in R.
            combinations = product(*(factor.names(reduced) for factor, reduced in reversed(term)))
            names.extend(":".join(reversed(parts)) for parts in combinations)
        return names

    def positions_in(self, other: "Design") -> list[int] | None:
        """Locate these columns among those of `other`, if they are all there."""
        ranges, start = {}, 0
        for term in other.terms:
            ranges[term] = range(start, start + _width(term))
            start = ranges[term].stop
        if not all(term in ranges for term in self.terms):
            return None
        return [position for term in self.terms for position in ranges[term]]

    def matrix(self, batch: Batch, must_be_finite: bool = True) -> Floats:
        matrix = np.empty((len(batch), len(self.names)), order="F")
        if not len(batch):
            return matrix
        start = 0
        for term in self.terms:
            values, *others = (factor.matrix(batch, reduced, must_be_finite) for factor, reduced in term)
            for other in others:
                with np.errstate(all="ignore"):
                    values = (other[:, :, None] * values[:, None, :]).reshape(len(batch), -1)
            matrix[:, start : start + values.shape[1]] = values
            start += values.shape[1]
        return matrix


def rows_at_once(width: int) -> int:
    return max(_CELLS_AT_ONCE // max(width, 1), 1)


def _width(term: Term) -> int:
    return math.prod(len(factor.names(reduced)) for factor, reduced in term)


def _full_rank_terms(has_intercept: bool, terms: list[list[Factor]]) -> list[Term]:
    # Formulaic is slow on thousands of terms, so it sees only those that a category touches, as g touches x in x:g.
    def numeric_part(term: list[Factor]) -> frozenset[Factor]:
        return frozenset(factor for factor in term if not factor.spans_intercept)

    touched = {numeric_part(term) for term in terms if any(factor.spans_intercept for factor in term)}
    reduced = _reduced_terms(has_intercept, [term for term in terms if numeric_part(term) in touched])
    found: list[Term] = []
    for term in terms:
        found.extend(next(reduced) if numeric_part(term) in touched else [tuple((factor, False) for factor in term)])
    return found


def _reduced_terms(has_intercept: bool, terms: list[list[Factor]]) -> Iterator[list[Term]]:
    """Ask formulaic which factors of each term drop a column, on a stand-in table of two rows."""
    factors = {f"f{at}": factor for at, factor in enumerate(dict.fromkeys(f for term in terms for f in term))}
    keys = {factor: key for key, factor in factors.items()}
    stand_in = {key: pd.Categorical([0, 1]) if f.spans_intercept else [0.0, 1.0] for key, f in factors.items()}
    parsed = [ParsedTerm([ParsedFactor(keys[factor], eval_method="lookup") for factor in term]) for term in terms]
    intercept = [ParsedTerm([ParsedFactor("1", eval_method="literal")])] * has_intercept
    formula = formula_in_order(intercept + parsed)
    matrix: Any = formula.get_model_matrix(pd.DataFrame(stand_in), output="numpy", context={})
    for entry in matrix.model_spec.structure[len(intercept) :]:
        yield [tuple((factors[part.factor.expr], part.reduced) for part in s.factors) for s in entry.scoped_terms]
