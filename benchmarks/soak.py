"""Fits on a cluster whose workers are killed at random, and many fits on one cluster.

A scheduler grows with each fit, since Dask keeps a record of every graph's task groups. Graphs of four trivial tasks
and their sum, without daskhet, make it grow as fast.
"""

import os
import random
import threading
import uuid
from collections.abc import Callable, Iterator
from itertools import repeat
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
from clusters import Cluster, wait_until
from distributed import Client

from benchmarks import datasets
from benchmarks.harness import Figure, timed
from daskhet import HetRegressor


def _same(model: HetRegressor, expected: HetRegressor) -> bool:
    return np.array_equal(model.params_, expected.params_) and np.array_equal(model.cov_, expected.cov_)


def soak(folder: Path) -> Iterator[Figure]:
    paths = datasets.write_simulated(folder, 1_250_000, 50)
    inputs = [paths, (da.from_zarr(paths[0]), da.from_zarr(paths[1]).compute())]  # read in place; cached and sent
    expected = [HetRegressor().fit(*data) for data in inputs]
    rng, equal, killed, mid_fit = random.Random(0), 0, 0, 0
    with Cluster(folder / f"soak-{os.getpid()}") as cluster:

        def fit(k: int) -> HetRegressor:
            return HetRegressor(scheduler=cluster.client).fit(*inputs[k % 2])

        def replace(victims: list, finished: threading.Event) -> None:
            nonlocal killed, mid_fit
            mid_fit += not finished.is_set()
            for worker in victims:
                cluster.kill_worker(worker)
                cluster.add_worker()
                killed += 1

        durations = [min(timed(lambda k=k: fit(k))[0] for _ in range(2)) for k in range(2)]
        for k in range(20):
            finished = threading.Event()
            victims = rng.sample(cluster.workers, rng.choice([1, 2]))
            killer = threading.Timer(rng.uniform(0, 0.9 * durations[k % 2]), replace, [victims, finished])
            killer.start()
            equal += _same(fit(k), expected[k % 2])
            finished.set()
            killer.join()
            cluster.wait_for_workers()
    yield Figure("workers killed", killed)
    yield Figure("fits that lost workers while they ran", mid_fit, at_least=20)
    yield Figure("fits equal, bit for bit, to the undisturbed one", equal, at_least=20)


def _growth(folder: Path, rounds: Iterator[Callable[[Client], object]]) -> tuple[np.ndarray, int]:
    """The MiB that the scheduler and each worker gain from round 50 to the last, and the graphs that they ran."""
    with Cluster(folder) as cluster:
        with mock.patch.object(cluster.client, "get", wraps=cluster.client.get) as get:
            graphs = 0
            for k, work in enumerate(rounds):
                if k == 50:
                    wait_until(lambda: cluster.leftovers() == 0)
                    before = np.array(cluster.resident_bytes())
                work(cluster.client)
                graphs += get.call_count
                get.reset_mock()
        wait_until(lambda: cluster.leftovers() == 0)
        return (cluster.resident_bytes() - before) / (1 << 20), graphs


def many_fits(folder: Path) -> Iterator[Figure]:
    stored = datasets.write_simulated(folder, 100_000, 20)
    expected, equal = HetRegressor().fit(*stored), []

    def fit(client: Client) -> None:
        equal.append(_same(HetRegressor(scheduler=client).fit(*stored), expected))

    ours, graphs = _growth(folder / f"many-{os.getpid()}", repeat(fit, 800))

    def sums(client: Client) -> None:
        for _ in range(round(graphs / 800)):
            parts = {(f"part-{token}", k): (abs, k) for token in [uuid.uuid4().hex] for k in range(4)}
            total = f"total-{uuid.uuid4().hex}"
            client.get({**parts, total: (sum, list(parts))}, total)

    theirs, their_graphs = _growth(folder / f"sums-{os.getpid()}", repeat(sums, 800))
    yield Figure("fits equal to the local one", sum(equal), at_least=800)
    yield Figure("graphs", graphs)
    yield Figure("from fit 50 to 800, the scheduler gains, MiB", ours[0])
    yield Figure("the worker that gains most, MiB", ours[1:].max())
    yield Figure("graphs of Dask alone, each four tasks and their sum", their_graphs)
    yield Figure("with those the scheduler gains, MiB", theirs[0])
    yield Figure("growth over that of Dask alone", ours[0] / theirs[0], at_most=1)
