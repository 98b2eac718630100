"""Many correlated columns: genotypes, common factors, pixels and lags."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
from clusters import Cluster
from scipy import sparse

from benchmarks import datasets
from benchmarks.harness import Figure, check_same, in_fresh_process, race, timed
from daskhet import HetRegressor, to_zarr


def fit(X: Any, y: np.ndarray, left: float | None = None, **options: Any) -> HetRegressor:
    model = HetRegressor(**{"variance_features": range(10), "cov_type": None, **options}).fit(X, y, left=left)
    if not model.converged_:
        raise SystemExit(f"The fit ended with the status {model.status_}.")
    return model


def wide(folder: Path) -> Iterator[Figure]:
    path, y = datasets.write_genotypes(folder, 50_000, 2000)
    os.sync()
    seconds, found = race({"mm": lambda: fit(path, y), "newton": lambda: fit(path, y, solver="newton")}, 3)
    check_same("Newton's log-likelihood", found["newton"].loglik_, found["mm"].loglik_, 1e-6)
    yield Figure("mm, seconds", seconds["mm"])
    yield Figure("newton, seconds", seconds["newton"])
    yield Figure("speed over newton", seconds["newton"] / seconds["mm"], at_least=5)
    yield Figure("reads", found["mm"].n_reads_, at_most=40)

    # Newton is fairly tuned if each of its cycles costs little more than the one Gram matrix that it needs.
    sample = np.random.default_rng(0).standard_normal((10_000, 2000))
    gram = 5 * race({"gram": lambda: sample.T @ sample}, 3)[0]["gram"]
    yield Figure("newton's Gram matrices", found["newton"].n_iter_ + 1)
    yield Figure(
        "newton's time over that of those matrices in BLAS", seconds["newton"] / gram / (found["newton"].n_iter_ + 1)
    )


def _against_newton(
    name: str, X: Any, y: np.ndarray, most_reads: int | None, least_speed: int | None
) -> Iterator[Figure]:
    seconds, models = race({"mm": partial(fit, X, y, variance_features=range(5))}, 3)
    by_newton, expected = timed(partial(fit, X, y, variance_features=range(5), solver="newton"))
    check_same("Newton's log-likelihood", expected.loglik_, models["mm"].loglik_, 1e-4)
    yield Figure(f"{name}: seconds", seconds["mm"])
    yield Figure(f"{name}: reads", models["mm"].n_reads_, at_most=most_reads)
    yield Figure(f"{name}: speed over newton", by_newton / seconds["mm"], at_least=least_speed)


def factors(folder: Path) -> Iterator[Figure]:
    for count in (0, 10, 60):
        X, y = datasets.common_factors(40_000, 3000, count)
        store = to_zarr(X, folder / "factors.zarr", (5000, 250), overwrite=True)
        yield from _against_newton(f"{count} factors", store, y, 40, 10)


def factors_in_every_fit(folder: Path) -> Iterator[Figure]:
    """The reads with 60 factors, in each other way of fitting them."""
    X, y = datasets.common_factors(40_000, 3000, 60)
    store = to_zarr(X, folder / "factors.zarr", (5000, 250), overwrite=True)
    of_store = partial(fit, store, y, variance_features=range(5))

    def split(**options: Any) -> HetRegressor:
        with dask.config.set({"daskhet.task-bytes": "12MB"}):
            return of_store(**options)

    with Cluster(folder / f"factors-{os.getpid()}") as cluster:
        cases = {
            "on threads": of_store,
            "on a cluster": partial(of_store, scheduler=cluster.client),
            "split among tasks, at two reads a graph": split,
            "split, on a cluster": partial(split, scheduler=cluster.client),
            "sparse, with the largest tenth": partial(
                fit, sparse.csr_array(X * (np.quantile(X[:999], 0.9, axis=0) < X)), y, variance_features=range(5)
            ),
            "all columns in the variance too": partial(of_store, variance_features=None),
            "Student's t": partial(of_store, family="student-t"),
            "logistic": partial(of_store, family="logistic"),
            "30% censored": partial(of_store, left=np.quantile(y, 0.3)),
        }
        for name, work in cases.items():
            seconds, model = timed(work)
            yield Figure(f"{name}: seconds", seconds)
            yield Figure(f"{name}: reads", model.n_reads_, at_most=40)


def real_wide(folder: Path) -> Iterator[Figure]:
    yield from _against_newton("pixels", *datasets.pixels(40_000, 55), None, None)
    yield from _against_newton("lags", *datasets.lags(3000), None, None)


def _timed_fit(path: Path, y: np.ndarray) -> tuple[float, int]:
    seconds, model = timed(lambda: fit(path, y, cache=0))
    return seconds, model.n_reads_


def very_wide(folder: Path) -> Iterator[Figure]:
    (seconds, reads), peak = in_fresh_process(_timed_fit, *datasets.write_genotypes(folder, 200_000, 20_000))
    yield Figure("seconds", seconds)
    yield Figure("reads", reads)
    yield Figure("peak memory, GiB", peak, at_most=2)
