"""Gram matrices of a long batch of dense blocks, in one call, so that Python's lock is free meanwhile.

The sums and their order are those of `MatrixBatch.grams`, which does all other cases.
"""

from collections.abc import Sequence

import numpy as np

from daskhet._blocks.coded import read_only
from daskhet._blocks.dense import DenseBlock
from daskhet._kernels.grams import MOST_OWN_LINES, Notes, grams_of_blocks, new_scratch
from daskhet._types import Floats, Indices

LEAST_ROWS = 16_384  # a shorter batch is not worth compiling another kernel for
_MOST_BLOCKS = 8  # the kernel always gets this many, or it would compile for each count
_NO_BLOCK = DenseBlock(0, 0, read_only(np.empty(0)), 1, 1)


def fused_grams(
    holders: Sequence[tuple[DenseBlock, Indices]],
    centre: Floats,
    lines: Floats,
    n_rows: int,
    length: int,
    weights: Sequence[Floats | None],
    notes: Notes,
) -> Floats | None:
    """None unless the blocks are few and of one type, but for a last one of float64 columns, such as the response."""
    holders = list(holders)
    if not holders or len(lines) > MOST_OWN_LINES or len({own is None for own in weights}) > 1:
        return None
    if len(holders) == 1 or holders[-1][0].flat.dtype != np.float64 or holders[-1][0].row_step != 1:
        holders.append((_NO_BLOCK, holders[0][1]))
    blocks, positions = zip(*holders, strict=True)
    *flats, last = (block.flat for block in blocks)
    if len(flats) > _MOST_BLOCKS or len({flat.dtype for flat in flats}) > 1:
        return None
    layout = np.array([(block.width, block.row_step, block.column_step) for block in blocks])
    stacked = np.empty((len(weights), 0)) if weights[0] is None else np.array(weights, np.float64)
    totals = np.zeros((len(weights), *[-(-len(lines) // 4) * 4] * 2))
    padded = (*flats, *flats[:1] * (_MOST_BLOCKS - len(flats)))
    buffers = lines, new_scratch()
    columns = padded, last, layout, np.array(positions), centre
    grams_of_blocks(*columns, n_rows, length, stacked, buffers, tuple(notes), totals)
    return totals[:, : len(lines), : len(lines)]
