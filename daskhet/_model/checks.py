"""Refuses data that the first read found at fault."""

from typing import NoReturn

import numpy as np

from daskhet._data.faults import LARGEST, Fault, describe_fault
from daskhet._families.compiled import Compiled
from daskhet._families.family import Family
from daskhet._model.moments import SUPPORT, BlocksOfMoments

_LEAST_SPARSE_RANGE = 3e-3  # over a column's size; below it, a Gram matrix that is not centred loses six digits


class Names:
    """Of columns and rows, in errors. A sample, whose errors are never shown, has none."""

    def column(self, position: int) -> str:
        return ""

    def row(self, number: int) -> str:
        return ""


def refuse_fault(fault: Fault, family: Family, names: Names) -> NoReturn:
    row, position, vector, value = fault
    if vector == SUPPORT and isinstance(family, Compiled):
        raise ValueError(
            f"The response is {value:.15g} in {names.row(row)}, but the family needs {family.refusal(value)}"
        )
    raise ValueError(describe_fault(vector or _in_commas(names.column(position)), value, names.row(row)))


def _in_commas(column: str) -> str:
    return column.replace(" column ", ", column ", 1) + ","


def refuse_extremes(blocks: BlocksOfMoments, names: Names) -> None:
    for positions, moments in blocks:
        size = np.maximum(np.abs(moments.low), np.abs(moments.high))
        for line in np.flatnonzero((size > 0) & (size < 1 / LARGEST)):
            name = _in_commas(names.column(int(positions[line]))) if line < positions.size else "y"
            raise ValueError(f"{name} has only values too small to compute with (at most {size[line]:g}). Rescale it.")
        is_far = (moments.low < moments.high) & (moments.high - moments.low < _LEAST_SPARSE_RANGE * size)
        for line in np.flatnonzero(is_far & ~moments.is_dense):
            raise ValueError(
                f"{_in_commas(names.column(int(positions[line])))} lies between {moments.low[line]:.10g} and "
                f"{moments.high[line]:.10g}, too far from zero for a sparse matrix, whose columns are not centred. "
                "Subtract its mean: it has no zeros to lose."
            )
