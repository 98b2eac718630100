"""Projects one read of very large stores on many workers, from rates measured on this machine.

The graphs are the real ones, built by the engine for stores that do not exist. Only the workers are imagined.
"""

import os
import pickle
import time
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import pairwise, product
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import dask
import numpy as np
import psutil
from clusters import Cluster

from benchmarks import datasets, effects, ladder, tables
from benchmarks.harness import Figure, race, timed
from daskhet._data.inputs import as_source
from daskhet._data.readers import Held
from daskhet._data.sources import Source, regular
from daskhet._engine.engine import ArrayEngine
from daskhet._engine.graph import Graph
from daskhet._engine.runners import Runner
from daskhet._engine.scheduling import runner_for
from daskhet._engine.tasks import Job
from daskhet._engine.writer import _chunk_shape
from daskhet._families.normal import Normal
from daskhet._formula.engine import TableEngine
from daskhet._model.reductions import ColumnScores
from daskhet._model.rows import LikelihoodRule

SHAPES = [(10**9, 100, np.float64), (500_000, 500_000, np.int8)]
TRIPS, JOBS = 10**9, 3 * 10**8
WORKERS = [10, 100, 1000]
STORAGE_BYTES_PER_SECOND = 1e9  # for each worker; assumed, not measured


def _imagined(n: int, d: int, dtype: type) -> Source:
    common = {"argument": "X", "dtype": np.dtype(dtype), "reader": Held([], []), "in_place": True}
    height, width = _chunk_shape(Source(chunks=((n,), (d,)), **common), None)
    return Source(chunks=(regular(n, height), regular(d, width)), **common)


def _job(engine: ArrayEngine) -> Job:
    spans = engine.spans
    scores = [ColumnScores(start, np.zeros(stop - start)) for start, stop in spans]
    return Job(np.zeros((3, spans[-1][1])), LikelihoodRule(Normal(), 0, [0, 0]), scores)


def graph_of_a_read(n: int, d: int, dtype: type, workers: int) -> tuple[int, float, int]:
    """Its tasks, the bytes of their results and coefficients if all cross the network, and its passes over X."""
    runner = SimpleNamespace(threads=workers, is_remote=True)
    engine = ArrayEngine(runner, [_imagined(n, d, dtype)], {"y": _imagined(n, 1, np.float64)}, cache_bytes=0)
    job, graph, chunks = _job(engine), Graph(), engine.grid.chunks
    engine.build(graph, job)
    kinds = Counter(key[0].rpartition("-")[0].removeprefix("daskhet-") for key in graph.tasks if isinstance(key, tuple))
    if engine.grid.fused:
        copies = (
            workers if len(graph.tasks) > kinds.total() else kinds["partitions"]
        )  # a wide job goes to each worker once
        return len(graph.tasks), kinds.total() * 16 * d + copies * len(pickle.dumps(job)), 1
    rows, width = np.mean([b - a for edges in engine.grid.tasks for a, b in pairwise(edges)]), d / len(chunks)
    by_row = 16 * (kinds["partial-predictors"] + kinds["predictors"]) + 32 * kinds["column-reductions"]
    by_column = 24 * (kinds["partial-predictors"] + kinds["column-reductions"]) + 16 * kinds["merge"]
    return len(graph.tasks), float(rows * by_row + width * by_column), 2


def one_read(X: Path, y: object, runner: Runner) -> Callable[[], object]:
    """One read for the log-likelihood and the scores."""
    engine = ArrayEngine(runner, [as_source("X", X)], {"y": as_source("y", y)}, cache_bytes=0)
    return lambda: engine.run(_job(engine))


def read_of_a_table(folder: Path) -> tuple[TableEngine, float, int]:
    """The engine of a fit to the trips; and of its last read, the seconds for a row and the bytes of a task."""
    reads, run = [], TableEngine.run

    def recorded(engine: TableEngine, job: Job) -> Any:
        seconds, sums = timed(lambda: run(engine, job))
        reads.append(
            (engine, seconds / engine.n_rows, len(pickle.dumps([job, *map(sums.__getitem__, job.reductions)])))
        )
        return sums

    with mock.patch.object(TableEngine, "run", recorded):
        for _ in range(2):
            tables.fit(datasets.write_trips(folder, 16), scheduler="synchronous")
    return reads[-1]


def tasks_of_a_table(engine: TableEngine, n: int, workers: int) -> int:
    """Of a read of that many such rows, in files of the same size."""
    runner = SimpleNamespace(threads=workers, is_remote=True)
    with mock.patch.object(engine, "_cache", SimpleNamespace(runner=runner)):
        runs = engine._runs([250_000] * (n // 250_000), engine._encoder.row_bytes)
    graph = Graph()
    graph.merged("merge", [graph.add("run", print) for _ in runs])
    return len(graph.tasks)


def cycle_of_absorbed(folder: Path, cluster: Cluster) -> tuple[TableEngine, np.ndarray]:
    """For each row of the ladder's jobs: the seconds of the driver and of the workers, and the bytes between them."""
    marks, run = [], TableEngine.run

    def recorded(engine: TableEngine, job: Job) -> Any:
        of_workers = sum(cluster.client.run(time.process_time).values())
        marks.append((engine, [time.process_time(), of_workers, psutil.net_io_counters().bytes_sent]))
        return run(engine, job)

    with mock.patch.object(TableEngine, "run", recorded):
        effects.fit("y ~ a + b", ladder.write_jobs(folder, ladder.SHORT), scheduler=cluster.client, **ladder.ABSORBED)
    return marks[0][0], np.subtract(marks[9][1], marks[3][1]) / 3 / ladder.SHORT  # three cycles of two reads


def cost_model(folder: Path) -> Iterator[Figure]:
    tall, genotypes = datasets.write_simulated(folder, 1_250_000, 100), datasets.write_genotypes(folder, 50_000, 2000)
    os.sync()
    with runner_for("synchronous") as runner:
        seconds, _ = race({"float64": one_read(*tall, runner), "int8": one_read(*genotypes, runner)})
    per_value = {np.float64: seconds["float64"] / 1.25e8, np.int8: seconds["int8"] / 1e8}
    yield Figure("one thread, ns for each float64 value", 1e9 * per_value[np.float64])
    yield Figure("one thread, ns for each int8 value", 1e9 * per_value[np.int8])

    with Cluster(folder / f"cost-{os.getpid()}") as cluster, runner_for(cluster.client) as runner:
        with dask.config.set({"daskhet.task-bytes": "900kB"}):  # many short tasks
            read = one_read(*tall, runner)
        scheduler = psutil.Process(cluster.scheduler.pid)

        def spent() -> np.ndarray:
            done = cluster.client.run(lambda dask_worker: dask_worker.state.executed_count)
            return np.array([sum(scheduler.cpu_times()[:2]) + time.process_time(), sum(done.values())])

        read()
        before = spent()
        for _ in range(10):
            read()
        cpu, tasks = spent() - before
        of_jobs, (of_driver, of_workers, sent) = cycle_of_absorbed(folder, cluster)
    yield Figure("scheduler and client, ms for each task", 1000 * cpu / tasks)

    engine, per_row, result_bytes = read_of_a_table(folder)
    yield Figure("one thread, ns for each row of the trips, with the information", 1e9 * per_row)

    yield Figure("absorbed, for each row in a cycle: ns of the workers", 1e9 * of_workers)
    yield Figure("ns of the driver", 1e9 * of_driver)
    yield Figure("bytes moved", sent)

    def show(data: str, workers: int, count: int, moved: float, arithmetic: float, stored: float) -> None:
        times = count * cpu / tasks, arithmetic / workers, stored / STORAGE_BYTES_PER_SECOND / workers
        cells = " | ".join(f"{t:.2g}" if t < 10 else f"{t:.0f}" for t in times)
        print(f"  | {data} | {workers:,} | {count:,} | {moved / 1e6:,.0f} MB | {cells} |")

    print("  | Data | Workers | Tasks | Bytes moved | Scheduler, s | Arithmetic, s | Storage, s |")
    for (n, d, dtype), workers in product(SHAPES, WORKERS):
        count, moved, passes = graph_of_a_read(n, d, dtype, workers)
        show(
            f"{n:,} × {d:,}", workers, count, moved, per_value[dtype] * n * d, passes * n * d * np.dtype(dtype).itemsize
        )
    for workers in WORKERS:
        count = tasks_of_a_table(engine, TRIPS, workers)
        show(
            f"{TRIPS:,} trips", workers, count, count * result_bytes, per_row * TRIPS, engine._encoder.row_bytes * TRIPS
        )
    for workers in WORKERS:
        count, stored = tasks_of_a_table(of_jobs, JOBS, workers), 2 * of_jobs._encoder.row_bytes * JOBS
        show(f"{JOBS:,} jobs", workers, 2 * count, sent * JOBS, of_workers * JOBS, stored)
    yield Figure("absorbed: the driver's seconds in such a cycle", of_driver * JOBS)
