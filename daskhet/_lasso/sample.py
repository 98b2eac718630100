"""The rows of X that a lasso uses, with their response, covariates and weights, and which of them are held out."""

from dataclasses import dataclass

import numpy as np
from sklearn.utils import check_random_state

from daskhet._data.faults import bad_values, describe_fault
from daskhet._data.missing_codes import warn_of_minus_nines
from daskhet._data.subjects import Subjects
from daskhet._lasso.options import LassoOptions
from daskhet._types import Array, Floats, Indices

_COLLINEAR = 1e-7  # a singular value over the largest
_LONE_LEVERAGE = 0.22  # each row of a level of up to four has more


@dataclass(frozen=True)
class Sample:
    rows: Indices
    y: Floats
    covariates: Floats  # as lines
    weight: Floats
    is_held_out: Array
    order: Indices | None  # a random one, unless a mask chose those rows

    @classmethod
    def of(cls, subjects: Subjects, options: LassoOptions) -> "Sample":
        values, rows = subjects.values, subjects.complete_rows()
        weight = values["sample_weight"][rows, 0] if "sample_weight" in values else np.ones(rows.size)
        rows, weight = rows[weight > 0], weight[weight > 0]
        if not rows.size:
            raise ValueError("sample_weight is zero in every row, so there is nothing to fit. Give some rows a weight.")
        if rows.size < 3:
            raise ValueError(f"A lasso needs at least three rows, but X has n_samples={rows.size}. Give it more.")
        for name in values.keys() & {"y", "covariates"}:
            for k, line in enumerate(values[name][rows].T):
                warn_of_minus_nines(_name(subjects, name, k), line)
        order = None
        if options.mask is None:
            order = check_random_state(options.random_state).permutation(rows.size)
            share = 0.1 if options.is_auto else options.validation
            is_held_out = order < min(int(np.ceil(share * rows.size - 1e-9)), rows.size - 2)
        else:
            is_held_out = values["validation"][rows, 0] == 1
            if not np.isin(values["validation"][rows], (0, 1)).all() or (~is_held_out).sum() < 2:
                raise ValueError("validation must be True in the rows to hold out, and False in two or more others.")
        covariates = values["covariates"][rows].T if "covariates" in values else np.empty((0, rows.size))
        return cls(rows, values["y"][rows, 0], covariates, weight, is_held_out, order)


def check_tables(subjects: Subjects, drops_rows: bool) -> None:
    """People are listed in genotypes without a trait, so there NaN drops a row. Elsewhere it is a fault, as usual."""
    may_miss = drops_rows or subjects.genotypes is not None or subjects.n_listed is not None
    for name, values in subjects.values.items():
        values = values if subjects.is_kept is None else np.where(subjects.is_kept[:, None], values, 1.0)
        for row, column in np.argwhere(bad_values(name, values) & ~(np.isnan(values) & may_miss))[:1]:
            raise ValueError(describe_fault(_name(subjects, name, column), values[row, column], f"row {row}"))


def _name(subjects: Subjects, table: str, column: int) -> str:
    return f"{table}, {subjects.tables[table].label(column)}," if table == "covariates" else table


@dataclass(frozen=True)
class Basis:
    """Orthonormal lines that span some centred columns. Collinear columns share their effect."""

    centre: Floats
    matrix: Floats  # of lines by columns
    lines: Floats

    @classmethod
    def of(cls, columns: Floats, weight: Floats) -> "Basis":
        share = weight / weight.sum()
        centre = columns[:, 0] + (columns - columns[:, :1]) @ share
        centred = columns - centre[:, None]
        spread = np.sqrt(centred**2 @ share)
        factor = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        _, sizes, directions = np.linalg.svd((centred * factor[:, None] * np.sqrt(share)).T, full_matrices=False)
        kept = sizes > _COLLINEAR * sizes.max(initial=0)
        matrix = directions[kept] / sizes[kept, None] * factor
        return cls(centre, matrix, matrix @ centred)

    def without_lone_directions(self, is_fitted: Array) -> tuple["Basis", Floats | None]:
        """Those are constant in all fitted rows but a few, whose variance could then vanish.

        Also gives how much each column takes part in them, if there are any.
        """
        whole = np.vstack([np.ones(is_fitted.sum()), self.lines[:, is_fitted]])
        is_usual = np.einsum("ij,ji->j", whole, np.linalg.pinv(whole, rcond=_COLLINEAR)) < _LONE_LEVERAGE
        if not len(self.lines) or is_usual.mean() < 0.5:  # with so few rows, all stand out
            return self, None
        usual = whole[1:, is_usual] - whole[1:, is_usual].mean(axis=1, keepdims=True)
        values, directions = np.linalg.eigh(usual @ usual.T / is_usual.sum())
        if (is_kept := values > 1e-12).all():
            return self, None
        parts = np.abs(directions[:, ~is_kept].T @ self.matrix).max(axis=0)
        kept = directions[:, is_kept].T
        return Basis(self.centre, kept @ self.matrix, kept @ self.lines), parts

    def coefficients(self, of_lines: Floats) -> Floats:
        return of_lines[: len(self.matrix)] @ self.matrix
