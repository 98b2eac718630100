"""The matrix of one formula: which columns it has, and their blocks for a batch of rows."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import groupby, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Term as ParsedTerm
from scipy import sparse

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Block
from daskhet._blocks.coded import NO_VALUES, CodedBlock, read_only
from daskhet._blocks.dense import DenseBlock
from daskhet._blocks.levels import Identity, LevelBlock
from daskhet._formula.factors import Factor
from daskhet._formula.limits import MAX_COLUMNS
from daskhet._internals import formula_in_order
from daskhet._tables.table import Batch, Use
from daskhet._types import Array, Floats

BYTES_AT_ONCE = 2**25
# A narrower term is quicker as dense columns. Among many, each pair of terms has a fixed cost too.
_LEAST_CODED, _LEAST_CODED_AMONG_MANY, _MANY_TERMS = 3, 17, 24

Term = tuple[tuple[Factor, bool], ...]
"""Factors, each reduced or whole, whose columns are multiplied in every combination."""


class Shape(NamedTuple):
    """Of a block: dense, or else coded, with `depth` values in each row."""

    width: int
    coding: Any = None
    depth: int = 0

    @property
    def row_bytes(self) -> int:
        return 8 * self.width if self.coding is None else 4 + 8 * self.depth

    @property
    def n_arrays(self) -> int:
        return 1 + (self.coding is not None and self.depth > 0)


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

    @cached_property
    def _groups(self) -> list[tuple[Shape, list[tuple[Term, Shape | None]]]]:
        """Each block, and its terms with their codings. Adjacent dense terms make one block."""
        coded = {term: shape_of(term) for term in self.terms if _width(term) and any(f.n_codes for f, _ in term)}
        least = _LEAST_CODED if len(coded) <= _MANY_TERMS else _LEAST_CODED_AMONG_MANY

        def is_dense(term: Term) -> bool:
            return term not in coded or _width(term) < max(least, coded[term].depth + 2)

        found: list[tuple[Shape, list[tuple[Term, Shape | None]]]] = []
        for dense, run in groupby(filter(_width, self.terms), is_dense):
            terms = [(term, coded.get(term)) for term in run]
            width = sum(_width(term) for term, _ in terms)
            found += [(Shape(width), terms)] if dense else [(coded[own[0]], [own]) for own in terms]
        return found

    @property
    def shapes(self) -> list[Shape]:
        return [shape for shape, _ in self._groups]

    @property
    def rows_at_once(self) -> int:
        return max(BYTES_AT_ONCE // max(sum(shape.row_bytes for shape in self.shapes), 1), 1)

    def arrays(self, batch: Batch, must_be_finite: bool = True) -> list[Array]:
        """The content of its blocks for some complete rows: lines of dense columns, or codes and any values."""
        entries = cache(lambda factor, reduced: factor.entries(batch, reduced, must_be_finite))
        arrays: list[Array] = []
        with np.errstate(all="ignore"):
            for shape, terms in self._groups:
                if shape.coding is not None:
                    arrays += [array for array in entries_of(terms[0][0], entries) if array is not None]
                    continue
                lines, start = np.empty((shape.width, len(batch))), 0
                for term, coded in terms:
                    codes, values = entries_of(term, entries)
                    out = lines[start : (start := start + (len(values) if coded is None else coded.width))]
                    out[:] = values if coded is None else 0.0
                    if coded is not None:
                        values = NO_VALUES if values is None else read_only(values)
                        CodedBlock(0, read_only(codes), values, coded.coding).expand(out)
                arrays.append(lines)
        return arrays

    @property
    def widths(self) -> list[tuple[str, int]]:
        """Of its terms, by name."""
        return [(":".join(factor.name for factor, _ in term), _width(term)) for term in self.terms]

    def matrix(self, batch: Batch, must_be_finite: bool = True) -> Floats:
        """Dense, as rows by columns."""
        if not len(batch):
            return np.empty((0, len(self.names)))
        blocks = blocks_of(self.shapes, self.arrays(batch, must_be_finite))
        return MatrixBatch(0, len(batch), blocks, {}).take(np.arange(len(batch)), np.arange(len(self.names))).T


def blocks_of(shapes: Sequence[Shape], arrays: Iterable[Array]) -> list[Block]:
    blocks: list[Block] = []
    first, remaining = 0, iter(arrays)
    for shape in shapes:
        if shape.coding is None:
            blocks.append(DenseBlock.of(first, next(remaining).T))
        elif isinstance(shape.coding, Identity):
            levels, codes, values = next(remaining), next(remaining), next(remaining) if shape.depth else NO_VALUES
            blocks.append(LevelBlock(first, shape.width, *map(read_only, (levels, codes, values))))
        else:
            codes, values = next(remaining), next(remaining) if shape.depth else NO_VALUES
            blocks.append(CodedBlock(first, read_only(codes), read_only(values), shape.coding))
        first += shape.width
    return blocks


def shape_of(term: Term) -> Shape:
    """The first factor varies fastest: in the codes, in the values and in the columns."""
    coding, depth = term[0][0].coding(term[0][1])
    for factor, reduced in term[1:]:
        other, other_depth = factor.coding(reduced)
        k, m = max(depth, 1), max(other_depth, 1)
        order = np.arange(other.shape[0] * coding.shape[0]).reshape(other.shape[0] // m, m, -1, k).transpose(0, 2, 1, 3)
        coding = sparse.csr_array(sparse.kron(other, coding, "csr"))[order.ravel()]
        depth = k * m if depth or other_depth else 0
    return Shape(coding.shape[1], sparse.csr_array(coding, dtype=np.float64), depth)


def entries_of(term: Term, entries: Callable[[Factor, bool], Any]) -> tuple[Any, Any]:
    codes, values, count = None, None, 1
    for factor, reduced in term:
        own_codes, own = entries(factor, reduced)
        if own_codes is not None:
            codes = own_codes if codes is None else own_codes * np.uint32(count) + codes
            count *= factor.n_codes
        if own is not None:
            values = own if values is None else (own[:, None] * values[None]).reshape(-1, own.shape[1])
    return codes, None if values is None else np.ascontiguousarray(values)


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
