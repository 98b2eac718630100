"""How a predictor's coefficients, in their own order, are made of the entries of its sparse Gram matrix."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from daskhet._blocks.block import Columns, Stored
from daskhet._curvature.entries import Slots
from daskhet._types import Array, Floats, Indices

_MOST_EXACT, MOST_DENSE_ENTRIES = 3000, 6000  # beside the largest category; a factorization then takes about a second
_MOST_DENSE_CODING = 1 << 14  # values; below it, SciPy's overhead costs more than the zeros


class Term(NamedTuple):
    """A smooth, or one column of an absorbed or random term: its levels, or their slopes in something."""

    name: str
    block: int
    penalties: Array  # which of its penalties each of its columns is under, or -1
    grouping: int | None  # tells the terms of one category; None for a smooth
    holds_level: bool = False  # whether its first coefficient stays 0, since the predictor must have no constant
    written: str = ""  # what it is part of, in the formula
    tie: int | None = None  # tells the random terms that are correlated
    mixture: Sequence[float] = (1.0,)  # its values, from the user's of the terms before it and of itself
    is_slope: bool = False

    @property
    def is_absorbed(self) -> bool:
        return bool(self.penalties.max() < 0)


@dataclass(frozen=True)
class Layout:
    """The coefficients are any intercept, the ordinary columns' and then each term's."""

    terms: Sequence[Term]
    of_terms: Any  # a list of the coefficients of each
    positions: Indices  # of the terms' columns
    slots: Slots
    lead: Indices  # the coefficients of the largest category, level by level: they are the first entries
    rest: Indices  # the others, in the order in which they are kept if some are collinear
    coding: Any  # of the other entries, by `rest`
    is_absorbed: Array
    is_level: Array
    is_sampled: Array  # the levels that are too many to factor
    is_held: Array
    penalized: Any  # a list of the coefficients under each penalty
    owners: Indices  # the term of each penalty
    ties: Sequence[Indices]  # the penalties that make one covariance matrix
    pairs: Indices  # each two of those, the earlier one first
    leading: Sequence[int]  # the terms of the largest category
    units: Floats | float = 1.0  # of each penalty's coefficients, if a tie joins two predictors
    lead_frame: Floats | None = None  # see `Prior.turned`

    @classmethod
    def of(cls, blocks: Sequence[Stored], ordinary: Columns, intercept: bool, terms: Sequence[Term]) -> "Layout":
        n_ordinary = intercept + ordinary.positions.size
        columns = [blocks[term.block].first + np.arange(term.penalties.size) for term in terms]
        positions = np.concatenate([[-1] * intercept, ordinary.positions, *columns]).astype(np.intp)
        edges = np.cumsum([n_ordinary, *(term.penalties.size for term in terms)])
        of_terms = list(map(np.arange, edges[:-1], edges[1:]))
        leading, lead, rest = in_order(terms, of_terms, np.arange(n_ordinary))
        centred = Columns(ordinary.positions, ordinary.centre * intercept)
        slots, coding = _entries(blocks, [terms[k].block for k in leading], terms, centred, positions[rest])
        return cls.coded(terms, of_terms, positions[n_ordinary:], slots, (leading, lead, rest), coding)

    @classmethod
    def coded(
        cls,
        terms: Sequence[Term],
        of_terms: Sequence[Indices],
        positions: Indices,
        slots: Slots,
        order: Any,
        coding: Any,
    ) -> "Layout":
        """`order` is from `in_order`."""
        leading, lead, rest = order
        is_absorbed, is_level, is_sampled, is_held = np.zeros((4, lead.size + rest.size), bool)
        is_large = coding.shape[1] > _MOST_EXACT or coding.shape[0] > MOST_DENSE_ENTRIES
        penalized, owners, ties = list[Indices](), [], dict[int, list[int]]()
        for k, (term, indices) in enumerate(zip(terms, of_terms, strict=True)):
            is_held[indices[0]] = term.holds_level
            if term.grouping is not None:
                is_absorbed[indices], is_level[indices] = term.is_absorbed, True
                is_sampled[indices] = is_large and k not in leading
            if term.tie is not None:
                ties.setdefault(term.tie, []).append(len(penalized))
            for number in range(term.penalties.max() + 1):
                penalized.append(indices[term.penalties == number])
                owners.append(k)
        if np.prod(coding.shape) <= max(_MOST_DENSE_CODING, 8 * coding.nnz) and not is_large:
            coding = coding.toarray()
        tied = [np.array(tie) for tie in ties.values() if tie[1:]]
        pairs = np.array(sorted(pair for tie in tied for pair in combinations(tie, 2)), np.intp).reshape(-1, 2)
        kinds, priors = (
            (is_absorbed, is_level, is_sampled, is_held),
            (penalized, np.array(owners, np.intp), tied, pairs),
        )
        return cls(terms, of_terms, positions, slots, lead, rest, coding, *kinds, *priors, leading)

    @property
    def size(self) -> int:
        return self.is_level.size

    @property
    def n_penalties(self) -> int:
        """With a parameter for each of `pairs`."""
        return len(self.penalized) + len(self.pairs)

    @property
    def is_penalized(self) -> Array:
        return self.precisions(np.ones(len(self.penalized))) > 0

    @property
    def basis(self) -> Floats:
        """From the coefficients of its terms in one level to the user's."""
        basis = np.zeros((len(self.terms),) * 2)
        for k, term in enumerate(self.terms):
            basis[k + 1 - len(term.mixture) : k + 1, k] = term.mixture
        return basis

    def tied_to(self, k: int) -> list[int]:
        """A term, and those that it is correlated with."""
        return [
            j for j, term in enumerate(self.terms) if j == k or (term.tie is not None and term.tie == self.terms[k].tie)
        ]

    def precisions(self, penalties: Floats) -> Floats:
        """Each coefficient's penalty."""
        precisions = np.zeros(self.size)
        for indices, penalty in zip(self.penalized, penalties, strict=True):
            precisions[indices] = penalty
        return precisions

    def to_entries(self, coefficients: Floats) -> Floats:
        return np.concatenate([self._turned(coefficients[self.lead], False), self.coding @ coefficients[self.rest]])

    def from_entries(self, sums: Floats) -> Floats:
        return self.joined(self._turned(sums[: self.lead.size], True), self.coding.T @ sums[self.lead.size :])

    def joined(self, of_lead: Floats, of_rest: Floats) -> Floats:
        whole = np.empty((self.size, *of_rest.shape[1:]))
        whole[self.lead], whole[self.rest] = of_lead, of_rest
        return whole

    def _turned(self, of_lead: Floats, is_score: bool) -> Floats:
        if (frame := self.lead_frame) is None:
            return of_lead
        by_level = of_lead.reshape(len(of_lead) // len(frame), len(frame), -1)
        return ((frame.T if is_score else frame) @ by_level).reshape(of_lead.shape)


def in_order(
    terms: Sequence[Term], of_terms: Sequence[Indices], ordinary: Indices
) -> tuple[list[int], Indices, Indices]:
    """The terms of the largest category, their coefficients, and the others."""
    by_level = [k for k, term in enumerate(terms) if term.grouping is not None]
    by_level.sort(key=lambda k: not terms[k].is_absorbed)
    largest = min(by_level, key=lambda k: (-of_terms[k].size, terms[k].grouping), default=0)
    leading = [k for k in by_level if terms[k].grouping == terms[largest].grouping]
    others = [k for k in by_level if k not in leading]
    absorbed = [of_terms[k] for k in others if terms[k].is_absorbed]
    random = [of_terms[k] for k in others if not terms[k].is_absorbed]
    # Backwards, so that a smooth by levels leaves its first level to the intercept.
    smooth = [indices[::-1] for term, indices in zip(terms, of_terms, strict=True) if term.grouping is None]
    lead = np.ravel([of_terms[k] for k in leading], "F").astype(np.intp)
    return leading, lead, np.concatenate([*absorbed, ordinary, *random, *smooth])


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
