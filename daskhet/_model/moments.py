"""The sums of the first read, which checks every value and takes the means and Gram matrices. Runs on workers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Columns
from daskhet._blocks.gram import MIXED_BLOCKS, Gram
from daskhet._blocks.levels import LevelBlock
from daskhet._data.faults import LARGEST, Fault, bad_values
from daskhet._engine.merging import Least
from daskhet._families.censoring import Kinds, censored_rows, count_kinds, may_be_infinite, reversed_limits, stand_in
from daskhet._families.family import Family
from daskhet._kernels.grams import UNWEIGHTED, Notes
from daskhet._model.clusters import LabelSketch, clusterings
from daskhet._model.reductions import WholeRows
from daskhet._model.rows import response, vector
from daskhet._types import Array, Floats, Indices

_RESPONSE = 1 << 40  # a position beyond any column's
SUPPORT = "the support"  # names a fault


@dataclass(frozen=True)
class Moments:
    """Weighted moments about a centre near the mean, where they lose no digits to a large offset."""

    centre: Floats
    gram: Floats  # of an intercept and the centred columns
    low: Floats
    high: Floats
    is_dense: Array

    @property
    def total(self) -> float:
        return float(self.gram[0, 0])

    @property
    def mean(self) -> Floats:
        return self.centre + self.gram[0, 1:] / self.total

    def about(self, centre: Floats) -> "Moments":
        whole = Gram([], None, {(0, 0): self.gram}).shifted(self.centre - centre)
        return replace(self, centre=centre, gram=np.asarray(whole))

    def of_response(self) -> "Moments":
        """Without the other columns."""
        gram = self.gram[[0, -1]][:, [0, -1]]
        return Moments(self.centre[-1:], gram, self.low[-1:], self.high[-1:], self.is_dense[-1:])


BlocksOfMoments = Sequence[tuple[Indices, Moments]]


@dataclass(frozen=True)
class PartialMoments:
    """The same while they are summed."""

    centre: Floats  # of the dense columns
    gram: Gram
    ranges: Floats

    def __add__(self, other: "PartialMoments") -> "PartialMoments":
        mine, theirs = self.gram.parts[0, 0][0], other.gram.parts[0, 0][0]
        if not (mine[0] and theirs[0]):
            return self if mine[0] else other
        if mine.size != theirs.size:
            raise ValueError(MIXED_BLOCKS)
        mean, other_mean = self.centre + mine[1:] / mine[0], other.centre + theirs[1:] / theirs[0]
        centre = mean + (other_mean - mean) * (theirs[0] / (mine[0] + theirs[0]))
        gram = self.gram.shifted(self.centre - centre) + other.gram.shifted(other.centre - centre)
        ranges = np.minimum(self.ranges[0], other.ranges[0]), np.maximum(self.ranges[1], other.ranges[1])
        return PartialMoments(centre, gram, np.array(ranges))

    def whole(self) -> Moments:
        places = self.gram.left[0].places[1:] - 1
        centre, is_dense = np.zeros(self.ranges.shape[1]), np.zeros(self.ranges.shape[1], bool)
        centre[places], is_dense[places] = self.centre, True
        return Moments(centre, np.asarray(self.gram), self.ranges[0], self.ranges[1], is_dense)


class FirstRows(NamedTuple):
    response: Floats
    present: Indices | None  # the rows with a positive weight, unless that is all of them
    weight: Floats | None
    precision: Floats | None  # the weight over the variance's offset
    leverage: Floats | None  # where a sample is wanted: the moments add to it


class Counts(NamedTuple):
    n_rows: int  # with a positive weight
    response_size: float
    clusters: dict[tuple[int, ...], LabelSketch]
    fault: Least | None
    censored: Kinds
    heaviest: Least  # the largest weight, negated
    n_fractions: int  # among the weights


@dataclass(frozen=True)
class FirstRule:
    reads_columns: bool  # as a sample does
    family: Family

    def __call__(self, batch: MatrixBatch, predictors: None) -> tuple[FirstRows, Counts]:
        ends = may_be_infinite(batch.vectors)
        marked = {name: bad_values(name, values, name in ends) for name, values in batch.vectors.items()}
        marked.update(filter(None, [reversed_limits(batch.vectors)]))
        weight, offset = vector(batch, "sample_weight"), vector(batch, "variance_offset")
        marked[SUPPORT] = self.family.outside(batch.vectors) & ~marked["y"] & (weight is None or weight > 0)
        firsts = {name: int(bad.argmax()) for name, bad in marked.items() if bad.any()}
        values = {name: float(batch.vectors.get(name, batch.vectors["y"])[row]) for name, row in firsts.items()}
        faults = [Fault(int(batch.numbers(row)), -1, name, values[name]) for name, row in firsts.items()]
        present = None if weight is None or weight.all() else np.flatnonzero(weight)
        kept = slice(None) if present is None else present
        precision = weight if offset is None else np.exp(-offset) * (1.0 if weight is None else weight)
        leverage = np.zeros(batch.n_rows) if self.reads_columns else None
        parts = stand_in(batch.vectors), batch.vectors.get("offset")
        sizes = [np.abs(values[kept], dtype=float) for values in parts if values is not None]
        n_rows, fault = batch.n_rows if present is None else present.size, Least(min(faults)) if faults else None
        clusters = {ways: LabelSketch.of(labels[kept]) for ways, labels in clusterings(batch.vectors)}
        censored = count_kinds(censored_rows(batch.vectors), weight)
        heaviest = Least(-1.0 if weight is None else -weight.max())
        n_fractions = 0 if weight is None else int((np.abs(weight - weight.round()) > 1e-9).sum())
        counts = Counts(n_rows, sum(size.sum() for size in sizes), clusters, fault, censored, heaviest, n_fractions)
        return FirstRows(response(batch, self.family.is_location), present, weight, precision, leverage), counts


class Checked(NamedTuple):
    moments: PartialMoments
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
        is_dense, centre = batch.are_dense(positions), np.zeros(positions.size)
        middle = np.sort(batch.take(leading, positions[is_dense]), axis=1)[:, leading.size // 2]
        centre[is_dense] = middle = np.where(np.isfinite(middle), middle, 0.0)
        columns, ranges = Columns(positions, centre), np.empty((2, positions.size))
        counted = UNWEIGHTED if rows.present is None or rows.weight is None else np.array(rows.weight)
        unseen = np.repeat([[np.inf], [-np.inf]], middle.size, axis=1)
        notes = Notes(counted, unseen, UNWEIGHTED if rows.leverage is None else rows.leverage)
        [gram] = batch.grams([(columns, columns)], [rows.precision if self.by_precision else rows.weight], notes)
        ranges[:, is_dense] = notes.ranges + middle
        ranges[:, ~is_dense] = batch.ranges(positions[~is_dense], rows.weight)
        has_nan = any(np.isnan(part[:, 0]).any() for (_, b), part in gram.parts.items() if not b)
        is_faulty = has_nan or max(ranges[1].max(), -ranges[0].min()) > LARGEST
        return Checked(PartialMoments(middle, gram, ranges), _first_fault(batch, self.positions) if is_faulty else None)


@dataclass(frozen=True)
class TermSums(WholeRows):
    """Irregular shares of each column's weighted sum, and of its product with the response, which tell one grouping
    from another. With the same of their sizes.
    """

    def __call__(self, batch: MatrixBatch, rows: FirstRows) -> Floats:
        weight = np.ones(batch.n_rows) if rows.weight is None else np.array(rows.weight)
        vectors, shares = (weight, np.where(weight > 0, weight * rows.response, 0)), []
        for block in batch.blocks:
            if isinstance(block, LevelBlock):
                columns, sums = block.levels, block.sums(*vectors).T
            else:
                columns, alone = np.arange(block.width), replace(batch, blocks=[block])
                sums = alone.backward(block.first, np.zeros(block.width), *vectors)
            shares.append(sums * np.sin(columns + (block.first + 1.0)))
        by_column = np.hstack(shares)
        return np.array([by_column.sum(axis=1), np.abs(by_column).sum(axis=1)])


def _first_fault(batch: MatrixBatch, positions: Indices) -> Least | None:
    from scipy.sparse import coo_array

    for span, lines in batch.lines(Columns(positions, np.zeros(positions.size))):
        entries = coo_array(lines)
        if (bad := np.flatnonzero(~(np.abs(entries.data) <= LARGEST))).size:
            k = bad[np.lexsort((entries.row[bad], entries.col[bad]))[0]]
            row = int(batch.numbers(span.start + entries.col[k]))
            return Least(Fault(row, positions[entries.row[k] - 1], "", entries.data[k]))
    return None
