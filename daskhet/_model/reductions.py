"""The sums over rows that a read can bring back. They run on workers."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from daskhet._engine.tasks import Sums
from daskhet._kernels.panels import power_sums
from daskhet._kernels.slab import Slab, Term
from daskhet._model.rows import Rows, Scale
from daskhet._types import Floats, Indices


@dataclass(frozen=True)
class Scores:
    """Both scores of the adjacent columns from `first` on."""

    first: int
    centre: Floats

    @property
    def columns(self) -> Indices:
        return np.array([self.first])

    def __call__(self, slab: Slab, rows: Rows) -> Sums:
        return {("scores", self.first): slab.backward(self.first, self.centre, rows.pull, rows.signal)}


@dataclass(frozen=True)
class Gram:
    """The Gram matrix of some groups of columns, each with an intercept and its own factor for the rows."""

    key: Hashable
    groups: Sequence[tuple[Indices, Floats, Scale]]

    @property
    def columns(self) -> Indices:
        return np.concatenate([columns for columns, _, _ in self.groups])

    def __call__(self, slab: Slab, rows: Rows) -> Sums:
        return {self.key: slab.gram([Term(columns, centre, rows.scale(kind)) for columns, centre, kind in self.groups])}


@dataclass(frozen=True)
class Powers:
    """Σ weight·uᵏ·exp(-tilt·u) for k from 1, where u is the intercept or a raw column over its magnitude."""

    key: Hashable
    columns: Indices
    magnitudes: Floats  # these two start with the intercept's
    tilts: Floats
    weight: str
    count: int

    def __call__(self, slab: Slab, rows: Rows) -> Sums:
        sums = np.zeros((self.magnitudes.size, self.count))
        weights = getattr(rows, self.weight)
        present = np.ones(slab.n_rows) if rows.frequency is None else (rows.frequency > 0).astype(np.float64)
        for own, panel in slab.panels([Term(self.columns, np.zeros(self.columns.size), present)]):
            panel /= self.magnitudes[:, None]
            for values, tilt, out in zip(panel, self.tilts, sums, strict=True):
                power_sums(values, weights[own] * np.exp(-tilt * values) if tilt else weights[own].copy(), out)
        return {self.key: sums}


@dataclass(frozen=True)
class Earliest:
    """Merges to the least."""

    value: tuple

    def __add__(self, other: "Earliest") -> "Earliest":
        return self if self.value <= other.value else other
