"""A 3 GB CSV file, from its path to the standard errors, beside one pass of PyArrow's reader."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.harness import Figure, check_same, in_fresh_process, timed
from daskhet import fit_formula

ROWS_AT_ONCE = 200_000
SLOPES = {f"x{j}": (j - 10) / 10 for j in range(20)}
REGIONS = {"east": 0.0, "north": 1.0, "south": -1.0, "west": 0.5}
FORMULA = f"y ~ {' + '.join(SLOPES)} + region + bs(age, df=5)"
VARIANCE = "~ x0 + x1 + region"
TRUTH = {
    **SLOPES,
    **{f"region[T.{region}]": effect for region, effect in list(REGIONS.items())[1:]},
    "variance: x0": 0.3,
    "variance: x1": -0.2,
}


def write_table(path: Path, n_bytes: float) -> None:
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        while file.tell() < n_bytes:
            x = rng.standard_normal((len(SLOPES), ROWS_AT_ONCE)).round(6)
            age = rng.uniform(18, 80, ROWS_AT_ONCE).round(2)
            region = rng.integers(len(REGIONS), size=ROWS_AT_ONCE)
            mean = np.array([*SLOPES.values()]) @ x + np.array([*REGIONS.values()])[region] + (age / 40) ** 2
            log_variance = TRUTH["variance: x0"] * x[0] + TRUTH["variance: x1"] * x[1]
            y = rng.normal(mean, np.exp(log_variance / 2)).round(6)
            columns = {
                "y": pa.array(y, mask=rng.random(ROWS_AT_ONCE) < 0.001),
                **dict(zip(SLOPES, x, strict=True)),
                "age": age,
                "region": pa.array(list(REGIONS)).take(region),
            }
            pyarrow.csv.write_csv(pa.table(columns), file, pyarrow.csv.WriteOptions(include_header=not file.tell()))


def _warm(path: Path) -> None:
    """Bring it into the operating system's cache, so that neither reader waits for the disk."""
    with path.open("rb", buffering=0) as file:
        while file.read(1 << 22):
            pass


def _fit(path: Path, small: Path) -> tuple[float, float]:
    """Seconds, and the largest error in standard errors."""
    warnings.filterwarnings("ignore", "Dropped")
    fit_formula(FORMULA, small, variance=VARIANCE)  # loads the compiled kernels
    _warm(path)
    seconds, model = timed(lambda: fit_formula(FORMULA, path, variance=VARIANCE, temp_dir=path.parent))
    at = [model.param_names_.index(name) for name in TRUTH]
    return seconds, float(max(abs(model.params_[at] - list(TRUTH.values())) / model.bse_[at]))


def _read(path: Path) -> float:
    _warm(path)
    return timed(lambda: sum(map(len, pyarrow.csv.open_csv(path))))[0]


def large_csv(folder: Path) -> Iterator[Figure]:
    path, small = folder / "large.csv", folder / "small.csv"
    write_table(path, 3e9)
    write_table(small, 1)
    os.sync()
    before = _read(path)
    (seconds, error), peak = in_fresh_process(_fit, path, small)
    one_pass = (before + _read(path)) / 2
    path.unlink()
    check_same("The worst estimate's distance from the truth", error, 0, 5)
    yield Figure("seconds", seconds)
    yield Figure("PyArrow's streaming reader, seconds", one_pass)
    yield Figure("time over that", seconds / one_pass, at_most=3)
    yield Figure("peak memory, GiB", peak, at_most=1)
