"""The sums of the first read, which checks every value and takes the means and Gram matrices. Runs on workers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._data.faults import LARGEST, Fault, bad_values
from daskhet._engine.merging import Least
from daskhet._model.clusters import LabelSketch, clusterings
from daskhet._model.rows import response, vector
from daskhet._types import Floats, Indices

_RESPONSE = 1 << 40  # a position beyond any column's


@dataclass(frozen=True)
class Moments:
    """Weighted moments about a centre near the mean, where they lose no digits to a large offset."""

    centre: Floats
    gram: Floats  # of an intercept and the centred columns
    low: Floats
    high: Floats

    @property
    def total(self) -> float:
        return float(self.gram[0, 0])

    @property
    def mean(self) -> Floats:
        return self.centre + self.gram[0, 1:] / self.total

    def about(self, centre: Floats) -> "Moments":
        shift = np.concatenate([[0.0], self.centre - centre])
        cross = np.outer(shift, self.gram[0] + self.total / 2 * shift)
        cross += cross.T.copy()
        return Moments(centre, np.add(cross, self.gram, out=cross), self.low, self.high)

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.total and other.total):
            return self if self.total else other
        centre = self.mean + (other.mean - self.mean) * (other.total / (self.total + other.total))
        gram = self.about(centre).gram
        gram += other.about(centre).gram
        return Moments(centre, gram, np.minimum(self.low, other.low), np.maximum(self.high, other.high))


class FirstRows(NamedTuple):
    response: Floats
    present: Indices | None  # the rows with a positive weight, unless that is all of them
    weight: Floats | None
    precision: Floats | None  # the weight over the variance's offset


class Counts(NamedTuple):
    n_rows: int  # with a positive weight
    response_size: float
    clusters: dict[tuple[int, ...], LabelSketch]
    fault: Least | None


class FirstRule:
    reads_columns = False

    def __call__(self, batch: MatrixBatch, predictors: None) -> tuple[FirstRows, Counts]:
        marked = {name: bad_values(name, values) for name, values in batch.vectors.items()}
        firsts = {name: int(bad.argmax()) for name, bad in marked.items() if bad.any()}
        faults = [
            Fault(batch.first_row + row, -1, name, float(batch.vectors[name][row])) for name, row in firsts.items()
        ]
        weight, offset = vector(batch, "sample_weight"), vector(batch, "variance_offset")
        present = None if weight is None or weight.all() else np.flatnonzero(weight)
        kept = slice(None) if present is None else present
        precision = weight if offset is None else np.exp(-offset) * (1.0 if weight is None else weight)
        sizes = [np.abs(batch.vectors[name][kept], dtype=float) for name in ("y", "offset") if name in batch.vectors]
        return FirstRows(response(batch), present, weight, precision), Counts(
            batch.n_rows if present is None else present.size,
            sum(size.sum() for size in sizes),
            {ways: LabelSketch.of(labels[kept]) for ways, labels in clusterings(batch.vectors)},
            Least(min(faults)) if faults else None,
        )


class Checked(NamedTuple):
    moments: Moments
    fault: Least | None


@dataclass(frozen=True)
class BlockMoments:
    """The moments of some columns and then the response."""

    positions: Indices
    by_precision: bool

    def __call__(self, batch: MatrixBatch, rows: FirstRows) -> Checked:
        batch, positions = batch.with_column(_RESPONSE, rows.response), np.append(self.positions, _RESPONSE)
        # The median of a few rows is near enough the mean, and leaves a constant column exactly zero.
        leading = np.arange(min(9, batch.n_rows)) if rows.present is None or not rows.present.size else rows.present[:9]
        middle = np.sort(batch.take(leading, positions), axis=1)[:, leading.size // 2]
        columns = Columns(positions, np.nan_to_num(middle, posinf=0.0, neginf=0.0))
        extremes, fault = [], None

        def watch(own: slice, lines: Floats) -> None:
            counted = lines if rows.present is None or rows.weight is None else lines[:, rows.weight[own] > 0]
            extremes.append((counted.min(axis=1, initial=np.inf), counted.max(axis=1, initial=-np.inf)))

        [gram] = batch.grams([(columns, columns)], [rows.precision if self.by_precision else rows.weight], watch)
        both = np.array(extremes) + columns.centre
        low, high = both[:, 0].min(axis=0), both[:, 1].max(axis=0)
        if np.isnan(gram).any() or max(high.max(), -low.min()) > LARGEST:
            fault = _first_fault(batch, self.positions)
        return Checked(Moments(columns.centre, gram, low, high), fault)


def _first_fault(batch: MatrixBatch, positions: Indices) -> Least | None:
    for own, lines in batch.lines(Columns(positions, np.zeros(positions.size))):
        for row, line in np.argwhere(~(np.abs(lines[1:].T) <= LARGEST))[:1]:
            return Least(Fault(batch.first_row + own.start + row, positions[line], "", lines[1 + line, row]))
    return None
