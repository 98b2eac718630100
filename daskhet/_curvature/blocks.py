"""The curvature of the block surrogate: a small Gram matrix for each block of columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from daskhet._types import EPSILON, Floats


class Whitener(NamedTuple):
    means: Floats  # the weighted means of its columns; zero without an intercept
    matrix: Floats  # W such that W'W is the inverse of the Gram matrix about those means


@dataclass(frozen=True)
class BlockCurvature:
    """Stands for a predictor's weighted Gram matrix, with the entries between centred blocks left out."""

    total: float | None  # the sum of the weights; None without an intercept
    blocks: Sequence[Whitener]
    singular: bool  # rounding has swallowed some direction
    scale: float = 1.0

    @classmethod
    def of(cls, grams: Sequence[Floats], intercept: bool) -> "BlockCurvature":
        """From each block's Gram matrix, which starts with the intercept if there is one."""
        blocks, singular = [], False
        for gram in grams:
            sizes, means = np.sqrt(gram.diagonal()), np.zeros(len(gram))
            if intercept:
                sizes, means = sizes[1:], gram[0, 1:] / gram[0, 0]
                gram = gram[1:, 1:] - means[:, None] * gram[0, 1:]
            whitener, lost = _whitener(gram, np.where(sizes > 0, sizes, 1.0))
            blocks.append(Whitener(means, whitener))
            singular |= lost
        return cls(float(grams[0][0, 0]) if intercept else None, blocks, singular)

    @property
    def n_blocks(self) -> int:
        return max(len(self.blocks), 1)

    def times(self, factor: float) -> "BlockCurvature":
        return BlockCurvature(self.total, self.blocks, self.singular, self.scale * factor)

    def solve(self, score: Floats) -> Floats:
        """For a score, or for each column of several."""
        step = np.zeros(score.shape)
        position, level = (0, np.zeros(score.shape[1:])) if self.total is None else (1, score[0])
        shift = 0 * level
        for means, whitener in self.blocks:
            span = slice(position, position + means.size)
            step[span] = whitener.T @ (whitener @ (score[span] - np.multiply.outer(means, level)))
            shift += means @ step[span]
            position = span.stop
        if self.total is not None:
            step[0] = level / self.total - shift
        return step / self.scale

    def log_determinant(self) -> float:
        size = sum(block.means.size for block in self.blocks) + (self.total is not None)
        blocks = sum(np.log(np.diag(block.matrix)).sum() for block in self.blocks)
        return float(np.log(self.total or 1.0) - 2 * blocks + size * np.log(self.scale))


def _whitener(gram: Floats, sizes: Floats) -> tuple[Floats, bool]:
    if not gram.size:
        return gram, False
    unit = gram / (sizes[:, None] * sizes)
    unit[~np.isfinite(unit)] = 0.0
    ridge = 0.0
    while True:
        factor, failed = lapack.dpotrf(unit + ridge * np.eye(len(unit)) if ridge else unit, lower=True, clean=True)
        if not failed and factor.diagonal().min() ** 2 > 4 * EPSILON:
            return lapack.dtrtri(factor, lower=True)[0] / sizes, ridge > 0
        ridge = max(10 * ridge, 16 * EPSILON)
