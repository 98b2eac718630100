"""The first read: checks every value, and takes the columns' means and Gram matrices. Runs on workers."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskhet._data.readers import MISSING_LABEL
from daskhet._engine.tasks import Sums
from daskhet._kernels import panels
from daskhet._kernels.slab import Slab, Term
from daskhet._model.clusters import GROUPS, LabelSketch, clusterings
from daskhet._model.reductions import Earliest
from daskhet._model.rows import response, vector
from daskhet._types import Array, Floats, Indices

LARGEST = 1e70  # a product of four such values still fits a float64
_LARGEST_LOG = 300.0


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
    frequency_root: Floats | None
    precision_root: Floats | None


class FirstRule:
    reads_tiles = False

    def __call__(self, slab: Slab, predictors: None) -> tuple[FirstRows, Sums]:
        sums: Sums = {}
        for name, values in slab.vectors.items():
            if (bad := _bad_values(name, values)).any():
                row = int(bad.argmax())
                sums["fault", name] = Earliest((slab.first_row + row, 0, float(values[row])))
        frequency, offset = vector(slab, "sample_weight"), vector(slab, "variance_offset")
        present = None if frequency is None or frequency.all() else np.flatnonzero(frequency)
        kept = slice(None) if present is None else present
        root = None if frequency is None else np.sqrt(frequency)
        precision_root = root if offset is None else np.exp(-offset / 2) * (1.0 if root is None else root)
        sums["rows"] = slab.n_rows if present is None else present.size
        sizes = [np.abs(slab.vectors[name][kept], dtype=np.float64) for name in ("y", "offset") if name in slab.vectors]
        sums["response_size"] = sum(size.sum() for size in sizes)
        sums.update({("labels", ways): LabelSketch.of(labels[kept]) for ways, labels in clusterings(slab)})
        return FirstRows(response(slab), present, root, precision_root), sums


def _bad_values(name: str, values: Array) -> Array:
    if name in GROUPS:
        return values == MISSING_LABEL
    values = np.asarray(values, np.float64)
    bad = ~(np.abs(values) <= (_LARGEST_LOG if name == "variance_offset" else LARGEST))
    return bad | (values < 0) if name == "sample_weight" else bad


@dataclass(frozen=True)
class BlockMoments:
    """The moments of some columns and then the response."""

    key: Hashable
    columns: Indices
    by_precision: bool

    def __call__(self, slab: Slab, rows: FirstRows) -> Sums:
        # The median of a few rows is near enough the mean, and leaves a constant column exactly zero.
        leading = np.arange(min(9, slab.n_rows)) if rows.present is None or not rows.present.size else rows.present[:9]
        sample = np.vstack([slab.take(leading, self.columns), rows.response[leading]])
        centre = np.nan_to_num(np.sort(sample, axis=1)[:, leading.size // 2], posinf=0.0, neginf=0.0)
        root = rows.precision_root if self.by_precision else rows.frequency_root

        sums: Sums = {}
        low, high = np.full(centre.size, np.inf), np.full(centre.size, -np.inf)
        gram = np.zeros((centre.size + 1, centre.size + 1))
        for own, padded in slab.padded_panels([Term(self.columns, centre[:-1], np.ones(slab.n_rows))], spare=1):
            panel = padded[:, : own.stop - own.start]
            panel[-1] = rows.response[own] - centre[-1]
            least, most = panel[1:].min(axis=1), panel[1:].max(axis=1)
            if not sums and not (np.abs([least + centre, most + centre])[:, :-1] <= LARGEST).all():
                sums["fault", self.key] = self._first_fault(slab, own, panel[1:-1] + centre[:-1, None])
            if root is not None:
                if rows.present is not None:
                    counted = panel[1:, root[own] > 0]
                    least, most = counted.min(axis=1, initial=np.inf), counted.max(axis=1, initial=-np.inf)
                panel *= root[own]
            low, high = np.minimum(low, least), np.maximum(high, most)
            gram += panels.gram(padded, panel.shape[1])
        return {**sums, self.key: Moments(centre, gram, low + centre, high + centre)}

    def _first_fault(self, slab: Slab, own: slice, values: Floats) -> Earliest:
        row, line = np.argwhere(~(np.abs(values.T) <= LARGEST))[0]
        return Earliest((slab.first_row + own.start + int(row), int(self.columns[line]), float(values[line, row])))
