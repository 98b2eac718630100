"""Blocks plus a low rank: the surrogate for columns that share factors across their blocks.

A sketch is a few combinations of the columns. What it explains of their Gram matrix is Nyström's approximation, and the
blocks keep only the remainder. That is a Gram matrix too, of residuals, so the paper's bound holds for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskhet._curvature.blocks import BlockCurvature
from daskhet._types import Floats

_FLOOR = 1e-9  # of a block, which its remainder keeps: Woodbury's identity would lose all digits without one
_REDUNDANT = 1e-12  # of the sum of squares of a combination of the sketch


@dataclass(frozen=True)
class LowRankCurvature:
    remainder: BlockCurvature
    # The columns' weights in the best estimates of the factors, as in factor analysis, and so in a better sketch.
    # Their product with themselves is what the low rank takes off the remainder's inverse.
    directions: Floats
    singular: bool
    is_rough: bool  # whether its own sketch was random
    scale: float = 1.0

    @classmethod
    def of(
        cls, grams: Sequence[Floats], intercept: bool, products: Floats, sketch_gram: Floats, is_rough: bool
    ) -> "LowRankCurvature":
        """From the blocks' Gram matrices, and the products of a sketch with the parameters' columns and itself."""
        sizes = np.sqrt(np.maximum(np.diag(sketch_gram), 1e-300))
        if intercept:
            means = products[0] / grams[0][0, 0]
            sketch_gram = sketch_gram - np.outer(means, products[0])
            products = products - np.outer(np.concatenate([grams[0][0, :1], *(gram[0, 1:] for gram in grams)]), means)
        values, vectors = np.linalg.eigh(sketch_gram / np.outer(sizes, sizes))
        loadings = products / sizes @ (vectors[:, values > _REDUNDANT] / np.sqrt(values[values > _REDUNDANT]))
        remainders, stop = [], int(intercept)
        for gram in grams:
            explained = loadings[[*[0] * intercept, *range(stop, stop := stop + len(gram) - intercept)]]
            remainders.append(gram - (1 - _FLOOR) * explained @ explained.T)
        remainder = BlockCurvature.of(remainders, intercept)
        values, vectors = np.linalg.eigh(loadings.T @ (weights := remainder.solve(loadings)))
        directions = weights @ (vectors / np.sqrt(1 + np.abs(values)))
        return cls(remainder, directions, BlockCurvature.of(grams, intercept).singular, is_rough)

    @property
    def n_blocks(self) -> int:
        return self.remainder.n_blocks

    def times(self, factor: float) -> "LowRankCurvature":
        return replace(self, scale=self.scale * factor)

    def solve(self, score: Floats) -> Floats:
        return (self.remainder.solve(score) - self.directions @ (score @ self.directions)) / self.scale
