"""The mean and the variance as one regression, for effects that are correlated between them.

Their Gram matrices are taken apart, as always, and meet only in the prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from daskhet._curvature.entries import Slots
from daskhet._curvature.layout import Layout, in_order
from daskhet._curvature.sparse import SparseGram
from daskhet._kernels.pairs import Upper
from daskhet._types import Floats, Indices


def stacked_layout(mean: Layout, variance: Layout, unit: float) -> tuple[Layout, list[Indices]]:
    """With the place there of each one's entries. `unit` is about the spread of the response."""
    terms, size = [*mean.terms, *variance.terms], mean.size + variance.size
    of_terms = [*mean.of_terms, *(mean.size + indices for indices in variance.of_terms)]
    order = _, lead, rest = in_order(terms, of_terms, np.setdiff1d(np.arange(size), np.concatenate(of_terms)))
    codings = [part for each in (mean, variance) for part in (sparse.eye_array(each.lead.size), each.coding)]
    coefficients = np.concatenate([mean.lead, mean.rest, mean.size + variance.lead, mean.size + variance.rest])
    coding = sparse.csc_array(sparse.block_diag(codings))[:, np.argsort(coefficients)]
    # A leading coefficient has one entry, to itself.
    others = np.setdiff1d(np.arange(coding.shape[0]), first := coding[:, lead].indices)
    slots = Slots([], mean.slots.dense, lead.size, coding.shape[0])
    layout = Layout.coded(terms, of_terms, mean.positions, slots, order, sparse.csr_array(coding[:, rest])[others])
    units = np.ones(len(layout.penalized))
    for tie in layout.ties:
        units[tie] = np.where((tie < len(mean.penalized)) & (tie[-1] >= len(mean.penalized)), unit, 1.0)
    return replace(layout, units=units), np.split(np.argsort(np.append(first, others)), [mean.slots.size])


@dataclass(frozen=True, kw_only=True)
class StackedGram(SparseGram):
    patterns: Sequence[tuple[Slots, Indices, Indices]]  # of each part
    places: Sequence[Indices]  # of each part's values

    @classmethod
    def over(
        cls, layout: Layout, entries: Sequence[Indices], parts: Sequence[SparseGram], like: SparseGram | None
    ) -> SparseGram:
        if like is None:
            size, n, width, keys = layout.slots.size, layout.lead.size, len(layout.leading), []
            for part, places in zip(parts, entries, strict=True):
                rows, columns = np.repeat(places, np.diff(part.starts)), places[part.columns]
                keys.append(np.minimum(rows, columns) * size + np.maximum(rows, columns))
            # The rows of one level must have the same columns.
            rows, columns = np.divmod(every := np.concatenate(keys), size)
            met = np.sort((rows // width * width * size + columns)[rows < n])
            met = met[np.diff(met, prepend=-1) > 0]
            filled = [met[met % size >= met // size + k] + k * size for k in range(width)]
            every = np.sort(np.concatenate([*filled, every[rows >= n]]))
            pattern = np.searchsorted(every, np.arange(size + 1) * size), (every % size).astype(np.int32)
            patterns = [(part.layout.slots, part.starts, part.columns) for part in parts]
            where = [np.searchsorted(every, each) for each in keys]
            like = cls(layout, *pattern, np.empty(0), patterns=patterns, places=where)
        excesses = [part.excess for part in parts if part.excess is not None]
        excess = like.joined(excesses) if excesses else None
        return replace(like, values=like.joined([part.values for part in parts]), excess=excess)

    def joined(self, parts: Sequence[Floats]) -> Floats:
        values = np.zeros(self.columns.size)
        for places, part in zip(self.places, parts, strict=False):
            values[places] = part
        return values

    def split(self, values: Floats) -> list[tuple[Slots, Upper]]:
        both = zip(self.patterns, self.places, strict=True)
        return [(slots, (starts, columns, values[places])) for (slots, starts, columns), places in both]
