"""The regressions of a model with effects: one for each predictor, unless correlated effects tie two together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskhet._curvature.entries import EntrySums
from daskhet._curvature.layout import Layout
from daskhet._curvature.regression import Regression
from daskhet._curvature.sparse import SparseGram
from daskhet._curvature.stack import StackedGram, stacked_layout
from daskhet._types import Array, Floats, Indices


@dataclass(frozen=True)
class System:
    members: Sequence[int]  # its predictors
    layout: Layout
    places: Any  # in θ: of its coefficients, and then of its penalties
    coefficients: Any
    parts: Sequence[Layout]  # of each member
    entries: Sequence[Indices] = ()  # the places of theirs, if there are two

    @classmethod
    def of(cls, k: int, layout: Layout, span: slice) -> "System":
        return cls([k], layout, span, slice(span.start, span.start + layout.size), [layout])

    @classmethod
    def tied(cls, mean: Layout, variance: Layout, spans: Sequence[slice], unit: float) -> "System":
        layout, entries = stacked_layout(mean, variance, unit)
        of_mean, of_variance = (
            np.split(np.arange(span.start, span.stop), np.cumsum([part.size, len(part.penalized), len(part.pairs)]))
            for part, span in zip((mean, variance), spans, strict=False)
        )
        pairs, n_in_variance = np.empty(len(layout.pairs), np.intp), (layout.pairs >= len(mean.penalized)).sum(axis=1)
        for count, places in enumerate((of_mean[2], of_variance[3], of_variance[2])):
            pairs[n_in_variance == count] = places
        places = np.concatenate([of_mean[0], of_variance[0], of_mean[1], of_variance[1], pairs])
        return cls([0, 1], layout, places, places[: layout.size], [mean, variance], entries)

    def split(self, coefficients: Array) -> list[Array]:
        return np.split(coefficients, np.cumsum([part.size for part in self.parts[:-1]], dtype=int))

    @property
    def sides(self) -> list[int]:
        """The predictor of each term."""
        return [k for k, part in zip(self.members, self.parts, strict=True) for _ in part.terms]


class Regressions:
    """Makes them at each point. Their patterns, and which coefficients the others explain, stay as at the first."""

    def __init__(self, is_restricted: bool, is_quadratic: bool) -> None:
        self._is_restricted, self._is_quadratic = is_restricted, is_quadratic
        self.kept: dict[int, Array] = {}  # by each system's first predictor
        self.grams: dict[int | None, SparseGram] = {}  # the last of each predictor, and under None of two together

    def at(self, system: System, theta: Floats, sums: Mapping[int, Sequence[EntrySums]]) -> Regression:
        first, layout = system.members[0], system.layout
        for k, part in zip(system.members, system.parts, strict=True):
            gram = self.grams[k] = SparseGram.of(part, sums[k], self.grams.get(k))
        if system.entries:
            parts = [self.grams[k] for k in system.members]
            gram = self.grams[None] = StackedGram.over(layout, system.entries, parts, self.grams.get(None))
        regression = Regression.of(gram, theta[system.places], self.kept.get(first), self._is_restricted)
        self.kept[first] = regression.system.kept
        if not (self._is_restricted and layout.penalized) or (self._is_quadratic and system.members == [0]):
            return regression
        # At the joint mode the ordinary coefficients would be biased, however many the levels.
        is_penalized = regression.system.precisions > 0
        in_mean = np.arange(layout.size) < (0 if first else system.parts[0].size)
        is_modal = layout.is_absorbed | is_penalized | (in_mean & self._is_quadratic)
        return replace(regression, is_modal=is_modal, is_relative=None if in_mean.all() else ~(in_mean | is_penalized))
