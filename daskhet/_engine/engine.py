"""Builds the task graph of one read of some arrays, and counts reads."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, Self, TypeVar

import dask.local
import numpy as np
from dask.task_spec import TaskRef

from daskhet._blocks.batch import MatrixBatch
from daskhet._blocks.block import Stored
from daskhet._data.readers import Held
from daskhet._data.sources import Source
from daskhet._engine import tasks
from daskhet._engine.cache import Cache
from daskhet._engine.graph import Graph
from daskhet._engine.grid import Chunk, Grid
from daskhet._engine.runners import LocalRunner, Runner
from daskhet._engine.tasks import Job, Layout, Reduction, Sums
from daskhet._types import Indices, Span

T = TypeVar("T")
_WIDEST_INLINE_JOB = 256  # the coefficients of more columns outweigh a task's own message


class Engine(ABC):
    has_whole_rows = True  # whether a task has all the columns of its rows
    stored: Sequence[Stored] = ()  # the blocks, if every batch has the same

    def __init__(self, cache: Cache, n_rows: int, spans: Sequence[Span], row_entries: float | None) -> None:
        self.n_rows = n_rows
        self.row_entries = row_entries  # about how many a row has, if some columns are coded or sparse
        self.spans = spans  # the columns that a task may be given alone
        self.n_reads = 0
        self.after_read: Callable[[int], None] = lambda n_reads: None
        self.constants: Mapping[str, float] = {}  # vectors that are one number
        self._cache = cache

    def run(self, job: Job[T]) -> Sums[T]:
        whole = replace(job, rule=tasks.WithConstants(job.rule, self.constants)) if self.constants else job
        found = self._found(whole)
        self.n_reads += self._count_reads(job)
        self.after_read(self.n_reads)
        return Sums(job, found)

    def _found(self, job: Job[Any]) -> tasks.Found:
        return self._cache.run(lambda graph: self.build(graph, job))

    def build(self, graph: Graph, job: Job[Any]) -> TaskRef:
        total = graph.merged("merge", self._parts(graph, job))
        return graph.add("shrink", job.shrunk, total) if job.shrink else total

    def holding(self, batches: Sequence[MatrixBatch]) -> "Engine":
        """An engine for a few rows of the same columns, which are in this process."""
        runner = LocalRunner(dask.local.get_sync) if self._cache.runner.is_remote else self._cache.runner
        engine = _HeldEngine(Cache(runner, 0, {}), batches, self.spans[-1][1], self.row_entries)
        engine.constants = self.constants
        return engine

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cache.release()

    def span_of(self, positions: Indices) -> int | None:
        """The one span that holds all these columns, if there is one."""
        owners = self._owners(positions[[positions.argmin(), positions.argmax()]]) if positions.size else (0, 0)
        return int(owners[0]) if owners[0] == owners[1] else None

    def blocks(self, positions: Indices, most: int) -> list[Indices]:
        """The columns, in order, as blocks of at most `most` that each lie within a span."""
        runs = np.split(positions, np.flatnonzero(np.diff(self._owners(positions))) + 1)
        return [block for run in runs if run.size for block in np.array_split(run, -(-run.size // most))]

    def _owners(self, positions: Indices) -> Any:
        return np.searchsorted([start for start, _ in self.spans], positions, side="right") - 1

    def _shared(self, graph: Graph, job: Job[Any]) -> Any:
        return graph.share(job) if self.spans and self.spans[-1][1] > _WIDEST_INLINE_JOB else job

    @abstractmethod
    def _parts(self, graph: Graph, job: Job[Any]) -> list[TaskRef]:
        """Tasks whose results add up to the job's."""

    def _count_reads(self, job: Job[Any]) -> int:
        return 1


class _HeldEngine(Engine):
    def __init__(self, cache: Cache, batches: Sequence[MatrixBatch], width: int, row_entries: float | None) -> None:
        super().__init__(cache, sum(batch.n_rows for batch in batches), [(0, width)], row_entries)
        self._batches = batches

    def _parts(self, graph: Graph, job: Job[Any]) -> list[TaskRef]:
        return [graph.add("held", tasks.of_held, job, batch) for batch in self._batches]


class ArrayEngine(Engine):
    def __init__(
        self, runner: Runner, matrices: Sequence[Source], vectors: Mapping[str, Source], cache_bytes: int | None
    ) -> None:
        self.grid = Grid.plan(matrices, vectors, runner.threads, runner.is_remote)
        self._verified = False
        sources = [*matrices, *vectors.values()]
        is_sparse = any(source.row_entries is not None for source in matrices)
        entries = sum(source.row_entries or source.width for source in matrices) if is_sparse else None
        cache = Cache.of_sources(runner, sources, cache_bytes)
        super().__init__(cache, sources[0].n_rows, [chunk.span for chunk in self.grid.chunks], entries)
        self.has_whole_rows = self.grid.fused

    def run(self, job: Job[T]) -> Sums[T]:
        sums = super().run(job)
        self._verified = True
        return sums

    def _parts(self, graph: Graph, job: Job[Any]) -> list[TaskRef]:
        return self._split(graph, job) if self._splits(job) else self._fused(graph, job)

    def _splits(self, job: Job[Any]) -> bool:
        """Whether the job runs chunk by chunk."""
        if self.grid.fused or job.rule.reads_columns:
            return False
        return all(self.span_of(reduction.positions) is not None for reduction in job.reductions)

    def _count_reads(self, job: Job[Any]) -> int:
        if self.grid.fused:
            return 1
        if self._splits(job):
            return 1 if job.coefficients is None else 2
        return len(self.grid.short_partitions(self.grid.tasks[0]))

    def _fused(self, graph: Graph, job: Job[Any]) -> list[TaskRef]:
        grid, shared, parts = self.grid, self._shared(graph, job), []
        for edges in grid.tasks:
            layout, readers = self._inputs(graph, edges, grid.chunks, grid.vectors)
            if grid.fused:
                parts.append(graph.add("partitions", tasks.fused, shared, layout, *readers))
                continue
            # The job needs whole rows of a partition that is too big for one task, so each task takes a few of them.
            spans = [chunk.columns for chunk in (*grid.chunks, *grid.vectors.values())]
            for rows in grid.short_partitions(edges):
                own = [
                    graph.add("cut", Held.read, reader, rows, columns) if isinstance(reader, TaskRef) else reader
                    for reader, columns in zip(readers, spans, strict=True)
                ]
                parts.append(graph.add("partitions", tasks.fused, shared, layout._replace(edges=rows), *own))
        return parts

    def _split(self, graph: Graph, job: Job[Any]) -> list[TaskRef]:
        grid = self.grid
        reductions: list[dict[int, Reduction[Any]]] = [{} for _ in grid.chunks]
        for k, reduction in enumerate(job.reductions):
            reductions[self.span_of(reduction.positions) or 0][k] = reduction
        shares = [] if job.coefficients is None else [job.coefficients[:, slice(*span)].copy() for span in self.spans]

        row_sums: list[TaskRef] = []
        column_sums: list[list[TaskRef]] = [[] for _ in grid.chunks]
        for edges in grid.tasks:
            inputs = [self._inputs(graph, edges, [chunk], {}) for chunk in grid.chunks]
            partials = [
                graph.add("partial-predictors", tasks.partial_predictors, own, span[0], layout, *readers)
                for own, span, (layout, readers) in zip(shares, self.spans, inputs, strict=False)
            ]
            predictors = graph.merged("predictors", partials) if partials else None
            layout, readers = self._inputs(graph, edges, [], grid.vectors)
            weighed = graph.add("row-weights", tasks.row_weights, job.rule, predictors, layout, *readers)
            row_sums.append(graph.add("row-sums", itemgetter(1), weighed))
            for sums, own, (layout, readers) in zip(column_sums, reductions, inputs, strict=True):
                if own:
                    sums.append(graph.add("column-reductions", tasks.column_reductions, own, weighed, layout, *readers))
        return [graph.merged("merge", parts) for parts in (row_sums, *column_sums) if parts]

    def _inputs(
        self, graph: Graph, edges: Sequence[int], chunks: Sequence[Chunk], vectors: Mapping[str, Chunk]
    ) -> tuple[Layout, list[Any]]:
        verify, everything = not self._verified, (*chunks, *vectors.values())
        layout = Layout(edges, [(c.columns, c.offset) for c in chunks], list(vectors), self.grid.batch_rows, verify)
        return layout, [self._cache.reader(graph, c.source, edges, c.columns, verify) for c in everything]
