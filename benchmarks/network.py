"""What fits send between hosts, and what a vanished host costs. Each host is a network namespace."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from namespaces import NetworkCluster, NoNamespaces, network_cluster

from benchmarks import datasets
from benchmarks.effects import jobs
from benchmarks.harness import Figure, check_same, chunk_files
from benchmarks.ladder import write_parts
from daskhet import HetRegressor, fit_formula
from daskhet._engine.engine import Engine

STORE_ROWS = 1_250_000
PEOPLE = 300_000
PART_ROWS = 250_000


def _size(*folders: Path) -> int:
    return sum(map(os.path.getsize, chunk_files(*folders)))


def _fit_store(stores: tuple[Path, Path], scheduler: Any) -> HetRegressor:
    return HetRegressor(scheduler=scheduler).fit(*stores)


def _check(model: Any, expected: Any) -> None:
    check_same("The cluster's log-likelihood", model.loglik_, expected.loglik_, 0)
    check_same("The cluster's coefficients, less the threads'", abs(model.params_ - expected.params_).max(), 0, 0)


def _traffic(cluster: NetworkCluster, fit: Callable[..., Any]) -> tuple[int, int]:
    """The bytes that a fit moves, and how often Dask warns of a large graph."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        before = cluster.bytes_moved()
        model = fit(scheduler=cluster.client)
        moved = cluster.bytes_moved() - before
        _check(model, fit(scheduler="threads"))
    return moved, sum("Sending large graph" in str(warning.message) for warning in caught)


def _vanished_host(cluster: NetworkCluster, fit: Callable[..., Any]) -> Iterator[Figure]:
    expected, worker, run = fit(scheduler="threads"), min(cluster.client.nthreads()), Engine.run
    moments: dict[str, float] = {}

    def disturbed(engine: Engine, job: Any) -> Any:
        if engine.n_reads == 2 and not moments:
            cluster.vanish(worker)
            moments["vanished"] = time.monotonic()
        return run(engine, job)

    def note(message: Any, *_: Any) -> None:
        if worker in str(message):
            moments.setdefault("told", time.monotonic())

    with (
        mock.patch.object(Engine, "run", disturbed),
        warnings.catch_warnings(action="always"),
        mock.patch.object(warnings, "showwarning", note),
    ):
        model = fit(scheduler=cluster.client)
    ended = time.monotonic()
    _check(model, expected)
    told = moments.get("told", float("inf"))
    yield Figure("a host vanishes: seconds until the user is told", told - moments["vanished"], at_most=15)
    yield Figure("seconds until the fit ends", ended - moments["vanished"])


def network(folder: Path) -> Iterator[Figure]:
    with ExitStack() as stack:
        try:
            cluster = stack.enter_context(network_cluster(folder / f"network-{os.getpid()}"))
        except NoNamespaces as reason:
            print(f"  {reason}")
            return
        yield Figure("delay from host to host, ms (0 if the kernel lacks netem)", 20 * cluster.delayed)

        stores = datasets.write_simulated(folder, STORE_ROWS, 50)
        moved, large_graphs = _traffic(cluster, partial(_fit_store, stores))
        yield Figure("a store: bytes moved over its size", moved / _size(*stores))

        shuffled = jobs(PEOPLE, 1000, 0.1)
        for order, table in {"shuffled": shuffled, "sorted": shuffled.sort_values("worker", kind="stable")}.items():
            parts = write_parts(table, folder / f"jobs-{order}", PART_ROWS)
            moved, warned = _traffic(cluster, partial(fit_formula, "y ~ a + b", parts, absorb="worker + firm"))
            large_graphs += warned
            yield Figure(f"absorbed, {order}: bytes moved over the Parquet's size", moved / _size(parts), at_most=5)
        yield Figure("Dask's warnings of a large graph", large_graphs, at_most=0)

        yield from _vanished_host(cluster, partial(_fit_store, stores))
