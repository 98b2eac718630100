"""The errors of a table's fitted predictors, row by row. Runs on workers."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from daskhet._formula.specification import Specification
from daskhet._inference.joint import Eliminated, quadratic_form
from daskhet._inference.result import Result
from daskhet._tables.table import Batch
from daskhet._types import Floats

_VALUES = 1 << 22  # at once


@dataclass(frozen=True)
class RowErrors:
    cov: Floats  # of all but the levels
    levels: Eliminated | None
    edges: list[int]  # of the coefficients of each of the model's effects
    firsts: list[list[int]]  # for each predictor, which of those the forecast has

    @classmethod
    def of(cls, result: Result, specification: Specification, population: bool) -> "RowErrors":
        sides, cov = specification.effects.sides, result.whole_cov
        edges = np.cumsum([0, *(effect.shape.width for side in sides for effect in side)])
        starts = np.cumsum([0, *map(len, sides)])
        firsts = [
            [j for j, effect in enumerate(side, start) if not (population and effect.is_random)]
            for side, start in zip(sides, starts, strict=False)
        ]
        if result.joint:
            return cls(result.joint.covariance(cov), result.joint.eliminated, edges.tolist(), firsts)
        return cls(cov, None, edges.tolist(), firsts)

    def variances(self, specification: Specification, rows: Batch, slopes: Floats) -> Floats:
        """Of a function with these slopes in each predictor: two lines, from the levels and from the rest."""
        parts, top = [np.empty((2, 0))], 0
        for piece in rows.pieces(_VALUES // len(self.cov) + 1):
            n, of_params = len(piece), []
            of_effects, lines = sparse.csr_array((n, self.edges[-1])), slopes[:, top : (top := top + n), None]
            for design, effects, numbers, line in zip(
                specification.designs, specification.effects.sides, self.firsts, lines, strict=True
            ):
                if not line.any():
                    of_params.append(np.zeros((n, design.has_intercept + len(design.names))))
                    continue
                of_params += [line] * design.has_intercept + [design.matrix(piece, False) * line]
                for effect, k in zip(effects, numbers, strict=True) if self.levels else ():
                    block = sparse.csr_array(effect.matrix(piece) * line)
                    of_effects += sparse.csr_array(
                        (block.data, block.indices + self.edges[k], block.indptr), of_effects.shape
                    )
            given, dense = np.zeros(n), np.hstack([*of_params, np.zeros((n, 1))])
            if self.levels:
                given, dense = self.levels.reduced(dense, of_effects)
            parts.append(np.array([given, quadratic_form(self.cov, dense)]))
        return np.hstack(parts)
