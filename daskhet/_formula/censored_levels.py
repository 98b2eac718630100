"""Finds a level whose rows are all censored on one side, before a fit with effects spends many reads on it."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from daskhet._formula.design import Design
from daskhet._formula.factors import Factor
from daskhet._formula.wording import cells_of
from daskhet._model.censoring import censored_rows
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.table import Batch, quote
from daskhet._types import Array


def refuse_censored_levels(
    table: PartitionedTable, mean: Design, vectors: Mapping[str, Factor], constants: Mapping[str, float]
) -> None:
    terms = [[factor for factor, _ in term] for term in mean.terms if all(factor.levels for factor, _ in term)]
    for factors, (rows, left, right) in zip(
        terms, table.total(partial(_count, terms, vectors, constants)) or (), strict=True
    ):
        for cell in np.flatnonzero((rows > 0) & (np.maximum(left, right) == rows)):
            codes = np.unravel_index(cell, _sizes(factors))
            named = (
                f"{own.name} = {quote(own.levels[k])}" for own, k in zip(factors, codes, strict=True) if own.levels
            )
            raise ValueError(
                f"All {rows[cell]:,} rows of {' with '.join(named)} are censored, so its coefficient has no finite "
                "estimate. Merge that level with another, drop its rows, or shrink the term with (1 | ...)."
            )


def _sizes(factors: Sequence[Factor]) -> list[int]:
    return [len(factor.levels or ()) for factor in factors]


def _count(
    terms: Sequence[Sequence[Factor]], vectors: Mapping[str, Factor], constants: Mapping[str, float], batch: Batch
) -> list[Array] | None:
    """For each term's cells: their rows, and those that are censored on the left and on the right."""
    if not len(rows := batch.complete()):
        return None
    values = {name: np.full(len(rows), own) for name, own in constants.items()}
    values |= {name: own.numbers(rows) for name, own in vectors.items()}
    with np.errstate(all="ignore"):
        censored = censored_rows(values)
    assert censored is not None
    kinds = np.zeros((3, len(rows)), bool)
    kinds[0], kinds[1:, censored.rows] = True, np.isinf(censored[1:])
    kinds &= values.get("sample_weight", 1) > 0
    cells = ((cells_of(factors, rows), int(np.prod(_sizes(factors)))) for factors in terms)
    return [np.array([np.bincount(own[kind], minlength=size) for kind in kinds]) for own, size in cells]
