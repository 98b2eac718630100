"""What a scan's tasks know of the people: each trait's fit to the covariates alone, the covariates and the groups."""

from dataclasses import dataclass, replace

import numpy as np

from daskhet._kernels.column_fits import Workspace, evaluate
from daskhet._types import Array, Floats, Indices

_COLLINEAR = 1e-7
_PART_ROWS = 1 << 16


@dataclass(frozen=True, repr=False)
class Trait:
    weights: Floats  # w, w·r, w·r² and 1, for a row's precision w and residual r; zeros where it misses the trait
    by_row: Floats  # the same, transposed
    standardized: Floats  # √w and √w·r
    unit: float  # of the residuals
    null: Workspace  # with the score and the information of the covariates

    @classmethod
    def of(cls, residual: Floats, std: Floats, covariates: Array, terms: Indices) -> "Trait":
        is_used = ~np.isnan(residual)
        unit = float(np.exp(np.log(std[is_used]).mean()))
        roots, e = standardized = np.where(is_used, [unit / std, residual / std], 0.0)
        weights = np.array([roots * roots, roots * e, e * e, is_used])
        null, part = Workspace.of(len(terms)), Workspace.of(len(terms))
        for start in range(0, e.size if len(covariates) else 0, _PART_ROWS):
            sums = weights[:, start : start + _PART_ROWS].copy()
            design = np.vstack([np.ones(sums.shape[1]), covariates[:, start : start + _PART_ROWS]])
            evaluate(design, sums, sums.shape[1], terms, part)
            null.score[:] += part.score
            null.information[:] += part.information
        return cls(weights, weights.T.copy(), standardized, unit, null)


@dataclass(frozen=True, repr=False)
class Cohort:
    """Its rows are those of G that are used, with each group's together."""

    runs: Indices | None  # the start and the length of each run of them in G, unless that is all of G
    covariates: Array  # orthogonal float32 lines: they carry only the small changes that a column brings
    n_in_variance: int  # the first ones
    ends_group: Array  # 1 in each group's last row; empty without groups
    traits: tuple[Trait, ...] = ()

    @classmethod
    def of(cls, rows: Indices, n_rows: int, covariates: Floats, features: list[int], groups: Floats | None) -> "Cohort":
        starts = np.flatnonzero(np.diff(rows, prepend=-2) != 1)
        runs = np.column_stack([rows[starts], np.diff(starts, append=rows.size)])
        order = [*features, *(k for k in range(covariates.shape[1]) if k not in features)]
        centred = covariates[:, order] - covariates[:1, order]
        centred -= centred.mean(axis=0)
        sizes = np.abs(np.diag(np.linalg.qr(centred, "r")))
        kept = np.flatnonzero(sizes > _COLLINEAR * np.linalg.norm(centred, axis=0)[: sizes.size])
        lines = np.ascontiguousarray(np.linalg.qr(centred[:, kept])[0].T * np.sqrt(rows.size), np.float32)
        ends = np.empty(0, np.uint8) if groups is None else (np.diff(groups, append=np.inf) != 0).astype(np.uint8)
        return cls(None if runs[0, 1] == n_rows else runs, lines, int((kept < len(features)).sum()), ends)

    @property
    def n_rows(self) -> int:
        return self.covariates.shape[1]

    @property
    def terms(self) -> Indices:
        """Of the intercepts and the covariates, as `column_fits` has them."""
        of_mean, of_variance = range(1, 1 + len(self.covariates)), range(1, 1 + self.n_in_variance)
        return np.array([(0, 0), (0, 1), *((k, 0) for k in of_mean), *((k, 1) for k in of_variance)])

    @property
    def all_terms(self) -> Indices:
        """With a column's three after them."""
        line = 1 + len(self.covariates)
        return np.vstack([self.terms, [(line, 0), (line, 1), (line + 1, 0)]])

    def only(self, trait: int) -> "Cohort":
        return replace(self, traits=(self.traits[trait],))

    def with_covariates_held(self) -> "Cohort":
        return replace(self, covariates=self.covariates[:0], n_in_variance=0)

    def __sizeof__(self) -> int:
        return self.covariates.nbytes + 80 * self.n_rows * len(self.traits)
