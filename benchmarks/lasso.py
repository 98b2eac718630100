"""The lasso against adelie and out of core."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import dask.array as da
import numpy as np

import daskhet
from benchmarks import datasets
from benchmarks.harness import Figure, check_same, in_fresh_process, race, timed
from benchmarks.peers import Unavailable, adelie
from daskhet import HetLasso
from daskhet._data.genotypes import open_genotypes


def lasso(folder: Path) -> Iterator[Figure]:
    G = np.asfortranarray(datasets.genotypes(20_000, 20_000).compute())
    y = datasets.polygenic_trait(G)
    np.save(folder / "G.npy", G)
    np.save(folder / "y.npy", y)
    try:
        peers = {form: adelie.path(folder, form, 2) for form in ("snp", "float64", "float32")}
    except Unavailable as reason:
        print(f"  {reason}")
        return
    _, penalties, coef = peers["float64"]
    # With no rows held out, a path to given penalties is adelie's: the same 50, each of them checked.
    mean_only = HetLasso(penalties[-1], variance_features=[], validation=0)
    sigma = np.std(y - mean_only.fit(G, y).predict(G))
    both = HetLasso(penalties[-1], penalties[-1] * sigma / np.sqrt(2), validation=0)
    seconds, _ = race({"mean": lambda: mean_only.fit(G, y), "both": lambda: both.fit(G, y)}, 3)
    check_same("The number of penalties", len(mean_only.path_), 50, 0)
    check_same("The largest difference in a coefficient", np.abs(mean_only.coef_ - coef).max(), 0, 2e-3)
    for form, (own, *_) in peers.items():
        yield Figure(f"adelie, {form}, seconds", own)
    quickest = min(own for own, *_ in peers.values())
    yield Figure("the mean, seconds", seconds["mean"])
    yield Figure("the mean, effects", np.count_nonzero(mean_only.coef_))
    yield Figure("the mean, time over adelie's quickest", seconds["mean"] / quickest, at_most=1)
    yield Figure("both predictors, seconds", seconds["both"])
    yield Figure("both predictors, time over adelie's quickest", seconds["both"] / quickest, at_most=3)


def biobank(folder: Path) -> tuple[Path, Path, np.ndarray]:
    store, bed = folder / "biobank.zarr", folder / "biobank.bed"
    if not bed.exists():
        datasets.write_bed(daskhet.to_zarr(datasets.genotypes(50_000, 100_000), store), bed)
    return store, bed, datasets.polygenic_trait(da.from_zarr(store), 1000, 200)


def _path(genotypes: Path, y: np.ndarray) -> tuple[float, HetLasso]:
    return timed(lambda: HetLasso(cache=0).fit(genotypes, y))


def wide_lasso(folder: Path) -> Iterator[Figure]:
    store, bed, y = biobank(folder)
    scores = []
    for name, genotypes in ((".bed", bed), ("store", store)):
        (seconds, model), peak = in_fresh_process(_path, genotypes, y)
        scores.append(model.path_["log_score"].max())
        yield Figure(f"{name}, seconds", seconds)
        yield Figure(f"{name}, reads", model.n_reads_, at_most=15)
        yield Figure(f"{name}, peak GiB", peak, at_most=2)
    check_same("The best log score of the store", scores[1], scores[0], 1e-5)
    yield Figure("penalties", len(model.path_))
    yield Figure("variants with an effect", len(model.effects()))


def bed_reading(folder: Path) -> Iterator[Figure]:
    from bed_reader import open_bed

    _, bed, _ = biobank(folder)
    source, spans = open_genotypes("G", bed).source, list(pairwise(range(0, 10_001, 250)))
    with open_bed(bed) as file:
        readers = {
            "bed-reader": lambda span: file.read(np.s_[:, slice(*span)], "int8", num_threads=1),
            "daskhet": lambda span: next(source.reader.stream([0, source.n_rows], span))[0][1],
        }
        seconds, _ = race(
            {name: lambda read=read: [read(span).size for span in spans] for name, read in readers.items()}
        )
        check_same("Calls that differ", (readers["daskhet"](spans[1]) != readers["bed-reader"](spans[1])).sum(), 0, 0)
    yield Figure("speed of unpacking over bed-reader's", seconds["bed-reader"] / seconds["daskhet"])
