"""A predictor's parameters: their order, their columns and penalties, and the entries that they are made of."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from daskhet._blocks.block import Columns
from daskhet._effects.sums import Slots
from daskhet._types import Array, Floats, Indices

_MOST_EXACT, _MOST_EXACT_ENTRIES = 3000, 6000  # beside the largest category; a factorization then takes about a second


class Stored(NamedTuple):
    """One of the engine's blocks."""

    first: int
    width: int
    coding: Any  # None if it is dense
    depth: int


class Term(NamedTuple):
    """An absorbed, shrunken or smooth term."""

    block: int
    is_penalized: Array  # for each of its columns
    grouping: int | None  # tells the terms of one category; None for a smooth

    @property
    def is_absorbed(self) -> bool:
        return not self.is_penalized.any()


@dataclass(frozen=True)
class Layout:
    """In order: the largest category, level by level; other absorbed terms; the ordinary parameters; and the rest."""

    slots: Slots
    n_lead: int
    coding: Any  # of the other entries, by the other parameters
    positions: Indices  # each parameter's column, or -1 for the intercept
    centres: Floats  # of every column
    ordinary: slice
    terms: Sequence[Term]
    of_terms: Sequence[Indices]  # the parameters of each, in the order of its columns
    is_absorbed: Array
    is_sampled: Array  # the levels that are too many to factor
    penalized: Sequence[Indices]  # the parameters under each penalty

    @classmethod
    def of(
        cls, blocks: Sequence[Stored], ordinary: Indices, intercept: bool, terms: Sequence[Term], centres: Floats
    ) -> "Layout":
        def columns(term: Term) -> Indices:
            return blocks[term.block].first + np.arange(blocks[term.block].width)

        by_level = sorted((term for term in terms if term.grouping is not None), key=lambda term: not term.is_absorbed)
        largest = max(by_level, key=lambda term: term.is_penalized.size, default=None)
        lead = [term for term in by_level if largest and term.grouping == largest.grouping]
        others = [term for term in by_level if largest and term.grouping != largest.grouping]
        parts = [
            np.ravel([columns(term) for term in lead], "F"),
            *(columns(term) for term in others if term.is_absorbed),
            np.append([-1] * intercept, ordinary),
            *(columns(term) for term in others if not term.is_absorbed),
            # Backwards, so that a smooth by levels leaves its first level to the intercept.
            *(columns(term)[::-1] for term in terms if term.grouping is None),
        ]
        positions, n_lead = np.concatenate(parts).astype(np.intp), parts[0].size
        start = n_lead + sum(term.is_penalized.size for term in others if term.is_absorbed)
        parameter = np.full(centres.size + 1, -1)
        parameter[positions] = np.arange(positions.size)

        if not intercept and not any(term.is_absorbed for term in terms):
            centres = np.zeros_like(centres)
        slots, coding = _entries(blocks, [term.block for term in lead], terms, ordinary, parameter, centres)
        is_absorbed, is_sampled = np.zeros((2, positions.size), bool)
        for term in by_level:
            is_absorbed[parameter[columns(term)]] = term.is_absorbed
        if coding.shape[1] > _MOST_EXACT or coding.shape[0] > _MOST_EXACT_ENTRIES:
            for term in others:
                is_sampled[parameter[columns(term)]] = True
        of_terms = [parameter[columns(term)] for term in terms]
        penalized = [own[term.is_penalized] for term, own in zip(terms, of_terms, strict=True) if not term.is_absorbed]
        span = slice(start, start + intercept + ordinary.size)
        return cls(slots, n_lead, coding, positions, centres, span, terms, of_terms, is_absorbed, is_sampled, penalized)

    @property
    def size(self) -> int:
        return self.positions.size

    def level(self, theta: Floats) -> float:
        return float(theta[self.ordinary.start]) if self.slots.intercept else 0.0

    def slopes(self, theta: Floats) -> Floats:
        """The coefficient of every column."""
        found = np.zeros(self.centres.size + 1)
        found[self.positions] = theta
        return found[:-1]

    def diagonal(self, penalties: Floats) -> Floats:
        found = np.zeros(self.size)
        for own, penalty in zip(self.penalized, penalties, strict=True):
            found[own] = penalty
        return found

    def to_entries(self, theta: Floats) -> Floats:
        return np.concatenate([theta[: self.n_lead], self.coding @ theta[self.n_lead :]])

    def from_entries(self, sums: Floats) -> Floats:
        return np.concatenate([sums[: self.n_lead], self.coding.T @ sums[self.n_lead :]])

    def reporting(self) -> Any:
        """The user's ordinary parameters, whose intercept is not centred, in terms of all of these."""
        own = np.eye(self.ordinary.stop - self.ordinary.start)
        if self.slots.intercept:
            own[0, 1:] = -self.centres[self.positions[self.ordinary][1:]]
        return sparse.csr_array(own) @ sparse.eye_array(len(own), self.size, k=self.ordinary.start, format="csr")


def _entries(
    blocks: Sequence[Stored],
    lead: list[int],
    terms: Sequence[Term],
    ordinary: Indices,
    parameter: Indices,
    centres: Floats,
) -> tuple[Slots, Any]:
    firsts = [block.first for block in blocks]
    owners = [bisect_right(firsts, position) - 1 for position in ordinary.tolist()]
    dense = ordinary[np.array([blocks[k].coding is None for k in owners], bool)]
    used = {k for k in [*owners, *(term.block for term in terms)] if blocks[k].coding is not None and k not in lead}
    place = n_lead = sum(blocks[k].width for k in lead)
    n_others, coded, codings = int(parameter.max(initial=-1)) + 1 - n_lead, [], []

    def to_parameters(positions: Indices) -> Any:
        kept = np.flatnonzero(parameter[positions] >= 0)
        ones = np.ones(kept.size), (kept, parameter[positions][kept] - n_lead)
        return sparse.csr_array(ones, (positions.size, n_others))

    # Larger blocks come first, which keeps the rows of the upper half short.
    for k in sorted(used, key=lambda k: (-blocks[k].coding.shape[0], k)):
        first, width, coding, depth = blocks[k]
        coded.append((k, place, max(depth, 1)))
        codings.append(coding @ to_parameters(first + np.arange(width)))
        place += coding.shape[0]
    intercept = bool(parameter[-1] >= 0)
    codings += [to_parameters(np.append([-1] * intercept, dense).astype(np.intp)), sparse.csr_array((1, n_others))]
    coded = [(k, j, len(lead)) for j, k in enumerate(lead)] + coded
    slots = Slots(coded, intercept, Columns(dense, centres[dense]), place + intercept + dense.size + 1)
    return slots, sparse.csr_array(sparse.vstack(codings))
