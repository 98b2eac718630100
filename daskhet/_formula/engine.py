"""The engines that read a table's encoded rows: in their own order, or sorted by a category of many levels."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from daskhet._blocks.batch import ROW_NUMBERS, MatrixBatch
from daskhet._blocks.block import Stored
from daskhet._blocks.levels import Window
from daskhet._engine.engine import Engine
from daskhet._engine.graph import Graph, of_any_size
from daskhet._engine.grid import power_of_two_below
from daskhet._engine.merging import merge, tree_sum
from daskhet._engine.parcels import Parcel
from daskhet._engine.tasks import Found, Job, Sums, arithmetic, check_version, sum_batches
from daskhet._errors import holding_warnings
from daskhet._formula.effects import Effects
from daskhet._formula.encoding import Encoded, Encoder
from daskhet._formula.groupings import Grouping
from daskhet._formula.sorting import Arrays, Buckets, Shuffle
from daskhet._tables.partitioned import PartitionedTable
from daskhet._tables.spilling import Held, Loader, Spill
from daskhet._tables.table import Batch
from daskhet._types import Floats
from daskhet._version import __version__

ROW_BITS = 40  # a fitted row's number is its partition's, and then its own among that one's complete rows

# Tuned on the benchmarks `categories` and `absorbed`.
_BATCH_ROWS = 1 << 16
_ROWS_PER_TABLE_ENTRY = 2  # so that clearing and adding cross-tabulations costs less than filling them
_SPARSE_ENTRIES = 1 << 21  # of a batch with effects
_WIDE = 512  # a category of more columns is kept apart from others in a fit in blocks
_RUN_BYTES = 128 << 20
_LEAST_SORTED_LEVELS = 1 << 13  # a batch has several rows of each of fewer, in any order


def table_engine(table: PartitionedTable, encoder: Encoder, counts: Mapping[Grouping, Floats]) -> "TableEngine":
    """`counts` has the rows of each level."""
    largest = max(counts, key=lambda grouping: len(grouping.levels), default=None)
    if largest and len(largest.levels) >= _LEAST_SORTED_LEVELS and sum(table.heights) > _BATCH_ROWS:
        return SortedEngine(table, encoder, largest, counts[largest])
    return TableEngine(table, encoder)


class TableEngine(Engine):
    def __init__(self, table: PartitionedTable, encoder: Encoder) -> None:
        shapes = encoder.encoded.shapes
        ends = list(accumulate(shape.width for shape in shapes))
        stored = [Stored(end - shape.width, *shape) for shape, end in zip(shapes, ends, strict=True)]
        coded = [block for block in stored if block.coding is not None]
        wide = [(block.first, block.first + block.width) for block in coded if block.width > _WIDE or block.has_levels]
        edges = sorted({0, *ends[-1:], *(edge for span in wide for edge in span)})
        entries = sum(shape.width if shape.coding is None else max(shape.depth, 1) for shape in shapes)
        super().__init__(table.cache, sum(table.heights), list(pairwise(edges)), entries if coded else None)
        self._table, self._encoder, self._encoded, self.stored = table, encoder, encoder.encoded, stored
        sizes = sorted(block.coding.shape[0] for block in coded if block.width <= 10 * _WIDE)
        self._batch_rows = max(_BATCH_ROWS, _ROWS_PER_TABLE_ENTRY * sizes[-1] * sizes[-2] if sizes[1:] else 0)
        if any(isinstance(design, Effects) for design in encoder.designs):
            self._batch_rows = max(_BATCH_ROWS // 8, min(_SPARSE_ENTRIES // entries, _BATCH_ROWS))
        self._spills: dict[range, list[Any]] = {}
        self._is_encoded = False
        self._sizes = self._runs(table.heights, encoder.row_bytes)
        table.workspace.check_room(sum(self._sizes.values()) - table.cache.room)

    def run(self, job: Job[Any]) -> Sums[Any]:
        if self._is_encoded:
            return super().run(job)
        try:
            sums = self._first_run(job)
        except ValueError:
            self._table.total(self._encoder.check)  # which finds the table's first fault
            raise
        self._is_encoded = True
        self._table.forget()
        return sums

    def span_of(self, positions: Any) -> int:
        return 0  # a task has all columns

    def _first_run(self, job: Job[Any]) -> Sums[Any]:
        return super().run(job)

    def _runs(self, heights: Sequence[int], row_bytes: int) -> dict[range, int]:
        """The partitions of each task, and their bytes."""
        runner = self._cache.runner
        tasks, run_rows = runner.threads * (2 if runner.is_remote else 8), _RUN_BYTES // row_bytes
        # A power of two, so that each task sums a whole branch of the one binary tree over all partitions.
        length = power_of_two_below(min(len(heights) // tasks, run_rows * len(heights) // sum(heights)))
        runs = (range(k, min(k + length, len(heights))) for k in range(0, len(heights), length))
        return {run: sum(heights[k] for k in run) * row_bytes for run in runs}

    def _parts(self, graph: Graph, job: Job[Any]) -> list[TaskRef]:
        shared = self._shared(graph, job) if len(self._sizes) > 1 else job
        loaders = (self._loader(graph, run) for run in self._sizes)
        return [graph.add("partitions", _sum, __version__, shared, self._batch_rows, loader) for loader in loaders]

    def _arrays(self, graph: Graph, run: range) -> Any:
        """What gives the arrays of each of some partitions, or a handle on that."""
        if "encoder" not in graph.inputs:  # it holds all the levels
            graph.inputs["encoder"] = graph.share(self._encoder) if self.spans[1:] else self._encoder
        return graph.bind(_encode, graph.inputs["encoder"], *(self._table.loader(graph, k) for k in run))

    def _loader(self, graph: Graph, run: range) -> Any:
        def encoding(spills: Sequence[Any] = ()) -> Any:
            return graph.bind(_batches, self._encoded, run, spills, self._arrays(graph, run))

        if self._is_encoded and run in self._spills:
            return partial(_unspill, self._encoded, run, self._spills[run])
        size = self._sizes[run]
        if kept := self._cache.keep(graph, run, size, lambda: graph.add("encode", _hold, encoding(), size)):
            self._spills.pop(run, None)
            return kept
        if not self._is_encoded and self._table.workspace.folder:
            self._spills[run] = [self._table.new_spill(self._encoded) for _ in run]
        return encoding(self._spills.get(run, ()))


class SortedEngine(TableEngine):
    """Its partitions are ranges of levels. On a cluster, a task is sent the numbers of its own levels alone."""

    def __init__(self, table: PartitionedTable, encoder: Encoder, grouping: Grouping, counts: Floats) -> None:
        super().__init__(table, encoder)
        [effects] = (design for design in encoder.designs if isinstance(design, Effects))
        numbered = enumerate(effects.distinct, len(self.stored) - len(effects.distinct))
        blocks = {k: self.stored[k] for k, effect in numbered if effect.grouping is grouping}
        self._columns = {k: (block.first, block.first + block.width) for k, block in blocks.items()}
        key, row_bytes = sum(shape.n_arrays for shape in self._encoded.shapes[: min(blocks)]), encoder.row_bytes + 8
        buckets = Buckets.of(key, counts, self.n_rows, row_bytes)
        self._shuffle, self._grouping = Shuffle(buckets, self._unsorted, self._batch_rows), grouping
        self._encoded = replace(self._encoded, vectors=[*self._encoded.vectors, ROW_NUMBERS])
        self._sizes = self._runs([-(-self.n_rows // len(buckets))] * len(buckets), row_bytes)
        self._batch_rows *= 2  # since a batch ends with a level

    def run(self, job: Job[Any]) -> Sums[Any]:
        with of_any_size():  # each level's numbers are in the graph once, for the task that needs them
            return super().run(job)

    def _first_run(self, job: Job[Any]) -> Sums[Any]:
        table, size = self._table, sum(self._sizes.values())
        if table.workspace.folder and 2 * size > self._cache.room:
            table.workspace.check_room(2 * size - self._cache.room)
            self._cache.run(lambda graph: self._shuffle.spilling(graph, partial(table.new_spill, self._encoded)))
        sums = super()._first_run(job)
        self._shuffle.forget()
        self._grouping.forget()
        return sums

    def _found(self, job: Job[Any]) -> Found:
        if not self._cache.runner.is_remote:
            return super()._found(job)

        def parts(graph: Graph) -> list[TaskRef]:
            parcels = {
                run: Parcel.of(job, Window(self._columns, self._shuffle.buckets.levels(run))) for run in self._sizes
            }
            arguments = ((parcel, self._batch_rows, self._loader(graph, run)) for run, parcel in parcels.items())
            return [graph.add("partitions", _sum_parcel, __version__, *each) for each in arguments]

        # Merging on the workers would shrink nothing, and send it all once more.
        return job.shrunk(merge(*map(Parcel.opened, self._cache.run(parts))))

    def _unsorted(self, graph: Graph) -> list[Any]:
        arrays = partial(TableEngine._arrays, self, graph)
        return [graph.bind(_with_numbers, k, arrays(range(k, k + 1))) for k in range(len(self._table.heights))]

    def _arrays(self, graph: Graph, run: range) -> Any:
        return self._shuffle.loader(graph, run)


# These run on workers. A loader of a run gives the batches of each of its partitions.


def _encode(encoder: Encoder, *parsed: Loader[Batch]) -> Iterator[Iterable[Arrays]]:
    return (encoder(loader()) for loader in parsed)


def _with_numbers(partition: int, loader: Loader[Iterable[Arrays]]) -> Iterator[Arrays]:
    row = partition << ROW_BITS
    with holding_warnings():
        for arrays in next(iter(loader())):
            yield [*arrays, np.arange(row, row := row + len(arrays[-1]))]


def _batches(
    encoded: Encoded, run: range, spills: Sequence[Spill[Any]], loader: Loader[Iterable[Arrays]]
) -> Iterator[Iterator[MatrixBatch]]:
    for k, (number, batches) in enumerate(zip(run, loader(), strict=True)):
        compact = map(encoded.compact, batches)
        yield _numbered(encoded, number, spills[k].storing(compact) if spills else compact)


def _unspill(encoded: Encoded, run: range, spills: Sequence[Spill[Any]]) -> Iterator[Iterator[MatrixBatch]]:
    return (_numbered(encoded, number, spill()) for number, spill in zip(run, spills, strict=True))


def _numbered(encoded: Encoded, partition: int, batches: Iterable[Arrays]) -> Iterator[MatrixBatch]:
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


def _sum_parcel(version: str, job: Parcel, batch_rows: int, loader: Callable[[], Any]) -> Parcel:
    check_version(version)
    return Parcel.of(_sum(version, job.opened(), batch_rows, loader))
