"""A weighted sample of the rows, which the first read brings back. A large fit starts from the fit to it.

Every batch gives its share, so sorted data is spanned. Rows that stand out, by a rare level or a far value, are kept
more often and weighted less, so that few parameters are left without rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Block
from daskhet._blocks.coded import CodedBlock
from daskhet._blocks.dense import DenseBlock
from daskhet._engine.engine import Engine
from daskhet._model.moments import FirstRows
from daskhet._types import Indices

# Tuned on the benchmarks `tall`, `flights` and `real-tables`.
_SHARE, _MOST_SHARE = 1 / 40, 1 / 8
_LEAST_ROWS, _ROWS_PER_PARAMETER = 5000, 60
_MOST_BYTES = 32 << 20
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_BATCH_ROWS = 8192
_EMPHASIS = 64  # on a row's leverage among a few thousand, so that a level's only row there is kept


def sampling_share(engine: Engine, n_parameters: int) -> float:
    """0 if the data is too small to gain by a sample, or its rows are dear to put together."""
    if not engine.has_whole_rows or not engine.spans:
        return 0.0
    least = max(_LEAST_ROWS, _ROWS_PER_PARAMETER * n_parameters)
    most = min(_MOST_SHARE * engine.n_rows, _MOST_BYTES / 8 / (2 + (engine.row_entries or engine.spans[-1][1])))
    return 0.0 if least > most else min(max(least, _SHARE * engine.n_rows), most) / engine.n_rows


@dataclass(frozen=True)
class RowSample:
    """Comes after the moments, which note the leverages. There is none of sparse columns."""

    positions: Indices
    share: float

    def __call__(self, batch: MatrixBatch, rows: FirstRows) -> dict[int, MatrixBatch] | None:
        if not all(isinstance(block, DenseBlock | CodedBlock) for block in batch.blocks):
            return None
        assert rows.leverage is not None
        for block in batch.blocks:
            if isinstance(block, CodedBlock):
                rows.leverage[:] += (4 / np.maximum(np.bincount(block.codes), 1))[block.codes]
        chance = np.fmin(self.share * (1 + _EMPHASIS * rows.leverage), 1)
        # By the row's number, so that chunks do not matter. Multiples of the golden ratio favour no period.
        numbers = np.arange(batch.first_row, batch.first_row + batch.n_rows, dtype=np.uint64)
        is_kept = (numbers * _GOLDEN).view(np.int64) * 2.0**-64 + 0.5 < chance
        if not (kept := np.flatnonzero(is_kept if rows.weight is None else is_kept & (rows.weight > 0))).size:
            return None
        vectors = {name: line[kept] for name, line in batch.vectors.items() if not name.startswith("groups")}
        vectors["sample_weight"] = vectors.get("sample_weight", 1.0) / chance[kept]
        blocks: list[Block] = []
        for is_dense, run in groupby(batch.blocks, lambda block: isinstance(block, DenseBlock)):
            same = list(run)
            if is_dense:  # joined, since batches may differ in how their dense columns are cut
                positions = np.arange(same[0].first, same[-1].first + same[-1].width)
                blocks.append(DenseBlock.of(same[0].first, batch.take(kept, positions).T))
            else:
                blocks += [block.picked(kept) for block in same if isinstance(block, CodedBlock)]
        return {batch.first_row: MatrixBatch(0, kept.size, blocks, vectors)}


def joined_sample(pieces: Sequence[MatrixBatch]) -> list[MatrixBatch]:
    """Batches of a useful length, with a mean weight of 1."""
    n_rows, blocks = sum(piece.n_rows for piece in pieces), list[Block]()
    for same in zip(*(piece.blocks for piece in pieces), strict=True):
        if coded := [block for block in same if isinstance(block, CodedBlock)]:
            blocks.append(CodedBlock.stacked(coded))
        else:
            lines = [block.flat.reshape(block.width, -1) for block in same if isinstance(block, DenseBlock)]
            blocks.append(DenseBlock.of(same[0].first, np.hstack(lines).T))
    vectors = {name: np.concatenate([piece.vectors[name] for piece in pieces]) for name in pieces[0].vectors}
    vectors["sample_weight"] /= vectors["sample_weight"].mean()
    return list(MatrixBatch(0, n_rows, blocks, vectors).pieces(max(_BATCH_ROWS, -(-n_rows // 2))))
