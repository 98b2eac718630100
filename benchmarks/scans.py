"""The scan against a loop of NumPy fits."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import dask.array as da
import numpy as np

import daskhet
from benchmarks import datasets
from benchmarks.harness import Figure, check_same, chunk_files, in_fresh_process, plain_read, race, timed
from benchmarks.peers.numpy_scoring import estimate

ROWS, COLUMNS = 50_000, 4000


def numpy_loop(G: np.ndarray, y: np.ndarray) -> np.ndarray:
    X, effects = np.ones((len(y), 2), order="F"), []
    for column in G.T:
        X[:, 1] = column
        effects.append([part[1] for part in estimate(X, y, X)])
    return np.array(effects)


def _streamed(path: Path, y: np.ndarray, output: Path) -> None:
    daskhet.scan(path, y, output=output)
    shutil.rmtree(output)


def scan(folder: Path) -> Iterator[Figure]:
    calls = daskhet.to_zarr(datasets.genotypes(ROWS, COLUMNS), folder / "calls.zarr", overwrite=True)
    noise = da.random.default_rng(0).standard_normal(calls.shape, calls.chunks).astype(np.float32)
    blurred = da.clip(da.from_zarr(calls) + noise / 10, 0, 2)
    dosages = daskhet.to_zarr(blurred, folder / "dosages.zarr", overwrite=True)
    os.sync()
    y = np.random.default_rng(0).standard_normal(ROWS)
    files = chunk_files(folder / "calls.zarr")
    contestants = {
        "calls": lambda: daskhet.scan(calls, y),
        "sandwich": lambda: daskhet.scan(calls, y, cov_type="robust"),
        "dosages": lambda: daskhet.scan(dosages, y),
        "files": lambda: plain_read(files),
    }
    seconds, found = race(contestants, 9)
    for name, store, target in (("calls", calls, 100), ("dosages", dosages, 25)):
        in_memory = np.asfortranarray(store[:])
        loop, effects = timed(lambda G=in_memory: numpy_loop(G, y))
        table = found[name]
        errors = (table[["mean_effect", "variance_effect"]] - effects) / table[["mean_se", "variance_se"]].to_numpy()
        check_same(f"The largest error in {name}, in standard errors", np.abs(errors.to_numpy()).max(), 0, 1e-3)
        yield Figure(f"{name}, seconds", seconds[name])
        yield Figure(f"{name}, NumPy loop, seconds", loop)
        yield Figure(f"{name}, speed over the loop", loop / seconds[name], at_least=target)
    yield Figure("calls, time over a plain read of the files", seconds["calls"] / seconds["files"])
    yield Figure("calls with the sandwich, seconds", seconds["sandwich"])

    daskhet.to_zarr(da.tile(da.from_zarr(calls), 10), folder / "more-calls.zarr", calls.chunks, overwrite=True)
    for name, label in (("calls", "4,000"), ("more-calls", "40,000")):
        peak = in_fresh_process(_streamed, folder / f"{name}.zarr", y, folder / "scan.parquet")[1]
        yield Figure(f"{label} columns, peak GiB", peak)
