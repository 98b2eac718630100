"""From a table's batches to the blocks and vectors of a fit, and the engine that reads those."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from itertools import accumulate, pairwise
from typing import Any

import pandas as pd
import pyarrow as pa
from dask.task_spec import TaskRef

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Stored
from daskhet._engine.engine import Engine
from daskhet._engine.graph import Graph
from daskhet._engine.grid import power_of_two_below
from daskhet._engine.merging import tree_sum
from daskhet._engine.tasks import Found, Job, Sums, arithmetic, check_version, sum_batches
from daskhet._errors import holding_warnings
from daskhet._families.censoring import may_be_infinite
from daskhet._formula.design import Design, Shape, blocks_of
from daskhet._formula.effects import Effects
from daskhet._formula.factors import Factor, at_limits
from daskhet._model.clusters import GROUPS, combined
from daskhet._tables.labels import visible
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.spilling import Held, Loader, Spill
from daskhet._tables.table import Batch
from daskhet._types import Array, Indices
from daskhet._version import __version__

ROW_BITS = 40  # a fitted row's number is its partition's, and then its own among that one's complete rows
# Tuned on the benchmark `categories`.
_BATCH_ROWS = 1 << 16
_ROWS_PER_TABLE_ENTRY = 2  # so that clearing and adding cross-tabulations costs less than filling them
_SPARSE_ENTRIES = 1 << 21  # a batch is as long as the levels are many, within this, since each costs a pass over them
_WIDE = 512  # a category of more columns is kept apart from others in a fit in blocks
_RUN_BYTES = 128 << 20


@dataclass(frozen=True)
class Encoded:
    """How arrays make up a batch: those of the blocks come first, then the vectors."""

    shapes: Sequence[Shape]
    vectors: Sequence[str]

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


class TableEngine(Engine):
    def __init__(self, table: PartitionedTable, encoder: Encoder) -> None:
        shapes, runner, heights = encoder.encoded.shapes, table.workspace.runner, table.heights
        ends = list(accumulate(shape.width for shape in shapes))
        stored = [Stored(end - shape.width, *shape) for shape, end in zip(shapes, ends, strict=True)]
        coded = [block for block in stored if block.coding is not None]
        wide = [(block.first, block.first + block.width) for block in coded if block.width > _WIDE]
        edges = sorted({0, *ends[-1:], *(edge for span in wide for edge in span)})
        entries = sum(shape.width if shape.coding is None else max(shape.depth, 1) for shape in shapes)
        super().__init__(table.cache, sum(heights), list(pairwise(edges)), entries if coded else None)
        self._table, self._encoder, self.stored = table, encoder, stored

        sizes = sorted(block.coding.shape[0] for block in coded if block.width <= 10 * _WIDE)
        self._batch_rows = max(_BATCH_ROWS, _ROWS_PER_TABLE_ENTRY * sizes[-1] * sizes[-2] if sizes[1:] else 0)
        if any(isinstance(design, Effects) for design in encoder.designs):
            self._batch_rows = max(_BATCH_ROWS // 8, min(_SPARSE_ENTRIES // entries, max(_BATCH_ROWS, ends[-1])))
        # A power of two, so that each task sums a whole branch of the one binary tree over all partitions.
        tasks, run_rows = runner.threads * (2 if runner.is_remote else 8), _RUN_BYTES // encoder.row_bytes
        length = power_of_two_below(min(len(heights) // tasks, run_rows * len(heights) // sum(heights)))
        self._runs = [range(k, min(k + length, len(heights))) for k in range(0, len(heights), length)]
        self._sizes = {run: sum(heights[k] for k in run) * encoder.row_bytes for run in self._runs}
        self._spills: dict[range, list[Any]] = {}
        self._is_encoded = False
        table.workspace.check_room(sum(self._sizes.values()) - table.cache.room)

    def run(self, job: Job[Any]) -> Sums[Any]:
        if self._is_encoded:
            return super().run(job)
        try:
            sums = super().run(job)
        except ValueError:
            self._table.total(self._encoder.check)  # which finds the table's first fault
            raise
        self._is_encoded = True
        self._table.forget()
        return sums

    def span_of(self, positions: Indices) -> int:
        return 0  # a task has all columns

    def _parts(self, graph: Graph, job: Job[Any]) -> list[TaskRef]:
        shared = self._shared(graph, job) if len(self._runs) > 1 else job
        loaders = (self._loader(graph, run) for run in self._runs)
        return [graph.add("partitions", _sum, __version__, shared, self._batch_rows, loader) for loader in loaders]

    def _loader(self, graph: Graph, run: range) -> Any:
        encoder, table = self._encoder, self._table

        def encoding(spills: Sequence[Any] = ()) -> Any:
            return graph.bind(_encode, encoder, run, spills, *(table.loader(graph, k) for k in run))

        if self._is_encoded and run in self._spills:
            return partial(_unspill, encoder.encoded, run, self._spills[run])
        size = self._sizes[run]
        if kept := self._cache.keep(graph, run, size, lambda: graph.add("encode", _hold, encoding(), size)):
            self._spills.pop(run, None)
            return kept
        if not self._is_encoded and table.workspace.folder:
            self._spills[run] = [table.new_spill(encoder.encoded) for _ in run]
        return encoding(self._spills.get(run, ()))


# These run on workers. A loader of a run gives the batches of each of its partitions.


def _encode(encoder: Encoder, run: range, spills: Sequence[Spill[Any]], *parsed: Loader[Batch]) -> Iterator[Any]:
    for k, (number, loader) in enumerate(zip(run, parsed, strict=True)):
        yield _numbered(encoder.encoded, number, spills[k].storing(encoder(loader())) if spills else encoder(loader()))


def _unspill(encoded: Encoded, run: range, spills: Sequence[Spill[Any]]) -> Iterator[Iterator[MatrixBatch]]:
    return (_numbered(encoded, number, spill()) for number, spill in zip(run, spills, strict=True))


def _numbered(encoded: Encoded, partition: int, batches: Iterable[Sequence[Array]]) -> Iterator[MatrixBatch]:
    row = partition << ROW_BITS
    for arrays in batches:
        yield encoded.batch(row, arrays)
        row += len(arrays[-1])


def _hold(loader: Loader[Iterable[MatrixBatch]], n_bytes: int) -> Held[list[MatrixBatch]]:
    with holding_warnings():  # they were given when the table was first read
        return Held([list(batches) for batches in loader()], n_bytes)


def _sum(version: str, job: Job[Any], batch_rows: int, loader: Loader[Iterable[MatrixBatch]]) -> Found:
    check_version(version)
    with holding_warnings(), arithmetic():
        return tree_sum(sum_batches(job, (p for batch in run for p in batch.pieces(batch_rows))) for run in loader())


def _vector(argument: str, factor: Factor, batch: Batch, ends: Sequence[str]) -> Array:
    if argument in ends:  # which may be infinite, and which the first read checks
        return factor.numbers(batch)
    values = factor.expression.node.finite_numbers(batch, factor.name)
    if argument == "sample_weight" and (negative := values < 0).any():
        place = batch.places.at(int(negative.argmax()))
        raise ValueError(f"The weight {factor.name} is negative on {place}. Weights must be 0 or more.")
    return values


def _hashes(factor: Factor, batch: Batch) -> Array:
    labels = factor.expression.node.labels(batch)
    distinct = visible(labels.dictionary).to_numpy(zero_copy_only=False)
    return pd.util.hash_array(distinct, categorize=False)[labels.indices.to_numpy()]
