"""Curvatures that add something between the predictors to the steps that those take apart."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from daskhet._solvers.point import Curvature
from daskhet._types import Floats, Indices

_LEAST = 1e-4  # of an eigenvalue of the levels' correlations


@dataclass(frozen=True)
class Tied:
    """Predictors with correlated effects have one curvature."""

    apart: Callable[[Floats], Floats]
    places: Indices
    curvature: Curvature

    n_blocks = 1

    def solve(self, score: Floats) -> Floats:
        step = self.apart(score)
        step[self.places] = self.curvature.solve(score[self.places])
        return step


@dataclass(frozen=True)
class Coupled:
    """Shapes trade off against the variance and the mean, mostly in all rows alike. Steps taken apart would zigzag."""

    apart: Callable[[Floats], Floats]
    intercepts: Sequence[int]
    correction: Floats

    n_blocks = 1

    @classmethod
    def of(
        cls,
        apart: Callable[[Floats], Floats],
        spans: Sequence[slice],
        free: Sequence[int],
        totals: Floats,
        typical: Floats,
    ) -> "Coupled | None":
        """`totals` is the information of the predictors' levels, and `free` says which have a free intercept."""
        sizes = np.sqrt(np.diag(among := totals[np.ix_(free, free)]))
        if not (sizes.size and (sizes**2 > 0.2 * typical[free]).all()):
            return None
        values, vectors = np.linalg.eigh(among / np.outer(sizes, sizes))
        changes = np.maximum(1 / np.maximum(values, _LEAST) - 1, 0)
        return cls(apart, [spans[k].start for k in free], vectors * changes @ vectors.T / np.outer(sizes, sizes))

    def solve(self, score: Floats) -> Floats:
        step = self.apart(score)
        step[self.intercepts] += self.correction @ score[self.intercepts]
        return step
