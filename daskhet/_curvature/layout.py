"""How a predictor's coefficients, in their own order, are made of the entries of its sparse Gram matrix."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from daskhet._blocks.block import Columns, Stored
from daskhet._curvature.entries import Slots
from daskhet._types import Array, Floats, Indices

_MOST_EXACT, _MOST_EXACT_ENTRIES = 3000, 6000  # beside the largest category; a factorization then takes about a second
_MOST_DENSE_CODING = 1 << 14  # values; below it, SciPy's overhead costs more than the zeros


class Term(NamedTuple):
    """An absorbed, random or smooth term."""

    name: str
    block: int
    is_penalized: Array  # for each of its columns
    grouping: int | None  # tells the terms of one category; None for a smooth
    holds_level: bool = False  # whether its first coefficient stays 0, since the predictor must have no constant

    @property
    def is_absorbed(self) -> bool:
        return not self.is_penalized.any()


@dataclass(frozen=True)
class Layout:
    """The coefficients are any intercept, the ordinary columns' and then each term's."""

    terms: Sequence[Term]
    of_terms: Sequence[Indices]  # the coefficients of each
    positions: Indices  # of the terms' columns
    slots: Slots
    lead: Indices  # the coefficients of the largest category, level by level: they are the first entries
    rest: Indices  # the others, in the order in which they are kept if some are collinear
    coding: Any  # of the other entries, by `rest`
    is_absorbed: Array
    is_level: Array
    is_sampled: Array  # the levels that are too many to factor

    @cached_property
    def is_held(self) -> Array:
        firsts = [indices[0] for term, indices in zip(self.terms, self.of_terms, strict=True) if term.holds_level]
        return np.isin(np.arange(self.size), firsts)

    @classmethod
    def of(cls, blocks: Sequence[Stored], ordinary: Columns, intercept: bool, terms: Sequence[Term]) -> "Layout":
        n_ordinary = intercept + ordinary.positions.size
        columns = [blocks[term.block].first + np.arange(term.is_penalized.size) for term in terms]
        positions = np.concatenate([[-1] * intercept, ordinary.positions, *columns]).astype(np.intp)
        edges = np.cumsum([n_ordinary, *(term.is_penalized.size for term in terms)])
        of_terms = list(map(np.arange, edges[:-1], edges[1:]))

        by_level = [k for k, term in enumerate(terms) if term.grouping is not None]
        by_level.sort(key=lambda k: not terms[k].is_absorbed)
        largest = max(by_level, key=lambda k: of_terms[k].size, default=0)
        leading = [k for k in by_level if terms[k].grouping == terms[largest].grouping]
        others = [k for k in by_level if k not in leading]
        lead = np.ravel([of_terms[k] for k in leading], "F").astype(np.intp)
        absorbed = [of_terms[k] for k in others if terms[k].is_absorbed]
        random = [of_terms[k] for k in others if not terms[k].is_absorbed]
        # Backwards, so that a smooth by levels leaves its first level to the intercept.
        smooth = [indices[::-1] for term, indices in zip(terms, of_terms, strict=True) if term.grouping is None]
        rest = np.concatenate([*absorbed, np.arange(n_ordinary), *random, *smooth])
        centred = Columns(ordinary.positions, ordinary.centre * intercept)
        slots, coding = _entries(blocks, [terms[k].block for k in leading], terms, centred, positions[rest])
        is_absorbed, is_level, is_sampled = np.zeros((3, positions.size), bool)
        is_large = coding.shape[1] > _MOST_EXACT or coding.shape[0] > _MOST_EXACT_ENTRIES
        for k in by_level:
            is_absorbed[of_terms[k]], is_level[of_terms[k]] = terms[k].is_absorbed, True
            is_sampled[of_terms[k]] = is_large and k in others
        if np.prod(coding.shape) <= _MOST_DENSE_CODING and not is_large:
            coding = coding.toarray()
        of_effects = positions[n_ordinary:]
        return cls(terms, of_terms, of_effects, slots, lead, rest, coding, is_absorbed, is_level, is_sampled)

    @property
    def size(self) -> int:
        return self.is_level.size

    @cached_property
    def penalized(self) -> list[Indices]:
        """The coefficients under each penalty."""
        both = zip(self.terms, self.of_terms, strict=True)
        return [indices[term.is_penalized] for term, indices in both if not term.is_absorbed]

    def precisions(self, penalties: Floats) -> Floats:
        """Each coefficient's penalty."""
        precisions = np.zeros(self.size)
        for indices, penalty in zip(self.penalized, penalties, strict=True):
            precisions[indices] = penalty
        return precisions

    def to_entries(self, coefficients: Floats) -> Floats:
        return np.concatenate([coefficients[self.lead], self.coding @ coefficients[self.rest]])

    def from_entries(self, sums: Floats) -> Floats:
        return self.joined(sums[: self.lead.size], self.coding.T @ sums[self.lead.size :])

    def joined(self, of_lead: Floats, of_rest: Floats) -> Floats:
        whole = np.empty((self.size, *of_rest.shape[1:]))
        whole[self.lead], whole[self.rest] = of_lead, of_rest
        return whole


def _entries(
    blocks: Sequence[Stored], lead: list[int], terms: Sequence[Term], ordinary: Columns, rest: Indices
) -> tuple[Slots, Any]:
    """`rest` has the column of each coefficient beyond the largest category, or -1 for the intercept."""
    firsts = [block.first for block in blocks]
    owners = [bisect_right(firsts, position) - 1 for position in ordinary.positions.tolist()]
    is_dense = np.array([blocks[k].coding is None for k in owners], bool)
    dense = Columns(ordinary.positions[is_dense], ordinary.centre[is_dense])
    used = {k for k in [*owners, *(term.block for term in terms)] if blocks[k].coding is not None and k not in lead}
    place, coded, codings = sum(blocks[k].width for k in lead), [(lead, 0)] * bool(lead), []
    n_lead = place
    coefficient = np.full(firsts[-1] + blocks[-1].width + 1, -1)
    coefficient[rest] = np.arange(rest.size)

    def to_coefficients(positions: Indices) -> Any:
        kept = np.flatnonzero(coefficient[positions] >= 0)
        return sparse.csr_array((np.ones(kept.size), (kept, coefficient[positions][kept])), (positions.size, rest.size))

    # Larger blocks come first, which keeps the rows of the upper half short.
    for k in sorted(used, key=lambda k: (-blocks[k].coding.shape[0], k)):
        first, width, coding, _ = blocks[k]
        coded.append(([k], place))
        codings.append(coding @ to_coefficients(first + np.arange(width)))
        place += coding.shape[0]
    codings.append(to_coefficients(np.append(-1, dense.positions)))
    return Slots(coded, dense, n_lead, place + 1 + dense.positions.size), sparse.csr_array(sparse.vstack(codings))
