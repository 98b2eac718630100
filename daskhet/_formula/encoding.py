"""From a table's batches to the blocks and vectors of a fit."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np
import pyarrow as pa

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.levels import Identity, own_levels
from daskhet._families.censoring import may_be_infinite
from daskhet._formula.design import Design, Shape, blocks_of
from daskhet._formula.effects import Effects
from daskhet._formula.factors import Factor, at_limits
from daskhet._formula.groupings import integers
from daskhet._model.clusters import GROUPS, combined
from daskhet._tables.labels import label_keys, visible
from daskhet._tables.table import Batch
from daskhet._types import Array


@dataclass(frozen=True)
class Encoded:
    """How arrays make up a batch: those of the blocks come first, then the vectors."""

    shapes: Sequence[Shape]
    vectors: Sequence[str]

    def compact(self, arrays: Sequence[Array]) -> list[Array]:
        """As `batch` takes them. The encoder gives each row's level, and a block has the levels of its own rows."""
        compacted, start = list[Array](), 0
        for shape in self.shapes:
            first, *others = arrays[start : (start := start + shape.n_arrays)]
            compacted += [*(own_levels(first) if isinstance(shape.coding, Identity) else [first]), *others]
        return [*compacted, *arrays[start:]]

    def batch(self, first_row: int, arrays: Sequence[Array]) -> MatrixBatch:
        vectors = dict(zip(self.vectors, arrays[-len(self.vectors) :], strict=True))
        return MatrixBatch(first_row, len(arrays[-1]), blocks_of(self.shapes, arrays), vectors)

    def write(self, item: Sequence[Array], sink: pa.NativeFile) -> None:
        for array in item:
            pa.ipc.write_tensor(pa.Tensor.from_numpy(array), sink)
            sink.write(bytes(-sink.tell() % 64))

    def read(self, source: pa.NativeFile) -> Sequence[Array]:
        arrays = []
        while source.tell() < source.size():
            arrays.append(pa.ipc.read_tensor(source).to_numpy())
            source.seek(source.tell() + -source.tell() % 64)
        return arrays


@dataclass(frozen=True)
class Encoder:
    designs: Sequence[Design | Effects]  # of X, of Z if it is separate, and of any effects
    vectors: Mapping[str, Factor]
    groups: Sequence[Sequence[Factor]]
    limits: Mapping[str, float] = field(default_factory=dict)  # those that are one number

    @cached_property
    def encoded(self) -> Encoded:
        shapes = [shape for design in self.designs for shape in design.shapes]
        return Encoded(shapes, [*self.vectors, *GROUPS[: len(self.groups)]])

    @property
    def row_bytes(self) -> int:
        return sum(shape.row_bytes for shape in self.encoded.shapes) + 8 * len(self.encoded.vectors)

    def __call__(self, batches: Iterable[Batch]) -> Iterator[list[Array]]:
        ends = may_be_infinite(self.vectors)
        for batch in batches:
            for rows in batch.complete().pieces(min(design.rows_at_once for design in self.designs)):
                arrays = [array for design in self.designs for array in design.arrays(rows)]
                vectors = {name: _vector(name, factor, rows, ends) for name, factor in self.vectors.items()}
                arrays += (vectors | {"y": at_limits(self.vectors["y"], rows, {**self.limits, **vectors})}).values()
                yield arrays + [reduce(combined, (_hashes(factor, rows) for factor in way)) for way in self.groups]

    def check(self, batch: Batch) -> None:
        deque(self([batch]), 0)


def _vector(argument: str, factor: Factor, batch: Batch, ends: Sequence[str]) -> Array:
    if argument in ends or factor.levels:  # which may be infinite, and which the first read checks
        return factor.numbers(batch)
    values = factor.expression.node.finite_numbers(batch, factor.name)
    if argument == "sample_weight" and (negative := values < 0).any():
        place = batch.places.at(int(negative.argmax()))
        raise ValueError(f"The weight {factor.name} is negative on {place}. Weights must be 0 or more.")
    return values


def _hashes(factor: Factor, batch: Batch) -> Array:
    if (keys := integers([factor], batch)) is None:
        labels = factor.expression.node.labels(batch)
        keys = label_keys(visible(labels.dictionary))[labels.indices.to_numpy()]
    return keys.view(np.uint64) ^ np.uint64(1 << 63)  # 0 is a missing label
