"""Fits out of core: memory, growth with the rows, the cost of a read, and parallel speed."""

import os
import resource
import subprocess
import sys
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import dask
import numpy as np
import psutil
import zarr
from clusters import Cluster
from threadpoolctl import threadpool_limits

from benchmarks import datasets
from benchmarks.cost_model import one_read
from benchmarks.harness import GIB, Figure, check_same, chunk_files, in_fresh_process, plain_read, race, timed
from daskhet import HetRegressor, to_zarr
from daskhet._engine.scheduling import runner_for

ROWS, COLUMNS = 12_500_000, 50  # 5 GB


def fit(paths: tuple[Any, Any], threads: int | None = None, **options: Any) -> HetRegressor:
    with dask.config.set(num_workers=threads):
        return HetRegressor(**{"cache": 0, **options}).fit(*paths)


def _timed_write(folder: Path, n: int) -> float:
    return timed(lambda: datasets.write_simulated(folder, n, COLUMNS))[0]


def out_of_core(folder: Path) -> Iterator[Figure]:
    seconds, peak = in_fresh_process(_timed_write, folder, ROWS)
    yield Figure("simulating and writing 5 GB, seconds", seconds)
    yield Figure("simulating and writing 5 GB, peak GiB", peak, at_most=1)
    big, little = (datasets.write_simulated(folder, n, COLUMNS) for n in (ROWS, ROWS // 10))
    os.sync()
    files = chunk_files(*big)
    fits = {"big": lambda: fit(big), "little": lambda: fit(little)}
    with runner_for("synchronous") as runner:
        times, found = race({**fits, "read": one_read(*big, runner), "files": lambda: plain_read(files)}, 3)
    yield Figure("5 GB, seconds", times["big"])
    yield Figure("5 GB, reads", found["big"].n_reads_, at_most=4)
    yield Figure("time at 5 GB over time at 0.5 GB", times["big"] / times["little"], at_most=11)
    yield Figure("5 GB, peak GiB", in_fresh_process(fit, big)[1], at_most=1)
    yield Figure("0.5 GB, peak GiB", in_fresh_process(fit, little)[1])
    yield Figure("a plain read of the files, seconds", times["files"])
    yield Figure("a read with its scores, on one thread, over a plain read", times["read"] / times["files"], at_most=2)
    yield Figure(
        "a fit's mean read, Gram matrices and all, over a plain read",
        times["big"] / found["big"].n_reads_ / times["files"],
    )


def _limited_fit(paths: tuple[Path, Path], limit: int) -> tuple[float, float]:
    # Address space counts mapped files too, so no way of holding the store can get past this limit.
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    seconds, model = timed(lambda: fit(paths, cache="auto"))
    return seconds, model.loglik_


def beyond_memory(folder: Path) -> Iterator[Figure]:
    paths = datasets.write_simulated(folder, ROWS, COLUMNS)
    expected = fit(paths).loglik_
    os.sync()
    for path in chunk_files(*paths):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    (seconds, loglik), peak = in_fresh_process(_limited_fit, paths, 3 * GIB)
    check_same("The log-likelihood under a limit", loglik, expected, 0)
    yield Figure("5 GB from a cold disk, in 3 GiB of address space, seconds", seconds)
    yield Figure("peak GiB", peak, at_most=1)


def other_stores(folder: Path) -> Iterator[Figure]:
    X, y = datasets.simulated(1_000_000, COLUMNS)
    default = to_zarr(X, folder / "default.zarr", overwrite=True)
    tiny = to_zarr(X, folder / "tiny.zarr", (2000, 5), overwrite=True)
    compressed = zarr.create_array(folder / "zstd.zarr", data=X, chunks=default.chunks, overwrite=True)
    os.sync()
    stores = {"default": default, "tiny": tiny, "zstd": compressed}
    fits = {name: lambda store=store: fit((store, y), cache="auto") for name, store in stores.items()}
    seconds, found = race({**fits, "decode": lambda: compressed[:].size, "uncached": lambda: fit((compressed, y))}, 3)
    for name in ("tiny", "zstd", "uncached"):
        check_same(f"The log-likelihood from {name}", found[name].loglik_, found["default"].loglik_, 1e-6)
    yield Figure("1,000,000 × 50, default chunks, seconds", seconds["default"])
    yield Figure(f"{tiny.nchunks:,} tiny chunks, seconds", seconds["tiny"])
    yield Figure("compressed, seconds", seconds["zstd"])
    yield Figure("compressed with cache=0, seconds", seconds["uncached"])
    yield Figure("decoding it once, seconds", seconds["decode"])


def _arithmetic(threads: int) -> None:
    """Work that shares nothing. Two virtual cores may be one real core, so even this may not double in speed."""
    square = np.ones((400, 400))
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda _: (square @ square)[0, 0], range(200)))


def parallel(folder: Path) -> Iterator[Figure]:
    paths = datasets.write_simulated(folder, ROWS, COLUMNS)
    data = datasets.simulated(1_000_000, COLUMNS)
    ideal = {"alone": lambda: _arithmetic(1), "together": lambda: _arithmetic(2)}
    seconds, _ = race({"one": lambda: fit(data, 1), "two": lambda: fit(data, 2), **ideal}, 15)
    yield Figure("this machine: BLAS alone, speed of two threads over one", seconds["alone"] / seconds["together"])
    yield Figure("in memory, speed of two threads over one", seconds["one"] / seconds["two"], at_least=1.8)
    with Cluster(folder / f"cluster-{os.getpid()}") as cluster, warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        local = {"one": lambda: fit(paths, 1), "two": lambda: fit(paths, 2)}
        seconds, found = race({**local, "cluster": lambda: fit(paths, scheduler=cluster.client)}, 3)
        busy = [psutil.Process(worker.pid).cpu_times().user for worker in cluster.workers]
    check_same("The cluster's log-likelihood", found["cluster"].loglik_, found["two"].loglik_, 0)
    yield Figure("5 GB, one thread, seconds", seconds["one"])
    yield Figure("5 GB, speed of two threads over one", seconds["one"] / seconds["two"], at_least=1.8)
    yield Figure("5 GB, time of two workers over two threads", seconds["cluster"] / seconds["two"], at_most=1.3)
    yield Figure("the less busy worker's share of their processor time", min(busy) / sum(busy), at_least=0.4)


def lock(folder: Path) -> Iterator[Figure]:
    """py-spy samples fits on one thread, and keeps the samples that hold Python's lock in a read's tasks."""
    seconds, rate, samples = 12, 250, folder / "samples.txt"
    spy = [Path(sys.executable).with_name("py-spy"), "record", "--gil", "--nonblocking", "--format=raw", "-o", samples]
    spy += [f"--pid={os.getpid()}", f"--duration={seconds}", f"--rate={rate}"]
    stored = datasets.write_simulated(folder, ROWS, COLUMNS)
    for name, data in (("in memory", datasets.simulated(1_000_000, COLUMNS)), ("5 GB", stored)):
        fit(data, 1)
        with subprocess.Popen(spy, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None:
                fit(data, 1)
        stacks = [line.rsplit(" ", 1) for line in samples.read_text().splitlines()]
        of_reads = sum(int(count) for stack, count in stacks if ";fused " in stack)
        yield Figure(
            f"{name}, percent of the time that reads hold the lock", 100 * of_reads / seconds / rate, at_most=3
        )
        yield Figure(
            f"{name}, the same with the driver and Dask", 100 * sum(int(own[1]) for own in stacks) / seconds / rate
        )
