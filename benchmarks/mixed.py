"""Correlated effects and surfaces against R, and the coverage of intervals."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.effects import against_mgcv, fit
from benchmarks.harness import Figure, check_same, race
from benchmarks.peers import Unavailable, r
from daskhet import fit_formula

COVARIANCE = np.array([[1, 0.2, 0.25], [0.2, 0.25, 0], [0.25, 0, 0.36]])  # of the level, the slope and the log-variance
REPLICATES = 500  # so that a coverage has an error of 1% at most

_LME4 = """
if (!suppressMessages(require(lme4))) quit(status = 9)
table <- transform(read.csv(commandArgs(TRUE)[1]), g = factor(g))
seconds <- system.time(fit <- lmer(y ~ x + z + (x | g), table))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, logLik(fit))))
"""


def levels(sizes: np.ndarray, has: tuple[int, int, int], rng: np.random.Generator) -> pd.DataFrame:
    """`has` says which of the three effects there are. z is constant within a level."""
    g = np.repeat(np.arange(sizes.size), sizes)
    x, z = rng.normal(size=g.size), rng.normal(size=sizes.size)[g]
    u = (rng.multivariate_normal(np.zeros(3), COVARIANCE, sizes.size) * has)[g]
    mean = x + z / 2 + u[:, 0] + u[:, 1] * x
    return pd.DataFrame({"g": g, "x": x, "z": z, "truth": mean, "y": rng.normal(mean, np.exp(u[:, 2] / 2))})


def correlated_slopes(folder: Path) -> Iterator[Figure]:
    table = levels(np.full(50_000, 20), (1, 1, 0), np.random.default_rng(0)).sample(frac=1, random_state=0)
    seconds, models = race({"daskhet": lambda: fit("y ~ x + z + (x | g)", table, variance="~ 1")}, 3)
    yield Figure("seconds", seconds["daskhet"])
    try:
        theirs, loglik = r.run("lme4", _LME4, table.to_csv)
    except Unavailable as reason:
        print(f"  skipped: {reason}")
        return
    check_same("lme4's log-likelihood", loglik, models["daskhet"].marginal_loglik_, 0.01)
    yield Figure("speed over lme4", theirs / seconds["daskhet"], at_least=10)


def location_scale(folder: Path) -> Iterator[Figure]:
    """mgcv's effects are independent, which is the easier model."""
    table = levels(np.full(100, 100), (1, 0, 1), np.random.default_rng(0)).sample(frac=1, random_state=0)
    table = table.assign(g="level " + table["g"].astype(str))
    return against_mgcv(table[:5000], table[5000:], "x + (1 | p | g)", 'x + s(g, bs = "re")', 100)


def surface(folder: Path) -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    a, b = rng.uniform(0, 3, (2, 60_000))
    table = pd.DataFrame({"a": a, "b": b, "y": rng.normal(np.sin(a * b / 1.5), np.exp(np.cos(a + b) / 2))})
    return against_mgcv(table[:50_000], table[50_000:], "s(a, b, k=8)", "te(a, b, k = 8)")


_MODELS = {
    "random levels": ("(1 | g)", "~ 1", (1, 0, 0)),
    "correlated slopes": ("(x | g)", "~ 1", (1, 1, 0)),
    "location-scale": ("(1 | p | g)", "~ 1 + (1 | p | g)", (1, 0, 1)),
}


def _of_levels(name: str, n_levels: int, seed: int) -> dict[str, float]:
    """Each level has 4 to 20 rows, and one more that is held out. As many levels again are new."""
    (terms, variance, has), rng = _MODELS[name], np.random.default_rng([n_levels, seed])
    table = levels(rng.integers(5, 22, 2 * n_levels), has, rng)
    is_last, is_seen = ~table["g"].duplicated(keep="last"), table["g"] < n_levels
    model = fit_formula(f"y ~ x + z + {terms}", table[is_seen & ~is_last], variance=variance)
    later = table[is_last].join(model.predict_table(table[is_last]))
    covers, seen = later["y"].between(later["lower"], later["upper"]), later[is_seen[is_last]]
    coefficients, spreads = model.coef_table()[:3], model.components(0.95)
    truths = np.sqrt(np.diag(COVARIANCE))[np.flatnonzero(has)]
    return {
        "coefficients": np.mean((coefficients["lower"] < [0, 1, 0.5]) & (coefficients["upper"] > [0, 1, 0.5])),
        "spreads": np.mean((spreads["lower"] < truths) & (spreads["upper"] > truths)),
        "fitted means": np.mean((seen["mean"] - seen["truth"]).abs() < 1.96 * seen["mean_se"]),
        "forecasts, seen levels": covers[seen.index].mean(),
        "forecasts, new levels": covers.drop(seen.index).mean(),
    }


def _of_smooths(name: str, n_rows: int, seed: int) -> dict[str, float]:
    """Across the function, as is usual. Beside it are a needless smooth and a needless random term of ten levels."""
    rng = np.random.default_rng([n_rows, seed])
    table = pd.DataFrame(rng.uniform(0, 3, (n_rows, 3)), columns=[*"abc"]).assign(g=np.arange(n_rows) % 10)
    truth = np.sin(2 * table["a"]) if name == "s(a)" else np.sin(table["a"] * table["b"] / 1.5)
    table["y"] = rng.normal(truth, 0.5)
    model = fit_formula(f"y ~ {name} + s(c) + (1 | g)", table, variance="~ 1")
    rows, pvalues = model.predict_table(table, population=True), model.term_tests()["pvalue"]
    covers = np.mean((rows["mean"] - truth).abs() < 1.96 * rows["mean_se"])
    return {
        "fitted means": covers,
        "test of s(c)": pvalues["s(c)"] > 0.05,
        "test of (1 | g)": pvalues["(1 | g)"] > 0.05,
    }


def _replicates(name: str, size: int) -> dict[str, float]:
    shares = defaultdict(list)
    with warnings.catch_warnings(action="ignore"):
        for seed in range(REPLICATES):
            for kind, share in (_of_levels if name in _MODELS else _of_smooths)(name, size, seed).items():
                shares[kind].append(share)
    return {kind: float(np.mean(values)) for kind, values in shares.items()}


def coverage(folder: Path) -> Iterator[Figure]:
    """Of 95% intervals, and how often a test at 5% keeps a true null."""
    cases = [(name, size) for size in (10, 40) for name in _MODELS] + [("s(a)", 300), ("s(a, b, k=6)", 500)]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for (name, size), shares in zip(cases, pool.map(_replicates, *zip(*cases, strict=True)), strict=True):
            for kind, share in shares.items():
                unit = "levels" if name in _MODELS else "rows"
                yield Figure(f"{name}, {size} {unit}: {kind}", share, at_most=0.97, at_least=0.93)
