"""Every kind of model on a long table and on ten times its rows and levels."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from distributions import SLOPE_OF_U, TRUTHS, draws, formulas

from benchmarks.effects import fit, jobs
from benchmarks.harness import Figure, check_same, in_fresh_process, timed

SHORT, LONG, PART_ROWS = 3_000_000, 30_000_000, 1_000_000
ABSORBED = {"absorb": "worker + firm"}
RUNGS: dict[str, dict[str, Any]] = {
    "plain": {},
    "clusters": {"groups": "firm"},
    "clusters of workers": {"groups": "worker"},
    "Student's t": {"family": "student-t"},
    "censored": {"left": -1.0},
    "smooth": {"formula": "y ~ s(a) + b"},
    "random": {"formula": "y ~ a + b + (1 | firm)"},
    "random workers": {"formula": "y ~ a + b + (1 | worker)", "variance": "~ a + b"},
    "absorbed": ABSORBED,
    "correlated slopes of workers": {"formula": "y ~ a + b + (b | worker)", "variance": "~ a + b"},
    "location-scale": {"formula": "y ~ a + b + (1 | p | firm)"},
    "surface": {"formula": "y ~ s(a, c, k=6) + b"},
    "absorbed slopes": {"absorb": "worker[c] + firm"},
    "sampling weights": {"absorb": "worker", "sample_weight": "1 + c", "weight_type": "sampling"},
}


class Cost(NamedTuple):
    seconds: float
    reads: int
    peak: float
    slope: float


def write_parts(table: pd.DataFrame, folder: Path, part_rows: int = PART_ROWS) -> Path:
    folder.mkdir(exist_ok=True)
    for k, start in enumerate(range(0, len(table), part_rows)):
        table[start : start + part_rows].to_parquet(folder / f"{k:03}.parquet", index=False)
    os.sync()
    return folder


def _with_c(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(c=np.random.default_rng(1).random(len(table), np.float32))


def write_jobs(folder: Path, n_rows: int, order: str = "shuffled", moving: float = 0.1) -> Path:
    if not (path := folder / f"jobs-{n_rows}-{order}-{moving}").exists():
        table = _with_c(jobs(n_rows // 10, 1000, moving))
        write_parts(table.sort_values("worker", kind="stable") if order == "sorted" else table, path)
    return path


def _warm_fit(path: Path, options: dict[str, Any], repeats: int) -> tuple[float, int, float]:
    options = {"formula": "y ~ a + b", **options}
    fit(
        table=draws(options["family"], 200_000) if "u" in options["formula"] else _with_c(jobs(20_000, 1000, 0.1)),
        **options,
    )
    seconds = []
    for _ in range(repeats):
        elapsed, model = timed(lambda: fit(table=path, **options))
        seconds.append(elapsed)
    return float(np.median(seconds)), model.n_reads_, model.coef_[-1]


def _cost(path: Path, options: dict[str, Any], repeats: int) -> Cost:
    (seconds, reads, slope), peak = in_fresh_process(_warm_fit, path, options, repeats)
    return Cost(seconds, reads, peak, slope)


def _climb(folder: Path, options: dict[str, Any], *kind: Any) -> tuple[Cost, Cost]:
    short, long = (_cost(write_jobs(folder, n, *kind), options, repeats) for n, repeats in ((SHORT, 3), (LONG, 1)))
    for cost in (short, long):
        check_same("The slope of b", cost.slope, -0.5, 0.01)
    return short, long


def ladder(folder: Path) -> Iterator[Figure]:
    """With no cache, which would otherwise grow with the rows as far as it may."""
    for name, options in RUNGS.items():
        short, long = _climb(folder, {**options, "cache": 0})
        yield from _rung(name, short, long, short.reads, "worker" in str(options))


def family_ladder(folder: Path) -> Iterator[Figure]:
    """Every predictor has a slope. The absorbed levels have ten rows each."""
    rungs = [(family, {}) for family in TRUTHS] + [(family, {"absorb": "g"}) for family in ("poisson", "gamma")]
    for family, effects in rungs:
        options, costs = {"formula": "y ~ x + u", "cache": 0, **formulas(family), **effects}, []
        (path := folder / "draws").mkdir()
        for parts, repeats in ((range(SHORT // PART_ROWS), 3), (range(SHORT // PART_ROWS, LONG // PART_ROWS), 1)):
            for k in parts:
                table = draws(family, PART_ROWS, seed=k, rows=10, spread=0.5 * bool(effects))
                table.assign(g=table["g"] + k * PART_ROWS).drop(columns="t").to_parquet(path / f"{k:03}.parquet")
            os.sync()
            costs.append(_cost(path, options, repeats))
            check_same("The slope of u", costs[-1].slope, SLOPE_OF_U, 0.01)
        shutil.rmtree(path)
        most_reads = costs[0].reads if effects else 12 if len(TRUTHS[family]) <= 2 else 20
        yield from _rung(family + ", absorbed" * bool(effects), costs[0], costs[1], most_reads, bool(effects))


def _rung(name: str, short: Cost, long: Cost, most_reads: int, has_workers: bool) -> Iterator[Figure]:
    yield Figure(f"{name}: seconds", long.seconds)
    yield Figure(f"{name}: time over that of a tenth", long.seconds / short.seconds, at_most=11)
    yield Figure(f"{name}: reads", long.reads, at_most=most_reads)
    yield Figure(f"{name}: peak memory, GiB", long.peak)
    if has_workers:
        yield Figure(f"{name}: bytes for each further worker", (long.peak - short.peak) * 2**30 / ((LONG - SHORT) / 10))
    else:
        yield Figure(f"{name}: memory over that of a tenth", long.peak / short.peak, at_most=1.5)


def many_levels(folder: Path) -> Iterator[Figure]:
    cases = {"sorted": ("sorted", 0.1), "shuffled": ("shuffled", 0.1), "a new firm in each row": ("shuffled", 1.0)}
    for name, kind in cases.items():
        short, long = _climb(folder, ABSORBED, *kind)
        yield Figure(f"{name}: seconds", long.seconds)
        yield Figure(f"{name}: time over that of a tenth", long.seconds / short.seconds, at_most=12)
        yield Figure(f"{name}: reads", long.reads, at_most=20)
        yield Figure(f"{name}: peak memory, GiB", long.peak, at_most=3)
