"""Runs the first read, and refuses data that cannot be fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from daskhet._data.sources import Source
from daskhet._engine.graph import Engine
from daskhet._engine.tasks import Job, Sums
from daskhet._model.moments import LARGEST, BlockMoments, FirstRule, Moments
from daskhet._types import Floats, Indices

_BLOCK_COLUMNS = 126
_LEAST_BLOCK_COLUMNS = 32
_GRAM_ENTRIES = 1 << 23  # in all the blocks of a predictor together


@dataclass(frozen=True)
class Data:
    """The sources of a fit. Columns are numbered through X and then Z."""

    matrices: Sequence[Source]
    vectors: Mapping[str, Source]
    mean_columns: Indices
    variance_columns: Indices

    def locate(self, column: int) -> tuple[Source, int]:
        X = self.matrices[0]
        return (X, column) if column < X.width else (self.matrices[1], column - X.width)


@dataclass(frozen=True)
class Survey:
    n_rows: int  # with a positive weight
    total_weight: float
    centre: Floats  # of every column
    response_centre: float
    response_size: float
    mean_blocks: Sequence[tuple[Indices, Moments]]  # about the centre, weighted by the offset's precision too
    variance_blocks: Sequence[tuple[Indices, Moments]]
    n_clusters: Mapping[tuple[int, ...], float]  # an estimate for each way of clustering, and each intersection


def take_survey(engine: Engine, data: Data, dense_limit: int) -> Survey:
    """Each predictor is one block if it has at most `dense_limit` columns."""

    def blocks(columns: Indices) -> list[Indices]:
        if columns.size <= dense_limit and (len(mean_blocks) <= 1 or engine.grid.panel_of(columns) is not None):
            return [columns]
        return engine.grid.blocks(
            columns, int(np.clip(_GRAM_ENTRIES // columns.size, _LEAST_BLOCK_COLUMNS, _BLOCK_COLUMNS))
        )

    mean_blocks: list[Indices] = []
    mean_blocks = blocks(data.mean_columns)
    mean = [BlockMoments(("mean", k), columns, True) for k, columns in enumerate(mean_blocks)]
    variance = [
        BlockMoments(("variance", k), columns, False) for k, columns in enumerate(blocks(data.variance_columns))
    ]
    shared = np.array_equal(data.mean_columns, data.variance_columns) and "variance_offset" not in data.vectors
    sums = engine.run(Job(None, FirstRule(), mean if shared else [*mean, *variance]))
    _refuse_faults(sums, data)
    if not sums["rows"]:
        raise ValueError("sample_weight is zero in every row, so there is nothing to fit. Give some rows a weight.")

    centre = np.zeros(sum(source.width for source in data.matrices))
    for block in mean if shared else [*variance, *mean]:
        moments = sums[block.key]
        centre[block.columns] = np.where(moments.low == moments.high, moments.low, moments.mean)[:-1]
    response_centre = float(sums["mean", 0].mean[-1])

    def centred(found: Sequence[BlockMoments]) -> list[tuple[Indices, Moments]]:
        return [(b.columns, sums.pop(b.key).about(np.append(centre[b.columns], response_centre))) for b in found]

    mean_moments = centred(mean)
    variance_moments = mean_moments if shared else centred(variance)
    _refuse_tiny([*mean_moments, *variance_moments], data)
    return Survey(
        n_rows=sums["rows"],
        total_weight=variance_moments[0][1].total,
        centre=centre,
        response_centre=response_centre,
        response_size=sums["response_size"] / sums["rows"],
        mean_blocks=mean_moments,
        variance_blocks=variance_moments,
        n_clusters={
            key[1]: found.count for key, found in sums.items() if isinstance(key, tuple) and key[0] == "labels"
        },
    )


def _refuse_faults(sums: Sums, data: Data) -> None:
    faults = [(found.value, key[1]) for key, found in sums.items() if isinstance(key, tuple) and key[0] == "fault"]
    if not faults:
        return
    (row, column, value), name = min(faults, key=lambda fault: fault[0][:2])
    if name not in data.vectors:
        source, column = data.locate(column)
        name = f"{source.argument}, {source.label(column)},"
    raise ValueError(describe_fault(name, value, f"row {row}"))


def describe_fault(name: str, value: float, row: str) -> str:
    if name.startswith("groups"):
        return f"groups has a missing label, first in {row}. Give every row a cluster, or drop those rows."
    if not np.isfinite(value):
        return (
            f"{name} contains {'NaN' if np.isnan(value) else 'infinity'}, first in {row}. "
            "Drop those rows or fill them in; daskhet.fit_formula drops rows with missing values."
        )
    if name == "sample_weight" and value < 0:
        return f"sample_weight is negative, first in {row} ({value:g}). A weight must be positive, or 0 to drop a row."
    remedy = "It is on the scale of the log-variance" if name == "variance_offset" else "Rescale it"
    return f"{name} holds a value too large to compute with, first in {row} ({value:g}). {remedy}."


def _refuse_tiny(blocks: Sequence[tuple[Indices, Moments]], data: Data) -> None:
    for columns, moments in blocks:
        size = np.maximum(np.abs(moments.low), np.abs(moments.high))
        for line in np.flatnonzero((size > 0) & (size < 1 / LARGEST)):
            name = "y"
            if line < columns.size:
                source, column = data.locate(int(columns[line]))
                name = f"{source.argument}, {source.label(column)},"
            raise ValueError(f"{name} has only values too small to compute with (at most {size[line]:g}). Rescale it.")
